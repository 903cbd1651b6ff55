"""Runs a script with the package as an earlier release had it."""

import subprocess
import sys

import pytest

from tests.support.runs import ROOT, environment

FIRST, LATEST = "2b35155", "e537530"


def run_released(commit, script, code, work):
    """Unpack `commit` into `code`, and run `script` in `work`. Returns its MLflow store."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("needs the repository's history")
    subprocess.run(["tar", "x"], cwd=code, input=archive.stdout, check=True)
    store = f"sqlite:///{work}/mlflow.db"
    check = f"import egrsd_ds; assert egrsd_ds.__file__.startswith({str(code)!r})\n"
    variables = environment(PYTHONPATH=str(code), MLFLOW_TRACKING_URI=store)
    subprocess.run([sys.executable, "-c", check + script], cwd=work, env=variables, check=True)
    return store
