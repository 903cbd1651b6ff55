"""The footprint of full weights, from what DeepSpeed and `models/full.py` allocate."""

from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.models import model_files, shard_files
from egrsd_ds.models.activations import room_for_gradients
from egrsd_ds.models.heap import HEAP_LIMIT
from egrsd_ds.models.storage import disk_use
from egrsd_ds.planning.footprint import Footprint
from egrsd_ds.planning.parts import (
    BASE,
    FILES,
    FP32,
    GLOO,
    GRADIENTS,
    OPTIMIZER,
    OPTIONAL,
    TEACHER,
    USABLE_SHARE,
    VLLM,
    WEIGHTS,
    Parts,
    Traffic,
    added,
    larger,
    total,
)
from egrsd_ds.planning.tracing import Sizes
from egrsd_ds.planning.workload import Workload
from egrsd_ds.planning.zero import Zero

_FP64 = 8  # DeepSpeed widens each piece of the gradient to this, to take its norm
_SUB_GROUP = 10**9  # its default for how many entries ZeRO-3 updates at once


def full_footprint(
    settings: TrainSettings, sizes: Sizes, zero: Zero, work: Workload, capacity: float
) -> Footprint:
    stage = {1: _Stage1, 2: _Stage2, 3: _Stage3}[zero.stage](sizes, zero, work, capacity)
    itemsize, share, teacher = zero.itemsize, stage.share, settings.own_teacher
    one_set, offloaded_set = zero.weights(sizes)
    base_is_resident = settings.needs_base or teacher == "frozen"
    sets = [WEIGHTS, *[TEACHER] * (teacher in ("ema", "copy")), *[BASE] * base_is_resident]
    average = {TEACHER: FP32 * share * (teacher == "ema" and itemsize < FP32)}
    moments = {OPTIMIZER: 2 * FP32 * share}
    device, host = stage.optimizer()
    if zero.offloads("optimizer"):  # the teacher's average lies where the fp32 student does
        host, moments = added(host, moments, average), {}
    else:
        device = added(device, moments, average)
    parked = {
        BASE: share * itemsize * (not base_is_resident),
        # Earlier weights that are still to sample, and the towers, which rank 0 keeps for saving.
        WEIGHTS: (share * settings.sampling.kept_versions + sizes.towers) * itemsize,
    }
    output = sizes.output * itemsize
    distribution = teacher and settings.method.spec.teacher_output == "distribution"
    layer = sizes.layer * itemsize * stage.gathers
    copied = zero.stage == 3  # outside its passes, it copies what it gathers even on one rank
    # An embedding of its own is gathered in the place of a layer, going forward and going back.
    embedding = max(sizes.embedding * itemsize * stage.gathers * (not sizes.tied) - layer, 0)
    last = larger(stage.reducing(sizes.embedding), {GRADIENTS: 2 * output * sizes.tied})
    model_file = min(model_files.FILE_BYTES + max(sizes.tensors) * itemsize, stage.whole)
    shard_file = min(shard_files.FILE_BYTES, 3 * FP32 * share + total(average))
    shard_file = max(shard_file, FP32 * stage.piece)  # a piece is never divided
    # vLLM keeps a copy of each tensor, and builds its own part of the layer from those.
    module, split = sizes.largest_module * itemsize, settings.vllm.tensor_parallel
    broadcast = sizes.weights * itemsize * zero.others * (TEACHER in sets and zero.stage < 3)
    traffic = stage.traffic()
    start, host_at_start = stage.start()
    displaced = share * itemsize  # the student, while a parked set takes its place
    # Each tensor has a gradient, and under ZeRO-3 a gathered copy and a place in a layer's buffer.
    small = sum(n * itemsize for n in sizes.tensors if n * itemsize < HEAP_LIMIT)
    return Footprint(
        resident=added(dict.fromkeys(sets, one_set), device),
        gathered=stage.gathered(),
        arriving=max(layer, embedding),
        moments=total(moments),
        reserved=room_for_gradients(sizes.tensors, zero.ranks),
        gradient=stage.gradient(),
        output_gradient=output * (2 if settings.method.kl_coef else 1),  # one for each term
        after_head={GRADIENTS: output} if sizes.tied else stage.reducing(sizes.output),
        # The head's gradient for a tied matrix waits for the embedding's.
        in_layers=added(stage.in_layer(), {GRADIENTS: output * sizes.tied}),
        at_embedding=added(last, {WEIGHTS: embedding}),
        other_heads={
            TEACHER: output * copied * bool(distribution),
            BASE: output * copied * settings.needs_base,
        },
        on_heap=small * (1 + stage.gathers * (1 + (layer < HEAP_LIMIT))),
        update=stage.update(),
        save=larger({FILES: shard_file}, {FILES: model_file, WEIGHTS: module * copied}),
        handover={WEIGHTS: layer, VLLM: module * (1 + 1 / split)},
        start=start,
        host=added(dict.fromkeys(sets, offloaded_set), host, parked),
        host_peak=max(model_file, shard_file, host_at_start, stage.host_update(), displaced),
        traffic=Traffic(traffic.micro_batch, traffic.step + broadcast),
        offloaded_entries=share * zero.offloads("optimizer"),
        disk=disk_use(sizes.weights, itemsize, teacher, sizes.towers * itemsize),
    )


class _Stage2:
    """A rank owns one run of the flattened model, and adds up the gradient of that run alone."""

    gathers = False  # whether a whole tensor is a copy of what the rank keeps

    def __init__(self, sizes: Sizes, zero: Zero, work: Workload, capacity: float) -> None:
        self.sizes, self.zero, self.work, self.capacity = sizes, zero, work, capacity
        self.itemsize, self.widens = zero.itemsize, zero.itemsize < FP32
        self.whole, self.share = sizes.weights * zero.itemsize, sizes.weights / zero.ranks
        self.offloaded = zero.offloads("optimizer")
        self.filled = min(zero.bucket, sizes.weights)

    @property
    def piece(self) -> float:
        """The most entries of one tensor that a rank owns."""
        return min(max(self.sizes.tensors), self.share)

    def optimizer(self) -> tuple[Parts, Parts]:
        """On the device and in main memory, but for Adam's moments."""
        if not self.offloaded:
            return {OPTIMIZER: FP32 * self.share * self.widens}, {}  # fp32 is updated in place
        # The weights come back through a buffer, and each side has room for the largest gradient.
        largest, held = max(self.sizes.tensors), self.zero.on_host
        master = held("optimizer", [self.share], FP32)
        buffers = held("optimizer", [self.share, largest], self.itemsize)
        return {OPTIMIZER: largest * self.itemsize}, {
            OPTIMIZER: master + buffers,
            GRADIENTS: master,
        }

    def gathered(self) -> float:
        return 0

    def gradient(self) -> Parts:
        """The sum is on the device even if the optimizer is not."""
        return {GRADIENTS: FP32 * self.share}

    def reducing(self, entries: int) -> Parts:
        """One tensor's gradient, with what it takes to reduce it."""
        return {GRADIENTS: entries * self.itemsize + self.buffers(entries)}

    def buffers(self, entries: int) -> float:
        """Each owner's slice is widened by itself. Short ones are first joined to the next."""
        buckets = 2 if self.zero.chosen("overlap_comm") else 1
        bucket = buckets * (self.zero.bucket if self.zero.on_gpu else self.filled) * self.itemsize
        if entries <= self.zero.bucket:
            return bucket + self.filled * (self.itemsize + FP32 * self.widens)
        joined = self.itemsize * (entries > self.share)
        return bucket + min(entries, self.share + self.zero.bucket) * (joined + FP32 * self.widens)

    def in_layer(self) -> Parts:
        """A layer's gradients are held back until they have all come, and copied as they go."""
        held = {GRADIENTS: self.sizes.layer * self.itemsize}
        return added(self.reducing(self.sizes.layer_tensor), held)

    def update(self) -> Parts:
        return self.exchanging(FP32 * self.share + _FP64 * self.piece)

    def exchanging(self, gradients: float) -> Parts:
        """Once those bytes are free, gloo gathers the new weights in a buffer of its own."""
        buffer = self.whole * (not self.zero.on_gpu and self.zero.ranks > 1)
        return {GRADIENTS: gradients, GLOO: max(buffer - gradients, 0)}

    def host_update(self) -> float:
        return 0

    def start(self) -> tuple[Parts, float]:
        """DeepSpeed copies the model into one buffer: on a full GPU, by way of main memory.

        Returns the peak on the device, and that in main memory.
        """
        if not self.zero.on_gpu:
            return {WEIGHTS: 2 * self.whole}, 0
        if 2 * self.whole <= USABLE_SHARE * self.capacity:
            return {WEIGHTS: self.whole, OPTIONAL: self.whole}, self.whole
        return {WEIGHTS: self.whole}, 2 * self.whole

    def traffic(self) -> Traffic:
        """An all-reduce in fp32, which sends each part twice, and the new weights."""
        others = self.zero.others
        return Traffic(2 * FP32 * self.sizes.weights * others, self.whole * others)


class _Stage1(_Stage2):
    """Every rank adds up the whole gradient, which is reduced once in a step."""

    def gradient(self) -> Parts:
        sums = FP32 * self.sizes.weights * (self.widens and self.work.sequences > 1)
        return {GRADIENTS: self.whole + sums}

    def reducing(self, entries: int) -> Parts:
        """It is only added to the earlier micro-batches'."""
        return {GRADIENTS: entries * self.itemsize}

    def in_layer(self) -> Parts:
        return self.reducing(self.sizes.layer_tensor)

    def update(self) -> Parts:
        # It copies each tensor that its share touches, and then the share, which it widens.
        own = min(self.share + max(self.sizes.tensors), self.sizes.weights) * self.itemsize
        reducing = self.whole + own + self.buffers(max(self.sizes.tensors))
        flat = self.share * (self.itemsize + FP32 * self.widens) * (not self.offloaded)
        applying = own + max(_FP64 * self.piece, flat)
        return self.exchanging(max(reducing, applying))

    def traffic(self) -> Traffic:
        each = super().traffic()
        return Traffic(0, each.micro_batch + each.step)


class _Stage3(_Stage2):
    """A rank keeps a shard of each tensor, and of its gradient from the start."""

    def __init__(self, sizes: Sizes, zero: Zero, work: Workload, capacity: float) -> None:
        super().__init__(sizes, zero, work, capacity)
        self.gathers = zero.ranks > 1 or (zero.on_gpu and zero.offloads("param"))
        self.group = min(zero.chosen("sub_group_size", _SUB_GROUP) + self.piece, self.share)

    @property
    def piece(self) -> float:
        return max(self.sizes.tensors) / self.zero.ranks

    def optimizer(self) -> tuple[Parts, Parts]:
        bucket = FP32 * (self.zero.bucket if self.zero.on_gpu else self.filled)
        held, host = self.zero.on_host, {}
        if self.zero.offloads("param") and self.zero.on_gpu:
            # The shards move into one buffer, and torch keeps the pinned memory that they leave.
            host = {WEIGHTS: held("param", [self.share], self.itemsize)}
        if not self.offloaded:
            # Shards that are in fp32 and on the device are updated where they lie.
            master = FP32 * self.share * (self.widens or bool(host))
            return {OPTIMIZER: master, GRADIENTS: FP32 * self.share + bucket}, host
        whole, rest = divmod(self.share, self.group)
        groups = held("optimizer", [self.group] * int(whole) + [rest] * (rest >= 1), FP32)
        summed = held("optimizer", [self.share], FP32)
        return {GRADIENTS: bucket}, host | {OPTIMIZER: groups, GRADIENTS: groups + summed}

    def gathered(self) -> float:
        """The output matrix, which stays for the whole pass, a layer and what is fetched ahead."""
        if not self.gathers:
            return 0
        if self.zero.chosen("stage3_max_reuse_distance"):
            return self.zero.kept_for_reuse(self.sizes)
        ahead = self.zero.chosen("stage3_prefetch_bucket_size", 0.9 * self.zero.hidden_size**2)
        return (self.sizes.output + self.sizes.layer + ahead) * self.itemsize

    def gradient(self) -> Parts:
        return {}

    def reducing(self, entries: int) -> Parts:
        """It is widened, and copied again if it needs padding. So is a bucket, which is sorted."""
        alone = entries > self.zero.bucket
        sent = FP32 * (entries if alone else self.filled)
        copies = self.widens + bool(entries % self.zero.ranks) if alone else 1
        return {
            GRADIENTS: entries * self.itemsize + copies * sent,
            GLOO: sent * (not self.zero.on_gpu),
        }

    def in_layer(self) -> Parts:
        """A layer's gradients are reduced when they have all come."""
        tensor = self.sizes.layer_tensor
        rest = (self.sizes.layer - tensor) * self.itemsize
        return added(self.reducing(tensor), {GRADIENTS: rest})

    def update(self) -> Parts:
        if self.offloaded:
            norm = (FP32 * self.zero.on_gpu + _FP64) * self.piece
            return {GRADIENTS: max(norm, self.checking() * (not self.zero.on_gpu))}
        return {GRADIENTS: max(self.checking(), _FP64 * self.piece, FP32 * self.group)}

    def checking(self) -> float:
        """To find an overflow, torch takes the gradient's absolute value and compares that."""
        return (FP32 + 1) * self.share

    def host_update(self) -> float:
        return self.checking() * self.offloaded

    def start(self) -> tuple[Parts, float]:
        """The check before step 1 gathers all that is in no layer, and a layer with its buffer."""
        shards, away = self.share * self.itemsize, self.zero.on_gpu and self.zero.offloads("param")
        checked = (self.sizes.beside_layers + self.sizes.layer) * self.itemsize
        return {WEIGHTS: shards * (not away) + checked}, shards

    def traffic(self) -> Traffic:
        return Traffic(FP32 * self.sizes.weights * self.zero.others)
