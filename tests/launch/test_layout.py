"""Slurm's variables as its shells have them. test_slurm.py holds these to a real Slurm."""

import os

import pytest

from egrsd_ds.launch import Layout, launch_layout

SHELL = {
    "SLURM_PROCID": "0",
    "SLURM_LOCALID": "0",
    "SLURM_STEP_NUM_TASKS": "8",
    "SLURM_STEP_TASKS_PER_NODE": "4(x2)",
    "SLURM_PTY_PORT": "40123",
}


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, Layout()),
        ({"SLURM_TASK_PID": str(os.getppid())}, Layout()),
        ({"SLURM_TASK_PID": str(os.getpid())}, Layout(0, 8, 0, 4)),
        ({"SLURM_PROCID": "5", "SLURM_LOCALID": "1"}, Layout(5, 8, 1, 4)),
        ({"RANK": "0", "WORLD_SIZE": "2", "LOCAL_SIZE": "2"}, Layout(0, 2, 0, 2)),
    ],
    ids=["typed", "typed-below-the-task", "task-0", "task-5", "another-launcher"],
)
def test_only_a_command_typed_into_the_shell_of_srun_runs_alone(changes, expected, monkeypatch):
    monkeypatch.setattr(os, "environ", SHELL | changes)
    assert launch_layout() == expected
