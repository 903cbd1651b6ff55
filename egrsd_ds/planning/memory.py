"""One rank's memory in each phase of a step, part by part."""

from collections.abc import Mapping
from dataclasses import replace

import torch

from egrsd_ds.config.compatibility import check_four_bit_checkpoint
from egrsd_ds.config.deepspeed_json import load_deepspeed_json
from egrsd_ds.config.planning import PlanSettings
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.head.tiles import MB
from egrsd_ds.models.activations import LONG_PASS, keepable_bytes, layer_bytes, working_bytes
from egrsd_ds.models.heap import HEAP_LIMIT, LONG_PASS_HEAP_LIMIT
from egrsd_ds.planning.full import full_footprint
from egrsd_ds.planning.head import layer_tile_bytes, tile_bytes
from egrsd_ds.planning.lora import lora_footprint
from egrsd_ds.planning.parts import (
    ACTIVATIONS,
    CACHE,
    FP32,
    GAPS,
    GB,
    GRADIENTS,
    HEAD,
    OPTIONAL,
    PROCESS,
    TEACHER,
    USABLE_SHARE,
    VLLM,
    WEIGHTS,
    Estimate,
    Parts,
    added,
    larger,
    total,
)
from egrsd_ds.planning.tracing import Activations, Tracer
from egrsd_ds.planning.workload import workload
from egrsd_ds.planning.zero import Zero, pinned
from egrsd_ds.rollout.hybrid import FEW_TOKENS, cache_room, can_unshard, prefill_tokens
from egrsd_ds.rollout.products import packing_pays
from egrsd_ds.rollout.scratch import Scratch

_FOOTPRINTS = {"lora": lora_footprint, "full": full_footprint}
_AWAKE_MARGIN = 1.25  # on a step beside vLLM, for the allocator's gaps and NCCL's buffers
_FUSED_SHARE = 2 / 3  # of a layer's matrices: q, k, v, gate and up
# A CPU's peak is the whole process's. `python benchmarks/plan.py --process` measures these two.
_LIBRARY_BYTES = 650 * MB
_TOKENIZER_BYTES = 650  # for each entry of the vocabulary
_HEAP_GROWTH = 0.75  # for each byte that a layer makes; `benchmarks/plan.py --heap` measures it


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
        if tracer.stored_in_four_bits:
            check_four_bit_checkpoint(settings.model.model, settings.flat())
        self.settings, self.config = settings, tracer.config
        self.sizes, self.state_bytes = tracer.sizes_as(settings.model), tracer.state_bytes
        self.device, self.on_gpu = plan.device, plan.device == "cuda"
        self.capacity = plan.device_memory_gb * GB
        automatic = "bfloat16" if self.on_gpu else "float32"
        self.dtype = automatic if settings.model.dtype == "auto" else settings.model.dtype
        dtype = getattr(torch, self.dtype)
        self.itemsize: int = dtype.itemsize
        self.token_cache = tracer.cache_entries * self.itemsize
        self.work = workload(settings, plan, self.config)
        repeat_kv = self.on_gpu and settings.model.attention != "flash"
        self.per_token = tracer.activations(
            dtype,
            settings.layout.activation_checkpointing,
            repeat_kv,
        )
        self.all_kept = tracer.activations(dtype, False, repeat_kv)
        file = load_deepspeed_json(settings.layout.deepspeed)
        self.zero = Zero(file, plan.devices, self.itemsize, self.config.hidden_size, self.on_gpu)
        self.trained = trained = _FOOTPRINTS[settings.lora.tuning](
            settings, self.sizes, self.zero, self.work, self.capacity
        )
        self.other, self.teacher_tokens, self.host = tracer.teacher, self.per_token, trained.host
        self.beside: dict[str, float] = {}  # from before DeepSpeed starts
        if self.other is not None:
            self.teacher_tokens = self.other.activations(dtype, True, repeat_kv)
        if tracer.teacher_entries:
            self.beside[TEACHER] = tracer.teacher_entries * self.itemsize
        for sizes in (each.sizes_as(settings.model) for each in tracer.teachers):
            if sizes.four_bit:
                name = str(settings.method.teacher_model or "One of --teachers")
                check_four_bit_checkpoint(name, {"deepspeed": settings.layout.deepspeed})
            weights, offloaded = self.zero.weights(sizes)
            weights += sizes.widened * self.itemsize
            self.beside[TEACHER] = self.beside.get(TEACHER, 0) + weights
            self.host = added(self.host, {TEACHER: offloaded})
        if not self.on_gpu:
            self.beside[PROCESS] = _LIBRARY_BYTES + _TOKENIZER_BYTES * self.config.vocab_size
        here = {} if self.on_gpu else self.host  # on a CPU, offloading moves nothing
        self.resident = added(trained.resident, {WEIGHTS: trained.gathered}, self.beside, here)
        self.ungathered = {WEIGHTS: -trained.gathered}  # where no pass runs

    def estimate(self) -> Estimate:
        spec, wanted = self.settings.method.spec, self.settings.rollout.wanted
        wanted = "hybrid" if self.sizes.four_bit else wanted
        with_vllm = spec.samples and (wanted == "vllm" or (wanted == "auto" and self.on_gpu))
        needs = self.vllm_needs() if with_vllm else 0.0
        has = self.settings.rollout.vllm_memory_fraction * self.capacity if self.on_gpu else needs
        phases: dict[str, Parts] = {}
        if spec.samples and wanted in ("auto", "hybrid"):
            phases["hybrid"] = self.hybrid()
        sleeps = with_vllm and self.on_gpu and self.vllm_sleeps(max(has, needs))
        if with_vllm and self.on_gpu:
            awake = {VLLM: max(has, needs) * sleeps}
            phases = {"vllm": added(awake, self.trained.handover)} | phases
        if with_vllm and not sleeps:
            self.resident = added(self.resident, {VLLM: max(has, needs)})
            if "hybrid" in phases:  # which samples only where vLLM is absent
                phases["hybrid"] = {**phases["hybrid"], VLLM: -self.resident[VLLM]}
        if spec.teacher_output:
            phases["teacher"] = self.teacher()
        phases["student"], recomputed = self.student()
        phases["update"] = self.update()
        if not self.on_gpu:
            phases["save"] = added(self.ungathered, self.trained.save)
        phases = {name: added(self.resident, parts) for name, parts in phases.items()}
        if self.trained.start:
            phases = {"start": self.start()} | phases
        host, vllm = total(self.host) + self.trained.host_peak, self.settings.vllm
        if with_vllm and vllm.vllm_sleep != "never":  # asleep, it keeps these in main memory
            host += pinned((n / vllm.tensor_parallel for n in self.sizes.fused), self.itemsize)
            host += self.trained.vllm_host
        return Estimate(
            phases=phases,
            capacity=self.capacity,
            head=self.tiles(self.work.scored(self.work.student)),
            host=host if self.on_gpu else 0,
            vllm_needs=needs,
            vllm_has=has,
            dtype=self.dtype,
            zero_stage=self.zero.stage,
            work=self.work,
            vllm_sleeps=sleeps,
            offloaded=self.zero.offloads("param"),
            rows=self.vllm_rows(has) if with_vllm else self.hybrid_rows(),
            gathers_once=bool(self.unsharded),
            recomputed=recomputed,
            traffic=self.trained.traffic,
            offloaded_entries=self.trained.offloaded_entries,
            disk=self.trained.disk,
        )

    @property
    def free(self) -> float:
        return self.capacity - sum(self.resident.values())

    @property
    def row(self) -> int:
        """The cache of the longest sequence that is sampled."""
        return self.work.sampled * self.token_cache + self.state_bytes

    def working(self, tokens: int) -> int:
        layers = self.config.num_hidden_layers
        return working_bytes(self.config, self.itemsize, layers, tokens, self.device)

    @property
    def to_come(self) -> float:
        """What is counted as resident, and is not yet there when vLLM starts."""
        return self.trained.moments + self.trained.gathered

    def step_bytes(self) -> float:
        """What the passes and the update need beside all that is there by then, with a margin."""
        phases = [self.passes(self.per_token), self.update(), self.trained.handover]
        phases += [self.teacher()] if self.settings.method.spec.teacher_output else []
        return _AWAKE_MARGIN * (self.to_come + max(map(total, phases)))

    def vllm_sleeps(self, share: float) -> bool:
        if self.settings.vllm.vllm_sleep != "auto":
            return self.settings.vllm.vllm_sleep == "always"
        return self.free + self.to_come - share < self.step_bytes()

    def start(self) -> Parts:
        """The model is loaded and checked, and DeepSpeed takes it over."""
        parts = dict(added(self.beside, self.trained.start))
        wanted = parts.pop(OPTIONAL, 0)
        room = USABLE_SHARE * self.capacity - total(parts) - 1
        return added(parts, {OPTIONAL: max(min(wanted, room), 0)})

    def update(self) -> Parts:
        return added(self.ungathered, self.trained.update, {GAPS: self.weights_gaps})

    def vllm_rows(self, share: float) -> int:
        weights = (self.sizes.weights + self.sizes.adapter) * self.itemsize
        fit = max(int((share * self.settings.vllm.tensor_parallel - weights) / self.row), 1)
        return min(fit, self.settings.rollout.rollout_batch_size) if self.on_gpu else self.most_rows

    @property
    def most_rows(self) -> int:
        return min(self.settings.rollout.rollout_batch_size, self.work.generated)

    @property
    def cache_room(self) -> float:
        token_bytes = layer_bytes(self.config, self.itemsize)
        free = self.free - self.unsharded
        return cache_room(free, self.device, self.most_rows, self.work.sampled, token_bytes)

    @property
    def unsharded(self) -> float:
        """The whole weights, if the hybrid engine gathers them once under ZeRO-3."""
        size = (self.sizes.weights + self.sizes.adapter) * self.itemsize
        worthwhile = self.zero.stage == 3 and self.work.completion > FEW_TOKENS
        return size * (worthwhile and can_unshard(size, self.free, self.device, self.row))

    def hybrid_rows(self) -> int:
        return max(min(int(self.cache_room / self.row), self.most_rows), 1)

    def vllm_needs(self) -> float:
        """Its own weights and adapter, and the cache for one whole window."""
        parameters = self.sizes.weights + self.sizes.adapter
        row = self.work.max_length * self.token_cache + self.state_bytes
        return (parameters * self.itemsize + row) / self.settings.vllm.tensor_parallel

    def hybrid(self) -> Parts:
        work, sampling = self.work, self.settings.sampling
        slots = self.most_rows
        cache = max(min(slots * self.row, self.cache_room), self.row)
        spare = self.free - self.unsharded - cache
        scratch = Scratch(slots, work.completion * work.generated // slots, spare)
        # Growing the cache holds one layer's old and new tensors at once.
        cache *= 1 + 1 / self.config.num_hidden_layers
        prefill = prefill_tokens(self.device, slots, work.sampled)
        # Rows of the vocabulary's length: the logits and their log-softmax; with no top-k, also
        # the sorted logits, their 64-bit ids, the probabilities and two running sums.
        copies = 2 if sampling.top_k or not sampling.temperature else 8
        logits = copies * slots * self.config.vocab_size * FP32
        layers = {ACTIVATIONS: prefill * self.per_token.forward, WEIGHTS: self.trained.arriving}
        passes = layers, {HEAD: logits}
        wanted = self.unsharded + self.copies(scratch)
        return self.with_room(added({CACHE: cache}, larger(*passes)), wanted)

    def copies(self, scratch: Scratch) -> float:
        """The sampler's scratch copies of the body and of the output matrix."""
        if self.zero.stage == 3 and not self.unsharded:
            return 0
        fp32 = self.itemsize == FP32
        plain = max(self.sizes.adapted - self.sizes.four_bit, 0)
        body = self.itemsize * plain * (1 if fp32 else _FUSED_SHARE)
        body *= scratch.affords(body)
        matrix = FP32 * self.config.vocab_size * self.config.hidden_size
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
        layers[WEIGHTS] = self.trained.arriving * (self.other is None)
        if self.other is not None and self.zero.stage == 3:  # in place of the student's
            own = self.other.sizes.beside_layers * self.itemsize
            gathered = {TEACHER: own, **self.ungathered}
        if self.settings.method.spec.teacher_output == "distribution":
            return added(gathered, layers, {HEAD: self.teacher_states()}, self.trained.gradient)
        scored = self.work.scored(self.work.teacher)
        head = {ACTIVATIONS: self.teacher_width() * (tokens + scored), HEAD: self.tiles(scored)}
        return added(gathered, larger(layers, head))

    def student(self) -> tuple[Parts, float]:
        """Also the share of its layers that it recomputes."""
        needed, tokens = self.passes(self.per_token), self.work.micro_batch(self.work.student)
        if not self.settings.layout.activation_checkpointing or self.zero.stage == 3:
            return needed, float(self.settings.layout.activation_checkpointing)
        free = self.free - self.trained.reserved
        room = keepable_bytes(free, self.working(tokens), tokens, self.device)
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
        trained, states = self.trained, self.states(scored)
        held = {GAPS: self.gaps(per_token, tokens), HEAD: 0.0}
        if self.settings.method.spec.teacher_output == "distribution":
            held[HEAD] += self.teacher_states()
            if self.other is not None and self.zero.stage == 3:  # its output matrix, whole
                held[TEACHER] = self.teacher_width() * self.other.config.vocab_size
        if self.settings.needs_base:  # the base model's states, and the gradient of one more term
            held[HEAD] += 2 * states
        # The head runs between the two passes, on the scored states, and makes their gradient.
        kept = {ACTIVATIONS: tokens * per_token.kept, HEAD: 2 * states}
        moments = [
            added(kept, {HEAD: self.tiles(scored)}),
            added(kept, trained.after_head),
            added({ACTIVATIONS: tokens * per_token.backward}, trained.in_layers),
            trained.at_embedding,
        ]
        if trained.output_gradient:
            tiles = layer_tile_bytes(self.settings, self.config, self.device, scored)
            moments.append(added(kept, {HEAD: tiles, GRADIENTS: trained.output_gradient}))
        return added(held, trained.gradient, trained.other_heads, larger(*moments))

    def gaps(self, per_token: Activations, tokens: int) -> float:
        """Freed tensors that stay resident on a CPU.

        An aligned block does not fit the hole that one of its size has left in glibc's heap, until
        neighbouring holes have merged. So the heap grows with what a layer makes, alive or not.
        """
        made, alive = (on_heap(x, tokens) for x in (per_token.made, per_token.at_peak))
        return 0 if self.on_gpu else max(_HEAP_GROWTH * made - alive, 0) + self.weights_gaps

    @property
    def weights_gaps(self) -> float:
        """Those of full weights. They grow with the number of layers, and outlast the pass."""
        return 0 if self.on_gpu else _HEAP_GROWTH * self.trained.on_heap

    def states(self, tokens: int) -> float:
        return tokens * self.config.hidden_size * self.itemsize

    def teacher_states(self) -> float:
        """Those of one micro-batch of the student's, in pieces and then joined."""
        return 2 * self.teacher_width() * self.work.scored(self.work.student)

    def teacher_width(self) -> int:
        """Bytes in one of its hidden states."""
        return (self.other.config if self.other else self.config).hidden_size * self.itemsize

    def tiles(self, tokens: int) -> float:
        return tile_bytes(self.settings, self.config, self.device, tokens)


def on_heap(tensors: Mapping[float, int], tokens: int) -> float:
    """Bytes in those `tensors`, counted by bytes a token, that glibc takes from its heap."""
    limit = LONG_PASS_HEAP_LIMIT if tokens > LONG_PASS["cpu"] else HEAP_LIMIT
    return sum(size * tokens * n for size, n in tensors.items() if size * tokens < limit)
