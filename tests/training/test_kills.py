"""Real signals to real jobs. Each ends with the adapter of a run that nothing disturbed."""

import os
import random
import select
import signal
import subprocess
import time

import psutil
import pytest
from mlflow import MlflowClient

from egrsd_ds import train
from tests.support.runs import (
    assert_same_run,
    environment,
    flags,
    free_port,
    kill,
    launch_command,
    metrics,
    running,
    several_command,
    started,
    wait_until,
)

RUN = {"batch_size": 4, "advantage_warmup": 2, "teacher": "ema", "resume": True}


def finish_and_compare(folder, tolerance, **settings):
    steps = len(metrics(folder)) + 2
    result = train(**RUN, **settings, output_dir=folder, max_steps=steps)
    train(**RUN, output_dir=folder.with_name("unbroken"), max_steps=steps)
    assert_same_run(folder, folder.with_name("unbroken"), tolerance)
    return result


@pytest.mark.parametrize(
    ("ranks", "tolerance"),
    [
        pytest.param([1] * 3, 0, id="3-kills"),
        pytest.param([1] * 20, 0, id="20-kills", marks=pytest.mark.long),
        pytest.param([2, 1, 2, 2, 1, 2], 1e-4, id="changing-ranks", marks=pytest.mark.long),
    ],
)
def test_sigkill_at_seeded_moments_loses_nothing(ranks, tolerance, tmp_path):
    rng, folder = random.Random(0), tmp_path / "run"
    saving = {"save_steps": 2, "keep_checkpoints": 2}
    for attempt, count in enumerate(ranks):
        fault = {"die_in_save": rng.randint(1, 12)} if attempt % 3 == 1 else {}
        command = several_command(
            tmp_path, count, {"run": RUN | saving | fault | {"max_steps": 999}}
        )
        target = len(metrics(folder)) + rng.randint(1, 3)
        with started(command, tmp_path / "log") as job:
            if fault:
                assert job.wait(600) != 0 and list(folder.glob(".checkpoint-*.partial"))
            else:
                wait_until(
                    lambda t=target, j=job: len(metrics(folder)) >= t or j.poll() is not None
                )
                time.sleep(rng.uniform(0, 0.15))
                assert job.poll() is None, (tmp_path / "log").read_text()
    assert "damaged" not in (tmp_path / "log").read_text()
    result = finish_and_compare(folder, tolerance, **saving)
    assert not list(folder.glob(".checkpoint-*"))
    for name in MlflowClient().get_run(result.mlflow_run_id).data.metrics:
        history = MlflowClient().get_metric_history(result.mlflow_run_id, name)
        logged = [row["step"] for row in metrics(folder) if row.get(name) is not None]
        assert sorted(point.step for point in history) == logged, name


@pytest.mark.parametrize(
    ("ranks", "launcher", "number"),
    [
        (2, "deepspeed", signal.SIGTERM),
        pytest.param(1, "none", signal.SIGUSR1, marks=pytest.mark.long),
        pytest.param(1, "deepspeed", signal.SIGUSR1, marks=pytest.mark.long),
        pytest.param(2, "torchrun", signal.SIGTERM, marks=pytest.mark.long),
    ],
)
def test_a_signal_saves_every_finished_step_and_exits(ranks, launcher, number, tmp_path):
    folder = tmp_path / "run"
    settings = flags(**RUN, output_dir=folder, max_steps=9999, save_steps=0)
    with started(launch_command(ranks, launcher=launcher) + settings, tmp_path / "log") as job:
        wait_until(lambda: len(metrics(folder)) >= 2 or job.poll() is not None)
        family = [psutil.Process(job.pid), *psutil.Process(job.pid).children(recursive=True)]
        job.send_signal(number)
        wait_until(lambda: not any(map(running, family)))
        assert launcher != "none" or job.wait() == 128 + number
    done = len(metrics(folder))
    assert [path.name for path in folder.glob("checkpoint-*")] == [f"checkpoint-{done}"]
    assert f"Stopped after step {done}" in (tmp_path / "log").read_text()
    assert not (folder / "adapter").exists()
    finish_and_compare(folder, 0 if ranks == 1 else 1e-4)


@pytest.mark.long
def test_closing_the_terminal_saves_every_finished_step(tmp_path):
    """A real hangup: the kernel sends SIGHUP, and every later write to the terminal fails."""
    folder, (ours, theirs) = tmp_path / "run", os.openpty()
    settings = flags(**RUN, output_dir=folder, max_steps=9999, save_steps=0)
    command = ["env", "--default-signal=HUP", "setsid", "--ctty", *launch_command(1), *settings]
    job = subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=theirs, env=environment())
    try:
        os.close(theirs)
        while len(metrics(folder)) < 2:
            assert job.poll() is None
            if select.select([ours], [], [], 0.05)[0]:
                os.read(ours, 1 << 16)
        os.close(ours)
        assert job.wait(300) == 128 + signal.SIGHUP
    finally:
        kill(job)
    done = len(metrics(folder))
    assert [path.name for path in folder.glob("checkpoint-*")] == [f"checkpoint-{done}"]
    finish_and_compare(folder, 0)


@pytest.mark.long
def test_under_nohup_a_hangup_is_still_ignored(tmp_path):
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        result = train(
            output_dir=tmp_path,
            max_steps=2,
            batch_size=1,
            callbacks=lambda *_: os.kill(os.getpid(), signal.SIGHUP),
        )
    finally:
        signal.signal(signal.SIGHUP, before)
    assert result.step == 2 and result.stop_signal is None


@pytest.mark.long
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
def test_under_srun_a_dead_or_frozen_rank_ends_the_job_with_a_message(number, tmp_path):
    """The ranks get the variables that srun sets, and no launcher watches over them."""
    folder = tmp_path / "run"
    settings = flags(**RUN, output_dir=folder, max_steps=9999, save_steps=1, rank_timeout=60)
    command = launch_command(1) + settings
    slurm = {
        "SLURM_STEP_NUM_TASKS": "2",
        "SLURM_STEP_TASKS_PER_NODE": "1(x2)",
        "SLURM_LOCALID": "0",
    }
    slurm |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port())}
    with (
        started(command, tmp_path / "first", SLURM_PROCID="0", **slurm) as first,
        started(command, tmp_path / "second", SLURM_PROCID="1", **slurm) as second,
    ):
        wait_until(lambda: len(metrics(folder)) >= 2 or first.poll() is not None)
        second.send_signal(number)
        assert first.wait(300) == 1
    printed = (tmp_path / "first").read_text()
    assert "2 × cpu" in printed and "Traceback" not in printed
    assert "egrsd: Rank 0 lost contact with rank 1 on " in printed
    finish_and_compare(folder, 1e-4)
