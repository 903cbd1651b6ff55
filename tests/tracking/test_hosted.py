"""The commands against a real `mlflow server`, behind a proxy that acts as a hosted one."""

import csv
import sqlite3
from collections import Counter
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest

from egrsd_ds.cli.main import main
from egrsd_ds.config.eval_settings import resolve_evaluation
from egrsd_ds.doctor.services import check_mlflow
from egrsd_ds.evaluation.mlflow_run import evaluation_tracker, log_result
from egrsd_ds.tracking import retries
from egrsd_ds.tracking.store import Store
from egrsd_ds.tracking.tracker import Tracker, client, run_id_of
from tests.comparison.made_up import UNTRAINED, trained, write_result
from tests.support.hosted_mlflow import USER, hosting

TOKEN = "dapi-made-up-token"


@pytest.fixture
def hosted(shared_server, tmp_path, monkeypatch):
    shared_server.start()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(retries, "_PAUSES", [0.001 for _ in retries._PAUSES])
    with hosting(shared_server) as proxy:
        monkeypatch.setenv("MLFLOW_TRACKING_URI", proxy.uri)
        yield proxy


@pytest.fixture
def databricks(hosted, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "databricks")
    monkeypatch.setenv("MLFLOW_ENABLE_DB_SDK", "false")  # it would look for a real workspace
    monkeypatch.setenv("DATABRICKS_HOST", hosted.uri)
    monkeypatch.setenv("DATABRICKS_TOKEN", TOKEN)
    return hosted


def train_and_evaluate(experiment, evaluated_in=None):
    """Returns the training run's tracker."""
    with Tracker(Path("run"), experiment=experiment, name="run") as training:
        training.log_metrics({"loss": 0.5}, 1)
    settings = resolve_evaluation(experiment=evaluated_in or experiment)
    for name, subject, right in (("base", UNTRAINED, 10), ("last", trained(), 13)):
        result = write_result(Path(name), replace(subject, training_run_id=training.run_id), right)
        (result.folder / "config.yaml").touch()
        with evaluation_tracker(result.folder, settings, result.subject) as tracker:
            log_result(tracker, result, settings)
    return training


def compared(*words):
    assert main(["compare", *words, "--output-dir=out"]) == 0
    with open("out/main.csv", newline="") as file:
        return [float(row["avg"]) for row in csv.DictReader(file)]


def failing_first(count, status, ending=""):
    seen = Counter()

    def fault(path):
        seen[path] += 1
        return status if path.endswith(ending) and seen[path] <= count else None

    return fault


def test_databricks_puts_a_bare_name_in_the_users_folder(databricks, warned):
    training = train_and_evaluate("egrsd")
    experiment = client().get_experiment(training.experiment_id)
    assert experiment.name == f"/Users/{USER}/egrsd"
    page = f"/ml/experiments/{experiment.experiment_id}/runs/{training.run_id}"
    assert training.view_hint() == databricks.uri + page
    assert compared("--experiment", "egrsd") == [50, 65]
    assert f"/Users/{USER}/egrsd-doctor" in check_mlflow(SimpleNamespace(is_rank_zero=True))
    assert warned() == []


@pytest.mark.parametrize("store", ["hosted", "databricks"])
def test_a_refused_name_gets_a_remedy_that_works(store, request, warned):
    request.getfixturevalue(store).user = None
    with Tracker(Path("run"), experiment="bare", name="run") as tracker:
        tracker.log_metrics({"loss": 0.5}, 1)
    (warning,) = warned()
    assert "/Shared/" in warning and "run --experiment NAME" in warning
    assert "when it is back" not in warning
    assert main(["sync", "run", "--experiment", "/Shared/mended"]) == 0
    assert client().get_run(run_id_of("run")).data.metrics == {"loss": 0.5}


def test_compare_follows_a_dashed_id_through_hundreds_of_experiments(hosted, capsys):
    client().create_experiment("/oldest")
    with closing(sqlite3.connect(hosted.upstream.folder / "mlflow.db")) as database, database:
        database.executemany(
            "INSERT INTO experiments (name, lifecycle_stage, creation_time, artifact_location) "
            "VALUES (?, 'active', 9e12, 'unused')",
            [(f"/other-{number}",) for number in range(210)],
        )
    training = train_and_evaluate("/training", evaluated_in="/oldest")
    assert training.run_id.count("-") == 4
    assert compared(training.run_id) == [50, 65]
    assert compared(run_id_of("last"), "--baseline", run_id_of("base")) == [50, 65]
    assert main(["compare", "--experiment", "/oldst"]) == 2
    assert main(["compare", "base", "last", "--baseline", "untraned"]) == 2
    assert main(["compare", "bsae"]) == 2
    errors = capsys.readouterr().err
    assert "Did you mean /oldest?" in errors and "Did you mean untrained?" in errors
    assert "neither a folder" in errors


@pytest.mark.parametrize("status", [408, 429, 500, 502, 503, 504])
def test_a_passing_failure_of_any_request_is_waited_out(hosted, status, warned):
    count = 1 if status == 500 else 3
    hosted.fault = failing_first(count, status)
    train_and_evaluate(f"/busy-{status}")
    hosted.fault = failing_first(count, status)
    assert compared("--experiment", f"/busy-{status}") == [50, 65]
    hosted.fault = failing_first(count, status)
    assert "wrote and read" in check_doctor()
    assert warned() == []


def check_doctor():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("egrsd_ds.doctor.services.EXPERIMENT", "/doctor")
        return check_mlflow(SimpleNamespace(is_rank_zero=True))


def test_a_lasting_rate_limit_is_an_outage_and_no_fault_of_a_record(hosted, warned, capsys):
    hosted.fault = failing_first(10**6, 429, "log-batch")
    with Tracker(Path("run"), experiment="/limited", name="run") as tracker:
        for step in (1, 2, 3):
            tracker.log_metrics({"loss": 1 / step}, step)
    (warning,) = warned()
    assert "429" in warning and "when it is back" in warning
    hosted.fault = failing_first(10**6, 429)
    assert main(["compare", tracker.run_id]) == 2
    assert "Try again later" in capsys.readouterr().err
    hosted.fault = failing_first(3, 429)
    assert main(["sync", "run"]) == 0
    hosted.fault = lambda path: None
    assert len(client().get_metric_history(tracker.run_id, "loss")) == 3


def test_a_lost_answer_makes_no_second_run(hosted, warned):
    hosted.fault_after = failing_first(1, 504, "/create")
    with Tracker(Path("run"), experiment="/lost", name="run") as tracker:
        pass
    runs = client().search_runs([tracker.experiment_id])
    assert [run.info.run_id for run in runs] == [tracker.run_id] and not runs.token
    assert warned() == []


def test_a_store_that_mlflow_ui_cannot_open_is_not_offered_to_it(monkeypatch):
    for uri in ("databricks", "databricks://profile", "azureml://place/mlflow"):
        monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
        assert Store().view_hint("1", "a-b") == f"run a-b in the web pages of {uri}"
