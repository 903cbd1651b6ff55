"""DeepSpeed's private names. Importing this does not import DeepSpeed."""

from contextlib import AbstractContextManager
from typing import Any
from unittest.mock import patch


def is_partitioned(weight: Any) -> bool:
    """Whether ZeRO-3 has split a parameter over the ranks."""
    return hasattr(weight, "ds_id")


def whole_shape(weight: Any) -> tuple[int, ...]:
    """A parameter's shape, also while ZeRO-3 has it split."""
    return tuple(getattr(weight, "ds_shape", weight.shape))


def partition_of(weight: Any) -> tuple[int, int]:
    """Where this rank's shard starts in the flattened parameter, and its size with padding."""
    size = weight.ds_tensor.numel()
    return weight.ds_zero_partition_rank * size, size


def has_parked_gradient(weight: Any) -> bool:
    """Whether ZeRO-1 has moved the gradient out of `.grad`, to add it up in another dtype."""
    return getattr(weight, "grad_accum", None) is not None


def skip_shared_memory_op() -> None:
    """On CPU the first run would compile it for minutes, and a killed one leaves a lock behind."""
    import deepspeed

    deepspeed.ops.__compatible_ops__ = {"deepspeed_shm_comm": False}


def without_kernel_injection() -> AbstractContextManager:
    """Keeps the hybrid engine's kernels out of the engine that is made inside the block.

    Those for GPT-2 and Llama know nothing of PEFT's layers. On a GPU their workspace would still
    compile them all, which takes minutes and needs nvcc.
    """
    from deepspeed.runtime import hybrid_engine

    return patch.multiple(hybrid_engine, replace_policies=[], WorkspaceOp=object)
