"""A model's sizes and activations, counted by running its layers on tensors that hold no data.

The trainer's own `Policy`, any LoRA layers and checkpointing run on PyTorch's meta device, so no
architecture needs a formula. Memory is linear in tokens and in layers, so two short stacks do.
"""

import copy
import functools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from peft import LoraConfig
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from transformers import AttentionInterface, AutoConfig

from egrsd_ds.config.documents import read_json
from egrsd_ds.config.model import LoraSettings, ModelSettings
from egrsd_ds.config.objects import object_in
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.errors import UserError, first_line
from egrsd_ds.internals.torch import CPU_ATTENTION, builtin_linear
from egrsd_ds.models.adapter_files import read_adapter_config, read_adapter_weights
from egrsd_ds.models.architecture import (
    auto_class,
    in_four_bits,
    is_multimodal,
    refuse_unsupported,
    stored_quantization,
    text_config,
)
from egrsd_ds.models.kv_cache import bytes_per_token
from egrsd_ds.models.layer_types import Unsupported, inspect_layers
from egrsd_ds.models.lora import LoraAdapter, new_lora_config, saved_lora_config
from egrsd_ds.models.packing import pack
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.quantization import bytes_per_weight, quantizable_layers
from egrsd_ds.models.source import loading, locate
from egrsd_ds.models.structure import find_towers, recording_calls
from egrsd_ds.models.teacher_model import settings_of_teacher
from egrsd_ds.planning.live_bytes import LiveBytes

_META = torch.device("meta")
_ATTENTION = "egrsd_traced"
_TOKENS = 1 << 17  # so many that whatever does not grow with them, such as gradients, vanishes
_CHUNK = 256  # a recurrent layer loops over chunks, whose length divides this
_SHORT_STACK = 2  # the first layer is unlike the others: its input needs no gradient


def read_config(settings: ModelSettings) -> Any:
    """The configuration of a hub id, a folder, or a `config.json` under any name."""
    if (loaded := object_in(settings.model, "model")) is not None:
        return loaded.config
    file = Path(settings.model).expanduser()
    options = {"revision": settings.model_revision, "trust_remote_code": settings.trust_remote_code}
    if not file.is_file() and file.suffix != ".json":
        with loading(settings.model):
            return AutoConfig.from_pretrained(locate(settings.model), **options)
    read_json(file)  # for its messages about a file that is missing or malformed
    try:
        return AutoConfig.from_pretrained(file, **options)
    except Exception as error:  # its validators raise classes of their own
        raise UserError(f"{file} is not a model's config.json: {first_line(error)}") from error


class _OneWholeSequence(TorchFunctionMode):
    """To make a mask, transformers asks whether the input is unpacked and unpadded. It is."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__bool__ and args[0].is_meta:
            return True
        return func(*args, **(kwargs or {}))


@dataclass(frozen=True)
class Sizes:
    """Numbers of parameters."""

    weights: int
    adapter: int  # 0 with full weights
    adapted: int  # in the matrices that the adapter is on, or else in all those of the layers
    largest_module: int  # a decoder layer or the output matrix: what ZeRO-3 gathers at once
    beside_layers: int  # all that is not in a decoder layer, and the largest of those
    layer: int  # the largest
    layer_tensor: int  # the largest in any layer
    embedding: int
    output: int
    tied: bool  # whether those two are one tensor
    towers: int  # for vision and audio, which are no part of `weights`
    tensors: tuple[int, ...]  # of each tensor in `weights`
    fused: tuple[int, ...]  # the same, where q, k and v are one, and so are gate and up, as in vLLM
    four_bit: int = 0  # of `weights`
    four_bit_bytes: float = 0  # that those take

    @property
    def widened(self) -> int:
        """A 4-bit matrix is widened for each product with it."""
        return min(self.layer_tensor, self.four_bit)

    def weight_bytes(self, itemsize: int) -> float:
        return (self.weights - self.four_bit) * itemsize + self.four_bit_bytes


@dataclass(frozen=True)
class Activations:
    """Bytes for each token of a micro-batch."""

    forward: float  # the peak of a pass with no gradient
    kept: float  # held for the backward pass while the head runs
    backward: float  # the peak of the student's two passes
    made: Counter[float]  # one layer's backward pass makes so many tensors of each size
    at_peak: Counter[float]  # and so many are alive at the peak of a short stack


def trace_models(settings: TrainSettings) -> "Tracer":
    """A server that is given by its address alone is not asked for its model, and not counted."""
    models, entries = [], 0
    for spec in settings.other_teachers:
        model = settings_of_teacher(settings.model, spec.model or "", spec.revision)
        if spec.is_adapter:
            entries += _count(read_adapter_weights(model.model).values())
        elif spec.server and spec.model:
            config = text_config(read_config(model))
            entries += config.vocab_size * config.hidden_size
        elif spec.model:
            models.append(Tracer(read_config(model), model, LoraSettings(lora_rank=1)))
    models.sort(key=lambda each: -each.sizes.weights)
    return Tracer(read_config(settings.model), settings.model, settings.lora, models, entries)


class Tracer:
    """One model, with its adapter if it has one. Each trace is made once."""

    def __init__(
        self,
        config: Any,
        model: ModelSettings,
        lora: LoraSettings,
        teachers: "Sequence[Tracer]" = (),
        teacher_entries: int = 0,
    ) -> None:
        self.teachers = teachers  # the other models that run beside it, from the largest down
        self.teacher = teachers[0] if teachers else None
        self.teacher_entries = teacher_entries  # in adapters and in served teachers' output layers
        refuse_unsupported(config, model.model)
        self._whole, self.config = config, text_config(config)
        self.stored_in_four_bits = bool(stored_quantization(config))
        self._model, self._lora = model, lora
        self.activations = functools.cache(self._activations)
        with self._explained():
            self._inspect()
            policy, adapter, adapted = self._build(None, torch.float32)
            self.state_bytes = self._state_bytes() if self.recurrent else 0  # of one sequence
        self.cache_entries = bytes_per_token(self.config, 1)  # for each token
        shapes = [tuple(w.shape for w in layer.parameters()) for layer in policy.layers()]
        self._period = _period(shapes)
        if self.recurrent:
            with self._explained():
                self._require_linear(self._period)
        embedding = policy.model.get_input_embeddings()
        layers = [_count(layer.parameters()) for layer in policy.layers()]
        modules = [*policy.layers(), policy.output]
        own = {n: w.numel() for n, w in policy.named_parameters() if "lora_" not in n}
        in_layers = [w.numel() for layer in policy.layers() for w in layer.parameters()]
        fused: Counter[str] = Counter()
        for name, size in own.items():
            fused[re.sub(r"\b(gate|up)_proj", "mlp", re.sub(r"\b[qkv]_proj", "qkv", name))] += size
        self.sizes = Sizes(
            weights=_count(policy.parameters()) - adapter,
            adapter=adapter,
            adapted=adapted,
            largest_module=max(_count(module.parameters()) for module in modules),
            beside_layers=_count(policy.parameters()) - sum(layers) + max(layers, default=0),
            layer=max(layers, default=0),
            layer_tensor=max(in_layers, default=0),
            embedding=_count(embedding.parameters()),
            output=policy.output.weight.numel(),
            tied=any(weight is policy.output.weight for weight in embedding.parameters()),
            towers=sum(self._towers.values()),
            tensors=tuple(own.values()),
            fused=tuple(fused.values()),
        )

    def sizes_as(self, model: ModelSettings) -> Sizes:
        """With those of its weights in 4 bits that these settings or its checkpoint have so."""
        if not in_four_bits(model, self._whole):
            return self.sizes
        size = self._quantizable * bytes_per_weight(self._whole)
        return replace(self.sizes, four_bit=self._quantizable, four_bit_bytes=size)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except UserError:
            raise
        except Exception as error:  # a model's code may raise anything
            cause = f"its layers do not run without their weights ({first_line(error)})"
            raise UserError(
                f"Cannot plan for {self._model.model}, since "
                f"{error if isinstance(error, Unsupported) else cause}. `egrsd train "
                "--preflight` measures the peak of one step, so try it on your longest rows."
            ) from error

    def _inspect(self) -> None:
        """Find what it is made of. Of attention, only the packed kind's memory is known here."""
        policy, ids = self._skeleton(None, torch.bfloat16), torch.zeros(1, 16, device=_META).long()
        with recording_calls(policy.model) as called, _OneWholeSequence():
            found = inspect_layers(
                policy.model, lambda: policy(lambda head, hidden: None, {"input_ids": ids})
            )
        self.recurrent = type(found.recurrent[0]).__name__ if found.recurrent else None
        self._quantizable = _count(x.weight for x in quantizable_layers(policy.model).values())
        towers = find_towers(policy.model, called) if is_multimodal(self._whole) else {}
        head = policy.model.get_output_embeddings()
        unused = {name: tower for name, tower in towers.items() if head not in set(tower.modules())}
        self._towers = {name: _count(tower.parameters()) for name, tower in unused.items()}

    def _state_bytes(self) -> int:
        """What its recurrent layers keep for a sequence that is sampled, in the wider dtype."""
        policy, *_ = self._build(None, torch.float32)
        policy.caches, past = True, dict[str, Any]()
        with torch.no_grad(), LiveBytes([*policy.parameters(), *policy.buffers()]) as live:
            policy.extend(torch.zeros(1, 2, device=_META).long(), past, lambda head, x: x[:0])
        return live.now

    def _require_linear(self, layers: int) -> None:
        """A recurrent layer is traced on few tokens, so nothing may grow faster than they do."""
        policy, *_ = self._build(layers, torch.float32)
        made = []
        for chunks in (1, 2, 3):
            with torch.no_grad(), LiveBytes([*policy.parameters(), *policy.buffers()]) as live:
                policy.run(pack([([0] * chunks * _CHUNK, [0])], _META), lambda head, hidden: None)
            made.append(sum(size * count for size, count in live.made.items()))
        if made[2] - made[1] > 1.0001 * (made[1] - made[0]):
            raise Unsupported(f"the memory of its {self.recurrent} layers outgrows the tokens")

    def _activations(self, dtype: torch.dtype, checkpointing: bool, repeat_kv: bool) -> Activations:
        layers, period = self.config.num_hidden_layers, self._period
        if period > 1 and not self.recurrent:
            whole = self._trace(None, dtype, checkpointing, repeat_kv)
            made = Counter({size: count / layers for size, count in whole.made.items()})
            return replace(whole, made=made)
        first = max(period, _SHORT_STACK)
        stacks = min(layers, first), min(layers, first + period)
        short, long = (self._trace(stack, dtype, checkpointing, repeat_kv) for stack in stacks)
        rest = (layers - stacks[1]) / period * (long.kept - short.kept)
        made = long.made - short.made if layers > first else long.made
        made = Counter({size: count / period for size, count in made.items()})
        return Activations(long.forward, long.kept + rest, long.backward + rest, made, long.at_peak)

    def _trace(
        self, layers: int | None, dtype: torch.dtype, checkpointing: bool, repeat_kv: bool
    ) -> Activations:
        policy, *_ = self._build(layers, dtype)
        AttentionInterface.register(
            _ATTENTION, functools.partial(_fused_attention, repeat_kv=repeat_kv)
        )
        if checkpointing:
            policy.checkpoint_activations()
        tokens = 2 * _CHUNK if self.recurrent else _TOKENS
        packed = pack([([0] * tokens, [0])], _META)
        existing = [*policy.parameters(), *policy.buffers(), packed.ids, packed.positions]
        with self._explained(), builtin_linear():
            with torch.no_grad(), LiveBytes(existing) as forward:
                policy.run(packed, lambda head, hidden: None)
            with torch.enable_grad(), LiveBytes(existing) as both:
                loss, kept = policy.run(packed, lambda head, hidden: (hidden.sum(), both.now))
                both.made.clear()
                loss.backward()
        made, alive = (
            Counter({size / tokens: count for size, count in tensors.items()})
            for tensors in (both.made, both.at_peak)
        )
        return Activations(forward.peak / tokens, kept / tokens, both.peak / tokens, made, alive)

    def _skeleton(self, layers: int | None, dtype: torch.dtype) -> Policy:
        config = copy.deepcopy(self._whole)
        if layers is not None:
            text_config(config).num_hidden_layers = layers
        with _META:
            model = auto_class(config, self._model.model).from_config(
                config, dtype=dtype, trust_remote_code=self._model.trust_remote_code
            )
        return Policy(model.requires_grad_(False))

    def _build(self, layers: int | None, dtype: torch.dtype) -> tuple[Policy, int, int]:
        """Also `Sizes.adapter` and `Sizes.adapted`."""
        policy = self._skeleton(layers, dtype)
        policy.model.set_attn_implementation(_ATTENTION)
        for name in self._towers:
            policy.model.set_submodule(name, nn.Module())
        if self._lora.tuning == "full":
            for weight in filter(Tensor.is_floating_point, policy.parameters()):
                weight.requires_grad_().register_post_accumulate_grad_hook(_drop_gradient)
            matrices = (w for layer in policy.layers() for w in layer.parameters() if w.dim() == 2)
            return policy, 0, _count(matrices)
        with _META:
            adapter = LoraAdapter(policy, self._lora_config(policy))
        for weight in adapter.parameters().values() if self.recurrent else ():
            weight.register_post_accumulate_grad_hook(_drop_gradient)
        adapted = sum(layer.in_features * layer.out_features for layer in adapter.layers)
        return policy, _count(adapter.parameters().values()), adapted

    def _lora_config(self, policy: Policy) -> LoraConfig:
        start = self._model.adapter
        return (
            saved_lora_config(read_adapter_config(start))
            if start
            else new_lora_config(policy, self._lora)
        )


def _drop_gradient(weight: Tensor) -> None:
    """It does not grow with the tokens, and is counted with the optimizer."""
    weight.grad = None


def _period(kinds: Sequence[object]) -> int:
    """The length of the shortest run of layers that the model repeats."""
    runs = (n for n in range(1, len(kinds)) if not len(kinds) % n and kinds[n:] == kinds[:-n])
    return next(runs, len(kinds) or 1)


def _count(parameters: Iterable[Tensor]) -> int:
    return sum(parameter.numel() for parameter in parameters)


def _fused_attention(
    module: nn.Module, q: Tensor, k: Tensor, v: Tensor, *_: Any, repeat_kv: bool = False, **__: Any
) -> tuple[Tensor, None]:
    """Allocates as `packed_attention` does. On the meta device SDPA itself would hold T × T."""
    width = v.shape[-1]
    if width < q.shape[-1]:
        v = nn.functional.pad(v, (0, q.shape[-1] - width))
    if repeat_kv:
        k, v = (x.repeat_interleave(q.shape[1] // x.shape[1], 1) for x in (k, v))
    output = CPU_ATTENTION(q, k, v, is_causal=True)[0]
    return torch.cat([output.transpose(1, 2)], dim=1)[..., :width], None


AttentionInterface.register(_ATTENTION, _fused_attention)
