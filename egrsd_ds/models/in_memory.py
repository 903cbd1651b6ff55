"""Models and tokenizers that a program has loaded itself, and whether files hold the same."""

import copy
import hashlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from accelerate.hooks import remove_hook_from_module
from peft.tuners.lora import LoraLayer
from safetensors import SafetensorError, safe_open
from torch import Tensor, nn
from transformers import AutoConfig, AutoTokenizer, PreTrainedModel, PreTrainedTokenizerBase
from transformers.utils import cached_file

from egrsd_ds.config.objects import PythonObject
from egrsd_ds.errors import UserError
from egrsd_ds.internals.deepspeed import is_partitioned
from egrsd_ds.models.adapter_weights import AdapterWeights, GivenAdapter, base_of
from egrsd_ds.models.architecture import refuse_unsupported, stored_quantization

# Scripts set these as a matter of course, and none of them changes the logits here.
_IDLE = ("dtype", "use_cache", "pad_token_id", "architectures", "transformers_version")
_LOADING_ERRORS = (OSError, ValueError, SafetensorError)


def describe_model(model: Any, name: str, revision: str | None) -> tuple[str, str | None]:
    """The values of the settings `model` and `adapter` that stand for a loaded model.

    Their text is the model's path where its files hold the same weights, so that later commands
    can load it. `name` is the argument that it was given as.
    """
    base = base_of(model)
    if not isinstance(base, PreTrainedModel):
        raise UserError(
            f"{name}= takes a hub id, a folder, or a transformers or PEFT model, not a "
            f"{type(model).__name__}. Unwrap a model that is compiled or distributed."
        )
    refuse_unsupported(base.config, f"This {type(base).__name__}")
    if stored_quantization(base.config):
        raise UserError(
            f"{name}= is quantized already, and the trainer must load such a model itself. Give "
            "its path or hub id, with quantize='nf4'."
        )
    if any(weight.is_meta or is_partitioned(weight) for weight in model.parameters()):
        raise UserError(
            f"Some weights of {name}= are offloaded or split over ranks. Load it whole, without "
            "device_map, or give its path."
        )
    adapter = None
    if hasattr(model, "peft_config") and (model is not base or _has_lora(base)):
        weights = AdapterWeights.of(model)
        # Every new adapter is the base model, whatever its random half is.
        is_new = not any(x.any() for key, x in weights.tensors().items() if ".lora_B." in key)
        digest = "new" if is_new else _digest("", weights.tensors())
        adapter = PythonObject.described(f"adapter {digest}", GivenAdapter(model, weights))
    bare = bare_copy(base)
    if _files_hold(bare, revision):
        return PythonObject(base.name_or_path, bare), adapter
    digest = _digest(json.dumps(_deciding(bare.config), default=str), bare.state_dict())
    return PythonObject.described(f"{type(base).__name__} {digest}", bare), adapter


def describe_tokenizer(tokenizer: Any, model: str, revision: str | None) -> str | None:
    """The value of the setting `tokenizer`. It is None where the files of `model` hold the same."""
    if not isinstance(tokenizer, PreTrainedTokenizerBase):
        raise UserError(
            "tokenizer= takes a hub id, a folder or a transformers tokenizer, not a "
            f"{type(tokenizer).__name__}. Of a processor, pass its .tokenizer."
        )
    digest = _tokenizer_digest(tokenizer)
    for path, text in ((model, None), (tokenizer.name_or_path, tokenizer.name_or_path)):
        try:
            options = {"revision": revision if text is None else None, "trust_remote_code": False}
            saved = AutoTokenizer.from_pretrained(path, local_files_only=True, **options)
        except Exception:  # a tokenizer's loader may raise anything for a path without one
            continue
        if _tokenizer_digest(saved) == digest:
            return text
    return PythonObject.described(f"tokenizer {digest}", tokenizer)


def bare_copy(model: Any) -> Any:
    """New, frozen modules without LoRA layers, around the memory of `model`'s own weights.

    The trainer replaces layers, moves weights and has ZeRO split them. The user's model sees none
    of that, and no weight is copied unless it needs another device or dtype.
    """
    shared = {id(w): nn.Parameter(w.detach(), requires_grad=False) for w in model.parameters()}
    try:
        bare = copy.deepcopy(model, shared)
    except Exception as error:  # whatever a program has attached to it
        raise UserError(
            f"The modules of this {type(model).__name__} cannot be copied ({error}). Load it "
            "again, or give its path."
        ) from error
    remove_hook_from_module(bare, recurse=True)  # those of device_map
    for name, layer in list(bare.named_modules()):
        if isinstance(layer, LoraLayer):
            bare.set_submodule(name, layer.get_base_layer())
    vars(bare).pop("peft_config", None)
    return bare


def _has_lora(model: nn.Module) -> bool:
    return any(isinstance(layer, LoraLayer) for layer in model.modules())


def _files_hold(model: Any, revision: str | None) -> bool:
    """Whether the files that it was loaded from are here, with its configuration and weights."""
    try:
        options = {"revision": revision, "local_files_only": True, "trust_remote_code": False}
        saved = AutoConfig.from_pretrained(model.name_or_path, **options)
        if _deciding(saved) != _deciding(model.config):
            return False
        live, unseen = model.state_dict(keep_vars=True), set(model.parameters())
        for name, stored in _stored_tensors(model.name_or_path, revision):
            weight = live.get(name, live.get(f"{model.base_model_prefix}.{name}"))
            if weight is not None:
                if not torch.equal(stored.to(weight.dtype), weight.cpu()):
                    return False
                unseen.discard(weight)
    except _LOADING_ERRORS:
        return False
    return not unseen


def _stored_tensors(path: str, revision: str | None) -> Iterator[tuple[str, Tensor]]:
    def find(name: str) -> str:
        return cached_file(path, name, revision=revision, local_files_only=True)

    try:
        index = json.loads(Path(find("model.safetensors.index.json")).read_bytes())
        shards = sorted(set(index["weight_map"].values()))
    except OSError:
        shards = ["model.safetensors"]
    for shard in shards:
        with safe_open(find(shard), "pt") as file:
            for name in file.keys():  # noqa: SIM118
                yield name, file.get_tensor(name)


def _deciding(config: Any) -> dict[str, Any]:
    """A configuration without what cannot change the logits."""

    def kept(values: Mapping[str, Any]) -> dict[str, Any]:
        return {
            name: kept(value) if isinstance(value, dict) else value
            for name, value in sorted(values.items())
            if name not in _IDLE and not str(name).startswith("_")
        }

    return kept(config.to_dict())


def _digest(start: str, tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256(start.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(name.encode())
        digest.update(tensor.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()[:12]


def _tokenizer_digest(tokenizer: Any) -> str:
    """Of all that decides a prompt's ids. Padding is no part of it, since nothing is padded."""
    probe = tokenizer.encode("Héllo,  world!\n12345 + x_2")
    parts = sorted(tokenizer.get_vocab().items()), tokenizer.chat_template, probe
    text = json.dumps([*parts, tokenizer.eos_token_id, tokenizer.bos_token_id])
    return hashlib.sha256(text.encode()).hexdigest()[:12]
