"""The methods, each as a class whose fields are the settings that it reads, with their defaults.

A method is a choice along four axes: the teacher's weights (`teacher`, `teacher_model`), what the
teacher is shown (`reference`), the advantage, and the loss. Its class fixes the loss and gives the
other three their defaults. `methods.py` declares the flags that fill these classes.
"""

from dataclasses import dataclass
from typing import ClassVar, Literal

REFERENCES = ("solution", "answer", "sibling", "feedback", "sibling+feedback", "hindsight", "none")
WITH_SIBLING = tuple(name for name in REFERENCES if "sibling" in name)
WITH_FEEDBACK = ("feedback", "sibling+feedback", "hindsight")
HINDSIGHT_TEMPLATE = (
    "{problem}\n\nIn an earlier attempt, your reply {turn} led to this:\n{feedback}"
)
GROUP_SIZE = 8  # the default wherever the advantage or the reference needs a group


@dataclass(frozen=True, kw_only=True)
class Method:
    """What a step must do for a method. It makes no pass that is not asked for here."""

    loss: ClassVar[str]  # the module of `egrsd_ds.objectives` that holds its `token_losses`
    samples: ClassVar[bool] = True  # False: it learns the reference solution's tokens
    teacher_output: ClassVar[Literal["tokens", "distribution"] | None] = None
    fixed: ClassVar[tuple[str, ...]] = ()  # settings whose defaults define it

    group_size: int = 1
    score_temperature: float = 1.0

    @property
    def context(self) -> str | None:
        """What the teacher is shown: one of `REFERENCES`, "concise", or None with no teacher."""
        return self.reference if isinstance(self, TeacherMethod) else None

    @property
    def baseline(self) -> str | None:
        """What a reward is compared with: "running" or "group". None if the loss reads none."""
        return self.advantage if isinstance(self, RewardMethod) else None

    @property
    def needs_solution(self) -> bool:
        return self.context == "solution" or not self.samples

    @property
    def needs_answer(self) -> bool:
        """Whether rows need a gold answer, if no reward function grades them."""
        return self.baseline is not None or self.context in ("answer", *WITH_SIBLING)

    @property
    def grades_first(self) -> bool:
        """Whether what the teacher is shown depends on the step's verdicts."""
        return self.context in (*WITH_SIBLING, *WITH_FEEDBACK)


@dataclass(frozen=True, kw_only=True)
class RewardMethod(Method):
    """A method whose loss is proportional to the rollout's advantage."""

    advantage: str = "running"
    advantage_warmup: int = 10
    length_bonus: float = 0.5
    sampling_mask: bool = False
    kl_coef: float | None = None


@dataclass(frozen=True, kw_only=True)
class TeacherMethod(Method):
    """A method in which a teacher scores the student's tokens."""

    teacher: str = "frozen"
    ema_alpha: float = 0.99
    copy_every: int = 50
    teacher_model: str | None = None
    teacher_revision: str | None = None
    teachers: tuple[str, ...] | None = None
    teacher_column: str | None = None
    reference: str = "solution"
    sibling_score: float = 1.0
    sibling_reasoning: bool = True
    feedback_template: str = "{problem}\n\nAn earlier attempt got this feedback:\n{feedback}"


@dataclass(frozen=True, kw_only=True)
class Rlsd(RewardMethod, TeacherMethod):
    """The advantage gives the direction, and the teacher/student ratio the magnitude."""

    loss = "egrsd"
    teacher_output = "tokens"
    fixed: ClassVar[tuple[str, ...]] = ("gamma", "window")

    gamma: float = 0.0
    window: int = 0
    epsilon: float = 0.2
    mix: float | None = None
    mix_steps: int | None = None
    token_weights: str | None = None


@dataclass(frozen=True, kw_only=True)
class Egrsd(Rlsd):
    """RLSD with a gate on the teacher's entropy."""

    fixed: ClassVar[tuple[str, ...]] = ("window",)

    gamma: float = 0.3
    gamma_schedule: str = "constant"
    gamma_final: float | None = None


@dataclass(frozen=True, kw_only=True)
class ClEgrsd(Egrsd):
    """EGRSD whose gate reads the least entropy of the next `window` tokens."""

    fixed = ()

    window: int = 5
    entropy_max: str = "raw"


@dataclass(frozen=True, kw_only=True)
class Reinforce(RewardMethod):
    """The policy gradient, with every token weighted 1."""

    loss = "policy_gradient"


@dataclass(frozen=True, kw_only=True)
class Grpo(Reinforce):
    """REINFORCE with rewards standardised within each problem's group."""

    advantage: str = "group"


@dataclass(frozen=True, kw_only=True)
class Distillation(TeacherMethod):
    """A divergence from the teacher over the whole vocabulary. As it stands, it is OPSD."""

    loss = "distillation"
    teacher_output = "distribution"

    divergence: str = "forward_kl"
    jsd_beta: float = 0.5
    entry_clip: float | None = None


@dataclass(frozen=True, kw_only=True)
class Crisp(Distillation):
    """Distillation from a copy of the student that is told to be concise."""

    divergence: str = "reverse_kl"
    reference: str = "concise"
    teacher: str = "copy"


@dataclass(frozen=True, kw_only=True)
class Opd(Distillation):
    """On-policy distillation from another model, which sees only the student's prompt."""

    divergence: str = "reverse_kl"
    reference: str = "none"


@dataclass(frozen=True, kw_only=True)
class Sdpo(Distillation):
    """Distillation from an average of the student that is shown a correct sibling or feedback."""

    divergence: str = "jsd"
    reference: str = "sibling+feedback"
    teacher: str = "ema"
    ema_alpha: float = 0.95
    sibling_score: float = 0.5
    sibling_reasoning: bool = False


@dataclass(frozen=True, kw_only=True)
class Sft(Method):
    """Cross-entropy on the reference solution."""

    loss = "sft"
    samples = False
    fixed = ("group_size", "score_temperature")


METHODS: dict[str, type[Method]] = {
    "egrsd": Egrsd,
    "cl-egrsd": ClEgrsd,
    "rlsd": Rlsd,
    "reinforce": Reinforce,
    "grpo": Grpo,
    "opsd": Distillation,
    "crisp": Crisp,
    "opd": Opd,
    "sdpo": Sdpo,
    "sft": Sft,
}
