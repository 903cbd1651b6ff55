"""`evaluate`: checks what can be checked, then loads the model once for all its adapters.

Rank 0 alone reads the benchmarks and writes the folder. torch is imported as late as possible.
"""

import logging
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from egrsd_ds.config.eval_settings import EvalSettings, resolve_evaluation
from egrsd_ds.errors import RunError, UserError
from egrsd_ds.evaluation.folder import write_state, writing
from egrsd_ds.evaluation.inputs import EvalInputs, Job, read_inputs
from egrsd_ds.evaluation.mlflow_run import log_result, open_tracker
from egrsd_ds.evaluation.results import SUMMARY, Result, read_result
from egrsd_ds.evaluation.summary import summarise
from egrsd_ds.evaluation.watched_grader import WatchedGrader
from egrsd_ds.failures import explaining_failures
from egrsd_ds.launch import launch_layout
from egrsd_ds.models.source import open_source
from egrsd_ds.rewards.grader import Grader
from egrsd_ds.stopping import StopRequest
from egrsd_ds.terminal import quiet_libraries
from egrsd_ds.tracking.files import write_atomic
from egrsd_ds.tracking.folder import locked, new_run_folder
from egrsd_ds.tracking.tracker import Tracker, run_id_of

if TYPE_CHECKING:
    from egrsd_ds.world import World

logger = logging.getLogger(__name__)

_MEMORY_REMEDIES = (
    "Lower --rollout-batch-size, or use --rollout vllm with --tensor-parallel. The samples written "
    "so far are kept, and the same --output-dir goes on from them."
)

Fill = Callable[[Job, Path], bool]


@dataclass(frozen=True)
class EvalResult:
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

    Under a launcher, every rank calls it. With the same `output_dir` it goes on where it stopped.
    Bad input raises `UserError`; an evaluation that cannot go on raises `RunError`.
    """
    if settings is None:
        settings = resolve_evaluation(**given)
    elif given or not isinstance(settings, EvalSettings):
        raise UserError("Give evaluate() either an EvalSettings or settings by name.")
    if not settings.run.verbose:
        quiet_libraries()
    stop = StopRequest()
    with explaining_failures(_MEMORY_REMEDIES), ExitStack() as cleanup:
        if launch_layout().size == 1:
            inputs = read_inputs(settings, cleanup)
        else:
            inputs = _world(settings).from_first(lambda: read_inputs(settings, cleanup))
        grader = cleanup.enter_context(WatchedGrader(settings.grading))
        world = _world(settings)
        fill, environment = _load(settings, inputs, grader, world, stop)
        root = world.from_first(lambda: _own_folder(settings, inputs, cleanup))
        session = _Session(settings, inputs, world, fill, environment)
        results = []
        with stop.listening():
            for job in inputs.jobs:
                if (result := session.conduct(job, root / job.subfolder)) is None:
                    break
                results.append(result)
        signal = max(number or 0 for number in world.gather(stop.signal))
        return EvalResult(
            root,
            tuple(results),
            None if len(results) == len(inputs.jobs) else signal,
            world.from_first(lambda: tuple(run_id_of(result.folder) for result in results)),
            session.trackers[-1].view_hint() if session.trackers else None,
        )


def _world(settings: EvalSettings) -> "World":
    from egrsd_ds.world import join_world

    return join_world(settings.run.rank_timeout)


def _load(
    settings: EvalSettings, inputs: EvalInputs, grader: Grader, world: "World", stop: StopRequest
) -> tuple[Fill, dict[str, Any]]:
    """What fills a job's folder with samples, and on what. With none missing, no model loads."""
    unfinished = [job for job in inputs.jobs if not job.complete]
    if not unfinished:
        return lambda job, folder: True, {}

    from egrsd_ds.evaluation.sampling import (
        Evaluator,
        Share,
        answer_forcing,
        plan_tasks,
        warn_of_tight_prompts,
    )
    from egrsd_ds.models.loading import choose_dtype
    from egrsd_ds.rollout.choice import open_for_evaluation

    protocol, run = settings.protocol, settings.run
    source = open_source(settings.model, settings.prompts.chat_template)
    tasks = plan_tasks(inputs.benchmarks, protocol, settings.prompts, source, run.seed)
    forcing = answer_forcing(protocol, settings.prompts, source)
    requests = [task.request for task in tasks if task.request]
    if not requests:
        raise UserError(f"No prompt fits the {source.max_positions} positions of this model.")
    if world.is_first:
        warn_of_tight_prompts(tasks, protocol)
    engine = open_for_evaluation(
        settings.model,
        settings.rollout,
        source,
        world,
        window=max(len(request.prompt) + request.max_tokens for request in requests)
        + forcing.reserve,
        adapters=[job.subject.adapter for job in unfinished if job.subject.adapter],
        tensor_parallel=settings.target.tensor_parallel,
    )
    share = Share(engine.replica, engine.replicas, engine.writes)
    evaluator = Evaluator(tasks, protocol, forcing, grader, world, share, stop, run.rank_timeout)

    def fill(job: Job, folder: Path) -> bool:
        if job.complete:
            return True
        logger.info(
            "%s of %s into %s\n  %d × %s, rollout %s, %s samples of up to %s tokens%s",
            "Quick evaluation" if protocol.quick else "Evaluation",
            *(job.subject.adapter or job.subject.model, folder, world.size, world.device.type),
            *(engine.name, f"{len(tasks):,}", f"{protocol.token_limit:,}"),
            f"; going on after {len(job.done):,}" if job.done else "",
        )
        engine.use(job.subject.adapter)
        return evaluator.fill(folder, job.done, engine.sampler)

    dtype = str(choose_dtype(settings.model.dtype, world.device)).removeprefix("torch.")
    device = world.device.type
    return fill, {"rollout": engine.name, "device": device, "dtype": dtype, "ranks": world.size}


def _own_folder(settings: EvalSettings, inputs: EvalInputs, cleanup: ExitStack) -> Path:
    if settings.run.output_dir is not None:
        return Path(settings.run.output_dir).expanduser()
    root = new_run_folder("eval-quick" if settings.protocol.quick else "eval")
    for job in inputs.jobs:
        cleanup.enter_context(locked(root / job.subfolder))
    logger.info("If it is interrupted, add --output-dir %s to go on.", root)
    return root


@dataclass(frozen=True)
class _Session:
    settings: EvalSettings
    inputs: EvalInputs
    world: "World"
    fill: Fill
    environment: Mapping[str, Any]
    trackers: list[Tracker] = field(default_factory=list)

    def conduct(self, job: Job, folder: Path) -> Result | None:
        """One job from start to end, on every rank. None if it was stopped."""
        if job.logged:
            logger.info("%s is already complete.", folder)
            return self.world.from_first(lambda: read_result(folder))
        with ExitStack() as recording:
            self.world.from_first(lambda: self._start(job, folder, recording))
            if self.fill(job, folder):
                return self.world.from_first(lambda: self._finish(job, folder))
            if self.world.is_first:
                self.trackers[-1].status = "KILLED"
        return None

    def _start(self, job: Job, folder: Path, recording: ExitStack) -> None:
        settings = self.settings
        alone = replace(
            settings,
            model=replace(settings.model, adapter=job.subject.adapter),
            target=replace(settings.target, run=None, checkpoints=(), base=False),
        )
        with writing(folder):
            write_state(folder, job.identity, logged=False)
            (folder / SUMMARY).unlink(missing_ok=True)
            write_atomic(folder / "config.yaml", alone.to_yaml())
        self.trackers.append(recording.enter_context(open_tracker(folder, settings, job.subject)))

    def _finish(self, job: Job, folder: Path) -> Result:
        seed = self.settings.run.seed
        with writing(folder):
            result = summarise(folder, job.subject, self.inputs.protocol, seed, self.environment)
            log_result(self.trackers[-1], result, self.settings)
            write_state(folder, job.identity, logged=True)
        return result
