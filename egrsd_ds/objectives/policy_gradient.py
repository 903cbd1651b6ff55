"""REINFORCE and GRPO: −A · log p_θ. They differ in where A comes from.

Each rollout is used for one update, so GRPO's probability ratio is 1 and its clip never acts. A
rollout that was sampled some steps earlier gets `importance` weights, as in every method.
"""

from torch import Tensor

from egrsd_ds.config.methods import MethodSettings
from egrsd_ds.head.output import Head
from egrsd_ds.objectives.tokens import Targets, TokenLosses


def token_losses(
    head: Head, hidden: Tensor, targets: Targets, settings: MethodSettings
) -> TokenLosses:
    logprobs = targets.logprobs(head, hidden)
    return TokenLosses(-targets.advantages * logprobs, logprobs if targets.kept is None else None)
