"""Sends the frozen linear layers of a model's body through oneDNN, where that is faster."""

import functools

from torch import Tensor, nn

from egrsd_ds.head import onednn
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.sharding import is_sharded


def use_onednn(policy: Policy) -> None:
    """Call it once the weights are where they will stay."""
    if not onednn.ALWAYS_FASTER or is_sharded(policy):
        return
    for layer in (layer for block in policy.layers() for layer in block.modules()):
        frozen = type(layer) is nn.Linear and not any(w.requires_grad for w in layer.parameters())
        if frozen and onednn.suits(layer.weight):  # type: ignore[arg-type]
            layer.forward = functools.partial(_forward, layer)  # type: ignore[arg-type]


def _forward(layer: nn.Linear, x: Tensor) -> Tensor:
    if x.numel() == 0:  # an expert that no token chose
        return nn.Linear.forward(layer, x)
    return onednn.FrozenLinear.apply(x, layer.weight, layer.bias)
