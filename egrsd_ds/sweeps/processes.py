"""Runs tasks in child processes, a few at a time, and stops them when asked to."""

import json
import logging
import os
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

import psutil

from egrsd_ds.config.sweeps import SweepSettings
from egrsd_ds.errors import UserError
from egrsd_ds.jobs.stopping import is_alive
from egrsd_ds.sweeps.tasks import Task

logger = logging.getLogger(__name__)

_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1, signal.SIGHUP)
_SECONDS_BETWEEN_LOOKS = 0.1
_SECONDS_BETWEEN_REQUESTS = 15  # a child that was ending its training overlooks the first


def launcher_words(launcher: str | None) -> list[str]:
    try:
        words = shlex.split(launcher or "")
    except ValueError as error:
        raise UserError(f"--launcher {launcher}: {str(error).lower()}.") from None
    if not words:
        return []
    # An environment that was not activated has its commands beside the interpreter.
    path = os.pathsep.join([os.path.dirname(sys.executable), *os.get_exec_path()])
    if (program := shutil.which(words[0], path=path)) is None:
        raise UserError(f"--launcher: there is no program {words[0]!r}. No shell reads this flag.")
    if words[-1] not in ("-m", "--module"):
        raise UserError(
            "--launcher must end with the flag that takes a module, as in "
            '"deepspeed --num_gpus 8 --module" or "torchrun --nproc-per-node 8 -m".'
        )
    return [program, *words[1:]]


@dataclass
class _Job:
    task: Task
    commands: list[list[str]]  # those not yet started
    process: subprocess.Popen | None = None
    descendants: set[psutil.Process] = field(default_factory=set)
    began: float = field(default_factory=time.monotonic)

    def send(self, number: int) -> None:
        """A request goes to the child alone, which tells its own; a kill goes to all."""
        if self.process is not None and self.process.poll() is None:
            with suppress(psutil.Error):
                self.descendants |= set(psutil.Process(self.process.pid).children(recursive=True))
            self.process.send_signal(number)
            if number != signal.SIGKILL:
                return
        for descendant in self.descendants:
            with suppress(psutil.Error):
                descendant.send_signal(number)

    @property
    def busy(self) -> bool:
        """A launcher may end before its ranks have saved."""
        running = self.process is not None and self.process.poll() is None
        return running or any(map(is_alive, self.descendants))


class Pool:
    """Runs tasks to their end. `failed` and `stop_signal` then say how it went."""

    def __init__(self, settings: SweepSettings, parent_run_id: str | None) -> None:
        self._settings, self._parent = settings, parent_run_id
        self._launcher = launcher_words(settings.launcher)
        self._slots: dict[int, _Job] = {}
        self._ended = self._total = 0
        self._impatient = False
        self.failed: list[Task] = []
        self.stop_signal: int | None = None

    def run(self, tasks: Sequence[Task]) -> None:
        waiting, self._total = list(tasks), len(tasks)
        with _catching(self._note):
            try:
                while (waiting or self._slots) and self.stop_signal is None:
                    for slot in range(self._settings.jobs):
                        if slot in self._slots:
                            self._advance(slot)
                        elif waiting:
                            self._begin(slot, waiting.pop(0))
                    time.sleep(_SECONDS_BETWEEN_LOOKS)
            finally:
                self._stop()

    def _note(self, number: int, _frame: object) -> None:
        self._impatient |= number == self.stop_signal == signal.SIGINT
        self.stop_signal = self.stop_signal or number

    def _begin(self, slot: int, task: Task) -> None:
        logger.info("Started %s; its log is %s", task.label, task.log)
        self._slots[slot] = _Job(task, [])
        self._advance(slot)

    def _advance(self, slot: int) -> None:
        job = self._slots[slot]
        if job.busy:
            return
        status = job.process.returncode if job.process else 0
        try:
            if job.process is None:
                job.commands = self._commands(job.task.prepare(self._parent))
            if status == 0 and job.commands:
                job.process = self._spawn(job.commands.pop(0), job.task, slot)
                return
            problem = None if job.task.finished else _last_words(job.task, status)
        except (OSError, UserError) as error:
            problem = str(error)
        del self._slots[slot]
        self._ended += 1
        if problem is None:
            minutes = (time.monotonic() - job.began) / 60
            logger.info(
                "[%d/%d] Done in %.1f min: %s", self._ended, self._total, minutes, job.task.label
            )
        else:
            self.failed.append(job.task)
            logger.warning(
                "[%d/%d] %s failed: %s", self._ended, self._total, job.task.label, problem
            )

    def _commands(self, commands: list[list[str]]) -> list[list[str]]:
        if self._launcher:
            return [[*self._launcher, "egrsd_ds", *command] for command in commands]
        return [[sys.executable, "-m", "egrsd_ds.cli.chain", json.dumps(commands)]]

    def _spawn(self, words: list[str], task: Task, slot: int) -> subprocess.Popen:
        if any("{port}" in word for word in self._launcher):
            port, count = str(_free_port()), len(self._launcher)
            words = [word.replace("{port}", port) for word in words[:count]] + words[count:]
        environment = dict(os.environ)
        if self._settings.devices:
            environment["CUDA_VISIBLE_DEVICES"] = self._settings.devices[slot]
        if self._settings.jobs > 1 and not self._launcher:
            share = max((psutil.cpu_count(logical=False) or 1) // self._settings.jobs, 1)
            environment.setdefault("OMP_NUM_THREADS", str(share))
        with task.log.open("a", encoding="utf-8") as log:
            print(f"\n{time.strftime('%F %T')} $ {shlex.join(words)}", file=log, flush=True)
            # In a session of its own, a child hears of Ctrl-C once, from us.
            return subprocess.Popen(
                words,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
                env=environment,
                start_new_session=True,
            )

    def _stop(self) -> None:
        asked = -float("inf")
        if self._slots:
            with suppress(OSError):  # after a hang-up there is no terminal to tell
                logger.info("Stopping: the running cells save first. Ctrl-C again kills them.")
        while jobs := [job for job in self._slots.values() if job.busy]:
            if self._impatient or time.monotonic() - asked > _SECONDS_BETWEEN_REQUESTS:
                asked = time.monotonic()
                for job in jobs:
                    job.send(signal.SIGKILL if self._impatient else signal.SIGTERM)
            time.sleep(_SECONDS_BETWEEN_LOOKS)


@contextmanager
def _catching(handler: Callable[[int, object], None]) -> Iterator[None]:
    under_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    numbers = [number for number in _SIGNALS if not (under_nohup and number == signal.SIGHUP)]
    previous = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _last_words(task: Task, status: int) -> str:
    """Our own message in the log's latest command, if it ended with one."""
    with task.log.open("rb") as log:
        log.seek(max(log.seek(0, os.SEEK_END) - 20_000, 0))
        latest = log.read().decode(errors="replace").rpartition(" $ /")[2]
    said = [line for line in latest.splitlines() if line.startswith("egrsd: ")]
    return said[-1].removeprefix("egrsd: ")[:400] if said else f"exit status {status}."
