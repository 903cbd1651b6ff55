"""Makes a run's teachers: its own, or each model, server and adapter that the settings name."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.config.training import logprob_limit
from egrsd_ds.contents import adapter_identity, short_digest
from egrsd_ds.errors import UserError
from egrsd_ds.launch.heartbeat import note_progress
from egrsd_ds.models.adapter_teacher import AdapterTeacher
from egrsd_ds.models.adapter_weights import AdapterWeights
from egrsd_ds.models.held_adapter import HeldAdapter
from egrsd_ds.models.loading import fingerprint, load_policy
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.source import ModelSource
from egrsd_ds.models.teacher import ModelTeacher, OwnTeacher, Teacher
from egrsd_ds.models.teacher_model import OtherTeacher
from egrsd_ds.models.trainable import Trainable
from egrsd_ds.models.verification import describe_path
from egrsd_ds.world import World


@dataclass
class Faculty:
    """The teachers by name, each opened at its own moment. Every rank must make each call."""

    settings: TrainSettings  # with the dtype decided
    others: Sequence[OtherTeacher]
    world: World
    teachers: dict[str, Teacher] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # for a run's first lines
    _known: dict[str, str] = field(default_factory=dict)

    def connect(self, window: int, cleanup: ExitStack) -> None:
        """The served ones, before anything is loaded that a wrong server would waste."""
        settings = self.settings
        limit = logprob_limit(settings.loop.max_logprob_gap, settings.model.dtype)
        for other in (self._typed(each) for each in self.others if each.spec.server):
            from egrsd_ds.models.teacher_check import open_served

            timeout = settings.rollout.server_timeout
            teacher, known = open_served(other, window, limit, timeout, self.world, cleanup)
            self._add(other, teacher, known, f"On {other.spec.server}.")

    def load(self) -> None:
        """The other models, which ZeRO-3 splits as they load."""
        for other in (self._typed(each) for each in self.others if not each.spec.server):
            if other.source is not None:
                policy = load_policy(
                    other.source, other.settings, self.world.device, world=self.world
                )
                policy.register_forward_pre_hook(lambda *_: note_progress())
                self._add(other, ModelTeacher(policy), fingerprint(policy), describe_path(policy))

    def attach(self, policy: Policy, trainable: Trainable, source: ModelSource, base: str) -> None:
        """Those that run in the student's modules. `base` is its untrained model's fingerprint."""
        if not self.others:
            self.teachers[""] = OwnTeacher(policy, trainable)
        for other in (each for each in self.others if each.source is None):
            try:
                weights, known = self.world.broadcast(lambda: self._read(other, base))  # noqa: B023
                teacher = AdapterTeacher(policy, trainable, weights, source)
            except UserError as error:
                raise UserError(f"{other.spec.label}: {error}") from error
            self._add(other, teacher, known, "An adapter on the student's base.")

    def fingerprints(self) -> dict[str, Any]:
        """For a checkpoint, under the setting that names the teachers."""
        if "" in self._known:
            return {"teacher_model": self._known[""]}
        return {"teachers": dict(self._known)} if self._known else {}

    def _typed(self, other: OtherTeacher) -> OtherTeacher:
        return replace(other, settings=replace(other.settings, dtype=self.settings.model.dtype))

    def _add(self, other: OtherTeacher, teacher: Teacher, known: str, note: str) -> None:
        name = other.spec.name
        self.teachers[name], self._known[name] = teacher, known
        self.notes.append(f"Teacher {name or other.settings.model}: {note}")

    def _read(self, other: OtherTeacher, base: str) -> tuple[AdapterWeights, str]:
        folder, student = other.settings.model, self.settings.model.model
        with HeldAdapter(folder) as held:
            if held.base_fingerprint not in (None, base):
                raise UserError(
                    f"{folder} was trained on another model than {student}. Merge it into its own "
                    "with `egrsd export`, and give the result."
                )
            weights = AdapterWeights(held.config(), held.tensors())
        return weights, short_digest(adapter_identity(folder))
