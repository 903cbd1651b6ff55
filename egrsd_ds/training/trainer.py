"""Builds a run's parts from its settings: the one place that sees all of them."""

import functools
import logging
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import torch

from egrsd_ds.config.model import ModelSettings
from egrsd_ds.config.planning import PlanSettings
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.contents import short_digest
from egrsd_ds.data.problem import Problem
from egrsd_ds.errors import UserError
from egrsd_ds.models.architecture import hidden_size
from egrsd_ds.models.checkpoint_state import QUEUE
from egrsd_ds.models.free_memory import free_bytes
from egrsd_ds.models.loading import choose_dtype, fingerprint, load_policy
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.source import ModelSource
from egrsd_ds.models.teacher_model import OtherTeacher
from egrsd_ds.models.trainable import Trainable
from egrsd_ds.models.verification import check_wrapped, describe_path
from egrsd_ds.objectives.advantages import RewardStatistics
from egrsd_ds.rewards.grader import Grader
from egrsd_ds.rollout.episodes import EpisodeKind
from egrsd_ds.rollout.startup import Colocation, choose_rollout, start_sampler
from egrsd_ds.tracking.staged_folder import StagedFolder
from egrsd_ds.training.checkpoints import GENERATION, Checkpoint
from egrsd_ds.training.engine import Engine, engine_config, sharded_loading
from egrsd_ds.training.gradients import gradient_bytes
from egrsd_ds.training.grading_watch import GradingWatch
from egrsd_ds.training.lagged_queue import LaggedQueue
from egrsd_ds.training.micro_batches import MicroBatcher
from egrsd_ds.training.penalties import KlPenalty, Retention
from egrsd_ds.training.prompt_builder import PromptBuilder
from egrsd_ds.training.queue import GenerationQueue
from egrsd_ds.training.rollouts import RolloutWorker
from egrsd_ds.training.server_commands import rollout_server_command
from egrsd_ds.training.step import Stepper
from egrsd_ds.training.teachers import Faculty
from egrsd_ds.training.tunings import TUNINGS
from egrsd_ds.world import World

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Trainer:
    """Everything that a step changes, and its conversion to and from a checkpoint's files."""

    trainable: Trainable
    stepper: Stepper
    world: World
    fingerprints: dict[str, Any]  # of each model's frozen weights, and of the chat template
    facts: dict[str, Any]  # what "auto" came to

    def save(self, folder: StagedFolder, step: int) -> None:
        """Fill a checkpoint, but for its `state.json`. Every rank must call this."""
        self.trainable.save(folder, self.stepper.engine, step)
        self.stepper.queue.save(folder)

    def restore(self, checkpoint: Checkpoint, *, same_sampling: bool) -> None:
        """Without `same_sampling`, rollouts that were sampled ahead are dropped."""
        state, stepper = checkpoint.state, self.stepper
        self.trainable.restore(checkpoint.folder, stepper.engine, state["updates"])
        stepper.reward_history = RewardStatistics(**state["reward_statistics"])
        for name in state["files"].keys() & {QUEUE, GENERATION}:
            if same_sampling:
                stepper.queue.restore(checkpoint.folder / name)
            else:
                logger.info(
                    "What was sampled ahead no longer fits the run, so a new generation starts."
                )


def build_trainer(
    settings: TrainSettings,
    source: ModelSource,
    other_teachers: Sequence[OtherTeacher],
    prompts: PromptBuilder,
    episode: EpisodeKind,
    grader: Grader | None,
    world: World,
    cleanup: ExitStack,
    *,
    retained: Sequence[Problem] = (),
    always_samples: bool = False,
) -> Trainer:
    """Load the model and wrap it. `grader` is None where rollouts are not graded.

    `retained` are the prompts of --retain, on rank 0. `always_samples` starts a sampler even if
    the run needs none.
    """
    method, model = settings.method.spec, _in_one_dtype(settings.model, world)
    rollout = choose_rollout(source.rollout(settings.rollout.wanted), world)
    config = engine_config(
        settings.layout.deepspeed,
        hidden_size(source.config),
        choose_dtype(model.dtype, world.device),
        settings.optimizer.max_grad_norm,
        world,
    )
    tuning = TUNINGS[settings.lora.tuning]
    faculty = Faculty(replace(settings, model=model), other_teachers, world)
    faculty.connect(prompts.max_length, cleanup)
    with sharded_loading(config):
        policy = load_policy(source, model, world.device, towers=tuning.towers, world=world)
        faculty.load()
    trainable, start_from = tuning.open(settings, policy, source, world)
    sharded = config["zero_optimization"]["stage"] == 3
    if settings.layout.activation_checkpointing:
        reserved = gradient_bytes(trainable, world.size)

        def free() -> float:
            return max(free_bytes(world.device, world.local_size) - reserved, 0)

        # Under ZeRO-3 memory is short, and a layer's activations could hold its gathered weights.
        policy.checkpoint_activations((lambda: 0) if sharded else free)
    logger.info("Starting DeepSpeed...")
    engine = Engine(policy, trainable, config, settings.optimizer, world)
    cleanup.callback(engine.close)
    fingerprints: dict[str, Any] = {"model": fingerprint(policy)}
    faculty.attach(policy, trainable, source, fingerprints["model"])
    fingerprints |= faculty.fingerprints()
    fingerprints["template"] = short_digest(source.tokenizer.chat_template)
    if switch := prompts.student.own_switch:
        fingerprints["thinking_switch"] = switch
    check_wrapped(policy)
    start_from(engine)
    trainable.begin()

    sampler = None
    if method.samples or settings.loop.eval_steps or settings.retention.retain or always_samples:
        fits = functools.partial(_step_fits, replace(settings, model=model), world)
        sampler = start_sampler(
            *(rollout, model, settings.rollout, source, world, cleanup),
            max_length=settings.sampler_window,
            weights=[trainable.student()],
            tensor_parallel=settings.vllm.tensor_parallel,
            memory_fraction=settings.rollout.vllm_memory_fraction,
            trainer=Colocation(
                *(policy, trainable, settings.vllm.vllm_sleep, fits, settings.loop.max_logprob_gap),
                rollout_server_command(replace(settings, model=model), source),
            ),
            folder=settings.run.folder,
        )
    reads_scores = method.baseline or method.grades_first
    worker = RolloutWorker(
        method,
        settings.sampling,
        settings.run.seed,
        source,
        prompts,
        episode,
        sampler,
        grader,
        world,
        GradingWatch(settings.loop.max_ungraded_steps if reads_scores else None),
    )
    cleanup.callback(worker.cancel_grading)
    batcher = MicroBatcher(
        settings.layout, method.group_size, policy, world, sharded, engine.backward_in_step
    )
    kind = LaggedQueue if settings.sampling.max_lag else GenerationQueue
    queue = kind(worker, trainable, batcher, settings.batch.batch_size)
    stepper = Stepper(method, settings.optimizer, worker, queue, batcher, faculty.teachers, engine)
    gap, dtype = settings.loop.max_logprob_gap, model.dtype
    stepper.max_logprob_gap = tuning.max_logprob_gap.get(dtype, 0.0) if gap is None else gap
    if coefficient := settings.method.kl_coef:
        stepper.penalties = [KlPenalty(coefficient, method.score_temperature, policy, trainable)]
        stepper.skips = False
    if settings.retention.retain:
        last = settings.optimizer.max_steps
        stepper.retentions = [
            Retention(settings.retention, retained, last, worker, trainable, batcher)
        ]
    facts: dict[str, Any] = _facts(policy, world) | {
        "zero_stage": engine.stage,
        "rollout": sampler.name if sampler else "none",
        "window": prompts.max_length,
    }
    facts["path"] = " ".join([facts["path"], *faculty.notes])
    return Trainer(trainable, stepper, world, fingerprints, facts)


def _in_one_dtype(model: ModelSettings, world: World) -> ModelSettings:
    """`auto` is bfloat16 only if every rank's device has it."""
    wide = world.any(choose_dtype(model.dtype, world.device) == torch.float32)
    return replace(model, dtype="float32" if wide else "bfloat16")


def _step_fits(settings: TrainSettings, world: World, free: float) -> bool:
    """Whether `egrsd plan` counts no more than `free` bytes for the longest step."""
    from egrsd_ds.planning.memory import step_bytes
    from egrsd_ds.planning.parts import GB
    from egrsd_ds.planning.tracing import trace_models

    plan = PlanSettings(
        device=world.device.type, devices=world.size, device_memory_gb=free / GB or 1
    )
    try:
        return step_bytes(settings, plan, trace_models(settings)) <= free
    except UserError:
        logger.info(
            "vLLM sleeps between generations, since this model's memory cannot be planned. "
            "--vllm-sleep never keeps it awake."
        )
        return False


def _facts(policy: Policy, world: World) -> dict[str, Any]:
    return {
        "device": world.device.type,
        "ranks": world.size,
        "dtype": str(policy.dtype).removeprefix("torch."),
        "attention": policy.attention,
        "path": describe_path(policy),
    }
