"""What a vLLM engine inside this process is started for, and why it may not start."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch

from egrsd_ds.config.objects import is_in_memory
from egrsd_ds.errors import first_line
from egrsd_ds.models.architecture import (
    has_experts,
    has_recurrent_layers,
    is_multimodal,
    text_config,
)
from egrsd_ds.models.kv_cache import bytes_per_token
from egrsd_ds.models.source import ModelSource
from egrsd_ds.rollout.vllm_process import contained
from egrsd_ds.servers.commands import LORA_SLOTS
from egrsd_ds.world import World

_CPU_CACHE_BYTES = 256 << 20
_CPU_BLOCK = 128  # tokens


@dataclass(frozen=True)
class EngineShape:
    """What a vLLM engine is started for."""

    dtype: torch.dtype
    max_length: int  # tokens in a prompt and its completion, at most
    rows: int  # sequences decoded at once, at most
    lora_rank: int  # the largest that it will be given; 0 for no adapter at all
    memory_fraction: float  # of a GPU
    sleeps: bool  # it is beside a trainer, and can give its GPU memory back between calls
    tensor_parallel: int = 1
    lora_layers: tuple[str, ...] = ()  # the short names of all that its adapters are on
    stays_awake: bool = False  # from the start, so that its weights never take host memory


def layer_names(tensors: Iterable[str]) -> tuple[str, ...]:
    """Such as q_proj, from the names of an adapter's tensors."""
    return tuple(sorted({name.partition(".lora_")[0].rpartition(".")[2] for name in tensors}))


def unsupported_reason(source: ModelSource, shape: EngineShape, world: World) -> str | None:
    """Why the installed vLLM cannot run this, if it cannot."""
    if is_in_memory(source.location):
        return "it loads a model from its files, and no files hold this one"
    with contained(world):
        from vllm import ModelRegistry
        from vllm.model_executor.models.interfaces import supports_lora
        from vllm.platforms import current_platform

        if current_platform.device_type != world.device.type:
            return f"the installed build is not for this job's device ({world.device.type})"
        if not (shape.lora_rank or shape.sleeps):
            return None
        if shape.lora_rank > LORA_SLOTS[-1]:
            return f"it takes LoRA ranks up to {LORA_SLOTS[-1]}, not {shape.lora_rank}"
        if shape.lora_rank and world.device.type == "cuda" and shape.dtype == torch.float32:
            return "its LoRA kernels for a GPU need --dtype bfloat16"
        for name in source.config.architectures or ():
            known = ModelRegistry.models.get(name)
            try:
                model = None if known is None else known.load_model_cls()
            except Exception as error:  # a multimodal one imports more, such as torchvision
                return f"its {name} does not load ({first_line(error)})"
            if shape.sleeps and (model is None or model.__name__.startswith("Transformers")):
                return f"it would run {name} by rewriting the class that the trainer is using"
            if shape.lora_rank and model is not None and not supports_lora(model):
                return f"it has no LoRA support for {name}"
    return None


def engine_arguments(
    source: ModelSource, shape: EngineShape, device: torch.device
) -> dict[str, Any]:
    """For vLLM's `EngineArgs`."""
    arguments = {
        "model": source.location,
        **source.options,
        "dtype": str(shape.dtype).removeprefix("torch."),
        "max_model_len": shape.max_length,
        "max_num_seqs": shape.rows,
        "skip_tokenizer_init": True,
        "generation_config": "vllm",  # none of the model's own sampling settings
        "logprobs_mode": "raw_logprobs",
        "max_logprobs": -1,  # as many as --top-k, for the sampling mask
        # It joins the launcher's ranks, and groups neighbours into replicas.
        "distributed_executor_backend": "external_launcher",
        "tensor_parallel_size": shape.tensor_parallel,
        "disable_log_stats": True,
        "use_tqdm_on_load": False,
    }
    if is_multimodal(source.config):
        arguments["language_model_only"] = True  # so that it loads no tower
    if shape.lora_rank:
        slot = next(rank for rank in LORA_SLOTS if rank >= shape.lora_rank)
        arguments |= {"enable_lora": True, "max_loras": 1, "max_lora_rank": slot}
        if shape.lora_layers and has_experts(source.config):
            # Otherwise every expert would get LoRA's memory, and a slower kernel.
            arguments["lora_target_modules"] = list(shape.lora_layers)
    if device.type == "cuda":
        return arguments | {
            "gpu_memory_utilization": shape.memory_fraction,
            "enable_sleep_mode": shape.sleeps,
        }
    row = (shape.max_length + 2 * _CPU_BLOCK) * bytes_per_token(
        text_config(source.config), shape.dtype.itemsize
    )
    cache = max(min(shape.rows * row, _CPU_CACHE_BYTES), 2 * row)
    if has_recurrent_layers(source.config):  # whose states the configuration does not size
        cache += _CPU_CACHE_BYTES
    return arguments | {"enforce_eager": True, "kv_cache_memory_bytes": cache}


def refusal(error: Exception, shape: EngineShape) -> str:
    """What to tell the user of an error that came as the engine started."""
    cause = str(error) or repr(error)
    if re.search(r"nvcc|cuda_home|C compiler|Python\.h|ninja", cause, re.IGNORECASE):
        remedy = (
            "It compiles kernels, and this node lacks a tool for that: install a C compiler, "
            "Python's headers and the CUDA toolkit, or use --rollout hybrid"
        )
    elif "memory" not in cause.lower():
        remedy = "--rollout hybrid does not need it"
    elif shape.sleeps:
        remedy = (
            f"--vllm-memory-fraction ({shape.memory_fraction}) must hold the model and one "
            "sequence of --max-length, and fit beside the trainer. `egrsd plan` estimates both"
        )
    else:
        remedy = "Lower --max-new-tokens, or raise --tensor-parallel"
    return f"vLLM cannot start. {remedy}.\nCause: {cause}"
