"""`--profile`: torch's profiler over a few of rank 0's steps, with a trace for each."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from torch.profiler import ProfilerActivity, profile

from egrsd_ds.errors import first_line

logger = logging.getLogger(__name__)

FOLDER = "profile"
_STEPS = 2


def profiled_steps(done: int, last: int) -> range:
    """A job's first step warms up, so it is taken only if there is no other."""
    first = min(done + 2, last)
    return range(first, first + _STEPS)


@contextmanager
def profiling(run: Path, step: int, device: torch.device) -> Iterator[None]:
    """A trace that cannot be written costs a warning, and never the step."""
    activities = [ProfilerActivity.CPU, *[ProfilerActivity.CUDA] * (device.type == "cuda")]
    with profile(activities=activities) as profiler:
        yield
    path = run / FOLDER / f"step-{step}.json.gz"
    try:
        path.parent.mkdir(exist_ok=True)
        profiler.export_chrome_trace(str(path))
    except Exception as error:  # the update is made, so a save now would have the wrong step
        logger.warning("Cannot write the profile to %s: %s", path, first_line(error))
    else:
        logger.info("The profile of step %d is in %s. Perfetto opens it.", step, path)
