"""Which projections get an adapter, and how to name them so that PEFT finds just those."""

import re
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from peft import LoraConfig
from peft.utils.transformers_weight_conversion import (
    convert_peft_adapter_state_dict_for_transformers,
)
from torch import nn
from transformers.pytorch_utils import Conv1D

from egrsd_ds.errors import UserError, nearest
from egrsd_ds.internals.peft import allows_lora_on
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.quantization import is_four_bit
from egrsd_ds.models.sharding import gathered
from egrsd_ds.models.structure import find_output_layer, has_fused_experts

_ATTENTION = {"q_proj", "k_proj", "v_proj", "o_proj"}


def projections(policy: Policy, wanted: Sequence[str] = ()) -> dict[str, nn.Module]:
    """By full name: the language model's linear layers whose names end as `wanted`, or all."""
    model = policy.model
    # One expert of a list stands for all, since a short input does not reach each of them.
    running = None if policy.called is None else set(map(_kind, policy.called))
    body = set(model.base_model.modules()) - {find_output_layer(model)}
    found = {
        name: layer
        for name, layer in model.named_modules()
        if layer in body
        and (running is None or _kind(name) in running)
        and _is_plain_linear(layer, policy.device)
        and allows_lora_on(model, _short(name))
    }
    if not found:
        raise UserError(
            f"{type(model).__name__} is not supported: it has no linear layer that a gradient "
            "reaches."
        )
    found = {name: found[name] for name in _read_back_by_peft(model, list(found))}
    if not found:
        raise UserError(
            f"{type(model).__name__} is not supported: PEFT renames its layers when it loads an "
            "adapter, so the adapter would do nothing."
        )
    known = dict.fromkeys(map(_short, found))
    for target in wanted:
        if not any(_ends_with(name, target) for name in found):
            raise UserError(
                f"--lora-targets: {target!r} is not one of this model's projections "
                f"({', '.join(known)}); the embeddings, the output layer, fused experts and "
                f"towers stay frozen.{nearest(target, known)}"
            )
    return {n: m for n, m in found.items() if not wanted or any(_ends_with(n, t) for t in wanted)}


def target_modules(policy: Policy, chosen: Sequence[str]) -> list[str]:
    """Short names such as q_proj, unless on the maker's whole model they would catch more.

    They would catch a tower's layers, and PEFT takes an MLP's names to mean fused experts too.
    """
    short = dict.fromkeys(map(_short, chosen))
    everything = [name for name, _ in policy.model.named_modules()]
    for prefix, tower in policy.towers.items():
        everything += [name for name, _ in tower.named_modules(prefix=prefix)]
    exact = {name for name in everything if _short(name) in short} == set(chosen)
    if exact and (short.keys() <= _ATTENTION or not has_fused_experts(policy.model)):
        return list(short)
    return list(chosen)


def _short(name: str) -> str:
    return name.rpartition(".")[2]


def _kind(name: str) -> str:
    return re.sub(r"\d+(?=\.)", "N", name)


def _ends_with(name: str, target: str) -> bool:
    return f".{name}".endswith(f".{target}")


@torch.no_grad()
def _is_plain_linear(layer: nn.Module, device: torch.device) -> bool:
    """Routers and grouped projections inherit from `nn.Linear`, and compute something else."""
    if is_four_bit(layer):  # only plain ones are quantized
        return True
    if not isinstance(layer, nn.Linear) or type(layer).forward is nn.Linear.forward:
        return isinstance(layer, nn.Linear | Conv1D)
    with gathered(layer.parameters()):
        x = torch.ones(2, layer.in_features, dtype=layer.weight.dtype, device=device)
        try:
            found, expected = layer(x), F.linear(x, layer.weight, layer.bias)
            same = found.shape == expected.shape
            return same and (x.is_meta or (found - expected).norm() <= 0.02 * expected.norm())
        except Exception:  # it wants other inputs, or returns more than a tensor
            return False


def _read_back_by_peft(model: nn.Module, names: list[str]) -> list[str]:
    """The layers whose adapter PEFT finds again in a saved file.

    It renames an adapter's tensors as transformers renames those of an old checkpoint. Some of
    these rules also catch the new names, and the tensor is then dropped with a mere warning.
    """
    keys = {name: f"base_model.model.{name}.lora_A.weight" for name in names}
    saved = dict.fromkeys(keys.values(), torch.zeros(1, 1, device="cpu"))
    read = convert_peft_adapter_state_dict_for_transformers(model, LoraConfig(), saved)
    return [name for name, key in keys.items() if key in read]
