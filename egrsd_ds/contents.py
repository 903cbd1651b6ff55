"""Digests of the files and functions that settings name, so that a run knows them by content.

Data and model weights have fingerprints of their own, which are taken as they load.
"""

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from egrsd_ds.config.documents import read_text
from egrsd_ds.config.episodes import COUNTERPARTS, EpisodeSettings
from egrsd_ds.config.fields import PATH_SETTINGS, flag
from egrsd_ds.config.model import ModelSettings
from egrsd_ds.config.objects import PythonObject, is_in_memory
from egrsd_ds.config.reward import GradingSettings
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.models.adapter_files import WEIGHTS, read_adapter_config
from egrsd_ds.rewards.identity import Identity, identify
from egrsd_ds.tools.opening import OWN_REWARD

Contents = dict[str, Identity]  # by setting, for those that are given

OF_A_PROTOCOL = ("reward_function", "reward_funcs", "tokenizer", *COUNTERPARTS)
BY_CONTENT = (
    *(*OF_A_PROTOCOL, "token_weights", "chat_template", "adapter", "model"),
    *("teacher_examples", "retain"),  # whoever reads their rows adds these
)
_TOKENIZER_FILES = ("tokenizer.json", "tokenizer_config.json", "chat_template.jinja")
_PROVENANCE = ("transformers_version", "_name_or_path", "name_or_path", "is_local")
_SCALING = ("r", "lora_alpha", "use_rslora", "rank_pattern", "alpha_pattern")


def reward_contents(grading: GradingSettings) -> Contents:
    """Of the user's reward, if there is one."""
    if grading.reward_function:
        return {"reward_function": identify(grading.reward_function)}
    return {"reward_funcs": _functions(grading.reward_funcs)} if grading.reward_funcs else {}


def episode_contents(episodes: EpisodeSettings) -> Contents:
    """Of the user's code that answers the model."""
    single = {"environment": episodes.environment, "respond": episodes.respond}
    contents = {name: identify(path) for name, path in single.items() if path}
    return contents | ({"tools": _functions(episodes.tools)} if episodes.tools else {})


def _functions(functions: Sequence[str]) -> Identity:
    parts = {"the number of functions": str(len(functions))}
    for number, function in enumerate(functions, start=1):
        # Our own may change with any release, which is no edit of the user's.
        known = {"its name": function} if function == OWN_REWARD else identify(function)
        parts |= {f"{part}, in function {number}": x for part, x in known.items()}
    return parts


def model_contents(model: ModelSettings) -> Contents:
    """Of the small files in the model's and the tokenizer's folder. The hub's have no parts."""
    contents = {"model": _files(model.model, ("config.json", *_TOKENIZER_FILES))}
    if name := model.tokenizer:
        contents["tokenizer"] = _files(name, _TOKENIZER_FILES) or {"its name": str(name)}
    return contents


def training_contents(settings: TrainSettings) -> Contents:
    """Of each of `BY_CONTENT` that is given. A starting adapter that is gone has no parts."""
    contents = reward_contents(settings.grading) | model_contents(settings.model)
    contents |= episode_contents(settings.episodes)
    if gate := settings.method.token_weights:
        contents["token_weights"] = identify(gate)
    if template := settings.prompts.chat_template:
        contents["chat_template"] = {"its text": template_digest(template)}
    if adapter := settings.model.adapter:
        contents["adapter"] = adapter_identity(adapter) if adapter_exists(adapter) else {}
    return contents


def lasting_contents(at_start: Contents, settings: TrainSettings) -> Contents:
    """Without the variables that a function given as an object has changed since `at_start`.

    Those are its state, such as a count of its calls, and a resume need not repeat them.
    """
    grading, lasting = settings.grading, dict(at_start)
    now = reward_contents(grading) if any(map(is_in_memory, grading.reward_funcs)) else {}
    if is_in_memory(gate := settings.method.token_weights):
        now["token_weights"] = identify(gate or "")
    if any(map(is_in_memory, (*(e := settings.episodes).tools, e.environment, e.respond))):
        now |= episode_contents(settings.episodes)
    for name, parts in now.items():
        # A file that was edited meanwhile is not the one that is running.
        kept = (
            part for part, x in at_start[name].items() if parts.get(part) == x or "`" not in part
        )
        lasting[name] = {part: at_start[name][part] for part in kept}
    return lasting


def content_changes(before: Contents, now: Contents, given: Mapping[str, Any]) -> dict[str, str]:
    """A clause for each setting whose content is not what it was. `given` are the settings."""
    changes = {}
    for name in BY_CONTENT:
        if (name in before) != (name in now):
            state = "is new" if name in now else "was given, and is now missing"
            changes[name] = f"{flag(name)} {state}"
        elif now.get(name):
            parts = [part for part, x in before[name].items() if now[name].get(part) != x]
            if parts:
                shown = " ".join(given[name]) if isinstance(given[name], list) else given[name]
                subject = f"{flag(name)} {shown or ''}".strip()
                changes[name] = f"{subject} has changed ({'; '.join(parts[:3])})"
    return changes


def digests(contents: Contents) -> dict[str, str]:
    """One short digest for each setting whose content is known."""
    return {name: short_digest(parts) for name, parts in contents.items() if parts}


def trained_on(state: Mapping[str, Any]) -> dict[str, str]:
    """A digest of each input that a checkpoint's state records, by the setting that names it."""
    found = digests(state.get("contents", {})) | {"dataset": state["data"]}
    found |= {name: state[name] for name in ("model", "teacher_model") if state.get(name)}
    if teachers := state.get("teachers"):
        found["teachers"] = short_digest(teachers)
    if accepted := state.get("accepted_changes"):
        found["accepted_changes"] = ", ".join(accepted)
    return found


def same_setting(name: str, before: Any, now: Any) -> bool:
    """Whether two values are equal, or are two spellings of one path."""
    return before == now or (name in PATH_SETTINGS and plain_path(before) == plain_path(now))


def plain_path(value: Any) -> Any:
    """One spelling of a path, of `file.py:function`, or of each in a list."""
    if isinstance(value, list | tuple):
        return [plain_path(each) for each in value]
    if not isinstance(value, str) or is_in_memory(value):
        return value
    return os.path.realpath(os.path.expanduser(value))


def short_digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:12]


def template_digest(file: str) -> str:
    """Of a chat template's text."""
    return "sha256:" + hashlib.sha256(read_text(Path(file).expanduser()).encode()).hexdigest()[:16]


def adapter_exists(adapter: str) -> bool:
    """Whether the object or the folder is still there."""
    return isinstance(adapter, PythonObject) or Path(adapter).expanduser().exists()


def _files(name: str, files: tuple[str, ...]) -> Identity:
    folder = Path(name).expanduser()
    if name == "demo" or is_in_memory(name) or not folder.is_dir():
        return {}
    return {f"its {file}": _file_digest(folder / file) for file in files}


def _file_digest(file: Path) -> str:
    try:
        text = file.read_bytes()
    except OSError:
        return "none"
    with suppress(ValueError, AttributeError):  # how JSON is laid out, and by what, is no content
        kept = {k: v for k, v in json.loads(text).items() if k not in _PROVENANCE}
        return short_digest(kept)
    return hashlib.sha256(text).hexdigest()[:12]


def adapter_identity(adapter: str) -> Identity:
    """Of all that decides what an adapter does to its base."""
    config = read_adapter_config(adapter)
    scaling = json.dumps([config.get(name) or None for name in _SCALING], sort_keys=True)
    if isinstance(adapter, PythonObject):
        return {"its scaling": scaling, "its weights": str(adapter)}
    with (Path(adapter).expanduser() / WEIGHTS).open("rb") as file:
        weights = hashlib.file_digest(file, "sha256").hexdigest()[:16]
    return {"its scaling": scaling, "its weights": weights}
