"""`report.html`: one file that holds its script, style and images, and may fetch nothing."""

import base64
import json
from collections.abc import Mapping
from html import escape
from string import Template
from typing import Any

from egrsd_ds.reports.markup import asset, content_policy, definitions, items, table
from egrsd_ds.reports.numbers import percent, significant

Numbers = Mapping[str, Any]

_SCRIPTS = ("gate.js", "colours.js", "chart.js", "text.js", "viewer.js")
_ALTERNATIVES = {
    "deciles": "Mean absolute log-ratio and mean gate in each entropy decile",
    "regimes": "Each regime's share of the tokens, and the weight that lookahead restores",
    "trace": "A stretch of one completion coloured by entropy, with entropy and both gates",
    "curves": "Reward, length, share cut off and gradient norm at each training step",
}


def script_json(value: Any) -> str:
    """JSON that cannot end the script element that it lies in, or open a comment there."""
    text = json.dumps(value, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
    return text.replace("<", "\\u003c")


def render_page(numbers: Numbers, images: Mapping[str, bytes], viewer: Mapping[str, Any]) -> str:
    """`numbers` is the content of `diagnostics.json`, and `images` holds each figure's PNG."""
    script = '"use strict";\n' + "\n".join(map(asset, _SCRIPTS))
    style = asset("report.css")
    figures = {name: _image(name, png) for name, png in images.items()}
    curves = figures.pop("curves", None)
    subject = numbers["subject"]
    return Template(asset("report.html")).substitute(
        figures,
        policy=content_policy(style, script),
        script=script,
        style=style,
        data=script_json(viewer),
        model=escape(str(subject.get("trained_model") or subject.get("model") or "")),
        size=f"{numbers['tokens']:,} tokens in {numbers['completions']:,} completions, "
        f"{percent(numbers['accuracy'])} of them correct",
        shown=f"{len(viewer['traces']):,} of {numbers['completions']:,}",
        findings=items(numbers["findings"]),
        notes=items(numbers["notes"]),
        subject=definitions(subject),
        decile_table=_decile_table(numbers),
        regime_table=_regime_table(numbers),
        grid_table=_grid_table(numbers),
        curves=f"<section><h2>Training curves</h2>{curves}</section>" if curves else "",
    )


def _image(name: str, png: bytes) -> str:
    data = base64.b64encode(png).decode()
    return f'<img alt="{escape(_ALTERNATIVES[name])}" src="data:image/png;base64,{data}">'


def _decile_table(numbers: Numbers) -> str:
    names = ("entropy_from", "entropy_to", "abs_log_ratio", "gate")
    return table(
        ("Decile", "Tokens", "Entropy from", "to", "Mean |δ|", "Mean gate"),
        (
            [str(row["decile"]), f"{row['tokens']:,}", *(significant(row[n]) for n in names)]
            for row in numbers["deciles"]
        ),
    )


def _regime_table(numbers: Numbers) -> str:
    names = ("gate_without_lookahead", "gate_with_lookahead", "restored")
    return table(
        ("Regime", "Tokens", "Share", "Gate, W = 0", f"W = {numbers['regime_window']}", "Restored"),
        (
            [name, f"{row['tokens']:,}", percent(row["share"])]
            + [significant(row[n]) for n in names]
            for name, row in numbers["regimes"].items()
        ),
    )


def _grid_table(numbers: Numbers) -> str:
    removed = {(cell["gamma"], cell["window"]): cell["weight_removed"] for cell in numbers["grid"]}
    gammas, windows = (sorted({key[axis] for key in removed}) for axis in (0, 1))
    return table(
        ["", *(f"W = {window}" for window in windows)],
        ([f"γ = {g:g}", *(percent(removed[g, w]) for w in windows)] for g in gammas),
    )
