"""What a model's configuration says: its language model's sizes, and the class that runs it."""

import copy
from collections.abc import Mapping
from typing import Any

from egrsd_ds.config.model import ModelSettings
from egrsd_ds.errors import UserError
from egrsd_ds.internals.transformers import model_class

RECURRENT_LAYERS = ("linear_attention", "conv", "mamba")  # among `layer_types`
PROCESSOR_FILES = (
    "processor_config.json",
    "preprocessor_config.json",
    "video_preprocessor_config.json",
    "audio_tokenizer_config.json",
)


def text_config(config: Any) -> Any:
    """The language model's part of a configuration, which is all of it for a text-only model."""
    return config if config.is_encoder_decoder else config.get_text_config(decoder=True)


def is_multimodal(config: Any) -> bool:
    """Whether it may have towers. Some text-only models have sub-configurations too."""
    return text_config(config) is not config or bool(config.sub_configs)


def hidden_size(config: Any) -> int:
    """For sizing buffers. The few models with no single width get a usual one."""
    width = getattr(text_config(config), "hidden_size", None)
    return width if isinstance(width, int) else 4096


def max_positions(config: Any) -> int | None:
    text = text_config(config)
    rope = getattr(text, "rope_parameters", None) or {}
    for kind in (rope, *(value for value in rope.values() if isinstance(value, dict))):
        if kind.get("rope_type") == "longrope":
            # Past this its frequencies switch for a whole batch, so one row would change others.
            return kind["original_max_position_embeddings"]
    for name in ("max_position_embeddings", "max_seq_len", "max_target_positions"):
        if (limit := getattr(text, name, None)) and limit > 0:
            return limit
    return None


def refuse_unsupported(config: Any, name: str) -> None:
    """The refusals that need no weights."""
    if config.is_encoder_decoder:
        raise UserError(
            f"{name} is an encoder-decoder ({config.model_type}), which is not supported. Use a "
            "decoder-only model."
        )
    stored = stored_quantization(config)
    method = stored.get("quant_method", "bitsandbytes")  # which early checkpoints leave out
    if stored and not (method == "bitsandbytes" and stored.get("load_in_4bit")):
        raise UserError(
            f"{name} is quantized, but not to the 4 bits of bitsandbytes, so it is not supported. "
            "Use its bf16 release, or load it dequantized in transformers and save that. "
            "--quantize nf4 then loads it in 4 bits."
        )


def stored_quantization(config: Any) -> dict[str, Any]:
    """How the checkpoint is quantized. It is empty for one that is not."""
    parts = (getattr(part, "quantization_config", None) for part in (config, text_config(config)))
    stored: Any = next(filter(None, parts), {})
    return stored if isinstance(stored, dict) else stored.to_dict()


def in_four_bits(settings: ModelSettings, config: Any) -> bool:
    """Whether the model runs in 4 bits, because the user asks for it or it is stored so."""
    return bool(settings.quantization or stored_quantization(config))


def auto_class(config: Any, name: str) -> Any:
    """The one of transformers' auto classes that gives the class which the maker saved.

    An adapter's names come from that class, and they differ between a multimodal model and the
    text-only class that `AutoModelForCausalLM` would make of the same files.
    """
    import transformers

    saved, remote = config.architectures or (), getattr(config, "auto_map", None) or {}
    known = []
    for kind in ("CausalLM", "ImageTextToText", "MultimodalLM"):
        auto = getattr(transformers, f"AutoModelFor{kind}")
        if (found := model_class(auto, config)) is not None:
            _refuse_pipeline(found, name)
            if found.__name__ in saved:
                return auto
            known.append(auto)
        elif auto.__name__ in remote:
            known.append(auto)
    if not known:
        raise UserError(
            f"{name} is a {config.model_type} model, which transformers cannot generate text "
            "from. Use a decoder-only language model."
        )
    return known[-1] if text_config(config) is not config else known[0]


def _refuse_pipeline(found: Any, name: str) -> None:
    from torch import nn

    if found.forward is nn.Module.forward:
        raise UserError(
            f"{name} is a chain of models with no forward pass of its own, which is not supported. "
            "Save the one that writes text alone, and use that."
        )


def softcaps_attention(config: Any) -> bool:
    """transformers' SDPA leaves the cap out in silence, so such a model needs eager attention."""
    return any(
        value and "softcap" in name and name.startswith("att")
        for name, value in vars(text_config(config)).items()
    )


def has_recurrent_layers(config: Any) -> bool:
    kinds = getattr(text_config(config), "layer_types", None) or ()
    return any(kind in RECURRENT_LAYERS or "hybrid" in kind for kind in kinds)


def has_experts(config: Any) -> bool:
    return any(value and "experts" in name for name, value in text_config(config).to_dict().items())


def skeleton_of(config: Any, name: str, options: Mapping[str, Any]) -> Any:
    """The model with no weights, on the meta device. `options` are a `ModelSource`'s."""
    import torch

    with torch.device("meta"):
        trusted = options["trust_remote_code"]
        return auto_class(config, name).from_config(
            copy.deepcopy(config), trust_remote_code=trusted
        )
