"""`HarmWatch`: the guard in a running job, with what it measures, says and keeps."""

import logging
from collections.abc import Callable, Iterable
from pathlib import Path
from statistics import fmean
from typing import Any

from egrsd_ds.config.run_folder import ADAPTER, checkpoint_folders
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.errors import RunError, UserError
from egrsd_ds.models.adapter_files import adapter_files
from egrsd_ds.models.adapter_weights import AdapterWeights
from egrsd_ds.models.trainable import Weights
from egrsd_ds.training.checkpoints import write_folder
from egrsd_ds.training.guard.findings import Guard, Harm
from egrsd_ds.training.guard.probe import open_probe
from egrsd_ds.training.guard.shifts import paired_standard_errors
from egrsd_ds.training.guard.signs import Metrics
from egrsd_ds.training.step import StepResult
from egrsd_ds.training.teacher_replies import teacher_replies
from egrsd_ds.training.trainer import Trainer

logger = logging.getLogger(__name__)

_CHECKED_PROBLEMS = 64  # in the check on the teacher, at most
_LEAST_CHECKED = 5  # the spread of fewer is not known well enough


class HarmWatch:
    """Every rank must make each call. The findings and the kept weights are on rank 0.

    It holds in main memory the last adapter that each sign has found sound. They are the same
    one unless some sign shows, so a harm needs no checkpoint to have fallen just before it. Full
    weights are too large to copy at each step, so of them only checkpoints are spared.
    """

    def __init__(
        self, settings: TrainSettings, trainer: Trainer, folder: Path, history: Iterable[Metrics]
    ) -> None:
        self._settings, self._trainer, self._folder = settings, trainer, folder
        self._on, stepper = settings.loop.guard, trainer.stepper
        self._guard = Guard(settings)
        for metrics in history if self._on else ():
            self._guard.observe(metrics)
        self._weights: dict[int, AdapterWeights] = {}  # by the steps that they have done
        self._probe = None
        self._measured: dict[str, float] = {}
        if self._on and settings.loop.max_drift:
            parts = stepper.batcher.student, trainer.trainable, stepper.worker.prompts
            self._probe = open_probe(*parts, trainer.world)

    @property
    def harms(self) -> list[Harm]:
        return list(self._guard.harms.values())

    def before_step(self, done: int) -> None:
        """Copy and measure the weights that the next step starts from."""
        if not self._on:
            return
        if isinstance(adapter := self._trainer.trainable.student(), Weights):
            tensors = adapter.tensors()
            if self._trainer.world.is_rank_zero or done == 0:  # the teacher's check may need those
                self._weights[done] = AdapterWeights(adapter.config(), tensors)
        self._measured = {"ordinary_kl": self._probe.drift()} if self._probe else {}

    def measures(self, result: StepResult, stop: Callable[[], bool]) -> dict[str, float]:
        """The metrics that only the guard needs."""
        method = self._settings.method.spec
        is_checked = method.teacher_output == "distribution" and self._settings.teacher_can_reply
        if not (self._on and result.batch.step == 1 and is_checked):
            return self._measured
        try:
            return self._measured | self._teacher_check(result, stop)
        except (UserError, RunError) as error:  # which every rank gets
            if self._trainer.world.is_rank_zero:
                logger.warning("The teacher's own replies could not be checked. %s", error)
            return self._measured

    def after_step(self, metrics: dict[str, Any]) -> None:
        """Add `harmed` to the metrics. On rank 0, report a new harm and write what it spares."""
        if self._on:
            metrics["harmed"] = self._trainer.world.broadcast(lambda: self._observe(metrics))
            step, sound = metrics["step"], self._guard.sound.values()
            needed = {*sound, *range(step - 1 - metrics.get("staleness", 0), step)}
            keeps = self._trainer.world.is_rank_zero
            self._weights = {k: x for k, x in self._weights.items() if keeps and k in needed}

    def spared(self, *, ending: bool) -> set[int]:
        """The checkpoints that --keep-checkpoints must leave: the last before each harm.

        While the run goes on, that includes any harm which may have begun unnoticed.
        """
        sound = [harm.sound for harm in self.harms]
        sound += self._guard.sound.values() if self._on and not ending else ()
        steps = checkpoint_folders(self._folder)
        return {max((at for at in steps if at <= last), default=0) for last in sound}

    def summary(self) -> str | None:
        """One line on the harms that hold now, or None if there is none."""
        if not (harms := self.harms):
            return None
        found = "; ".join(f"since step {harm.since}, {harm.evidence}" for harm in harms)
        return f"{found}. {self._kept(min(harm.sound for harm in harms))}"

    def _observe(self, metrics: Metrics) -> int:
        before, step = dict(self._guard.harms), metrics["step"]
        self._guard.observe(metrics)
        for harm in (harm for harm in self.harms if harm.cause not in before):
            sound = min(each.sound for each in self.harms)
            self._write(sound)
            logger.warning(
                "Step %d: %s. The first sign was at step %d. %s %s",
                *(step, harm.evidence, harm.since, self._kept(sound), harm.remedy),
            )
        for cause in sorted(before.keys() - self._guard.harms.keys()):
            logger.info("Step %d: the guard no longer finds %s.", step, cause)
        return int(bool(self.harms))

    def _write(self, step: int) -> None:
        if step and step in self._weights:  # which a resumed job may no longer have
            kept = self._weights[step]
            files = adapter_files(kept.config(), kept.tensors(), step)
            write_folder(self._folder / f"{ADAPTER}-{step}", files)

    def _kept(self, sound: int) -> str:
        earlier = [x for step, x in checkpoint_folders(self._folder).items() if step <= sound]
        adapter = self._folder / f"{ADAPTER}-{sound}"
        kept = [str(path) for path in (adapter, *earlier[-1:]) if path.exists()]
        if kept:
            return f"The weights from before it are in {' and '.join(kept)}."
        return "No trained weights from before it are kept, so go back to those it started from."

    def _teacher_check(self, result: StepResult, stop: Callable[[], bool]) -> dict[str, float]:
        """Have the teacher answer the first step's problems itself, from its own prompts."""
        batch, size = result.batch, self._settings.method.spec.group_size
        groups: dict[int, list[int]] = {}
        for index in (i for i in batch.scores if batch.summaries[i].teacher_prompt):
            groups.setdefault(index // size, []).append(index)
        if len(groups) < _LEAST_CHECKED:
            return {}
        each = max(_CHECKED_PROBLEMS // len(groups), 2)  # replies, if it has so many rollouts
        asked = [group[:each] for group in groups.values()][:_CHECKED_PROBLEMS]
        stepper, chosen = self._trainer.stepper, {index for group in asked for index in group}
        moving = self._settings.method.teacher in ("ema", "copy")
        weights = self._weights[0] if moving and self._settings.model.adapter else None
        (own,) = stepper.teachers.values()
        replies = teacher_replies(batch, chosen, stepper.worker, own, weights, stop)
        answered = [[i for i in group if replies and i in replies.scores] for group in asked]
        if replies is None or sum(map(bool, answered)) < _LEAST_CHECKED:
            return {}
        student, teacher = (
            [fmean(side[i].score for i in group) for group in answered if group]
            for side in (batch.scores, replies.scores)
        )
        return {
            "teacher_check/teacher": fmean(teacher),
            "teacher_check/student": fmean(student),
            "teacher_check/z": paired_standard_errors(student, teacher),
        }
