"""Scored tokens to the files of a report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median
from typing import Any

from egrsd_ds.diagnostics.findings import findings
from egrsd_ds.diagnostics.folder import FIGURES, NUMBERS, PAGE, TOKENS
from egrsd_ds.diagnostics.gating import Gating
from egrsd_ds.diagnostics.showcase import choose_traces, viewer_data
from egrsd_ds.diagnostics.statistics import statistics
from egrsd_ds.diagnostics.token_table import FORMAT_VERSION, write_table
from egrsd_ds.reports.curves import RunCurves, curves_figure
from egrsd_ds.reports.gate_figures import TraceLines, decile_figure, regime_figure, trace_figure
from egrsd_ds.reports.page import render_page
from egrsd_ds.reports.style import save_figure
from egrsd_ds.tracking.files import write_atomic, write_json


@dataclass(frozen=True, kw_only=True)
class Context:
    """What the report says besides the tokens' numbers."""

    subject: Mapping[str, Any] = field(default_factory=dict)  # model, adapter, teacher and so on
    notes: Sequence[str] = ()
    curves: Sequence[RunCurves] = ()
    own_run: RunCurves | None = None


def write_report(
    folder: Path, gating: Gating, tokenizer: Any, context: Context, traces: int
) -> dict[str, Any]:
    """Write the numbers, the table, the figures and the page. Returns the numbers."""
    numbers = statistics(gating)
    numbers = {
        "format_version": FORMAT_VERSION,
        "subject": context.subject,
        "findings": findings(numbers, context.subject),
        "notes": [*context.notes, _normaliser_note(gating, context.own_run)],
        **numbers,
    }
    write_json(folder / NUMBERS, numbers)
    (folder / PAGE).unlink(missing_ok=True)  # an earlier page must not outlive its numbers
    write_table(folder / TOKENS, gating, tokenizer)

    shown = choose_traces(gating.scored, tokenizer, traces)
    index, first = next(iter(shown.items()))
    span = slice(*gating.scored.starts[index : index + 2])
    lines = TraceLines(
        first["name"],
        first["pieces"],
        gating.scored.entropy[span],
        gating.gate_before[span],
        gating.gate_after[span],
    )
    figures = {
        "deciles": decile_figure(numbers),
        "regimes": regime_figure(numbers),
        "trace": trace_figure(lines, numbers),
    }
    if context.curves:
        figures["curves"] = curves_figure(context.curves)
    else:
        for suffix in ("png", "pdf"):
            (folder / FIGURES / f"curves.{suffix}").unlink(missing_ok=True)
    images = {
        name: save_figure(figure, folder / FIGURES / name)[0].read_bytes()
        for name, figure in figures.items()
    }
    for index, entry in shown.items() if gating.settings.token_weights else ():
        entry["own_gate"] = gating.gate[slice(*gating.scored.starts[index : index + 2])].tolist()
    viewer = viewer_data(gating, list(shown.values()))
    write_atomic(folder / PAGE, render_page(numbers, images, viewer))
    return numbers


def _normaliser_note(gating: Gating, run: RunCurves | None) -> str:
    settings = gating.settings
    largest = f"Entropy is divided by {gating.largest(settings.window):.2f} nats"
    if settings.largest_entropy is not None:
        return f"{largest}, as --largest-entropy asks."
    after = " after lookahead" if settings.entropy_max == "lookahead" else ""
    note = f"{largest}: the largest{after} in this report, and at least 1."
    if run is not None and (steps := run.series("entropy_max")[1]):
        usual = max(median(steps), 1)
        note += f" Training takes each step's largest, whose median in this run was {usual:.2f}."
        differs = abs(usual / gating.largest(settings.window) - 1) > 0.01
        return f"{note} To see that gate, give --largest-entropy {usual:.2f}." if differs else note
    return (
        f"{note} Training takes each step's largest; where that is smaller, the gate presses "
        "harder."
    )
