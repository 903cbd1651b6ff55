import csv
import os
import shlex
import signal
import sys
import threading
from pathlib import Path

import pytest

from egrsd_ds.cli import sweep
from egrsd_ds.errors import RunError
from egrsd_ds.evaluation.summary_file import read_result
from egrsd_ds.tracking.tracker import client, run_id_of
from tests.support.runs import environment, lines, metrics, started, wait_until

STAND_IN = shlex.join(
    [sys.executable, str(Path(__file__).with_name("stand_in.py")), "{port}", "-m"]
)
FOLDER = Path("a $(folder); of 'mine'")
SMALL = ["--batch-size=4", "--limit=4", "--samples=1", "--output-dir=sweep"]


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    wanted = environment()
    for name in os.environ.keys() - wanted.keys():
        monkeypatch.delenv(name)
    for name, value in wanted.items():
        monkeypatch.setenv(name, value)


def stood_in(*words):
    return sweep.main([*words, "--max-steps=100", "--launcher", STAND_IN, f"--output-dir={FOLDER}"])


def calls():
    """Those since it was last asked."""
    found = [(call["command"], call["cell"]) for call in lines(Path("calls.jsonl"))]
    Path("calls.jsonl").unlink(missing_ok=True)
    return found


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_a_failed_cell_ends_nothing_and_a_rerun_does_only_what_is_left(capsys, messages):
    Path("break").touch()
    with pytest.raises(RunError, match=r"gamma=1: .*cells/gamma=1/log\.txt"):
        stood_in("--grid=gamma=1,0")
    assert "gamma=1 failed: Out of memory." in messages.text
    assert "INCOMPLETE: 1 of 3" in capsys.readouterr().out
    assert calls()[1:] == [("train", "gamma=1"), ("train", "gamma=0"), ("eval", "gamma=0")]
    parent = run_id_of(FOLDER)
    assert client().get_run(parent).info.status == "FAILED"

    Path("break").unlink()
    assert stood_in("--grid=gamma=1,0", "--checkpoints=50,last") == 0
    assert calls() == [("train", "gamma=1"), ("eval", "gamma=1"), ("eval", "gamma=0")]
    table = rows(FOLDER / "results/checkpoints.csv")
    assert [(row["settings"], row["step_50"], row["step_100"]) for row in table] == [
        ("gamma=1", "60.0", "70.0"),
        ("gamma=0", "10.0", "20.0"),
    ]
    assert client().get_run(parent).info.status == "FINISHED"
    logged = {artifact.path for artifact in client().list_artifacts(parent)}
    assert {"heatmaps.png", "frontier.png", "checkpoints.json", "comparison.md"} <= logged


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_lets_the_running_cells_save_and_starts_no_more(number):
    def trainings():
        return [call for call in lines(Path("calls.jsonl")) if call["command"] == "train"]

    def interrupt():
        wait_until(lambda: len(trainings()) == 2)
        os.kill(os.getpid(), number)

    Path("hold").touch()
    threading.Thread(target=interrupt, daemon=True).start()
    assert stood_in("--grid=seed=0,1,2", "--jobs=2", "--devices", "0,1", "2,3") == 128 + number
    assert sorted(file.parent.name for file in FOLDER.glob("cells/*/saved")) == ["seed=0", "seed=1"]
    assert sorted(call["devices"] for call in trainings()) == ["0,1", "2,3"]
    assert all(call["port"].isdecimal() for call in trainings())
    assert client().get_run(run_id_of(FOLDER)).info.status == "KILLED"


@pytest.mark.long
def test_a_real_cell_is_trained_evaluated_and_nested_under_the_sweep():
    words = ["--grid=dataset=./absent.jsonl,demo", "--max-steps=2", "--window=2", *SMALL]
    with pytest.raises(RunError, match=r"dataset=absent\.jsonl/log\.txt"):
        sweep.main(words)
    root, cell = Path("sweep"), Path("sweep/cells/dataset=demo")
    (untrained,), (evaluated,) = root.glob("untrained-*"), cell.glob("eval-*/checkpoint-2")
    assert metrics(cell, "step") == [1, 2]
    assert read_result(evaluated).subject.training_settings["window"] == 2
    (row,) = rows(root / "results/differences.csv")
    assert (row["run"], row["minus"]) == ("cl-egrsd", "untrained")
    assert float(row["avg"]) == read_result(evaluated).avg - read_result(untrained).avg
    for child, parent in ((cell, root), (untrained, root), (evaluated, cell)):
        tags = client().get_run(run_id_of(child)).data.tags
        assert tags["mlflow.parentRunId"] == run_id_of(parent)


@pytest.mark.long
def test_under_deepspeed_a_stopped_cell_goes_on_from_its_checkpoint(tmp_path):
    launcher = "deepspeed --num_gpus 2 --master_port {port} --module"
    words = ["--grid=seed=0", "--max-steps=25", "--launcher", launcher, *SMALL]
    cell, log = Path("sweep/cells/seed=0"), tmp_path / "log"
    with started([sys.executable, "-m", "egrsd_ds", "sweep", *words], log) as job:
        wait_until(lambda: job.poll() is not None or len(metrics(cell)) >= 2)
        job.terminate()
        assert job.wait(120) == 128 + signal.SIGTERM, log.read_text()
    assert list(cell.glob("checkpoint-*")) and not (cell / "adapter").exists()
    assert sweep.main(words) == 0
    assert "Resuming from" in (cell / "log.txt").read_text()
    assert metrics(cell, "step") == list(range(1, 26))
