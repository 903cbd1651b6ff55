"""What ZeRO keeps on one rank for the weights, the adapter, its gradient and Adam."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from egrsd_ds.config.deepspeed_json import load_deepspeed_json, stated
from egrsd_ds.planning.tracing import Sizes

_FP32 = 4
_LIVE_PARAMETERS = 10**9  # DeepSpeed's default for how much ZeRO-3 keeps gathered for reuse


@dataclass(frozen=True)
class ZeroMemory:
    """Bytes on the device, but for `host`."""

    stage: int
    weights: float
    gathered: float  # by ZeRO-3, during any pass
    state: float  # always there: the adapter, a moving teacher's, the fp32 copy and Adam's moments
    gradient: float  # whole on every rank until the step's last backward, at any stage
    update: float  # beside `gradient`, while it is reduced and applied
    host: float  # offloaded
    offloads_weights: bool


def pinned(tensors: Iterable[float], itemsize: int) -> int:
    """Bytes of page-locked memory for tensors of these sizes. torch rounds each up to 2ⁿ."""
    return sum(1 << (math.ceil(size) * itemsize - 1).bit_length() for size in tensors)


def zero_memory(
    file: str,
    sizes: Sizes,
    hidden_size: int,
    itemsize: int,
    ranks: int,
    *,
    on_gpu: bool,
    moving_teacher: bool,
) -> ZeroMemory:
    config = load_deepspeed_json(file)

    def chosen(key: str, default: float = 0) -> float:
        value = stated(config, f"zero_optimization.{key}")
        return value if isinstance(value, int | float) else default

    def offloads(what: str) -> bool:
        return stated(config, f"zero_optimization.offload_{what}.device") == "cpu"

    stage, share = int(chosen("stage")), sizes.adapter / ranks
    weights = sizes.weights * itemsize
    adapters = sizes.adapter * itemsize * (2 if moving_teacher else 1)
    average = sizes.adapter * _FP32 if moving_teacher else 0
    optimizer = 3 * _FP32 * share
    # The bucket and its fp32 copy for the network; this rank's gradient as reduced, and in fp32.
    bucket = chosen("reduce_bucket_size", max(hidden_size**2, 1 << 24))
    # On a CPU, pages that are never written cost nothing. ZeRO-3's bucket is counted whole anyway.
    filled = min(bucket, sizes.adapter)
    update = (bucket if on_gpu or stage == 3 else filled) * itemsize + filled * _FP32
    update += share * (itemsize + _FP32)
    gathered = host = 0.0
    if stage == 3:
        if itemsize < _FP32:  # it casts the reduced bucket back into a tensor of its own
            update += filled * itemsize
        live = chosen("stage3_max_live_parameters", _LIVE_PARAMETERS)
        gathered = min(live + sizes.largest_module, sizes.weights + sizes.adapter) * itemsize
        weights, adapters = weights // ranks, adapters // ranks
        if offloads("param"):
            if on_gpu and stated(config, "zero_optimization.offload_param.pin_memory"):
                weights = pinned((size / ranks for size in sizes.tensors), itemsize)
            host, weights, adapters = weights + adapters, 0, 0
    if offloads("optimizer"):
        host, optimizer = host + optimizer + _FP32 * share, 0
        update -= _FP32 * share
    state = adapters + average + optimizer
    gradient, away = sizes.adapter * itemsize, stage == 3 and offloads("param")
    return ZeroMemory(stage, weights, gathered, state, gradient, update, host, away)
