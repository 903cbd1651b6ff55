"""slurm.sbatch and srun's shells, on a real Slurm."""

import os
import pty
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

import pytest

from tests.support.runs import (
    ROOT,
    assert_same_run,
    environment,
    flags,
    free_port,
    metrics,
    run_job,
    started,
    wait_until,
)
from tests.support.slurm import cluster

pytestmark = pytest.mark.long

RUN = {"batch_size": 4, "advantage_warmup": 2, "save_steps": 0}
ENDLESS = flags(**RUN, max_steps=99999)
ON_CPUS = ["--nodes=1", "--ntasks-per-node=2", "--gpus-per-node=0"]


@pytest.fixture(scope="module")
def slurm():
    with cluster() as running:
        yield running


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Batch:
    """One job of slurm.sbatch, which saves only when it is stopped."""

    def __init__(self, slurm):
        script = ROOT / "launchers" / "slurm.sbatch"
        self.slurm = slurm
        self.number = slurm.run("sbatch", "--parsable", *ON_CPUS, script, *ENDLESS)
        self.folder, self.log = Path(f"runs/slurm-{self.number}"), Path(f"slurm-{self.number}.out")

    def reaches(self, *states):
        wait_until(lambda: self.slurm.job(self.number)["JobState"] in states, pause=0.5)

    def trains(self):
        target = len(metrics(self.folder)) + 2
        self.reaches("RUNNING")
        wait_until(
            lambda: (
                len(metrics(self.folder)) >= target
                or self.slurm.job(self.number)["JobState"] != "RUNNING"
            ),
            pause=0.5,
        )
        assert len(metrics(self.folder)) >= target, self.log.read_text()

    def has_saved(self, then):
        self.reaches("PENDING", "CANCELLED", "FAILED", "TIMEOUT", "COMPLETED")
        done = len(metrics(self.folder))
        assert self.slurm.job(self.number)["JobState"] == then, self.log.read_text()
        assert (self.folder / f"checkpoint-{done}").is_dir(), self.log.read_text()
        assert f"Stopped after step {done}," in self.log.read_text()
        return done


def test_the_batch_job_saves_at_the_warning_and_at_preemption_and_resumes(slurm, tmp_path):
    job = Batch(slurm)
    job.trains()
    asked = slurm.job(job.number)
    assert (asked["MinMemoryNode"], asked["CPUs/Task"]) == ("384G", "8")
    slurm.run("scontrol", "update", f"JobId={job.number}", "TimeLimit=5")  # so the warning is due
    warned = job.has_saved(then="PENDING")

    slurm.run("scontrol", "update", f"JobId={job.number}", "TimeLimit=60")
    job.trains()
    slurm.run("sbatch", "--partition=urgent", "--exclusive", "--wrap=true")
    preempted = job.has_saved(then="PENDING")

    job.trains()
    slurm.run("scancel", job.number)
    steps = job.has_saved(then="CANCELLED") + 1

    printed = job.log.read_text()
    assert printed.count("2 × cpu") == 3 and "DUE TO PREEMPTION" in printed
    for step in (warned, preempted):
        assert f"Resuming from {job.folder}/checkpoint-{step}." in printed
    run_job(tmp_path / job.folder, 2, **RUN, max_steps=steps, resume=True)
    run_job(tmp_path / "unbroken", 2, **RUN, max_steps=steps)
    assert_same_run(job.folder, tmp_path / "unbroken", tolerance=0)


def test_sigterm_to_the_batch_script_saves_and_does_not_requeue(slurm):
    job = Batch(slurm)
    job.trains()
    slurm.run("scancel", "--batch", "--signal=TERM", job.number)
    job.has_saved(then="FAILED")


def test_ctrl_c_saves_under_srun_with_disable_status(slurm, tmp_path):
    command = ["srun", "--ntasks=2", "--disable-status", "egrsd", "train", "--output-dir=run"]
    with started([*slurm.inside, *command, *ENDLESS], tmp_path / "log") as srun:
        wait_until(lambda: len(metrics("run")) >= 2 or srun.poll() is not None)
        srun.send_signal(signal.SIGINT)
        assert srun.wait(120) == 130, (tmp_path / "log").read_text()
    assert Path(f"run/checkpoint-{len(metrics('run'))}").is_dir()


def in_terminal(command, typed=""):
    """What the terminal showed."""
    ours, theirs = pty.openpty()
    shown = bytearray()

    def read():
        with suppress(OSError):
            while chunk := os.read(ours, 4096):
                shown.extend(chunk)

    reader = threading.Thread(target=read, daemon=True)
    streams = {"stdin": theirs, "stdout": theirs, "stderr": theirs}
    with subprocess.Popen(["setsid", "--ctty", *command], env=environment(), **streams) as shell:
        os.close(theirs)
        reader.start()
        try:
            if typed:
                wait_until(lambda: b"# " in shown or shell.poll() is not None, 60)
                os.write(ours, f"{typed}\n".encode())
            shell.wait(300)
        finally:
            shell.kill()
    reader.join(10)
    os.close(ours)
    return shown.decode(errors="replace")


JOIN = """
import sys
from pathlib import Path
from egrsd_ds.world import join_world

world = join_world(60)
ranks = world.all_gather(world.rank)
if world.is_rank_zero:
    Path(sys.argv[-1]).write_text(str(ranks))
"""


@pytest.mark.parametrize(
    "shell",
    [["srun", "--ntasks=8", "--pty", "bash", "--norc"], ["salloc", "--ntasks=8"]],
    ids=["srun", "salloc"],
)
def test_in_an_interactive_shell_only_a_launcher_makes_ranks(shell, slurm):
    Path("join.py").write_text(JOIN)
    Path("wrapper.sh").write_text(f'{sys.executable} join.py "$@"\nexit $?\n')
    launched = {
        "srun": f"srun --overlap --ntasks=2 {sys.executable} join.py",
        "wrapped": "srun --overlap --ntasks=2 bash wrapper.sh",
        "torchrun": f"torchrun --nproc-per-node=2 --master-port={free_port()} join.py",
        "deepspeed": f"deepspeed --num_gpus=2 --master_port={free_port()} join.py",
    }
    typed = [f"PATH={environment()['PATH']}", "egrsd train --max-steps=1 --output-dir=plain"]
    typed += [f"{command} {name}.ranks" for name, command in launched.items()]
    shown = in_terminal([*slurm.inside, "SHELL=/bin/bash", *shell], "; ".join([*typed, "exit"]))
    assert "1 × cpu" in shown and metrics("plain", "step") == [1], shown
    found = {path.stem: path.read_text() for path in Path().glob("*.ranks")}
    assert found == dict.fromkeys(launched, "[0, 1]"), shown


def test_a_script_that_srun_starts_with_a_terminal_has_all_its_ranks(slurm):
    Path("join.py").write_text(JOIN)
    Path("wrapper.sh").write_text(f"{sys.executable} join.py ranks\nexit $?\n")
    shown = in_terminal([*slurm.inside, "srun", "--ntasks=2", "--pty", "bash", "wrapper.sh"])
    assert Path("ranks").read_text() == "[0, 1]", shown
