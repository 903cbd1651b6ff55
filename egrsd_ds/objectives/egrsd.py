"""EGRSD, CL-EGRSD and RLSD: −A · w · ω · log p_θ, with the gradient through log p_θ alone."""

from torch import Tensor

from egrsd_ds.config.method_types import Rlsd
from egrsd_ds.head.output import Head
from egrsd_ds.objectives.custom import TokenStatistics, token_weights
from egrsd_ds.objectives.schedules import gamma_at, mix_at
from egrsd_ds.objectives.tokens import LossInputs, TeacherScores, TokenLosses
from egrsd_ds.objectives.weights import confidence_gate, magnitude, normalised_entropy


def token_losses(head: Head, hidden: Tensor, inputs: LossInputs, method: Rlsd) -> TokenLosses:
    """The paper's loss at each token."""
    teacher, advantages, epsilon = inputs.teacher, inputs.advantages, method.epsilon
    assert isinstance(teacher, TeacherScores)
    logprobs = inputs.logprobs(head, hidden, method.score_temperature)
    student = logprobs.detach()
    if inputs.kept is not None:  # δ stays over the whole vocabulary
        student = head.stats(hidden, inputs.tokens, method.score_temperature)[0]
    log_ratio = teacher.logprobs - student
    w, mix = magnitude(advantages, log_ratio, epsilon), mix_at(inputs.step, method)
    clipped = (w <= 1 - epsilon) | (w >= 1 + epsilon)
    w = w if mix == 1 else 1 - mix + mix * w
    normalised = normalised_entropy(teacher.lookahead, inputs.largest_entropy)
    gate = confidence_gate(normalised, gamma_at(inputs.step, inputs.last_step, method))
    if method.token_weights:
        scores = teacher.logprobs, student, teacher.entropy, normalised
        statistics = TokenStatistics(inputs.tokens, advantages, *scores, w, gate)
        gate = token_weights(method.token_weights)(statistics, inputs.counts)

    weights = -advantages * w * gate
    metrics = {"gate": gate, "magnitude": w, "clipped": clipped, "abs_log_ratio": log_ratio.abs()}
    metrics["entropy"] = teacher.entropy
    if teacher.present is not None:  # with no reference, every token has the weight 1
        weights = weights.where(teacher.present, -advantages)
        metrics = {name: values[teacher.present] for name, values in metrics.items()}
    return TokenLosses(weights * logprobs, student, metrics)
