"""`train`: checks what can be checked, then loads the model and runs the loop.

Rank 0 alone reads the data and writes the folder. torch is imported as late as possible, so that
on a single rank a mistake in the settings or the data is refused at once.
"""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from egrsd_ds.config.resolve import resolve_training
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.errors import UserError
from egrsd_ds.evaluation.watched_grader import WatchedGrader
from egrsd_ds.failures import explaining_failures
from egrsd_ds.launch import launch_layout
from egrsd_ds.launch.heartbeat import note_progress
from egrsd_ds.models.source import open_source
from egrsd_ds.models.teacher_model import open_teacher
from egrsd_ds.rewards.grader import Grader
from egrsd_ds.rollout.forced_answers import AnswerForcing
from egrsd_ds.stopping import StopRequest
from egrsd_ds.terminal import quiet_libraries
from egrsd_ds.tracking.folder import locked, new_run_folder
from egrsd_ds.training.checkpoints import GENERATION, clear_debris
from egrsd_ds.training.framing import make_framing
from egrsd_ds.training.intake import Intake, Material, take_in
from egrsd_ds.training.record import Record
from egrsd_ds.training.resume import check_same_models, samples_as_before

if TYPE_CHECKING:
    from egrsd_ds.training.assembly import Trainer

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
    stop = StopRequest()
    with _prepared(settings) as (intake, material, grader, cleanup):
        return _train(intake, material, grader, stop, cleanup)


def preflight(settings: TrainSettings) -> str:
    """Take the first step in memory, and report on it. Nothing is written or logged."""
    from egrsd_ds.training.preflight import first_step_report

    run, loop = replace(settings.run, output_dir=None), replace(settings.loop, resume=False)
    with _prepared(replace(settings, run=run, loop=loop)) as (intake, material, grader, cleanup):
        trainer = _trainer(intake, material, grader, cleanup)
        logger.info("Trying one step of %s\n%s", settings.model.model, _layout(trainer.facts))
        return first_step_report(intake.settings, trainer, material.problems)


@contextmanager
def _prepared(
    settings: TrainSettings,
) -> Iterator[tuple[Intake, Material, Grader | None, ExitStack]]:
    """The checked settings, the data and the grader."""
    if not settings.run.verbose:
        quiet_libraries()
    material = Material()
    with explaining_failures(_MEMORY_REMEDIES), ExitStack() as cleanup:
        if launch_layout().size == 1:
            intake = take_in(settings, material, cleanup)
        else:
            from egrsd_ds.world import join_world

            world = join_world(settings.run.rank_timeout)
            intake = world.from_first(lambda: take_in(settings, material, cleanup))
        grades = intake.graded or settings.loop.eval_steps
        grader = cleanup.enter_context(WatchedGrader(settings.grading)) if grades else None
        yield intake, material, grader, cleanup


def _trainer(
    intake: Intake, material: Material, grader: Grader | None, cleanup: ExitStack
) -> "Trainer":
    from egrsd_ds.objectives.custom import token_weights
    from egrsd_ds.training.assembly import assemble
    from egrsd_ds.world import join_world

    settings = intake.settings
    world = join_world(settings.run.rank_timeout)
    if settings.method.token_weights:  # a wrong path is refused before a model loads
        token_weights.cache_clear()
        token_weights(settings.method.token_weights)
    source = open_source(settings.model, settings.prompts.chat_template)
    teacher = open_teacher(settings.model, settings.method, source)
    window = (teacher or source).window(source.window(settings.batch.max_length))
    framing = make_framing(settings, source.tokenizer, window)
    forcing = AnswerForcing(
        source,
        framing.student.marks,
        settings.sampling.force_answer or 0,
        settings.prompts.answer_opening,
    )
    framing = replace(framing, reserve=forcing.reserve)

    def keep_fitting() -> None:
        material.problems = framing.fitting(material.problems)

    world.from_first(keep_fitting)
    grader = grader if intake.graded else None
    trainer = assemble(settings, source, teacher, framing, forcing, grader, world, cleanup)
    cleanup.callback(trainer.stepper.generations.cancel_grading)
    for policy in {trainer.policy, trainer.teacher.policy}:
        policy.register_forward_pre_hook(lambda *_: note_progress())
    return trainer


def _train(
    intake: Intake,
    material: Material,
    grader: Grader | None,
    stop: StopRequest,
    cleanup: ExitStack,
) -> TrainResult:
    from egrsd_ds.training.loop import Loop
    from egrsd_ds.training.validation import Validation
    from egrsd_ds.world import join_world

    settings, checkpoint = intake.settings, intake.checkpoint
    world = join_world(settings.run.rank_timeout)
    trainer = _trainer(intake, material, grader, cleanup)
    state: dict[str, Any] = {"step": 0, "position": 0, "mlflow_run_id": None}
    if checkpoint is not None:
        check_same_models(checkpoint, settings, trainer.fingerprints)
        trainer.restore(checkpoint)
        state |= checkpoint.state
        logger.info("Resuming from %s.", checkpoint.folder)
        _restore_generation(trainer, intake)

    folder = world.from_first(lambda: _own_folder(settings, cleanup))
    logger.info(
        "Training %s with %s into %s\n%s",
        *(settings.model.model, settings.method.method, folder, _layout(trainer.facts)),
    )
    with stop.listening(), ExitStack() as recording:
        record = None
        if world.is_first:
            clear_debris(folder, intake.damaged)
            record = Record(folder, settings, trainer.facts, state["step"], state["mlflow_run_id"])
            recording.enter_context(record.tracker)
        validation = None
        if settings.loop.eval_steps and grader is not None:
            collector, tracker = trainer.stepper.collector, record.tracker if record else None
            validation = Validation(
                settings, material.benchmarks, collector, grader, folder, tracker
            )
        loop = Loop(
            settings,
            trainer,
            folder,
            material.problems,
            intake.data_fingerprint,
            record,
            validation,
        )
        if loop.run(state["step"], state["position"], stop):
            result = TrainResult(folder, loop.step, folder / "adapter")
        else:
            signal = max(number or 0 for number in world.gather(stop.signal))
            result = TrainResult(folder, loop.step, None, signal)
            if record is not None:
                record.tracker.status = "KILLED"
    world.any(True)  # a launcher ends rank 0, perhaps in mid-upload, once another rank exits
    if record is None:
        return result
    return replace(
        result, mlflow_run_id=record.tracker.run_id, mlflow_hint=record.tracker.view_hint()
    )


def _restore_generation(trainer: "Trainer", intake: Intake) -> None:
    from safetensors.torch import load

    checkpoint = intake.checkpoint
    if checkpoint is None or GENERATION not in checkpoint.state["files"]:
        return
    if samples_as_before(checkpoint, intake.settings, intake.data_fingerprint):
        content = trainer.world.from_first((checkpoint.folder / GENERATION).read_bytes)
        trainer.stepper.generations.restore(load(content))
    else:
        logger.info("What was sampled ahead no longer fits the run, so a new generation starts.")


def _own_folder(settings: TrainSettings, cleanup: ExitStack) -> Path:
    if settings.run.output_dir is not None:
        return Path(settings.run.output_dir).expanduser()
    return cleanup.enter_context(locked(new_run_folder(settings.method.method)))


def _layout(facts: dict[str, Any]) -> str:
    return (
        f"  {facts['ranks']} × {facts['device']}, {facts['dtype']}, ZeRO-{facts['zero_stage']}, "
        f"attention {facts['attention']}, rollout {facts['rollout']}, window {facts['window']}\n"
        f"  {facts['path']}"
    )
