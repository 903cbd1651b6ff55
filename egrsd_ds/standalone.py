"""The trainer's parts for a loop of your own. `examples/flat_loop.py` is one."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.data.problem import Problem
from egrsd_ds.models.trainable import Weights
from egrsd_ds.rollout.protocol import Sampler
from egrsd_ds.world import join_world


@contextmanager
def open_sampler(settings: TrainSettings, weights: Weights | None = None) -> Iterator[Sampler]:
    """A `Sampler` with its own copy of the settings' model, and `weights` published as version 0.

    vLLM takes only adapters of that shape later, and holds --vllm-memory-fraction of a GPU.
    """
    from egrsd_ds.models.source import open_source
    from egrsd_ds.rollout.startup import choose_rollout, start_sampler

    world = join_world(settings.run.rank_timeout)
    source = open_source(settings.model, settings.prompts.chat_template)
    name = choose_rollout(source.rollout(settings.rollout.wanted), world)
    with ExitStack() as cleanup:
        sampler = start_sampler(
            *(name, settings.model, settings.rollout, source, world, cleanup),
            max_length=settings.batch.max_length,
            weights=[weights] if weights else [],
            tensor_parallel=settings.vllm.tensor_parallel,
            memory_fraction=settings.rollout.vllm_memory_fraction,
        )
        sampler.publish(weights, 0)
        yield sampler


def training_batches(settings: TrainSettings) -> Iterator[list[Problem]]:
    """The problems of each step, as `train` would take them.

    Each has the texts `problem`, `solution`, `answer` and `system`.
    """
    from egrsd_ds.tools.opening import with_own_reward
    from egrsd_ds.training.inputs import training_problems
    from egrsd_ds.training.prompt_builder import fitting_problems
    from egrsd_ds.training.schedule import next_batches

    problems = fitting_problems(settings, training_problems(with_own_reward(settings)).problems)
    settings = settings.in_steps(len(problems))
    for done in range(settings.optimizer.max_steps):
        yield next_batches(settings, problems, done + 1, done * settings.batch.batch_size)[done + 1]
