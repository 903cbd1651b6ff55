"""Starts the `ServerSampler`, and refuses servers that would sample from other weights."""

import logging
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

import torch

from egrsd_ds.config.rollout import RolloutSettings
from egrsd_ds.models.adapter_weights import AdapterWeights
from egrsd_ds.models.source import ModelSource
from egrsd_ds.models.trainable import ModelWeights, Weights
from egrsd_ds.rollout.publications import (
    PREFIX,
    Publication,
    Publisher,
    Witness,
    clear_left_overs,
    is_in_use,
)
from egrsd_ds.rollout.server_dispatch import Dispatcher
from egrsd_ds.rollout.server_handover import (
    ServedAdapters,
    ServedModel,
    restore_weights,
    weight_mark,
)
from egrsd_ds.rollout.server_requests import Target, probed
from egrsd_ds.rollout.server_sampler import ServerSampler
from egrsd_ds.servers.identity import may_have_shape_of
from egrsd_ds.servers.pool import Pool
from egrsd_ds.servers.server import NotFound, Server, Unfit
from egrsd_ds.world import World

logger = logging.getLogger(__name__)

FLAG = "--rollout-server"
_TRIAL_SCALE = 0.05  # of the random second matrix of each layer in the trial's adapter


def start_servers(
    rollout: RolloutSettings,
    source: ModelSource,
    witness: Witness,
    world: World,
    cleanup: ExitStack,
    *,
    window: int,
    weights: Weights | ModelWeights | None,
    remedy: str,
    folder: Path | None = None,
    trained_from: ModelSource | None = None,
) -> ServerSampler:
    """A sampler with nothing published yet, until `cleanup` closes. Every rank must call this.

    `weights` are of the kind that will be published, and `folder` is --output-dir. If `source` is
    the result of training the model `trained_from`, the servers may hold either.
    """
    parent = Path(rollout.publish_dir) if rollout.publish_dir else folder or Path.cwd()
    if world.is_rank_zero and witness.trainable is not None and folder is not None:
        clear_left_overs(folder)
    publisher = Publisher(parent, witness, world, cleanup)
    timeout, rows = rollout.server_timeout, rollout.rollout_batch_size
    pool = cleanup.enter_context(
        world.together(lambda: Pool(rollout.rollout_server, FLAG, timeout, rows, world.rank))
    )
    start = _Start(publisher, source, window, isinstance(weights, ModelWeights), trained_from)

    def examine() -> bool:
        pool.examine(start.check, remedy)
        return start.reloads

    untrained, reloads = publisher.untrained, world.broadcast(examine)
    handover = ServedAdapters(pool, publisher)
    if reloads:
        handover = ServedModel(pool, publisher, start.base, loads=world.is_rank_zero)
        if trained_from:
            own = world.broadcast(lambda: publisher.reloadable(source)) or source.location
            untrained = replace(untrained, folder=own)
    dispatcher = Dispatcher(pool, handover, source.end_tokens, witness.policy.output.vocabulary)
    if world.is_rank_zero:
        cleanup.callback(_leave, pool, handover)
    if isinstance(weights, Weights):
        trial = _trial(publisher, weights)

        async def try_adapter(server: Server) -> None:
            await dispatcher.check(server, trial)
            await handover.leave(server)

        world.broadcast(lambda: pool.examine(try_adapter, remedy))
        dispatcher.retire([trial], on_servers=world.is_rank_zero)
        if witness.trainable is not None:
            # vLLM's CPU kernels would apply a batch's adapter to its requests that name none.
            untrained = publisher.publish(_with_second_matrices(weights, 0.0))
    sampler = ServerSampler(dispatcher, publisher, untrained, world)
    cleanup.callback(sampler.close)
    return sampler


class _Start:
    """Rank 0's check that a server holds the job's model."""

    def __init__(
        self,
        publisher: Publisher,
        source: ModelSource,
        window: int,
        reloads: bool,
        trained_from: ModelSource | None,
    ) -> None:
        self._untrained = publisher.untrained
        self._window, self._trained_from, self.reloads = window, trained_from, reloads
        self._publisher, self.base = publisher, trained_from or source

    async def check(self, server: Server) -> None:
        card, probe = await server.card(), self._untrained.probe
        await self._take_over(server)
        try:
            gap = await probed(server, Target(card.name, self._untrained.name), probe)
        except NotFound:
            raise Unfit("does not generate, as a teacher's server does not") from None
        if not gap <= probe.limit:
            if not (self._trained_from and may_have_shape_of(card.root, self.base.location)):
                raise Unfit(
                    f"holds another model than {self.base.location}, or "
                    f"runs it in another --dtype: its {card.root} has log-probabilities {gap:.3g} "
                    f"nats a token from ours, where rounding explains {probe.limit:.3g}"
                )
            self.reloads = True
        if self.reloads:
            await weight_mark(server)
        if card.window and card.window < self._window:
            logger.warning(
                "%s %s takes sequences of %d tokens, and this job's may have %d. A longer one "
                "would end the job, so start vLLM with a higher --max-model-len.",
                *(FLAG, server.url, card.window, self._window),
            )

    async def _take_over(self, server: Server) -> None:
        """Undo what a killed job with full weights has left."""
        with suppress(NotFound):
            if (mark := await weight_mark(server)).startswith(PREFIX):
                if is_in_use(folder := Path(mark.partition("@")[2])):
                    raise Unfit(f"holds the full weights of the job that runs in {folder.parent}")
                if may_have_shape_of((await server.card()).root, self.base.location):
                    await restore_weights(server, self._publisher, self.base)


def _trial(publisher: Publisher, like: Weights) -> Publication:
    """An adapter that changes much, since a server that ignored a new one would pass its check."""
    trial = publisher.publish(_with_second_matrices(like, _TRIAL_SCALE))
    effect = publisher.untrained.probe.gap_to(trial.probe)
    return replace(trial, probe=replace(trial.probe, limit=max(trial.probe.limit, effect / 4)))


def _with_second_matrices(like: Weights, scale: float) -> AdapterWeights:
    generator, tensors = torch.Generator().manual_seed(0), dict(like.tensors())
    for name in (name for name in sorted(tensors) if ".lora_B." in name):
        values = scale * torch.randn(tensors[name].shape, generator=generator)
        tensors[name] = values.to(tensors[name].dtype)
    return AdapterWeights(like.config(), tensors)


def _leave(pool: Pool, handover: ServedAdapters) -> None:
    for server, fault in pool.visit(handover.leave).items():
        logger.warning("%s %s may still hold our weights, since it %s.", FLAG, server.url, fault)
