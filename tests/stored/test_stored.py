"""Files that each format version wrote. They are never made again, and must always open."""

import shutil
from pathlib import Path

import pytest

from egrsd_ds import evaluate, train
from egrsd_ds.cli.main import main
from egrsd_ds.evaluation.samples_file import read_samples
from egrsd_ds.evaluation.summary_file import read_result
from tests.full.runs import assert_same_update
from tests.support.runs import assert_same_run

V1, V2 = (Path(__file__).with_name(name) for name in ("v1", "v2"))


def test_a_stored_run_goes_on_as_if_it_had_never_stopped(tmp_path, messages):
    recipe, run = V1 / "run" / "config.yaml", shutil.copytree(V1 / "run", tmp_path / "run")
    train(recipe=recipe, output_dir=run, max_steps=4, resume=True)
    train(recipe=recipe, output_dir=tmp_path / "unbroken", max_steps=4)
    assert_same_run(run, tmp_path / "unbroken")
    train(recipe=recipe, output_dir=run, max_steps=5, resume=True)
    assert messages.text.count("was graded by version 1") == 1


def test_a_stored_adapter_and_evaluation_open_and_compare(tmp_path, capsys):
    result = read_result(V1 / "eval")
    verdicts = [sample.correct for sample in read_samples(V1 / "eval")]
    assert len(verdicts) == 6 and result.avg == pytest.approx(100 * sum(verdicts) / 6)
    evaluate(adapter=V1 / "run" / "adapter", limit=3, samples=2, output_dir=tmp_path / "new")
    folders = [str(V1 / "eval"), str(tmp_path / "new")]
    assert main(["compare", *folders, f"--output-dir={tmp_path / 'tables'}"]) == 0
    assert "paired 95% intervals" in capsys.readouterr().out


def test_a_stored_run_of_full_weights_evaluates_and_goes_on(tmp_path, monkeypatch):
    """It has an EMA teacher, and stopped in the middle of a generation."""
    monkeypatch.chdir(shutil.copytree(V2, tmp_path / "v2"))
    assert evaluate(model="run/model", limit=2, samples=1, max_new_tokens=2).last.subject.step == 2
    for folder in ("run", "unbroken"):
        train(recipe=V2 / "run" / "config.yaml", output_dir=folder, max_steps=4, resume=True)
    assert_same_update(Path("run"), Path("unbroken"), "base")
