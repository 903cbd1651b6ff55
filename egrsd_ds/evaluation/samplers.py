"""The sampler for each model of an evaluation. Only one is in memory at a time."""

import gc
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, nullcontext

import torch

from egrsd_ds.config.eval_settings import EvalSettings
from egrsd_ds.config.objects import is_in_memory
from egrsd_ds.errors import UserError
from egrsd_ds.evaluation.inputs import Evaluation
from egrsd_ds.models.adapter_weights import SavedAdapter
from egrsd_ds.models.held_adapter import HeldAdapter
from egrsd_ds.models.source import ModelSource, open_source
from egrsd_ds.models.trained_model import Pruned, TrainedModel
from egrsd_ds.rollout.protocol import Sampler
from egrsd_ds.rollout.startup import choose_rollout, start_sampler
from egrsd_ds.world import World


class Samplers:
    """The base model and its adapters share one, and each model of full weights has its own.

    Every rank must make each call. `source` has the tokenizer that all the models share.
    """

    def __init__(
        self,
        settings: EvalSettings,
        evaluations: Sequence[Evaluation],
        held: Mapping[str, HeldAdapter],
        world: World,
    ) -> None:
        self._settings, self._world = settings, world
        self._adapters = {
            name: SavedAdapter(_handed_over(name, settings), world, held.get(name))
            for each in evaluations
            if (name := each.subject.adapter)
        }
        self._cleanup = ExitStack()
        self._sampler: Sampler | None = None
        self._loaded: TrainedModel | None = None
        # Full weights need no file of their base, and the newest are the last to be pruned.
        newest = evaluations[-1].trained if evaluations[0].trained else None
        if newest is not None:
            world.broadcast(newest.check)
        with newest.reading() if newest else nullcontext():
            self.source = self._open(newest)
        self._base = None if newest else self.source

    def load(self, evaluation: Evaluation, max_length: int) -> str:
        """The name of the sampler. `Pruned` is raised on all ranks or on none."""
        trained, settings, world = evaluation.trained, self._settings, self._world
        if self._sampler is not None and trained is self._loaded:
            return self._sampler.name
        if trained is not None:
            world.broadcast(trained.check)
        if self._sampler is not None:
            self.close()
            gc.collect()
            torch.cuda.empty_cache()
        model = trained.settings(settings.model) if trained else settings.model
        try:
            with trained.reading() if trained else nullcontext():
                source = self._open(trained) if trained or self._base is None else self._base
                self._sampler = start_sampler(
                    choose_rollout(source.rollout(settings.rollout.wanted), world),
                    *(model, settings.rollout, source, world, self._cleanup),
                    max_length=max_length,
                    weights=list(self._adapters.values()),
                    tensor_parallel=settings.target.tensor_parallel,
                    folder=settings.run.folder,
                )
        except Pruned as error:
            if world.size == 1:
                raise
            raise UserError(str(error)) from None  # another rank may have loaded it in time
        self._loaded = trained
        return self._sampler.name

    def published(self, evaluation: Evaluation) -> Sampler:
        """After `load`: the sampler, with the evaluation's adapter if it has one."""
        assert self._sampler is not None and evaluation.trained is self._loaded
        subject = evaluation.subject
        self._sampler.publish(self._adapters.get(subject.adapter or ""), subject.step or 0)
        return self._sampler

    def close(self) -> None:
        self._sampler = None
        self._cleanup.close()

    def _open(self, trained: TrainedModel | None) -> ModelSource:
        model, template = self._settings.model, self._settings.prompts.chat_template
        return open_source(trained.settings(model) if trained else model, template)


def _handed_over(adapter: str, settings: EvalSettings) -> str:
    """A subject has only the text of an adapter that was given as an object."""
    return settings.model.adapter or adapter if is_in_memory(adapter) else adapter
