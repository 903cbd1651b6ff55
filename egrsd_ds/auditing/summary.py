"""An audit's numbers as text for the terminal, and as metrics for MLflow."""

import textwrap
from collections.abc import Mapping
from typing import Any

from egrsd_ds.terminal import printable

Numbers = Mapping[str, Any]

_INDENT = 10


def labelled(label: str, text: str) -> str:
    """A paragraph of a report, with its label in the margin."""
    return textwrap.fill(
        printable(text),
        100,
        initial_indent=label.ljust(_INDENT),
        subsequent_indent=" " * _INDENT,
        break_on_hyphens=False,
    )


def as_text(numbers: Numbers) -> str:
    """Each reference's verdict, and last of all the run's."""
    lines = []
    for name, found in numbers["references"].items():
        own = " (this run's)" if found["configured"] else ""
        lines.append(
            labelled("Teacher", f"With {name}{own}: {found['verdict']}. {found['reason']}")
        )
        lines += [labelled("", warning) for warning in found["warnings"]]
        if found["flags"] and found["verdict"] == "helps" and not found["configured"]:
            lines.append(labelled("", f"To use it, add {found['flags']}"))
    lines += [labelled("Not tried", f"{name}: {why}") for name, why in numbers["skipped"].items()]
    run = numbers["run"]
    lines.append(labelled("Verdict", f"This run: {run['verdict']}. {run['reason']}"))
    if run["flags"]:
        lines.append(labelled("Use", run["flags"]))
    return "\n".join(lines)


def as_metrics(numbers: Numbers) -> dict[str, float]:
    """Each figure as `GROUP/NAME`, with `_low` and `_high` as in an evaluation."""
    metrics: dict[str, float] = {}
    for group, figures in {"signal": numbers["signal"], **numbers["references"]}.items():
        for name, figure in figures.items():
            key = f"{group.replace('+', '_')}/{name}"
            if isinstance(figure, Mapping) and "low" in figure:
                metrics |= {key: figure["value"], f"{key}_low": figure["low"]}
                metrics[f"{key}_high"] = figure["high"]
            elif isinstance(figure, float):
                metrics[key] = figure
    return metrics
