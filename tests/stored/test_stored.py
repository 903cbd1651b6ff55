"""Files that each format version wrote. They are never made again, and must always open."""

import shutil
from pathlib import Path

import pytest

from egrsd_ds import evaluate, train
from egrsd_ds.cli.main import main
from egrsd_ds.evaluation.samples_file import read_samples
from egrsd_ds.evaluation.summary_file import read_result
from tests.support.runs import assert_same_run

VERSIONS = sorted(Path(__file__).parent.glob("v[0-9]*"))
pytestmark = pytest.mark.parametrize("stored", VERSIONS, ids=lambda folder: folder.name)


def test_a_stored_run_goes_on_as_if_it_had_never_stopped(stored, tmp_path, messages):
    recipe, run = stored / "run" / "config.yaml", shutil.copytree(stored / "run", tmp_path / "run")
    train(recipe=recipe, output_dir=run, max_steps=4, resume=True)
    train(recipe=recipe, output_dir=tmp_path / "unbroken", max_steps=4)
    assert_same_run(run, tmp_path / "unbroken")
    train(recipe=recipe, output_dir=run, max_steps=5, resume=True)
    assert messages.text.count("was graded by version 1") == 1


def test_a_stored_adapter_and_evaluation_open_and_compare(stored, tmp_path, capsys):
    result = read_result(stored / "eval")
    verdicts = [sample.correct for sample in read_samples(stored / "eval")]
    assert len(verdicts) == 6 and result.avg == pytest.approx(100 * sum(verdicts) / 6)
    evaluate(adapter=stored / "run" / "adapter", limit=3, samples=2, output_dir=tmp_path / "new")
    folders = [str(stored / "eval"), str(tmp_path / "new")]
    assert main(["compare", *folders, f"--output-dir={tmp_path / 'tables'}"]) == 0
    assert "paired 95% intervals" in capsys.readouterr().out
