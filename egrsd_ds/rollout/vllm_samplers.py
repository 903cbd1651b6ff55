"""vLLM as a `Sampler`: beside a trainer whose adapter moves, or alone with adapters from disk."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from egrsd_ds.models.adapter_files import read_adapter_config, read_adapter_weights
from egrsd_ds.models.architecture import auto_class
from egrsd_ds.models.lora import Adapters
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.source import ModelSource
from egrsd_ds.rollout.protocol import Completion, OnDone, Request, Sampler, SamplingParams
from egrsd_ds.rollout.vllm_engine import VllmEngine
from egrsd_ds.world import World

Adapter = tuple[Mapping[str, Any], Mapping[str, Tensor]]  # its configuration and its weights


class VllmSampler:
    """With `adapters`, it follows them. Without, it samples what the engine holds."""

    name = "vllm"

    def __init__(self, engine: VllmEngine, adapters: Adapters | None) -> None:
        self._engine, self._adapters = engine, adapters
        self._held: Tensor | None = None  # the engine's adapter, flat and on the host

    def generate(
        self,
        requests: Sequence[Request],
        distribution: SamplingParams,
        on_done: OnDone,
        *,
        base: bool = False,
        stop: Callable[[], bool] = bool,
    ) -> None:
        # Under ZeRO-3 this gathers from every rank, those with no request too.
        weights = None if base or self._adapters is None else self._adapters.weights()
        if not requests:
            return
        with self._engine.awake():
            if weights is not None:
                self._hand_over(weights)
            self._engine.sample(requests, distribution, on_done, base=base, stop=stop)

    def _hand_over(self, weights: Mapping[str, Tensor]) -> None:
        """Compares the values themselves, so that no way of changing them can go unnoticed."""
        assert self._adapters is not None
        flat = torch.cat([weight.flatten() for weight in weights.values()]).cpu()  # one wait
        if self._held is not None and torch.equal(flat, self._held):
            return
        parts = flat.split([weight.numel() for weight in weights.values()])
        named = zip(weights.items(), parts, strict=True)
        self._held = None
        self._engine.load(self._adapters.config(), {n: p.view(w.shape) for (n, w), p in named})
        self._held = flat


class ReplicaSampler:
    """Neighbouring ranks share a copy of the model, so each takes part in all their requests."""

    name = "vllm"

    def __init__(self, sampler: Sampler, world: World, tensor_parallel: int) -> None:
        self._sampler, self._world, self._size = sampler, world, tensor_parallel

    def generate(
        self,
        requests: Sequence[Request],
        distribution: SamplingParams,
        on_done: OnDone,
        *,
        base: bool = False,
        stop: Callable[[], bool] = bool,
    ) -> None:
        place = self._world.rank % self._size
        shares = self._world.gather(list(requests))[self._world.rank - place :][: self._size]
        start = sum(map(len, shares[:place]))

        def keep_own(index: int, completion: Completion) -> None:
            if 0 <= index - start < len(requests):
                on_done(index - start, completion)

        merged = [request for share in shares for request in share]
        self._sampler.generate(merged, distribution, keep_own, base=base, stop=stop)


class VllmEvaluation:
    """An `EvaluationEngine` in which `tensor_parallel` neighbouring ranks form a replica."""

    name = "vllm"

    def __init__(self, engine: VllmEngine, world: World, tensor_parallel: int) -> None:
        self.replica, place = divmod(world.rank, tensor_parallel)
        self.replicas, self.writes = world.size // tensor_parallel, place == 0
        self.sampler: Sampler = VllmSampler(engine, None)
        self._engine, self._world = engine, world

    def use(self, adapter: str | Path | None) -> None:
        if adapter is None:
            self._engine.unload()
            return
        content = read_adapter(adapter, self._world)
        with self._engine.awake():
            self._engine.load(*content)


def read_adapter(folder: str | Path, world: World) -> Adapter:
    """From rank 0's disk, on every rank."""
    return world.broadcast(lambda: (read_adapter_config(folder), read_adapter_weights(folder)))


def check_adapters(source: ModelSource, folders: Sequence[str | Path]) -> None:
    """Try each on a model with no weights: vLLM pads or skips what does not fit, in silence."""
    if not folders:
        return
    with torch.device("meta"):
        trusted = source.options["trust_remote_code"]
        skeleton = auto_class(source.config, source.location).from_config(
            source.config, trust_remote_code=trusted
        )
    policy = Policy(skeleton)
    for folder in folders:
        Adapters.from_folder(policy, folder).remove()
