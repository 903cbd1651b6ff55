"""Watches one forward pass, to learn whether packed attention can serve a model, and how.

A short input cannot show a window of 4,096 tokens or a sparse selection among 2,048 in its logits.
So this looks at what each layer asks for, and objects to whatever it does not know.
"""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from transformers import AttentionInterface, AttentionMaskInterface

from egrsd_ds.internals import torch as torch_internals
from egrsd_ds.internals.transformers import attention_implementation
from egrsd_ds.models.architecture import text_config
from egrsd_ds.models.recurrent import cache_parameter
from egrsd_ds.models.structure import decoder_layers, set_attention

_IMPLEMENTATION = "egrsd_inspected"
_FAR = 1 << 21  # a position beyond any window
_KNOWN_TENSORS = ("position_ids", "cache_position", "s_aux")
_SUSPECT = {
    torch.arange: "counts positions by itself",
    torch.topk: "selects among its keys",
    Tensor.topk: "selects among its keys",
}


class Unsupported(Exception):
    """A way of computing a model does not work for it. The message is a clause that says why."""


@dataclass
class LayerTypes:
    """How each of a model's layers mixes tokens."""

    sliding_windows: dict[nn.Module, int | None] = field(
        default_factory=dict
    )  # by attention module
    recurrent: list[nn.Module] = field(default_factory=list)  # layers that mix tokens otherwise


def inspect_layers(model: Any, run: Callable[[], object]) -> LayerTypes:
    """`run` makes one pass through `model`, whose attention implementation is left changed."""
    watcher = _Watcher()
    AttentionInterface.register(_IMPLEMENTATION, watcher.attention)
    AttentionMaskInterface.register(_IMPLEMENTATION, watcher.mask)
    set_attention(model, _IMPLEMENTATION)
    if attention_implementation(text_config(model.config)) != _IMPLEMENTATION:
        raise Unsupported("its attention does not use transformers' attention interface")
    try:
        with ExitStack() as hooks, watcher:
            for part in (part for layer in decoder_layers(model) for part in layer.children()):
                hooks.enter_context(part.register_forward_pre_hook(watcher.enter))
                hooks.enter_context(part.register_forward_hook(watcher.leave))
            run()
    finally:  # the registries must not keep the model alive
        found, watcher.found, watcher.part = watcher.found, LayerTypes(), None
    if not found.sliding_windows and not found.recurrent:
        raise Unsupported("none of its layers uses transformers' attention interface")
    return found


class _Watcher(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.found = LayerTypes()
        self.part: nn.Module | None = None  # the part of a decoder layer that is running
        self._masks: dict[int, tuple[Tensor, int | None]] = {}
        self._attended, self._suspect = False, ""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self._suspect = _SUSPECT.get(func, self._suspect)
        return func(*args, **(kwargs or {}))

    def enter(self, part: nn.Module, _inputs: Any) -> None:
        self.part, self._attended, self._suspect = part, False, ""

    def leave(self, part: nn.Module, _inputs: Any, _output: Any) -> None:
        if self._attended and self._suspect:
            raise Unsupported(f"{type(part).__name__} {self._suspect}")
        if not self._attended and cache_parameter(part) and part not in self.found.recurrent:
            self.found.recurrent.append(part)

    def mask(self, *, mask_function: Callable[..., Tensor], **given: Any) -> Tensor:
        """A blank mask that stands for the window of `mask_function`."""
        shape = 1, 1, given["q_length"], given["kv_length"]
        blank = torch.zeros(shape, dtype=given.get("dtype"), device=given.get("device"))
        self._masks[id(blank)] = blank, _window(mask_function, blank.device)
        return blank

    def attention(
        self, module: nn.Module, q: Tensor, k: Tensor, v: Tensor, *rest: Any, **given: Any
    ) -> tuple[Tensor, None]:
        name, mask = type(module).__name__, rest[0] if rest else given.pop("attention_mask", None)
        blank = torch_internals.viewed(mask) if isinstance(mask, Tensor) else mask
        if id(blank) not in self._masks or torch_internals.version(self._masks[id(blank)][0]):
            raise Unsupported(f"{name} makes its own attention mask")
        window = self._masks[id(blank)][1]
        if window == 0 or self.found.sliding_windows.setdefault(module, window) != window:
            raise Unsupported(f"{name} has a mask that is neither causal nor a sliding window")
        for key, value in given.items():
            if isinstance(value, Tensor) and key not in _KNOWN_TENSORS:
                raise Unsupported(f"{name} gives its attention another input, `{key}`")
        self._attended = True
        return q.new_zeros(len(q), q.shape[2], q.shape[1], v.shape[-1]), None


class _AllText(TorchFunctionMode):
    """Lets a mask look up far tokens in its table of image blocks, where text is in block -1."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__getitem__ and args[0].dim() == 2 and isinstance(args[1], tuple):
            table, (_, tokens) = args
            if table.is_meta or (table == -1).all():
                return torch.full_like(tokens, -1)
        return func(*args, **(kwargs or {}))


def _window(allows: Callable[..., Tensor], device: torch.device) -> int | None:
    """How many keys a query sees, itself included: None for all, and 0 for another pattern."""
    device = torch.device("cpu") if device.type == "meta" else device
    keys, zero = torch.arange(_FAR + 3, device=device), torch.tensor(0, device=device)
    queries = keys[_FAR : _FAR + 2, None]
    with _AllText():
        seen = allows(zero, zero, queries, keys).expand(2, -1)
    count = int(seen[0].count_nonzero())
    window = None if count > _FAR else count
    expected = seen.new_zeros(seen.shape)
    for row, end in enumerate((_FAR + 1, _FAR + 2)):
        expected[row, 0 if window is None else end - window : end] = True
    return 0 if (seen != expected).count_nonzero() else window
