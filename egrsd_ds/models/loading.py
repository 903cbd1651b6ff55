"""Loads a model's weights as a `Policy`, and refuses one that it would compute wrongly."""

import hashlib
import importlib.util
import logging
from contextlib import nullcontext
from typing import Any

import torch
from safetensors import SafetensorError
from transformers.integrations.deepspeed import is_deepspeed_zero3_enabled
from transformers.utils import logging as transformers_logging

from egrsd_ds.config.model import ModelSettings
from egrsd_ds.config.objects import is_in_memory
from egrsd_ds.errors import UserError, first_line
from egrsd_ds.internals import torch as torch_internals
from egrsd_ds.models import quantization
from egrsd_ds.models.architecture import auto_class, skeleton_of, softcaps_attention
from egrsd_ds.models.attention import choose_attention
from egrsd_ds.models.in_memory import bare_copy
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.sharding import gathered, is_sharded
from egrsd_ds.models.source import ModelSource, loading
from egrsd_ds.models.structure import set_attention
from egrsd_ds.models.verification import choose_path
from egrsd_ds.world import World

logger = logging.getLogger(__name__)

_FINGERPRINT_VALUES = 4096  # read from the start of each tensor


def choose_dtype(wanted: str, device: torch.device) -> torch.dtype:
    """The dtype that --dtype comes to on this device."""
    if wanted == "auto":
        native = device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False)
        return torch.bfloat16 if native else torch.float32
    return getattr(torch, wanted)


def load_policy(
    source: ModelSource,
    settings: ModelSettings,
    device: torch.device,
    *,
    towers: bool = False,
    world: World | None = None,
) -> Policy:
    """The frozen language model on `device`, or in shards where ZeRO-3 has been announced.

    With `towers`, the weights of its vision and audio towers are kept, in `Policy.towers`. With
    `world`, all of its ranks must call this, and they agree on how the model is computed.
    """
    dtype = choose_dtype(settings.dtype, device)
    attention = choose_attention(settings.attention, device, dtype)
    # cuDNN's attention builds a plan for every new length, and nearly every length here is new.
    torch.backends.cuda.enable_cudnn_sdp(False)
    logger.info("Loading %s, and checking it against its own forward pass...", settings.model)
    if source.four_bit:
        model = _load_in_four_bits(source, settings.model, dtype, device)
    else:
        model = load_model(source, settings.model, dtype)
    policy = Policy(model, head_memory_mb=settings.head_memory_mb)
    policy.place(device, move=not is_sharded(policy))
    with quantization.checking(model) if source.four_bit else nullcontext():
        choose_path(policy, source.tokenizer, attention, world)
    if policy.towers and not towers:
        release_towers(policy)
    return policy


def load_model(source: ModelSource, name: str, dtype: torch.dtype) -> Any:
    """The whole model in its maker's class, frozen."""
    if source.loaded is not None:
        return _converted(bare_copy(source.loaded), dtype)
    return _read_model(source, name, dtype=dtype)


def _load_in_four_bits(
    source: ModelSource, name: str, dtype: torch.dtype, device: torch.device
) -> Any:
    if importlib.util.find_spec("bitsandbytes") is None:
        raise UserError(f"{name} in 4 bits needs bitsandbytes: `{quantization.INSTALL}`.")
    # The student's settings have been checked, so these two are about a teacher model.
    if is_deepspeed_zero3_enabled():
        raise UserError(f"ZeRO-3 cannot split the 4-bit weights of {name}. Use --deepspeed zero2.")
    if is_in_memory(source.location):
        raise UserError(
            f"{name} is quantized as its files are read, and no files hold it. Call its "
            "save_pretrained() and give that folder."
        )
    quantization.import_bitsandbytes()
    with loading(name):
        skeleton = skeleton_of(source.config, name, source.options)
    options = quantization.loading_options(skeleton, source.config, dtype)
    model = _read_model(source, name, device_map={"": device}, **options)
    quantization.make_trainable(model, dtype)
    return _converted(model, dtype)  # a 4-bit checkpoint keeps its own dtype, whichever is asked


def _read_model(source: ModelSource, name: str, **options: Any) -> Any:
    transformers_logging.disable_progress_bar()
    try:
        with loading(name):
            model, report = auto_class(source.config, name).from_pretrained(
                source.location,
                attn_implementation="eager" if softcaps_attention(source.config) else None,
                output_loading_info=True,
                use_kernels=False,  # or it may download and run kernels that have no backward pass
                **source.options | options,
            )
    except SafetensorError as error:
        raise UserError(f"The weights of {name} are damaged: {error}") from error
    except ImportError as error:
        raise UserError(f"{name} needs another package: {first_line(error)}") from error
    except RuntimeError as error:
        if not (is_deepspeed_zero3_enabled() and "weight conversion" in str(error)):
            raise
        raise UserError(
            f"transformers cannot load {name} in shards. Use --deepspeed zero2.\n"
            f"Cause: {first_line(error)}"
        ) from error
    if missing := sorted(report["missing_keys"]):
        raise UserError(
            f"{name} has no weights for {missing[0]} ({len(missing)} tensors in all), "
            "so it is not a whole causal language model."
        )
    return model.requires_grad_(False)


def _converted(model: Any, dtype: torch.dtype) -> Any:
    """A model as `from_pretrained` gives it here. Buffers, such as rotary frequencies, stay."""
    for weight in model.parameters():
        if weight.is_floating_point():
            weight.data = weight.data.to(dtype)
    if softcaps_attention(model.config):
        set_attention(model, "eager")
    return model


def release_towers(policy: Policy) -> None:
    """Keep the towers' structure, which names an adapter's targets, and none of their memory."""
    for tower in policy.towers.values():
        for module in tower.modules():
            torch_internals.drop_tensors(module)
    torch.cuda.empty_cache()


def fingerprint(policy: Policy) -> str:
    """Identifies the base weights, wherever they are stored and in whichever dtype they run."""
    digest = hashlib.sha256()
    for name, weight in policy.model.named_parameters():
        if "lora_" not in name:
            with gathered([weight]):
                values = quantization.identifying_values(weight)
                start = values.flatten()[:_FINGERPRINT_VALUES].bfloat16()
                digest.update(repr(tuple(weight.shape)).encode())
                digest.update(start.float().cpu().numpy().tobytes())
    return digest.hexdigest()
