"""transformers' private names. Importing this does not import transformers."""

from collections.abc import Sequence
from typing import Any


def attention_implementation(config: Any) -> str:
    """The name of the attention function that a model with this configuration calls."""
    return config._attn_implementation


def model_class(auto: Any, config: Any) -> Any:
    """The class that an auto class has for a configuration, or None."""
    return auto._model_mapping.get(type(config), None)


def ignored_weight_patterns(model: Any) -> Sequence[str]:
    """Regular expressions for the tensors of a checkpoint that the model's class passes over."""
    return model._keys_to_ignore_on_load_unexpected or ()


def forget_unused_conversions(model: Any) -> None:
    """Keep only those renamings that loading applied, since saving undoes all that are kept.

    transformers sees to this itself, except when it loads under ZeRO-3.
    """
    if conversions := getattr(model, "_weight_conversions", None):
        model._weight_conversions = [each for each in conversions if each.was_used()]


def flash_attention_forward(*args: Any, **named: Any) -> Any:
    """transformers' wrapper around whichever FlashAttention is installed."""
    from transformers.modeling_flash_attention_utils import _flash_attention_forward

    return _flash_attention_forward(*args, **named)
