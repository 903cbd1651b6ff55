"""What a DeepSpeed file makes of a job's ranks, whichever parameters are trained."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from egrsd_ds.config.deepspeed_json import stated
from egrsd_ds.planning.tracing import Sizes

_LIVE_PARAMETERS = 10**9  # DeepSpeed's default for how much ZeRO-3 keeps gathered for reuse


def pinned(tensors: Iterable[float], itemsize: int) -> int:
    """Bytes of page-locked memory for tensors of these sizes. torch rounds each up to 2ⁿ."""
    return sum(1 << (math.ceil(size) * itemsize - 1).bit_length() for size in tensors)


@dataclass(frozen=True)
class Zero:
    config: dict[str, Any]  # the file's
    ranks: int
    itemsize: int  # of the model's dtype
    hidden_size: int
    on_gpu: bool

    def chosen(self, key: str, default: float = 0) -> float:
        value = stated(self.config, f"zero_optimization.{key}")
        return value if isinstance(value, int | float) else default

    @property
    def stage(self) -> int:
        return int(self.chosen("stage"))

    @property
    def bucket(self) -> float:
        """Entries of the gradient that are reduced together. A larger tensor goes alone."""
        return self.chosen("reduce_bucket_size", max(self.hidden_size**2, 1 << 24))

    @property
    def others(self) -> float:
        """The share of a tensor that the other ranks own."""
        return 1 - 1 / self.ranks

    def offloads(self, what: str) -> bool:
        """`what` is "optimizer" or "param"."""
        wanted = stated(self.config, f"zero_optimization.offload_{what}.device") == "cpu"
        return wanted and (what == "optimizer" or self.stage == 3)

    def on_host(self, what: str, tensors: Iterable[float], itemsize: int) -> float:
        """Bytes for offloaded tensors of these sizes."""
        pins = self.on_gpu and self.chosen(f"offload_{what}.pin_memory")
        return pinned(tensors, itemsize) if pins else sum(tensors) * itemsize

    def weights(self, sizes: Sizes) -> tuple[float, float]:
        """One set of a model's weights at rest: bytes on the device, and in main memory."""
        if self.offloads("param"):
            return 0, self.on_host("param", (n / self.ranks for n in sizes.tensors), self.itemsize)
        return sizes.weight_bytes(self.itemsize) // (self.ranks if self.stage == 3 else 1), 0

    def kept_for_reuse(self, sizes: Sizes) -> float:
        """The most that ZeRO-3 has gathered during a pass, if it may keep what it will need."""
        live = self.chosen("stage3_max_live_parameters", _LIVE_PARAMETERS)
        most = min(live + sizes.largest_module, sizes.weights + sizes.adapter)
        return most * self.itemsize * (self.stage == 3)
