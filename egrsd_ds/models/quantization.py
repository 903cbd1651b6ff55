"""A frozen base in 4 bits, through bitsandbytes: loading it, keeping it safe, and widening it."""

import importlib
import importlib.util
import logging
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from transformers import BitsAndBytesConfig
from transformers.pytorch_utils import Conv1D
from transformers.quantizers.quantizers_utils import should_convert_module

from egrsd_ds.errors import UserError, first_line
from egrsd_ds.models.architecture import stored_quantization, text_config
from egrsd_ds.models.structure import decoder_layers

INSTALL = "pip install 'bitsandbytes>=0.50,<0.51'"
_BLOCK = 64  # weights that share one scale


def import_bitsandbytes() -> None:
    """Import it if it is installed, before PEFT does so for any adapter.

    On a CPU with AVX512-BF16, its import would download and run a kernel that we never use.
    """
    if "bitsandbytes" in sys.modules or importlib.util.find_spec("bitsandbytes") is None:
        return
    logging.getLogger("bitsandbytes.backends.cpu.ops").setLevel(logging.ERROR)
    kernels = sys.modules.get("kernels")
    sys.modules["kernels"] = None  # type: ignore[assignment]
    try:
        importlib.import_module("bitsandbytes")
    except (ImportError, RuntimeError, OSError) as error:
        raise UserError(
            f"bitsandbytes does not load ({first_line(error)}). Install it again, or remove it."
        ) from error
    finally:
        del sys.modules["kernels"]
        sys.modules.update({"kernels": kernels} if kernels else {})


def is_four_bit(layer: nn.Module) -> bool:
    library = sys.modules.get("bitsandbytes")
    return library is not None and isinstance(layer, library.nn.Linear4bit)


def quantizable_layers(skeleton: Any) -> dict[str, Any]:
    """By name, the layers of an unquantized model that it has in 4 bits once it is loaded.

    Those are the plain linear layers inside the language model's decoder layers, unless the
    checkpoint has chosen otherwise.
    """
    blocks = decoder_layers(skeleton.get_decoder())
    inside = {layer for block in blocks for layer in block.modules()}
    skipped = stored_quantization(skeleton.config).get("llm_int8_skip_modules")
    return {
        name: layer
        for name, layer in _linear_layers(skeleton)
        if layer in inside and should_convert_module(name, skipped)
    }


def _linear_layers(model: nn.Module) -> Iterator[tuple[str, nn.Module]]:
    return ((n, x) for n, x in model.named_modules() if type(x) in (nn.Linear, Conv1D))


def bytes_per_weight(config: Any) -> float:
    """Half a byte, and a block's scale in float32, or in one byte where the checkpoint has that."""
    nested = stored_quantization(config).get("bnb_4bit_use_double_quant")
    return 0.5 + (1 + 4 / 256 if nested else 4) / _BLOCK


def loading_options(skeleton: Any, config: Any, dtype: torch.dtype) -> dict[str, Any]:
    """The arguments with which `from_pretrained` quantizes each tensor as it reads it."""
    if stored_quantization(config):
        return {"dtype": dtype}
    chosen = quantizable_layers(skeleton)
    if not chosen:
        raise UserError(
            f"{type(skeleton).__name__} has no linear layer that can be kept in 4 bits. Use "
            "--quantize none."
        )
    quantization = BitsAndBytesConfig(
        load_in_4bit=True,
        bnb_4bit_quant_type="nf4",
        llm_int8_skip_modules=[name for name, _ in _linear_layers(skeleton) if name not in chosen],
    )
    # Nothing is rounded before it is quantized, so every --dtype has the same 4-bit weights.
    stored = config.dtype or text_config(config).dtype or torch.float32
    return {"dtype": torch.promote_types(stored, dtype), "quantization_config": quantization}


def make_trainable(model: nn.Module, dtype: torch.dtype) -> None:
    """Have each 4-bit layer compute in `dtype`, and pass gradients in evaluation mode."""
    layer: Any
    for layer in filter(is_four_bit, model.modules()):
        # With this, a pass without gradients repacks the weight for a kernel that has no backward.
        layer.support_avx512bf16_for_cpu = False
        # A checkpoint may store the packed bits as floats, which DeepSpeed would round.
        layer.weight.data = layer.weight.data.view(torch.uint8)
        layer.quant_storage = layer.weight.quant_storage = torch.uint8
        # The backward pass widens the weight to the second of these.
        layer.compute_dtype = layer.weight.quant_state.dtype = dtype
        layer.compute_type_is_set = True


@contextmanager
def checking(model: nn.Module) -> Iterator[None]:
    """For a model's first passes. Its code may take a 4-bit weight for a matrix of floats."""

    def check(_layer: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        if inputs and not inputs[0].is_floating_point():
            raise UserError(f"{type(model).__name__} casts a layer's input to its weight's dtype.")

    with ExitStack() as hooks:
        for layer in filter(is_four_bit, model.modules()):
            hooks.enter_context(layer.register_forward_pre_hook(check))
        try:
            yield
        except UserError as error:
            raise UserError(
                f"{error} It was loaded in 4 bits, so try its unquantized weights, with "
                "--quantize none."
            ) from error


def identifying_values(weight: Any) -> Tensor:
    """A weight's values, or the scales of a 4-bit one, which no device or dtype changes."""
    state = getattr(weight, "quant_state", None)
    return weight.detach() if state is None else state.absmax


def dequantize(model: Any, dtype: torch.dtype) -> None:
    """Widen any 4-bit matrices to `dtype`. transformers' own way leaves GPT-2's transposed."""
    layer: Any
    for name, layer in [(n, x) for n, x in model.named_modules() if is_four_bit(x)]:
        state = layer.weight.quant_state
        state.dtype = dtype
        matrix = sys.modules["bitsandbytes"].functional.dequantize_4bit(layer.weight.data, state)
        with torch.device("meta"):
            if layer.source_cls is Conv1D:
                plain, matrix = Conv1D(layer.out_features, layer.in_features), matrix.T
            else:
                plain = nn.Linear(layer.in_features, layer.out_features)
        plain.weight, plain.bias = nn.Parameter(matrix.contiguous(), False), layer.bias
        model.set_submodule(name, plain)
    if quantizer := getattr(model, "hf_quantizer", None):
        quantizer.remove_quantization_config(model)
        model.is_loaded_in_4bit = False
