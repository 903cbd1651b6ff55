"""Starting real jobs, and reading what they wrote."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest
import torch
from safetensors.torch import load_file

from tests.support.forks import Forked, ForkedJob

ROOT = Path(__file__).parents[2]
BIN = Path(sys.executable).parent
TRAIN = str(ROOT / "launchers" / "train.py")
_SET_BY_A_RUN = ("RANK", "WORLD_SIZE", "LOCAL_RANK", "LOCAL_SIZE", "LOCAL_WORLD_SIZE")


def environment(**extra):
    inherited = {name: value for name, value in os.environ.items() if name not in _SET_BY_A_RUN}
    path = f"{BIN}{os.pathsep}{os.environ['PATH']}"
    return inherited | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo", "PATH": path} | extra


_AT_START = environment()  # libraries read some variables as they are imported


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def flags(**settings):
    return [f"--{name.replace('_', '-')}={value}" for name, value in settings.items()]


def launch_command(ranks, script=TRAIN, launcher="torchrun"):
    """The words that come before a script's own flags, in new processes."""
    if launcher == "deepspeed":
        return [
            str(BIN / "deepspeed"),
            f"--num_gpus={ranks}",
            f"--master_port={free_port()}",
            script,
        ]
    if ranks == 1:
        return [sys.executable, script]
    address = ["--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    return [str(BIN / "torchrun"), f"--nproc-per-node={ranks}", *address, script]


def forked_command(ranks, script, *words):
    """For `started`, which then imports nothing. CUDA does not survive a fork."""
    _, *command = whole = [*launch_command(ranks, script), *words]
    if torch.cuda.is_available():
        return whole
    torchrun = ["-m", "torch.distributed.run", "--run-path", "--start-method=fork"]
    return Forked(command if ranks == 1 else torchrun + command)


@contextmanager
def started(command, log, cwd=None, **env):
    """A running job whose output goes to `log`. Whatever is left of it is killed afterwards."""
    cwd, variables = Path(cwd or Path(log).parent).resolve(), environment(**env)
    with open(log, "ab") as output:
        if isinstance(command, Forked):
            job = ForkedJob(command, Path(log).resolve(), cwd, variables, _AT_START)
        else:
            streams = {"stdout": output, "stderr": subprocess.STDOUT, "stdin": subprocess.DEVNULL}
            job = subprocess.Popen(
                command, **streams, cwd=cwd, env=variables, start_new_session=True
            )
    try:
        yield job
    finally:
        kill(job)


def kill(job):
    """SIGKILL for a job and all of its descendants."""
    family = []
    with suppress(psutil.Error):
        if job.poll() is None:
            family = psutil.Process(job.pid).children(recursive=True)
    with suppress(ProcessLookupError):
        os.killpg(job.pid, 9)
    for process in family:
        with suppress(psutil.Error):
            process.kill()
    job.wait()
    wait_until(lambda: not any(map(running, family)))


def running(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def run_job(folder, ranks=1, launcher="torchrun", script=TRAIN, status=0, **settings):
    """Train into `folder` in processes of its own. Returns what the job printed."""
    log = Path(f"{folder}.log")
    log.write_text("")
    command = launch_command(ranks, script, launcher) + flags(output_dir=folder, **settings)
    with started(command, log) as job:
        assert job.wait(900) == status, log.read_text()
    return log.read_text()


def wait_until(condition, seconds=300, pause=0.02):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(pause)


def lines(path):
    """The whole lines of a JSON Lines file, which may be absent or still being written."""
    text = path.read_text() if path.exists() else ""
    return [json.loads(line) for line in text.split("\n")[:-1]]


def metrics(folder, name=None):
    rows = lines(Path(folder) / "metrics.jsonl")
    return [row[name] for row in rows] if name else rows


def snapshot(folder):
    """The content of every file in a folder."""
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def adapter_weights(folder):
    return load_file(Path(folder) / "adapter_model.safetensors")


def relative_distance(found, expected):
    """Between two sets of tensors, as vectors."""
    assert found.keys() == expected.keys()
    gap = sum(
        (found[name].double() - value.double()).square().sum() for name, value in expected.items()
    )
    return float((gap / sum(value.double().square().sum() for value in expected.values())).sqrt())


def several_command(folder, ranks, runs):
    """The command that trains each of `runs`, by name, into a subfolder in one launch."""
    entries = [{"output_dir": folder / name, **settings} for name, settings in runs.items()]
    (folder / "runs.json").write_text(json.dumps(entries, default=str))
    script = str(Path(__file__).with_name("train_with_faults.py"))
    return forked_command(ranks, script, folder / "runs.json")


def run_several(folder, ranks, runs):
    with started(several_command(folder, ranks, runs), folder / "log") as job:
        assert job.wait(1500) == 0, (folder / "log").read_text()
    return folder


def run_script(folder, ranks, script):
    """Run a test's own file on so many ranks, with `folder` as its argument."""
    command = forked_command(ranks, script, folder)
    with started(command, folder / "log", PYTHONPATH=str(ROOT)) as job:
        assert job.wait(600) == 0, (folder / "log").read_text()
    return folder


def assert_same_run(found, expected, tolerance=1e-4):
    """The same steps, losses, gradient norms and final adapter."""
    assert metrics(found, "step") == metrics(expected, "step")
    for name in ("loss", "grad_norm", "completion_length"):
        wanted = pytest.approx(metrics(expected, name), rel=tolerance, abs=tolerance / 1000)
        assert metrics(found, name) == wanted, name
    weights = (adapter_weights(Path(run) / "adapter") for run in (found, expected))
    assert relative_distance(*weights) <= tolerance
