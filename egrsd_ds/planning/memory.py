"""One rank's memory in each phase of a step, part by part."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch

from egrsd_ds.config.planning import PlanSettings
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.head.tiles import MB, choose_tile, workspace_bytes
from egrsd_ds.models.activations import LONG_PASS, keepable_bytes, working_bytes
from egrsd_ds.models.heap import HEAP_LIMIT, LONG_PASS_HEAP_LIMIT
from egrsd_ds.models.kv_cache import bytes_per_token
from egrsd_ds.planning.tracing import Activations, Tracer
from egrsd_ds.planning.workload import Workload, workload
from egrsd_ds.planning.zero import pinned, zero_memory
from egrsd_ds.rollout.decoding import PREFILL_TOKENS
from egrsd_ds.rollout.hybrid import CACHE_SHARE
from egrsd_ds.rollout.products import packing_pays
from egrsd_ds.rollout.scratch import Scratch

GB = 2**30
PARTS = (
    "weights",
    "teacher model",
    "adapter and optimizer",
    "activations",
    "head",
    "KV cache",
    "vLLM",
    "heap gaps",
    "process",
    "if there is room",
)
WEIGHTS, TEACHER, ADAPTER, ACTIVATIONS, HEAD, CACHE, VLLM, GAPS, PROCESS, OPTIONAL = PARTS
# A rule of thumb: the rest goes to the CUDA context, NCCL and the allocator's gaps.
USABLE_SHARE = 0.9

_AWAKE_MARGIN = 1.25  # on a step beside vLLM, for the allocator's gaps and NCCL's buffers
_FP32 = 4
_FUSED_SHARE = 2 / 3  # of a layer's matrices: q, k, v, gate and up
# A CPU's peak is the whole process's. `python benchmarks/plan.py --process` measures these two.
_LIBRARY_BYTES = 650 * MB
_TOKENIZER_BYTES = 650  # for each entry of the vocabulary
_HEAP_GROWTH = 0.75  # for each byte that a layer makes; `benchmarks/plan.py --heap` measures it

Parts = Mapping[str, float]  # bytes by part


@dataclass(frozen=True)
class Estimate:
    """Bytes on one device, but for `host`."""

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

    @property
    def peak_phase(self) -> str:
        return max(self.phases, key=lambda name: sum(self.phases[name].values()))

    @property
    def peak(self) -> float:
        return sum(self.phases[self.peak_phase].values())

    @property
    def fits(self) -> bool:
        return self.peak <= USABLE_SHARE * self.capacity and self.vllm_needs <= self.vllm_has


def estimate(settings: TrainSettings, plan: PlanSettings, tracer: Tracer) -> Estimate:
    """`plan` is filled in. Where `auto` depends on what is installed, the larger case is taken."""
    return _Step(settings, plan, tracer).estimate()


def step_bytes(settings: TrainSettings, plan: PlanSettings, tracer: Tracer) -> float:
    """The free memory at which vLLM stays awake. `plan` and `train` both decide by this."""
    return _Step(settings, plan, tracer).step_bytes()


class _Step:
    """A method for each phase, giving what it holds beside `resident`."""

    def __init__(self, settings: TrainSettings, plan: PlanSettings, tracer: Tracer) -> None:
        assert plan.device and plan.devices and plan.device_memory_gb
        self.settings, self.config, self.sizes = settings, tracer.config, tracer.sizes
        self.device, self.on_gpu = plan.device, plan.device == "cuda"
        self.capacity = plan.device_memory_gb * GB
        automatic = "bfloat16" if self.on_gpu else "float32"
        self.dtype = automatic if settings.model.dtype == "auto" else settings.model.dtype
        dtype = getattr(torch, self.dtype)
        self.itemsize: int = dtype.itemsize
        self.work = workload(settings, plan, self.config)
        repeat_kv = self.on_gpu and settings.model.attention != "flash"
        self.per_token = tracer.activations(
            dtype,
            settings.layout.activation_checkpointing,
            repeat_kv,
        )
        self.all_kept = tracer.activations(dtype, False, repeat_kv)
        self.zero = zero_memory(
            settings.layout.deepspeed,
            self.sizes,
            self.config.hidden_size,
            self.itemsize,
            plan.devices,
            on_gpu=self.on_gpu,
            moving_teacher=settings.method.teacher in ("ema", "copy"),
        )
        self.resident = {WEIGHTS: self.zero.weights + self.zero.gathered, ADAPTER: self.zero.state}
        self.other, self.teacher_tokens, self.host = tracer.teacher, self.per_token, self.zero.host
        if self.other is not None:
            self.teacher_tokens = self.other.activations(dtype, True, repeat_kv)
            width = self.other.config.hidden_size
            frozen = replace(self.other.sizes, adapter=0)
            held = zero_memory(
                settings.layout.deepspeed,
                frozen,
                width,
                self.itemsize,
                plan.devices,
                on_gpu=self.on_gpu,
                moving_teacher=False,
            )
            self.resident[TEACHER], self.host = held.weights, self.host + held.host
        if settings.loop.guard:  # rank 0's copies of the adapter before this step and the last
            self.host += 2 * self.sizes.adapter * self.itemsize
        if not self.on_gpu:  # where offloading moves nothing
            self.resident[ADAPTER] += self.host
            self.resident[PROCESS] = _LIBRARY_BYTES + _TOKENIZER_BYTES * self.config.vocab_size

    def estimate(self) -> Estimate:
        spec, wanted = self.settings.method.spec, self.settings.rollout.rollout
        with_vllm = spec.samples and (wanted == "vllm" or (wanted == "auto" and self.on_gpu))
        needs = self.vllm_needs() if with_vllm else 0.0
        has = self.settings.rollout.vllm_memory_fraction * self.capacity if self.on_gpu else needs
        phases: dict[str, Parts] = {}
        if spec.samples and wanted != "vllm":
            phases["hybrid"] = self.hybrid()
        sleeps = with_vllm and self.on_gpu and self.vllm_sleeps(max(has, needs))
        if with_vllm and self.on_gpu:
            handed_over = 2 * self.sizes.adapter * self.itemsize  # a copy, then that copy flat
            phases = {"vllm": {VLLM: max(has, needs) * sleeps, ADAPTER: handed_over}} | phases
        if with_vllm and not sleeps:
            self.resident[VLLM] = max(has, needs)
            if "hybrid" in phases:  # which samples only where vLLM is absent
                phases["hybrid"] = {**phases["hybrid"], VLLM: -self.resident[VLLM]}
        if spec.teacher_output:
            phases["teacher"] = self.teacher()
        phases["student"], recomputed = self.student()
        phases["update"] = self.update()
        # A checkpoint is the adapter and two moments in fp32: as tensors, then as bytes.
        saving = 2 * 3 * _FP32 * self.sizes.adapter
        if not self.on_gpu:
            phases["save"] = {**phases["update"], ADAPTER: saving}
        parked = 0.0
        vllm = self.settings.vllm
        if with_vllm and vllm.vllm_sleep != "never":  # asleep, it keeps these in main memory
            parked = pinned((n / vllm.tensor_parallel for n in self.sizes.fused), self.itemsize)
            parked += 2 * self.sizes.adapter * self.itemsize
        return Estimate(
            phases={name: _added(self.resident, parts) for name, parts in phases.items()},
            capacity=self.capacity,
            head=self.tiles(self.work.scored(self.work.student)),
            host=self.host + parked + saving if self.on_gpu else 0,
            vllm_needs=needs,
            vllm_has=has,
            dtype=self.dtype,
            zero_stage=self.zero.stage,
            work=self.work,
            vllm_sleeps=sleeps,
            offloaded=self.zero.offloads_weights,
            rows=self.vllm_rows(has - needs) if with_vllm else self.hybrid_rows(),
            recomputed=recomputed,
        )

    @property
    def free(self) -> float:
        return self.capacity - sum(self.resident.values())

    @property
    def row(self) -> int:
        """The cache of the longest sequence that is sampled."""
        return self.work.sampled * bytes_per_token(self.config, self.itemsize)

    def working(self, tokens: int) -> int:
        layers = self.config.num_hidden_layers
        return working_bytes(self.config, self.itemsize, layers, tokens, self.device)

    def step_bytes(self) -> float:
        """What the passes and the update need beside the weights, with a margin."""
        phases = [self.passes(self.per_token), self.update()]
        phases += [self.teacher()] if self.settings.method.spec.teacher_output else []
        return _AWAKE_MARGIN * (self.zero.state + max(sum(parts.values()) for parts in phases))

    def vllm_sleeps(self, share: float) -> bool:
        if self.settings.vllm.vllm_sleep != "auto":
            return self.settings.vllm.vllm_sleep == "always"
        return self.free - share < self.step_bytes()

    def update(self) -> Parts:
        # No pass runs from here on, so ZeRO-3 has nothing gathered.
        return {WEIGHTS: -self.zero.gathered, ADAPTER: self.zero.gradient + self.zero.update}

    def vllm_rows(self, spare: float) -> int:
        fit = 1 + int(max(spare, 0) * self.settings.vllm.tensor_parallel / self.row)
        return min(fit, self.settings.rollout.rollout_batch_size) if self.on_gpu else self.most_rows

    @property
    def most_rows(self) -> int:
        return min(self.settings.rollout.rollout_batch_size, self.work.generated)

    def hybrid_rows(self) -> int:
        return max(min(int(CACHE_SHARE[self.device] * self.free / self.row), self.most_rows), 1)

    def vllm_needs(self) -> float:
        """Its own weights and adapter, and the cache for one whole window."""
        parameters = self.sizes.weights + self.sizes.adapter
        row = self.work.max_length * bytes_per_token(self.config, self.itemsize)
        return (parameters * self.itemsize + row) / self.settings.vllm.tensor_parallel

    def hybrid(self) -> Parts:
        work, sampling = self.work, self.settings.sampling
        slots = self.most_rows
        cache = max(min(slots * self.row, CACHE_SHARE[self.device] * self.free), self.row)
        scratch = Scratch(slots, work.completion * work.generated // slots, self.free - cache)
        # Growing the cache holds one layer's old and new tensors at once.
        cache *= 1 + 1 / self.config.num_hidden_layers
        prefill = min(max(work.sampled, PREFILL_TOKENS[self.device]), slots * work.sampled)
        # Rows of the vocabulary's length: the logits and their log-softmax; with no top-k, also
        # the sorted logits, their 64-bit ids, the probabilities and two running sums.
        copies = 2 if sampling.top_k or not sampling.temperature else 8
        logits = copies * slots * self.config.vocab_size * _FP32
        passes = {ACTIVATIONS: prefill * self.per_token.forward}, {HEAD: logits}
        return self.with_room(_added({CACHE: cache}, _larger(*passes)), self.copies(scratch))

    def copies(self, scratch: Scratch) -> float:
        """The sampler's scratch copies of the body and of the output matrix."""
        if self.zero.stage == 3:
            return 0
        fp32 = self.itemsize == _FP32
        body = self.itemsize * self.sizes.adapted * (1 if fp32 else _FUSED_SHARE)
        body *= scratch.affords(body)
        matrix = _FP32 * self.config.vocab_size * self.config.hidden_size
        packed = fp32 and not self.on_gpu and packing_pays(scratch.rows)
        rest = replace(scratch, spare=scratch.spare - 2 * body)
        return body + matrix * (packed and rest.affords(matrix))

    def with_room(self, needed: Parts, wanted: float) -> Parts:
        """What a run takes only from free memory never keeps it from fitting."""
        room = self.free - (1 - USABLE_SHARE) * self.capacity - sum(needed.values()) - 1
        return {**needed, OPTIONAL: max(min(wanted, room), 0)}

    def teacher(self) -> Parts:
        tokens = self.work.micro_batch(self.work.teacher)
        layers, gathered = {ACTIVATIONS: tokens * self.teacher_tokens.forward}, {}
        if self.other is not None and self.zero.stage == 3:  # in place of the student's
            own = self.other.sizes.beside_layers * self.itemsize
            gathered = {TEACHER: own, WEIGHTS: -self.zero.gathered}
        if self.settings.method.spec.teacher_output == "distribution":
            return _added(gathered, layers, {HEAD: self.teacher_states(), ADAPTER: self.gradient()})
        scored = self.work.scored(self.work.teacher)
        head = {ACTIVATIONS: self.teacher_width() * (tokens + scored), HEAD: self.tiles(scored)}
        return _added(gathered, _larger(layers, head))

    def student(self) -> tuple[Parts, float]:
        """Also the share of its layers that it recomputes."""
        needed, tokens = self.passes(self.per_token), self.work.micro_batch(self.work.student)
        if not self.settings.layout.activation_checkpointing or self.zero.stage == 3:
            return needed, float(self.settings.layout.activation_checkpointing)
        room = keepable_bytes(self.free, self.working(tokens), tokens, self.device)
        share = min(room / (tokens * self.all_kept.kept), 1)
        kept = self.passes(self.all_kept)
        gaps = needed.get(GAPS, 0), kept.get(GAPS, 0)
        more = (sum(kept.values()) - gaps[1]) - (sum(needed.values()) - gaps[0])
        needed = {**needed, GAPS: (1 - share) * gaps[0] + share * gaps[1]}
        return self.with_room(needed, share * more), 1 - share

    def passes(self, per_token: Activations) -> Parts:
        tokens, scored = (
            self.work.micro_batch(self.work.student),
            self.work.scored(self.work.student),
        )
        held = {ADAPTER: self.gradient(), GAPS: self.gaps(per_token, tokens)}
        if self.settings.method.spec.teacher_output == "distribution":
            held[HEAD] = self.teacher_states()
            if self.other is not None and self.zero.stage == 3:  # its output matrix, whole
                held[TEACHER] = self.teacher_width() * self.other.config.vocab_size
        if self.holds_to_base():  # the base model's states, and the gradient of one more term
            held[HEAD] = held.get(HEAD, 0) + 2 * self.states(scored)
        # The head runs between the two passes, on the scored states, and makes their gradient.
        between = {
            ACTIVATIONS: tokens * per_token.kept,
            HEAD: self.tiles(scored) + 2 * self.states(scored),
        }
        backward = {ACTIVATIONS: tokens * per_token.backward}
        return _added(held, _larger(between, backward))

    def gaps(self, per_token: Activations, tokens: int) -> float:
        """Freed tensors that stay resident on a CPU.

        An aligned block does not fit the hole that one of its size has left in glibc's heap, until
        neighbouring holes have merged. So the heap grows with what a layer makes, alive or not.
        """
        made, alive = (on_heap(x, tokens) for x in (per_token.made, per_token.at_peak))
        return 0 if self.on_gpu else max(_HEAP_GROWTH * made - alive, 0)

    def states(self, tokens: int) -> float:
        return tokens * self.config.hidden_size * self.itemsize

    def teacher_states(self) -> float:
        """Those of one micro-batch of the student's, in pieces and then joined."""
        return 2 * self.teacher_width() * self.work.scored(self.work.student)

    def gradient(self) -> float:
        """In bf16, the gradients of several micro-batches are added up in an fp32 copy."""
        widened = self.itemsize < _FP32 and self.work.sequences > 1
        return self.zero.gradient + widened * _FP32 * self.sizes.adapter

    def holds_to_base(self) -> bool:
        """Whether the loss has a divergence from the base model."""
        return bool(self.settings.method.kl_coef or self.settings.retention.retain)

    def teacher_width(self) -> int:
        """Bytes in one of its hidden states."""
        return (self.other.config if self.other else self.config).hidden_size * self.itemsize

    def tiles(self, tokens: int) -> float:
        """The head's working memory, which stays under its budget when the tile is small."""
        budget, width = self.settings.model.head_memory_mb, self.config.hidden_size
        divergence = self.settings.method.spec.teacher_output == "distribution"
        divergence |= self.holds_to_base()
        tile = choose_tile(
            self.device,
            budget,
            tokens=tokens,
            vocabulary=self.config.vocab_size,
            hidden_size=width,
            itemsize=_FP32,
            divergence=divergence,
        )
        row = 6 * width + 3 * tile.columns  # as counted in `head.tiles`
        if divergence:
            row += tile.columns + 2 * self.config.vocab_size
        return min(_FP32 * tile.rows * row, workspace_bytes(self.device, budget))


def on_heap(tensors: Mapping[float, int], tokens: int) -> float:
    """Bytes in those `tensors`, counted by bytes a token, that glibc takes from its heap."""
    limit = LONG_PASS_HEAP_LIMIT if tokens > LONG_PASS["cpu"] else HEAP_LIMIT
    return sum(size * tokens * n for size, n in tensors.items() if size * tokens < limit)


def _added(*sides: Parts) -> Parts:
    totals = {name: sum(side.get(name, 0) for side in sides) for name in PARTS}
    return {name: size for name, size in totals.items() if size}


def _larger(*sides: Parts) -> Parts:
    return max(sides, key=lambda parts: sum(parts.values()))
