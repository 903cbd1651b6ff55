"""Supervised fine-tuning: cross-entropy on the reference solution."""

from torch import Tensor

from egrsd_ds.config.method_types import Sft
from egrsd_ds.head.output import Head
from egrsd_ds.objectives.tokens import LossInputs, TokenLosses


def token_losses(head: Head, hidden: Tensor, inputs: LossInputs, method: Sft) -> TokenLosses:
    """The negative log-probability of each token."""
    logprobs = head.logprobs(hidden, inputs.tokens)
    return TokenLosses(-logprobs, logprobs)
