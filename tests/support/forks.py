"""Starts scripts from a process that has already imported the libraries, which takes ten seconds.

That process is this file. It forks once for each job, and torchrun then forks the job's ranks.
"""

import atexit
import functools
import gc
import json
import os
import runpy
import select
import subprocess
import sys
from pathlib import Path


class Forked(list):
    """The words after `python` in a command that `ForkedJob` runs."""


class ForkedJob:
    """As much of `subprocess.Popen` as the tests use. Only one can run at a time."""

    _last = None

    def __init__(self, words, log, cwd, variables, server_variables):
        assert ForkedJob._last is None or ForkedJob._last.poll() is not None, "one is running"
        self._server, self.args, self.returncode = _server(**server_variables), words, None
        request = json.dumps([words, log, cwd, variables], default=str)
        self._server.stdin.write(f"{request}\n".encode())
        self.pid, ForkedJob._last = int(self._server.stdout.readline()), self

    def poll(self, seconds=0):
        if self.returncode is None and select.select([self._server.stdout], [], [], seconds)[0]:
            self.returncode = int(self._server.stdout.readline())
        return self.returncode

    def wait(self, seconds=None):
        if self.poll(seconds) is None:
            raise subprocess.TimeoutExpired(self.args, seconds)
        return self.returncode


@functools.cache
def _server(**variables):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    root = Path(__file__).parents[2]
    server = subprocess.Popen([sys.executable, "-m", __name__], cwd=root, env=variables, **pipes)
    atexit.register(server.communicate)
    return server


def _serve():
    """Answers each request with its job's id and then its status. Only the job returns."""
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
    gc.disable()
    import torch.distributed.run  # noqa: F401

    import egrsd_ds.training.loop
    import egrsd_ds.training.run  # noqa: F401

    gc.freeze()
    gc.enable()
    for line in sys.stdin:
        if not (job := os.fork()):
            answers.close()
            return json.loads(line)
        print(job, file=answers)
        print(os.waitstatus_to_exitcode(os.waitpid(job, 0)[1]), file=answers)
    os._exit(0)


def _run(words, log, cwd, variables):
    os.setsid()
    os.chdir(cwd)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    output = os.open(log, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o644)
    for stream in (1, 2):
        os.dup2(output, stream)
    os.environ.clear()
    os.environ.update(variables)
    script = next(word for word in words if word.endswith(".py"))
    paths = variables.get("PYTHONPATH", "").split(os.pathsep)
    sys.path[:0] = [str(Path(script).resolve().parent), *filter(None, paths)]
    if words[0] == "-m":
        sys.argv = words[1:]
        runpy.run_module(words[1], run_name="__main__")
    else:
        sys.argv = words
        runpy.run_path(script, run_name="__main__")


if __name__ == "__main__":
    _run(*_serve())
