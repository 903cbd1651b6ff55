"""Records a function's tensor operations once, to run them again with no Python in between.

On a GPU the recording is a CUDA graph. On a CPU it is a list of operators that write into the same
tensors each time, so it needs no compiler. Both ask the same of the function: its inputs stay in
the same memory with the same shapes, and it never reads a tensor's value on the host.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from egrsd_ds.internals.torch import (
    CAST,
    CPU_ATTENTION,
    UNSAFE_VIEW,
    TorchDispatchMode,
    kernel,
    schema,
)

aten = torch.ops.aten

_MOST_BYTES = 1 << 28  # of results that a CPU's recording holds
_HOST_READS = (Tensor.tolist, Tensor.numpy, Tensor.__array__)  # which reach no operator
_INDEXING = (aten.index.Tensor, aten.index_put.default, aten.index_put_.default)


class Unrecordable(Exception):
    """Why a function cannot be recorded, as a clause."""


def record(function: Callable[[], Tensor], device: torch.device) -> Callable[[], Tensor]:
    """`function` must have run before, and running it twice must do no harm.

    The replay returns the same tensor each time, with new values.
    """
    with _NoHostReads(), _Screen(device) if device.type != "cpu" else _Tape(device) as watched:
        output = function()
    if isinstance(watched, _Tape):
        return functools.partial(_play, watched.steps, output)
    return _cuda_graph(function) if device.type == "cuda" else function


def _play(steps: list[Callable[[], object]], output: Tensor) -> Tensor:
    for step in steps:
        step()
    return output


def _cuda_graph(function: Callable[[], Tensor]) -> Callable[[], Tensor]:
    graph, stream = torch.cuda.CUDAGraph(), _capture_stream(torch.cuda.current_device())
    stream.wait_stream(torch.cuda.current_stream())
    # Not `torch.cuda.graph`, which empties the allocator's cache each time.
    with torch.cuda.stream(stream):
        function()  # cuBLAS sets up a workspace for each new stream
        stream.synchronize()
        graph.capture_begin(capture_error_mode="thread_local")  # NCCL's threads go on working
        try:
            output = function()
        except BaseException:
            with suppress(RuntimeError):  # it would only say that there was an earlier error
                graph.capture_end()
            raise
        graph.capture_end()
    torch.cuda.current_stream().wait_stream(stream)
    return functools.partial(_play, [graph.replay], output)


@functools.cache
def _capture_stream(device: int) -> Any:
    return torch.cuda.Stream(device)


class _NoHostReads(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _HOST_READS:
            raise Unrecordable("it reads a tensor on the host")
        return func(*args, **(kwargs or {}))


class _Screen(TorchDispatchMode):
    """Objects to an operator whose effect a replay would not repeat."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self._device = device.type

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _INDEXING:
            waits = any(x.dtype == torch.bool for x in _tensors(args[1]))
        else:
            waits = _depends_on_values(func)
        if waits:
            raise Unrecordable(f"{func} hands a tensor's values to the host")
        if self._device != "cpu" and any(x.is_cpu and x.dim() for x in _tensors(args)):
            raise Unrecordable(f"{func} takes a tensor from the host")
        return self._run(func, args, kwargs or {})

    def _run(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        return func(*args, **kwargs)


class _Tape(_Screen):
    """Holds on to every result, so that a view of one stays valid and need not be made again."""

    def __init__(self, device: torch.device) -> None:
        super().__init__(device)
        self.steps: list[Callable[[], object]] = []
        self._bytes = 0
        self._masks: dict[int, _Mask] = {}  # by address

    def _run(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        result = func(*args, **kwargs)
        if func is aten.lift_fresh.default:  # a literal, which later operators may overwrite
            self.steps.append(functools.partial(result.detach().copy_, result.clone()))
        if _is_view(func):
            return result
        given, named = _pinned(args), {name: _pinned(value) for name, value in kwargs.items()}
        outputs = [x.detach() for x in _tensors([result])]
        if schema(func).is_mutable:
            self._masks = {at: own for at, own in self._masks.items() if not own.is_in(outputs)}
            self.steps.append(functools.partial(kernel(func), *given, **named))
            return result
        self._bytes += sum(x.nbytes for x in outputs)
        if self._bytes > _MOST_BYTES:
            raise Unrecordable("its intermediate results are too large to hold")
        if func in (aten.clone.default, CAST):
            self.steps.append(functools.partial(outputs[0].copy_, given[0]))
        elif func is CPU_ATTENTION and len(given) == 3 and named.get("attn_mask") is not None:
            mask, (q, k, v) = self._mask(named.pop("attn_mask")), given
            self.steps.append(functools.partial(mask.attend, q, k, v, outputs[0], **named))
        elif variant := _out_variant(func):
            targets = dict(zip(variant[1], outputs, strict=True))
            self.steps.append(functools.partial(kernel(variant[0]), *given, **named, **targets))
        elif outputs:
            self.steps.append(functools.partial(_copy_results, func, given, named, outputs))
        return result

    def _mask(self, whole: Tensor) -> "_Mask":
        """The layers share a mask, which is looked at once in each replay."""
        own = self._masks.get(whole.data_ptr())
        if own is None or not own.whole.is_set_to(whole):
            own = self._masks[whole.data_ptr()] = _Mask(whole)
            self.steps.append(own.look)
        return own


class _Mask:
    """Spares attention the keys at the end that no row sees. Looking costs a CPU no wait."""

    def __init__(self, whole: Tensor) -> None:
        self.whole = self._seen = whole
        self._keys: int | None = None

    def is_in(self, written: list[Tensor]) -> bool:
        own = self.whole.untyped_storage().data_ptr()
        return any(x.untyped_storage().data_ptr() == own for x in written)

    def look(self) -> None:
        seen = (self.whole > -torch.inf).flatten(0, -2).any(0).nonzero()
        broadcast = self.whole.shape[-1] == 1 or not len(seen)
        self._keys = None if broadcast else int(seen[-1]) + 1
        self._seen = self.whole[..., : self._keys].contiguous()

    def attend(self, q: Tensor, k: Tensor, v: Tensor, output: Tensor, **named: Any) -> None:
        if self._keys is not None:
            k, v = k.narrow(2, 0, self._keys), v.narrow(2, 0, self._keys)
        output.copy_(CPU_ATTENTION(q, k, v, attn_mask=self._seen, **named)[0])


def _copy_results(func: Any, args: Any, kwargs: dict[str, Any], outputs: list[Tensor]) -> None:
    for output, result in zip(outputs, _tensors([func(*args, **kwargs)]), strict=True):
        output.copy_(result)


def _tensors(values: Any) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)


def _pinned(value: Any) -> Any:
    """The same memory, under shapes that an operator such as `squeeze_` cannot change later."""
    if isinstance(value, list | tuple):
        return [_pinned(item) for item in value]
    return value.detach() if isinstance(value, Tensor) and not value.is_mkldnn else value


@functools.cache
def _depends_on_values(func: Any) -> bool:
    return bool({torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & {*func.tags})


@functools.cache
def _is_view(func: Any) -> bool:
    unmarked = UNSAFE_VIEW, aten.unsafe_split.Tensor
    return func.is_view or func in unmarked or torch.Tag.inplace_view in func.tags


@functools.cache
def _out_variant(func: Any) -> tuple[Any, list[str]] | None:
    """The overload that writes into given tensors, and the names under which it takes them."""
    wanted = [(argument.name, str(argument.type)) for argument in schema(func).arguments]
    for name in func.overloadpacket.overloads():
        other = getattr(func.overloadpacket, name)
        outs = [argument.name for argument in schema(other).arguments if argument.is_out]
        rest = [(a.name, str(a.type)) for a in schema(other).arguments if not a.is_out]
        # A generated one only copies the result, and some of those do not work.
        if outs and rest == wanted and torch.Tag.generated not in other.tags:
            return other, outs
    return None
