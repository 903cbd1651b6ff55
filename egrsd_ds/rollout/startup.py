"""Chooses a sampler and starts it, for training, evaluation and users' own loops alike."""

import gc
import importlib.util
import logging
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import torch

from egrsd_ds.config.model import ModelSettings
from egrsd_ds.config.rollout import RolloutSettings
from egrsd_ds.config.saved_runs import trained_folder, training_config
from egrsd_ds.config.training import logprob_limit
from egrsd_ds.demo import MODEL_FOLDER
from egrsd_ds.errors import UserError
from egrsd_ds.models.adapter_files import largest_rank
from egrsd_ds.models.architecture import skeleton_of
from egrsd_ds.models.free_memory import free_bytes
from egrsd_ds.models.loading import choose_dtype, load_policy
from egrsd_ds.models.lora import LoraAdapter
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.source import ModelSource
from egrsd_ds.models.trainable import ModelWeights, Trainable, Weights
from egrsd_ds.models.verification import describe_path
from egrsd_ds.rollout.hybrid import HybridSampler
from egrsd_ds.rollout.protocol import Sampler
from egrsd_ds.rollout.vllm_engine import VllmEngine
from egrsd_ds.rollout.vllm_handover import AdapterHandover, Handover, ModelHandover
from egrsd_ds.rollout.vllm_process import INSTALL
from egrsd_ds.rollout.vllm_sampler import VllmSampler
from egrsd_ds.rollout.vllm_shape import EngineShape, layer_names, unsupported_reason
from egrsd_ds.servers.commands import Command, rollout_command
from egrsd_ds.world import World

logger = logging.getLogger(__name__)

_SHARE_WHEN_ALONE = 0.9  # of a GPU's free memory
_TRIAL = -1  # a version that no step has


@dataclass(frozen=True)
class Colocation:
    """The trainer that a sampler shares its device with."""

    policy: Policy
    trainable: Trainable
    vllm_sleep: str = "always"
    fits_in: Callable[[float], bool] = lambda free: False  # whether a step fits in so many bytes
    max_logprob_gap: float | None = None  # as the user gave it
    server_command: Command | None = None


def choose_rollout(wanted: str, world: World) -> str:
    """The sampler's name, alike on all ranks. Under `auto`, a vLLM that cannot start gives way."""
    if wanted == "server":
        return wanted
    if wanted == "hybrid" or (wanted == "auto" and world.device.type != "cuda"):
        return "hybrid"
    if not world.any(importlib.util.find_spec("vllm") is None):
        return "vllm"
    if wanted == "vllm":
        raise UserError(
            f"--rollout vllm needs vLLM on every node: `{INSTALL}`. --rollout hybrid runs without."
        )
    logger.info("vLLM is not installed, so the hybrid engine samples. To add it: %s", INSTALL)
    return "hybrid"


def start_sampler(
    name: str,
    model: ModelSettings,
    rollout: RolloutSettings,
    source: ModelSource,
    world: World,
    cleanup: ExitStack,
    *,
    max_length: int,
    weights: Sequence[Weights | ModelWeights] = (),
    tensor_parallel: int = 1,
    memory_fraction: float | None = None,
    trainer: Colocation | None = None,
    folder: Path | None = None,
) -> Sampler:
    """A sampler for sequences of up to `max_length` tokens, with nothing published yet.

    `name` comes from `choose_rollout`. `weights` show the shapes of all that will be published.
    vLLM takes `memory_fraction` of a GPU, or else most of what is free, until `cleanup` closes.
    Servers read their weights from the job's `folder`. Every rank must call this.
    """
    if name == "server":
        if tensor_parallel > 1:
            raise UserError(
                "--tensor-parallel does not reach a server. Start vLLM with --tensor-parallel-size."
            )
        window = source.max_length(max_length)
        return _on_servers(model, rollout, source, world, cleanup, window, weights, trainer, folder)
    if name == "vllm":
        if world.size % tensor_parallel:
            raise UserError(
                f"--tensor-parallel {tensor_parallel} needs a multiple of {tensor_parallel} ranks, "
                f"not {world.size}. Start them with `torchrun --nproc-per-node {tensor_parallel} "
                f"-m egrsd_ds {'train' if trainer else 'eval'} ...`."
            )
        adapters = [each for each in weights if not isinstance(each, ModelWeights)]
        handover = ModelHandover(world) if len(adapters) < len(weights) else AdapterHandover()
        if trainer is None:
            check_adapters(source, adapters)
        shape = EngineShape(
            dtype=choose_dtype(model.dtype, world.device),
            max_length=source.max_length(max_length),
            rows=rollout.rollout_batch_size,
            lora_rank=max((largest_rank(each.config()) for each in adapters), default=0),
            lora_layers=layer_names(name for each in adapters for name in each.tensors()),
            memory_fraction=memory_fraction or _free_share(world.device),
            tensor_parallel=tensor_parallel,
            sleeps=trainer is not None,
            stays_awake=trainer is not None and trainer.vllm_sleep == "never",
        )
        try:
            engine = _start_vllm(source, shape, world, handover, weights[0] if weights else None)
        except UserError as error:
            if rollout.rollout == "vllm" or tensor_parallel > 1:
                raise
            if world.is_rank_zero:
                logger.warning("The hybrid engine samples in place of vLLM. %s", str(error))
        else:
            cleanup.callback(engine.close)
            if trainer is not None and trainer.vllm_sleep == "auto":
                _stay_awake_if_room(engine, trainer, world)
            return VllmSampler(engine, handover)
        gc.collect()  # an engine that failed halfway may hold a copy of the model
        torch.cuda.empty_cache()
    elif tensor_parallel > 1 and trainer is None:
        raise UserError("--tensor-parallel needs --rollout vllm.")
    elif tensor_parallel > 1 and world.is_rank_zero:
        logger.warning("--tensor-parallel has no effect, since the hybrid engine samples.")
    rows = rollout.rollout_batch_size
    if trainer is not None:
        return HybridSampler(trainer.policy, trainer.trainable, world, source.end_tokens, rows)
    policy = load_policy(source, model, world.device, world=world)
    logger.info("%s", describe_path(policy))
    return HybridSampler(policy, None, world, source.end_tokens, rows)


def _on_servers(
    model: ModelSettings,
    rollout: RolloutSettings,
    source: ModelSource,
    world: World,
    cleanup: ExitStack,
    window: int,
    weights: Sequence[Weights | ModelWeights],
    trainer: Colocation | None,
    folder: Path | None,
) -> Sampler:
    """Without a trainer the model is loaded here too, since servers are checked against it."""
    from egrsd_ds.rollout.publications import Witness
    from egrsd_ds.rollout.server_startup import FLAG, start_servers
    from egrsd_ds.servers.pool import require_answer

    dtype = str(choose_dtype(model.dtype, world.device)).removeprefix("torch.")
    limit, base = logprob_limit(trainer.max_logprob_gap if trainer else None, dtype), None
    if trainer is not None:
        command = trainer.server_command
        witness = Witness(trainer.policy, trainer.trainable, limit)
    else:
        if trained := trained_folder(model.model):
            saved = training_config(trained.parent) or {}
            name = str(MODEL_FOLDER if saved["model"] == "demo" else saved["model"])
            options = source.options | {"revision": saved.get("model_revision")}
            base = replace(source, location=name, options=options)
        ranks = [largest_rank(each.config()) for each in weights if isinstance(each, Weights)]
        command = rollout_command(
            *((base or source).location, replace(model, dtype=dtype), window),
            lora_rank=max(ranks, default=0),
            reloads=base is not None,
        )
        world.broadcast(lambda: require_answer(rollout.rollout_server, FLAG, command.advice()))
        witness = Witness(load_policy(source, model, world.device, world=world), None, limit)
    return start_servers(
        *(rollout, source, witness, world, cleanup),
        window=window,
        weights=weights[0] if weights else None,
        remedy=command.advice() if command else "",
        folder=folder,
        trained_from=base,
    )


def check_adapters(source: ModelSource, adapters: Sequence[Weights]) -> None:
    """Try each on a model with no weights: vLLM pads or skips what does not fit, in silence."""
    if not adapters:
        return
    policy = Policy(skeleton_of(source.config, source.location, source.options))
    for adapter in adapters:
        LoraAdapter.from_weights(policy, adapter).remove()


def _start_vllm(
    source: ModelSource,
    shape: EngineShape,
    world: World,
    handover: Handover,
    trial: Weights | ModelWeights | None,
) -> VllmEngine:
    """An engine that has sampled with `trial` on every rank, or else a `UserError` on every rank.

    Under ZeRO-3 the two samplers could not be mixed.
    """
    handover.publish(trial, _TRIAL)

    def check() -> None:
        if reason := unsupported_reason(source, shape, world):
            raise UserError(f"vLLM cannot sample here: {reason}. --rollout hybrid can.")

    try:
        world.together(check)
        logger.info("Starting vLLM...")
        engine = VllmEngine(source, shape, world)
        engine.rehearse(lambda: handover.prepare(engine, base=False))
    except UserError:
        VllmEngine.close_last()
        raise
    handover.publish(None, _TRIAL)
    return engine


def _stay_awake_if_room(engine: VllmEngine, trainer: Colocation, world: World) -> None:
    """Sleeping moves the model over the bus twice a step. The fullest rank decides for all."""
    with engine.awake():
        free = min(world.all_gather(free_bytes(world.device, world.local_size)))
    if world.broadcast(lambda: trainer.fits_in(free)):
        engine.stay_awake()


def _free_share(device: torch.device) -> float:
    if device.type != "cuda":
        return _SHARE_WHEN_ALONE
    VllmEngine.close_last()
    torch.cuda.empty_cache()
    free, total = torch.cuda.mem_get_info(device)
    return _SHARE_WHEN_ALONE * free / total
