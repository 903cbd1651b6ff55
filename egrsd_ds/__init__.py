"""On-policy self-distillation of reasoning models on DeepSpeed.

`__all__` is the public API. Each name is imported on first use, so importing the package loads
neither torch nor DeepSpeed.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from egrsd_ds.arguments import resolve_evaluation, resolve_training
    from egrsd_ds.auditing.run import AuditResult, audit
    from egrsd_ds.config.eval_settings import EvalSettings
    from egrsd_ds.config.settings import TrainSettings
    from egrsd_ds.errors import RunError, UserError
    from egrsd_ds.evaluation.run import EvalResult, evaluate
    from egrsd_ds.head.logprobs import token_logprobs, token_stats
    from egrsd_ds.models.adapter_weights import AdapterWeights
    from egrsd_ds.models.trainable import Trainable
    from egrsd_ds.objectives.weights import token_advantages
    from egrsd_ds.rewards.grader import grade
    from egrsd_ds.rollout.protocol import Request, Sampler, SamplingParams, stream_seed
    from egrsd_ds.rollout.trajectory import Trajectory
    from egrsd_ds.standalone import open_sampler, training_batches
    from egrsd_ds.training.run import TrainResult, train

__all__ = [
    "AdapterWeights",
    "AuditResult",
    "EvalResult",
    "EvalSettings",
    "Request",
    "RunError",
    "Sampler",
    "SamplingParams",
    "TrainResult",
    "TrainSettings",
    "Trainable",
    "Trajectory",
    "UserError",
    "audit",
    "evaluate",
    "grade",
    "open_sampler",
    "resolve_evaluation",
    "resolve_training",
    "stream_seed",
    "token_advantages",
    "token_logprobs",
    "token_stats",
    "train",
    "training_batches",
]

_MODULES = {
    "arguments": ("resolve_evaluation", "resolve_training"),
    "auditing.run": ("AuditResult", "audit"),
    "config.eval_settings": ("EvalSettings",),
    "config.settings": ("TrainSettings",),
    "errors": ("RunError", "UserError"),
    "evaluation.run": ("EvalResult", "evaluate"),
    "head.logprobs": ("token_logprobs", "token_stats"),
    "models.adapter_weights": ("AdapterWeights",),
    "models.trainable": ("Trainable",),
    "objectives.weights": ("token_advantages",),
    "rewards.grader": ("grade",),
    "rollout.protocol": ("Request", "Sampler", "SamplingParams", "stream_seed"),
    "rollout.trajectory": ("Trajectory",),
    "standalone": ("open_sampler", "training_batches"),
    "training.run": ("TrainResult", "train"),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
