"""The footprint of an adapter on frozen weights."""

from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.planning.footprint import Footprint
from egrsd_ds.planning.parts import ADAPTER, FP32, WEIGHTS, Traffic
from egrsd_ds.planning.tracing import Sizes
from egrsd_ds.planning.workload import Workload
from egrsd_ds.planning.zero import Zero


def lora_footprint(
    settings: TrainSettings, sizes: Sizes, zero: Zero, work: Workload, capacity: float
) -> Footprint:
    itemsize, share = zero.itemsize, sizes.adapter / zero.ranks
    moving = settings.method.teacher in ("ema", "copy")
    whole = sizes.adapter * itemsize
    weights, host = zero.weights(sizes)
    adapters, average = whole * (1 + moving), sizes.adapter * FP32 * moving
    master, moments = FP32 * share, 2 * FP32 * share
    # The bucket and its fp32 copy for the network; this rank's gradient as reduced, and in fp32.
    # On a CPU, pages that are never written cost nothing. ZeRO-3's bucket is counted whole anyway.
    filled = min(zero.bucket, sizes.adapter)
    update = (zero.bucket if zero.on_gpu or zero.stage == 3 else filled) * itemsize + filled * FP32
    update += share * (itemsize + FP32)
    if zero.stage == 3:
        if itemsize < FP32:  # it casts the reduced bucket back into a tensor of its own
            update += filled * itemsize
        adapters //= zero.ranks
    if zero.offloads("param"):
        host, adapters = host + adapters, 0
    if zero.offloads("optimizer"):
        host, master, moments = host + master + moments + FP32 * share, 0, 0
        update -= FP32 * share
    if settings.loop.guard:  # rank 0's copies of the adapter before this step and the last
        host += 2 * whole
    # In bf16, the gradients of several micro-batches are added up in an fp32 copy.
    sums = FP32 * sizes.adapter * (itemsize < FP32 and work.sequences > 1)
    # A checkpoint is the adapter and two moments in fp32: as tensors, then as bytes.
    saving = 2 * 3 * FP32 * sizes.adapter
    return Footprint(
        resident={WEIGHTS: weights, ADAPTER: adapters + average + master + moments},
        gathered=zero.kept_for_reuse(sizes) + sizes.widened * itemsize,
        moments=moments,
        gradient={ADAPTER: whole + sums},  # whole on every rank, at any stage
        update={ADAPTER: whole + update},
        save={ADAPTER: saving},
        handover={ADAPTER: 2 * whole},  # a copy, then that copy flat
        host={ADAPTER: host},
        host_peak=saving,
        vllm_host=2 * whole,
        traffic=Traffic(),  # next to nothing beside the passes
        offloaded_entries=share * zero.offloads("optimizer"),
    )
