"""The steps of a run, with their logging and checkpoints."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from safetensors.torch import save

from egrsd_ds.config.run_folder import ADAPTER
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.data.load import rows_used
from egrsd_ds.data.order import batch_indices
from egrsd_ds.data.problem import Problem
from egrsd_ds.errors import RunError
from egrsd_ds.jobs.stopping import StopRequest
from egrsd_ds.models.adapter_files import CONFIG, WEIGHTS
from egrsd_ds.rewards.verdict import GRADER_VERSION
from egrsd_ds.terminal import progress
from egrsd_ds.training.checkpoints import GENERATION, save_checkpoint, write_folder
from egrsd_ds.training.health import Health
from egrsd_ds.training.metrics import headline, sample_rollouts, step_metrics
from egrsd_ds.training.run_log import RunLog
from egrsd_ds.training.step import Outcome
from egrsd_ds.training.trainer import Trainer
from egrsd_ds.training.validation import Validation


def next_batches(
    settings: TrainSettings, problems: Sequence[Problem], step: int, position: int
) -> list[list[Problem]]:
    """The batch of `step`, which follows `position` in the data's endless order, and those of the
    steps that may be sampled with it."""
    seed, size = settings.run.seed if settings.batch.shuffle else None, settings.batch.batch_size
    steps = min(settings.sampling.steps_per_generation, settings.optimizer.max_steps - step + 1)
    return [
        [problems[i] for i in batch_indices(len(problems), position + ahead * size, size, seed)]
        for ahead in range(steps)
    ]


@dataclass
class Loop:
    settings: TrainSettings
    trainer: Trainer
    folder: Path
    problems: Sequence[Problem]  # on rank 0, which sends each batch to the others
    data_fingerprint: str
    run_log: RunLog | None  # on rank 0
    validation: Validation | None

    def __post_init__(self) -> None:
        self._health = Health(self.settings, self.trainer.facts["dtype"])
        self._rows = rows_used(self.problems)
        if self.validation is not None:
            rows = {"data": self.data_fingerprint, **self._rows}
            self.validation = dataclasses.replace(self.validation, training_rows=rows)

    def run(self, step: int, position: int, stop: StopRequest) -> bool:
        """Train to the last step and write `adapter/`. If stopped, save and return False."""
        self.step = self._saved = step  # steps done
        self.position = position  # problems taken from the data's endless order
        loop, last = self.settings.loop, self.settings.optimizer.max_steps
        skipped = 0
        with progress("Training", last, self.step) as show:
            if self.validation is not None:
                self.validation.run(self.step, stop, resumed=True)
            while self.step < last:
                problems, *upcoming = self.trainer.world.broadcast(
                    lambda: next_batches(self.settings, self.problems, self.step + 1, self.position)
                )
                outcome = self.trainer.stepper.run(self.step + 1, problems, stop, upcoming)
                if outcome is None:
                    break
                self.step += 1
                self.position += len(problems)
                show(self.step, headline(self._log(outcome)))
                skipped = skipped + 1 if math.isnan(outcome.grad_norm) else 0
                if skipped == loop.max_skipped_steps:
                    self._save()
                    raise RunError(
                        f"The gradient was not finite for {skipped} steps in a row. None of them "
                        f"was applied, and checkpoint-{self.step} holds the last good weights. Try "
                        "a lower --learning-rate or --dtype float32, with --resume."
                    )
                if self.step == last or (loop.save_steps and self.step % loop.save_steps == 0):
                    self._save()
                if self.validation is not None:
                    self.validation.run(self.step, stop)
        self._save()
        if self.step == last:
            self.trainer.world.broadcast(self._publish)
        return self.step == last

    def _log(self, outcome: Outcome) -> dict[str, Any]:
        metrics = step_metrics(outcome, self.trainer.stepper)
        if self.run_log is not None:
            source = self.trainer.stepper.collector.source
            self.run_log.step(metrics, sample_rollouts(outcome, source))
            last = outcome.step == self.settings.optimizer.max_steps
            self._health.observe(outcome, metrics, last=last)
        return metrics

    def _save(self) -> None:
        if self._saved == self.step:
            return
        files = self.trainer.files(self.step)

        def write() -> None:
            assert self.run_log is not None
            self.run_log.before_checkpoint()
            if generation := self.trainer.stepper.generations.state():
                files[GENERATION] = save(generation)
            state = {
                "step": self.step,
                "position": self.position,
                "updates": self.trainer.engine.updates,
                "reward_statistics": dataclasses.asdict(self.trainer.stepper.statistics),
                "mlflow_run_id": self.run_log.tracker.run_id,
                **self.trainer.fingerprints,
                "grader_version": GRADER_VERSION,
                "data": self.data_fingerprint,
                "rows": self._rows,
                "settings": self.settings.flat(),
            }
            save_checkpoint(self.folder, state, files, self.settings.loop.keep_checkpoints)

        self.trainer.world.broadcast(write)
        self._saved = self.step

    def _publish(self) -> None:
        assert self.run_log is not None
        final = self.folder / f"checkpoint-{self.step}"
        files = {name: (final / name).read_bytes() for name in (CONFIG, WEIGHTS)}
        write_folder(self.folder / ADAPTER, files)
        self.run_log.tracker.log_artifact(self.folder / ADAPTER, "adapter")
