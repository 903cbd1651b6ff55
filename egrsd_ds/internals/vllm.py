"""vLLM's private names. Importing this does not import vLLM."""

import gc
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor, nn

from egrsd_ds.internals.torch import remove_bytecode_hooks


def ignored_lora_layers(worker: Any, adapter: int) -> list[str]:
    """The layers of a loaded adapter that vLLM has no place for, and passes over in silence."""
    manager = worker.model_runner.lora_manager._adapter_manager
    return sorted(manager.get_adapter(adapter).loras.keys() - manager.modules.keys())


@torch.no_grad()
def reload_model(worker: Any, tensors: Iterable[tuple[str, Tensor]] | None) -> list[str]:
    """Load `tensors`, or else the model's files, and return the layers that they did not fill.

    This is vLLM's `reload_weights`, which builds one layer at a time, puts it in its kernel's
    layout and copies it into the memory that CUDA graphs have recorded. By itself that goes wrong
    in silence in the four ways that the comments here name.
    """
    from vllm.config import set_current_vllm_config
    from vllm.model_executor.model_loader import get_model_loader
    from vllm.model_executor.model_loader.reload import layerwise

    model, config = worker.get_model(), worker.vllm_config
    if tensors is None:
        tensors = get_model_loader(config.load_config).get_all_weights(config.model_config, model)
    else:  # It keeps each tensor until its layer is complete, and ours may not last that long.
        tensors = ((name, tensor.clone()) for name, tensor in tensors)
    held = {layer: set(layer.parameters(recurse=False)) for layer in model.modules()}
    # It would warn at every step of layers that need nothing, such as the rotary embedding.
    with set_current_vllm_config(config), patch.object(layerwise, "logger"):
        _pack_cpu_experts_anew(model)
        layerwise.initialize_layerwise_reload(model)
        try:
            model.load_weights(iter(tensors))
            # A layer that gets nothing stays as it was, and one that gets a part holds garbage.
            unfilled = {layer for layer in held if not _is_filled(layer)}
            untouched = {x for x in unfilled if not layerwise.get_layerwise_info(x).loaded_weights}
        finally:
            layerwise.finalize_layerwise_reload(model, config.model_config)
        fresh = set().union(*(own for layer, own in held.items() if layer not in unfilled))
        tied = {layer for layer in untouched if held[layer] <= fresh}
        # A tied output layer gets no tensor of its own, so on a CPU it keeps its old packed copy.
        for layer in tied:
            if method := getattr(layer, "quant_method", None):
                method.process_weights_after_loading(layer)
    missing = unfilled - tied
    return [name for name, layer in model.named_modules() if layer in missing]


def _is_filled(layer: nn.Module) -> bool:
    """During a reload, whether every entry of its own parameters has come."""
    from vllm.model_executor.layers.vocab_parallel_embedding import VocabParallelEmbedding
    from vllm.model_executor.model_loader.reload import layerwise, meta, utils

    info = layerwise.get_layerwise_info(layer)
    if not info.can_load():  # it was complete, and has been put in place
        return True
    own = dict(layer.named_parameters(recurse=False))
    names = own.keys() - meta.SKIP_LOAD_TENSORS
    if isinstance(layer, VocabParallelEmbedding):  # whose padding never comes
        return names <= {name for name, _ in info.loaded_weights}
    return info.load_numel >= sum(utils.get_tensor_load_numel(own[name]) for name in names)


def _pack_cpu_experts_anew(model: nn.Module) -> None:
    """Their kernel packs the weights only as it is made, and would misread any that come later."""
    from vllm.platforms import current_platform

    for layer in model.modules() if current_platform.is_cpu() else ():
        method: Any = getattr(layer, "quant_method", None)
        if getattr(method, "moe_kernel", None) is not None:
            method.moe_kernel = None


class Start:
    """One start of an engine. It holds the parts that a failure would leave out of reach."""

    def __init__(self) -> None:
        self._parts: dict[type, Any] = {}

    @contextmanager
    def watched(self, meet: Callable[[], object]) -> Iterator[None]:
        """Start it inside. It calls `meet` wherever it is about to wait for all ranks of the job.

        That is before it makes its groups, and before the ranks settle the size of the cache.
        """
        from vllm.v1.engine.core_client import InprocClient
        from vllm.v1.executor.abstract import Executor
        from vllm.v1.worker import gpu_worker  # the CPU's worker joins through it too

        join, measure = gpu_worker.init_distributed_environment, Executor.determine_available_memory

        def joining(*args: Any, **named: Any) -> None:
            meet()
            join(*args, **named)

        def measuring(executor: Any) -> list[int]:
            memory = measure(executor)
            meet()
            return memory

        with (
            self._keeping(Executor),
            self._keeping(InprocClient),
            patch.object(gpu_worker, "init_distributed_environment", joining),
            patch.object(Executor, "determine_available_memory", measuring),
        ):
            yield

    def abandon(self) -> None:
        """Free all that it made. The next engine would take up its groups, suitable or not."""
        from vllm.distributed import parallel_state
        from vllm.v1.engine.core_client import InprocClient
        from vllm.v1.executor.abstract import Executor

        _free_model(self._parts.pop(Executor, None))
        with patch.object(parallel_state, "destroy_distributed_environment"):
            # A finished client would destroy the job's process group when it is collected.
            if hasattr(client := self._parts.pop(InprocClient, None), "_finalizer"):
                client.shutdown()
            else:
                parallel_state.cleanup_dist_env_and_memory()

    def _keeping(self, kind: Any) -> AbstractContextManager:
        build = kind.__init__

        def building(part: Any, *args: Any, **named: Any) -> None:
            self._parts[kind] = part
            build(part, *args, **named)

        return patch.object(kind, "__init__", building)


def shut_down_keeping_process_group(engine: Any) -> None:
    """End an engine. By itself it would destroy the job's process group too."""
    from vllm.distributed import parallel_state

    _free_model(engine.model_executor)
    with patch.object(parallel_state, "destroy_distributed_environment"):
        engine.engine_core.shutdown()


def _free_model(executor: Any) -> None:
    """However far it got. The tensors go first, and then the pools that they came from."""
    from vllm.compilation.wrapper import TorchCompileWithNoGuardsWrapper
    from vllm.device_allocator.cumem import CuMemAllocator

    pools = CuMemAllocator.instance
    if pools is not None:  # a part is unmapped if sleeping or waking failed halfway
        pools.wake_up()
    remove_bytecode_hooks(TorchCompileWithNoGuardsWrapper)  # each keeps its model alive
    worker = getattr(getattr(executor, "driver_worker", None), "worker", None)
    if worker is not None and getattr(worker, "model_runner", None) is not None:
        with suppress(Exception):  # one that is half built may lack what this clears
            worker.model_runner.shutdown()
        worker.model_runner = None
    gc.unfreeze()
    gc.collect()
    if pools is not None:
        pools.release_pools()
