"""An audit's `report.html`: one file with no script, which may fetch nothing."""

from collections.abc import Mapping
from dataclasses import dataclass
from html import escape
from string import Template
from typing import Any

from egrsd_ds.reports.markup import asset, content_policy, definitions, items

Numbers = Mapping[str, Any]


@dataclass(frozen=True)
class _Row:
    """How one figure is shown. Its bar spans `low` to `high`, or as far as the interval does."""

    label: str
    form: str = "{:.0%}"
    low: float = 0.0
    high: float = 1.0
    neutral: float | None = None  # the value that means no effect


def _change(label: str, form: str = "{:+.0%}") -> _Row:
    return _Row(label, form, -1, 1, 0)


_SIGNAL = {
    "accuracy": _Row("Rollouts that are right"),
    "score": _Row("Their mean score", "{:.2f}"),
    "mixed": _Row("Problems on which one rollout does better than another"),
    "truncated": _Row("Rollouts that are cut off"),
    "unanswered": _Row("Rollouts with no final answer"),
}
_QUESTIONS = {
    "Does it solve more than the student?": {
        "teacher_accuracy": _Row("The teacher is right"),
        "student_accuracy": _Row("The student is right"),
        "gain": _change("Gain in score", "{:+.2f}"),
        "coverage": _Row("Rollouts that have this reference"),
    },
    "Do its ratios rank a right rollout above a wrong one?": {
        "separation": _Row("With this reference", neutral=0.5),
        "placebo_separation": _Row("With another problem's", neutral=0.5),
        "over_placebo": _change("Better than that placebo by"),
    },
    "Which way does it push the student?": {
        "length_ratio": _Row("Its length, over the student's", "{:.2f}×", 0, 2, 1),
        "doubt_change": _change("Change in words of doubt a reply", "{:+.2f}"),
        "doubt_log_ratio": _change("Its log-ratio on them, over other tokens", "{:+.2f}"),
        "citation_change": _change("Change in replies that cite a reference"),
    },
    "How much does the entropy gate change?": {
        "gate_removed": _Row("Weight that it removes", "{:.1%}"),
        "gate_moved": _Row("Weight that it moves between tokens", "{:.1%}"),
    },
}


def render_audit(numbers: Numbers) -> str:
    """`numbers` is the content of `audit.json`."""
    style, subject = asset("report.css") + asset("audit.css"), numbers["subject"]
    references, run = numbers["references"], numbers["run"]
    skipped = [f"{name} was not tried: {why}" for name, why in numbers["skipped"].items()]
    kept = numbers["signal"]["kept_mass"]
    return Template(asset("audit.html")).substitute(
        policy=content_policy(style),
        style=style,
        model=escape(subject["model"]),
        size=f"{subject['rollouts']:,} rollouts of {subject['problems']:,} problems",
        run=f"<h2>This run of {escape(subject['method'])} {_badge(run)}</h2>{_advice(run)}",
        overview="".join(_overview(at, *each) for at, each in enumerate(references.items())),
        skipped=items(skipped),
        signal=_rows(_SIGNAL, numbers["signal"]),
        kept=f"{kept:.0%}",
        references="".join(_reference(at, *each) for at, each in enumerate(references.items())),
        subject=definitions(subject),
    )


def _badge(finding: Numbers) -> str:
    verdict = escape(finding["verdict"])
    return f'<span class="verdict {verdict}">{verdict}</span>'


def _advice(finding: Numbers) -> str:
    flags = f"<p>Use <code>{escape(finding['flags'])}</code></p>" if finding["flags"] else ""
    return f"<p>{escape(finding['reason'])}</p>{flags}"


def _title(name: str, found: Numbers) -> str:
    own = ' <span class="quiet">this run’s</span>' if found["configured"] else ""
    return f"{escape(name.replace('_', ' '))} {_badge(found)}{own}"


def _overview(at: int, name: str, found: Numbers) -> str:
    label = f'<a href="#reference-{at}">{_title(name, found)}</a>'
    return _row(label, _change("", "{:+.2f}"), found["gain"])


def _reference(at: int, name: str, found: Numbers) -> str:
    answers = "".join(
        f"<div><h3>{escape(question)}</h3>{_rows(rows, found)}</div>"
        for question, rows in _QUESTIONS.items()
    )
    warnings = list(found["warnings"])
    if cut := found["reference_cut"]:
        warnings.append(f"{cut:.0%} of the references lost their middle to fit the window.")
    return (
        f'<section id="reference-{at}"><h2>With {_title(name, found)}</h2>{_advice(found)}'
        f'<ul class="warnings">{items(warnings)}</ul><div class="answers">{answers}</div>'
        f"{_example(found['example'])}</section>"
    )


def _rows(rows: Mapping[str, _Row], figures: Numbers) -> str:
    return "".join(_row(escape(row.label), row, figures[name]) for name, row in rows.items())


def _row(label: str, row: _Row, figure: Numbers | None) -> str:
    if figure is None:
        cells = '<span class="quiet value">not measurable here</span>'
    else:
        value, low, high = (row.form.format(figure[key]) for key in ("value", "low", "high"))
        text = f'<b>{value}</b> <span class="quiet">[{low}, {high}]</span>'.replace("-", "−")
        cells = f'<span class="value">{text}</span>{_bar(row, figure)}'
    return f'<div class="figure"><span>{label}</span>{cells}</div>'


def _bar(row: _Row, figure: Numbers) -> str:
    low, high = min(row.low, figure["low"]), max(row.high, figure["high"])

    def at(value: float) -> str:
        return f"{4 + 92 * (value - low) / (high - low):.1f}%"

    marks = '<line class="axis" x1="4%" x2="96%" y1="8" y2="8"/>'
    if row.neutral is not None:
        marks += f'<line class="neutral" x1="{at(row.neutral)}" x2="{at(row.neutral)}" y2="16"/>'
    marks += (
        f'<line class="span" x1="{at(figure["low"])}" x2="{at(figure["high"])}" y1="8" y2="8"/>'
    )
    return f'<svg aria-hidden="true">{marks}<circle cx="{at(figure["value"])}" cy="8" r="4"/></svg>'


def _example(example: Numbers | None) -> str:
    if example is None:
        return ""

    def scored(side: str) -> str:
        score = example[f"{side}_score"]
        return f"The {side}’s reply" + ("" if score is None else f", which scored {score:g}")

    texts = {
        "The problem": example["problem"],
        "The teacher’s prompt": example["teacher_prompt"],
        scored("teacher"): example["teacher_reply"],
        scored("student"): example["student_reply"],
    }
    # A browser drops a newline that directly follows the tag, so the text's own come after one.
    parts = "".join(f"<h3>{title}</h3><pre>\n{escape(text)}</pre>" for title, text in texts.items())
    return f"<details><summary>The first problem, with both replies</summary>{parts}</details>"
