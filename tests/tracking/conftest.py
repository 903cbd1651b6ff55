import logging
import shutil

import pytest

from egrsd_ds.tracking.tracker import client
from tests.support.mlflow_server import MlflowServer


@pytest.fixture(scope="session")
def empty_database(tmp_path_factory):
    """Creating a store takes seconds, so tests copy this one."""
    database = tmp_path_factory.mktemp("empty") / "mlflow.db"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{database}")
        client()
    return database


@pytest.fixture(scope="session")
def shared_server(tmp_path_factory, empty_database):
    server = MlflowServer(tmp_path_factory.mktemp("server"))
    shutil.copy(empty_database, server.folder)
    yield server
    server.stop()


@pytest.fixture
def store(empty_database, tmp_path, monkeypatch):
    """MLflow's own client of a fresh store, which is also the one that trackers log to."""
    from mlflow import MlflowClient

    (tmp_path / "store").mkdir()
    uri = f"sqlite:///{shutil.copy(empty_database, tmp_path / 'store')}"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    return MlflowClient(uri)


@pytest.fixture
def warned(caplog, monkeypatch):
    """Call it for the warnings so far."""
    monkeypatch.setattr(logging.getLogger("egrsd_ds"), "propagate", True)
    monkeypatch.setattr(logging.getLogger("egrsd_ds"), "handlers", [])
    return lambda: [r.getMessage() for r in caplog.records if r.levelno >= logging.WARNING]
