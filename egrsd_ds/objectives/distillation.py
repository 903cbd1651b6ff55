"""OPSD, CRISP, OPD and SDPO: a divergence from the teacher over the whole vocabulary."""

from torch import Tensor

from egrsd_ds.config.method_types import Distillation
from egrsd_ds.head.output import Head
from egrsd_ds.objectives.tokens import LossInputs, TeacherStates, TokenLosses


def token_losses(
    head: Head, hidden: Tensor, inputs: LossInputs, method: Distillation
) -> TokenLosses:
    """The divergence between student and teacher at each token's position."""
    assert isinstance(inputs.teacher, TeacherStates)
    return TokenLosses(
        head.divergence(
            hidden,
            inputs.teacher.hidden,
            inputs.teacher.head,
            kind=method.divergence,
            beta=method.jsd_beta,
            entry_clip=method.entry_clip,
            temperature=method.score_temperature,
        )
    )
