"""How published weights reach the vLLM in this process: one way for an adapter, one for a model.

Either way they are loaded with the next requests, for which the engine must wake in any case.
"""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from egrsd_ds.errors import UserError
from egrsd_ds.models.trainable import ModelWeights, Weights
from egrsd_ds.rollout.vllm_engine import VllmEngine
from egrsd_ds.world import World


class Handover(Protocol):
    def publish(self, weights: Weights | ModelWeights | None, version: int) -> None:
        """As `Sampler.publish`. It needs no engine."""

    def ranks(self, engine: VllmEngine) -> World:
        """Those that must call `prepare` together."""

    def prepare(self, engine: VllmEngine, base: bool) -> None:
        """Make an engine that is awake ready for the requests that have this value of `base`."""


class AdapterHandover:
    """The engine keeps the untrained model, and each request says whether it wants the adapter."""

    def __init__(self) -> None:
        self._published: tuple[Mapping[str, Any], Tensor] | None = None  # its tensors, flat
        self._unloaded: Mapping[str, Tensor] | None = None

    def publish(self, weights: Weights | ModelWeights | None, version: int) -> None:
        if isinstance(weights, ModelWeights):
            raise UserError("This vLLM was started for adapters, and cannot take full weights.")
        if weights is None:
            self._published = self._unloaded = None
            return
        config, tensors = weights.config(), weights.tensors()
        flat = torch.cat([tensor.flatten() for tensor in tensors.values()]).cpu()  # one wait
        # The values are compared, and not the version, so that no change can go unnoticed.
        if self._published and self._published[0] == config and flat.equal(self._published[1]):
            return
        parts = flat.split([tensor.numel() for tensor in tensors.values()])
        named = zip(tensors.items(), parts, strict=True)
        self._unloaded = {name: part.view(tensor.shape) for (name, tensor), part in named}
        self._published = config, flat

    def ranks(self, engine: VllmEngine) -> World:
        return engine.replica

    def prepare(self, engine: VllmEngine, base: bool) -> None:
        if self._published is None:
            engine.unload()
        elif self._unloaded:
            engine.load(self._published[0], self._unloaded)
            self._unloaded = None


class ModelHandover:
    """The engine holds one model at a time, so the student and the untrained one take turns.

    All ranks of the job take each turn together, since under ZeRO-3 each has a part of the student.
    """

    def __init__(self, world: World) -> None:
        self._world = world
        self._published: _Model = _UNTRAINED
        self._loaded: _Model | None = _UNTRAINED  # None after a load that failed

    def publish(self, weights: Weights | ModelWeights | None, version: int) -> None:
        if weights is None:
            self._published = _UNTRAINED
        elif not isinstance(weights, ModelWeights):
            raise UserError("This vLLM was started for full weights, and cannot take an adapter.")
        elif weights is not self._published.weights or version != self._published.version:
            self._published = _Model(weights, version)

    def ranks(self, engine: VllmEngine) -> World:
        return self._world

    def prepare(self, engine: VllmEngine, base: bool) -> None:
        wanted = _UNTRAINED if base else self._published
        if self._world.any(wanted is not self._loaded):
            self._loaded = None
            self._world.together(lambda: wanted.load_into(engine))
            self._loaded = wanted


@dataclass(frozen=True, eq=False)
class _Model:
    weights: ModelWeights | None  # None for those in the model's files
    version: int

    def load_into(self, engine: VllmEngine) -> None:
        stream = None if self.weights is None else self.weights.stream()
        try:
            engine.load_model(stream)
        finally:  # even after an error, since the other ranks gather each tensor with this one
            deque(stream or (), maxlen=0)


_UNTRAINED = _Model(None, 0)
