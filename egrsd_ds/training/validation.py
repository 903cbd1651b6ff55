"""Evaluation every `--eval-steps`, with the weights and the sampler that training holds."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.contents import OF_A_PROTOCOL
from egrsd_ds.evaluation.benchmarks import Benchmarks
from egrsd_ds.evaluation.in_training import evaluate_in_place
from egrsd_ds.evaluation.summary_file import SUMMARY, Subject
from egrsd_ds.models.trainable import Trainable
from egrsd_ds.rewards.grader import Grader
from egrsd_ds.tracking.tracker import Tracker
from egrsd_ds.training.rollouts import RolloutWorker

logger = logging.getLogger(__name__)

_SEED = 0  # `egrsd eval`'s default, so that all runs and steps are sampled alike


@dataclass(frozen=True)
class Validation:
    """The evaluations of one training run."""

    settings: TrainSettings
    benchmarks: Benchmarks | None  # on rank 0
    worker: RolloutWorker
    trainable: Trainable
    grader: Grader
    folder: Path
    tracker: Tracker | None  # on rank 0
    training_rows: Mapping[str, Any] = field(default_factory=dict)  # on rank 0
    training_contents: Mapping[str, str] = field(default_factory=dict)

    def run(self, step: int, stop: Callable[[], bool], *, resumed: bool = False) -> None:
        """Evaluate into `eval-<step>` if it is due. After a resume, only if it was cut short."""
        settings, worker, folder = self.settings, self.worker, self.folder / f"eval-{step}"
        if step == 0 or step % settings.loop.eval_steps:
            return
        if resumed and worker.world.broadcast((folder / SUMMARY).exists):
            return
        assert worker.sampler is not None
        worker.sampler.publish(self.trainable.student(), step)
        subject = Subject(
            model=settings.model.model,
            model_revision=settings.model.model_revision,
            quantize=settings.model.quantization,
            step=step,
            training_run=str(self.folder.resolve()),
            training_run_id=self.tracker.run_id if self.tracker else None,
            training_settings=settings.params(),
            training_rows=self.training_rows,
            training_contents=self.training_contents,
        )
        scores = evaluate_in_place(
            self.benchmarks,
            settings.protocol,
            settings.prompts,
            worker.source,
            worker.sampler,
            self.grader,
            worker.world,
            _SEED,
            folder,
            stop,
            subject=subject,
            contents={k: v for k, v in self.training_contents.items() if k in OF_A_PROTOCOL},
            counterpart=worker.episode.counterpart,
            max_length=settings.sampler_window,
            rank_timeout=settings.run.rank_timeout,
        )
        if scores is not None and self.tracker is not None:
            self.tracker.log_metrics({f"eval/{name}": v for name, v in scores.items()}, step)
            self.tracker.log_artifact(folder)
            prefix = "quick/" if settings.protocol.quick else ""
            logger.info(
                "Step %d%s: Avg %.1f%%, length %.0f.",
                step,
                " (quick evaluation)" if prefix else "",
                scores[f"{prefix}avg"],
                scores[f"{prefix}avg_len"],
            )
