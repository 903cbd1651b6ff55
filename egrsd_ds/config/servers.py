"""The addresses of vLLM servers, and the teachers that a run names beside its own."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from egrsd_ds.config.objects import is_in_memory
from egrsd_ds.errors import UserError

KEY_VARIABLE = "VLLM_API_KEY"  # as vLLM itself calls it
_SERVED = re.compile(r"(?:(?P<model>(?!https?://).+?)@)?(?P<server>https?://.*)", re.DOTALL)


def server_url(given: str, flag: str) -> str:
    """A server's address with its scheme and without /v1. A refusal never repeats it."""
    try:
        parts = urlsplit(given if "://" in given else f"http://{given}")
        is_address = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_address = False
    if "@" in given or "?" in given:
        raise UserError(
            f"{flag} takes no password or query, since settings are stored and logged. Put the "
            f"server's key into {KEY_VARIABLE}."
        )
    if not is_address or re.search(r"[\s#,]", given):
        raise UserError(f"{flag} needs addresses such as http://node1:8000, with spaces between.")
    return f"{parts.scheme}://{parts.netloc}{parts.path.rstrip('/').removesuffix('/v1')}"


@dataclass(frozen=True)
class TeacherSpec:
    """A teacher that is not the trained model."""

    name: str  # empty for that of --teacher-model
    model: str | None  # None for whichever the server has loaded
    server: str | None = None
    revision: str | None = None

    @property
    def label(self) -> str:
        """How a message calls it."""
        return f"--teachers {self.name}" if self.name else "--teacher-model"

    @property
    def is_adapter(self) -> bool:
        if not (self.name and self.model) or self.server or is_in_memory(self.model):
            return False
        return (Path(self.model).expanduser() / "adapter_config.json").is_file()


def named_teachers(entries: Iterable[str]) -> list[TeacherSpec]:
    """From those of --teachers: NAME=MODEL, NAME=URL or NAME=MODEL@URL."""
    specs: dict[str, TeacherSpec] = {}
    for number, entry in enumerate(entries, 1):
        name, _, model = entry.partition("=")
        if not (model and re.fullmatch(r"\w[\w.-]*", name, re.ASCII)):
            raise UserError(
                f"Entry {number} of --teachers must be NAME=MODEL, with a name of letters, digits, "
                "dots and dashes. The model is a folder, a hub id, an adapter, URL or MODEL@URL."
            )
        if name in specs:
            raise UserError(f"--teachers has two that are called {name}.")
        if served := _SERVED.fullmatch(model):
            url = server_url(served["server"], f"--teachers {name}")
            specs[name] = TeacherSpec(name, served["model"], url)
        else:
            specs[name] = TeacherSpec(name, model)
    return list(specs.values())
