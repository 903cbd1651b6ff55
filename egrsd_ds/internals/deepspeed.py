"""DeepSpeed's private names. Importing this does not import DeepSpeed."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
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


def shard_of(weight: Any) -> Any:
    """The flat tensor that holds this rank's shard. ZeRO-3 reads it anew for each gather."""
    return weight.ds_tensor


def release_gathered(weight: Any) -> None:
    """Drop every whole parameter that this one's ZeRO-3 engine has kept or prefetched."""
    weight._z3_optimizer.empty_partition_cache()


def is_optimized(weight: Any) -> bool:
    """Whether a ZeRO-3 engine updates this parameter."""
    return hasattr(weight, "_z3_optimizer")


@contextmanager
def without_gathering(weight: Any) -> Iterator[None]:
    """Silence the hooks with which this parameter's ZeRO-3 engine gathers and releases modules."""
    offload = weight._z3_optimizer.parameter_offload
    handles = [offload.fwd_pre_hook, *offload.forward_hooks, *offload.backward_hooks]
    places = [(handle.hooks_dict_ref(), handle.id) for handle in handles]
    own = [(hooks, key, hooks[key]) for hooks, key in places if hooks and key in hooks]
    for hooks, key, _ in own:
        hooks[key] = lambda *_: None  # in its place, since the order of hooks matters
    try:
        yield
    finally:
        for hooks, key, hook in own:
            hooks[key] = hook


def owned_span(weight: Any) -> slice:
    """The entries of the flattened parameter that this rank's optimizer updates."""
    if is_partitioned(weight):
        start, size = partition_of(weight)
        return slice(min(start, weight.ds_numel), min(start + size, weight.ds_numel))
    if weight._hp_mapping is None:
        return slice(0, 0)
    address = weight._hp_mapping.lp_fragment_address
    return slice(address.start, address.start + address.numel)


def owned_state(weight: Any, moment: str | None) -> Any:
    """The optimizer's own fp32 copy of those entries, or a moment of them. Padding may follow."""
    if is_partitioned(weight):
        return weight._z3_optimizer._get_fp32_opt_state_partition(weight, False, moment)[0]
    return weight._hp_mapping.get_hp_fragment(moment)


def sum_gradients_in_place(optimizer: Any) -> None:
    """Have ZeRO-2 add each micro-batch to one fp32 buffer of this rank's share, as it does in bf16.

    In fp32 it would keep two or three, with the whole of each parameter that the share touches.
    In either dtype it would also keep those parameters' own gradients until the pass ends, though
    it has added them to that buffer.
    """
    note = optimizer.copy_grads_in_partition

    def note_and_drop(weight: Any, group: int | None = None) -> None:
        note(weight, group)
        optimizer.clear_grad_attribute(weight)

    optimizer.copy_grads_in_partition = note_and_drop
    optimizer._use_compact_grad_partition_buffer = lambda group: True


def update_fp32_in_place(optimizer: Any, rank: int) -> None:
    """Have ZeRO-1 or 2 update weights that are in fp32 where they lie, as ZeRO-3 does.

    It would keep a second fp32 copy of this rank's share. Call this before the first step.
    """
    shares = (group[rank] for group in optimizer.parallel_partitioned_bit16_groups)
    for master, share in zip(optimizer.single_partition_of_fp32_groups, shares, strict=True):
        if master.dtype == share.dtype and not optimizer.cpu_offload:
            master.data = share.data
    optimizer._link_all_hp_params()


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
