"""The most bytes that a process holds in tensors during each phase of a run."""

import bisect
import gc
import itertools
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest.mock import patch

import torch
import torch.distributed as dist
from deepspeed import DeepSpeedEngine
from torch.profiler import ProfilerActivity, profile, record_function

from egrsd_ds.training import measures
from egrsd_ds.training.engine import Engine
from tests.support.runs import wait_until

_COLLECTIVES = ("allreduce", "reduce", "broadcast", "allgather", "all_gather_single")
_COLLECTIVES += ("reduce_scatter_single",)


def tensor_bytes():
    """In every tensor that Python can reach, whoever holds it."""
    tensors = (x for x in gc.get_objects() if issubclass(type(x), torch.Tensor))
    storages = (x.untyped_storage() for x in tensors if x.device.type == "cpu")
    return sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values())


def _gloo_sleeps():
    for thread in Path("/proc/self/task").iterdir():
        with suppress(OSError):  # it has ended
            name, state = (thread / "stat").read_text().rsplit(") ", 1)
            if "gloo" in name and not state.startswith("S"):
                return False
    return True


def _freeing_here(collective):
    """Keeps a collective's tensors until gloo's thread has let go of them.

    The profiler sees only this thread, so it would take what that one frees for still held.
    """

    def settled(*args, **kwargs):
        work = collective(*args, **kwargs)
        wait_until(_gloo_sleeps, pause=1e-4)
        return work

    return settled


@contextmanager
def noting_peaks(found, mapped=None):
    """Of each `record_function("phase/...")` inside: what was there, and what was added.

    The profiler takes a file that is mapped for an allocation. `mapped` is the size of one.
    """
    before, peaks = tensor_bytes(), found.setdefault("peaks", {})
    settling = {name: _freeing_here(getattr(dist.ProcessGroup, name)) for name in _COLLECTIVES}
    with (
        patch.multiple(dist.ProcessGroup, **settling),
        profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler,
    ):
        yield
    events = sorted(profiler.profiler.kineto_results.events(), key=lambda e: e.start_ns())
    changes = [event for event in events if event.name() == "[memory]"]
    changes = [event for event in changes if abs(event.nbytes()) != mapped]
    times = [event.start_ns() for event in changes]
    held = list(itertools.accumulate((event.nbytes() for event in changes), initial=before))
    for phase in (event for event in events if event.name().startswith("phase/")):
        first, last = (bisect.bisect(times, t) for t in (phase.start_ns(), phase.end_ns()))
        name = phase.name().removeprefix("phase/")
        peaks[name] = max(peaks.get(name, 0), *held[first : last + 1])


def as_phase(name, work, found, mapped=None):
    def measured(*args, **kwargs):
        with noting_peaks(found, mapped), record_function(f"phase/{name}"):
            return work(*args, **kwargs)

    return measured


def measuring(run, found):
    """Notes the peak of each phase of a step, and what is held after each backward pass.

    An adapter's gradient is reduced at the end of `backward`. As in the plan, that counts for
    `update` too.
    """
    backward = Engine.backward

    def counted(self, *args):
        backward(self, *args)
        found["passes"] += 1
        with record_function("phase/between"):
            pass

    def measured(self, *args):
        found.update(passes=0, at_rest=tensor_bytes())
        reductions = {
            name: record_function("phase/update")(getattr(DeepSpeedEngine, name))
            for name in ("_flush_coalesced_reduction_zero12", "_flush_coalesced_reduction_zero3")
        }
        with (
            patch.object(measures.PhaseTimer, "__call__", _marked),
            patch.object(Engine, "backward", counted),
            patch.multiple(DeepSpeedEngine, **reductions),
            noting_peaks(found),
        ):
            outcome = run(self, *args)
        rollout = outcome.batch.summaries[0]
        found.update(prompt=rollout.prompt, teacher_prompt=rollout.teacher_prompt)
        return outcome

    return measured


def _marked(clock, name):
    clock.seconds[name] = 1.0
    return record_function(f"phase/{name}")
