"""REINFORCE and GRPO: −A · log p_θ. They differ in where A comes from.

Each rollout is used for one update, so GRPO's probability ratio is 1 and its clip never acts. A
rollout that was sampled some steps earlier gets `importance` weights, as in every method.
"""

from torch import Tensor

from egrsd_ds.config.method_types import Reinforce
from egrsd_ds.head.output import Head
from egrsd_ds.objectives.tokens import LossInputs, TokenLosses


def token_losses(head: Head, hidden: Tensor, inputs: LossInputs, method: Reinforce) -> TokenLosses:
    """The policy gradient's loss at each token."""
    logprobs = inputs.logprobs(head, hidden, method.score_temperature)
    return TokenLosses(-inputs.advantages * logprobs, logprobs if inputs.kept is None else None)
