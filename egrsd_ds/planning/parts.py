"""The rows of an estimate, and the estimate itself."""

from collections.abc import Mapping
from dataclasses import dataclass

from egrsd_ds.models.storage import DiskUse
from egrsd_ds.planning.workload import Workload

GB = 2**30
FP32 = 4  # bytes
PARTS = (
    WEIGHTS := "weights",
    TEACHER := "teacher model",
    BASE := "base model",
    ADAPTER := "adapter and optimizer",
    OPTIMIZER := "optimizer",
    GRADIENTS := "gradients",
    ACTIVATIONS := "activations",
    HEAD := "head",
    CACHE := "KV cache",
    VLLM := "vLLM",
    FILES := "files being written",
    GLOO := "gloo's copies",
    GAPS := "heap gaps",
    PROCESS := "process",
    OPTIONAL := "if there is room",
)
# A rule of thumb: the rest goes to the CUDA context, NCCL and the allocator's gaps.
USABLE_SHARE = 0.9

Parts = Mapping[str, float]  # bytes by part


@dataclass(frozen=True)
class Traffic:
    """Bytes that one rank sends for the trained parameters, beside what ZeRO-3 gathers."""

    micro_batch: float = 0
    step: float = 0


@dataclass(frozen=True)
class Estimate:
    """Bytes on one device, but for `host`, `traffic` and `disk`."""

    phases: Mapping[str, Parts]
    capacity: float
    head: float  # its tiles; a phase counts them only if they are there at its peak
    host: float  # on a GPU job, what each rank keeps in main memory
    vllm_needs: float  # the least that vLLM starts with; 0 without it
    vllm_has: float
    dtype: str
    zero_stage: int
    work: Workload
    vllm_sleeps: bool
    offloaded: bool  # the weights
    rows: int  # that the sampler decodes at once
    recomputed: float  # the share of the layers
    traffic: Traffic
    offloaded_entries: float  # that this rank's Adam updates in main memory
    disk: DiskUse | None  # None where it is too small to plan for

    @property
    def peak_phase(self) -> str:
        return max(self.phases, key=lambda name: total(self.phases[name]))

    @property
    def peak(self) -> float:
        return total(self.phases[self.peak_phase])

    @property
    def fits(self) -> bool:
        return self.peak <= USABLE_SHARE * self.capacity and self.vllm_needs <= self.vllm_has


def total(parts: Parts) -> float:
    return sum(parts.values())


def added(*sides: Parts) -> Parts:
    totals = {name: sum(side.get(name, 0) for side in sides) for name in PARTS}
    return {name: size for name, size in totals.items() if size}


def larger(*sides: Parts) -> Parts:
    return max(sides, key=total)
