"""Picks a rollout engine and makes it."""

import gc
import importlib.util
import logging
import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Protocol

import torch

from egrsd_ds.config.model import ModelSettings
from egrsd_ds.config.rollout import RolloutSettings, VllmSettings
from egrsd_ds.errors import UserError
from egrsd_ds.models.adapter_files import read_adapter_config, read_adapter_weights
from egrsd_ds.models.free_memory import free_bytes
from egrsd_ds.models.loading import choose_dtype, load_policy
from egrsd_ds.models.lora import Adapters
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.source import ModelSource
from egrsd_ds.models.verification import describe_path
from egrsd_ds.rollout.hybrid import HybridSampler
from egrsd_ds.rollout.protocol import Sampler
from egrsd_ds.rollout.vllm_engine import (
    EngineShape,
    VllmEngine,
    largest_rank,
    layer_names,
    unsupported_reason,
)
from egrsd_ds.rollout.vllm_process import INSTALL
from egrsd_ds.rollout.vllm_samplers import (
    Adapter,
    ReplicaSampler,
    VllmEvaluation,
    VllmSampler,
    check_adapters,
    read_adapter,
)
from egrsd_ds.world import World

logger = logging.getLogger(__name__)

_EVALUATION_SHARE = 0.9  # of a GPU's free memory
AWAKE_MARGIN = 1.25  # for the allocator's gaps and NCCL's buffers


def choose_rollout(wanted: str, device: torch.device) -> str:
    """`hybrid` or `vllm`. Under `auto`, a vLLM that then cannot start gives way to hybrid."""
    if wanted == "hybrid" or (wanted == "auto" and device.type != "cuda"):
        return "hybrid"
    if importlib.util.find_spec("vllm") is not None:
        return "vllm"
    if wanted == "vllm":
        raise UserError(f"--rollout vllm needs vLLM: `{INSTALL}`. --rollout hybrid runs without.")
    logger.info("vLLM is not installed, so the hybrid engine samples. To add it: %s", INSTALL)
    return "hybrid"


def make_sampler(
    name: str,
    settings: RolloutSettings,
    source: ModelSource,
    policy: Policy,
    adapters: Adapters,
    world: World,
    *,
    window: int,
    cleanup: ExitStack,
    vllm: VllmSettings | None = None,
    trainer_bytes: float = math.inf,
) -> Sampler:
    """A trainer's sampler, for sequences of up to `window` tokens. `cleanup` frees its memory.

    `trainer_bytes` is the most that a step takes beyond what the trainer holds now.
    """
    vllm = vllm or VllmSettings()
    split = vllm.tensor_parallel
    shape = EngineShape(
        policy.dtype,
        source.max_length(window),
        settings.rollout_batch_size,
        largest_rank(adapters.config()),
        settings.vllm_memory_fraction,
        sleeps=True,
        tensor_parallel=split,
        lora_layers=layer_names(adapters.parameters()),
        stays_awake=vllm.vllm_sleep == "never",
    )
    needed = settings.rollout == "vllm" or split > 1
    if name == "vllm":
        _check_split(split, world, "train")
        trial = adapters.config(), {key: w.cpu() for key, w in adapters.weights().items()}
        if engine := _start_vllm(source, shape, world, trial, needed=needed):
            cleanup.callback(engine.close)
            if _stays_awake(engine, vllm.vllm_sleep, trainer_bytes, world):
                engine.stay_awake()
            sampler = VllmSampler(engine, adapters)
            return sampler if split == 1 else ReplicaSampler(sampler, world, split)
    elif split > 1 and world.is_rank_zero:
        logger.warning("--tensor-parallel has no effect, since the hybrid engine samples.")
    return HybridSampler(policy, adapters, world, source.end_tokens, settings.rollout_batch_size)


def _stays_awake(engine: VllmEngine, sleep: str, trainer_bytes: float, world: World) -> bool:
    """Sleeping moves the model over the bus twice a step. All ranks decide alike."""
    if sleep != "auto":
        return sleep == "never"
    with engine.awake():
        free = free_bytes(world.device, world.local_size)
    return not world.any(free < AWAKE_MARGIN * trainer_bytes)


def _check_split(split: int, world: World, command: str) -> None:
    if world.size % split:
        raise UserError(
            f"--tensor-parallel {split} needs a multiple of {split} ranks, not {world.size}. "
            f"Start them with `torchrun --nproc-per-node {split} -m egrsd_ds {command} ...`."
        )


class EvaluationEngine(Protocol):
    """A sampler with no trainer beside it, whose adapter is read from a folder.

    Work is shared among `replicas`. All ranks of one replica must make the same `generate` calls,
    and the one that `writes` keeps the results.
    """

    name: str
    replica: int
    replicas: int
    writes: bool
    sampler: Sampler

    def use(self, adapter: str | Path | None) -> None:
        """Switch `sampler` to an adapter's folder, or to the base model. Every rank calls it."""


class _HybridEvaluation:
    name = "hybrid"

    def __init__(
        self, model: ModelSettings, rollout: RolloutSettings, source: ModelSource, world: World
    ) -> None:
        self.replica, self.replicas, self.writes = world.rank, world.size, True
        self._rollout, self._source, self._world = rollout, source, world
        self._policy = load_policy(source, model, world.device)
        logger.info("%s", describe_path(self._policy))
        self._adapters: Adapters | None = None
        self.use(None)

    def use(self, adapter: str | Path | None) -> None:
        if self._adapters is not None:
            self._adapters.remove()
        self._adapters = None if adapter is None else Adapters.from_folder(self._policy, adapter)
        self.sampler: Sampler = HybridSampler(
            self._policy,
            self._adapters,
            self._world,
            self._source.end_tokens,
            self._rollout.rollout_batch_size,
        )


def open_for_evaluation(
    model: ModelSettings,
    rollout: RolloutSettings,
    source: ModelSource,
    world: World,
    *,
    window: int,
    adapters: Sequence[str | Path],
    tensor_parallel: int = 1,
) -> EvaluationEngine:
    """An engine for sequences of up to `window` tokens, ready to `use` each of `adapters`."""
    if choose_rollout(rollout.rollout, world.device) == "hybrid":
        if tensor_parallel > 1:
            raise UserError("--tensor-parallel needs --rollout vllm.")
        return _HybridEvaluation(model, rollout, source, world)
    _check_split(tensor_parallel, world, "eval")
    world.broadcast(lambda: check_adapters(source, adapters))
    ranks = world.broadcast(lambda: [largest_rank(read_adapter_config(a)) for a in adapters])
    shape = EngineShape(
        choose_dtype(model.dtype, world.device),
        source.max_length(window),
        rollout.rollout_batch_size,
        max(ranks, default=0),
        _EVALUATION_SHARE * _free_share(world.device),
        sleeps=False,
        tensor_parallel=tensor_parallel,
        lora_layers=world.broadcast(
            lambda: layer_names(name for a in adapters for name in read_adapter_weights(a))
        ),
    )
    needed = rollout.rollout == "vllm" or tensor_parallel > 1
    trial = read_adapter(adapters[0], world) if adapters else None
    if engine := _start_vllm(source, shape, world, trial, needed=needed):
        return VllmEvaluation(engine, world, tensor_parallel)
    return _HybridEvaluation(model, rollout, source, world)


def _start_vllm(
    source: ModelSource, shape: EngineShape, world: World, trial: Adapter | None, *, needed: bool
) -> VllmEngine | None:
    """An engine on every rank, or on none: under ZeRO-3 the two samplers cannot be mixed.

    It must take up all of the adapter `trial`.
    """
    engine = None

    def check() -> None:
        if reason := unsupported_reason(source, shape, world):
            raise UserError(f"vLLM cannot sample here: {reason}. --rollout hybrid can.")

    def start() -> None:
        nonlocal engine
        logger.info("Starting vLLM...")
        engine = VllmEngine(source, shape, world)
        engine.rehearse(trial)

    failure = _first_failure(check, world) or _first_failure(start, world)
    if failure is None:
        return engine
    VllmEngine.close_last()
    gc.collect()  # an engine that failed halfway may hold a copy of the model
    torch.cuda.empty_cache()
    if needed:
        raise UserError(failure)
    if world.is_rank_zero:
        logger.warning("The hybrid engine samples in place of vLLM. %s", failure)
    return None


def _first_failure(work: Callable[[], None], world: World) -> str | None:
    """Run `work` on every rank. All of them get the message of the first on which it failed."""
    message = None
    try:
        work()
    except UserError as error:
        message = str(error)
    return next(filter(None, world.gather(message)), None)


def _free_share(device: torch.device) -> float:
    if device.type != "cuda":
        return 1.0
    VllmEngine.close_last()
    torch.cuda.empty_cache()
    free, total = torch.cuda.mem_get_info(device)
    return free / total
