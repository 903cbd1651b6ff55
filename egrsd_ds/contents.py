"""Digests of the files and functions that settings name, so that a run knows them by content.

Data and model weights have fingerprints of their own, which are taken as they load.
"""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from egrsd_ds.config.documents import read_text
from egrsd_ds.config.fields import flag
from egrsd_ds.config.objects import PythonObject, is_in_memory
from egrsd_ds.config.reward import GradingSettings
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.models.adapter_files import WEIGHTS, read_adapter_config
from egrsd_ds.rewards.identity import Identity, identify

Contents = dict[str, Identity]  # by setting, for those that are given

BY_CONTENT = ("reward_function", "reward_funcs", "token_weights", "chat_template", "adapter")
_SCALING = ("r", "lora_alpha", "use_rslora", "rank_pattern", "alpha_pattern")


def reward_contents(grading: GradingSettings) -> Contents:
    """Of the user's reward, if there is one."""
    if grading.reward_function:
        return {"reward_function": identify(grading.reward_function)}
    parts = {"the number of functions": str(len(grading.reward_funcs))}
    for number, function in enumerate(grading.reward_funcs, start=1):
        parts |= {f"{part}, in function {number}": x for part, x in identify(function).items()}
    return {"reward_funcs": parts} if grading.reward_funcs else {}


def training_contents(settings: TrainSettings) -> Contents:
    """Of each of `BY_CONTENT` that is given. A starting adapter that is gone has no parts."""
    contents = reward_contents(settings.grading)
    if gate := settings.method.token_weights:
        contents["token_weights"] = identify(gate)
    if template := settings.prompts.chat_template:
        contents["chat_template"] = {"its text": template_digest(template)}
    if adapter := settings.model.adapter:
        contents["adapter"] = _adapter(adapter) if adapter_exists(adapter) else {}
    return contents


def lasting_contents(at_start: Contents, settings: TrainSettings) -> Contents:
    """Without the variables that a function given as an object has changed since `at_start`.

    Those are its state, such as a count of its calls, and a resume need not repeat them.
    """
    grading, lasting = settings.grading, dict(at_start)
    now = reward_contents(grading) if any(map(is_in_memory, grading.reward_funcs)) else {}
    if is_in_memory(gate := settings.method.token_weights):
        now["token_weights"] = identify(gate or "")
    for name, parts in now.items():
        # A file that was edited meanwhile is not the one that is running.
        kept = (
            part for part, x in at_start[name].items() if parts.get(part) == x or "`" not in part
        )
        lasting[name] = {part: at_start[name][part] for part in kept}
    return lasting


def content_changes(before: Contents, now: Contents, given: Mapping[str, Any]) -> list[str]:
    """A clause for each input that is no longer what it was. `given` are the flat settings."""
    changes = []
    for name in BY_CONTENT:
        if (name in before) != (name in now):
            state = "is new" if name in now else "was given, and is now missing"
            changes.append(f"{flag(name)} {state}")
        elif now.get(name):
            parts = [part for part, x in before[name].items() if now[name].get(part) != x]
            if parts:
                shown = " ".join(given[name]) if isinstance(given[name], list) else given[name]
                changes.append(f"{flag(name)} {shown} has changed ({'; '.join(parts[:3])})")
    return changes


def template_digest(file: str) -> str:
    """Of a chat template's text."""
    return "sha256:" + hashlib.sha256(read_text(Path(file).expanduser()).encode()).hexdigest()[:16]


def adapter_exists(adapter: str) -> bool:
    """Whether the object or the folder is still there."""
    return isinstance(adapter, PythonObject) or Path(adapter).expanduser().exists()


def _adapter(adapter: str) -> Identity:
    config = read_adapter_config(adapter)
    scaling = json.dumps([config.get(name) or None for name in _SCALING], sort_keys=True)
    if isinstance(adapter, PythonObject):
        return {"its scaling": scaling, "its weights": str(adapter)}
    with (Path(adapter).expanduser() / WEIGHTS).open("rb") as file:
        weights = hashlib.file_digest(file, "sha256").hexdigest()[:16]
    return {"its scaling": scaling, "its weights": weights}
