"""A step's time by a roofline model: operations and bytes, over a typical device's rates.

It is meant to rank settings, which differ by factors. The GPU's rates are assumed, not measured.
Every rollout is taken to reach the longest length.
"""

import math
from dataclasses import dataclass

from egrsd_ds.config.planning import PlanSettings
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.planning.parts import FP32, Estimate
from egrsd_ds.planning.tracing import Tracer

_NODE = 8  # devices


@dataclass(frozen=True)
class Rates:
    """What one device sustains in a second."""

    operations: float  # in its usual dtype
    memory: float  # bytes, as are the next three
    host: float
    within_node: float
    between_nodes: float
    layers: float  # that Python can dispatch when it cannot replay them


RATES = {
    "cuda": Rates(4e14, 2e12, 2e10, 1e11, 1.25e10, 1000),
    "cpu": Rates(1e11, 1.5e10, math.inf, 1e9, 1e9, 500),
}
_GPU_FP32 = 8  # times as slow as bfloat16
_ADAM_PASSES = 7  # it reads the weights, the gradient and two moments, and writes three of those


def step_seconds(
    settings: TrainSettings, plan: PlanSettings, tracer: Tracer, found: Estimate
) -> dict[str, float]:
    """By phase, if every sequence is as long as `found.work` allows."""
    clock, work = _Clock(settings, plan, found), found.work
    seconds = {}
    if settings.method.spec.samples and not settings.rollout.rollout_server:
        seconds["sampling"] = clock.sampling(tracer) / settings.sampling.steps_per_generation
    if settings.method.spec.teacher_output:
        seconds["teacher"] = clock.forward(tracer.teacher or tracer, work.teacher)
    seconds["student"] = clock.student(tracer)
    if update := clock.update():
        seconds["update"] = update
    return seconds


def micro_batch_traffic(
    settings: TrainSettings, plan: PlanSettings, tracer: Tracer, found: Estimate
) -> float:
    """Bytes that a rank sends for one micro-batch: its gradient, and what ZeRO-3 gathers."""
    clock = _Clock(settings, plan, found)
    models = [tracer] * (2 + bool(settings.method.kl_coef))
    models += [tracer.teacher or tracer] * bool(settings.method.spec.teacher_output)
    return found.traffic.micro_batch + sum(map(clock.gathered, models))


class _Clock:
    def __init__(self, settings: TrainSettings, plan: PlanSettings, found: Estimate) -> None:
        assert plan.device and plan.devices
        self.settings, self.found, self.work = settings, found, found.work
        self.devices, self.rates = plan.devices, RATES[plan.device]
        self.itemsize = 4 if found.dtype == "float32" else 2
        slow = plan.device == "cuda" and self.itemsize == 4
        self.operations = self.rates.operations / (_GPU_FP32 if slow else 1)
        self.link = self.rates.within_node if self.devices <= _NODE else self.rates.between_nodes

    def products(self, model: Tracer, tokens: float, context: float) -> float:
        attention = 2 * model.config.num_hidden_layers * model.config.hidden_size * context
        return 2 * tokens * (model.sizes.weights + attention) / self.operations

    def gathered(self, model: Tracer) -> float:
        """Bytes that ZeRO-3 sends in every pass."""
        size = model.sizes.weights * self.itemsize
        return size * (1 - 1 / self.devices) * (self.found.zero_stage == 3)

    def gathering(self, model: Tracer) -> float:
        """What ZeRO-3 adds to every pass."""
        shard = model.sizes.weights * self.itemsize / self.devices
        return self.gathered(model) / self.link + self.found.offloaded * shard / self.rates.host

    def passes(self, length: int) -> int:
        return math.ceil(self.work.sequences * length / self.work.micro_batch(length))

    def forward(self, model: Tracer, length: int) -> float:
        products = self.products(model, self.work.sequences * length, length / 2)
        return products + self.passes(length) * self.gathering(model)

    def student(self, model: Tracer) -> float:
        """Backward costs a forward pass, and so do recomputing and a gradient for all weights."""
        length, found = self.work.student, self.found
        products = self.products(model, self.work.sequences * length, length / 2)
        more = found.recomputed + (not model.sizes.adapter)
        reducing = found.traffic.micro_batch / self.link
        if found.traffic.micro_batch and found.zero_stage == 3:  # an offloaded sum comes and goes
            reducing += 2 * FP32 * found.offloaded_entries / self.rates.host
        return 2 * self.forward(model, length) + more * products + self.passes(length) * reducing

    def update(self) -> float:
        """Only the network and an optimizer in main memory take long enough to count."""
        entries = self.found.offloaded_entries
        adam = _ADAM_PASSES * FP32 * entries / RATES["cpu"].memory
        moving = (FP32 + self.itemsize) * entries / self.rates.host
        return self.found.traffic.step / self.link + adam + moving

    def sampling(self, model: Tracer) -> float:
        """One generation. The ranks that share a vLLM engine sample all their rows together."""
        found, work, rates = self.found, self.work, self.rates
        split = self.settings.vllm.tensor_parallel if found.vllm_needs else 1
        sizes, context = model.sizes_as(self.settings.model), work.sampled - work.completion / 2
        # A 4-bit matrix is taken to be widened, which writes it and reads it again.
        weights = sizes.weight_bytes(self.itemsize) + 2 * sizes.four_bit * self.itemsize
        rows = split * work.generated
        batches = math.ceil(rows / found.rows)
        cache = rows / batches * context * model.cache_entries * self.itemsize
        reading = (weights + cache) / rates.memory
        token = max(reading, self.products(model, rows / batches, context)) / split
        prompt = work.sampled - work.completion
        start = self.products(model, work.generated * prompt, prompt / 2)
        if found.vllm_needs and not model.sizes.adapter:  # it is handed the whole model
            start += self.gathering(model)
        if split > 1:  # two all-reduces a layer, which cost their latency
            token += model.config.num_hidden_layers / rates.layers / 20
        if found.vllm_sleeps:
            start += 2 * weights / split / rates.host
        elif not found.vllm_needs and found.gathers_once:
            start += self.gathering(model)
        elif not found.vllm_needs and found.zero_stage == 3:
            token += self.gathering(model) + model.config.num_hidden_layers / rates.layers
        return start + batches * work.completion * token
