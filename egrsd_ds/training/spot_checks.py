"""Metrics that need the student's whole distribution, taken at a few tokens of each rollout."""

import itertools

import torch
from torch import Tensor

from egrsd_ds.head.output import Head
from egrsd_ds.models.packing import Packed
from egrsd_ds.rollout.protocol import SamplingParams
from egrsd_ds.rollout.sampling import kept_mass

TOKENS_PER_ROLLOUT = 4
_ROWS = 16  # of whole logits, at once


@torch.no_grad()
def spot_checks(
    head: Head, hidden: Tensor, packed: Packed, sampled: Tensor, params: SamplingParams
) -> dict[str, Tensor]:
    """The tokens are spread evenly over each rollout, so no layout changes which they are."""
    starts = itertools.accumulate(packed.counts, initial=0)
    places = [
        start + (2 * at + 1) * count // (2 * min(count, TOKENS_PER_ROLLOUT))
        for start, count in zip(starts, packed.counts, strict=False)
        for at in range(min(count, TOKENS_PER_ROLLOUT))
    ]
    blocks = []
    for rows in torch.tensor(places, device=hidden.device).split(_ROWS):
        logits = head.logits(hidden[rows])
        logs = logits.log_softmax(-1)
        gap = logs.gather(1, packed.tokens[rows, None])[:, 0] - sampled[rows]
        entropy = torch.special.entr(logs.exp_()).sum(-1)
        blocks.append(torch.stack([entropy, kept_mass(logits, params), gap.abs()]))
    names = "student_entropy", "kept_mass", "logprob_gap"
    return dict(zip(names, torch.cat(blocks, dim=1), strict=True))
