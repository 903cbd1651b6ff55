"""OPSD, CRISP, OPD and SDPO: a divergence from the teacher over the whole vocabulary."""

from torch import Tensor

from egrsd_ds.config.methods import MethodSettings
from egrsd_ds.head.output import Head
from egrsd_ds.objectives.tokens import Targets, TokenLosses


def token_losses(
    head: Head, hidden: Tensor, targets: Targets, settings: MethodSettings
) -> TokenLosses:
    assert targets.teacher.hidden is not None
    return TokenLosses(
        head.divergence(
            hidden,
            targets.teacher.hidden,
            targets.teacher_head,
            kind=settings.divergence,
            beta=settings.jsd_beta or 0.5,
            entry_clip=settings.entry_clip,
            temperature=targets.temperature,
        )
    )
