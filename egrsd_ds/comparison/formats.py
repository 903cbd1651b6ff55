"""Tables as terminal text, Markdown, CSV and LaTeX. Users' text stays text in each.

The best and the runner-up of each column are marked, and for AvgLen the shortest is best. A mark is
only a rank, so read the differences before you conclude anything. In CSV, a score `X` comes with
`X_low`, `X_high`, `X_sd` and `X_rank`, a difference comes with `X_within_noise`, and each row has
its `protocol` number and `quick`. Text that a spreadsheet would run as a formula gets a leading
apostrophe. The LaTeX needs `booktabs`.
"""

import csv
import io
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from egrsd_ds.comparison.tables import Cell, Column, Page, Table
from egrsd_ds.terminal import markdown_text, printable

Marks = Mapping[str, str]  # a format for the marked figure, by its mark

_PLAIN: Marks = {}
_IN_WORDS = {"best": " (best)", "runner-up": " (2nd)"}  # after the figure, in plain text
_MARKDOWN = {"best": "**{}**", "runner-up": "*{}*"}
_LATEX = {"best": r"\textbf{{{}}}", "runner-up": r"\underline{{{}}}"}
_LATEX_TEXT = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    # The \\ that ends the line before would read either as its argument.
    "[": "{[}",
    "*": "{*}",
}


def as_text(pages: Sequence[Page], width: int) -> str:
    """A table that is wider than `width` goes on below, with its labels repeated."""

    def wrapped(text: str) -> str:
        return textwrap.fill(printable(text), width, subsequent_indent="  ")

    parts = []
    for page in pages:
        parts.append("\n".join(map(wrapped, [page.title, *page.warnings])))
        for table in page.tables:
            blocks = _folded(_grid(table, printable, _PLAIN), len(table.lines[0].words), width)
            parts.append(printable(_title(table, page)) + "\n" + "\n\n".join(blocks))
        parts.append("\n".join(map(wrapped, page.notes)))
    return "\n\n".join(parts)


def as_markdown(pages: Sequence[Page]) -> str:
    parts = []
    for page in pages:
        parts += [
            f"## {markdown_text(page.title)}",
            *(f"> {markdown_text(w)}" for w in page.warnings),
        ]
        for table in page.tables:
            head, *body = _grid(table, markdown_text, _MARKDOWN)
            rule = ["---"] * len(table.lines[0].words) + ["--:"] * len(table.columns)
            lines = (f"| {' | '.join(row)} |" for row in (head, rule, *body))
            parts += [f"### {markdown_text(_title(table, page))}", "\n".join(lines)]
        notes = ["**Best**, *runner-up*.", *map(markdown_text, page.notes)]
        parts.append("\n".join(f"- {note}" for note in notes))
    return "\n\n".join(parts) + "\n"


def as_latex(tables: Sequence[tuple[Page, Table]]) -> str:
    parts = [r"% Needs \usepackage{booktabs}."]
    for page, table in tables:
        head, *body = (" & ".join(row) + r" \\" for row in _grid(table, _latex, _LATEX))
        title = _title(table, page) + "."
        if any(cell.mark for line in table.lines for cell in line.cells.values()):
            title += " Best in bold, runner-up underlined."
        caption = _latex(" ".join([title, *page.warnings, *page.notes]))
        layout = "l" * len(table.lines[0].words) + "r" * len(table.columns)
        parts += [r"\begin{table}", r"\centering\small", rf"\caption{{{caption}}}"]
        parts += [rf"\begin{{tabular}}{{{layout}}}", r"\toprule", head, r"\midrule", *body]
        parts += [r"\bottomrule", r"\end{tabular}", r"\end{table}"]
    return "\n".join(parts) + "\n"


def records(tables: Sequence[tuple[Page, Table]]) -> list[dict[str, Any]]:
    """One flat record a line, with numbers as numbers."""
    found = []
    for page, table in tables:
        for line in table.lines:
            record: dict[str, Any] = {**line.words, "protocol": page.number, "quick": page.quick}
            for column in table.columns:
                if cell := line.cells.get(column.key):
                    record |= {column.key + end: v for end, v in _numbers(cell, column).items()}
            found.append(record)
    return found


def as_csv(tables: Sequence[tuple[Page, Table]]) -> str:
    rows = records(tables)
    names = list(dict.fromkeys(name for row in rows for name in row))
    text = io.StringIO()
    grid: list[list[Any]] = [names, *([row.get(name) for name in names] for row in rows)]
    csv.writer(text).writerows([_spreadsheet(value) for value in row] for row in grid)
    return text.getvalue()


def _numbers(cell: Cell, column: Column) -> dict[str, Any]:
    estimate = cell.measured.estimate
    numbers = {"": estimate.value, "_low": estimate.low, "_high": estimate.high}
    if column.kind == "difference":
        return numbers | {"_within_noise": estimate.includes_zero}
    return numbers | {"_sd": cell.measured.sd, "_rank": cell.mark}


def _title(table: Table, page: Page) -> str:
    return table.title + (" (quick)" if page.quick else "")


def _grid(table: Table, escape: Callable[[str], str], marks: Marks) -> list[list[str]]:
    grid = [list(map(escape, [*table.lines[0].words, *(c.heading for c in table.columns)]))]
    for line in table.lines:
        figures = [_figure(line.cells.get(c.key), c, marks) for c in table.columns]
        grid.append([*map(escape, line.words.values()), *figures])
    return grid


def _figure(cell: Cell | None, column: Column, marks: Marks) -> str:
    if cell is None:
        return "-"
    estimate, sd, latex = cell.measured.estimate, cell.measured.sd, marks is _LATEX

    sign = "+" if column.kind == "difference" else ""

    def number(value: float) -> str:
        text = f"{value:{sign}z,.{column.digits}f}"
        return text.replace("-", "$-$") if latex else text

    text = marks.get(cell.mark, "{}").format(number(estimate.value))
    if sd is not None:
        text += f" {_LATEX_TEXT['±'] if latex else '±'}{number(sd)}"
    if column.kind != "mean":
        text += f" [{number(estimate.low)}, {number(estimate.high)}]"
    if column.kind == "difference" and estimate.includes_zero:
        text += " within noise"
    return text + (_IN_WORDS.get(cell.mark, "") if marks is _PLAIN else "")


def _folded(grid: list[list[str]], leading: int, width: int) -> list[str]:
    columns = []
    for number, column in enumerate(zip(*grid, strict=True)):
        columns.append([cell.ljust(max(map(len, column))) for cell in column])
        if number >= leading:  # figures line up on the decimal point of the first number
            indents = [max(cell.find("."), 0) for cell in column[1:]]
            body = [" " * (max(indents) - n) + c for n, c in zip(indents, column[1:], strict=True)]
            widest = max(map(len, [column[0], *body]))
            columns[-1] = [cell.ljust(widest) for cell in (column[0], *body)]
    blocks = [columns[:leading]]
    for padded in columns[leading:]:
        used = sum(len(each[0]) + 2 for each in blocks[-1])
        if len(blocks[-1]) > leading and used + len(padded[0]) > width:
            blocks.append(columns[:leading])
        blocks[-1].append(padded)
    return ["\n".join("  ".join(r).rstrip() for r in zip(*b, strict=True)) for b in blocks]


def _latex(text: str) -> str:
    return "".join(_LATEX_TEXT.get(character, character) for character in printable(text))


def _spreadsheet(value: Any) -> Any:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe precedes it."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return round(value, 6)
    if not isinstance(value, str):
        return value
    text = printable(value)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
