import functools
import gc
import logging
import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from egrsd_ds.terminal import show_messages

os.environ.update(MLFLOW_DISABLE_TELEMETRY="true", HF_HUB_DISABLE_TELEMETRY="1")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")

show_messages()  # as any command would, so that no test depends on whether one ran before it

ROOT = Path(__file__).parent.parent


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Collecting imports the libraries, and no search for garbage need go through those."""
    gc.disable()
    try:
        return (yield)
    finally:
        if "peft" in sys.modules:  # whose own import of it would download a kernel on some CPUs
            from egrsd_ds.models.quantization import import_bitsandbytes

            import_bitsandbytes()
        gc.freeze()
        gc.enable()


@pytest.fixture(scope="session")
def public_data():
    """The folder of public benchmarks, training sets and the Qwen3 tokenizer."""
    folder = (ROOT / os.environ.get("EGRSD_TEST_DATA", "../shared/data")).resolve()
    if not folder.is_dir():
        reason = f"no public test data in {folder}; set EGRSD_TEST_DATA"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    return folder


@pytest.fixture(autouse=True)
def _own_mlflow_store(tmp_path_factory, monkeypatch):
    """No test logs to the developer's own tracking server."""
    store = tmp_path_factory.getbasetemp() / "mlflow.db"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{store}")
    for name in ("MLFLOW_RUN_ID", "MLFLOW_EXPERIMENT_ID", "MLFLOW_EXPERIMENT_NAME"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture(scope="session")
def small_models(tmp_path_factory):
    """`small_models(architecture)`: the folder of a random two-layer model."""
    from tests.support.models import small_model

    return functools.cache(lambda name: small_model(tmp_path_factory.mktemp(name), name))


@pytest.fixture(scope="session")
def releases(tmp_path_factory):
    """`releases(name)`: the folder of a tiny random copy of a released model."""
    from tests.support.releases import tiny_release

    return functools.cache(lambda name: tiny_release(tmp_path_factory.mktemp(name), name))


@pytest.fixture(scope="session")
def mini_qwen3(tmp_path_factory, public_data):
    from tests.support import models

    return models.mini_qwen3(tmp_path_factory.mktemp("mini_qwen3"), public_data)


@pytest.fixture(scope="session")
def demo_adapter(tmp_path_factory):
    """A non-zero adapter for the demo model."""
    from tests.support.models import random_adapter

    return random_adapter(tmp_path_factory.mktemp("adapter"))


@pytest.fixture
def messages(caplog, monkeypatch):
    """`messages.text`: what the package told the user."""
    monkeypatch.setattr(logging.getLogger("egrsd_ds"), "propagate", True)
    caplog.set_level(logging.INFO, "egrsd_ds")
    return caplog


@pytest.fixture
def outcomes():
    """What each step of this test's runs trained on."""
    from tests.support.steps import watched_steps

    with watched_steps() as seen:
        yield seen


@pytest.fixture
def workspace(tmp_path, monkeypatch):
    """The working folder, with the files of `tests/support/workspace.py`."""
    from tests.support.workspace import fill

    fill(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield tmp_path
    sys.modules.pop("helper", None)
