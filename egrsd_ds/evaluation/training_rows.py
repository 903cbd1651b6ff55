"""Which rows and files a run trained on, as its checkpoints record it."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from egrsd_ds.config.documents import read_json
from egrsd_ds.config.run_folder import checkpoint_folders
from egrsd_ds.contents import trained_on
from egrsd_ds.errors import UserError
from egrsd_ds.evaluation.summary_file import Subject
from egrsd_ds.models.adapter_files import WEIGHTS
from egrsd_ds.models.trained_model import weights_digest


def recorded_rows(subject: Subject, runs: Iterable[Path]) -> dict[str, Any]:
    """A `Subject.training_rows` from whichever of the folders `runs` trained `subject`.

    It is empty if none has a checkpoint left of that run.
    """
    state = _own_state(subject, runs)
    return {"data": state["data"], **state.get("rows", {})} if state else {}


def recorded_contents(subject: Subject, runs: Iterable[Path]) -> dict[str, str]:
    """The same for `Subject.training_contents`."""
    state = _own_state(subject, runs)
    return trained_on(state) if state else {}


def _own_state(subject: Subject, runs: Iterable[Path]) -> Mapping[str, Any] | None:
    states = [state for run in runs for state in _states(run)]
    own = [s for s in states if subject.adapter_sha256 == s["files"].get(WEIGHTS, "")]
    own += [s for s in states if subject.trained_model_sha256 == weights_digest(s["files"])]
    if subject.training_run_id:  # its own checkpoint may have made way for later ones
        own += [s for s in states if s.get("mlflow_run_id") == subject.training_run_id]
    # Runs that learnt nothing can share their weights, but not their settings too.
    own = [s for s in own if s["settings"].get("method") == subject.training_settings.get("method")]
    return min(own, key=lambda state: state.get("step") != subject.step, default=None)


def _states(run: Path) -> Iterator[Mapping[str, Any]]:
    with suppress(OSError):
        for folder in checkpoint_folders(run).values():
            with suppress(UserError):  # a damaged checkpoint is no reason to refuse a result
                state = read_json(folder / "state.json")
                if {"data", "files", "settings"} <= state.keys():
                    yield state
