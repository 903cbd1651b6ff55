"""What the trained parameters cost one rank. Each value of --tuning works one out."""

from dataclasses import dataclass, field

from egrsd_ds.models.storage import DiskUse
from egrsd_ds.planning.parts import Parts, Traffic


@dataclass(frozen=True, kw_only=True)
class Footprint:
    """Bytes. Each field from `gradient` to `handover` comes on top of `resident`."""

    resident: Parts  # on the device, from one step to the next
    gathered: float  # during any pass: by ZeRO-3, or a 4-bit matrix that has been widened
    arriving: float = 0  # beside that: the embedding, or the buffer in which a layer comes
    moments: float  # Adam's, which are part of `resident` only from the first update
    reserved: float = 0  # of the free memory, which kept activations leave to the gradients
    gradient: Parts  # from the first backward pass to the last
    # Beside that, as the backward pass goes through the model:
    output_gradient: float = 0  # while the head's tiles are there
    after_head: Parts = field(default_factory=dict)
    in_layers: Parts = field(default_factory=dict)
    at_embedding: Parts = field(default_factory=dict)
    other_heads: Parts = field(default_factory=dict)  # the teacher's and the base model's
    on_heap: float = 0  # what a pass makes and frees, in tensors that glibc takes from its heap
    update: Parts
    save: Parts
    handover: Parts  # to vLLM
    start: Parts = field(default_factory=dict)  # in place of `resident`, before step 1
    host: Parts  # always in main memory
    host_peak: float  # beside that, for a moment
    vllm_host: float = 0  # beside the weights of a sleeping vLLM
    traffic: Traffic
    offloaded_entries: float
    disk: DiskUse | None = None
