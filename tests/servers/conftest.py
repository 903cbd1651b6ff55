import io
import json
from contextlib import ExitStack, redirect_stdout

import pytest

from egrsd_ds.cli.main import main
from tests.servers.runs import other_model
from tests.support.vllm_server import VllmServer

KEY = "a-key-that-must-stay-secret"
# Any of these would change a sample, unless the request overrides it.
DEFAULTS = {"temperature": 0.1, "top_k": 2, "top_p": 0.3, "min_p": 0.5, "repetition_penalty": 3.0}


def printed(*flags):
    with redirect_stdout(io.StringIO()) as output:
        assert main(["servers", "--dtype=float32", *map(str, flags)]) == 0
    return output.getvalue().strip()


@pytest.fixture(scope="session")
def teacher_folder(tmp_path_factory):
    return other_model(tmp_path_factory.mktemp("teacher"))


@pytest.fixture(scope="session")
def _servers(tmp_path_factory, teacher_folder):
    """They start side by side. The first takes full weights too, which saves a third."""
    pytest.importorskip("vllm")
    logs = tmp_path_factory.mktemp("servers")
    sampling = printed("--max-lag=2", "--sampling-mask")
    sampling += f" --override-generation-config '{json.dumps(DEFAULTS)}'"
    scoring = printed("--for=teacher", "--teacher-model", teacher_folder)
    with ExitStack() as stack:
        first = VllmServer(sampling, logs / "rollout", VLLM_API_KEY=KEY, VLLM_SERVER_DEV_MODE="1")
        yield [stack.enter_context(x) for x in (first, VllmServer(scoring, logs / "teacher"))]


@pytest.fixture
def server(_servers, monkeypatch):
    monkeypatch.setenv("VLLM_API_KEY", KEY)
    return _servers[0].ready()


@pytest.fixture
def teacher_server(_servers):
    return _servers[1].ready()
