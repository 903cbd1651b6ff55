"""The steps of a run, with their logging and checkpoints."""

import dataclasses
import logging
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from egrsd_ds.config.run_folder import ADAPTER
from egrsd_ds.contents import lasting_contents, trained_on
from egrsd_ds.data.load import rows_used
from egrsd_ds.data.problem import Problem
from egrsd_ds.errors import RunError, first_line
from egrsd_ds.jobs.stopping import StopRequest
from egrsd_ds.models.checkpoint_state import read_state
from egrsd_ds.rewards.verdict import GRADER_VERSION
from egrsd_ds.terminal import progress
from egrsd_ds.tracking.staged_folder import staged
from egrsd_ds.training.checkpoints import prune_checkpoints, save_checkpoint
from egrsd_ds.training.guard.watch import HarmWatch
from egrsd_ds.training.health import Health
from egrsd_ds.training.inputs import TrainInputs
from egrsd_ds.training.metrics import headline, step_metrics
from egrsd_ds.training.profiling import profiled_steps, profiling
from egrsd_ds.training.run_log import RunLog
from egrsd_ds.training.saved_rollouts import retained_rows, sample_rows, trajectory_rows
from egrsd_ds.training.schedule import next_batches
from egrsd_ds.training.step import StepResult
from egrsd_ds.training.trainer import Trainer
from egrsd_ds.training.validation import Validation

logger = logging.getLogger(__name__)

Callback = Callable[[int, dict[str, Any]], object]  # is given the step and its metrics


@dataclass
class Loop:
    """Takes a run's steps one after another, and logs, saves and evaluates between them."""

    inputs: TrainInputs
    trainer: Trainer
    folder: Path
    problems: Sequence[Problem]  # on rank 0, which sends each rank its share of a batch
    run_log: RunLog | None  # on rank 0
    validation: Validation | None
    callbacks: Sequence[Callback] = ()

    def __post_init__(self) -> None:
        self.settings, self._world = self.inputs.settings, self.trainer.world
        self._health = Health(self.settings, self.trainer.facts["dtype"])
        history = self.run_log.history if self.run_log else ()
        self._watch = HarmWatch(self.settings, self.trainer, self.folder, history)
        self.harm: str | None = None  # in one line, if the run has ended harmed
        self.stopped_by_guard = False
        self._rows = self._world.broadcast(lambda: rows_used(self.problems))
        if self.validation is not None:
            rows = {"data": self.inputs.data_fingerprint, **self._rows}
            self.validation = dataclasses.replace(
                self.validation, training_rows=rows, training_contents=trained_on(self._record())
            )

    def run(self, step: int, position: int, stop: StopRequest) -> bool:
        """Train to the last step and write the result. If stopped, save and return False."""
        self.step = self._saved = step  # steps done
        self.position = position  # problems taken from the data's endless order
        loop, last = self.settings.loop, self.settings.optimizer.max_steps
        skipped = 0
        profiled = profiled_steps(step, last) if loop.profile and self._world.is_rank_zero else ()
        with progress("Training", last, self.step) as show:
            self._validate(stop, resumed=True)
            while self.step < last and not self.stopped_by_guard:
                self._tell_reward_funcs()
                problems = next_batches(self.settings, self.problems, self.step + 1, self.position)
                trace = profiling(self.folder, self.step + 1, self._world.device)
                with self._saving_on_failure():
                    self._watch.before_step(self.step)
                    with trace if self.step + 1 in profiled else nullcontext():
                        result = self.trainer.stepper.run(self.step + 1, problems, stop)
                if result is None:
                    break
                self.step += 1
                self.position += self.settings.batch.batch_size
                metrics = self._log(result, stop)
                self.stopped_by_guard = loop.stop_on_harm and bool(metrics["harmed"])
                show(self.step, headline(metrics))
                skipped = skipped + 1 if math.isnan(result.grad_norm) else 0
                if skipped == loop.max_skipped_steps:
                    self._save()
                    raise RunError(
                        f"The gradient was not finite for {skipped} steps in a row. None of them "
                        f"was applied, and checkpoint-{self.step} holds the last good weights. Try "
                        "a lower --learning-rate or --dtype float32, with --resume."
                    )
                if self.step == last or (loop.save_steps and self.step % loop.save_steps == 0):
                    self._save()
                self._prune()
                self._call_back(metrics)
                self._validate(stop)
        self._save()
        self._prune(ending=True)
        self.harm = self._world.broadcast(self._record_harm)
        self.stopped_by_guard &= self.step < last
        if self.step == last:
            self._world.broadcast(self._write_output)
        return self.step == last

    def _prune(self, *, ending: bool = False) -> None:
        """After every step, since each may show that a checkpoint need no longer be spared."""
        if self._world.is_rank_zero and (keep := self.settings.loop.keep_checkpoints):
            prune_checkpoints(self.folder, keep, self._watch.spared(ending=ending))

    def _record_harm(self) -> str | None:
        assert self.run_log is not None
        summary, causes = self._watch.summary(), (harm.cause for harm in self._watch.harms)
        if self.settings.loop.guard:
            tags = {"egrsd.harm": ", ".join(causes) or "none", "egrsd.harm_evidence": summary or ""}
            self.run_log.tracker.set_tags(tags)
        return summary

    def _validate(self, stop: StopRequest, *, resumed: bool = False) -> None:
        if (validation := self.validation) is not None:
            with self._saving_on_failure():
                self._world.together(lambda: validation.run(self.step, stop, resumed=resumed))

    @contextmanager
    def _saving_on_failure(self) -> Iterator[None]:
        """Keep the finished steps, wherever the weights are whole and every rank can take part."""
        try:
            yield
        except Exception as error:
            together = self._world.size == 1 or getattr(error, "on_every_rank", False)
            if self.step and together and not self.trainer.stepper.updating:
                try:
                    self._save()
                    self._prune(ending=True)
                except Exception as other:  # the first is the one that the user must see
                    logger.warning("The finished steps could not be saved: %s", first_line(other))
                else:
                    logger.info(
                        "Every finished step is saved in %s. To go on, add --resume, and if you "
                        "have edited the reward or the gate by then, --accept-changes.",
                        self.folder / f"checkpoint-{self.step}",
                    )
            raise

    def _tell_reward_funcs(self) -> None:
        grader = self.validation.grader if self.validation else self.trainer.stepper.worker.grader
        if grader is not None and grader.reward_funcs is not None:
            from transformers import TrainerState

            grader.reward_funcs.trainer_state = TrainerState(
                global_step=self.step,
                max_steps=self.settings.optimizer.max_steps,
                epoch=self.position / self._rows["count"],
                is_world_process_zero=self._world.is_rank_zero,
            )

    def _log(self, result: StepResult, stop: StopRequest) -> dict[str, Any]:
        stepper, saves = self.trainer.stepper, self.settings.loop.save_rollouts
        metrics, samples = step_metrics(result, stepper), sample_rows(result, stepper.worker)
        metrics |= self._watch.measures(result, stop)
        self._watch.after_step(metrics)
        retained = retained_rows(self.step, stepper) if saves else []
        rows = trajectory_rows(result, stepper.worker) if saves else None
        if self.run_log is None:
            deque(rows or (), maxlen=0)  # rank 0 fetches them as it writes
        else:
            self.run_log.step(metrics, samples, rows, retained)
            last = self.step == self.settings.optimizer.max_steps
            self._health.observe(result, metrics, last=last)
        return metrics

    def _call_back(self, metrics: dict[str, Any]) -> None:
        """If a callback raises on any rank, the finished steps are saved before it ends the run."""
        failure = None
        try:
            for callback in self.callbacks:
                callback(self.step, dict(metrics))
        except BaseException as error:
            failure = error
        if self._world.any(failure is not None):
            self._save()
            raise failure or RunError(
                f"A callback failed on another rank. checkpoint-{self.step} holds every step."
            )

    def _save(self) -> None:
        if self._saved == self.step:
            return
        stepper = self.trainer.stepper

        def state() -> dict[str, Any]:
            assert self.run_log is not None
            self.run_log.before_checkpoint()
            return {
                "format_version": self.trainer.trainable.checkpoint_format,
                "step": self.step,
                "position": self.position,
                "updates": stepper.engine.updates,
                "reward_statistics": dataclasses.asdict(stepper.reward_history),
                "mlflow_run_id": self.run_log.tracker.run_id,
                "grader_version": GRADER_VERSION,
                "rows": self._rows,
                **self._record(),
                "settings": self.settings.flat(),
            }

        target = self.folder / f"checkpoint-{self.step}"
        save_checkpoint(target, self._world, lambda x: self.trainer.save(x, self.step), state)
        self._saved = self.step

    def _record(self) -> dict[str, Any]:
        """The part of a checkpoint's state that says what the run's inputs were."""
        return {
            **self.trainer.fingerprints,
            "data": self.inputs.data_fingerprint,
            "contents": lasting_contents(self.inputs.contents, self.settings),
            "accepted_changes": list(self.inputs.accepted_changes),
        }

    def _write_output(self) -> None:
        assert self.run_log is not None
        final, trainable = self.folder / f"checkpoint-{self.step}", self.trainer.trainable
        output = self.folder / self.settings.lora.output_folder
        with staged(output) as folder:
            folder.copy(final, trainable.output_files(read_state(final)))
        if output.name == ADAPTER:  # a whole model would take the store many gigabytes
            self.run_log.tracker.log_artifact(output, ADAPTER)
