"""Every command of the README and the manual that needs no GPU, as written, in a fresh clone.

The clone holds what is committed, and the README's first command makes its environment.
"""

import shutil
import subprocess
import time
import urllib.request
from contextlib import suppress

import pytest

from tests.support.manual import PAGES, needs_gpu, shell_blocks
from tests.support.runs import BIN, ROOT, environment, started

pytestmark = [pytest.mark.long, pytest.mark.xdist_group("manual")]

SERVERS = {"mlflow ui": "http://127.0.0.1:5000", "tensorboard --logdir": "http://localhost:6006"}
SOME_TESTS = "tests/objectives"  # for `make test`, which .ci/run runs whole on a new machine


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual") / "egrsd-ds"
    subprocess.run(["git", "clone", "--quiet", ROOT, folder], check=True)
    yield folder
    shutil.rmtree(folder / ".venv", ignore_errors=True)


@pytest.fixture(scope="module")
def qwen3_in_cache(tmp_path_factory, public_data):
    """`egrsd plan` reads Qwen3-8B's configuration, which the public data has."""
    cache = tmp_path_factory.mktemp("hub")
    repository, commit = cache / "models--Qwen--Qwen3-8B", "0" * 40
    snapshot = shutil.copytree(public_data / "qwen3_tokenizer", repository / "snapshots" / commit)
    shutil.copy(public_data / "qwen3_8b_config.json", snapshot / "config.json")
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text(commit)
    return {"HF_HUB_CACHE": str(cache), "HF_HUB_OFFLINE": "1"}


def users_environment(clone):
    """With the clone's environment activated, and nothing of this checkout's."""
    env = environment(WANDB_MODE="offline", PYTEST_ADDOPTS=SOME_TESTS, PYTHONPATH="")
    others = (folder for folder in env["PATH"].split(":") if folder != str(BIN))
    return env | {"PATH": ":".join([f"{clone}/.venv/bin", *others]), "MLFLOW_TRACKING_URI": ""}


def assert_serves(line, address, clone, log):
    with started(["bash", "-c", line], log, clone, **users_environment(clone)) as server:
        for _ in range(180):
            assert server.poll() is None, log.read_text()
            with suppress(OSError), urllib.request.urlopen(address, timeout=5) as page:
                assert b"<title>" in page.read()
                return
            time.sleep(1)
    pytest.fail(f"`{line}` never answered:\n{log.read_text()}")


def cpu_blocks(page):
    return [block for block in shell_blocks(page) if not needs_gpu(block)]


@pytest.mark.parametrize("page", [p for p in PAGES if cpu_blocks(p)], ids=lambda page: page.name)
def test_a_pages_commands_run(page, clone, qwen3_in_cache, tmp_path):
    for block in cpu_blocks(clone / page.relative_to(ROOT)):
        address = next((url for start, url in SERVERS.items() if block[-1].startswith(start)), None)
        script = "\n".join(["set -ex", *(block[:-1] if address else block)])
        env = users_environment(clone) | (qwen3_in_cache if "egrsd plan" in script else {})
        done = subprocess.run(["bash", "-c", script], cwd=clone, env=env, capture_output=True)
        output = (done.stdout + done.stderr).decode()
        print(output)
        assert done.returncode == 0 and "Traceback" not in output, output[-5000:]
        assert page.name != "tutorial.md" or "Warning" not in output
        if address:
            assert_serves(block[-1], address, clone, tmp_path / "server.log")
