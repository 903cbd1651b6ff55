"""The rows of an estimate, and the estimate itself.

- weights: The model's parameters, or those of its language model if it is multimodal. In 4 bits,
  their scales count too, and one matrix widened during a pass. ZeRO-3 splits them over the ranks,
  and during a pass keeps up to 10⁹ of them and one more module gathered.
- teacher model: The weights of `--teacher-model`. ZeRO-3 splits them too, and gathers its
  embeddings, its output matrix and one layer while it runs.
- adapter and optimizer: The adapter, and a teacher's adapter if there is one. Its fp32 copy and
  Adam's two moments are split over the ranks or offloaded. Its gradient is whole on every rank
  until the step's last backward pass, and in bfloat16 so is the float32 sum of its micro-batches.
- base model, and with full weights teacher model: A second set of weights, kept as the student's
  are, and the fp32 share of an `ema` teacher. Under ZeRO-3, a pass has the output matrix and one
  layer gathered, and a divergence also the other side's output matrix.
- optimizer, gradients: With full weights, the rank's share of each in fp32. Beside those come the
  tensors that are being reduced, of which the output matrix is the largest, and DeepSpeed's copies
  during the update. Stage 1 keeps the whole gradient.
- activations: The bytes that the model's own layers hold, when they are run forward and backward on
  tensors with no data.
- head: The chunks of logits, the hidden states that are scored, the teacher's hidden states for one
  micro-batch of a divergence, and the sampler's logits.
- KV cache: The hybrid engine's sequences at their full length.
- vLLM: Its share of a GPU, except while it sleeps, and two copies of the largest module as full
  weights are handed over. On a CPU, its weights and one sequence.
- if there is room: What a run takes only from free memory, to be faster: activations that it need
  not recompute, the hybrid engine's scratch copies of the weights and under ZeRO-3 its whole ones,
  and the copy of full weights with which ZeRO-2 starts.
- main memory (GPU): What is offloaded, the weights of a sleeping vLLM, the guard's two copies of
  the adapter, a share of the untrained model under full weights, and a checkpoint while it is
  written. A pinned tensor counts at the next power of two, as torch allocates it. Ask a scheduler
  for this and a few GB for the libraries, for each rank.
- files being written, gloo's copies (CPU): With full weights, one file of a checkpoint, and the
  buffers in which gloo reduces and gathers.
- heap gaps (CPU): Freed tensors that glibc keeps resident, which are those under 32 MB, or under 2
  MB in a long pass. The heap grows by 0.75 of what one layer's backward pass makes, and of the
  gradients and gathered copies of full weights. `MALLOC_MMAP_THRESHOLD_=1048576` removes most of
  them, at some cost in speed.
- process (CPU): 650 MB of libraries, and 650 bytes for each entry of the tokenizer.

Unless you give `--attention flash`, a GPU is taken to use SDPA, which needs a little more. A long
pass is counted as if its MLPs were not chunked, which errs on the safe side. The estimate leaves
out the data set, the grading workers, evaluation during training, the masks of a sliding window,
and vLLM's own libraries. It also leaves out the blocks of scores for soft-capped attention and
attention sinks, which take about 1 GB.
"""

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
    gathers_once: bool  # under ZeRO-3, the hybrid engine does, and not for every token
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
