"""Files that stay readable when the process is killed or the disk fills."""

import contextlib
import json
import math
import os
import uuid
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

from egrsd_ds.errors import RunError, UserError


def write_atomic(path: str | Path, data: str | bytes) -> None:
    """Replace `path` whole or not at all, creating its folder if need be."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            file.write(_encode(data) if isinstance(data, str) else data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    sync_folder(path.parent)


def write_json(path: str | Path, value: Any) -> None:
    """Write strict, indented JSON atomically."""
    write_atomic(path, to_json(value, indent=2) + "\n")


def sync_file(path: Path) -> None:
    """Make what has been written to a file survive a power cut."""
    with path.open("rb") as file:
        os.fsync(file.fileno())


def sync_folder(path: str | Path) -> None:
    """Make the names in a folder, though not its files' contents, survive a power cut."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        with contextlib.suppress(OSError):  # some network file systems cannot sync a folder
            os.fsync(descriptor)
    finally:
        os.close(descriptor)


def to_json(value: Any, indent: int | None = None) -> str:
    """JSON that any parser reads: a non-finite float becomes null."""
    return json.dumps(_plain(value), indent=indent, ensure_ascii=False, allow_nan=False)


@contextlib.contextmanager
def writing(folder: Path, kept: str, again: str) -> Iterator[None]:
    """Explain a write that fails, as on a full disk: what is `kept`, and how to run `again`."""
    try:
        yield
    except OSError as error:
        raise RunError(
            f"Cannot write to {folder}: {error.strerror or error}. {kept} are intact; make room, "
            f"then run {again}."
        ) from error


class JsonLines:
    """A file of one JSON object a line, with one writer, who may be killed at any moment."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)

    def read(self) -> list[dict[str, Any]]:
        """Every whole row. A missing file has none."""
        try:
            *lines, tail = self.path.read_bytes().split(b"\n")
        except FileNotFoundError:
            return []
        rows = []
        for number, line in enumerate(lines, start=1):
            if (row := _parse(line)) is not None:
                rows.append(row)
            elif line.strip():
                raise UserError(
                    f"{self.path} is damaged: line {number} is not a JSON object. "
                    "Repair or delete that line."
                )
        last = _parse(tail)
        return rows if last is None else [*rows, last]

    def append(self, *rows: Mapping[str, Any]) -> None:
        """Add rows after the last whole one, and hand them to the operating system."""
        data = _lines(rows)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("a+b") as file:
            tail = _unterminated_tail(file)
            if _parse(tail) is not None:
                data = b"\n" + data
            elif tail:
                file.truncate(file.seek(0, os.SEEK_END) - len(tail))
            file.write(data)

    def rewrite(self, rows: Iterable[Mapping[str, Any]]) -> None:
        """Replace all the rows atomically."""
        write_atomic(self.path, _lines(rows))


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "tolist"):  # numpy and torch, without importing either
        return _plain(value.tolist())
    return value


def _encode(text: str) -> bytes:
    # A lone surrogate has no UTF-8 form; its backslash escape is also its JSON escape.
    return text.encode("utf-8", "backslashreplace")


def _lines(rows: Iterable[Mapping[str, Any]]) -> bytes:
    return _encode("".join(to_json(row) + "\n" for row in rows))


def _parse(line: bytes) -> dict[str, Any] | None:
    try:
        row = json.loads(line.decode())
    except ValueError:
        return None
    return row if isinstance(row, dict) else None


def _unterminated_tail(file: BinaryIO) -> bytes:
    """What follows the last newline, found without reading the whole file."""
    size = file.seek(0, os.SEEK_END)
    span = 1
    while True:
        file.seek(max(0, size - span))
        _, newline, tail = file.read(span).rpartition(b"\n")
        if newline or span >= size:
            return tail
        span *= 64
