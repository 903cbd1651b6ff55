"""The whole settings of a training run and of an evaluation, as groups of sections."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, Self

from egrsd_ds.config.compatibility import check_pairs
from egrsd_ds.config.data import DataSettings
from egrsd_ds.config.episodes import EpisodeSettings
from egrsd_ds.config.evaluation import ProtocolSettings
from egrsd_ds.config.fields import Section, Setting, settings_of
from egrsd_ds.config.methods import NO_TEACHER_MODEL, MethodSettings
from egrsd_ds.config.model import LoraSettings, ModelSettings
from egrsd_ds.config.objects import PythonObject
from egrsd_ds.config.prompts import PromptSettings, TeacherPromptSettings, check_placeholders
from egrsd_ds.config.reward import GradingSettings
from egrsd_ds.config.rollout import RolloutSettings, SamplingSettings, VllmSettings
from egrsd_ds.config.servers import TeacherSpec, named_teachers
from egrsd_ds.config.training import (
    BatchSettings,
    LayoutSettings,
    LoopSettings,
    OptimizerSettings,
    RetentionSettings,
    RunSettings,
)
from egrsd_ds.errors import UserError

# These say where one job writes, so a saved configuration used as a recipe must not carry them.
_PER_JOB = ("output_dir", "resume", "accept_changes", "run_name", "parent_run_id")


def _plain(value: Any) -> Any:
    return str(value) if isinstance(value, PythonObject) else value


def _reattached(value: Any, given: Any) -> Any:
    if isinstance(value, tuple) and len(value) == len(given):
        return tuple(map(_reattached, value, given))
    return PythonObject(value, given.value) if isinstance(given, PythonObject) else value


@dataclass(frozen=True, kw_only=True)
class SectionGroup:
    """Sections whose settings share one flat set of names: the flags and the recipes' keys."""

    def __post_init__(self) -> None:
        check_placeholders(self.flat())
        check_pairs(self.flat())

    @classmethod
    def sections(cls) -> dict[str, type[Section]]:
        return {part.name: part.type for part in dataclasses.fields(cls)}  # type: ignore[misc]

    @classmethod
    def declared(cls) -> dict[str, Setting]:
        return {s.name: s for section in cls.sections().values() for s in settings_of(section)}

    @classmethod
    def from_flat(cls, values: Mapping[str, Any]) -> Self:
        """Settings from flat names. Names that belong to no section here are passed over."""
        parts = {}
        for name, section in cls.sections().items():
            own = {s.name: values[s.name] for s in settings_of(section) if s.name in values}
            parts[name] = section(**own)
        return cls(**parts)

    def flat(self) -> dict[str, Any]:
        """Every setting by its flat name, in types that JSON and YAML keep."""
        return {
            name: [*map(_plain, value)] if isinstance(value, tuple) else _plain(value)
            for name, value in self._values().items()
        }

    def with_objects_of(self, other: Self) -> Self:
        """These settings, with the Python objects that `other` holds put back into them."""
        theirs = SectionGroup._values(other)
        return self.from_flat({k: _reattached(x, theirs[k]) for k, x in self._values().items()})

    def _values(self) -> dict[str, Any]:
        parts = (vars(getattr(self, part)) for part in self.sections())
        return {name: value for part in parts for name, value in part.items()}

    def params(self) -> dict[str, Any]:
        """The settings that have a value and describe the run, not the job."""
        return {k: v for k, v in self.flat().items() if v is not None and k not in _PER_JOB}

    def to_yaml(self) -> str:
        """The text of `config.yaml`, which works as a recipe."""
        import yaml  # not at the top, where `--help` would wait for it

        values = {name: value for name, value in self.flat().items() if name not in _PER_JOB}
        if values.get("epochs"):
            del values["max_steps"]
        # YAML reads some characters, such as U+0085, back as line breaks unless they are escaped.
        text = yaml.safe_dump(values, sort_keys=False, allow_unicode=True)
        return text if yaml.safe_load(text) == values else yaml.safe_dump(values, sort_keys=False)


@dataclass(frozen=True, kw_only=True)
class TrainSettings(SectionGroup):
    """Everything that `train` needs. `resolve_training` makes one from a recipe and flags."""

    model: ModelSettings = field(default_factory=ModelSettings)
    data: DataSettings = field(default_factory=DataSettings)
    method: MethodSettings = field(default_factory=MethodSettings)
    optimizer: OptimizerSettings = field(default_factory=OptimizerSettings)
    batch: BatchSettings = field(default_factory=BatchSettings)
    sampling: SamplingSettings = field(default_factory=SamplingSettings)
    run: RunSettings = field(default_factory=RunSettings)
    loop: LoopSettings = field(default_factory=LoopSettings)
    layout: LayoutSettings = field(default_factory=LayoutSettings)
    rollout: RolloutSettings = field(default_factory=RolloutSettings)
    vllm: VllmSettings = field(default_factory=VllmSettings)
    lora: LoraSettings = field(default_factory=LoraSettings)
    prompts: PromptSettings = field(default_factory=PromptSettings)
    teacher_prompts: TeacherPromptSettings = field(default_factory=TeacherPromptSettings)
    grading: GradingSettings = field(default_factory=GradingSettings)
    protocol: ProtocolSettings = field(default_factory=ProtocolSettings)
    retention: RetentionSettings = field(default_factory=RetentionSettings)
    episodes: EpisodeSettings = field(default_factory=EpisodeSettings)

    def __post_init__(self) -> None:
        super().__post_init__()
        method, sampling = self.method, self.sampling
        truncates = sampling.top_k or sampling.top_p < 1
        if method.sampling_mask and not (
            truncates and sampling.temperature and sampling.top_k != 1
        ):
            raise UserError(
                "--sampling-mask needs a sampler that keeps some tokens and drops others: a "
                "--temperature above 0, with --top-k above 1 or --top-p below 1."
            )
        if self.vllm.teacher_server and not method.teacher_model:
            raise UserError(f"--teacher-server makes no sense here: {NO_TEACHER_MODEL}.")
        if method.spec.context == "none" and not (
            self.other_teachers or self.teacher_prompts.has_context
        ):
            raise UserError(
                f"With {'--reference none' if method.reference else method.method} the teacher "
                "sees only the student's prompt, so it must be another model or be told more. Give "
                "--teacher-model, --teacher-system-prompt or --teacher-examples. For a model on "
                "each row, give --teachers."
            )
        if method.spec.context == "feedback" and not self.grading.gives_feedback:
            raise UserError(
                "--reference feedback needs a --reward-function that returns (score, feedback), "
                "or --grader code."
            )
        if method.spec.context == "hindsight" and not (
            self.episodes.is_on or self.grading.gives_feedback
        ):
            raise UserError(
                "--reference hindsight shows the teacher what each turn caused, so something must "
                "answer the model: --tools, --environment, --respond, or a grader with feedback."
            )
        if method.spec.context == "answer" and self.grading.grader == "code":
            raise UserError(
                "--reference answer does not work with --grader code, whose rows have tests and "
                "no answer. Use --reference solution or feedback."
            )
        object.__setattr__(self, "prompts", self.prompts.for_grader(self.grading.grader))

    def in_steps(self, problems: int) -> Self:
        """With `--epochs` over so many problems turned into `--max-steps`."""
        if self.optimizer.epochs is None:
            return self
        steps = math.ceil(Fraction(str(self.optimizer.epochs)) * problems / self.batch.batch_size)
        optimizer = dataclasses.replace(self.optimizer, max_steps=steps, epochs=None)
        return dataclasses.replace(self, optimizer=optimizer)

    @property
    def own_teacher(self) -> str | None:
        """How the teacher moves, if it is the trained model itself: frozen, ema or copy."""
        return None if self.other_teachers else self.method.teacher

    @property
    def other_teachers(self) -> list[TeacherSpec]:
        """That of --teacher-model, or those of --teachers."""
        method, server = self.method, self.vllm.teacher_server
        if method.teacher_model:
            return [TeacherSpec("", method.teacher_model, server, method.teacher_revision)]
        return named_teachers(method.teachers or ())

    @property
    def teacher_can_reply(self) -> bool:
        """Whether there is one teacher and it runs here, so that it can solve problems itself."""
        return not (self.method.teachers or self.vllm.teacher_server)

    @property
    def needs_base(self) -> bool:
        """Whether the untrained model is read by an added term of the loss, or under an adapter."""
        adapted = any(teacher.is_adapter for teacher in self.other_teachers)
        return bool(self.method.kl_coef or self.retention.retain or adapted)

    @property
    def sampler_window(self) -> int:
        """The longest sequence that is sampled. Evaluation in training may exceed the window."""
        return self.batch.max_length + (self.protocol.token_limit if self.loop.eval_steps else 0)
