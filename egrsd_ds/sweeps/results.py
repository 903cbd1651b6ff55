"""A sweep's own views of its comparison: settings by checkpoint, and heatmaps.

A heatmap draws two swept settings against each other. With any other number of settings, it draws
them against the checkpoint. Cells that differ only in speed and memory are one configuration, and
show their mean.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from egrsd_ds.comparison.configuration import configuration_of, shown
from egrsd_ds.comparison.groups import Group, Row, accuracy_of, group_results
from egrsd_ds.comparison.identities import named_by_content
from egrsd_ds.comparison.report import write_report
from egrsd_ds.comparison.tables import Cell, Column, Line, Page, Table, pages_of, ranked
from egrsd_ds.evaluation.resume import is_logged
from egrsd_ds.evaluation.summary_file import Result, read_result
from egrsd_ds.reports.heatmaps import Heatmap, heatmaps_figure
from egrsd_ds.reports.style import save_figure
from egrsd_ds.sweeps.cells import described
from egrsd_ds.sweeps.regraded import with_current_grader
from egrsd_ds.sweeps.tasks import Task
from egrsd_ds.terminal import printable


@dataclass(frozen=True)
class _Entry:
    """One point of the grid at one checkpoint."""

    point: Mapping[str, Any]  # without the seed
    label: str
    step: int
    last: bool  # of its cell's evaluated checkpoints
    row: Row


def report(
    tasks: Sequence[Task], grid: Mapping[str, Sequence[Any]], folder: Path
) -> tuple[list[Page], list[Path]]:
    """Compare whatever has finished. Returns the pages, and the files that were written."""
    expected = [result for task in tasks for result in task.result_folders]
    results = {
        result: _as_of_cell(with_current_grader(read_result(result)), task)
        for task in tasks
        for result in task.result_folders
        if is_logged(result)
    }
    if not results:
        return [], []
    results = dict(zip(results, named_by_content(list(results.values())), strict=True))
    missing = (
        f"INCOMPLETE: {len(expected) - len(results)} of {len(expected)} evaluations are missing."
    )
    groups, pages, figures = group_results(list(results.values())), [], {}
    axes = {name: values for name, values in grid.items() if name != "seed" and len(values) > 1}
    for group, page in zip(groups, pages_of(groups), strict=True):
        if len(results) < len(expected):
            page = replace(page, warnings=(*page.warnings, missing))
        if entries := list(_entries(tasks, results, group)):
            page = replace(page, tables=(*page.tables, _by_checkpoint(entries)))
            name = "heatmaps" if len(groups) == 1 else f"heatmaps-{page.number}"
            figures[name] = _heatmaps(entries, axes, group, page)
        pages.append(page)
    written = write_report(folder, groups, pages)
    for earlier in folder.glob("heatmaps*"):
        earlier.unlink()
    for name, figure in figures.items():
        written += save_figure(figure, folder / name)
    return pages, written


def _as_of_cell(result: Result, task: Task) -> Result:
    """Seeds of one setting have one reader, though only those started later may have named it."""
    if task.placed is None or "reader" in task.placed.cell.values:
        return result
    settings = {k: v for k, v in result.subject.training_settings.items() if k != "reader"}
    return replace(result, subject=replace(result.subject, training_settings=settings))


def _entries(
    tasks: Sequence[Task], results: Mapping[Path, Result], group: Group
) -> Iterator[_Entry]:
    rows = {row.configuration.key: row for row in group.rows}
    for task in tasks:
        if task.placed is None:
            continue
        cell = task.placed.cell
        label = described(_without_seed(cell.values)) or cell.settings.method.method
        for step, folder in zip(cell.steps, task.result_folders, strict=True):
            if folder in results and results[folder].protocol == group.protocol:
                row = rows[configuration_of(results[folder].subject).key]
                for point in cell.points:
                    yield _Entry(_without_seed(point), label, step, step == cell.steps[-1], row)


def _without_seed(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if name != "seed"}


def _by_checkpoint(entries: Sequence[_Entry]) -> Table:
    steps = sorted({entry.step for entry in entries})
    columns = tuple(Column(f"step_{step}", f"step {step}") for step in steps)
    cells: dict[str, dict[str, Cell]] = {}
    for entry in entries:
        cells.setdefault(entry.label, {})[f"step_{entry.step}"] = Cell(entry.row.scores["avg"])
    lines = [Line({"settings": label}, own) for label, own in cells.items()]
    return Table("checkpoints", "Avg by checkpoint", columns, ranked(columns, lines))


def _heatmaps(
    entries: Sequence[_Entry], axes: Mapping[str, Sequence[Any]], group: Group, page: Page
) -> Any:
    """Two swept settings are drawn against each other; any other number, against the step."""
    title = "Accuracy (%), the mean over seeds"
    if len(axes) == 2:
        (down, downs), (across, acrosses) = axes.items()
        rows, columns = [shown(value) for value in downs], [shown(value) for value in acrosses]
        at = {(shown(e.point[down]), shown(e.point[across])): e.row for e in entries if e.last}
        title += ", at the last checkpoint evaluated"
    else:
        down, across = "", "step"
        rows = list(dict.fromkeys(entry.label for entry in entries))
        columns = [str(step) for step in sorted({entry.step for entry in entries})]
        at = {(entry.label, str(entry.step)): entry.row for entry in entries}
    measures = [(name, accuracy_of(name)) for name in group.benchmarks]
    measures += [("Avg", "avg")] if len(measures) > 1 else []
    untrained = [row for row in group.rows if row.configuration.untrained]
    maps = []
    for name, key in measures:
        values = [
            [at[r, c].scores[key].estimate.value if (r, c) in at else None for c in columns]
            for r in rows
        ]
        if len(untrained) == 1:
            name += f" (untrained {untrained[0].scores[key].estimate.value:.1f})"
        maps.append(Heatmap(printable(name), values))
    title += " (quick)" if page.quick else ""
    names = [printable(row) for row in rows], [printable(column) for column in columns]
    return heatmaps_figure(title, maps, *names, down=down, across=across)
