"""vLLM's private names. Importing this does not import vLLM."""

from typing import Any
from unittest.mock import patch


def ignored_lora_layers(worker: Any, adapter: int) -> list[str]:
    """The layers of a loaded adapter that vLLM has no place for, and passes over in silence."""
    manager = worker.model_runner.lora_manager._adapter_manager
    return sorted(manager.get_adapter(adapter).loras.keys() - manager.modules.keys())


def shut_down_keeping_process_group(engine: Any) -> None:
    """End an engine. By itself it would destroy the job's process group too."""
    from vllm.distributed import parallel_state

    with patch.object(parallel_state, "destroy_distributed_environment"):
        engine.engine_core.shutdown()
