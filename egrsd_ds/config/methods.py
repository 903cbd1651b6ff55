"""The table of methods, and the settings that each one reads.

A method is a choice along four axes: the teacher's weights (`teacher`, `teacher_model`), what the
teacher is shown (`reference`), the advantage, and the loss. Its name fixes the loss and gives the
other three their defaults.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from egrsd_ds.config.fields import Section, flag, setting, settings_of
from egrsd_ds.config.prompts import TeacherPromptSettings
from egrsd_ds.errors import UserError

REFERENCES = ("solution", "answer", "sibling", "feedback", "sibling+feedback", "none")
_WITH_SIBLING = tuple(name for name in REFERENCES if "sibling" in name)
_NO_SOLUTION = ("concise", "feedback", "none")
_WITH_FEEDBACK = tuple(name for name in REFERENCES if "feedback" in name)


@dataclass(frozen=True)
class Method:
    """What the loop must do for a method. It skips every pass that is not named here."""

    loss: str  # the module of `egrsd_ds.objectives` that holds its `token_losses`
    samples: bool = True  # False: it learns the reference solution's tokens
    advantage: Literal["running", "group"] | None = None
    teacher: Literal["tokens", "distribution"] | None = None  # what the teacher provides
    context: str | None = None  # what the teacher is shown: one of `REFERENCES`, or "concise"
    reads: Mapping[str, Any] = field(default_factory=dict)  # its settings, with their defaults
    fixed: Mapping[str, Any] = field(default_factory=dict)  # values that define it
    scales_with_advantage: bool = False  # so a rollout whose advantage is 0 needs no pass

    @property
    def needs_solution(self) -> bool:
        return self.context == "solution" or not self.samples

    @property
    def needs_answer(self) -> bool:
        """Unless a reward function grades."""
        return self.advantage is not None or self.context in ("answer", *_WITH_SIBLING)

    @property
    def grades_first(self) -> bool:
        """Whether what the teacher is shown depends on the step's verdicts."""
        return self.context in (*_WITH_SIBLING, *_WITH_FEEDBACK)

    def given(self, values: Mapping[str, Any]) -> "Method":
        """With the advantage and the reference that `values` choose in place of its own."""
        return replace(
            self,
            advantage=self.advantage and (values.get("advantage") or self.advantage),
            context=self.context and (values.get("reference") or self.context),
        )


_SAMPLED = {"group_size": 1, "score_temperature": 1.0}
_REWARDED: dict[str, Any] = _SAMPLED | {"length_bonus": 0.5, "advantage_warmup": 10}
_REWARDED |= {"advantage": None, "sampling_mask": None}
_MOVING = {"teacher": "frozen", "ema_alpha": 0.99, "copy_every": 50}
_SHOWN: dict[str, Any] = {"reference": None, "sibling_score": 1.0, "sibling_reasoning": True}
_SHOWN |= {"feedback_template": "{problem}\n\nAn earlier attempt got this feedback:\n{feedback}"}
_TAUGHT = _MOVING | _SHOWN | {"teacher_model": None, "teacher_revision": None}
_RLSD = _REWARDED | _TAUGHT | {"epsilon": 0.2, "mix": None, "mix_steps": None}
_RLSD |= {"token_weights": None}
_EGRSD = _RLSD | {"gamma": 0.3, "gamma_schedule": "constant", "gamma_final": None}
_DIVERGENCE = _SAMPLED | _TAUGHT | {"jsd_beta": 0.5, "entry_clip": None}
_SDPO = {"teacher": "ema", "ema_alpha": 0.95, "sibling_score": 0.5, "sibling_reasoning": False}


def _self_distilled(reads: Mapping[str, Any], **fixed: Any) -> Method:
    return Method("egrsd", True, "running", "tokens", "solution", reads, fixed, True)


def _policy_gradient(advantage: Literal["running", "group"], **defaults: Any) -> Method:
    reads = _REWARDED | defaults
    return Method("policy_gradient", advantage=advantage, reads=reads, scales_with_advantage=True)


def _distilled(context: str, divergence: str, **defaults: Any) -> Method:
    reads = _DIVERGENCE | {"divergence": divergence} | defaults
    return Method("distillation", teacher="distribution", context=context, reads=reads)


METHODS = {
    "egrsd": _self_distilled(_EGRSD, window=0),
    "cl-egrsd": _self_distilled(_EGRSD | {"window": 5, "entropy_max": "raw"}),
    "rlsd": _self_distilled(_RLSD, gamma=0.0, window=0),
    "reinforce": _policy_gradient("running"),
    "grpo": _policy_gradient("group", group_size=8),
    "opsd": _distilled("solution", "forward_kl"),
    "crisp": _distilled("concise", "reverse_kl", teacher="copy"),
    "opd": _distilled("none", "reverse_kl"),
    "sdpo": _distilled("sibling+feedback", "jsd", group_size=8, **_SDPO),
    "sft": Method("sft", samples=False, fixed={"group_size": 1, "score_temperature": 1.0}),
}

# A setting on the left is read only when the one on the right has one of these values.
_ONLY_WITH = {
    "ema_alpha": ("teacher", ("ema",)),
    "copy_every": ("teacher", ("copy",)),
    "jsd_beta": ("divergence", ("jsd",)),
    "gamma_final": ("gamma_schedule", ("linear", "cosine")),
    "advantage_warmup": ("advantage", ("running",)),
    "sibling_score": ("reference", _WITH_SIBLING),
    "sibling_reasoning": ("reference", _WITH_SIBLING),
    "feedback_template": ("reference", _WITH_FEEDBACK),
}
# And these only when the other is given at all.
_ONLY_BESIDE = {"mix_steps": "mix", "teacher_revision": "teacher_model"}
_GROUP = 8  # rollouts, where the advantage or the reference needs a group


@dataclass(frozen=True, kw_only=True)
class MethodSettings(Section):
    """Method (one that does not read a setting refuses it)"""

    method: str = setting("egrsd", "The training method.", choices=tuple(METHODS))
    gamma: float | None = setting(None, "γ: how hard the gate presses; 0.3.", at_least=0)
    gamma_schedule: str | None = setting(
        None, "How γ moves to --gamma-final; constant.", choices=("constant", "linear", "cosine")
    )
    gamma_final: float | None = setting(None, "γ at the last step.", at_least=0)
    window: int | None = setting(
        None, "W: tokens of lookahead; 5 for cl-egrsd. Above 0 it selects cl-egrsd.", at_least=0
    )
    entropy_max: str | None = setting(
        None,
        "Normalise by the batch's largest entropy before lookahead (raw, the default) or after.",
        choices=("raw", "lookahead"),
    )
    epsilon: float | None = setting(None, "ε: the magnitude's clip; 0.2.", at_least=0, below=1)
    length_bonus: float | None = setting(None, "β: the reward for brevity; 0.5.", at_least=0)
    advantage_warmup: int | None = setting(
        None, "Steps for which the advantage is the reward less 0.5; 10.", at_least=0
    )
    group_size: int | None = setting(
        None,
        "Rollouts for each problem; 8 where the advantage or the reference needs a group, else 1.",
        at_least=1,
    )
    score_temperature: float | None = setting(
        None, "Temperature of log-probabilities, entropy and divergences; 1.", above=0
    )
    divergence: str | None = setting(
        None,
        "forward_kl for opsd, reverse_kl for crisp and opd, jsd for sdpo.",
        choices=("forward_kl", "reverse_kl", "jsd"),
    )
    jsd_beta: float | None = setting(None, "The generalised JSD's weight; 0.5.", above=0, below=1)
    entry_clip: float | None = setting(
        None, "Cap each vocabulary entry's term; the loss can then be negative.", above=0
    )
    teacher: str | None = setting(
        None,
        "How the teacher moves; frozen, but copy for crisp and ema for sdpo.",
        choices=("frozen", "ema", "copy"),
    )
    ema_alpha: float | None = setting(
        None, "The EMA teacher's decay; 0.99, but 0.95 for sdpo.", at_least=0, at_most=1
    )
    copy_every: int | None = setting(None, "Steps between hard copies; 50.", at_least=1)
    teacher_model: str | None = setting(
        None, "Another, frozen model as the teacher: a hub id, a folder, or `demo`."
    )
    teacher_revision: str | None = setting(None, "The teacher model's branch, tag or commit.")
    reference: str | None = setting(
        None, "What the teacher is shown. By default, the method's own.", choices=REFERENCES
    )
    sibling_score: float | None = setting(
        None, "The score from which a sibling counts as correct; 1, but 0.5 for sdpo."
    )
    sibling_reasoning: bool | None = setting(
        None, "Show a sibling's reasoning, and not only its reply; true, but false for sdpo."
    )
    feedback_template: str | None = setting(
        None, "The teacher's turn with feedback: {problem} is the student's turn."
    )
    advantage: str | None = setting(
        None,
        "Standardise rewards over earlier steps, or within a problem's group. By default, running, "
        "but group for grpo.",
        choices=("running", "group"),
    )
    mix: float | None = setting(
        None, "λ: the magnitude becomes 1 − λ + λ·w; 1.", at_least=0, at_most=1
    )
    mix_steps: int | None = setting(None, "Steps over which --mix falls to 0.", at_least=1)
    token_weights: str | None = setting(
        None, "Your own gate in place of ω: `file.py:function` or `package.module:function`."
    )
    sampling_mask: bool | None = setting(
        None, "Renormalise the loss's log-probability over the tokens that top-k and top-p kept."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        given = {name: value for name, value in vars(self).items() if value is not None}
        for name, reason in unread(given).items():
            raise UserError(f"{flag(name)} {given[name]} makes no sense here: {reason}.")
        defaults = _defaults(given)
        ignored = unread(defaults | given)
        for name, value in defaults.items():
            if name not in given and name not in ignored:
                object.__setattr__(self, name, value)
        # What only repeats the method's own choice is left unsaid, so that it is the same run.
        own = METHODS[self.method]
        for name, usual in (
            ("advantage", own.advantage),
            ("reference", own.context),
            ("sampling_mask", False),
        ):
            if getattr(self, name) == usual:
                object.__setattr__(self, name, None)
        self._check_combinations()

    def _check_combinations(self) -> None:
        if self.method == "cl-egrsd" and self.window == 0:
            raise UserError(
                "cl-egrsd with --window 0 has no lookahead. Give a window of at least 1, or use "
                "--method egrsd."
            )
        if self.spec.advantage == "group" and self.group_size == 1:
            raise UserError(
                f"{self.method} compares the rollouts of a group, so with --group-size 1 every "
                "advantage is 0. Give at least 2, or use --advantage running."
            )
        if self.spec.context in _WITH_SIBLING and self.group_size == 1:
            raise UserError(
                "With --group-size 1 a rollout has no sibling to show the teacher. Give at least "
                "2, or another --reference."
            )
        if self.teacher_model and self.teacher != "frozen":
            raise UserError(
                f"--teacher-model is frozen, so it cannot follow the student (--teacher "
                f"{self.teacher}). Give one of the two."
            )
        if self.spec.context == "none" and not self.teacher_model:
            raise UserError(
                f"With {'--reference none' if self.reference else self.method} the teacher sees "
                "only the student's prompt, so it must be another model. Give --teacher-model."
            )
        if self.feedback_template is not None:
            for placeholder in ("{problem}", "{feedback}"):
                if placeholder not in self.feedback_template:
                    raise UserError(f"--feedback-template must contain {placeholder}.")
        if self.gamma_schedule not in (None, "constant") and self.gamma_final is None:
            raise UserError(f"--gamma-schedule {self.gamma_schedule} needs --gamma-final.")

    @property
    def spec(self) -> Method:
        return METHODS[self.method].given(vars(self))


def _defaults(values: Mapping[str, Any]) -> dict[str, Any]:
    """A method's own, but for those that follow from the axes that `values` choose."""
    method = METHODS[values.get("method", "egrsd")].given(values)
    defaults = {**method.reads, **method.fixed}
    if method.advantage == "group" or method.context in _WITH_SIBLING:
        defaults["group_size"] = _GROUP
    if values.get("teacher_model") and "teacher" in defaults:
        defaults["teacher"] = "frozen"
    return defaults


def unread(values: Mapping[str, Any]) -> dict[str, str]:
    """The converted `values` that their method would ignore, each with the reason."""
    name = values.get("method", "egrsd")
    method, reasons = METHODS[name].given(values), {}
    chosen = _defaults(values) | {"advantage": method.advantage, "reference": method.context}
    for key in (declared.name for declared in settings_of(MethodSettings)[1:]):
        if values.get(key) is None:
            continue
        if key in method.fixed:
            if values[key] != method.fixed[key]:
                reasons[key] = (
                    f"{name} is defined by {flag(key)} {method.fixed[key]}{_readers(key)}"
                )
        elif key not in method.reads:
            reasons[key] = f"{name} does not use it{_readers(key)}"
        elif key in _ONLY_WITH:
            switch, allowed = _ONLY_WITH[key]
            if (values.get(switch) or chosen[switch]) not in allowed:
                reasons[key] = f"it needs {flag(switch)} {' or '.join(allowed)}"
        elif key in _ONLY_BESIDE and values.get(_ONLY_BESIDE[key]) is None:
            reasons[key] = f"it needs {flag(_ONLY_BESIDE[key])}"
    if method.teacher is None:
        for declared in settings_of(TeacherPromptSettings):
            if values.get(declared.name, declared.default) != declared.default:
                reasons[declared.name] = f"{name} has no teacher"
    elif method.context in _NO_SOLUTION and values.get("teacher_prompt", "two_turn") != "two_turn":
        reasons["teacher_prompt"] = f"the teacher of {name} is shown no reference"
    return reasons


def _readers(key: str) -> str:
    names = [name for name, method in METHODS.items() if key in method.reads]
    return f" (it is a setting of {', '.join(names)})"
