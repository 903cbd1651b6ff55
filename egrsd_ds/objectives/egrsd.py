"""EGRSD, CL-EGRSD and RLSD: −A · w · ω · log p_θ, with the gradient through log p_θ alone."""

from torch import Tensor

from egrsd_ds.config.methods import MethodSettings
from egrsd_ds.head.output import Head
from egrsd_ds.objectives.custom import TokenStatistics, token_weights
from egrsd_ds.objectives.tokens import Targets, TokenLosses
from egrsd_ds.objectives.weights import confidence_gate, magnitude, normalised_entropy


def token_losses(
    head: Head, hidden: Tensor, targets: Targets, settings: MethodSettings
) -> TokenLosses:
    teacher, epsilon = targets.teacher, settings.epsilon
    assert teacher.logprobs is not None and teacher.lookahead is not None and epsilon is not None
    assert teacher.entropy is not None
    logprobs = targets.logprobs(head, hidden)
    student = logprobs.detach()
    if targets.kept is not None:  # δ stays over the whole vocabulary
        student = head.stats(hidden, targets.tokens, targets.temperature)[0]
    log_ratio = teacher.logprobs - student
    w = magnitude(targets.advantages, log_ratio, epsilon)
    clipped = (w <= 1 - epsilon) | (w >= 1 + epsilon)
    w = w if targets.mix == 1 else 1 - targets.mix + targets.mix * w
    normalised = normalised_entropy(teacher.lookahead, targets.largest_entropy)
    gate = confidence_gate(normalised, targets.gamma)
    if settings.token_weights:
        scores = teacher.logprobs, student, teacher.entropy, normalised
        statistics = TokenStatistics(targets.tokens, targets.advantages, *scores, w, gate)
        gate = token_weights(settings.token_weights)(statistics, targets.counts)

    weights = -targets.advantages * w * gate
    metrics = {"gate": gate, "magnitude": w, "clipped": clipped, "abs_log_ratio": log_ratio.abs()}
    metrics["entropy"] = teacher.entropy
    if targets.taught is not None:  # with no reference, every token has the weight 1
        weights = weights.where(targets.taught, -targets.advantages)
        metrics = {name: values[targets.taught] for name, values in metrics.items()}
    return TokenLosses(weights * logprobs, student, metrics)
