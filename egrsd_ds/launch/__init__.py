"""Reads this process's place in the job from DeepSpeed's launcher, torchrun, Slurm or MPI.

The modules beside this one bring the ranks together and watch over them.
"""

import os
import re
from dataclasses import dataclass

import psutil

# rank, number of ranks, rank on this node, ranks on this node
_VARIABLES = (
    ("RANK", "WORLD_SIZE", "LOCAL_RANK", "LOCAL_SIZE"),
    (
        "OMPI_COMM_WORLD_RANK",
        "OMPI_COMM_WORLD_SIZE",
        "OMPI_COMM_WORLD_LOCAL_RANK",
        "OMPI_COMM_WORLD_LOCAL_SIZE",
    ),
    # Only srun sets the step's variables; a plain command in a batch script is one process.
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS", "SLURM_LOCALID", "SLURM_STEP_TASKS_PER_NODE"),
)


@dataclass(frozen=True)
class Layout:
    rank: int = 0
    size: int = 1
    local_rank: int = 0
    local_size: int = 1


def launch_layout() -> Layout:
    """Where the launcher put this process. With no launcher it is the only rank."""
    for rank, size, local_rank, local_size in _VARIABLES:
        if rank in os.environ and size in os.environ:
            if rank == "SLURM_PROCID" and _typed_into_srun_shell():
                break
            neighbours = os.environ.get(local_size) or os.environ.get("LOCAL_WORLD_SIZE", "1")
            return Layout(
                int(os.environ[rank]),
                int(os.environ[size]),
                int(os.environ.get(local_rank, 0)),
                int(re.split(r"\D", neighbours)[0]),  # Slurm writes 8(x2)
            )
    return Layout()


def _typed_into_srun_shell() -> bool:
    """Whether this is a command in the shell of `srun --pty`, whose other tasks do not run it.

    The shell is task 0. SLURM_PTY_PORT alone does not tell: the tasks of an `srun` started from
    that shell inherit it, and those of `srun --pty egrsd` have it too.
    """
    if "SLURM_PTY_PORT" not in os.environ or os.environ["SLURM_PROCID"] != "0":
        return False
    try:
        task = psutil.Process(int(os.environ["SLURM_TASK_PID"]))
        if task.pid == os.getpid():
            return False
        if task.environ().get("SLURM_TASK_PID") != str(task.pid):  # a container's own numbering
            return True
        # An interactive shell gives each command a process group, and a wrapper script does not.
        return task.terminal() is not None and os.getpgid(task.pid) != os.getpgrp()
    except (KeyError, ValueError, OSError, psutil.Error):
        return True
