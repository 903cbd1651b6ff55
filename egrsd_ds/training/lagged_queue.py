"""`--max-lag`: rollouts are sampled a fixed number of steps before they are trained on."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from egrsd_ds.data.problem import Problem
from egrsd_ds.models.checkpoint_state import QUEUE
from egrsd_ds.models.trainable import ModelWeights, Weights
from egrsd_ds.rollout.protocol import Stop
from egrsd_ds.tracking.staged_folder import StagedFolder
from egrsd_ds.training.batch import Batch, Rollout
from egrsd_ds.training.queue import RolloutQueue, of_step
from egrsd_ds.training.queue_file import SavedQueue, queue_bytes, read_queue
from egrsd_ds.training.rollouts import Meanwhile, Place

Begun = tuple[dict[int, Problem], Callable[[Stop], dict[Place, Rollout] | None]]


@dataclass
class LaggedQueue(RolloutQueue):
    """Step n gets rollouts of version max(n − 1 − lag, 0), however soon or late they arrive.

    It keeps each version until its last step is done. A checkpoint holds those weights and no
    rollouts, so it never waits for a server, and a resume samples the same ones again.
    """

    def __post_init__(self) -> None:
        self._lag = self.worker.sampling.max_lag
        self._versions: dict[int, Weights | ModelWeights] = {}
        self._begun: dict[int, Begun] = {}  # by step

    def take(
        self,
        step: int,
        problems: Mapping[int, Sequence[Problem]],
        stop: Stop,
        meanwhile: Meanwhile = lambda rollouts: (),
    ) -> Batch | None:
        worker = self.worker
        if worker.world.any(stop()):
            return None
        self._versions[step - 1] = self.trainable.snapshot()
        for later in (later for later in problems if later not in self._begun):
            share, version = self._share({later: problems[later]}), self._version_of(later)
            result = worker.sample_ahead(later, share, self._versions[version], version, stop)
            self._begun[later] = of_step(later, share), result
        mine, result = self._begun.pop(step)
        if (sampled := result(stop)) is None:
            return None
        rollouts, version = of_step(step, sampled), self._version_of(step)
        if version != step - 1:
            rollouts = self._rescored(rollouts, self._versions[version])
        return worker.batch(step, mine, rollouts)

    def finish(self, step: int) -> None:
        oldest = self._version_of(step + 1)
        self._versions = {k: x for k, x in self._versions.items() if k >= oldest}

    def discard(self) -> None:
        self._begun = {}

    def save(self, folder: StagedFolder) -> None:
        if not self._versions:
            return
        weights = {
            f"{version}/{name}": tensor
            for version, snapshot in self._versions.items()
            for name, tensor in self.trainable.save_snapshot(folder, snapshot, str(version)).items()
        }
        saved = SavedQueue(range(min(self._versions), max(self._versions) + 1), {}, weights)
        self.worker.world.broadcast(lambda: folder.write(QUEUE, queue_bytes(saved)))

    def restore(self, file: Path) -> None:
        saved = self.worker.world.broadcast(lambda: read_queue(file))
        for version in saved.steps:
            prefix = f"{version}/"
            own = {
                k.removeprefix(prefix): x for k, x in saved.weights.items() if k.startswith(prefix)
            }
            snapshot = self.trainable.restore_snapshot(file.parent, own, str(version))
            assert snapshot is not None
            self._versions[version] = snapshot

    def _version_of(self, step: int) -> int:
        """A run that is resumed with another lag has no older weights than its checkpoint's."""
        return max(step - 1 - self._lag, min(self._versions))
