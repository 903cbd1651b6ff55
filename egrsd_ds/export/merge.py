"""Adds an adapter to its base weights, and measures what the dtype makes of the sum.

With Δ the adapter's update, "rounded away" is the share of ‖Δ‖² that fell on weights which did not
move at all, and "off" is ‖stored change − Δ‖ / ‖Δ‖.
"""

import math
from dataclasses import dataclass

import torch

from egrsd_ds.errors import UserError
from egrsd_ds.models.adapter_weights import AdapterWeights
from egrsd_ds.models.lora import STUDENT, LoraAdapter
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.quantization import dequantize
from egrsd_ds.models.trainable import Weights


@dataclass(frozen=True)
class Rounding:
    """How the stored change differs from the update Δ, over all the weights that were trained."""

    size: float  # ‖Δ‖
    lost: float  # the share of ‖Δ‖² that fell on weights which did not move at all
    error: float  # ‖stored change − Δ‖ / ‖Δ‖


@dataclass
class Tally:
    """Adds up a `Rounding`, one tensor at a time."""

    size: float = 0.0
    lost: float = 0.0
    error: float = 0.0

    def add(self, update: torch.Tensor, change: torch.Tensor) -> None:
        """`change` is what was stored of `update`. It is overwritten."""
        self.size += _squared(update)
        self.lost += _squared(update * (change == 0))
        self.error += _squared(change.sub_(update))

    def rounding(self) -> Rounding:
        size = self.size or 1
        return Rounding(math.sqrt(self.size), self.lost / size, math.sqrt(self.error / size))


@torch.no_grad()
def merge(policy: Policy, adapter: Weights, dtype: torch.dtype) -> Rounding:
    """Leave `policy.model` a plain, whole model in `dtype`. One matrix at a time is widened."""
    restore_towers(policy)  # another trainer's adapter may be on them too
    kept = kept_wide(policy)
    dequantize(policy.model, dtype)  # quantizing the sum again would round the update away
    saved = adapter.tensors()
    adapters = LoraAdapter.from_weights(policy, AdapterWeights(adapter.config(), saved))
    tally = Tally()
    # The live adapter has the base's dtype, which may have rounded it, so the file's is used.
    exact = {id(live): saved[name] for name, live in adapters.parameters().items()}
    for layer in adapters.layers:
        down, up = (
            exact[id(side[STUDENT].weight)].float() for side in (layer.lora_A, layer.lora_B)
        )
        update = (up @ down).mul_(layer.scaling[STUDENT])
        update = update.T if layer.fan_in_fan_out else update
        weight = layer.get_base_layer().weight
        merged = (weight.float() + update).to(dtype).contiguous()
        tally.add(update, merged.float() - weight.to(dtype))
        weight.data = merged
    adapters.remove()
    convert(policy, dtype, kept, "merged")
    return tally.rounding()


def restore_towers(policy: Policy) -> None:
    while policy.towers:
        policy.model.set_submodule(*policy.towers.popitem())


def kept_wide(policy: Policy) -> set[torch.Tensor]:
    """Such as a router's bias, which transformers keeps in fp32 whatever the model's dtype."""
    return {w for w in policy.model.parameters() if w.itemsize > policy.dtype.itemsize}


def convert(policy: Policy, dtype: torch.dtype, kept: set[torch.Tensor], done: str) -> None:
    """Give all other weights that dtype, and refuse any that is not finite."""
    for name, weight in policy.model.named_parameters():
        if weight.is_floating_point() and weight not in kept:
            weight.data = weight.data.to(dtype)
        if not weight.isfinite().all():
            raise UserError(
                f"{name} is not finite once {done} in {dtype}. Export an earlier checkpoint, or "
                "if the value only overflows, use --dtype float32."
            )


def _squared(matrix: torch.Tensor) -> float:
    return float(matrix.square().sum(-1).sum(dtype=torch.float64))
