"""Finds the parts of a loaded model by what they are and do, not by their names."""

import functools
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager

from torch import nn
from transformers import PreTrainedModel
from transformers.modeling_layers import GradientCheckpointingLayer
from transformers.utils import logging as transformers_logging

from egrsd_ds.internals.deepspeed import whole_shape


def decoder_layers(module: nn.Module) -> list[nn.Module]:
    """The outermost repeated blocks. Older code does not mark them, but keeps them in a list."""
    found = []
    for child in module.children():
        listed = isinstance(module, nn.ModuleList) and not isinstance(child, nn.ModuleList)
        if isinstance(child, GradientCheckpointingLayer) or (listed and any(child.children())):
            found.append(child)
        else:
            found += decoder_layers(child)
    return found


def find_output_layer(model: nn.Module) -> nn.Module | None:
    """Some multimodal classes name none, and leave it to the language model inside them."""
    parts = (part for part in model.modules() if isinstance(part, PreTrainedModel))
    layers = (part.get_output_embeddings() for part in parts)
    return next((layer for layer in layers if layer is not None), None)


@contextmanager
def recording_calls(
    model: nn.Module, when: Callable[[], bool] = lambda: True
) -> Iterator[set[str]]:
    """Yields the names of the modules that have run inside the block, at a time `when` held."""
    called: set[str] = set()

    def note(name: str, *_: object) -> None:
        if when():
            called.add(name)

    with ExitStack() as hooks:
        for name, module in model.named_modules():
            hooks.enter_context(module.register_forward_pre_hook(functools.partial(note, name)))
        yield called


def find_towers(model: nn.Module, called: Collection[str]) -> dict[str, nn.Module]:
    """The largest modules with weights of which no part ran on text, outside the layers."""
    busy = {
        ".".join(name.split(".")[:end]) for name in called for end in range(name.count(".") + 2)
    }
    layers, found = set(decoder_layers(model)), {}
    for name, module in model.named_modules():
        parent = name.rpartition(".")[0]
        if module in layers or isinstance(module, nn.ModuleList):
            busy = {other for other in busy if not f"{other}.".startswith(f"{name}.")}
        elif parent in busy and name not in busy and next(module.parameters(), None) is not None:
            found[name] = module
    return found


def set_attention(model: PreTrainedModel, implementation: str) -> None:
    """transformers would warn of undefined behaviour in each tower that has been taken out."""
    verbosity = transformers_logging.get_verbosity()
    transformers_logging.set_verbosity_error()
    try:
        model.set_attn_implementation(implementation)
    finally:
        transformers_logging.set_verbosity(verbosity)


def has_fused_experts(model: nn.Module) -> bool:
    """Whether a mixture of experts is stored as stacks of matrices, and not as linear layers."""
    return any(
        "expert" in name and len(whole_shape(weight)) == 3
        for name, weight in model.named_parameters()
    )
