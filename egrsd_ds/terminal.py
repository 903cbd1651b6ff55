"""What reaches the terminal: our messages and progress, without the libraries' chatter."""

import logging
import os
import re
import select
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from egrsd_ds.errors import without_advice
from egrsd_ds.launch import launch_layout

_LIBRARIES = ("DeepSpeed", "transformers", "peft", "datasets", "huggingface_hub", "torch")
_SECONDS_BETWEEN_LINES = 10
FLAG = re.compile(r"(?<![\w-])--[a-z][a-z0-9_-]*[a-z0-9]")

_is_lacking: Callable[[str], bool] | None = None


def is_rank_zero() -> bool:
    """Whether this process speaks for the job, under any launcher or none."""
    return launch_layout().rank == 0


def printable(text: str) -> str:
    """`text` without the control characters that a terminal would act on."""
    return "".join(character if character.isprintable() else "?" for character in text)


def markdown_text(text: str) -> str:
    """`text` as it must be written for Markdown to show it. Brackets alone make no link."""
    return re.sub(r"[\\`*|<>&#~$]|\](?=[(\[:])|\b_|_\b", r"\\\g<0>", printable(text))


def leave_out_advice_on(is_lacking: Callable[[str], bool] | None) -> None:
    """Say which flags the running command lacks, of those that shared code may recommend."""
    global _is_lacking
    _is_lacking = is_lacking


def for_this_command(message: str) -> str:
    """`message` without advice that the running command cannot follow."""

    def is_useless(sentence: str) -> bool:
        flags = () if "egrsd " in sentence else FLAG.findall(sentence)
        return bool(_is_lacking and flags and all(map(_is_lacking, flags)))

    return without_advice(message, is_useless)


def drop_lost_output() -> None:
    """Discard what is printed to a terminal or a pipe that has closed, where it would raise."""
    watched = select.poll()
    for descriptor in (1, 2):
        watched.register(descriptor, 0)
    for descriptor, state in watched.poll(0):
        if state & (select.POLLHUP | select.POLLERR):
            with open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), descriptor)


def _say(text: str) -> None:
    try:
        print(text, file=sys.stderr, flush=True)
    except OSError:  # a run must not end because nobody reads it
        drop_lost_output()


class _Stderr(logging.Handler):
    """Looks `sys.stderr` up for each message, since a progress bar replaces it while it shows."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            _say(f"Warning: {for_this_command(record.getMessage())}")
        elif is_rank_zero():
            _say(for_this_command(record.getMessage()))


def show_messages() -> None:
    """Print this package's log messages: warnings from any rank, the rest from the first."""
    logger = logging.getLogger("egrsd_ds")
    if not logger.handlers:
        logger.addHandler(_Stderr())
        logger.setLevel(logging.INFO)
        logger.propagate = False


def quiet_libraries() -> None:
    """Silence the libraries below errors. It works before and after they are imported."""
    for name, value in (
        ("TRANSFORMERS_VERBOSITY", "error"),
        ("DATASETS_VERBOSITY", "error"),
        ("HF_HUB_VERBOSITY", "error"),
        ("HF_DATASETS_DISABLE_PROGRESS_BARS", "1"),
        ("VLLM_LOGGING_LEVEL", "ERROR"),
        ("TORCH_CPP_LOG_LEVEL", "ERROR"),
        ("KINETO_LOG_LEVEL", "6"),  # the profiler announces its start above the level of errors
    ):
        os.environ.setdefault(name, value)
    for name in _LIBRARIES:
        # A filter outlasts the level that each library sets for itself on import.
        logging.getLogger(name).addFilter(_is_error)
    warnings.filterwarnings("ignore", module=r"(torch|deepspeed|transformers|peft|vllm)(\.|$)")


def _is_error(record: logging.LogRecord) -> bool:
    return record.levelno >= logging.ERROR


@contextmanager
def progress(title: str, total: int, done: int = 0) -> Iterator[Callable[[int, str], None]]:
    """Yield `show(done, note)`: a bar on a terminal, and a line now and then in a log file."""
    if not is_rank_zero():
        yield lambda done, note: None
    elif sys.stderr.isatty():
        from rich import progress as bars
        from rich.console import Console

        with bars.Progress(
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(bar_width=16),
            bars.MofNCompleteColumn(),
            bars.TimeRemainingColumn(elapsed_when_finished=True),
            bars.TextColumn("{task.fields[note]}", markup=False),
            console=Console(stderr=True),
            refresh_per_second=2,
        ) as bar:
            task = bar.add_task(title, total=total, completed=done, note="")
            yield lambda done, note: bar.update(task, completed=done, note=note)
    else:
        last = -float("inf")

        def show(done: int, note: str) -> None:
            nonlocal last
            if done == total or time.monotonic() - last >= _SECONDS_BETWEEN_LINES:
                last = time.monotonic()
                _say(f"{title} {done}/{total}  {note}")

        yield show
