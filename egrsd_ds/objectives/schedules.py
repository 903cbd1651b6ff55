"""The learning rate, γ and λ as functions of the step, so that a resume needs no other state."""

import math

from egrsd_ds.config.methods import MethodSettings
from egrsd_ds.config.training import OptimizerSettings


def _share_left(shape: str | None, progress: float) -> float:
    if shape == "linear":
        return 1 - progress
    if shape == "cosine":
        return (1 + math.cos(math.pi * progress)) / 2
    return 1.0


def learning_rate_at(step: int, settings: OptimizerSettings) -> float:
    """The rate of `step`, counted from 1. It equals transformers' schedule of the same name."""
    done, warmup = step - 1, settings.warmup_steps
    if done < warmup:
        return settings.learning_rate * done / warmup
    progress = (done - warmup) / max(settings.max_steps - warmup, 1)
    return settings.learning_rate * _share_left(settings.lr_schedule, progress)


def gamma_at(step: int, last_step: int, settings: MethodSettings) -> float:
    """γ goes from `gamma` at step 1 to `gamma_final` at the last."""
    first = settings.gamma or 0.0
    if settings.gamma_final is None:
        return first
    left = _share_left(settings.gamma_schedule, (step - 1) / max(last_step - 1, 1))
    return first * left + settings.gamma_final * (1 - left)


def mix_at(step: int, settings: MethodSettings) -> float:
    """λ is `mix` at step 1, and 0 once `mix_steps` steps are done."""
    if settings.mix is None:
        return 1.0
    return settings.mix * max(1 - (step - 1) / (settings.mix_steps or math.inf), 0)
