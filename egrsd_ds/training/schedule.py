"""Which problems each step takes."""

from collections.abc import Sequence

from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.data.mixture import mixture_indices
from egrsd_ds.data.order import batch_indices
from egrsd_ds.data.problem import Problem


def next_batches(
    settings: TrainSettings, problems: Sequence[Problem], step: int, position: int
) -> dict[int, list[Problem]]:
    """The problems of `step` and of the steps that may be sampled with it, by step.

    `position` is how far the run has come in the data's endless order. On a rank that holds no
    problems, the lists are empty.
    """
    size = settings.batch.batch_size
    steps = 1 + min(settings.sampling.steps_ahead, settings.optimizer.max_steps - step)
    return {
        step + ahead: drawn_problems(settings, problems, position + ahead * size, size)
        for ahead in range(steps)
    }


def drawn_problems(
    settings: TrainSettings, problems: Sequence[Problem], position: int, size: int
) -> list[Problem]:
    """The `size` problems that follow `position` in the data's endless order."""
    if not problems:
        return []
    seed = settings.run.seed if settings.batch.shuffle else None
    if weights := settings.data.dataset_weights:
        indices = mixture_indices(problems, weights, position, size, seed)
    else:
        indices = batch_indices(len(problems), position, size, seed)
    return [problems[index] for index in indices]
