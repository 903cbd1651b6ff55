"""Brings a run's full weights into the dtype of an export, and measures what that rounds away."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from egrsd_ds.config.model import ModelSettings
from egrsd_ds.errors import UserError, without_flags
from egrsd_ds.export.merge import Rounding, Tally, convert, kept_wide, restore_towers
from egrsd_ds.models.full import STUDENT
from egrsd_ds.models.loading import fingerprint, load_policy
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.source import open_source
from egrsd_ds.models.trained_model import TrainedModel

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Conversion:
    trained_in: str
    dtype: str
    from_shards: bool
    rounding: Rounding | None  # None without the base model, or without the exact update

    @property
    def description(self) -> str:
        """For the terminal and the card."""
        origin = "the optimizer's float32 copy" if self.from_shards else "those that the run saved"
        text = f"The model was trained in {self.trained_in}. The weights are {origin}, "
        text += f"stored in {self.dtype}."
        if self.rounding is None:
            return f"{text} How much of the update is rounded away could not be measured."
        return (
            f"{text} That rounds away {self.rounding.lost:.1%} of the update, and the stored "
            f"change is {self.rounding.error:.1%} off it."
        )


@torch.no_grad()
def convert_trained(
    policy: Policy, trained: TrainedModel, base: ModelSettings, dtype: str
) -> Conversion:
    """Leave `policy.model`, which has the weights of `trained`, a whole model in `dtype`."""
    trained_in, target = str(policy.dtype).removeprefix("torch."), getattr(torch, dtype)
    weights = {k: x for k, x in policy.model.named_parameters() if x.is_floating_point()}
    restore_towers(policy)
    kept, tally = kept_wide(policy), Tally()
    from_shards = trained_in != "float32" and _has_masters(trained, needed=dtype != trained_in)
    start = None
    if from_shards or trained_in == "float32":
        start = _starting_weights(trained, replace(base, dtype=trained_in))
    exact: Iterable[tuple[str, Tensor]] = weights.items()
    for name, values in trained.sharded(STUDENT, weights) if from_shards else exact:
        weight = weights[name]
        stored = values.to(weight.dtype if weight in kept else target)
        if start is not None:
            before = start.pop(name)
            tally.add(values.float() - before, stored.float() - before.to(stored.dtype))
        weight.data = stored
    convert(policy, target, kept, "stored")
    return Conversion(trained_in, dtype, from_shards, None if start is None else tally.rounding())


def _has_masters(trained: TrainedModel, *, needed: bool) -> bool:
    """Unless they are `needed`, they only serve the measurement."""
    if not trained.has_shards:
        if needed:
            logger.warning(
                "The optimizer's float32 weights were in %s, and are gone. The export is no more "
                "exact than the saved model.",
                trained.checkpoint,
            )
        return False
    try:
        trained.check_shards()
    except UserError as error:
        if needed:
            raise
        logger.warning("%s", error)
        return False
    return True


def _starting_weights(trained: TrainedModel, base: ModelSettings) -> dict[str, Tensor] | None:
    """Those of the base model, as the run loaded them. The export itself does not need them."""
    try:
        policy = load_policy(open_source(base), base, torch.device("cpu"))
    except UserError as error:
        logger.warning("The update cannot be measured. %s", without_flags(str(error)))
        return None
    if trained.state.get("model") not in (None, fingerprint(policy)):
        logger.warning(
            "The update cannot be measured: the weights of %s are not those that the run began "
            "with.",
            base.model,
        )
        return None
    return dict(policy.model.named_parameters())
