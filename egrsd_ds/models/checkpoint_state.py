"""A checkpoint's `state.json`, which holds its own checksum and those of the files beside it."""

import hashlib
import json
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from egrsd_ds.errors import UserError

# A checkpoint states the oldest format that can hold it, so earlier releases still read LoRA's.
LORA_FORMAT = 1
FORMAT_VERSION = 2  # that of full weights, and the newest that this release reads
STATE, OPTIMIZER = "state.json", "optimizer.safetensors"
QUEUE = "queue.safetensors"  # only if rollouts were sampled ahead
# With full weights, folders in the format of torch.distributed.checkpoint.
SHARDS, PUBLISHED = "shards", "published"
# What reading a damaged checkpoint raises. Any other OSError may pass, and is not damage.
DAMAGE = (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError)
_READERS = 8


def sealed(state: Mapping[str, Any], digests: Mapping[str, str]) -> bytes:
    """The content of `state.json` for a checkpoint whose files have these SHA-256 digests."""
    content = {**state, "files": dict(digests)}
    return json.dumps(content | {"sha256": _digest(content)}, indent=2).encode()


def read_state(folder: Path) -> dict[str, Any]:
    """Checked against its own checksum. Raises one of `DAMAGE`, or `UserError` if it is too new."""
    state = json.loads((folder / STATE).read_text(encoding="utf-8"))
    if state["format_version"] > FORMAT_VERSION:
        raise UserError(
            f"{folder} has format version {state['format_version']}, and this egrsd-ds reads up "
            f"to {FORMAT_VERSION}. Upgrade it."
        )
    if state.pop("sha256") != _digest(state):
        raise ValueError(f"{STATE} does not match its checksum")
    return state


def model_files(state: Mapping[str, Any]) -> list[str]:
    """Those of a checkpoint of full weights that make up the model."""
    for_resuming = (f"{SHARDS}/", f"{PUBLISHED}/", QUEUE)
    return [name for name in state["files"] if not name.startswith(for_resuming)]


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def file_digests(
    folder: Path, names: Collection[str], digest: Callable[[Path], str] = file_digest
) -> dict[str, str]:
    """Read side by side, since full weights come to many gigabytes."""
    with ThreadPoolExecutor(_READERS) as readers:
        return dict(zip(names, readers.map(digest, (folder / x for x in names)), strict=True))


def check_files(state: Mapping[str, Any], folder: Path, names: Collection[str]) -> None:
    """Raise one of `DAMAGE` unless the files are those that were saved."""
    for name, digest in file_digests(folder, names).items():
        check_digest(state, name, digest)


def check_digest(state: Mapping[str, Any], name: str, digest: str) -> None:
    if digest != state["files"][name]:
        raise ValueError(f"{name} does not match its checksum")


def _digest(content: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
