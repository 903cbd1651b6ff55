"""`meta` in a GPU's place, as strict as CUDA is about tensors that are on different devices.

`Strict` only objects. Under `pretend_gpu` the device's tensors have values too, which lie in main
memory beside them, so whole runs work. No CUDA kernel, stream or graph takes part.
"""

import functools
import warnings
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from unittest.mock import patch

import torch
from deepspeed.accelerator import get_accelerator
from deepspeed.runtime.zero import linear, partition_parameters
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only
from transformers import PreTrainedModel

from egrsd_ds import world
from egrsd_ds.models import activations, verification
from egrsd_ds.models.quantization import import_bitsandbytes
from egrsd_ds.rollout import decoding, hybrid, recording, replay
from egrsd_ds.training import teacher_passes

aten = torch.ops.aten
CPU, META = torch.device("cpu"), torch.device("meta")
_SAME_KIND = "_has_compatible_shallow_copy_type"
_INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
# Beside the pointwise operators, these take a host tensor of no dimensions as a number.
_TAKE_NUMBERS = (aten.fill_, aten.masked_fill_, aten.floor_divide, aten.rsub, *_INDEXING)
_BY_DEVICE = (
    activations.LONG_PASS,
    activations.MLP_TILE,
    activations.MICRO_BATCH_TOKENS,
    decoding.STEPS_PER_LOOK,
    decoding.PREFILL_TOKENS,
    hybrid.CACHE_SHARE,
    replay._SHRUNK,
    teacher_passes.OWN_PASS,
    verification._LIMIT,
)


class Strict(TorchDispatchMode):
    """Raises where CUDA would. By itself, `meta` takes host tensors in many operators."""

    def __init__(self):
        super().__init__()
        self.faults = []  # also those that a fallback has caught

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        given = tree_leaves((args, kwargs))
        tensors = [x for x in given if isinstance(x, Tensor)]
        if kwargs.get("device") != META and all(x.is_cpu for x in tensors):
            return func(*args, **kwargs)
        if any(isinstance(x, torch.Generator) for x in given):
            self.refuse(f"{func} draws on the device from the host's generator")
        if not all(x.is_cpu for x in tensors) and _misplaced(func, args, kwargs, tensors):
            self.refuse(f"Expected all tensors to be on the same device in {func}")
        return self.run(func, args, kwargs)

    def refuse(self, fault):
        self.faults.append(fault)
        raise RuntimeError(fault)

    def run(self, func, args, kwargs):
        return func(*args, **kwargs)


def _misplaced(func, args, kwargs, tensors):
    hosts, family = [x for x in tensors if x.is_cpu], func.overloadpacket
    if not hosts or family is aten.copy_:
        return False
    if family in _INDEXING:  # the host's indices serve on the device, but not the reverse
        if args[0].is_cpu:
            return True
        hosts = [x for x in hosts if not any(x is index for index in args[1])]
    written = kwargs.get("out", args[0]) if func._schema.is_mutable else None
    numbers = torch.Tag.pointwise in func.tags or family in _TAKE_NUMBERS
    return any(x.dim() or x is written or not numbers for x in hosts)


class _WithValues(Strict):
    def run(self, func, args, kwargs):
        if recording._is_view(func) or func.overloadpacket is aten.set_:
            return func(*args, **kwargs)
        if func is aten.empty_like.default:  # transformers builds its models on the true `meta`
            made = func(*args, **kwargs | {"device": CPU})
            return made if kwargs.get("device") == CPU else _on_device(made)
        originals = {}

        def unwrapped(x):
            if x.is_meta and not hasattr(x.untyped_storage(), "values"):
                self.refuse(f"{func} got a tensor that was made past the dispatcher")
            values = x if x.is_cpu else _values(x)
            originals[id(values)] = x
            return values

        def wrapped(values):
            if (x := originals.get(id(values))) is None:
                return values if kwargs.get("device") == CPU else _on_device(values)
            if x.shape != values.shape:  # it was given as `out`
                x.resize_(values.shape)
            return x

        given, named = tree_map_only(Tensor, unwrapped, (args, kwargs))
        named |= {"device": CPU} if named.get("device") else {}
        if func._overloadname.startswith("dtype") and func.overloadpacket in (aten.mm, aten.addmm):
            # Only CUDA gives a 16-bit product in float32.
            func, given = func.overloadpacket, [x.float() for x in given[:-1]]
        elif func is aten.histc.default:  # and only it counts integers
            return wrapped(func(given[0].float(), *given[1:], **named).to(given[0].dtype))
        return tree_map_only(Tensor, wrapped, func(*given, **named))


def _values(x):
    values = x.untyped_storage().values
    return torch.empty(0, dtype=x.dtype, device=CPU).set_(values, *_layout(x))


def _on_device(values):
    storage = torch.UntypedStorage(values.untyped_storage().nbytes(), device=META)
    storage.values = values.untyped_storage()
    return torch.empty(0, dtype=values.dtype, device=META).set_(storage, *_layout(values))


def _layout(x):
    return x.storage_offset(), x.shape, x.stride()


def _by_way_of_the_host(make):
    """torch drops the data that it is given for `meta`."""

    @functools.wraps(make)
    def made(data, *args, device=None, **named):
        if device is None or torch.device(device) != META or isinstance(data, Tensor):
            return make(data, *args, device=device, **named)
        return make(data, *args, device=CPU, **named).to(META)

    return made


def _with_lists_on_the_host(index):
    """For the same reason, in `x[[1, 2]]`."""

    def indexed(self, where, *value):
        if self.is_meta:
            parts = where if isinstance(where, tuple) else (where,)
            where = tuple(torch.tensor(x) if isinstance(x, list) else x for x in parts)
        return index(self, where, *value)

    return indexed


def _new_tensor(self, data, dtype=None, device=None):
    return torch.tensor(data, dtype=dtype or self.dtype, device=device or self.device)


def _quantizing_on_the_device():
    """bitsandbytes quantizes a weight as it moves to any device but `meta`."""
    import_bitsandbytes()
    from bitsandbytes.nn import Params4bit

    move = Params4bit.to

    def moved(self, *args, **named):
        is_new = self.is_meta and not self.bnb_quantized
        return self._quantize(META) if is_new else move(self, *args, **named)

    return patch.object(Params4bit, "to", moved)


@contextmanager
def pretend_gpu(four_bits=False):
    """Jobs inside this block take `meta` as their device, with the sizes that a GPU gets."""
    accelerator, joined = get_accelerator(), world.join_world()
    tensor = _by_way_of_the_host(torch.tensor)
    with META:  # torch lists its constructors once, and must not find the replaced ones
        torch.empty(0)
    with ExitStack() as stack:
        for change in (
            patch.object(world, "_world", replace(joined, device=META)),
            patch.object(accelerator, "device_name", lambda *_: "meta"),
            patch.object(accelerator, "current_device_name", lambda: "meta"),
            patch.object(torch, "tensor", tensor),
            patch.object(partition_parameters, "_orig_torch_tensor", tensor),  # ZeRO-3 restores it
            patch.object(torch, "as_tensor", _by_way_of_the_host(torch.as_tensor)),
            patch.object(Tensor, "new_tensor", _new_tensor),
            patch.object(linear, "_get_autocast_device_type", lambda _: "cpu"),  # `meta` has none
            patch.object(Tensor, "__getitem__", _with_lists_on_the_host(Tensor.__getitem__)),
            patch.object(Tensor, "__setitem__", _with_lists_on_the_host(Tensor.__setitem__)),
            patch.object(PreTrainedModel, "set_use_kernels", lambda *_: None),  # none for `meta`
            *([_quantizing_on_the_device()] if four_bits else []),
            *(patch.dict(table, meta=table["cuda"]) for table in _BY_DEVICE),
        ):
            stack.enter_context(change)
        # As with CUDA, a parameter keeps its identity as it moves, and so its ties.
        kernels = stack.enter_context(torch.library._scoped_library("aten", "IMPL"))
        with warnings.catch_warnings(action="ignore"):  # that torch's own kernel is replaced
            kernels.impl(_SAME_KIND, lambda *_: True, "CompositeImplicitAutograd")
        mode = stack.enter_context(_WithValues())
        yield META
    assert not mode.faults
