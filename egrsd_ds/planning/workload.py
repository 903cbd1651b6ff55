"""How many tokens and sequences one rank handles at once, at most."""

import math
from dataclasses import dataclass
from typing import Any

from egrsd_ds.config.planning import PlanSettings
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.errors import UserError
from egrsd_ds.models.activations import token_budget
from egrsd_ds.models.architecture import max_positions


@dataclass(frozen=True)
class Workload:
    """Upper bounds, in tokens but for the counts of sequences."""

    sequences: int  # on one rank in one step
    generated: int  # by one rank in one go
    completion: int
    student: int  # prompt and completion
    teacher: int
    sampled: int  # the longest sequence that the rollout engine decodes
    max_length: int
    budget: int  # of a micro-batch
    most_sequences: int  # in a micro-batch

    def micro_batch(self, length: int) -> int:
        """Shorter sequences may fill the budget, and one that is over it goes alone."""
        return min(max(length, self.budget), self.most_sequences * length)

    def scored(self, length: int) -> int:
        """Completion tokens in such a micro-batch."""
        return min(self.micro_batch(length), self.most_sequences * self.completion)


def workload(settings: TrainSettings, plan: PlanSettings, config: Any) -> Workload:
    """`plan` is filled in, and `config` is the language model's."""
    assert plan.device and plan.devices
    method, wanted = settings.method, settings.batch.max_length
    max_length = min(wanted, max_positions(config) or wanted)
    if (plan.prompt_tokens or 0) >= max_length:
        raise UserError(
            f"--prompt-tokens {plan.prompt_tokens} leaves no room in the window of {max_length} "
            "tokens (--max-length, or the model's own limit)."
        )
    prompt = plan.prompt_tokens or max_length
    reference = max_length if plan.reference_tokens is None else plan.reference_tokens
    completion = settings.sampling.max_completion_length if method.spec.samples else reference
    shown = 0 if method.spec.context in (None, "concise", "none") else reference
    sampled = prompt + completion + (settings.sampling.force_answer or 0)
    if shown and settings.teacher_prompts.teacher_prompt == "reason_first":
        shown += settings.teacher_prompts.analysis_tokens
        sampled = max(sampled, prompt + shown)
    group = method.group_size or 1
    sequences = math.ceil(settings.batch.batch_size * group / plan.devices)
    return Workload(
        sequences=sequences,
        generated=sequences * settings.sampling.steps_per_generation,
        completion=min(completion, max_length),
        student=min(prompt + completion, max_length),
        teacher=min(prompt + shown + completion, max_length),
        sampled=min(sampled, max_length),
        max_length=max_length,
        budget=token_budget(settings.layout, plan.device, config, group),
        most_sequences=min(sequences, settings.layout.micro_batch_size or sequences),
    )
