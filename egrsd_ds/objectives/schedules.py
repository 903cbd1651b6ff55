"""The learning rate, γ, λ and the teacher's move as functions of the step, which need no state."""

import math

from egrsd_ds.config.method_types import Egrsd, Method, Rlsd, TeacherMethod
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


def gamma_at(step: int, last_step: int, method: Method) -> float:
    """γ, which goes from `gamma` at step 1 to `gamma_final` at the last. It is 0 with no gate."""
    if not isinstance(method, Egrsd):
        return 0.0
    if method.gamma_final is None:
        return method.gamma
    left = _share_left(method.gamma_schedule, (step - 1) / max(last_step - 1, 1))
    return method.gamma * left + method.gamma_final * (1 - left)


def mix_at(step: int, method: Rlsd) -> float:
    """λ, which is `mix` at step 1, and 0 once `mix_steps` steps are done."""
    if method.mix is None:
        return 1.0
    return method.mix * max(1 - (step - 1) / (method.mix_steps or math.inf), 0)


def teacher_rate_at(step: int, method: Method) -> float:
    """The share of the way to the student that the teacher moves after `step`."""
    if not isinstance(method, TeacherMethod) or method.teacher == "frozen":
        return 0.0
    return 1 - method.ema_alpha if method.teacher == "ema" else float(step % method.copy_every == 0)
