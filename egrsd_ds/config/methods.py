"""The flags of all methods as one section, and the rules for which of them a method reads."""

import dataclasses
import functools
import json
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from egrsd_ds.config.fields import Section, flag, setting, settings_of
from egrsd_ds.config.method_types import (
    GROUP_SIZE,
    HINDSIGHT_TEMPLATE,
    METHODS,
    REFERENCES,
    WITH_FEEDBACK,
    WITH_SIBLING,
    Method,
)
from egrsd_ds.config.prompts import TeacherPromptSettings
from egrsd_ds.config.servers import named_teachers
from egrsd_ds.errors import UserError

DEFAULT_METHOD = "egrsd"
NO_TEACHER_MODEL = "it needs --teacher-model, whose output layer is applied to the server's states"

_NO_SOLUTION = ("concise", "feedback", "hindsight", "none")
# A setting on the left is read only when the one on the right has one of these values.
_ONLY_WITH = {
    "ema_alpha": ("teacher", ("ema",)),
    "copy_every": ("teacher", ("copy",)),
    "jsd_beta": ("divergence", ("jsd",)),
    "gamma_final": ("gamma_schedule", ("linear", "cosine")),
    "advantage_warmup": ("advantage", ("running",)),
    "sibling_score": ("reference", WITH_SIBLING),
    "sibling_reasoning": ("reference", WITH_SIBLING),
    "feedback_template": ("reference", WITH_FEEDBACK),
}
# And these only when the other is given at all.
_ONLY_BESIDE = {
    "mix_steps": "mix",
    "teacher_revision": "teacher_model",
    "teacher_column": "teachers",
}
# Stored runs leave these empty where they are the method's own, so new ones must too.
_UNSAID = ("advantage", "reference", "sampling_mask")


@functools.cache
def _readers(name: str) -> list[str]:
    """The methods on which a setting can be given."""
    return [key for key, kind in METHODS.items() if name in vars(kind()) and name not in kind.fixed]


def _usually(name: str) -> str:
    """A sentence for the help, with a setting's default and the methods that have another."""
    methods = defaultdict(list)
    for key in _readers(name):
        methods[json.dumps(getattr(METHODS[key](), name)).strip('"')].append(key)
    usual, *others = sorted(methods, key=lambda value: -len(methods[value]))
    exceptions = "".join(f"; {value} for {' and '.join(methods[value])}" for value in others)
    return f" By default {usual}{exceptions}."


@dataclass(frozen=True, kw_only=True)
class MethodSettings(Section):
    """Method (one that does not read a setting refuses it)"""

    method: str = setting(DEFAULT_METHOD, "The training method.", choices=tuple(METHODS))
    gamma: float | None = setting(
        None, "γ: how hard the gate presses." + _usually("gamma"), at_least=0
    )
    gamma_schedule: str | None = setting(
        None,
        "How γ moves to --gamma-final." + _usually("gamma_schedule"),
        choices=("constant", "linear", "cosine"),
    )
    gamma_final: float | None = setting(None, "γ at the last step.", at_least=0)
    window: int | None = setting(
        None,
        "W: tokens of lookahead. Above 0 it selects cl-egrsd." + _usually("window"),
        at_least=0,
    )
    entropy_max: str | None = setting(
        None,
        "Normalise by the batch's largest entropy before the lookahead (raw) or after it."
        + _usually("entropy_max"),
        choices=("raw", "lookahead"),
    )
    epsilon: float | None = setting(
        None, "ε: the magnitude's clip." + _usually("epsilon"), at_least=0, below=1
    )
    length_bonus: float | None = setting(
        None, "β: the reward for brevity." + _usually("length_bonus"), at_least=0
    )
    advantage_warmup: int | None = setting(
        None,
        "Steps for which the advantage is the reward less 0.5." + _usually("advantage_warmup"),
        at_least=0,
    )
    group_size: int | None = setting(
        None,
        f"Rollouts for each problem.{_usually('group_size')} Where the advantage or the reference "
        f"needs a group, {GROUP_SIZE}.",
        at_least=1,
    )
    score_temperature: float | None = setting(
        None,
        "Temperature of log-probabilities, entropy and divergences."
        + _usually("score_temperature"),
        above=0,
    )
    divergence: str | None = setting(
        None,
        "The loss of the distillation methods." + _usually("divergence"),
        choices=("forward_kl", "reverse_kl", "jsd"),
    )
    jsd_beta: float | None = setting(
        None, "The generalised JSD's weight." + _usually("jsd_beta"), above=0, below=1
    )
    entry_clip: float | None = setting(
        None, "Cap each vocabulary entry's term; the loss can then be negative.", above=0
    )
    teacher: str | None = setting(
        None, "How the teacher moves." + _usually("teacher"), choices=("frozen", "ema", "copy")
    )
    ema_alpha: float | None = setting(
        None, "The EMA teacher's decay." + _usually("ema_alpha"), at_least=0, at_most=1
    )
    copy_every: int | None = setting(
        None, "Steps between hard copies." + _usually("copy_every"), at_least=1
    )
    teacher_model: str | None = setting(
        None, "Another, frozen model as the teacher: a hub id, a folder, or `demo`."
    )
    teacher_revision: str | None = setting(None, "The teacher model's branch, tag or commit.")
    teachers: tuple[str, ...] | None = setting(
        None,
        "A teacher for each row, as NAME=MODEL. The model may be an adapter on the student's "
        "base, a server's URL, or MODEL@URL.",
        named=True,
    )
    teacher_column: str | None = setting(
        None, "The column with each row's NAME. With --datasets, `dataset` is its set's name."
    )
    reference: str | None = setting(
        None, "What the teacher is shown." + _usually("reference"), choices=REFERENCES
    )
    sibling_score: float | None = setting(
        None, "The score from which a sibling counts as correct." + _usually("sibling_score")
    )
    sibling_reasoning: bool | None = setting(
        None, "Show a sibling's reasoning, and not only its reply." + _usually("sibling_reasoning")
    )
    feedback_template: str | None = setting(
        None,
        "The teacher's turn with {feedback} or hindsight: {problem} is the student's turn, and "
        "{turn} the number of the model's turn that caused it.",
    )
    advantage: str | None = setting(
        None,
        "Standardise rewards over earlier steps, or within a problem's group."
        + _usually("advantage"),
        choices=("running", "group"),
    )
    mix: float | None = setting(
        None, "λ: the magnitude becomes 1 − λ + λ·w. Without it, w itself.", at_least=0, at_most=1
    )
    mix_steps: int | None = setting(None, "Steps over which --mix falls to 0.", at_least=1)
    token_weights: str | None = setting(
        None, "Your own gate in place of ω: `file.py:function` or `package.module:function`."
    )
    sampling_mask: bool | None = setting(
        None, "Renormalise the loss's log-probability over the tokens that top-k and top-p kept."
    )
    kl_coef: float | None = setting(
        None, "Add this times KL(student ‖ base model) to each token's loss.", at_least=0
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "teachers", self.teachers or None)
        if named_teachers(self.teachers or ()) and not self.teacher_column:
            raise UserError("--teachers needs --teacher-column, which names each row's teacher.")
        given = {name: value for name, value in vars(self).items() if value is not None}
        for name, reason in unread(given).items():
            raise UserError(f"{flag(name)} {given[name]} makes no sense here: {reason}.")
        values, usual = vars(typed_method(given)), vars(METHODS[self.method]())
        ignored = unread(values | given)
        for name, value in values.items():
            unsaid = name in ignored or (name in _UNSAID and value == usual[name])
            object.__setattr__(self, name, None if unsaid else value)
        self._check_values()

    def _check_values(self) -> None:
        method = self.spec
        if self.method == "cl-egrsd" and self.window == 0:
            raise UserError(
                "cl-egrsd with --window 0 has no lookahead. Give a window of at least 1, or use "
                "--method egrsd."
            )
        if method.baseline == "group" and self.group_size == 1:
            raise UserError(
                f"{self.method} compares the rollouts of a group, so with --group-size 1 every "
                "advantage is 0. Give at least 2, or use --advantage running."
            )
        if method.context in WITH_SIBLING and self.group_size == 1:
            raise UserError(
                "With --group-size 1 a rollout has no sibling to show the teacher. Give at least "
                "2, or another --reference."
            )
        if self.feedback_template is not None:
            for placeholder in ("{problem}", "{feedback}"):
                if placeholder not in self.feedback_template:
                    raise UserError(f"--feedback-template must contain {placeholder}.")
        if self.gamma_schedule not in (None, "constant") and self.gamma_final is None:
            raise UserError(f"--gamma-schedule {self.gamma_schedule} needs --gamma-final.")

    @property
    def spec(self) -> Method:
        """The chosen method's own class, filled in. It is what the trainer reads."""
        return typed_method(vars(self))


def typed_method(values: Mapping[str, Any]) -> Method:
    """The method that `values` name, with those of them that it reads, and its defaults."""
    kind = METHODS[values.get("method", DEFAULT_METHOD)]
    read = (field.name for field in dataclasses.fields(kind) if field.name not in kind.fixed)
    given = {name: values[name] for name in read if values.get(name) is not None}
    chosen = kind(**given)
    if chosen.baseline == "group" or chosen.context in WITH_SIBLING:
        given.setdefault("group_size", GROUP_SIZE)
    if chosen.context == "hindsight":
        given.setdefault("feedback_template", HINDSIGHT_TEMPLATE)
    if given.keys() & {"teacher_model", "teachers"}:
        given.setdefault("teacher", "frozen")
    return kind(**given)


def stored_defaults(method: str) -> dict[str, Any]:
    """The values that a run's `config.yaml` has only because of its method."""
    values = vars(typed_method({"method": method}))
    return {name: value for name, value in values.items() if name not in _UNSAID}


def unread(values: Mapping[str, Any]) -> dict[str, str]:
    """The converted `values` that their method would ignore, each with the reason."""
    name, method, reasons = values.get("method", DEFAULT_METHOD), typed_method(values), {}
    chosen = vars(method)
    if values.get("teacher_server") and not chosen.get("teacher_model"):
        has_none = method.teacher_output is None
        reasons["teacher_server"] = f"{name} has no teacher" if has_none else NO_TEACHER_MODEL
    for key in (declared.name for declared in settings_of(MethodSettings)[1:]):
        if values.get(key) is None:
            continue
        elsewhere = f" (it is a setting of {', '.join(_readers(key))})"
        if key in method.fixed:
            if values[key] != chosen[key]:
                reasons[key] = f"{name} is defined by {flag(key)} {chosen[key]}{elsewhere}"
        elif key not in chosen:
            reasons[key] = f"{name} does not use it{elsewhere}"
        elif key in _ONLY_WITH:
            switch, allowed = _ONLY_WITH[key]
            if chosen[switch] not in allowed:
                reasons[key] = f"it needs {flag(switch)} {' or '.join(allowed)}"
        elif key in _ONLY_BESIDE and values.get(_ONLY_BESIDE[key]) is None:
            reasons[key] = f"it needs {flag(_ONLY_BESIDE[key])}"
    if method.teacher_output is None:
        for declared in settings_of(TeacherPromptSettings):
            if values.get(declared.name, declared.default) != declared.default:
                reasons[declared.name] = f"{name} has no teacher"
    elif method.context in _NO_SOLUTION and values.get("teacher_prompt", "two_turn") != "two_turn":
        reasons["teacher_prompt"] = f"the teacher of {name} is shown no reference"
    return reasons
