"""A LoRA adapter that is not part of a running model: in memory, or in a folder."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from egrsd_ds.errors import UserError
from egrsd_ds.models.adapter_files import (
    check_plain_lora,
    read_adapter_config,
    read_adapter_weights,
)
from egrsd_ds.models.held_adapter import HeldAdapter
from egrsd_ds.world import World


class AdapterWeights:
    """A copy of a LoRA adapter in main memory, which `Sampler.publish` takes."""

    def __init__(self, config: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> None:
        self._config = config
        self._tensors = {name: x.detach().to("cpu", copy=True) for name, x in tensors.items()}

    @classmethod
    def of(cls, model: Any) -> "AdapterWeights":
        """The active adapter of a PEFT model, as it is now."""
        parameters = active_parameters(model)
        config = model.peft_config[_active_name(model)].to_dict()
        return cls(json.loads(json.dumps(config, default=sorted)), parameters)

    def config(self) -> Mapping[str, Any]:
        return self._config

    def tensors(self) -> Mapping[str, Tensor]:
        return self._tensors


@dataclass(frozen=True)
class GivenAdapter:
    """The active adapter of a PEFT model that a program has handed over."""

    model: Any
    start: AdapterWeights  # as it was then

    def equals(self, folder: Path) -> bool:
        """Whether it started as the adapter in `folder`, up to its own dtype."""
        try:
            saved = read_adapter_weights(folder)
        except (UserError, OSError):
            return False
        mine = self.start.tensors()
        return all(k in mine and x.to(mine[k].dtype).equal(mine[k]) for k, x in saved.items())

    @torch.no_grad()
    def overwrite(self, tensors: Mapping[str, Tensor]) -> None:
        """Put trained tensors into the user's model."""
        parameters = active_parameters(self.model)
        for name, tensor in tensors.items():
            parameters[name].copy_(tensor)


@dataclass(frozen=True)
class SavedAdapter:
    """An adapter's folder, which is read from rank 0's disk whenever it is asked for."""

    folder: str | Path
    world: World
    held: HeldAdapter | None = None  # on rank 0, and read in place of the folder

    def config(self) -> Mapping[str, Any]:
        read = self.held.config if self.held else lambda: read_adapter_config(self.folder)
        return self.world.broadcast(read)

    def tensors(self) -> Mapping[str, Tensor]:
        read = self.held.tensors if self.held else lambda: read_adapter_weights(self.folder)
        return self.world.broadcast(read)


def base_of(model: Any) -> Any:
    """The transformers model inside a PEFT model, or the model itself."""
    return model.get_base_model() if hasattr(model, "get_base_model") else model


def active_parameters(model: Any) -> dict[str, nn.Parameter]:
    """The live matrices of a user's PEFT model, under the names that PEFT saves them with."""
    from peft.tuners.lora import LoraLayer  # `from egrsd_ds import *` loads no transformers

    active, found = _active_name(model), {}
    for name, layer in base_of(model).named_modules():
        if not isinstance(layer, LoraLayer):
            continue
        if layer.merged or layer.disable_adapters:
            raise UserError(
                "The model's adapter is merged or switched off. Call unmerge_adapter() or "
                "enable_adapter_layers(), or pass the model that merge_and_unload() returns."
            )
        if active in layer.lora_embedding_A:
            raise UserError("An adapter on the embeddings or the output layer is not supported.")
        for side in ("lora_A", "lora_B") if active in layer.lora_A else ():
            found[f"base_model.model.{name}.{side}.weight"] = getattr(layer, side)[active].weight
    return found


def _active_name(model: Any) -> str:
    if not getattr(model, "peft_config", None):
        raise UserError(f"This {type(model).__name__} has no PEFT adapter.")
    # It is a property on a PeftModel, and a method on a model that loaded an adapter itself.
    names = model.active_adapters() if callable(model.active_adapters) else model.active_adapters
    if len(names) != 1:
        raise UserError(f"The model has {len(names)} active adapters. Choose one by set_adapter().")
    check_plain_lora(model.peft_config[names[0]].to_dict(), "The model's adapter")
    return names[0]
