"""What the tables hold, whatever their format."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from egrsd_ds.comparison.configuration import shown
from egrsd_ds.comparison.groups import Group, Measured, accuracy_of
from egrsd_ds.comparison.training_data import data_warnings, listed
from egrsd_ds.config.fields import PATH_SETTINGS
from egrsd_ds.config.reward import has_custom_reward

Kind = Literal["mean", "interval", "difference"]
Mark = Literal["best", "runner-up", ""]


@dataclass(frozen=True)
class Column:
    key: str  # its name in CSV
    heading: str
    kind: Kind = "mean"
    digits: int = 2
    lowest_wins: bool = False


@dataclass(frozen=True)
class Cell:
    measured: Measured
    mark: Mark = ""


@dataclass(frozen=True)
class Line:
    words: Mapping[str, str]  # the leading columns of text, by heading
    cells: Mapping[str, Cell]  # by the column's key


@dataclass(frozen=True)
class Table:
    name: str  # of its files
    title: str
    columns: tuple[Column, ...]
    lines: tuple[Line, ...]


@dataclass(frozen=True)
class Page:
    """One protocol's tables."""

    number: int  # from 1
    title: str
    quick: bool
    warnings: tuple[str, ...]  # shown before the tables
    tables: tuple[Table, ...]
    notes: tuple[str, ...]


_AVG = Column("avg", "Avg")
_LENGTH = Column("avg_len", "AvgLen", digits=1, lowest_wins=True)
_EFF = Column("eff", "Eff")


def pages_of(groups: Sequence[Group]) -> list[Page]:
    pages = []
    for number, group in enumerate(groups, start=1):
        title = "Comparison" if len(groups) == 1 else f"Protocol {number} of {len(groups)}"
        title += " (quick)" if group.quick else ""
        tables = tuple(table for table in _tables(group) if table.lines)
        warnings, notes = _warnings(group, groups), _notes(group)
        pages.append(Page(number, title, group.quick, warnings, tables, notes))
    return pages


def ranked(columns: Iterable[Column], lines: Sequence[Line]) -> tuple[Line, ...]:
    """The lines with each column's best and runner-up marked. Figures that print alike tie."""
    cells = [dict(line.cells) for line in lines]
    for column in columns:
        own = [each for each in cells if column.key in each]
        values = [round(each[column.key].measured.estimate.value, column.digits) for each in own]
        order = sorted(set(values), reverse=not column.lowest_wins)
        if len(order) < 2:
            continue
        marks: dict[float, Mark] = {order[0]: "best"}
        if len(values) > 2:
            marks[order[1]] = "runner-up"
        for each, value in zip(own, values, strict=True):
            each[column.key] = replace(each[column.key], mark=marks.get(value, ""))
    return tuple(Line(line.words, own) for line, own in zip(lines, cells, strict=True))


def _tables(group: Group) -> list[Table]:
    benchmarks = [Column(accuracy_of(name), name) for name in group.benchmarks]
    lengths = [_LENGTH, _EFF] if any("avg_len" in row.scores for row in group.rows) else []
    tables = [
        _scores("main", "Accuracy, percent", [*benchmarks, replace(_AVG, kind="interval")], group),
        _scores("efficiency", "Efficiency", [_AVG, *lengths], group),
        _differences("differences", "Differences", [_AVG, *lengths], group),
    ]
    if len(benchmarks) > 1:
        tables.append(
            _differences("benchmark_differences", "Differences by benchmark", benchmarks, group)
        )
    return tables


def _scores(name: str, title: str, columns: Sequence[Column], group: Group) -> Table:
    lines = [
        Line({"run": row.label, "seeds": str(len(row.seeds))}, _cells(row.scores))
        for row in group.rows
    ]
    return Table(name, title, tuple(columns), ranked(columns, lines))


def _differences(name: str, title: str, columns: Sequence[Column], group: Group) -> Table:
    compared = [row for row in group.rows if row.differences]
    lines = [
        Line({"run": row.label, "minus": str(row.baseline)}, _cells(row.differences or {}))
        for row in compared
    ]
    signed = tuple(replace(column, kind="difference") for column in columns)
    return Table(name, f"{title}, with paired 95% intervals", signed, tuple(lines))


def _cells(scores: Mapping[str, Measured]) -> dict[str, Cell]:
    return {key: Cell(measured) for key, measured in scores.items()}


def _warnings(group: Group, groups: Sequence[Group]) -> tuple[str, ...]:
    found = []
    if len(groups) > 1:
        found.append(
            "DIFFERENT PROTOCOLS: these rows are ranked among themselves only. They have "
            f"{'; '.join(_distinctions(group, groups)) or 'other problems'}."
        )
    if group.quick:
        found.append("QUICK evaluation: fewer problems, samples and tokens than a full one.")
    return (*found, *_grader_warnings(group), *data_warnings(group.rows))


def _grader_warnings(group: Group) -> list[str]:
    versions = sorted({result.grader_version for row in group.rows for result in row.results})
    if len(versions) == 1 or has_custom_reward(group.protocol):
        return []
    each = [
        f"version {version} graded "
        + listed([r for r in group.rows if any(e.grader_version == version for e in r.results)])
        for version in versions
    ]
    older = [e for row in group.rows for e in row.results if e.grader_version != versions[-1]]
    return [
        f"DIFFERENT GRADERS: {'; '.join(each)}. A difference may come from the grader alone. Grade "
        f"each older evaluation again, without sampling, as in `egrsd grade {older[0].folder}`, "
        "and add the new folders to `egrsd compare`."
    ]


def _distinctions(group: Group, groups: Sequence[Group]) -> list[str]:
    own, found = group.protocol, []
    for name in dict.fromkeys(name for other in groups for name in other.protocol):
        if name != "benchmarks" and any(o.protocol.get(name) != own.get(name) for o in groups):
            text = shown(own.get(name))
            found.append(f"{name} {text[-60:] if name in PATH_SETTINGS else text[:60]}")
    if any(set(other.benchmarks) != set(group.benchmarks) for other in groups):
        found.append(f"the benchmarks {', '.join(group.benchmarks)}")
    firsts = [other.rows[0].results[0].benchmarks for other in groups]
    for name, benchmark in group.rows[0].results[0].benchmarks.items():
        if len({first[name].fingerprint for first in firsts if name in first}) > 1:
            size = len(benchmark.per_problem.correct)
            found.append(f"{name} with {size:,} problems, contents {benchmark.fingerprint[:8]}")
    return found


def _notes(group: Group) -> tuple[str, ...]:
    rows = group.rows
    results = [result for row in rows for result in row.results]
    notes = ["Brackets are 95% intervals from resampling problems."]
    if any(len(row.seeds) > 1 for row in rows):
        notes[0] += " They also allow for the spread between seeds; ± is its standard deviation."
    if any(row.differences for row in rows):
        notes.append(
            "Within noise: the interval includes 0. Each interval stands alone, so about one in "
            "twenty excludes 0 by chance."
        )
    elif len(rows) > 1:
        notes.append(
            "No baseline is among these rows, so there are no differences. "
            "`egrsd compare --baseline` names one."
        )
    once = [row for row in rows if row.trainings == 1 and not row.configuration.untrained]
    twice = [row for row in rows if len(row.seeds) == 2]
    again = [row for row in rows if len(row.results) > len(row.seeds)]
    resampled = [row for row in rows if row.trainings == 1 and len(row.seeds) > 1]
    for which, text in (
        (once, "One training seed, so the intervals leave out how training varies"),
        (twice, "Two seeds say little of their spread, so the intervals are wide"),
        (resampled, "The seeds are those of the evaluation's sampling"),
        (again, "Several evaluations of one seed are averaged, and count as one"),
    ):
        if which:
            notes.append(f"{text}: {listed(which)}.")
    dtypes = sorted({str(r.environment["dtype"]) for r in results if "dtype" in r.environment})
    if len(dtypes) > 1:
        notes.append(f"Evaluated in different precisions: {', '.join(dtypes)}.")
    if failed := sum(b.failed_gradings for r in results for b in r.benchmarks.values()):
        notes.append(f"Gradings that were killed or failed, counted as wrong: {failed:,}.")
    if departures := dict.fromkeys(each for result in results for each in result.departures):
        notes.append(f"Not the paper's protocol: {'; '.join(departures)}.")
    return tuple(notes)
