"""`evaluate`: checks what can be checked, then loads each model once for all its adapters."""

import logging
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from egrsd_ds.arguments import resolve_evaluation
from egrsd_ds.config.eval_settings import EvalSettings
from egrsd_ds.config.run_folder import SETTINGS
from egrsd_ds.errors import RunError, UserError
from egrsd_ds.evaluation.aggregation import summarise
from egrsd_ds.evaluation.inputs import EvalInputs, Evaluation, read_inputs
from egrsd_ds.evaluation.mlflow_run import evaluation_tracker, log_result
from egrsd_ds.evaluation.regrading import require_verdicts
from egrsd_ds.evaluation.resume import write_state
from egrsd_ds.evaluation.samples_file import writing
from egrsd_ds.evaluation.summary_file import SUMMARY, Result, read_result
from egrsd_ds.jobs.imports import importing
from egrsd_ds.jobs.job import Job, start_job
from egrsd_ds.jobs.watched_grader import WatchedGrader
from egrsd_ds.models.held_adapter import HeldAdapter
from egrsd_ds.models.trained_model import Pruned
from egrsd_ds.rewards.grader import Grader
from egrsd_ds.tools.counterpart import Counterpart
from egrsd_ds.tools.opening import open_counterpart
from egrsd_ds.tracking.files import write_atomic
from egrsd_ds.tracking.tracker import Tracker, run_id_of

if TYPE_CHECKING:
    from egrsd_ds.world import World

logger = logging.getLogger(__name__)

_MEMORY_REMEDIES = (
    "Lower --rollout-batch-size, or use --rollout vllm with --tensor-parallel. The samples written "
    "so far are kept, and the same --output-dir goes on from them."
)

Load = Callable[[Evaluation], Mapping[str, Any]]  # gives a `Result.environment`
Fill = Callable[[Evaluation, Path], bool]


@dataclass(frozen=True)
class EvalResult:
    """Where an evaluation is, and its scores."""

    output_dir: Path
    results: tuple[Result, ...]  # those that finished: the untrained model first, then by step
    stop_signal: int | None = None  # set if a signal stopped the evaluation before its end
    mlflow_run_ids: tuple[str | None, ...] = ()  # of `results`, once the store has answered
    mlflow_hint: str | None = None  # on rank 0: the command or address that shows the last run

    @property
    def last(self) -> Result:
        """The only result, or that of the latest checkpoint."""
        if self.stop_signal is not None:
            raise RunError(f"The evaluation in {self.output_dir} was stopped before its end.")
        return self.results[-1]


def evaluate(settings: EvalSettings | None = None, /, **given: Any) -> EvalResult:
    """Evaluate, from an `EvalSettings` or from `recipe=` and settings by name.

    `model`, `tokenizer`, `dataset`, `reward_funcs` and the like may be objects, as for `train`.
    Under a launcher, every rank calls it. With the same `output_dir` it goes on where it stopped.
    Bad input raises `UserError`; an evaluation that cannot go on raises `RunError`.
    """
    if settings is None:
        settings = resolve_evaluation(**given)
    elif given or not isinstance(settings, EvalSettings):
        raise UserError("Give evaluate() either an EvalSettings or settings by name.")
    with start_job(settings.run, _MEMORY_REMEDIES) as job:
        held: dict[str, HeldAdapter] = {}
        settings, counterpart = open_counterpart(settings, job.cleanup)
        inputs = job.broadcast(lambda: read_inputs(job, settings, held))
        grader = job.cleanup.enter_context(
            WatchedGrader(settings.grading, inputs.benchmarks.graders)
        )
        load, fill, dated = _load(job, settings, inputs, grader, held, counterpart)
        root = job.broadcast(lambda: _locked_root(job, settings, inputs))
        recorder = _Recorder(dated, inputs, job.world, load, fill, grader)
        results: list[Result] = []
        stopped = False
        with job.stop.listening():
            for evaluation in inputs.evaluations:
                try:
                    result = recorder.run(evaluation, root / evaluation.subfolder)
                except Pruned:
                    if not _may_leave_out(evaluation, settings, inputs):
                        raise
                    logger.info(
                        "Left out: %s, which its run has pruned.", evaluation.subject.weights
                    )
                    continue
                if result is None:
                    stopped = True
                    break
                results.append(result)
        signal = job.stop_signal()
        return EvalResult(
            root,
            tuple(results),
            signal if stopped else None,
            job.broadcast(lambda: tuple(run_id_of(result.folder) for result in results)),
            recorder.trackers[-1].view_hint() if recorder.trackers else None,
        )


def _may_leave_out(evaluation: Evaluation, settings: EvalSettings, inputs: EvalInputs) -> bool:
    """A checkpoint that nobody asked for by its step, if a later one follows."""
    return not settings.target.checkpoints and evaluation is not inputs.evaluations[-1]


def _load(
    job: Job,
    settings: EvalSettings,
    inputs: EvalInputs,
    grader: Grader,
    held: Mapping[str, HeldAdapter],
    counterpart: Counterpart | None,
) -> tuple[Load, Fill, EvalSettings]:
    """What loads a model, what fills a folder with its samples, and the date in their prompts.

    With no sample missing, no model loads.
    """
    settings = replace(settings, prompts=replace(settings.prompts, prompt_date=inputs.prompt_date))
    unfinished = [each for each in inputs.evaluations if not each.complete]
    if not unfinished:
        return lambda evaluation: {}, lambda evaluation, folder: True, settings

    with importing("torch", "transformers", "peft"):
        from egrsd_ds.evaluation.samplers import Samplers
        from egrsd_ds.evaluation.sampling import (
            Evaluator,
            evaluation_episode,
            longest_sequence,
            plan_tasks,
            warn_of_tight_prompts,
        )
        from egrsd_ds.models.loading import choose_dtype

    protocol, run, world, stop = settings.protocol, settings.run, job.world, job.stop
    samplers = Samplers(settings, unfinished, held, world)
    job.cleanup.callback(samplers.close)
    source = samplers.source
    dated = settings.prompts.dated(source.tokenizer.chat_template, inputs.started)
    settings = replace(settings, prompts=dated)
    episode = evaluation_episode(protocol, dated, source, counterpart)
    tasks = plan_tasks(inputs.benchmarks, protocol, dated, source, run.seed, episode=episode)
    if not any(task.request for task in tasks):
        raise UserError(f"No prompt fits the {source.max_positions} positions of this model.")
    if world.is_rank_zero:
        warn_of_tight_prompts(tasks, protocol)
    evaluator = Evaluator(tasks, protocol, episode, grader, world, stop, run.rank_timeout)
    dtype = str(choose_dtype(settings.model.dtype, world.device)).removeprefix("torch.")
    environment = {"rollout": "", "device": world.device.type, "dtype": dtype, "ranks": world.size}

    def load(evaluation: Evaluation) -> Mapping[str, Any]:
        if not evaluation.complete:
            environment["rollout"] = samplers.load(evaluation, longest_sequence(tasks, episode))
        return dict(environment) if environment["rollout"] else {}

    def fill(evaluation: Evaluation, folder: Path) -> bool:
        subject = evaluation.subject
        if evaluation.complete:
            return True
        sampler = samplers.published(evaluation)
        logger.info(
            "%s of %s into %s\n  %d × %s, rollout %s, %s samples of up to %s tokens%s",
            "Quick evaluation" if protocol.quick else "Evaluation",
            *(subject.weights or subject.model, folder, world.size, world.device.type),
            *(sampler.name, f"{len(tasks):,}", f"{protocol.token_limit:,}"),
            f"; going on after {len(evaluation.done):,}" if evaluation.done else "",
        )
        return evaluator.fill(folder, evaluation.done, sampler)

    with suppress(Pruned):  # which is dealt with when its turn comes
        load(unfinished[0])  # a model that cannot load leaves no folder behind
    return load, fill, settings


def _locked_root(job: Job, settings: EvalSettings, inputs: EvalInputs) -> Path:
    root = job.folder("eval-quick" if settings.protocol.quick else "eval")
    for evaluation in inputs.evaluations:
        job.lock(root / evaluation.subfolder)
    if settings.run.folder is None:
        logger.info("If it is interrupted, add --output-dir %s to go on.", root)
    return root


@dataclass(frozen=True)
class _Recorder:
    """Starts and finishes each evaluation's folder and MLflow run."""

    settings: EvalSettings
    inputs: EvalInputs
    world: "World"
    load: Load
    fill: Fill
    grader: Grader
    trackers: list[Tracker] = field(default_factory=list)

    def run(self, evaluation: Evaluation, folder: Path) -> Result | None:
        """One evaluation from start to end, on every rank. None if it was stopped."""
        if evaluation.logged:
            logger.info("%s is already complete.", folder)
            return self.world.broadcast(lambda: read_result(folder))
        environment = self.load(evaluation)
        with ExitStack() as recording:
            self.world.broadcast(lambda: self._start(evaluation, folder, recording))
            if self.fill(evaluation, folder):
                return self.world.broadcast(lambda: self._finish(evaluation, folder, environment))
            if self.world.is_rank_zero:
                self.trackers[-1].status = "KILLED"
        return None

    def _start(self, evaluation: Evaluation, folder: Path, recording: ExitStack) -> None:
        settings = self.settings
        alone = replace(
            settings,
            model=replace(settings.model, adapter=evaluation.subject.weights),
            target=replace(settings.target, run=None, checkpoints=(), base=False),
        )
        with writing(folder):
            write_state(folder, self._identity(evaluation), logged=False)
            (folder / SUMMARY).unlink(missing_ok=True)
            write_atomic(folder / SETTINGS, alone.to_yaml())
        tracker = evaluation_tracker(folder, settings, evaluation.subject)
        self.trackers.append(recording.enter_context(tracker))

    def _identity(self, evaluation: Evaluation) -> dict[str, Any]:
        return {**evaluation.identity, "prompt_date": self.settings.prompts.prompt_date}

    def _finish(
        self, evaluation: Evaluation, folder: Path, environment: Mapping[str, Any]
    ) -> Result:
        subject, seed = evaluation.subject, self.settings.run.seed
        with writing(folder):
            second_try = self.grader if evaluation.done else None
            require_verdicts(folder, second_try, self.inputs.benchmarks.graders)
            protocol, contents = self.inputs.protocol, self.inputs.contents
            result = summarise(folder, subject, protocol, seed, environment, contents)
            log_result(self.trackers[-1], result, self.settings)
            write_state(folder, self._identity(evaluation), logged=True)
        return result
