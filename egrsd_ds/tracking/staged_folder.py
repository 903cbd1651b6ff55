"""A folder that is filled under a hidden name, and so appears whole or not at all."""

import hashlib
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from safetensors import SafetensorError

from egrsd_ds.errors import RunError
from egrsd_ds.tracking.files import sync_file, sync_folder


@dataclass(frozen=True)
class StagedFolder:
    """One process opens and commits it. Others that see the same disk may add files meanwhile."""

    target: Path
    digests: dict[str, str] = field(default_factory=dict)  # SHA-256, by the path inside it

    @property
    def path(self) -> Path:
        return self.target.with_name(f".{self.target.name}.partial")

    def open(self) -> None:
        self.discard()
        with self.writing():
            self.path.mkdir()

    def write(self, name: str, content: bytes) -> None:
        with self.writing():
            (self.path / name).parent.mkdir(exist_ok=True)
            with (self.path / name).open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        self.digests[name] = hashlib.sha256(content).hexdigest()

    def copy(self, folder: Path, names: Iterable[str]) -> None:
        """Add files of another folder, without holding them in memory. They get no digest."""
        with self.writing():
            for name in names:
                (self.path / name).parent.mkdir(exist_ok=True)
                sync_file(shutil.copyfile(folder / name, self.path / name))

    def adopt(self, files: Iterable[Path]) -> None:
        """Count in files that a library has written under `path`."""
        with self.writing():
            for file in files:
                file.chmod(self.path.stat().st_mode & 0o666)  # safetensors makes its own private
                sync_file(file)
                with file.open("rb") as content:
                    digest = hashlib.file_digest(content, "sha256").hexdigest()
                self.digests[file.relative_to(self.path).as_posix()] = digest

    def commit(self) -> None:
        replaced = self.target.with_name(f".{self.target.name}.old")
        with self.writing():
            shutil.rmtree(replaced, ignore_errors=True)
            for folder in (*filter(Path.is_dir, self.path.iterdir()), self.path):
                sync_folder(folder)
            if self.target.exists():
                self.target.rename(replaced)
            self.path.rename(self.target)
            sync_folder(self.target.parent)
        shutil.rmtree(replaced, ignore_errors=True)

    def discard(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Explain a write inside the block that fails, as on a full disk."""
        try:
            yield
        except (OSError, SafetensorError) as error:
            cause = getattr(error, "strerror", None) or error
            raise RunError(
                f"Cannot write {self.target}: {cause}. Earlier checkpoints are intact; make room, "
                "then run again with --resume."
            ) from error


@contextmanager
def staged(target: Path) -> Iterator[StagedFolder]:
    """For one process: what the block puts into the folder takes the place of `target`."""
    folder = StagedFolder(target)
    try:
        folder.open()
        yield folder
        folder.commit()
    finally:
        folder.discard()
