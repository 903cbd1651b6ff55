"""The optimizer, the batch, the layout on devices, and the run's folder."""

import math
import os
from dataclasses import dataclass
from pathlib import Path

from egrsd_ds.config.fields import Section, setting

DEFAULT_EXPERIMENT = "egrsd"
EXPERIMENT_ID_PREFIX = "id:"
FULL_LEARNING_RATE = 1e-6
# Mean gaps in nats between the sampler's and the trainer's log-probabilities that end a run.
FULL_LOGPROB_GAP = {"float32": 1e-3, "bfloat16": 0.1}
# The same on a server's probe, whose less likely tokens take more rounding: GPT-2's come to 0.11.
_SERVER_LOGPROB_GAP = {"float32": 1e-3, "bfloat16": 0.25}


def logprob_limit(given: float | None, dtype: str) -> float:
    """How far a server's log-probabilities may be from ours, for a value of --max-logprob-gap."""
    return _SERVER_LOGPROB_GAP[dtype] if given is None else given or math.inf


@dataclass(frozen=True, kw_only=True)
class OptimizerSettings(Section):
    """Optimizer (AdamW)"""

    max_steps: int = setting(100, "Optimizer steps in the whole run.", at_least=1)
    epochs: float | None = setting(
        None, "Passes over the data, in place of --max-steps. It is rounded up to a step.", above=0
    )
    learning_rate: float = setting(
        5e-6,
        f"The peak learning rate. With --tuning full the default is {FULL_LEARNING_RATE:g}.",
        at_least=0,
    )
    lr_schedule: str = setting(
        "constant", "What follows the warm-up.", choices=("constant", "linear", "cosine")
    )
    warmup_steps: int = setting(0, "Steps over which the learning rate rises.", at_least=0)
    adam_beta1: float = setting(0.9, "Decay of the first moment.", at_least=0, below=1)
    adam_beta2: float = setting(0.999, "Decay of the second moment.", at_least=0, below=1)
    adam_epsilon: float = setting(1e-8, "Added to the denominator.", above=0)
    weight_decay: float = setting(0.0, "Decoupled weight decay.", at_least=0)
    max_grad_norm: float = setting(0.1, "The gradient's clip; 0 turns it off.", at_least=0)


@dataclass(frozen=True, kw_only=True)
class BatchSettings(Section):
    """Batch"""

    batch_size: int = setting(32, "Problems in one step, over all ranks.", at_least=1)
    max_length: int = setting(
        20000, "The window: tokens of prompt and completion together, at most.", at_least=8
    )
    shuffle: bool = setting(True, "Take the problems in a new seeded order on each pass.")


@dataclass(frozen=True, kw_only=True)
class RetentionSettings(Section):
    """Retention"""

    retain: str | None = setting(
        None, "A file or a hub set of prompts on which the student is held to the base model."
    )
    retain_weight: float = setting(
        1.0, "The weight of that divergence in the loss; 0 only measures it.", at_least=0
    )
    retain_batch_size: int = setting(4, "Such prompts in one step, over all ranks.", at_least=1)
    retain_tokens: int = setting(
        64, "Tokens of the base model's reply to each of them, at most.", at_least=1
    )


@dataclass(frozen=True, kw_only=True)
class LayoutSettings(Section):
    """Speed and memory (none of these changes the update)"""

    deepspeed: str = setting(
        "zero2", "A DeepSpeed JSON file, or the name of a shipped one, such as zero3."
    )
    micro_batch_size: int | None = setting(
        None, "Sequences in one forward pass, at most. By default, what fits.", at_least=1
    )
    micro_batch_tokens: int | None = setting(
        None,
        "Tokens in one forward pass, at most; a longer sequence goes alone. By default 16,384 "
        "on a GPU, and on CPU from 256 for a deep model to 2,048.",
        at_least=1,
    )
    activation_checkpointing: bool = setting(
        True, "Recompute in the backward pass the layers whose activations do not fit."
    )


@dataclass(frozen=True, kw_only=True)
class RunSettings(Section):
    """Run"""

    output_dir: str | None = setting(None, "Where results go. By default, a new folder in runs/.")
    seed: int = setting(0, "Seeds the adapter, the data's order and the sampling.", at_least=0)
    run_name: str | None = setting(None, "The name in MLflow. By default, the folder's.")
    experiment: str | None = setting(
        None,
        "The MLflow experiment: a name, or id:ID. By default MLFLOW_EXPERIMENT_NAME, "
        "MLFLOW_EXPERIMENT_ID, or egrsd.",
    )
    parent_run_id: str | None = setting(None, "An MLflow run to nest this one under.")
    rank_timeout: int = setting(
        1800,
        "Seconds that a rank may be absent, frozen or idle before the job ends. A rank that makes "
        "progress is waited for.",
        at_least=1,
    )
    verbose: bool = setting(False, "Show the libraries' own logs and warnings.")

    @property
    def folder(self) -> Path | None:
        return None if self.output_dir is None else Path(self.output_dir).expanduser()

    @property
    def experiment_name(self) -> str:
        """A name, or `id:ID`."""
        if name := self.experiment or os.environ.get("MLFLOW_EXPERIMENT_NAME"):
            return name
        number = os.environ.get("MLFLOW_EXPERIMENT_ID")
        return EXPERIMENT_ID_PREFIX + number if number else DEFAULT_EXPERIMENT


@dataclass(frozen=True, kw_only=True)
class LoopSettings(Section):
    """Checkpoints and monitoring"""

    save_steps: int = setting(25, "Steps between checkpoints; 0 saves only the last.", at_least=0)
    keep_checkpoints: int | None = setting(
        None, "Keep this many of the newest checkpoints. By default, all.", at_least=1
    )
    resume: bool = setting(False, "Go on from the newest whole checkpoint in --output-dir.")
    accept_changes: bool = setting(
        False, "With --resume, go on although a reward, gate or template file was edited."
    )
    eval_steps: int = setting(0, "Steps between evaluations; 0 makes none.", at_least=0)
    report_to: tuple[str, ...] = setting(
        (),
        "Where else the metrics go. MLflow gets them in any case.",
        choices=("tensorboard", "wandb", "mlflow", "none"),
    )
    save_rollouts: bool = setting(False, "Write what each step trained on into rollouts/.")
    profile: bool = setting(
        False, "Write torch profiler traces of this job's second and third step into profile/."
    )
    max_skipped_steps: int = setting(
        3, "Non-finite gradients in a row that stop the run.", at_least=1
    )
    max_ungraded_steps: int = setting(
        0, "Steps in a row that are trained on although every grading failed.", at_least=0
    )
    max_logprob_gap: float | None = setting(
        None,
        "Stop before the update if the sampler's log-probabilities are so many nats a token from "
        "the trainer's; 0 never stops. By default LoRA only warns, and full weights stop at "
        + " and ".join(f"{gap:g} in {dtype}" for dtype, gap in FULL_LOGPROB_GAP.items())
        + ". It also replaces the limit of the checks on a server.",
        at_least=0,
    )
    guard: bool = setting(
        True, "Watch for a worse teacher, no signal, collapse, runaway length and drift."
    )
    stop_on_harm: bool = setting(False, "End the run as soon as the guard finds harm.")
    max_drift: float = setting(
        1.0,
        "Nats a token from the base model at which the guard reports drift; 0 ignores drift.",
        at_least=0,
    )


def most_checkpoints(loop: LoopSettings, done: int, last: int, present: int = 0) -> int:
    """How many checkpoints beside the `present` ones a run's folder will hold at once, at most."""
    if done >= last:
        return 0
    between = (last - 1) // loop.save_steps - done // loop.save_steps if loop.save_steps else 0
    if loop.keep_checkpoints is None:
        return between + 1
    # A new one is written before an old one goes, and the guard may spare another.
    most = loop.keep_checkpoints + 1 + loop.guard
    return min(between + 1, max(most - present, 1))
