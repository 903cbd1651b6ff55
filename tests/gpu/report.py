"""`make test-gpu`: runs every check that needs a GPU, and writes one report.

It imports no library itself, so that it can report a broken install too. Each test has a process
of its own, since a fault in CUDA spoils all that follow it.
"""

import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

ROOT = Path(__file__).parents[2]
PYTEST = [sys.executable, "-m", "pytest", "-p", "no:cacheprovider", "--color=no", "-q"]
PROBE = [
    sys.executable,
    "-c",
    "import sys, torch; torch.cuda.is_available() or sys.exit("
    "f'torch {torch.__version__} sees no GPU. Its CUDA version is {torch.version.cuda}.')",
]
SECONDS = 3600  # for one check, after which it counts as hung


def run(command, seconds=SECONDS):
    """Its exit status and its output. Nothing of it reaches the user's own MLflow store."""
    with tempfile.TemporaryDirectory() as folder, open(Path(folder, "log"), "w+b") as log:
        own = {name: x for name, x in os.environ.items() if not name.startswith("MLFLOW_")}
        own |= {"MLFLOW_TRACKING_URI": f"sqlite:///{folder}/mlflow.db", "COLUMNS": "160"}
        own |= {"MLFLOW_DISABLE_TELEMETRY": "true", "HF_HUB_DISABLE_TELEMETRY": "1"}
        streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
        try:
            job = subprocess.Popen(command, cwd=ROOT, env=own, start_new_session=True, **streams)
        except OSError as error:
            return 127, str(error)
        try:
            status, note = job.wait(seconds), ""
        except subprocess.TimeoutExpired:
            status, note = 124, f"\nIt was stopped after {seconds} seconds."
        finally:
            with suppress(ProcessLookupError):
                os.killpg(job.pid, signal.SIGKILL)
            job.wait()
        log.seek(0)
        return status, (log.read().decode(errors="replace") + note).strip()


def checks(folder):
    """Each check's name, exit status and output, as it ends."""
    yield "egrsd doctor", *run([sys.executable, "-m", "egrsd_ds", "doctor"])
    status, listing = run([*PYTEST, "--collect-only", "-m", "gpu", folder])
    tests = dict.fromkeys(re.findall(r"^(\S+\.py::[\w:]+)", listing, re.M))
    if status or not tests:
        yield "collecting the tests, which needs pytest, pytest-xdist and hypothesis", 1, listing
    for test in tests:
        yield test, *run([*PYTEST, "-rA", "--tb=short", "--show-capture=no", "-m", "gpu", test])


def write_report(path, results):
    """It is written again after each check, so an interrupted run leaves one too."""
    commands = ["git", "describe", "--always", "--dirty"], ["nvidia-smi"]
    machine = "\n".join(run(command, 60)[1] for command in commands)
    summary, details, failed = [], [], 0

    def write(verdict):
        text = "\n\n".join([verdict, "\n".join(summary), machine, *details])
        path.write_text(text.replace(f"{Path.home()}/", "~/") + "\n", encoding="utf-8")

    path.parent.mkdir(parents=True, exist_ok=True)
    for name, status, output in results:
        counts = re.findall(r"^\d+ (?:passed|failed|skipped|error).*", output, re.M)[-1:]
        idle = counts and "passed" not in counts[0]
        word = "FAILED" if status else "skipped" if idle else "passed"
        summary.append(f"{word:<8}{': '.join([name, *counts])}")
        details.append(f"===== {name} (exit status {status})\n{output}")
        failed += bool(status)
        print(summary[-1], flush=True)
        write("The checks were interrupted.")
    verdict = f"{failed} of {len(summary)} checks failed."
    write(verdict)
    print(f"\n{verdict} Please send us {path}, whatever it says.")
    return int(failed > 0)


def main():
    status, output = run(PROBE)
    if status:
        cause = (output.splitlines() or [f"torch ended with status {status}"])[-1]
        print(
            f"No check was run, since {sys.executable} cannot use a GPU: {cause}\nOn a machine "
            "with one, activate the environment that docs/gpu.md installs. `make test` needs none.",
            file=sys.stderr,
        )
        return 2
    path = ROOT / "runs" / f"{time.strftime('%Y%m%d-%H%M%S')}-gpu-report.txt"
    print(f"Running every check that needs a GPU. The report goes to {path}.", flush=True)
    return write_report(path, checks("tests"))


if __name__ == "__main__":
    sys.exit(main())
