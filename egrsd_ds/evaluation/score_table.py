"""One result as a table: for the terminal, as Markdown, and as rows for MLflow."""

from egrsd_ds.evaluation.intervals import Estimate
from egrsd_ds.evaluation.summary_file import Result
from egrsd_ds.terminal import markdown_text, printable

_QUICK = "QUICK evaluation: fewer problems, samples and tokens. Not comparable with a full one."


def rows(result: Result) -> list[dict[str, str]]:
    has_rewards = any(benchmark.reward for benchmark in result.benchmarks.values())
    return [
        {
            "benchmark (quick)" if result.quick else "benchmark": name,
            "problems": f"{len(benchmark.per_problem.correct):,}",
            "K": str(benchmark.k),
            "avg@K [95%]": _with_interval(benchmark.accuracy, ".2f", ".1f"),
            "pass@K": f"{benchmark.pass_at_k.value:.2f}",
            **({"reward [95%]": _reward(benchmark.reward)} if has_rewards else {}),
            "tokens": f"{benchmark.length.value:,.1f}" if benchmark.length else "-",
            "cut off": f"{benchmark.truncated:.1%}",
            "no answer": f"{benchmark.unanswered:.1%}",
        }
        for name, benchmark in result.benchmarks.items()
    ]


def as_text(result: Result) -> str:
    body = rows(result)
    cells = [list(body[0]), *(list(row.values()) for row in body)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells
    ]
    return "\n".join(map(printable, [_title(result), *lines, *_notes(result)]))


def as_markdown(result: Result) -> str:
    body = rows(result)
    cells = [list(body[0]), ["---", *["--:"] * (len(body[0]) - 1)]]
    cells += [[markdown_text(cell) for cell in row.values()] for row in body]
    table = "\n".join(f"| {' | '.join(row)} |" for row in cells)
    return (
        "\n\n".join([markdown_text(_title(result)), table, *map(markdown_text, _notes(result))])
        + "\n"
    )


def _title(result: Result) -> str:
    subject = result.subject
    title = str(subject.model or subject.graded_from)
    if subject.adapter:
        title += f" with {subject.adapter}"
    elif subject.trained_model:
        title = f"{subject.trained_model}, trained from {title}"
    if subject.step is not None:
        title += f", step {subject.step}" if subject.step else ", untrained"
    return title


def _notes(result: Result) -> list[str]:
    scores, each = result.scores, result.benchmarks.items()
    headline = f"Avg {_with_interval(scores.avg, '.2f', '.1f')}"
    if scores.avg_len and scores.eff:
        headline += f"   AvgLen {_with_interval(scores.avg_len, ',.1f', '.0f')}"
        headline += f"   Eff {_with_interval(scores.eff, '.2f', '.2f')}"
    notes = [f"{headline}   (quick)", _QUICK] if result.quick else [headline]
    for name, benchmark in each:
        if means := [f"{key} {_reward(mean)}" for key, mean in benchmark.rewards.items()]:
            notes.append(f"Rewards on {name}: {', '.join(means)}.")
    if result.departures and "samples" in result.protocol:
        notes.append(f"Not the paper's protocol: {'; '.join(result.departures)}.")
    elif result.protocol.get("lenient"):
        notes.append("Graded leniently.")
    for counted, meaning in (
        ("capped", "Problems whose prompt leaves less room than the limit on new tokens"),
        ("too_long", "Problems that do not fit the model, counted as wrong"),
        ("failed_gradings", "Gradings that were killed or failed, counted as wrong"),
    ):
        if found := [f"{n} in {name}" for name, b in each if (n := getattr(b, counted))]:
            notes.append(f"{meaning}: {', '.join(found)}.")
    return notes


def _reward(mean: Estimate | None) -> str:
    return _with_interval(mean, ".3f", ".3f") if mean else "-"


def _with_interval(estimate: Estimate, value: str, ends: str) -> str:
    return f"{estimate.value:{value}} [{estimate.low:{ends}}, {estimate.high:{ends}}]"
