"""Which problems each step takes."""

from collections.abc import Sequence

from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.data.order import batch_indices
from egrsd_ds.data.problem import Problem


def next_batches(
    settings: TrainSettings, problems: Sequence[Problem], step: int, position: int
) -> dict[int, list[Problem]]:
    """The problems of `step` and of the steps that may be sampled with it, by step.

    `position` is how far the run has come in the data's endless order. On a rank that holds no
    problems, the lists are empty.
    """
    seed, size = settings.run.seed if settings.batch.shuffle else None, settings.batch.batch_size
    steps = min(settings.sampling.steps_per_generation, settings.optimizer.max_steps - step + 1)
    batches: dict[int, list[Problem]] = {step + ahead: [] for ahead in range(steps)}
    for ahead, batch in enumerate(batches.values() if problems else ()):
        indices = batch_indices(len(problems), position + ahead * size, size, seed)
        batch += [problems[index] for index in indices]
    return batches
