"""Real processes, the default store, and SIGKILL at the worst moments."""

import os
import signal
import subprocess
import sys

import pytest

from egrsd_ds.tracking.tracker import client, run_id_of, send_pending

JOB = """
import os, signal, sys, threading
from egrsd_ds.tracking.tracker import Tracker
assert "mlflow" not in sys.modules
folder, moment = sys.argv[1:]

def die(*_, **__):
    os.kill(os.getpid(), signal.SIGKILL)

if moment == "while migrating":
    import alembic.runtime.migration
    alembic.runtime.migration.HeadMaintainer.update_to_step = die
if moment == "after creating the run":
    from egrsd_ds.tracking.outbox import Outbox
    Outbox.save_state = die

with Tracker(folder, experiment="tests", name=folder) as tracker:
    tracker.log_metrics({"loss": 0.5}, 1)
    tracker.flush()
assert "torch" not in sys.modules
"""


def start(directory, folder, moment):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("MLFLOW_")}
    return subprocess.Popen(
        [sys.executable, "-c", JOB, folder, moment],
        cwd=directory,
        env=environment | {"MLFLOW_DISABLE_TELEMETRY": "true", "TMPDIR": str(directory / "tmp")},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


@pytest.mark.long
def test_kills_and_a_race_to_create_the_store_leave_one_run_a_folder(tmp_path, monkeypatch):
    (tmp_path / "tmp").mkdir()
    job = start(tmp_path, "a", "while migrating")
    assert (job.communicate()[0], job.returncode) == ("", -signal.SIGKILL)
    assert not list(tmp_path.glob("mlflow.db*"))

    jobs = [start(tmp_path, "a", "after creating the run"), start(tmp_path, "b", "never")]
    endings = [(job.communicate()[0], job.returncode) for job in jobs]
    assert endings == [("", -signal.SIGKILL), ("", 0)]  # and MLflow printed nothing
    assert run_id_of(tmp_path / "a") is None
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "b", "mlflow.db", "tmp"]

    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/mlflow.db")
    assert send_pending(tmp_path / "a")
    store = client()
    runs = store.search_runs([store.get_experiment_by_name("tests").experiment_id])
    assert sorted((run.info.run_name, run.info.status, run.data.metrics) for run in runs) == [
        ("a", "KILLED", {"loss": 0.5}),
        ("b", "FINISHED", {"loss": 0.5}),
    ]
