"""Looks for the fastest settings that fit, among those that alter the run least."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from egrsd_ds.config.planning import PlanSettings
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.errors import UserError
from egrsd_ds.planning.memory import estimate
from egrsd_ds.planning.parts import Estimate
from egrsd_ds.planning.speed import step_seconds
from egrsd_ds.planning.tracing import Tracer, trace_models

ALTER_THE_RESULT = ("dtype", "max_length", "tuning", "quantize")
MUCH_FASTER = 1.5  # times as fast, which is worth saying, or offloading for
_FEWEST_TOKENS = 512
_SPLITS = (1, 2, 4, 8)  # of vLLM's model, within a node
_MORE_DEVICES = (2, 4, 8, 16, 32, 64)  # times as many
_AS_FAST = 1.1  # a smaller ratio is beyond what the estimate can tell, so fewer flags win

Changes = dict[str, Any]


@dataclass(frozen=True)
class Suggestion:
    changes: Changes
    estimate: Estimate
    seconds: float  # of a step

    @property
    def offloads(self) -> bool:
        return bool(self.estimate.offloaded_entries)

    @property
    def costly(self) -> bool:
        """Whether it alters the result, or needs main memory that a node may not have."""
        return self.offloads or not self.changes.keys().isdisjoint(ALTER_THE_RESULT)


def suggest(settings: TrainSettings, plan: PlanSettings, tracer: Tracer) -> Suggestion | None:
    """None if nothing that was tried fits."""
    layouts = _layouts(settings, plan, tracer, offloading=plan.device == "cuda")
    return _best(_fitted(settings, plan, tracer, layout) for layout in layouts)


def _best(tried: Iterable[Suggestion | None]) -> Suggestion | None:
    fitting = [found for found in tried if found]
    if not fitting:
        return None

    def harm(found: Suggestion) -> tuple[int, bool]:
        return -found.estimate.work.max_length, "dtype" in found.changes

    def handicapped(found: Suggestion) -> float:
        return found.seconds * (MUCH_FASTER if found.offloads else 1)

    mildest = [found for found in fitting if harm(found) == min(map(harm, fitting))]
    fastest = min(map(handicapped, mildest))
    fast = [found for found in mildest if handicapped(found) <= _AS_FAST * fastest]
    return min(fast, key=lambda found: (found.offloads, len(found.changes), found.seconds))


def other_ways(
    settings: TrainSettings, plan: PlanSettings, tracer: Tracer, best: Suggestion | None
) -> list[Suggestion]:
    """Where `best` is costly or None: more devices and an adapter for full weights, then 4 bits."""
    if settings.lora.tuning == "full":
        adapted = TrainSettings.from_flat(settings.flat() | {"tuning": "lora"})
        with_adapter = trace_models(adapted)
        first = suggest(adapted, plan, with_adapter)
        ways = [first, *other_ways(adapted, plan, with_adapter, first)]
        ways = [_with({"tuning": "lora"}, way) for way in ways]
        return [way for way in (_on_more_devices(settings, plan, tracer), *ways) if way]
    found = _in_four_bits(settings, plan, tracer) if best is None or best.costly else None
    return [found] if found and (best is None or _has_an_edge(found, best)) else []


def _in_four_bits(settings: TrainSettings, plan: PlanSettings, tracer: Tracer) -> Suggestion | None:
    if tracer.sizes_as(settings.model).four_bit:
        return None
    layouts = _layouts(settings, plan, tracer, offloading=plan.device == "cuda")
    return _best(_fitted(settings, plan, tracer, {"quantize": "nf4"} | each) for each in layouts)


def _has_an_edge(found: Suggestion, other: Suggestion) -> bool:
    longer = found.estimate.work.max_length > other.estimate.work.max_length
    return longer or found.offloads < other.offloads or MUCH_FASTER * found.seconds < other.seconds


def _on_more_devices(
    settings: TrainSettings, plan: PlanSettings, tracer: Tracer
) -> Suggestion | None:
    """The fewest on which it fits at no such cost. More ranks on a CPU would share its memory."""
    assert plan.devices
    for devices in (times * plan.devices for times in _MORE_DEVICES if plan.device == "cuda"):
        more = replace(plan, devices=devices)
        layouts = _layouts(settings, more, tracer, offloading=False)
        found = _best(_fitted(settings, more, tracer, layout) for layout in layouts)
        if found and not found.costly:
            return _with({"devices": devices}, found)
    return None


def _with(changes: Changes, found: Suggestion | None) -> Suggestion | None:
    return found and replace(found, changes=changes | found.changes)


def _layouts(
    settings: TrainSettings, plan: PlanSettings, tracer: Tracer, *, offloading: bool
) -> Iterator[Changes]:
    """Each way to shard the trainer, with each way to sample."""
    assert plan.devices
    now, on_gpu = estimate(settings, plan, tracer), plan.device == "cuda"
    files = ["zero2", *["zero3"] * (plan.devices > 1)]
    files += ["zero2_offload", "zero3_offload"] * offloading
    if offloading or not now.offloaded_entries:
        files.insert(0, settings.layout.deepspeed)
    samplers: list[Changes] = [{}]
    if now.vllm_needs or settings.rollout.rollout == "vllm":
        samplers.append({"rollout": "hybrid", "tensor_parallel": 1})
    if settings.method.spec.samples and on_gpu and now.dtype != "float32":
        whole = math.gcd(plan.devices, tracer.config.num_attention_heads)
        samplers += [{"rollout": "vllm", "tensor_parallel": n} for n in _SPLITS if whole % n == 0]
    samplers = [{}] if settings.rollout.rollout_server else samplers
    flat = settings.flat()
    for file in dict.fromkeys(files):
        for sampler in samplers:
            layout = sampler | {"deepspeed": file}
            if not sampler and now.vllm_needs and file.startswith("zero3"):
                continue  # it names its sampler, since without vLLM it would be far slower
            yield {name: value for name, value in layout.items() if value != flat[name]}


def _fitted(
    settings: TrainSettings, plan: PlanSettings, tracer: Tracer, layout: Changes
) -> Suggestion | None:
    """`layout`, with the further changes that it needs to fit, none of which can be left out."""

    def changed(changes: Changes) -> TrainSettings:
        return TrainSettings.from_flat(settings.flat() | layout | changes)

    def tried(changes: Changes) -> Estimate:
        return estimate(changed(changes), plan, tracer)

    # Take ever costlier steps until it fits, noting each setting's values on the way.
    changes: Changes = {}
    milder: dict[str, list[Any]] = {}
    try:
        best = tried(changes)
    except UserError:  # two features that do not work together, such as ZeRO-3 and 4 bits
        return None
    for name, value in _steps(settings, plan, best):
        if best.fits:
            break
        changes[name] = value
        milder.setdefault(name, []).append(value)
        best = tried(changes)
    if not best.fits:
        return None
    # Then give back whatever the last step made unnecessary, the costliest first.
    for name in reversed(list(changes)):
        rest = {key: value for key, value in changes.items() if key != name}
        options = [rest, *(changes | {name: value} for value in milder[name])]
        changes = next(option for option in options if tried(option).fits)
    best = tried(changes)
    seconds = step_seconds(changed(changes), plan, tracer, best)
    return Suggestion(layout | changes, best, sum(seconds.values()))


def _steps(settings: TrainSettings, plan: PlanSettings, now: Estimate) -> Iterator[tuple[str, Any]]:
    """Ways to save memory, from those that cost a little speed to those that alter the run."""
    on_gpu, work = plan.device == "cuda", now.work
    if now.vllm_needs and on_gpu:
        # From a roomy share down to the least that leaves it a tenth for its own activations.
        least = math.ceil(20 * 1.1 * now.vllm_needs / now.capacity)
        for twentieths in range(min(least + 2, 18), least - 1, -1):
            yield "vllm_memory_fraction", twentieths / 20
        yield "vllm_sleep", "auto"
    yield "activation_checkpointing", True
    for tokens in _halves(work.budget, _FEWEST_TOKENS):
        yield "micro_batch_tokens", tokens
    for rows in _halves(min(work.generated, settings.rollout.rollout_batch_size), 1):
        yield "rollout_batch_size", rows
    if settings.model.head_memory_mb is None:
        yield "head_memory_mb", 256 if on_gpu else 32
    if now.dtype == "float32":
        yield "dtype", "bfloat16"
    completion = settings.sampling.max_completion_length
    for tokens in _halves(work.max_length, (plan.prompt_tokens or completion) + completion):
        yield "max_length", tokens


def _halves(start: int, least: int) -> Iterator[int]:
    while (start := start // 2) >= least:
        yield start
