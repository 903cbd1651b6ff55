"""Work on a file whose passages the first release did not read, written by that release's code."""

import json
import shutil
from pathlib import Path

import pytest

from egrsd_ds import evaluate, train
from egrsd_ds.cli import sweep
from egrsd_ds.evaluation.samples_file import read_samples
from egrsd_ds.evaluation.summary_file import read_result
from tests.support.released import FIRST, run_released
from tests.support.runs import assert_same_run, lines

pytestmark = pytest.mark.long

BENCHMARK = {"benchmark": "sums.jsonl", "samples": 1, "max_new_tokens": 8}
RUN = {"dataset": "sums.jsonl", "save_steps": 1, "eval_steps": 2, "max_completion_length": 8}
RUN |= BENCHMARK
SWEEP = ["--dataset=sums.jsonl", "--benchmark=sums.jsonl", "--samples=1", "--max-new-tokens=8"]
SWEEP += ["--max-steps=1", "--max-completion-length=8", "--output-dir=sweep"]
SCRIPT = f"""
import egrsd_ds, egrsd_ds.cli.sweep
egrsd_ds.train(output_dir="run", max_steps=2, **{RUN})
egrsd_ds.train(output_dir="unbroken", max_steps=4, **{RUN})
egrsd_ds.evaluate(output_dir="eval", **{BENCHMARK})
egrsd_ds.cli.sweep.main({["--grid=seed=1", *SWEEP]})
"""


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    code, work = tmp_path_factory.mktemp("release"), tmp_path_factory.mktemp("work")
    rows = [{"body": f"{n}+1", "question": f"+{n}", "answer": 2 * n + 1} for n in range(4)]
    rows = [row | {"solution": f"\\boxed{{{row['answer']}}}"} for row in rows]
    (work / "sums.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    return work, run_released(FIRST, SCRIPT, code, work)


@pytest.fixture(autouse=True)
def _beside_it(written, monkeypatch):
    monkeypatch.chdir(written[0])
    monkeypatch.setenv("MLFLOW_TRACKING_URI", written[1])


def said(messages, *parts):
    return any(all(part in message for part in parts) for message in messages.messages)


def test_a_run_goes_on_as_it_began_job_after_job(messages):
    run = shutil.copytree("run", "resumed")
    for steps in (3, 4):
        train(output_dir=run, max_steps=steps, resume=True, **RUN)
    assert_same_run(run, "unbroken")
    assert read_result(Path(run, "eval-4")).protocol == read_result(Path(run, "eval-2")).protocol
    assert said(messages, "text of 4 of 4 problems", "gains '0+1'", "--reader 1", "--reader 2")


def test_a_run_changes_to_the_new_reading_when_asked_and_stays_there():
    run = shutil.copytree("run", "switched")
    train(output_dir=run, max_steps=3, resume=True, reader=2, **RUN)
    train(output_dir=run, max_steps=4, resume=True, **RUN)
    data = [
        json.loads(Path(run, f"checkpoint-{n}/state.json").read_text())["data"] for n in (2, 3, 4)
    ]
    assert data[0] != data[1] == data[2]


def test_an_evaluation_stays_whole_or_is_finished_as_it_began(messages):
    before = list(read_samples(Path("eval")))
    evaluate(output_dir="eval", **BENCHMARK)
    assert list(read_samples(Path("eval"))) == before
    cut = Path(shutil.copytree("eval", "cut"))
    (cut / "summary.json").unlink()
    (cut / "samples.jsonl").write_text(json.dumps(lines(cut / "samples.jsonl")[0]) + "\n")
    evaluate(output_dir=cut, **BENCHMARK)
    assert sorted(s.problem for s in read_samples(cut)) == ["+0", "+1", "+2", "+3"]
    assert said(messages, "gains '0+1'", "--reader 1", "another --output-dir")
    evaluate(output_dir="new", **BENCHMARK)
    assert "0+1\n\n+0" in {sample.problem for sample in read_samples(Path("new"))}


def test_a_sweep_gives_its_later_cells_the_reading_of_the_first(messages):
    sweep.main(["--grid=seed=1,2", *SWEEP])
    states = list(Path("sweep/cells").glob("*/checkpoint-1/state.json"))
    assert len(states) == 2 and len({json.loads(s.read_text())["data"] for s in states}) == 1
    assert len(list(Path("sweep").glob("untrained-*"))) == 1
    assert "reader" not in Path("sweep/results/differences.csv").read_text()
    assert said(messages, "this sweep began", "--reader 2")
