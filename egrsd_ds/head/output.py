"""A model's output layer, with the tiled functions bound to it."""

from dataclasses import dataclass
from typing import Any

import torch.nn.functional as F
from torch import Tensor

from egrsd_ds.head.divergence import token_divergence
from egrsd_ds.head.logprobs import token_logprobs, token_stats
from egrsd_ds.head.masked import masked_logprobs


@dataclass(frozen=True)
class Head:
    weight: Tensor  # [V, D]
    bias: Tensor | None = None
    softcap: float | None = None
    memory_mb: float | None = None

    def logprobs(self, hidden: Tensor, tokens: Tensor, temperature: float = 1.0) -> Tensor:
        return token_logprobs(hidden, self.weight, tokens, temperature=temperature, **self._options)

    def stats(
        self, hidden: Tensor, tokens: Tensor, temperature: float = 1.0
    ) -> tuple[Tensor, Tensor]:
        return token_stats(hidden, self.weight, tokens, temperature=temperature, **self._options)

    def masked_logprobs(
        self, hidden: Tensor, tokens: Tensor, kept: Tensor, temperature: float = 1.0
    ) -> Tensor:
        return masked_logprobs(
            hidden, self.weight, tokens, kept, temperature=temperature, **self._options
        )

    def divergence(
        self, student: Tensor, teacher: Tensor, teacher_head: "Head | None" = None, **kind: Any
    ) -> Tensor:
        if teacher_head is not None:
            kind["teacher_layer"] = teacher_head.weight, teacher_head.bias, teacher_head.softcap
        return token_divergence(student, teacher, self.weight, **kind, **self._options)

    def logits(self, hidden: Tensor) -> Tensor:
        """Whole rows in fp32, for the one position of each sequence that is being sampled."""
        return self.capped(F.linear(hidden, self.weight, self.bias))

    def capped(self, product: Tensor) -> Tensor:
        """The logits in fp32, from the output layer's product."""
        logits = product.float()
        return logits if self.softcap is None else self.softcap * (logits / self.softcap).tanh()

    @property
    def _options(self) -> dict[str, Any]:
        return {"bias": self.bias, "softcap": self.softcap, "memory_mb": self.memory_mb}
