"""For each value of --tuning, how its `Trainable` is made."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.config.training import FULL_LOGPROB_GAP
from egrsd_ds.models.adapter_weights import SavedAdapter
from egrsd_ds.models.full import FullWeights
from egrsd_ds.models.lora import LoraAdapter, new_lora_config, saved_lora_config
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.source import ModelSource
from egrsd_ds.models.trainable import Optimizer, OptimizerState, Trainable
from egrsd_ds.world import World

# The trainable, and what gives it the run's first weights once it has an optimizer.
Opened = tuple[Trainable, Callable[[Optimizer], None]]


@dataclass(frozen=True)
class Tuning:
    open: Callable[[TrainSettings, Policy, ModelSource, World], Opened]
    towers: bool = False  # whether `open` needs the weights of vision and audio towers
    max_logprob_gap: Mapping[str, float] = field(default_factory=dict)  # its default, by dtype


def _lora(settings: TrainSettings, policy: Policy, source: ModelSource, world: World) -> Opened:
    start = SavedAdapter(settings.model.adapter, world) if settings.model.adapter else None
    lora = saved_lora_config(start.config()) if start else new_lora_config(policy, settings.lora)
    moving = settings.method.teacher in ("ema", "copy")
    adapter = LoraAdapter(policy, lora, settings.run.seed, moving_teacher=moving)

    def start_from(optimizer: Optimizer) -> None:
        if start:
            adapter.take_up(optimizer, OptimizerState(start.tensors(), {}))

    return adapter, start_from


def _full(settings: TrainSettings, policy: Policy, source: ModelSource, world: World) -> Opened:
    teacher, needs_base = settings.own_teacher, settings.needs_base
    weights = FullWeights(policy, source, world, teacher=teacher, needs_base=needs_base)
    return weights, lambda optimizer: None


TUNINGS = {
    "lora": Tuning(_lora),
    "full": Tuning(_full, towers=True, max_logprob_gap=FULL_LOGPROB_GAP),
}
