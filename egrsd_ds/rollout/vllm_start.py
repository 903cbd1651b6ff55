"""Starts vLLM so that a failure on any rank reaches all at once, and leaves nothing behind."""

import traceback
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from egrsd_ds.errors import UserError
from egrsd_ds.internals.vllm import Start
from egrsd_ds.models.source import ModelSource
from egrsd_ds.rollout.vllm_shape import EngineShape, engine_arguments, refusal
from egrsd_ds.world import World

T = TypeVar("T")


def start_engine(source: ModelSource, shape: EngineShape, world: World) -> Any:
    """vLLM's `LLMEngine`, or a `UserError`. Every rank must call this, inside `contained`."""
    start = Start()

    def build() -> Any:
        from vllm import EngineArgs, LLMEngine
        from vllm.usage.usage_lib import UsageContext

        arguments = engine_arguments(source, shape, world.device)
        if world.size > shape.tensor_parallel:  # the tuning would wait for every other replica
            arguments["enable_flashinfer_autotune"] = False
        with start.watched(lambda: _agreeing(shape, world).together(bool)):
            # That context gets the batch sizes that are tuned for throughput.
            return LLMEngine.from_engine_args(EngineArgs(**arguments), UsageContext.LLM_CLASS)

    try:
        return attempt(build, shape, world)
    except UserError:
        start.abandon()
        raise


def attempt(work: Callable[[], T], shape: EngineShape, world: World) -> T:
    """One stage of a start. If it fails on any rank, each raises a `UserError`.

    That error keeps the traceback as text, since its frames would keep the model in memory.
    """

    def fail() -> T:
        raise failure

    try:
        result = work()
    except Exception as error:  # a missing compiler, a kernel, the model, or memory
        failure = UserError(str(error) if isinstance(error, UserError) else refusal(error, shape))
        failure.on_every_rank = getattr(error, "on_every_rank", False)
        failure.add_note(traceback.format_exc())
    else:
        return _agreeing(shape, world).together(lambda: result)
    return fail() if failure.on_every_rank else _agreeing(shape, world).together(fail)


def _agreeing(shape: EngineShape, world: World) -> World:
    """A split model's ranks wait for each other inside every pass, where no word reaches them.

    It has no fallback either, so the rank that fails ends the job without asking the others.
    """
    return world if shape.tensor_parallel == 1 else replace(world, rank=0, size=1)
