"""Measures how far training has moved the model on ordinary questions, which no task asks.

A task's own rollouts cannot show forgetting, because there the model is meant to change.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from egrsd_ds.data.problem import Problem
from egrsd_ds.errors import UserError
from egrsd_ds.head.output import Head
from egrsd_ds.models.packing import Packed, Pair, pack
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.trainable import Trainable
from egrsd_ds.training.prompt_builder import PromptBuilder
from egrsd_ds.world import World

# Each with the words that nearly any assistant's reply begins with.
_QUESTIONS = {
    "What is the capital of France?": "The capital of France",
    "Which planet is the largest?": "The largest planet",
    "What is photosynthesis?": "Photosynthesis is",
    "What does a dentist do?": "A dentist is",
}
# Nats a token. A model that is more surprised by those openings has no such ability to lose.
_FLUENT = 2.0


@dataclass(frozen=True)
class Probe:
    """The questions with their openings, and the base model's distributions along them."""

    policy: Policy
    packed: Packed
    base: Tensor  # [N, V] log-probabilities, of about a dozen tokens

    @torch.no_grad()
    def drift(self) -> float:
        """The mean KL(p_base ‖ p_θ) in nats a token. Every rank must call this."""
        gaps = self.base - self.policy.run(self.packed, _log_probabilities)
        return float((self.base.exp() * gaps).sum(1).mean())


def _log_probabilities(head: Head, hidden: Tensor) -> Tensor:
    return head.logits(hidden).log_softmax(1)


@torch.no_grad()
def open_probe(
    policy: Policy, trainable: Trainable, prompts: PromptBuilder, world: World
) -> Probe | None:
    """None if the base model does not answer such questions. Every rank must call this."""
    student = prompts.student
    if not student.tokenizer.chat_template:
        return None
    try:
        pairs: list[Pair] = [
            (
                student.chat(Problem(question).as_written(), [question], False).ids,
                student.tokenizer.encode(opening, add_special_tokens=False),
            )
            for question, opening in _QUESTIONS.items()
        ]
    except UserError:  # the template demands the run's own system prompt
        return None
    if not all(reply and len(prompt) + len(reply) <= prompts.max_length for prompt, reply in pairs):
        return None
    packed = pack(pairs, world.device)
    with trainable.as_base():
        base = policy.run(packed, _log_probabilities)
    logprobs = base.gather(1, packed.tokens[:, None])
    if not world.broadcast(lambda: -float(logprobs.mean()) < _FLUENT):
        return None
    return Probe(policy, packed, base)
