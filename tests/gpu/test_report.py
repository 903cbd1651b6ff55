"""`make test-gpu`."""

import os
import subprocess
import sys

import pytest

from tests.gpu import report
from tests.support.runs import ROOT, environment


def test_without_a_gpu_it_says_so_and_fails():
    hidden = environment(CUDA_VISIBLE_DEVICES="")
    command = ["make", "test-gpu", f"PYTHON={sys.executable}"]
    done = subprocess.run(command, cwd=ROOT, env=hidden, capture_output=True, text=True)
    assert done.returncode and "No check was run" in done.stderr and "sees no GPU" in done.stderr


def test_a_check_that_hangs_or_cannot_start_is_a_failure():
    status, output = report.run([sys.executable, "-c", "import signal; signal.pause()"], 0)
    assert status and "stopped after" in output
    assert report.run([os.devnull])[0]


@pytest.mark.long
def test_the_report_has_every_outcome_and_outlasts_a_crash(tmp_path):
    (tmp_path / "pytest.ini").write_text("[pytest]\nmarkers = gpu")
    (tmp_path / "test_own.py").write_text(
        "import os, pytest\n"
        "def test_needs_no_gpu(): assert False\n"
        "@pytest.mark.gpu\ndef test_crashes(): os.abort()\n"
        "@pytest.mark.gpu\ndef test_fails(): assert False, 'a wrong value'\n"
        "@pytest.mark.gpu\n@pytest.mark.parametrize('x', [1, 2])\ndef test_passes(x): pass\n"
        "@pytest.mark.gpu\ndef test_skips(): pytest.skip('needs two devices')\n"
    )
    path = tmp_path / "report.txt"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(report, "ROOT", tmp_path)
        assert report.write_report(path, report.checks(".")) == 1
    verdict, summary, rest = path.read_text().split("\n\n", 2)
    words = [line.split()[0] for line in summary.splitlines()]
    assert verdict == "2 of 5 checks failed."
    assert words == ["passed", "FAILED", "FAILED", "passed", "skipped"]
    assert all(text in rest for text in ("No check failed", "a wrong value", "needs two devices"))
