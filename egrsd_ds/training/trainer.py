"""Builds a run's parts from its settings: the one place that sees all of them."""

import functools
import logging
import math
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from safetensors.torch import load_file, save

from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.models.activations import UPDATE_BYTES
from egrsd_ds.models.adapter_files import WEIGHTS, adapter_files, read_adapter_weights
from egrsd_ds.models.architecture import hidden_size, max_positions
from egrsd_ds.models.free_memory import free_bytes
from egrsd_ds.models.loading import choose_dtype, fingerprint, load_policy
from egrsd_ds.models.lora import Adapters, new_lora_config, saved_lora_config
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.sharding import is_sharded
from egrsd_ds.models.source import ModelSource
from egrsd_ds.models.teacher import Teacher
from egrsd_ds.models.teacher_model import teacher_settings
from egrsd_ds.models.verification import check_wrapped, describe_path
from egrsd_ds.objectives.advantages import RewardStatistics
from egrsd_ds.rewards.grader import Grader
from egrsd_ds.rollout.choice import choose_rollout, make_sampler
from egrsd_ds.rollout.forced_answers import AnswerForcing
from egrsd_ds.training.checkpoints import OPTIMIZER, TEACHER, Checkpoint
from egrsd_ds.training.engine import Engine, OptimizerState, engine_config, sharded_loading
from egrsd_ds.training.micro_batches import token_budget
from egrsd_ds.training.passes import Passes
from egrsd_ds.training.prompt_builder import PromptBuilder
from egrsd_ds.training.rollouts import Collector, training_distribution
from egrsd_ds.training.step import Stepper
from egrsd_ds.world import World

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Trainer:
    """Everything that a step changes, and its conversion to and from a checkpoint's files."""

    policy: Policy
    adapters: Adapters
    engine: Engine
    teacher: Teacher
    stepper: Stepper
    world: World
    fingerprints: dict[str, str]  # of the frozen weights, by the setting that names them
    facts: dict[str, Any]  # what "auto" came to

    def files(self, step: int) -> dict[str, bytes]:
        """Every rank must call this; only rank 0 gets the content."""
        state = self.engine.state()
        if not self.world.is_rank_zero:
            return {}
        files = adapter_files(self.adapters.config(), state.weights, step)
        files[OPTIMIZER] = save(dict(state.moments))
        if self.teacher.moves:
            files[TEACHER] = save({name: w.cpu() for name, w in self.teacher.weights.items()})
        return files

    def restore(self, checkpoint: Checkpoint) -> None:
        """Rank 0 reads the files and sends them on, so the folder need not be on a shared disk."""

        def read(name: str) -> dict[str, Any]:
            path: Path = checkpoint.folder / name
            return self.world.broadcast(lambda: load_file(path) if path.exists() else {})

        state = checkpoint.state
        self.engine.restore(OptimizerState(read(WEIGHTS), read(OPTIMIZER), state["updates"]))
        self.teacher.restore(read(TEACHER))
        self.stepper.statistics = RewardStatistics(**state["reward_statistics"])


def _worst_step_bytes(
    settings: TrainSettings, policy: Policy, adapters: Adapters, teacher: Teacher
) -> float:
    """What the passes and the update may take beside what the trainer holds before step 1."""
    if policy.packed_path is None or not settings.layout.activation_checkpointing:
        return math.inf
    budget = token_budget(settings.layout, policy.device.type, policy.config, 1)
    wanted = settings.batch.max_length
    tokens = max(min(wanted, max_positions(policy.config) or wanted), budget)
    size = sum(getattr(w, "ds_numel", w.numel()) for w in adapters.parameters().values())
    passes = max(own.working_bytes(tokens) for own in (policy, teacher.policy))
    return passes + UPDATE_BYTES * size


def build_trainer(
    settings: TrainSettings,
    source: ModelSource,
    teacher_source: ModelSource | None,
    prompt_builder: PromptBuilder,
    forcing: AnswerForcing,
    grader: Grader | None,
    world: World,
    cleanup: ExitStack,
) -> Trainer:
    """Load the model and wrap it. `grader` is None where rollouts are not graded."""
    method, start_from = settings.method, settings.model.adapter
    rollout = choose_rollout(settings.rollout.rollout, world.device)
    config = engine_config(
        settings.layout.deepspeed,
        hidden_size(source.config),
        choose_dtype(settings.model.dtype, world.device),
        settings.optimizer.max_grad_norm,
        world,
    )
    with sharded_loading(config):
        policy, other = load_policy(source, settings.model, world.device), None
        if teacher_source and (own := teacher_settings(settings.model, method)):
            other = load_policy(teacher_source, own, world.device)
    if start_from:
        lora = world.broadcast(lambda: saved_lora_config(start_from))
    else:
        lora = new_lora_config(policy, settings.lora)
    adapters = Adapters(policy, lora, settings.run.seed)
    teacher = Teacher(policy, adapters, method, other)
    if settings.layout.activation_checkpointing:
        free = functools.partial(free_bytes, world.device, world.local_size)
        # Under ZeRO-3 memory is short, and a layer's activations could hold its gathered weights.
        policy.checkpoint_activations((lambda: 0) if is_sharded(policy) else free)
    logger.info("Starting DeepSpeed...")
    engine = Engine(policy, adapters, config, settings.optimizer, world)
    cleanup.callback(engine.close)
    fingerprints = {"model": fingerprint(policy)}
    if other is not None:
        fingerprints["teacher_model"] = fingerprint(other)
    check_wrapped(policy)
    if start_from:
        weights = world.broadcast(lambda: read_adapter_weights(start_from))
        engine.restore(OptimizerState(weights, {}, 0))
    teacher.restore()

    sampler = None
    if method.spec.samples or settings.loop.eval_steps:
        sampler = make_sampler(
            rollout,
            settings.rollout,
            source,
            policy,
            adapters,
            world,
            window=settings.sampler_window,
            cleanup=cleanup,
            vllm=settings.vllm,
            trainer_bytes=_worst_step_bytes(settings, policy, adapters, teacher),
        )
    collector = Collector(
        method,
        settings.sampling,
        settings.run.seed,
        source,
        prompt_builder,
        forcing,
        sampler,
        grader,
        world,
    )
    how = training_distribution(settings.sampling, method)
    passes = Passes(method, settings.layout, how, policy, adapters, engine, teacher, world)
    facts: dict[str, Any] = {
        "device": world.device.type,
        "ranks": world.size,
        "dtype": str(policy.dtype).removeprefix("torch."),
        "zero_stage": engine.stage,
        "attention": policy.attention,
        "path": describe_path(policy),
        "rollout": sampler.name if sampler else "none",
        "window": prompt_builder.max_length,
    }
    if other is not None:
        facts["path"] += f" Teacher {method.teacher_model}: {describe_path(other)}"
    quick = not settings.grading.reward_function
    stepper = Stepper(method, settings.optimizer, collector, passes, quick_grading=quick)
    return Trainer(policy, adapters, engine, teacher, stepper, world, fingerprints, facts)
