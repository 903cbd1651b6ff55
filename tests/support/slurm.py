"""A real Slurm cluster on one machine, in a folder and a network namespace of its own."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.support.runs import environment, started, wait_until

PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch", "srun", "salloc", "ip")
# The node claims what slurm.sbatch asks for, but for its GPUs.
CONFIG = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool/%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd-%n.pid
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
LaunchParameters=use_interactive_step
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
{nodes}
PartitionName=main Nodes=ALL Default=YES PriorityTier=1
PartitionName=urgent Nodes=ALL PriorityTier=2
"""
NODE = "NodeName={} NodeHostname={} NodeAddr=127.0.0.1 Port={} CPUs=64 RealMemory=500000"


@dataclass(frozen=True)
class Slurm:
    inside: list[str]  # the words that run a command on the cluster

    def run(self, *words, check=True):
        done = subprocess.run(
            [*self.inside, *map(str, words)], env=environment(), capture_output=True, text=True
        )
        assert not (check and done.returncode), done.stderr
        return done.stdout.strip()

    def job(self, number):
        fields = self.run("scontrol", "--oneliner", "show", "job", number).split()
        return dict(field.split("=", 1) for field in fields if "=" in field)


@contextmanager
def cluster(names=("localhost",)):
    if os.geteuid() != 0 or not all(map(shutil.which, PROGRAMS)):
        pytest.fail("This needs root, and `apt-get install slurm-wlm munge iproute2`.")
    name = f"egrsd{os.getpid()}slurm"
    with ExitStack() as stack:
        # Not pytest's folder, in which a socket's path could be too long.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm")))
        host = socket.gethostname().partition(".")[0]
        nodes = "\n".join(NODE.format(x, host, 6818 + at) for at, x in enumerate(names))
        (folder / "slurm.conf").write_text(CONFIG.format(folder=folder, host=host, nodes=nodes))
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "munge.key").chmod(0o600)
        folder.chmod(0o755)
        (folder / "spool").mkdir()
        subprocess.run(["ip", "netns", "add", name], check=True)
        stack.callback(subprocess.run, ["ip", "netns", "delete", name], check=True)
        # `ip netns exec` would hide the cgroups, without which slurmd does not start.
        enter = ["nsenter", f"--net=/run/netns/{name}"]
        slurm = Slurm([*enter, "env", f"SLURM_CONF={folder}/slurm.conf"])
        slurm.run("ip", "link", "set", "lo", "up")
        # Slurm looks addresses up with AI_ADDRCONFIG, to which 127.0.0.1 alone is no network.
        slurm.run("ip", "address", "add", "127.0.0.2/8", "dev", "lo")

        def daemon(*words):
            stack.enter_context(started([*slurm.inside, *words], folder / "daemons.log"))

        def ready(condition):
            try:
                wait_until(condition, 60, pause=0.2)
            except AssertionError:
                pytest.fail(f"Slurm did not start:\n{(folder / 'daemons.log').read_text()}")

        files = (f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed"))
        daemon("munged", "--foreground", f"--socket={folder}/munge.socket", *files)
        ready((folder / "munge.socket").exists)
        daemon("slurmctld", "-D")
        for node in names:
            (folder / "spool" / node).mkdir()
            daemon("slurmd", "-D", "-N", node)
        ready(lambda: slurm.run("sinfo", "-hp", "main", "-o%T", check=False) == "idle")
        try:
            yield slurm
        finally:  # a step's daemon outlives slurmd
            slurm.run("scancel", "--partition=main,urgent")
            wait_until(lambda: not slurm.run("squeue", "--noheader"), 90, pause=0.5)
