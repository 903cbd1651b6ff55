"""Truncated importance weights, for rollouts that other weights than the student's sampled."""

from dataclasses import replace

import torch
from torch import Tensor

from egrsd_ds.config.method_types import Method
from egrsd_ds.head.output import Head
from egrsd_ds.objectives.tokens import TokenLosses


def importance_weighted(
    terms: TokenLosses,
    head: Head,
    hidden: Tensor,
    tokens: Tensor,
    sampler: Tensor,
    cap: float,
    method: Method,
) -> TokenLosses:
    """Each token's loss times min(p_θ(y) / p_sampler(y), cap), with no gradient through that.

    `sampler` is log p_sampler [N]. Both are over the whole vocabulary, at the scoring temperature.
    """
    student = terms.logprobs
    if student is None:  # a divergence, or a loss under the sampling mask
        with torch.no_grad():
            student = head.logprobs(hidden, tokens, method.score_temperature)
    ratio = (student.detach() - sampler).exp()
    weights = ratio.clamp(max=cap)
    metrics = {**terms.metrics, "importance/weight": weights, "importance/truncated": ratio > cap}
    return replace(terms, losses=terms.losses * weights, logprobs=student, metrics=metrics)
