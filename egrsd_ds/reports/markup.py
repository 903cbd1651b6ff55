"""Pieces of HTML that every page is made of. All text that passes through them stays text."""

import base64
import hashlib
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib import resources
from typing import Any


def asset(name: str) -> str:
    """The text of a file in `assets/`."""
    return (resources.files("egrsd_ds.reports") / "assets" / name).read_text(encoding="utf-8")


def content_policy(style: str, script: str | None = None) -> str:
    """Lets a page use this style, this script and images that it holds, and fetch nothing."""
    scripts = f"script-src {_digest(script)}; " if script else ""
    return (
        f"default-src 'none'; {scripts}style-src {_digest(style)}; "
        "img-src data:; base-uri 'none'; form-action 'none'"
    )


def items(sentences: Iterable[str]) -> str:
    return "".join(f"<li>{escape(sentence)}</li>" for sentence in sentences)


def definitions(values: Mapping[str, Any]) -> str:
    """The content of a `dl`, without the values that are None."""
    return "".join(
        f"<dt>{escape(name.replace('_', ' '))}</dt><dd>{escape(str(value))}</dd>"
        for name, value in values.items()
        if value is not None
    )


def table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    top = "".join(f'<th scope="col">{escape(cell)}</th>' for cell in head)
    body = "".join(
        f'<tr><th scope="row">{escape(first)}</th>'
        + "".join(f"<td>{escape(cell)}</td>" for cell in rest)
        + "</tr>"
        for first, *rest in rows
    )
    return f"<table><thead><tr>{top}</tr></thead><tbody>{body}</tbody></table>"


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
