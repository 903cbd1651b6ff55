"""The module that DeepSpeed wraps: a model whose hidden states go straight to the tiled head.

It computes on one of two paths. The packed path lays sequences end to end, with our attention and
cache. The general path gives each a row of its own, padded on the right, where a causal model
cannot see the padding, and leaves everything else to the model.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from egrsd_ds.head.output import Head
from egrsd_ds.internals.transformers import attention_implementation
from egrsd_ds.models.activations import (
    LONG_PASS,
    Recomputation,
    keepable_bytes,
    layer_bytes,
    working_bytes,
)
from egrsd_ds.models.architecture import text_config
from egrsd_ds.models.heap import prepare_heap
from egrsd_ds.models.kv_cache import KVCache
from egrsd_ds.models.output_layer import OutputLayer, UseHead
from egrsd_ds.models.packed_path import PackedPath, Pass
from egrsd_ds.models.packing import Packed
from egrsd_ds.models.recurrent import CACHE_NAMES
from egrsd_ds.models.structure import decoder_layers

T = TypeVar("T")


class Policy(nn.Module):
    """A causal language model, with or without LoRA layers in it.

    It stays in evaluation mode, so that no dropout makes the trainer score another distribution
    than the sampler drew from. It starts on the general path; `models.verification` settles that.
    """

    def __init__(self, model: Any, *, head_memory_mb: int | None = None) -> None:
        super().__init__()
        self.model = model
        self.config = text_config(model.config)
        self.output = OutputLayer(model, head_memory_mb)
        self.packed_path: PackedPath | None = None
        self.fallback_reason = ""  # why it is on the general path
        self.caches = False  # on the general path: whether the model's own cache works
        self.cache_bytes = (0, 0)  # of a row that is decoded: for each token, and beside those
        self.called: set[str] | None = None  # the modules that can learn from text, if known
        self.towers: dict[str, nn.Module] = {}  # taken out of the model, by name
        self.reference: Any = None  # what the model's own forward pass gave as it was loaded
        self.recomputation: Recomputation | None = None
        self._device = self.output.weight.device
        self.eval()

    def train(self, mode: bool = True) -> "Policy":
        return super().train(False)

    @property
    def device(self) -> torch.device:
        return self._device

    def place(self, device: torch.device, *, move: bool = True) -> None:
        """Say where passes run. Offloaded weights rest elsewhere, so they cannot tell."""
        self._device = device
        if move:
            self.to(device)
        for buffer in self.buffers():  # such as rotary frequencies, which ZeRO-3 leaves alone
            buffer.data = buffer.data.to(device)

    @property
    def dtype(self) -> torch.dtype:
        return self.output.weight.dtype

    @property
    def attention(self) -> str:
        if self.packed_path is None:
            return attention_implementation(self.config)
        return "flash" if self.packed_path.flash else "sdpa"

    def forward(
        self, use: UseHead[T], inputs: Packed | dict[str, Any], cache: KVCache | None = None
    ) -> T:
        """`use(head, hidden[N, D])` where `inputs` are scored, or at the end of each row.

        A dictionary holds the model's own arguments, and gets the cache that the model returns.
        """
        scored: Any = (slice(None), -1)
        packed = inputs if isinstance(inputs, Packed) else None
        if packed is not None:
            given, scored = packed.end_to_end() if self.packed_path else packed.padded()
        else:
            given = inputs  # type: ignore[assignment]
        tokens = given["input_ids"].numel()
        if self.device.type == "cpu":
            prepare_heap(long_pass=tokens > LONG_PASS["cpu"])
        self._allot_activations(tokens)
        if self.packed_path is not None:
            self.packed_path.current = Pass(packed, cache)
        try:
            with self.output.tapped(self.device) as tap:
                output = self.model(**{"use_cache": False} | given)
        finally:
            if self.packed_path is not None:
                self.packed_path.current = Pass()
        if given.get("use_cache"):
            name = next(name for name in (*CACHE_NAMES, "state") if name in output)
            given[name] = output[name]
        assert tap.hidden is not None
        if packed is None:
            return self.output(tap.hidden[scored], use)
        return self.output(tap.hidden.flatten(0, 1).index_select(0, scored), use)

    def run(self, packed: Packed, use: UseHead[T], cache: KVCache | None = None) -> T:
        """`use(head, hidden[N, D])` on the positions that predict completion tokens."""
        return self(use, packed, cache)

    def next_logits(
        self,
        tokens: Tensor,
        positions: Tensor,
        cache: KVCache,
        logits: UseHead[Tensor] = Head.logits,
    ) -> Tensor:
        """One decoding step on the packed path: [B] tokens at [B] positions to logits [B, V]."""
        return self(
            logits, {"input_ids": tokens[:, None], "position_ids": positions[:, None]}, cache
        )

    def extend(
        self, tokens: Tensor, past: dict[str, Any], logits: UseHead[Tensor] = Head.logits
    ) -> Tensor:
        """One decoding step on the general path: [B, n] more tokens to logits [B, V].

        `past` starts empty, and carries the model's cache, or without one the tokens so far.
        """
        if not self.caches and past:
            tokens = torch.cat([past["input_ids"], tokens], dim=1)
        past.update(input_ids=tokens, use_cache=self.caches)
        return self(logits, past)

    def layers(self) -> list[nn.Module]:
        return decoder_layers(self.model)

    @property
    def pads(self) -> bool:
        return self.packed_path is None

    @property
    def shares_prompts(self) -> bool:
        """Whether `pack` may leave out a prompt that another sequence of the pass has."""
        return self.packed_path is not None and not self.packed_path.layer_types.recurrent

    def checkpoint_activations(self, free: Callable[[], float] = lambda: 0) -> None:
        """Recompute in backward each layer whose activations do not fit into `free()` bytes."""
        self.recomputation, self._free = Recomputation(self.layers(), self.packed_path), free

    def working_bytes(self, tokens: int) -> int:
        """At most what a pass over so many tokens takes, if it recomputes every layer."""
        size, layers = self.dtype.itemsize, len(self.layers())
        return working_bytes(self.config, size, layers, tokens, self.device.type)

    def _allot_activations(self, tokens: int) -> None:
        if self.recomputation is not None and torch.is_grad_enabled():
            free, room = self._free(), 0.0
            if free:
                room = keepable_bytes(free, self.working_bytes(tokens), tokens, self.device.type)
            self.recomputation.begin(room, tokens * layer_bytes(self.config, self.dtype.itemsize))
