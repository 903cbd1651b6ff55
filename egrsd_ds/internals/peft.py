"""PEFT's private names."""

from types import SimpleNamespace
from typing import Any

from peft import PeftType
from peft.tuners.tuners_utils import _check_lora_target_modules_mamba


def allows_lora_on(model: Any, name: str) -> bool:
    """False for the projection of Mamba's that a fused kernel reads directly."""
    try:
        _check_lora_target_modules_mamba(SimpleNamespace(peft_type=PeftType.LORA), model, name)
    except ValueError:
        return False
    return True
