"""The rollouts that are waiting for their step, and when the sampler is given more to do."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

from egrsd_ds.data.problem import Problem
from egrsd_ds.models.checkpoint_state import QUEUE
from egrsd_ds.models.trainable import ModelWeights, Trainable, Weights
from egrsd_ds.tracking.staged_folder import StagedFolder
from egrsd_ds.training.batch import Batch, Rollout
from egrsd_ds.training.micro_batches import MicroBatcher
from egrsd_ds.training.queue_file import SavedQueue, queue_bytes, read_queue
from egrsd_ds.training.rollouts import Meanwhile, Place, RolloutWorker

T = TypeVar("T")


@dataclass
class RolloutQueue(ABC):
    """Hands out each step's batch, and decides which weights sample it.

    Every rank must make each call.
    """

    worker: RolloutWorker
    trainable: Trainable
    batcher: MicroBatcher
    batch_size: int  # problems in a step

    @property
    def runs_chores(self) -> bool:
        """Whether `take` ever calls its `meanwhile`."""
        return False

    @abstractmethod
    def take(
        self,
        step: int,
        problems: Mapping[int, Sequence[Problem]],
        stop: Callable[[], bool],
        meanwhile: Meanwhile = lambda rollouts: (),
    ) -> Batch | None:
        """This rank's share of `step`, or None on every rank if any was told to stop.

        `problems` has this step and those that may be sampled with it. Only rank 0 fills the lists.
        """

    @abstractmethod
    def finish(self, step: int) -> None:
        """Let go of a step's rollouts. Until now, a checkpoint after a failure would keep them."""

    @abstractmethod
    def discard(self) -> None:
        """Forget the rollouts that wait, so that no checkpoint hands them on."""

    @abstractmethod
    def save(self, folder: StagedFolder) -> None:
        """Add to a checkpoint what a resume needs to train on the same rollouts."""

    @abstractmethod
    def restore(self, file: Path) -> None:
        """Take up what `save` wrote, from rank 0's disk."""

    def _share(self, problems: Mapping[int, Sequence[Problem]]) -> dict[Place, Problem]:
        """The problem of each rollout of these steps that this rank samples."""
        world, size = self.worker.world, self.worker.method.group_size
        repeated = {
            (step, at * size + member): problem
            for step, listed in problems.items()
            for at, problem in enumerate(listed)
            for member in range(size)
        }
        return world.exchange(repeated, self._rank_of)

    def _rank_of(self, place: Place) -> int:
        """Rollouts go round the ranks in turn, from one step into the next."""
        (step, index), size = place, self.worker.method.group_size
        earlier = (step - 1) * self.batch_size * size
        # A reward function is given each group whole, which it then must be from the start.
        together = size if self.worker.grades_in_place else 1
        return (earlier + index) // together % self.worker.world.size

    def _rescored(
        self, rollouts: dict[int, Rollout], earlier: Weights | ModelWeights | None
    ) -> dict[int, Rollout]:
        """A sampler reports log-probabilities at temperature 1, so another takes a pass.

        `earlier` are the weights that sampled them, unless those are still the student's.
        """
        temperature = self.worker.method.score_temperature
        if temperature == 1:
            return rollouts
        trajectories = {index: rollout.trajectory for index, rollout in rollouts.items()}
        with self.trainable.holding(earlier) if earlier else nullcontext():
            found = self.batcher.logprobs(trajectories, temperature)
        return {i: replace(r, rescored=tuple(found[i].tolist())) for i, r in rollouts.items()}


@dataclass
class GenerationQueue(RolloutQueue):
    """Refills itself when it is empty, for --steps-per-generation steps at a time.

    A refill publishes the student once and submits all of those steps' requests, so their rollouts
    share a `policy_version`. A run that ends sooner submits only what it needs, and keeps the
    published weights, so that a resume with more steps samples what the longer run would have.
    """

    def __post_init__(self) -> None:
        self._world = self.worker.world
        self._steps = range(0)  # those that the last refill was for
        self._published: Weights | ModelWeights | None = None  # until all of those are sampled
        self._waiting: dict[int, dict[int, Rollout]] = {}  # this rank's, by step and index
        self._batches: dict[int, Batch] = {}  # those of them whose grading has begun

    @property
    def runs_chores(self) -> bool:
        return not self.worker.samples_analyses

    def take(
        self,
        step: int,
        problems: Mapping[int, Sequence[Problem]],
        stop: Callable[[], bool],
        meanwhile: Meanwhile = lambda rollouts: (),
    ) -> Batch | None:
        steps = self._steps
        if step not in steps:
            steps = range(step, step + self.worker.sampling.steps_per_generation)
        if self._world.any(stop()):
            return None
        if due := [later for later in problems if later in steps and later not in self._batches]:
            share = self._share({later: problems[later] for later in due})
            missing = [later for later in due if later not in self._waiting]
            if missing and not self._refill(step, steps, missing, share, stop, meanwhile):
                return None
            for later in due:  # in order, so that no step waits for a later one's grading
                mine = of_step(later, share)
                self._batches[later] = self.worker.batch(later, mine, self._waiting[later])
        return self._batches[step]

    def finish(self, step: int) -> None:
        del self._waiting[step], self._batches[step]

    def discard(self) -> None:
        self._steps, self._published, self._waiting, self._batches = range(0), None, {}, {}

    def save(self, folder: StagedFolder) -> None:
        """That is nothing if the next step refills anyway."""
        if not (self._waiting or self._published):
            return
        held = {(s, i): r for s, rollouts in self._waiting.items() for i, r in rollouts.items()}
        weights = self.trainable.save_snapshot(folder, self._published) if self._published else {}
        saved = SavedQueue(self._steps, self._world.gather(held), weights)
        self._world.broadcast(lambda: folder.write(QUEUE, queue_bytes(saved)))

    def restore(self, file: Path) -> None:
        """The rollouts are graded again."""
        saved = read_queue(file) if self._world.is_rank_zero else None

        def outline() -> tuple[SavedQueue, set[int]]:
            assert saved is not None
            return replace(saved, rollouts={}), {step for step, _ in saved.rollouts}

        shared, steps = self._world.broadcast(outline)
        share = self._world.exchange(saved.rollouts if saved else {}, self._rank_of)
        self._steps, self._waiting = shared.steps, {s: of_step(s, share) for s in sorted(steps)}
        self._published = self.trainable.restore_snapshot(file.parent, shared.weights)

    def _refill(
        self,
        step: int,
        steps: range,
        missing: Sequence[int],
        problems: Mapping[Place, Problem],
        stop: Callable[[], bool],
        meanwhile: Meanwhile,
    ) -> bool:
        """Sample the `missing` ones of `steps`. If it is stopped, nothing changes."""
        if self.worker.sampler is not None:
            self.worker.sampler.publish(
                self._published or self.trainable.student(), steps.start - 1
            )
        wanted = {place: problem for place, problem in problems.items() if place[0] in missing}
        sampled = self.worker.sample(wanted, step, stop, meanwhile)
        if sampled is None:
            return False
        for later in missing:
            rollouts = of_step(later, sampled)
            if later != steps.start:
                rollouts = self._rescored(rollouts, self._published)
            self._waiting[later] = rollouts
        self._steps = steps
        if steps[-1] in missing:
            self._published = None
        elif step == steps.start:
            self._published = self.trainable.snapshot()
        return True


def of_step(step: int, items: Mapping[Place, T]) -> dict[int, T]:
    """Those of one step, by their index in it."""
    return {index: item for (at, index), item in items.items() if at == step}
