import json
import os
import re
import signal
from pathlib import Path
from statistics import fmean

import pytest
import torch

from egrsd_ds.cli.main import main
from egrsd_ds.config.eval_settings import resolve_evaluation
from egrsd_ds.demo import MODEL_FOLDER
from egrsd_ds.errors import UserError
from egrsd_ds.evaluation.benchmarks import load_benchmarks
from egrsd_ds.evaluation.in_training import evaluate_in_place
from egrsd_ds.evaluation.run import evaluate
from egrsd_ds.evaluation.samples_file import read_samples
from egrsd_ds.evaluation.summary_file import read_result
from egrsd_ds.models.source import open_source
from egrsd_ds.rewards.grader import Grader
from egrsd_ds.tracking.tracker import client
from egrsd_ds.world import join_world
from tests.support.models import small_model
from tests.support.policies import alone
from tests.support.runs import lines

SMALL = {"limit": 6, "samples": 3}


def tokens(folder):
    return {sample.key: sample.token_ids for sample in read_samples(folder)}


def test_the_summary_is_what_the_samples_say():
    result = evaluate(**SMALL, max_new_tokens=36).last
    rows = lines(result.folder / "samples.jsonl")
    summary = json.loads((result.folder / "summary.json").read_text())
    for row in rows:
        boxed = re.findall(r"\\boxed\{(-?\d+)\}", row["completion"])
        assert row["correct"] == (boxed[-1:] == [row["gold"]])
    own = summary["benchmarks"]["demo-test"]
    solved = {row["problem_index"] for row in rows if row["correct"]}
    assert result.folder.parent == Path("runs") and len(rows) == 18
    assert summary["avg"] == pytest.approx(100 * fmean(row["correct"] for row in rows))
    assert summary["avg_len"] == pytest.approx(fmean(len(row["token_ids"]) for row in rows))
    assert summary["eff"] == pytest.approx(1000 * summary["avg"] / summary["avg_len"])
    assert own["pass_at_k"] == pytest.approx(100 * len(solved) / 6)
    assert 0 < own["truncated"] == fmean(not row["finished"] for row in rows) < 1
    assert "limit 6" in summary["departures"]
    assert read_result(result.folder) == result


def test_a_torn_file_is_completed_and_other_settings_are_refused():
    whole = evaluate(**SMALL, output_dir="out").last
    before, file = tokens("out"), Path("out/samples.jsonl")
    kept = b"".join(file.read_bytes().splitlines(keepends=True)[:7])
    file.write_bytes(kept + b'{"benchmark": "demo-te')
    assert evaluate(**SMALL, output_dir="out").last == whole
    assert tokens("out") == before and len(lines(file)) == 18
    assert file.read_bytes().startswith(kept)
    with pytest.raises(UserError, match="--seed was 0 and is now 1"):
        evaluate(**SMALL, output_dir="out", seed=1)
    assert main(["eval", "--recipe", "out/config.yaml", "--output-dir", "out", "--resume"]) == 0
    assert read_result("out") == whole


def test_a_runs_checkpoints_are_scored_as_each_alone_and_logged_under_it(training_run):
    run = training_run.output_dir
    done = evaluate(run=run, base=True, **SMALL, output_dir="all")
    assert [r.folder.name for r in done.results] == ["base", "checkpoint-1", "checkpoint-2"]
    assert [r.subject.step for r in done.results] == [0, 1, 2]
    alone = evaluate(adapter=training_run.adapter, **SMALL).last
    assert tokens(alone.folder) == tokens("all/checkpoint-2") != tokens("all/base")
    assert tokens("all/base") == tokens(evaluate(**SMALL, max_new_tokens=60).output_dir)
    assert alone.subject.training_settings["gamma"] == 0.7
    assert alone.protocol["eval_temperature"] == 1

    logged = client().get_run(done.mlflow_run_ids[2]).data
    assert logged.tags["mlflow.parentRunId"] == training_run.mlflow_run_id
    assert (logged.tags["egrsd.kind"], logged.tags["egrsd.step"]) == ("eval", "2")
    assert (logged.params["gamma"], logged.params["eval.samples"]) == ("0.7", "3")
    [point] = client().get_metric_history(done.mlflow_run_ids[2], "avg")
    assert (point.step, point.value) == (2, done.last.avg)
    files = {file.path for file in client().list_artifacts(done.mlflow_run_ids[2])}
    assert {"summary.json", "samples.jsonl", "table.md"} <= files


def test_a_runs_own_folder_and_a_missing_step_are_refused(training_run):
    run = training_run.output_dir
    with pytest.raises(UserError, match="already holds other results"):
        evaluate(adapter=training_run.adapter, output_dir=run)
    with pytest.raises(UserError, match="already holds other results"):
        evaluate(run=run, output_dir=run)
    with pytest.raises(UserError, match="Its steps are 1, 2"):
        evaluate(run=run, checkpoints=[3])
    with pytest.raises(UserError, match="--run"):
        evaluate(adapter=run)


def test_all_six_run_and_quick_is_labelled_everywhere(public_data, capsys):
    flags = ["--quick", "--limit=2", "--max-new-tokens=4", "--output-dir=out"]
    assert main(["eval", f"--benchmark-dir={public_data / 'benchmarks'}", *flags]) == 0
    result = read_result("out")
    assert [b.samples for b in result.benchmarks.values()] == [4] * 6
    assert json.loads(Path("out/summary.json").read_text())["quick"] is True
    assert "QUICK" in capsys.readouterr().out and "QUICK" in Path("out/table.md").read_text()
    [run] = client().search_runs(
        [client().get_experiment_by_name("egrsd").experiment_id],
        f"tags.`egrsd.folder` = '{Path('out').resolve()}'",
    )
    assert run.info.run_name.endswith("(quick)")
    assert "quick/avg" in run.data.metrics and "avg" not in run.data.metrics


def test_aime24_is_five_runs_of_k(public_data):
    given = {"benchmark_dir": public_data / "benchmarks", "limit": 1, "max_new_tokens": 2}
    aime = evaluate(benchmark="AIME2024", **given, output_dir="out").last.benchmarks["aime24"]
    assert (aime.k, aime.samples) == (4, 20)
    with pytest.raises(UserError, match="problems or runs of aime24 differ"):
        evaluate(benchmark=given["benchmark_dir"] / "aime24.parquet", **given, output_dir="out")


def test_prompts_near_the_position_limit_are_capped_or_wrong(tmp_path, messages):
    model = small_model(tmp_path / "model", "qwen3", max_position_embeddings=64)
    rows = [{"problem": "?" * length, "answer": "1"} for length in (3, 45, 200)]
    Path("own.json").write_text(json.dumps(rows))
    given = {"student_template": "{problem}", "samples": 1, "max_new_tokens": 30}
    result = evaluate(model=model, benchmark="own.json", **given).last
    whole, capped, unfit = sorted(read_samples(result.folder), key=lambda sample: sample.key)
    assert [whole.fit, capped.fit, unfit.fit] == ["whole", "capped", "too_long"]
    assert capped.length < 64 - 45 and not unfit.correct
    assert result.avg_len == (whole.length + capped.length) / 2
    assert (result.benchmarks["own"].capped, result.benchmarks["own"].too_long) == (1, 1)
    assert "count as wrong" in messages.text


def test_a_reward_function_sees_the_row_and_its_failure_ends_the_evaluation():
    Path("r.py").write_text("def f(completion, row):\n    return 1 / row['n']\n")
    Path("good.jsonl").write_text('{"problem": "1+1", "n": 1}\n{"problem": "2+1", "n": 2}\n')
    Path("bad.jsonl").write_text('{"problem": "1+1", "n": 0}\n')
    given = {"reward_function": "r.py:f", "samples": 1, "max_new_tokens": 4, "grade_workers": 1}
    assert evaluate(benchmark="good.jsonl", **given).last.avg == 50
    with pytest.raises(UserError, match="ZeroDivisionError"):
        evaluate(benchmark="bad.jsonl", **given)


def test_a_signal_stops_it_with_the_finished_samples_saved(monkeypatch):
    submit = Grader.submit

    def signalling(*args, **kwargs):
        os.kill(os.getpid(), signal.SIGUSR1)
        return submit(*args, **kwargs)

    monkeypatch.setattr(Grader, "submit", signalling)
    flags = ["--limit=6", "--rollout-batch-size=2", "--output-dir=out"]
    assert main(["eval", *flags]) == 128 + signal.SIGUSR1
    assert 0 < len(tokens("out")) < 24 and not Path("out/summary.json").exists()


def test_evaluation_in_place_gives_the_same_samples_and_draws_no_global_number():
    settings, world = resolve_evaluation(**SMALL), join_world()
    source = open_source(settings.model)
    sampler = alone(rollout="hybrid")
    benchmarks = load_benchmarks(settings.protocol, settings.grading)
    state = torch.get_rng_state()
    with Grader(settings.grading) as grader:
        shared = (benchmarks, settings.protocol, settings.prompts, source, sampler, grader)
        assert evaluate_in_place(*shared, world, 0, Path("step"), lambda: True) is None
        metrics = evaluate_in_place(*shared, world, 0, Path("step"), lambda: False)
    assert torch.equal(state, torch.get_rng_state())
    apart = evaluate(settings).last
    assert metrics == apart.metrics() and tokens("step") == tokens(apart.folder)
    assert read_result("step").subject.model == str(MODEL_FOLDER)
