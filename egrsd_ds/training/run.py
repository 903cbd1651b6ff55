"""`train`: checks what can be checked, then loads the model and runs the loop."""

import logging
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from egrsd_ds.config.resolve import resolve_training
from egrsd_ds.config.run_folder import ADAPTER
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.errors import UserError
from egrsd_ds.jobs.imports import importing
from egrsd_ds.jobs.job import Job, start_job
from egrsd_ds.jobs.watched_grader import WatchedGrader
from egrsd_ds.launch.heartbeat import note_progress
from egrsd_ds.models.source import open_source
from egrsd_ds.models.teacher_model import open_teacher
from egrsd_ds.rewards.grader import Grader
from egrsd_ds.rollout.forced_answers import AnswerForcing
from egrsd_ds.training.checkpoints import GENERATION, clear_debris
from egrsd_ds.training.inputs import Datasets, TrainInputs, read_inputs
from egrsd_ds.training.prompt_builder import make_prompt_builder
from egrsd_ds.training.resume import check_same_models, samples_as_before
from egrsd_ds.training.run_log import RunLog

if TYPE_CHECKING:
    from egrsd_ds.training.trainer import Trainer

logger = logging.getLogger(__name__)

_MEMORY_REMEDIES = (
    "Lower --micro-batch-tokens, --rollout-batch-size, --head-memory-mb or "
    "--vllm-memory-fraction, or use --deepspeed zero3; none of these changes the result. Failing "
    "that, lower --max-length or --max-completion-length. `egrsd plan` estimates what fits, and "
    "--resume goes on from the last checkpoint."
)


@dataclass(frozen=True)
class TrainResult:
    output_dir: Path
    step: int  # steps done, over all the jobs of the run
    adapter: Path | None  # None if a signal stopped the run before its last step
    stop_signal: int | None = None
    mlflow_run_id: str | None = None  # on rank 0, once the tracking store has answered
    mlflow_hint: str | None = None  # the command or address that shows the run


def train(settings: TrainSettings | None = None, /, **given: Any) -> TrainResult:
    """Train an adapter, from a `TrainSettings` or from `recipe=` and settings by name.

    Under a launcher, every rank calls it. Bad input raises `UserError`; a run that cannot go on
    raises `RunError`.
    """
    if settings is None:
        settings = resolve_training(**given)
    elif given or not isinstance(settings, TrainSettings):
        raise UserError("Give train() either a TrainSettings or settings by name, such as recipe=.")
    with start_job(settings.run, _MEMORY_REMEDIES) as job:
        return _train(job, *_prepare(job, settings))


def preflight(settings: TrainSettings) -> str:
    """Take the first step in memory, and report on it. Nothing is written or logged."""
    from egrsd_ds.training.preflight import first_step_report

    run, loop = replace(settings.run, output_dir=None), replace(settings.loop, resume=False)
    with start_job(run, _MEMORY_REMEDIES) as job:
        inputs, datasets, grader = _prepare(job, replace(settings, run=run, loop=loop))
        trainer = _trainer(job, inputs, datasets, grader)
        logger.info("Trying one step of %s\n%s", settings.model.model, _layout(trainer.facts))
        return first_step_report(inputs.settings, trainer, datasets.problems)


def _prepare(job: Job, settings: TrainSettings) -> tuple[TrainInputs, Datasets, Grader | None]:
    """The checked settings, the data and the grader."""
    datasets = Datasets()
    inputs = job.broadcast(lambda: read_inputs(job, settings, datasets))
    grades = inputs.graded or settings.loop.eval_steps
    grader = job.cleanup.enter_context(WatchedGrader(settings.grading)) if grades else None
    return inputs, datasets, grader


def _trainer(job: Job, inputs: TrainInputs, datasets: Datasets, grader: Grader | None) -> "Trainer":
    with importing("torch", "transformers", "peft", "deepspeed"):
        from egrsd_ds.objectives.custom import token_weights
        from egrsd_ds.training.trainer import build_trainer

    settings, world, cleanup = inputs.settings, job.world, job.cleanup
    if settings.method.token_weights:  # a wrong path is refused before a model loads
        token_weights.cache_clear()
        token_weights(settings.method.token_weights)
    source = open_source(settings.model, settings.prompts.chat_template)
    teacher = open_teacher(settings.model, settings.method, source)
    window = (teacher or source).max_length(source.max_length(settings.batch.max_length))
    prompt_builder = make_prompt_builder(settings, source.tokenizer, window)
    forcing = AnswerForcing(
        source,
        prompt_builder.student.marks,
        settings.sampling.force_answer or 0,
        settings.prompts.answer_opening,
    )
    prompt_builder = replace(prompt_builder, reserve=forcing.reserve)

    def keep_fitting() -> None:
        datasets.problems = prompt_builder.fitting(datasets.problems)

    world.broadcast(keep_fitting)
    grader = grader if inputs.graded else None
    trainer = build_trainer(
        settings, source, teacher, prompt_builder, forcing, grader, world, cleanup
    )
    cleanup.callback(trainer.stepper.generations.cancel_grading)
    for policy in {trainer.policy, trainer.teacher.policy}:
        policy.register_forward_pre_hook(lambda *_: note_progress())
    return trainer


def _train(job: Job, inputs: TrainInputs, datasets: Datasets, grader: Grader | None) -> TrainResult:
    trainer = _trainer(job, inputs, datasets, grader)

    from egrsd_ds.training.loop import Loop
    from egrsd_ds.training.validation import Validation

    settings, checkpoint, world, stop = inputs.settings, inputs.checkpoint, job.world, job.stop
    state: dict[str, Any] = {"step": 0, "position": 0, "mlflow_run_id": None}
    if checkpoint is not None:
        check_same_models(checkpoint, settings, trainer.fingerprints)
        trainer.restore(checkpoint)
        state |= checkpoint.state
        logger.info("Resuming from %s.", checkpoint.folder)
        _restore_generation(trainer, inputs)

    folder = world.broadcast(lambda: job.lock(job.folder(settings.method.method)))
    logger.info(
        "Training %s with %s into %s\n%s",
        *(settings.model.model, settings.method.method, folder, _layout(trainer.facts)),
    )
    with stop.listening(), ExitStack() as recording:
        run_log = None
        if world.is_rank_zero:
            clear_debris(folder, inputs.damaged)
            run_log = RunLog(folder, settings, trainer.facts, state["step"], state["mlflow_run_id"])
            recording.enter_context(run_log.tracker)
        validation = None
        if settings.loop.eval_steps and grader is not None:
            collector, tracker = trainer.stepper.collector, run_log.tracker if run_log else None
            validation = Validation(
                settings, datasets.benchmarks, collector, grader, folder, tracker
            )
        loop = Loop(
            settings,
            trainer,
            folder,
            datasets.problems,
            inputs.data_fingerprint,
            run_log,
            validation,
        )
        if loop.run(state["step"], state["position"], stop):
            result = TrainResult(folder, loop.step, folder / ADAPTER)
        else:
            result = TrainResult(folder, loop.step, None, job.stop_signal())
            if run_log is not None:
                run_log.tracker.status = "KILLED"
    world.any(True)  # a launcher ends rank 0, perhaps in mid-upload, once another rank exits
    if run_log is None:
        return result
    return replace(
        result, mlflow_run_id=run_log.tracker.run_id, mlflow_hint=run_log.tracker.view_hint()
    )


def _restore_generation(trainer: "Trainer", inputs: TrainInputs) -> None:
    from safetensors.torch import load

    checkpoint = inputs.checkpoint
    if checkpoint is None or GENERATION not in checkpoint.state["files"]:
        return
    if samples_as_before(checkpoint, inputs.settings, inputs.data_fingerprint):
        content = trainer.world.broadcast((checkpoint.folder / GENERATION).read_bytes)
        trainer.stepper.generations.restore(load(content))
    else:
        logger.info("What was sampled ahead no longer fits the run, so a new generation starts.")


def _layout(facts: dict[str, Any]) -> str:
    return (
        f"  {facts['ranks']} × {facts['device']}, {facts['dtype']}, ZeRO-{facts['zero_stage']}, "
        f"attention {facts['attention']}, rollout {facts['rollout']}, window {facts['window']}\n"
        f"  {facts['path']}"
    )
