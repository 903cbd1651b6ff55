"""Takes the output layer out of a model's forward pass, so that the tiled head can stand in."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from egrsd_ds.errors import UserError
from egrsd_ds.head.output import Head
from egrsd_ds.head.projection import EXCLUDED
from egrsd_ds.internals import torch as torch_internals
from egrsd_ds.models.structure import find_output_layer

T = TypeVar("T")
UseHead = Callable[[Head, Tensor], T]

# Logits that show what a model does after its output layer: a ban, a scale, and a soft cap.
TEST_LOGITS = (0.0, 2.0**-14, 2.0**24)
_BANNED_BELOW = -1e4


class _Tap(nn.Module):
    """Keeps the output layer's input, and answers with a few rows of constant logits."""

    def __init__(self, layer: nn.Module, answer: Tensor) -> None:
        super().__init__()
        self.hidden: Tensor | None = None
        # Not registered, or ZeRO-3 would gather the matrix. Some models read its dtype.
        vars(self).update(weight=layer.weight, bias=layer.bias, answer=answer)

    def forward(self, hidden: Tensor) -> Tensor:
        self.hidden = hidden
        return self.answer.clone()  # type: ignore[operator]


class OutputLayer(nn.Module):
    """Owns the output matrix while the head runs, because ZeRO-3 gathers weights by module."""

    def __init__(self, model: Any, memory_mb: int | None) -> None:
        super().__init__()
        layer = find_output_layer(model)
        if not isinstance(layer, nn.Linear):
            raise UserError(
                f"{type(model).__name__} is not supported: it has no single output layer over a "
                "text vocabulary."
            )
        self.weight, self.bias = layer.weight, layer.bias
        self.memory_mb, self.width = memory_mb, layer.out_features
        self.vocabulary, self.scale = self.width, 1.0
        self.softcap: float | None = None
        self.banned: Tensor | None
        self.register_buffer("banned", None, persistent=False)
        self._places = [
            (torch_internals.child_slots(parent), name)
            for parent in model.modules()
            for name, child in torch_internals.child_slots(parent).items()
            if child is layer
        ]

    def forward(self, hidden: Tensor, use: UseHead[T]) -> T:
        weight: Tensor = self.weight
        bias: Tensor | None = self.bias
        if self.vocabulary < self.width:
            weight, bias = (
                weight[: self.vocabulary],
                bias if bias is None else bias[: self.vocabulary],
            )
        if self.scale != 1:
            hidden, bias = hidden * self.scale, bias if bias is None else bias * self.scale
        if self.banned is not None:
            bias = weight.new_zeros(len(weight)) if bias is None else bias
            bias = bias.masked_fill(self.banned, EXCLUDED)
        return use(Head(weight, bias, self.softcap, self.memory_mb), hidden)

    @contextmanager
    def tapped(self, device: torch.device, logits: Tensor | None = None) -> Iterator[_Tap]:
        """Inside, the model computes no logits, and the tap holds what it would make them from.

        So whatever a model does between its last layer and its output layer is its own code.
        """
        if logits is None:
            logits = torch.zeros(1, device=device)
        modules, name = self._places[0]
        layer = modules[name]
        tap = _Tap(layer, logits[None, :, None].expand(1, -1, self.width))
        try:
            for modules, name in self._places:
                modules[name] = tap
            yield tap
        finally:
            for modules, name in self._places:
                modules[name] = layer

    def release_model(self) -> None:
        """Hold nothing of the model any more. After this it cannot be `tapped`."""
        self._places = []

    def calibrate(self, answers: Tensor) -> None:
        """Learn the transformation from `answers` [3, V]: what the model made of `TEST_LOGITS`."""
        answers = answers[:, : self.width].double()
        banned = answers[0] < _BANNED_BELOW
        self.vocabulary, self.banned = len(banned), banned if banned.any() else None
        zero, small, huge = answers[:, banned.int().argmin()].tolist()
        scale = (small - zero) / TEST_LOGITS[1]
        self.scale = 1.0 if abs(scale - 1) < 1e-6 else scale
        self.softcap = huge if huge < scale * TEST_LOGITS[2] / 2 else None
