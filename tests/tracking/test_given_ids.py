"""MLFLOW_EXPERIMENT_ID and MLFLOW_RUN_ID, as `mlflow run` and hosted platforms set them."""

import os
from pathlib import Path
from types import SimpleNamespace

import pytest

from egrsd_ds.cli.main import main
from egrsd_ds.config.eval_settings import resolve_evaluation
from egrsd_ds.config.training import RunSettings
from egrsd_ds.doctor.outcomes import Failed
from egrsd_ds.doctor.services import check_mlflow
from egrsd_ds.evaluation.mlflow_run import evaluation_tracker, log_result
from egrsd_ds.sweeps.processes import Pool
from egrsd_ds.tracking import run as runs
from egrsd_ds.tracking.tracker import Tracker, run_id_of, send_pending
from tests.comparison.made_up import UNTRAINED, trained, write_result


@pytest.fixture
def given(store, tmp_path, monkeypatch):
    """The run that the platform has made."""
    monkeypatch.chdir(tmp_path)
    run = store.create_run(store.create_experiment("platform")).info
    monkeypatch.setenv("MLFLOW_RUN_ID", run.run_id)
    return run


def job(folder, step=1, experiment=None, **options):
    experiment = RunSettings(experiment=experiment).experiment_name
    with Tracker(Path(folder), experiment=experiment, name=folder, **options) as tracker:
        tracker.log_metrics({folder: 1.0}, step)
    return tracker


def evaluation(name, subject, **flags):
    settings, result = resolve_evaluation(**flags), write_result(Path(name), subject, 10)
    with evaluation_tracker(result.folder, settings, subject) as tracker:
        log_result(tracker, result, settings)
    return tracker.run_id


def place(store, run_id):
    run = store.get_run(run_id)
    return run.info.experiment_id, run.data.tags.get("mlflow.parentRunId")


def test_an_experiment_id_gives_way_to_a_name(store, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_EXPERIMENT_ID", store.create_experiment("by id"))
    chosen = [job("a"), job("b", experiment="egrsd")]
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "by name")
    chosen.append(job("c"))
    names = [store.get_experiment(place(store, each.run_id)[0]).name for each in chosen]
    assert names == ["by id", "egrsd", "by name"]


def test_a_wrong_id_is_named_and_loses_nothing(store, given, monkeypatch, warned):
    monkeypatch.setenv("MLFLOW_RUN_ID", "no-such-run")
    assert store.get_run(job("a").run_id).data.metrics == {"a": 1}
    with pytest.raises(Failed, match="MLFLOW_RUN_ID=no-such-run"):
        check_mlflow(SimpleNamespace(is_rank_zero=True))
    monkeypatch.delenv("MLFLOW_RUN_ID")
    monkeypatch.setenv("MLFLOW_EXPERIMENT_ID", "404")
    assert job("b").run_id is None
    assert send_pending("b", f"id:{given.experiment_id}")
    assert place(store, run_id_of("b")) == (given.experiment_id, None)
    first, second = warned()
    assert "no-such-run (MLFLOW_RUN_ID)" in first and "MLFLOW_EXPERIMENT_ID" in second


def test_one_folder_takes_the_run_and_keeps_it_and_others_are_nested(store, given, monkeypatch):
    assert job("a").run_id == job("a", 2).run_id == given.run_id
    assert place(store, job("b").run_id) == (given.experiment_id, given.run_id)
    later = store.create_run(given.experiment_id).info.run_id
    monkeypatch.setenv("MLFLOW_RUN_ID", later)
    assert job("a", 3).run_id == given.run_id
    assert job("moved", run_id=run_id_of("b")).run_id == run_id_of("b")
    assert [point.step for point in store.get_metric_history(given.run_id, "a")] == [1, 2, 3]
    assert store.get_run(given.run_id).data.metrics == {"a": 1}
    assert store.get_run(later).data.metrics == {}


def test_of_two_jobs_that_both_saw_the_run_free_only_one_takes_it(store, given, monkeypatch):
    free = store.get_run(given.run_id)
    monkeypatch.setattr(runs, "find_run", lambda client, run_id: free)
    assert job("a").run_id == given.run_id
    assert place(store, job("b").run_id) == (given.experiment_id, given.run_id)


def test_a_run_that_we_made_or_were_told_to_nest_under_is_never_taken(store, given, monkeypatch):
    child = job("a", parent_run_id=given.run_id).run_id
    assert place(store, child) == (given.experiment_id, given.run_id)
    monkeypatch.setenv("MLFLOW_RUN_ID", child)
    assert place(store, job("b").run_id) == (given.experiment_id, child)


def test_sync_uses_the_jobs_run_id_and_not_its_own(store, given, monkeypatch):
    with monkeypatch.context() as away:
        away.setenv("MLFLOW_TRACKING_URI", "mlruns")  # which MLflow refuses
        job("a")
    monkeypatch.setenv("MLFLOW_RUN_ID", store.create_run(given.experiment_id).info.run_id)
    assert send_pending("a") and run_id_of("a") == given.run_id


def test_only_a_lone_evaluation_takes_the_run(store, given):
    nested = evaluation("base", UNTRAINED, base=True)
    assert place(store, nested) == (given.experiment_id, given.run_id)
    assert evaluation("lone", trained()) == given.run_id
    assert main(["compare", given.run_id, "--output-dir=out"]) == 0
    assert len(Path("out/main.csv").read_text().splitlines()) == 3


def test_a_sweep_takes_the_run_and_hands_its_cells_only_the_experiment(given, monkeypatch):
    def inherited():
        return os.environ.get("MLFLOW_RUN_ID"), os.environ.get("MLFLOW_EXPERIMENT_ID")

    seen = []
    monkeypatch.setattr(Pool, "run", lambda pool, tasks: seen.append(inherited()))
    assert main(["sweep", "--grid=seed=0,1", "--output-dir=sweep"]) == 0
    assert run_id_of("sweep") == given.run_id
    assert seen == [(None, given.experiment_id)] and inherited() == (given.run_id, None)
