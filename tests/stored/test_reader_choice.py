"""Which reading is chosen for stored work, checked without loading a model."""

import hashlib
import json
import shutil
from pathlib import Path

import pytest

from egrsd_ds.config.eval_settings import resolve_evaluation
from egrsd_ds.config.resolve import resolve_training
from egrsd_ds.errors import UserError
from egrsd_ds.evaluation import inputs as evaluation
from egrsd_ds.jobs.job import start_job
from egrsd_ds.training import inputs as training

STORED = Path(__file__).parent / "v1"
# The answer can be an index from 0 or from 1, at which reader 2 stops.
ROW = {"question": "+2", "choices": ["a", "b", "c"], "solution": "s", "answer": 1}
# What the release gave for ROW, as training data and as a benchmark.
DATA = "3dd58bcf320eb50c90911e312f37b8bffa052001b0a48142508e69e4abd9908b"
BENCHMARK = "cb61148dfb6cb1ee"


@pytest.fixture
def file(tmp_path):
    (tmp_path / "own.jsonl").write_text(json.dumps(ROW))
    return str(tmp_path / "own.jsonl")


def edited(path, change):
    state = json.loads(path.read_text())
    change(state)
    if state.pop("sha256", None):
        state["sha256"] = hashlib.sha256(json.dumps(state, sort_keys=True).encode()).hexdigest()
    path.write_text(json.dumps(state))


def test_a_run_resumes_either_way_but_not_on_other_rows(file, tmp_path, messages):
    run = shutil.copytree(STORED / "run", tmp_path / "run")
    edited(run / "checkpoint-2/state.json", lambda state: state.update(data=DATA))

    def resumed(**given):
        settings = resolve_training(
            run / "config.yaml", dataset=file, output_dir=run, resume=True, **given
        )
        datasets = training.Datasets()
        with start_job(settings.run, "") as job:
            assert training.read_inputs(job, settings, datasets).checkpoint
        return datasets.problems[0].answer

    assert resumed() == "1" and "--answer-format" in messages.text and "--reader 2" in messages.text
    assert resumed(reader=1) == "1"
    assert resumed(reader=2, answer_format="index0") == "B"
    with pytest.raises(UserError, match="Add --reader 2"):
        resumed(answer_format="index0")
    Path(file).write_text(json.dumps(ROW | {"question": "+3"}))
    with pytest.raises(UserError, match="the data changed"):
        resumed(reader=2, answer_format="index0")


def test_an_evaluation_keeps_its_reading_and_a_new_one_gets_the_options(file, tmp_path, messages):
    folder = shutil.copytree(STORED / "eval", tmp_path / "eval")
    edited(
        folder / "evaluation.json",
        lambda s: s["identity"].update(benchmarks={"own": [BENCHMARK, 1]}),
    )

    def asked(**given):
        settings = resolve_evaluation(folder / "config.yaml", benchmark=file, **given)
        with start_job(settings.run, "") as job:
            return evaluation.read_inputs(job, settings, {}).benchmarks.problems[0].problem

    assert asked(output_dir=folder) == "+2" and "another --output-dir" in messages.text
    new = {"answer_format": "index0", "problem_template": "{options}\\n{question}"}
    assert asked(**new) == "A. a\nB. b\nC. c\n+2"
