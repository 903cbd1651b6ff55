"""Adds an adapter to its base weights, and measures what the dtype makes of the sum."""

import math
from dataclasses import dataclass

import torch

from egrsd_ds.errors import UserError
from egrsd_ds.models.adapter_weights import AdapterWeights
from egrsd_ds.models.lora import STUDENT, LoraAdapter
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.trainable import Weights


@dataclass(frozen=True)
class Rounding:
    """How the stored change differs from the adapter's update Δ, over all adapted matrices."""

    size: float  # ‖Δ‖
    lost: float  # the share of ‖Δ‖² that fell on weights which did not move at all
    error: float  # ‖stored change − Δ‖ / ‖Δ‖


@torch.no_grad()
def merge(policy: Policy, adapter: Weights, dtype: torch.dtype) -> Rounding:
    """Leave `policy.model` a plain, whole model in `dtype`. One matrix at a time is widened."""
    while policy.towers:  # another trainer's adapter may be on them too
        policy.model.set_submodule(*policy.towers.popitem())
    saved = adapter.tensors()
    adapters = LoraAdapter.from_weights(policy, AdapterWeights(adapter.config(), saved))
    # Such as a router's bias, which transformers keeps in fp32 whatever the model's dtype.
    kept = {w for w in policy.model.parameters() if w.itemsize > policy.dtype.itemsize}
    # The live adapter has the base's dtype, which may have rounded it, so the file's is used.
    exact = {id(live): saved[name] for name, live in adapters.parameters().items()}
    size = lost = error = 0.0
    for layer in adapters.layers:
        down, up = (
            exact[id(side[STUDENT].weight)].float() for side in (layer.lora_A, layer.lora_B)
        )
        update = (up @ down).mul_(layer.scaling[STUDENT])
        update = update.T if layer.fan_in_fan_out else update
        weight = layer.get_base_layer().weight
        merged = (weight.float() + update).to(dtype).contiguous()
        change = merged.float() - weight.to(dtype)
        size += _squared(update)
        lost += _squared(update * (change == 0))
        error += _squared(change.sub_(update))
        weight.data = merged
    adapters.remove()
    for name, weight in policy.model.named_parameters():
        if weight.is_floating_point() and weight not in kept:
            weight.data = weight.data.to(dtype)
        if not weight.isfinite().all():
            raise UserError(
                f"{name} is not finite once merged in {dtype}. Export an earlier checkpoint, or "
                "if the value only overflows, use --dtype float32."
            )
    return Rounding(math.sqrt(size), lost / (size or 1), math.sqrt(error / (size or 1)))


def _squared(matrix: torch.Tensor) -> float:
    return float(matrix.square().sum(1).sum(dtype=torch.float64))
