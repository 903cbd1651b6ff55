"""Reads a model's output layer from its files, and none of its other weights."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor, nn

from egrsd_ds.errors import UserError, first_line
from egrsd_ds.models.architecture import skeleton_of
from egrsd_ds.models.base_extras import base_file, stored_files
from egrsd_ds.models.output_layer import TEST_LOGITS, OutputLayer
from egrsd_ds.models.source import ModelSource, loading
from egrsd_ds.models.structure import decoder_layers, find_output_layer

_FLOATS = (torch.float32, torch.bfloat16, torch.float16)


@torch.no_grad()
def load_output_layer(
    source: ModelSource, dtype: torch.dtype, memory_mb: int | None = None
) -> OutputLayer:
    """In main memory, with the scale, cap and bans that the model's own code applies after it."""
    model = skeleton_of(source.config, source.location, source.options)
    OutputLayer(model, None)  # which refuses a model that has none
    layer = find_output_layer(model)
    assert layer is not None
    named = list(model.named_parameters(remove_duplicate=False))
    stored = {
        own: _read(source, [name for name, each in reversed(named) if each is weight], weight.shape)
        for own, weight in layer.named_parameters()
    }
    layers = set(decoder_layers(model))
    for module in list(model.modules()):
        if isinstance(module, nn.ModuleList) and layers & set(module):
            del module[:]
    model.to_empty(device="cpu")  # of which no more is touched than two tokens need
    for buffer in model.buffers():
        buffer.zero_()
    output = OutputLayer(model, memory_mb)
    _calibrate(output, model.eval(), source.location)
    for name, tensor in stored.items():
        setattr(output, name, nn.Parameter(tensor.to(dtype), requires_grad=False))
    output.release_model()
    return output


def _read(source: ModelSource, names: list[str], shape: torch.Size) -> Tensor:
    """The first of these tied tensors that is stored, under whichever prefix."""
    with loading(source.location):
        files = stored_files(source)
        endings = ["." + ".".join(name.split(".")[-2:]) for name in names]
        found = [x for end in endings for x in sorted(files, key=len) if f".{x}".endswith(end)]
        for key in found:
            path = base_file(source, files[key]) or Path(source.location, files[key])
            try:
                with safe_open(path, "pt") as file:
                    tensor = file.get_tensor(key)
            except SafetensorError as error:
                raise UserError(f"{path} is damaged: {error}") from error
            if tensor.shape == shape and tensor.dtype in _FLOATS:
                return tensor.clone()
    raise UserError(
        f"{source.location} has no {names[0]} in safetensors files, or only a quantized one, and "
        "a served teacher's output layer is applied here."
    )


def _calibrate(output: OutputLayer, model: Any, name: str) -> None:
    """Run what is left of the model around its layers."""

    def fill(_module: nn.Module, _inputs: Any, result: Any) -> None:
        result[0].fill_(1)

    with ExitStack() as running:
        running.enter_context(model.base_model.register_forward_hook(fill))
        tap = running.enter_context(output.tapped(torch.device("cpu"), torch.tensor(TEST_LOGITS)))
        try:
            logits = model(input_ids=torch.zeros(1, 2, dtype=torch.long), use_cache=False).logits
        except Exception as error:  # a model's code may raise anything
            raise UserError(
                f"{name} cannot be a served teacher, since its output layer does not run without "
                f"its other layers ({first_line(error)}). Run it without a server."
            ) from error
    if tap.hidden is None or not tap.hidden.eq(1).all():
        raise UserError(
            f"{name} cannot be a served teacher, since it changes its last hidden states before "
            "its output layer. Run it without a server."
        )
    output.calibrate(logits[0])
