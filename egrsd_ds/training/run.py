"""`train`: checks what can be checked, then loads the model and runs the loop."""

import inspect
import logging
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from egrsd_ds.arguments import resolve_training
from egrsd_ds.config.objects import PythonObject
from egrsd_ds.config.run_folder import ADAPTER
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.config.training import OptimizerSettings
from egrsd_ds.errors import UserError
from egrsd_ds.jobs.imports import importing
from egrsd_ds.jobs.job import Job, start_job
from egrsd_ds.jobs.watched_grader import WatchedGrader
from egrsd_ds.launch.heartbeat import note_progress
from egrsd_ds.rewards.grader import Grader
from egrsd_ds.terminal import is_rank_zero
from egrsd_ds.tools.opening import open_counterpart
from egrsd_ds.training.checkpoints import checkpoints_to_come, clear_debris
from egrsd_ds.training.inputs import Datasets, TrainInputs, read_inputs
from egrsd_ds.training.prompt_builder import open_prompting
from egrsd_ds.training.resume import check_same_models, counted_steps, samples_as_before
from egrsd_ds.training.run_log import RunLog
from egrsd_ds.training.schedule import drawn_problems
from egrsd_ds.training.server_commands import require_servers

if TYPE_CHECKING:
    from egrsd_ds.training.loop import Callback
    from egrsd_ds.training.trainer import Trainer

logger = logging.getLogger(__name__)

MEMORY_REMEDIES = (
    "Lower --micro-batch-tokens, --rollout-batch-size, --head-memory-mb or "
    "--vllm-memory-fraction, or use --deepspeed zero3; none of these changes the result. Failing "
    "that, lower --max-length or --max-completion-length, or start anew with --quantize nf4. "
    "`egrsd plan` estimates what fits, and --resume goes on from the last checkpoint."
)


@dataclass(frozen=True)
class TrainResult:
    """Where a run is, and how far it came."""

    output_dir: Path
    step: int  # steps done, over all the jobs of the run
    adapter: Path | None  # None with full weights, or if the run was stopped before its last step
    stop_signal: int | None = None
    mlflow_run_id: str | None = None  # on rank 0, once the tracking store has answered
    mlflow_hint: str | None = None  # the command or address that shows the run
    harm: str | None = None  # if the run ends harmed: how, and which weights are from before it
    model: Path | None = None  # in place of `adapter`, with full weights

    @property
    def weights(self) -> Path | None:
        """The adapter or the model. None if a signal or the guard stopped the run early."""
        return self.adapter or self.model


def train(
    settings: TrainSettings | None = None,
    /,
    *,
    callbacks: "Sequence[Callback] | Callback | None" = None,
    **given: Any,
) -> TrainResult:
    """Train an adapter or a model, from a `TrainSettings` or from `recipe=` and settings by name.

    `model`, `tokenizer`, `dataset`, `reward_funcs` and the like may be objects. The model is left
    as it was, except that a PEFT model's adapter gets the trained weights. Each callback is called
    with `(step, metrics)` after each step.

    Under a launcher, every rank calls it. Bad input raises `UserError`; a run that cannot go on
    raises `RunError`.
    """
    if callbacks is not None and not isinstance(callbacks, Iterable):
        callbacks = [callbacks]
    callbacks = list(callbacks or ())
    for callback in callbacks:
        _check_callback(callback)
    if settings is None:
        settings = resolve_training(**given)
    elif given or not isinstance(settings, TrainSettings):
        raise UserError("Give train() either a TrainSettings or settings by name, such as recipe=.")
    with start_job(settings.run, MEMORY_REMEDIES) as job:
        result = _train(job, *prepare(job, settings), callbacks)
    if result.harm and result.stop_signal is None and is_rank_zero():
        ending = f"The run ended harmed, and so is {result.weights}"
        if result.weights is None:
            ending = f"--stop-on-harm ended the run after step {result.step}, as it is harmed"
        logger.warning("%s: %s", ending, result.harm)
    return result


def _check_callback(callback: Any) -> None:
    try:
        inspect.signature(callback).bind(1, {})
    except TypeError as error:
        raise UserError(
            "A callback must be a function of (step, metrics), which this "
            f"{type(callback).__name__} is not: {error}. transformers' TrainerCallback "
            "is not supported."
        ) from None
    except ValueError:
        pass  # compiled functions may have no signature


def in_memory(settings: TrainSettings) -> TrainSettings:
    """For a trial of the run, which must neither read nor write its folder."""
    run, loop = replace(settings.run, output_dir=None), replace(settings.loop, resume=False)
    return replace(settings, run=run, loop=loop)


def prepare(
    job: Job, settings: TrainSettings, *, auditing: bool = False
) -> tuple[TrainInputs, Datasets, Grader | None, "Trainer"]:
    """The checked settings, the data, the grader and the loaded model.

    For `auditing` there is a sampler and a grader even if the method needs none, and the rows need
    not suit the method.
    """
    datasets = Datasets()
    settings, counterpart = open_counterpart(settings, job.cleanup)
    inputs = job.broadcast(lambda: read_inputs(job, settings, datasets, auditing=auditing))
    # Rank 0's settings hold for all, but objects do not travel: each rank was given its own.
    settings = inputs.settings.with_objects_of(settings)
    grader = None
    if inputs.graded or settings.loop.eval_steps or auditing:
        grader = job.cleanup.enter_context(WatchedGrader(settings.grading, inputs.graders))

    with importing("torch", "transformers", "peft", "deepspeed"):
        from egrsd_ds.objectives.custom import token_weights
        from egrsd_ds.training.trainer import build_trainer

    if settings.method.token_weights:  # a wrong path is refused before a model loads
        token_weights.cache_clear()
        token_weights(settings.method.token_weights)
    source, teachers, prompts, episode = open_prompting(
        settings, inputs.started, inputs.examples, counterpart
    )
    settings = replace(settings, prompts=prompts.student.settings)
    if settings.rollout.rollout_server:
        job.world.broadcast(lambda: require_servers(settings, source))

    def keep_fitting() -> OptimizerSettings:
        read = len(datasets.problems)
        datasets.problems = prompts.fitting(list(map(episode.equipped, datasets.problems)))
        drawn_problems(settings, datasets.problems, 0, 1)  # refuses a set with no problem left
        if datasets.retained:
            alone = replace(prompts, teacher=None, reserve=0)
            datasets.retained = alone.fitting(datasets.retained, "retained row")
        return counted_steps(settings, inputs.checkpoint, read, len(datasets.problems)).optimizer

    settings = replace(settings, optimizer=job.world.broadcast(keep_fitting))
    inputs = replace(inputs, settings=settings)
    if inputs.checkpoint is not None and settings.model.adapter:
        # The checkpoint has the starting adapter's shape too, so that one may be gone by now.
        model = replace(settings.model, adapter=str(inputs.checkpoint.folder))
        settings = replace(settings, model=model)
    trainer = build_trainer(
        *(settings, source, teachers, prompts, episode),
        *(grader if inputs.graded else None, job.world, job.cleanup),
        retained=datasets.retained,
        always_samples=auditing,
    )
    trainer.stepper.batcher.student.register_forward_pre_hook(lambda *_: note_progress())
    return inputs, datasets, grader, trainer


def _train(
    job: Job,
    inputs: TrainInputs,
    datasets: Datasets,
    grader: Grader | None,
    trainer: "Trainer",
    callbacks: "Sequence[Callback]",
) -> TrainResult:
    from egrsd_ds.training.loop import Loop
    from egrsd_ds.training.validation import Validation

    settings, checkpoint, world, stop = inputs.settings, inputs.checkpoint, job.world, job.stop
    state: dict[str, Any] = {"step": 0, "position": 0, "mlflow_run_id": None}
    if checkpoint is not None:
        check_same_models(checkpoint, settings, trainer.fingerprints)
        logger.info("Resuming from %s.", checkpoint.folder)
        same_sampling = samples_as_before(checkpoint, settings, inputs.data_fingerprint)
        # Unlike a reply, an episode holds what the user's code made of it before an edit.
        edited = len(inputs.accepted_changes) > len(checkpoint.state.get("accepted_changes", ()))
        same_sampling &= not (edited and settings.episodes.is_on)
        trainer.restore(checkpoint, same_sampling=same_sampling)
        state |= checkpoint.state

    folder = world.broadcast(lambda: job.lock(job.folder(settings.method.method)))
    _check_storage(trainer, folder, inputs, state["step"])
    logger.info(
        "Training %s with %s into %s\n%s",
        *(settings.model.model, settings.method.method, folder, layout_line(trainer.facts)),
    )
    with stop.listening(), ExitStack() as recording:
        run_log = None
        if world.is_rank_zero:
            run_log = RunLog(folder, settings, trainer.facts, state["step"], state["mlflow_run_id"])
            recording.enter_context(run_log.tracker)
        validation = None
        if settings.loop.eval_steps and grader is not None:
            worker, tracker = trainer.stepper.worker, run_log.tracker if run_log else None
            validation = Validation(
                settings, datasets.benchmarks, worker, trainer.trainable, grader, folder, tracker
            )
        loop = Loop(inputs, trainer, folder, datasets.problems, run_log, validation, callbacks)
        if loop.run(state["step"], state["position"], stop):
            output = folder / settings.lora.output_folder
            adapter, model = (output, None) if output.name == ADAPTER else (None, output)
            result = TrainResult(folder, loop.step, adapter, model=model)
        else:
            signal = None if loop.stopped_by_guard else job.stop_signal()
            result = TrainResult(folder, loop.step, None, signal)
            if run_log is not None:
                run_log.tracker.status = "KILLED"
        result = replace(result, harm=loop.harm)
    if isinstance(settings.model.adapter, PythonObject):
        trained = trainer.stepper.engine.state().weights
        settings.model.adapter.value.overwrite(world.broadcast(lambda: trained))
    world.any(True)  # a launcher ends rank 0, perhaps in mid-upload, once another rank exits
    if run_log is None:
        return result
    return replace(
        result, mlflow_run_id=run_log.tracker.run_id, mlflow_hint=run_log.tracker.view_hint()
    )


def _check_storage(trainer: "Trainer", folder: Path, inputs: TrainInputs, done: int) -> None:
    def to_come() -> int:
        clear_debris(folder, inputs.damaged)  # first, since a killed save may fill the disk
        settings = inputs.settings
        return checkpoints_to_come(folder, settings.loop, done, settings.optimizer.max_steps)

    trainer.trainable.check_storage(folder, trainer.world.broadcast(to_come))


def layout_line(facts: dict[str, Any]) -> str:
    """What "auto" came to, for the start of a job's output."""
    return (
        f"  {facts['ranks']} × {facts['device']}, {facts['dtype']}, ZeRO-{facts['zero_stage']}, "
        f"attention {facts['attention']}, rollout {facts['rollout']}, window {facts['window']}\n"
        f"  {facts['path']}"
    )
