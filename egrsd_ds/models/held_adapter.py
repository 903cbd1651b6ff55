"""An adapter's folder, checked against its run's checksums and safe from the run's pruning.

The weights are held open from the start, so a live run may prune its checkpoints meanwhile. NFS
does not honour that across machines, and there the command stops with a message.
"""

import hashlib
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from egrsd_ds.config.run_folder import ADAPTER
from egrsd_ds.config.saved_runs import training_config
from egrsd_ds.errors import UserError
from egrsd_ds.models.adapter_files import CONFIG, WEIGHTS, adapter_step, read_adapter_config
from egrsd_ds.models.checkpoint_state import (
    DAMAGE,
    OPTIMIZER,
    STATE,
    check_digest,
    check_files,
    read_state,
)

if TYPE_CHECKING:
    from torch import Tensor


class HeldAdapter:
    """Keeps the weights' file open, so that it can still be read after its folder is deleted."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(os.path.realpath(Path(folder).expanduser()))
        self._config = read_adapter_config(folder)
        self.step = adapter_step(folder)
        self.base_fingerprint: str | None = None  # of the model that it was trained on, if known
        try:
            self._file = (self.folder / WEIGHTS).open("rb")
        except OSError as error:
            raise UserError(f"Cannot read {self.folder / WEIGHTS}: {error.strerror}.") from None
        try:
            self.sha256 = hashlib.file_digest(self._file, "sha256").hexdigest()
            self._check()
        except BaseException:
            self._file.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def config(self) -> Mapping[str, Any]:
        return self._config

    def tensors(self) -> "Mapping[str, Tensor]":
        from safetensors.torch import load

        with suppress(OSError):  # NFS does not keep a file that another machine has deleted
            self._file.seek(0)
            if hashlib.sha256(content := self._file.read()).hexdigest() == self.sha256:
                return load(content)
        raise UserError(
            f"{self.folder} was changed or deleted while it was in use. Run the same command "
            "again: the results that are finished are kept."
        )

    def _check(self) -> None:
        folder, remedy = self.folder, "Use another checkpoint, or restore this one from a copy."
        try:
            if _is_our_checkpoint(folder):
                state = read_state(folder)
                self.base_fingerprint = state.get("model")
                check_digest(state, WEIGHTS, self.sha256)
                remedy += f" To use it as it is, copy {CONFIG} and {WEIGHTS} to a new folder."
                check_files(state, folder, [CONFIG])
            elif folder.name == ADAPTER and (state := _state_of_original(folder, self.step)):
                remedy = f"It was a copy of {folder.parent / f'checkpoint-{self.step}'}. Use that."
                self.base_fingerprint = state.get("model")
                check_digest(state, WEIGHTS, self.sha256)
        except UserError:
            raise
        except DAMAGE as error:
            raise UserError(f"{folder} is damaged: {error}. {remedy}") from None


def _is_our_checkpoint(folder: Path) -> bool:
    """Not another trainer's of the same name, nor one that was cut down to its adapter."""
    with suppress(OSError):
        if b'"format_version"' in (folder / STATE).read_bytes():
            return True
    is_named = re.fullmatch(r"checkpoint-\d+", folder.name)
    has_more = (folder / STATE).exists() or (folder / OPTIMIZER).exists()
    return bool(is_named) and has_more and training_config(folder.parent) is not None


def _state_of_original(adapter: Path, step: int | None) -> dict[str, Any]:
    """Of the checkpoint from which a run's result was copied, if that is still there and whole."""
    try:
        return read_state(adapter.parent / f"checkpoint-{step}")
    except (*DAMAGE, OSError):
        return {}
