"""Runs `train` once for each entry of a JSON file, with a fault put in where an entry asks.

One launch serves many runs, since starting the ranks takes longer than training the demo.
"""

import dataclasses
import gc
import json
import os
import signal
import sys
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

from egrsd_ds import RunError, train
from egrsd_ds.launch import launch_layout
from egrsd_ds.terminal import show_messages


def poison(steps):
    """The last rank's gradient is NaN at these steps."""
    from egrsd_ds.training.step import Stepper

    accumulate = Stepper._accumulate_gradient

    def poisoned(self, rollouts, statistics, timer):
        world = self.batcher.world
        if statistics.step in steps and world.rank == world.size - 1:
            nan = [float("nan")] * len(statistics.advantages)
            statistics = dataclasses.replace(statistics, advantages=nan)
        return accumulate(self, rollouts, statistics, timer)

    return patch.object(Stepper, "_accumulate_gradient", poisoned)


def die_in_save(nth):
    """SIGKILL at the nth file or folder that a save flushes to the disk."""
    fsync, calls = os.fsync, iter(range(1, 1000))

    def flushing(descriptor):
        if "/.checkpoint-" in os.readlink(f"/proc/self/fd/{descriptor}") and next(calls) == nth:
            os.kill(os.getpid(), signal.SIGKILL)
        fsync(descriptor)

    return patch.object(os, "fsync", flushing)


if __name__ == "__main__":
    show_messages()
    for entry in json.loads(Path(sys.argv[-1]).read_text()):
        with ExitStack() as faults:
            faults.enter_context(patch("egrsd_ds.training.saved_rollouts.SAMPLES_PER_STEP", 99))
            for fault in (poison, die_in_save):
                if fault.__name__ in entry:
                    faults.enter_context(fault(entry.pop(fault.__name__)))
            try:
                train(**entry)
            except RunError as error:
                Path(f"{entry['output_dir']}.error{launch_layout().rank}").write_text(str(error))
        gc.collect()
        gc.freeze()  # or each later run, and the exit, would search the libraries for garbage
