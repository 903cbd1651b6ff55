"""slurm.sbatch gives one node of a real Slurm to a real vLLM, and trains on the other."""

import os
import shlex
import sys
from pathlib import Path

import pytest

from tests.servers.runs import RUN, assert_matches_plain_torch, versions
from tests.support.runs import ROOT, flags, wait_until
from tests.support.slurm import cluster
from tests.support.vllm_server import ON_CPU, stock_command

pytestmark = [pytest.mark.vllm, pytest.mark.long]


def test_the_nodes_are_split_between_a_server_and_the_trainer(tmp_path, monkeypatch):
    pytest.importorskip("vllm")
    monkeypatch.chdir(tmp_path)
    words = shlex.join(stock_command("vllm serve REST")[0]).replace("REST", '"$@"')
    variables = shlex.join(f"{name}={value}" for name, value in ON_CPU.items())
    (program := tmp_path / "vllm").write_text(f"#!/bin/sh\nshift\nexec env {variables} {words}\n")
    program.chmod(0o755)
    path = f"PATH={tmp_path}:{Path(sys.executable).parent}:{os.environ['PATH']}"
    with cluster(["127.0.0.1", "127.0.0.2"]) as slurm:
        number = slurm.run(
            *("env", path, "SERVER_NODES=1", "sbatch", "--parsable"),
            *("--ntasks-per-node=1", "--gpus-per-node=0", ROOT / "launchers" / "slurm.sbatch"),
            *flags(**RUN, max_lag=1, dtype="float32"),
        )
        ended = ("COMPLETED", "FAILED")
        wait_until(lambda: slurm.job(number)["JobState"] in ended, 900, pause=1)
        log = Path(f"slurm-{number}.out").read_text()
        assert slurm.job(number)["JobState"] == "COMPLETED", log
    run = tmp_path / "runs" / f"slurm-{number}"
    assert "1 × cpu" in log and "http://127.0.0.2:8000" in (run / "config.yaml").read_text()
    assert versions(run) == [[0], [0], [1]]
    assert_matches_plain_torch(run)
