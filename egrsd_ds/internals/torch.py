"""PyTorch's private names."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from datetime import timedelta
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor, nn
from torch.distributed import distributed_c10d
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

__all__ = ["TorchDispatchMode", "tree_leaves"]

CPU_ATTENTION = torch.ops.aten._scaled_dot_product_flash_attention_for_cpu.default
CAST = torch.ops.aten._to_copy.default
UNSAFE_VIEW = torch.ops.aten._unsafe_view.default


def version(tensor: Tensor) -> int:
    """How many times the tensor has been changed in place."""
    return tensor._version


def viewed(tensor: Tensor) -> Tensor:
    """The tensor of which this is a view, or else itself."""
    return tensor if tensor._base is None else tensor._base


def graph_is_kept() -> bool:
    """Whether the running backward pass was asked to retain its graph."""
    return torch._C._autograd._get_current_graph_task_keep_graph()  # type: ignore[attr-defined]


def child_slots(module: nn.Module) -> dict[str, Any]:
    """The module's own table of children. Writing to it skips `__setattr__`, which is slow."""
    return module._modules


def drop_tensors(module: nn.Module) -> None:
    """Remove a module's own parameters and buffers."""
    module._parameters.clear()
    module._buffers.clear()


def schema(operator: Any) -> Any:
    """An operator's signature, with its arguments and whether it writes to one."""
    return operator._schema


def kernel(operator: Any) -> Callable[..., Any]:
    """An operator without its Python wrapper."""
    return operator._op


def builtin_linear() -> AbstractContextManager:
    """Puts torch's own `linear` back inside the block. ZeRO-3 replaces it for good."""
    return patch.object(nn.functional, "linear", torch._C._nn.linear)


def onednn_pack(weight: Tensor, rows: int) -> Tensor:
    """A copy of a matrix in oneDNN's layout. The operator is torch.compile's."""
    return torch.ops.mkldnn._reorder_linear_weight(weight, rows)


def onednn_linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """x Wᵀ + b through oneDNN, for a plain or a packed `weight` [out, in]."""
    return torch.ops.mkldnn._linear_pointwise(x, weight, bias, "none", [], "")


def remove_bytecode_hooks(kind: type) -> None:
    """Make torch.compile forget the hooks that are methods of objects of this class."""
    from torch._dynamo.convert_frame import _bytecode_hooks

    for key, hook in list(_bytecode_hooks.items()):
        if isinstance(getattr(hook, "__self__", None), kind):
            del _bytecode_hooks[key]


def default_store() -> Any:
    """The key-value store of the default process group."""
    return distributed_c10d._get_default_store()


def set_default_timeouts(timeout: timedelta) -> None:
    """For the process groups that libraries make without naming a timeout."""
    vars(distributed_c10d).update(default_pg_timeout=timeout, default_pg_nccl_timeout=timeout)


def process_groups() -> dict[str, Any]:
    """All of this process's groups by name, those of DeepSpeed and vLLM too."""
    return {name: group for group, name in distributed_c10d._world.pg_names.copy().items()}


def collectives_started(group: Any) -> int:
    """How many collectives a group has begun. Raises RuntimeError if its backend does not count."""
    return group._get_sequence_number_for_group()


# What the pickled index of a distributed checkpoint is made of, beside dtypes.
CHECKPOINT_INDEX_NAMES = {
    *(
        ("torch.distributed.checkpoint.metadata", name)
        for name in (
            *("Metadata", "MetadataIndex", "StorageMeta", "TensorStorageMetadata"),
            *("ChunkStorageMetadata", "TensorProperties", "_MEM_FORMAT_ENCODING"),
        )
    ),
    ("torch.distributed.checkpoint.filesystem", "_StorageInfo"),
    ("torch.serialization", "_get_layout"),
    ("torch", "Size"),
    ("pathlib", "PosixPath"),
    ("pathlib._local", "PosixPath"),
}
