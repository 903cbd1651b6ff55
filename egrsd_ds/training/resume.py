"""Decides whether a job may write its folder, and from which checkpoint it goes on."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from egrsd_ds.config.documents import read_json
from egrsd_ds.config.episodes import COUNTERPARTS
from egrsd_ds.config.fields import flag
from egrsd_ds.config.objects import is_in_memory
from egrsd_ds.config.run_folder import ADAPTER, METRICS, ROLLOUTS, SETTINGS, checkpoint_folders
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.contents import BY_CONTENT, Contents, content_changes, same_setting
from egrsd_ds.errors import UserError
from egrsd_ds.models.teacher_model import BY_OUTPUT_LAYER
from egrsd_ds.rewards.verdict import FIRST_GRADER_VERSION, GRADER_VERSION
from egrsd_ds.training.checkpoints import Checkpoint, newest_whole

logger = logging.getLogger(__name__)

_RESULTS = (SETTINGS, METRICS, ROLLOUTS, ADAPTER, "summary.json", "samples.jsonl")
_MODELS = ("model", "teacher_model")  # known by their weights, whatever they are called
# A change to one of these makes it another run.
_FIXED_SECTIONS = ("method", "lora", "prompts", "teacher_prompts")
_FIXED = ("adapter", "seed", "shuffle", "reward_function", "reward_funcs", "lenient", "grader")
# So does an edit to one of these, unless the user says that it is a repair.
_CODE = ("reward_function", "reward_funcs", "token_weights", "chat_template", *COUNTERPARTS)
_EDITABLE = (*_CODE, "model", "adapter", "teacher_examples", "retain")
# A change to one of these alters the updates from here on, which may be what the user wants.
_NOTED_SECTIONS = ("optimizer", "batch", "sampling", "retention", "episodes")


def checkpointed_state(settings: TrainSettings) -> Mapping[str, Any]:
    """The unchecked `state.json` of the newest checkpoint, if the run is being resumed."""
    if settings.loop.resume and settings.run.folder is not None:
        with suppress(OSError):
            folders = checkpoint_folders(settings.run.folder)
            for folder in reversed(folders.values()):
                with suppress(UserError):  # `find_start` reports the damage
                    return read_json(folder / "state.json")
    return {}


def find_start(
    folder: Path, settings: TrainSettings, data: str, contents: Contents, reread: str | None = None
) -> tuple[Checkpoint | None, list[Path]]:
    """The checkpoint to go on from, if any, and the damaged ones.

    `data` is the data's fingerprint, and `reread` that of an earlier reading of the same rows,
    from which the user has asked to change.
    """
    output = settings.lora.output_folder
    found = [name for name in (*_RESULTS, output) if (folder / name).exists()]
    found += [path.name for path in checkpoint_folders(folder).values()]
    if not settings.loop.resume:
        if found:
            raise UserError(
                f"{folder} already holds a run ({found[0]}). Add --resume to go on with it, or "
                "give another --output-dir."
            )
        return None, []
    checkpoint, damaged = newest_whole(folder)
    if checkpoint is not None:
        _check_same_run(checkpoint, settings, (data, reread), contents)
    elif damaged:
        raise UserError(
            f"Cannot resume {folder}: every checkpoint is damaged "
            f"({', '.join(path.name for path in damaged)}), and nothing was changed. Restore one "
            "from a copy, or start afresh in another --output-dir."
        )
    elif {"summary.json", ADAPTER, output} & set(found):
        raise UserError(
            f"{folder} holds finished results but no checkpoint, and starting afresh would "
            "overwrite them. Give another --output-dir; --adapter or --model starts from them."
        )
    else:
        logger.info(
            "There is no checkpoint to resume from in %s, so the run starts afresh.", folder
        )
    return checkpoint, damaged


def samples_as_before(checkpoint: Checkpoint, settings: TrainSettings, data: str) -> bool:
    """Whether rollouts that were sampled ahead are still those that `settings` ask for."""
    before, now = (
        (own.batch, own.sampling, own.model.stop_token, own.episodes.limits)
        for own in (_settings_of(checkpoint), settings)
    )
    return before == now and checkpoint.state["data"] == data


def _settings_of(checkpoint: Checkpoint) -> TrainSettings:
    """A setting that an earlier release lacked had its default."""
    return TrainSettings.from_flat(checkpoint.state["settings"])


def _check_same_run(
    checkpoint: Checkpoint,
    settings: TrainSettings,
    data: tuple[str, str | None],
    contents: Contents,
) -> None:
    before, now = _settings_of(checkpoint).flat(), settings.flat()
    ignored = ["teacher_model", "teacher_revision", "teachers", "teacher_column"]
    ignored += ["prompt_date"] * (before["prompt_date"] is None)
    ignored += ["max_steps", "epochs"] * bool(settings.optimizer.epochs)  # not counted yet
    changes = {
        name: f"{flag(name)} was {before[name]!r} and is now {value!r}"
        for name, value in now.items()
        if not same_setting(name, before[name], value) and name not in ignored
    }

    def among(sections: tuple[str, ...], *names: str) -> list[str]:
        own = [name for section in sections for name in vars(getattr(settings, section))]
        return [changes[name] for name in dict.fromkeys((*own, *names)) if name in changes]

    edited, renamed_model = _edits(checkpoint, settings, contents), among((), "model")
    both = [name for name in _EDITABLE if before[name] and now[name]]
    if "contents" in checkpoint.state:
        changes = {name: text for name, text in changes.items() if name not in BY_CONTENT}
    else:  # an earlier release recorded only their names
        renamed = {name: changes.pop(name) for name in both if name in changes}
        edited = {name: text for name, text in renamed.items() if name in _CODE}
        if unchecked := [flag(name) for name in _CODE if name in both]:
            logger.warning(
                "%s has no record of the content of %s, so an edit would not be noticed.",
                *(checkpoint.folder, ", ".join(unchecked)),
            )
    fixed = among(_FIXED_SECTIONS, *_FIXED, "tokenizer", "dataset_weights", "quantize")
    fixed += [text for name, text in edited.items() if name not in both]
    if _weights(before) != _weights(now):
        fixed += among((), "reward_weights")
    if checkpoint.state["data"] not in data:
        causes = ("datasets", "dataset", "require", "problem_template", "answer_format", "reader")
        how = next((changes[name] for name in causes if name in changes), "its rows or columns")
        fixed.insert(0, f"the data changed ({how})")
    if fixed:
        _refuse(checkpoint, list(dict.fromkeys([*renamed_model, *fixed, *edited.values()])))
    if edited and not settings.loop.accept_changes:
        remedy = " To go on from this checkpoint with the new content, add --accept-changes."
        _refuse(checkpoint, list(edited.values()), remedy)
    if not settings.optimizer.epochs:
        _check_not_past(checkpoint, settings)
    if noted := among(_NOTED_SECTIONS, "dtype", "stop_token"):
        logger.info("Changed since the checkpoint: %s.", "; ".join(noted))
    was = checkpoint.state.get("grader_version", FIRST_GRADER_VERSION)
    if was != GRADER_VERSION and settings.method.spec.samples and not settings.grading.custom:
        logger.warning(
            "This run was graded by version %d of the rules, and goes on with version %d, so some "
            "rewards may differ.",
            *(was, GRADER_VERSION),
        )


def _edits(checkpoint: Checkpoint, settings: TrainSettings, contents: Contents) -> dict[str, str]:
    return content_changes(checkpoint.state.get("contents", contents), contents, settings.flat())


def contents_from_here(
    checkpoint: Checkpoint, settings: TrainSettings, contents: Contents
) -> tuple[Contents, list[str]]:
    """What later checkpoints record of the inputs, and each edit that the user has accepted."""
    state, edited = checkpoint.state, _edits(checkpoint, settings, contents)
    edited.pop("adapter", None)  # the checkpoint has long replaced it
    for text in edited.values():
        logger.warning("%s. The run goes on with it after step %d.", text, state["step"])
    stored = state.get("contents", contents)
    kept = {name: contents[name] if name in edited else stored[name] for name in contents}
    accepted = (f"{name} after step {state['step']}" for name in edited)
    return kept, [*state.get("accepted_changes", ()), *accepted]


def counted_steps(
    settings: TrainSettings, checkpoint: Checkpoint | None, read: int, fitting: int
) -> TrainSettings:
    """With --epochs turned into steps, over those of the rows `read` that are `fitting`."""
    if not (epochs := settings.optimizer.epochs):
        return settings
    over_all, counted = settings.in_steps(read), settings.in_steps(fitting)
    if checkpoint is not None:
        # Earlier releases counted every row, and a run's schedules must not change under it.
        if checkpoint.state["settings"]["max_steps"] == over_all.optimizer.max_steps:
            counted = over_all
        _check_not_past(checkpoint, counted)
    logger.info("--epochs %g comes to %d steps.", epochs, counted.optimizer.max_steps)
    return counted


def _check_not_past(checkpoint: Checkpoint, settings: TrainSettings) -> None:
    if checkpoint.state["step"] > (last := settings.optimizer.max_steps):
        raise UserError(f"{checkpoint.folder} is already past --max-steps {last}.")


def _weights(values: Mapping[str, Any]) -> list[float]:
    return values["reward_weights"] or [1.0] * len(values["reward_funcs"])


def check_same_models(
    checkpoint: Checkpoint, settings: TrainSettings, fingerprints: Mapping[str, Any]
) -> None:
    """`fingerprints` are by the setting that names each model. Its files may have moved."""
    for name in _MODELS:
        was, now = checkpoint.state["settings"].get(name), settings.flat()[name]
        # A fingerprint only samples the weights, but the description of a loaded model covers all.
        described = is_in_memory(was) and is_in_memory(now)
        same = _same_weights(checkpoint.state.get(name), fingerprints.get(name), was == now)
        if not same or (described and was != now):
            what = f"the {name.replace('_', ' ')}'s weights changed"
            _refuse(checkpoint, [f"{what} ({flag(name)} was {was!r} and is {now!r})"])
    before, after = checkpoint.state.get("teachers", {}), fingerprints.get("teachers", {})
    named = [
        {spec.name: spec.model for spec in each.other_teachers}
        for each in (_settings_of(checkpoint), settings)
    ]
    for name in sorted(before.keys() | after.keys()):
        if not _same_weights(
            before.get(name), after.get(name), named[0].get(name) == named[1].get(name)
        ):
            _refuse(checkpoint, [f"the teacher {name} of --teachers is not the one that it was"])
    if (
        switch := fingerprints.get("thinking_switch")
    ) and "thinking_switch" not in checkpoint.state:
        logger.warning(
            "The release that saved %s did not set `%s` in this chat template. --thinking now "
            "does, so the prompts may differ from here on. --dry-run shows them.",
            *(checkpoint.folder, switch),
        )
    same_template = checkpoint.state.get("template") in (None, fingerprints.get("template"))
    if not (same_template or settings.loop.accept_changes):
        remedy = " To go on from this checkpoint with the new one, add --accept-changes."
        _refuse(checkpoint, ["the model's chat template has changed"], remedy)


def _same_weights(before: str | None, now: str | None, same_name: bool) -> bool:
    """A served teacher may be known by its output layer alone, and only at one of the two times."""
    if before and now and before.startswith(BY_OUTPUT_LAYER) != now.startswith(BY_OUTPUT_LAYER):
        return same_name
    return before == now


def _refuse(checkpoint: Checkpoint, differences: list[str], remedy: str = "") -> None:
    run = checkpoint.folder.parent
    objects = [
        f"{name}="
        for name, value in checkpoint.state["settings"].items()
        if any(map(is_in_memory, value if isinstance(value, list) else [value]))
    ]
    again = f"with `--recipe {run / SETTINGS}` and the files as they were"
    if objects:
        again = f"from Python, with the same {', '.join(objects).replace('adapter=', 'PEFT model')}"
    start = _settings_of(checkpoint).lora.output_folder  # which is also the flag that takes it
    raise UserError(
        f"Cannot resume {run}: {'; '.join(differences[:4])}. Go on as before {again}, or give "
        f"another --output-dir. With --{start} {checkpoint.folder}, a new run starts from these "
        f"weights.{remedy}"
    )
