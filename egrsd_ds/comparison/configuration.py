"""Which results are seeds of one configuration, and what to call each configuration.

- A row is one configuration at one checkpoint. Its label is the method and the settings in which it
  differs from the other rows. If there are more than three, the label keeps those that tell the
  rows apart and counts the rest.
- Runs that differ only in `--seed` form one row, shown as mean ± standard deviation. The number of
  ranks, micro-batches, the ZeRO stage, the rollout engine, folders and checkpoint intervals do not
  split a row. Neither does `--max-steps` as long as the schedules are constant.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

from egrsd_ds.config.fields import PATH_SETTINGS, settings_of
from egrsd_ds.config.method_types import METHODS
from egrsd_ds.config.methods import MethodSettings, stored_defaults
from egrsd_ds.config.prompts import TeacherPromptSettings
from egrsd_ds.config.saved_runs import ADAPTER_SHAPE, is_full
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.evaluation.summary_file import Subject

# These decide how fast a run goes, where it writes and what it reports, but not what it learns.
_IDLE_SECTIONS = ("run", "loop", "layout", "rollout", "vllm", "protocol")
_IDLE = (
    *("attention", "head_memory_mb", "trust_remote_code", "grade_workers", "prompt_date"),
    *("unsafe_no_sandbox", "tool_isolation", "concurrent_episodes"),
    "datasets",  # `dataset` names them all
)
_METHOD_SETTINGS = {declared.name for declared in settings_of(MethodSettings)}
_TEACHER_PROMPTS = {declared.name for declared in settings_of(TeacherPromptSettings)}
_SETTINGS_IN_A_LABEL = 3
_VALUE_WIDTH = 24


def deciding_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The training settings, but for the seed, that decide what a run learns.

    One that is missing, because an earlier release had none, takes its default.
    """
    sections = TrainSettings.sections()
    idle = {s.name for name in _IDLE_SECTIONS for s in settings_of(sections[name])} | set(_IDLE)
    defaults = {name: declared.default for name, declared in TrainSettings.declared().items()}
    values = defaults | dict(settings)
    if (
        values["steps_per_generation"] + values["max_lag"] == 1
        and not values["correct_sampler_gap"]
    ):
        idle.add("importance_cap")
    if is_full(values):
        idle.update(ADAPTER_SHAPE)
    if not values["retain"]:
        idle |= {s.name for s in settings_of(sections["retention"])}
    return {
        name: list(value) if isinstance(value, tuple) else value
        for name, value in values.items()
        if name not in idle and value is not None
    }


@dataclass(frozen=True)
class Configuration:
    """All that tells one row from another."""

    model: str | None
    revision: str | None
    quantize: str | None  # of the base, as it was evaluated
    step: int | None
    settings: Mapping[str, Any]  # empty if untrained, or trained elsewhere
    origin: str | None = None  # the adapter or the file, where no settings describe it
    weights: str | None = None  # that adapter's digest

    @property
    def untrained(self) -> bool:
        return not self.settings and self.origin is None

    @property
    def key(self) -> str:
        told = [self.model, self.revision, self.step, self.settings, self.weights or self.origin]
        return json.dumps([*told, self.quantize], sort_keys=True)


def configuration_of(subject: Subject) -> Configuration:
    model = subject.model, subject.model_revision, subject.quantize
    if subject.training_settings and subject.step != 0:
        settings = deciding_settings(subject.training_settings)
        schedules = {settings["lr_schedule"], settings.get("gamma_schedule", "constant")}
        if schedules == {"constant"} and subject.step:  # later steps cannot change this one
            del settings["max_steps"]
        return Configuration(*model, subject.step, settings)
    if subject.adapter:
        return Configuration(*model, subject.step, {}, subject.adapter, subject.adapter_sha256)
    if subject.step:
        return Configuration(*model, subject.step, {}, subject.training_run or "trained")
    return Configuration(*model, None, {}, None if subject.model else subject.graded_from)


def labels(configurations: Sequence[Configuration]) -> dict[str, str]:
    """A short label for each key, from what differs between the configurations."""
    distinct = {each.key: each for each in configurations}
    everyone = list(distinct.values())
    models = _tails([each.model for each in everyone if each.model])
    origins = _tails([each.origin for each in everyone if each.origin])
    named: dict[str, str] = {}
    for key, each in distinct.items():
        words = [models[each.model]] if each.model and len(models) > 1 else []
        if each.revision and len({o.revision for o in everyone if o.model == each.model}) > 1:
            words.append(f"@{each.revision[:8]}")
        if each.settings:
            words += [each.settings["method"], *_differing(each, everyone)]
            if len({other.step for other in everyone if other.settings}) > 1:
                words.append(f"step {each.step}")
        else:
            words.append(origins[each.origin] if each.origin else "untrained")
        if len({other.quantize for other in everyone}) > 1:
            words.append(f"in {each.quantize}" if each.quantize else "unquantized")
        label = stem = " ".join(words)
        number = 1
        while label in named.values():
            number += 1
            label = f"{stem} ({number})"
        named[key] = label
    return named


def _differing(own: Configuration, everyone: Sequence[Configuration]) -> list[str]:
    """What follows from the model's or the method's name is not repeated after it."""
    method = own.settings["method"]
    usual = stored_defaults(method) if method in METHODS else {}
    trained = [other.settings for other in everyone if other.settings and other.model == own.model]
    alike = [settings for settings in trained if settings["method"] == method]
    words = {}
    for name, value in own.settings.items():
        if name in ("method", "model", "model_revision"):
            continue
        peers = alike if name in _METHOD_SETTINGS and usual.get(name) == value else trained
        values = [settings.get(name) for settings in peers if _reads(settings, name)]
        if _reads(own.settings, name) and any(other != value for other in values):
            words[name] = f"{name}={_short(name, value, values)}"
    if len(words) <= _SETTINGS_IN_A_LABEL:
        return list(words.values())
    # Too many to list: keep the first, and those that are needed to tell it from the rest.
    kept: list[str] = []
    for name in words:
        remaining = [settings for settings in alike if settings.get(name) == own.settings[name]]
        if not kept or len(remaining) < len(alike):
            kept.append(words[name])
        alike = remaining
    return [*kept, f"(+{len(words) - len(kept)} more)"] if len(kept) < len(words) else kept


def _reads(settings: Mapping[str, Any], name: str) -> bool:
    """A run with no teacher or no adapter saves the defaults of their settings all the same."""
    if name in ADAPTER_SHAPE:
        return not is_full(settings)
    return name not in _TEACHER_PROMPTS or "teacher" in settings


def _short(name: str, value: Any, others: Sequence[Any]) -> str:
    if name in PATH_SETTINGS and isinstance(value, str) and "/" in value:
        value = _tails([other for other in others if isinstance(other, str)])[value]
    text = " ".join(shown(value).split())
    if len(text) <= _VALUE_WIDTH:
        return text
    kept = _VALUE_WIDTH - 3  # two paths differ at their ends, and two texts anywhere
    return "..." + text[-kept:] if name in PATH_SETTINGS else text[:kept] + "..."


def shown(value: Any) -> str:
    """A setting's value as one would type it."""
    if isinstance(value, list | tuple):
        return "+".join(map(shown, value)) or "default"
    if value is None or isinstance(value, bool):
        return str(value).lower()
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _tails(paths: Sequence[str]) -> dict[str, str]:
    """Each path's shortest ending that no other has."""
    parts = {path: PurePath(path).parts for path in paths}
    tails = {}
    for path, own in parts.items():
        others = [other for name, other in parts.items() if name != path]
        unique = (n for n in range(1, len(own)) if all(o[-n:] != own[-n:] for o in others))
        tails[path] = str(PurePath(*own[-next(unique, 0) :]))
    return tails
