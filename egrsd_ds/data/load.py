"""Settings to problems, with an account of every row that was left out."""

import hashlib
import json
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from egrsd_ds.config.data import (
    CHAT_READER,
    FIRST_READER,
    NEWEST_READER,
    SECOND_READER,
    DataSettings,
)
from egrsd_ds.config.episodes import EpisodeSettings
from egrsd_ds.config.method_types import Method
from egrsd_ds.data.cells import UnusableError, as_text, formula_errors
from egrsd_ds.data.chat_rows import ChatReader
from egrsd_ds.data.columns import find, heads, plain_name
from egrsd_ds.data.fields import FieldReader
from egrsd_ds.data.layouts import LayoutReader, Pending
from egrsd_ds.data.location import Location, Row
from egrsd_ds.data.problem import Problem
from egrsd_ds.data.sources import open_source
from egrsd_ds.data.unread import ColumnUse
from egrsd_ds.errors import UserError
from egrsd_ds.rewards.extract import last_boxed
from egrsd_ds.terminal import printable

_PLACES_SHOWN = 5
_COLUMNS_SHOWN = 40
_LONGEST_ANSWER = 400  # characters
# What JSON makes of \boxed, \frac, \times and the like when the backslash is not doubled.
_LOST_BACKSLASH = re.compile(r"\x08(?:oxed|egin|eta|inom)|\x0crac|\t(?:imes\b|heta\b|ext\{)")
_MONTH = "(?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)"
_SPREADSHEET_DATE = re.compile(rf"\d\d?(?:-|\. ){_MONTH}|{_MONTH}-\d\d")


@dataclass(frozen=True)
class ProblemSet:
    """The usable rows of a data set, in its order."""

    problems: Sequence[Problem]
    fingerprint: str  # of the content used, whatever its path and file format
    source: str
    columns: Mapping[str, str] = field(default_factory=dict)  # field -> where it was taken from
    warnings: Sequence[str] = ()
    unread: Sequence[str] = ()  # the columns of which nothing was used

    def summary(self) -> str:
        chosen = "; ".join(f"{name}: {origin}" for name, origin in self.columns.items())
        chosen += f"; unread: {_listed(self.unread)}" if self.unread else ""
        count = _count(len(self.problems), "problem")
        return f"{count} from {self.source}" + (f" [{chosen}]" if chosen else "")


def needed_fields(method: Method, own_reward: bool, require: Iterable[str]) -> frozenset[str]:
    """What a row must have for a run to train on it."""
    answer = ["answer"] if method.needs_answer and not own_reward else []
    solution = ["solution"] if method.needs_solution else []
    return frozenset((*answer, *solution, *require))


def gradable(problem: Problem) -> bool:
    """Whether it has a gold answer, or the row that is kept for a reward function."""
    return bool(problem.answer or problem.row)


def rows_used(problems: Sequence[Problem]) -> dict[str, Any]:
    """Which problems these are, whichever of their other columns are read."""
    return {"count": len(problems), "fingerprint": _fingerprint(x.asked() for x in problems)}


def load_problems(
    settings: DataSettings,
    *,
    need_answer: bool = True,
    need_solution: bool = False,
    keep_row: bool = False,
    default_split: str = "train",
    adapt: Callable[[Row], Row] | None = None,
    episodes: EpisodeSettings | None = None,
    teacher_column: str | None = None,
) -> ProblemSet:
    """Read `settings.dataset`. Rows that lack what is needed are left out and reported.

    `keep_row` keeps every column, in `Problem.row`. `default_split` is read where there are
    several and the settings name none. `adapt` rewrites each row before it is read, and leaves one
    out by raising `UnusableError`. `episodes` may need `Problem.columns`, and may set the task
    themselves. `teacher_column` fills `Problem.teacher`, in the rows that have it.
    """
    if settings.dataset in ("demo", "demo-test"):
        from egrsd_ds.demo.task import demo_problems

        demo = demo_problems("train" if settings.dataset == "demo" else "test")
        return ProblemSet(demo, _fingerprint(demo), settings.dataset)

    need_answer = need_answer or "answer" in settings.require
    need_solution = need_solution or "solution" in settings.require
    keep_columns = episodes is not None and episodes.reads_rows
    need_problem = episodes is None or episodes.environment is None
    reader = FieldReader(settings, need_answer, need_solution, need_problem=need_problem)
    layouts = None if settings.reader == FIRST_READER else LayoutReader(settings, reader)
    version = settings.reader or NEWEST_READER
    chats = ChatReader(layouts, reader, need_answer) if layouts and version >= CHAT_READER else None
    naming = (teacher_column,) if teacher_column else ()

    def wanted(column: str) -> bool:
        return (chats or layouts or reader).wanted(column) or plain_name(column) in heads(*naming)

    warnings: list[str] = []
    whole = keep_row or keep_columns
    source, records = open_source(settings, default_split, wanted, whole, warnings.append)
    columns = ColumnUse()
    left_out, doubted = _Tally(), _Tally()
    rows: list[Pending] = []
    extras: list[dict[str, Any]] = []  # fields of each problem that come from its row as it was
    for where, row in records:
        columns.see(row)
        if version > SECOND_READER and (failed := formula_errors(row)):
            row = row | dict.fromkeys(failed)
            if read := [name for name in failed if wanted(name)]:
                doubted.add(f"A formula's error in {read[0]!r} is read as empty", where)
        original = row
        try:
            row = adapt(row) if adapt else row
            if layouts:
                rows.append((chats or layouts).read(row, where, keep_row))
            else:
                rows.append(Pending(where, reader.draft(row, keep_row)))
        except UnusableError as reason:
            left_out.add(str(reason), where)
        else:
            extras.append({"columns": original} if keep_columns else {})
            if named := naming and find(original, naming):
                extras[-1]["teacher"] = as_text(named[1]).strip()
                columns.read.add(named[0].partition(".")[0])
            columns.inspect(row, rows[-1].draft, rows[-1].options is not None)
    if layouts:
        if layouts.missing and rows:
            raise UserError(
                f"{source} has no column {layouts.missing[0]!r} (--problem-template). Its columns "
                f"are: {_listed(list(columns.names))}. Write braces that are only text twice."
            )
        (chats or layouts).settle(rows, warnings.append)
    problems: list[Problem] = []
    for each, extra in zip(rows, extras, strict=True):
        columns.read |= each.draft.columns
        try:
            problem = reader.finish(each.draft, str(each.where) if whole or naming else "")
            problems.append(replace(problem, **extra) if extra else problem)
        except UnusableError as reason:
            left_out.add(str(reason), each.where)
        else:
            if doubt := each.draft.doubt or _doubt(problems[-1], need_answer):
                doubted.add(doubt, each.where)

    if not problems and not left_out.counts:
        raise UserError(f"{source} has no rows.")
    total = len(problems) + left_out.counts.total()
    reports = [
        f"Left out {count:,} of {_count(total, 'row')} for having {reason}: {places}."
        for reason, count, places in left_out.entries()
    ]
    names = list(columns.names)
    _require_rows(source, reader, names, left_out.counts, reports, bool(problems), settings.require)
    if need_problem:  # an environment is given every column, and may well ask of them
        warnings += columns.warnings(is_first_reader=layouts is None)
    warnings += reports
    warnings += [f"{doubt} in {_count(n, 'row')}: {at}." for doubt, n, at in doubted.entries()]
    chosen = {name: _origins(counts) for name, counts in reader.used.items()}
    unread = columns.unread()
    return ProblemSet(problems, _fingerprint(problems), source, chosen, tuple(warnings), unread)


class _Tally:
    """How many rows had each fault, and where the first few are."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._places: dict[str, list[Location]] = {}

    def add(self, fault: str, where: Location) -> None:
        self.counts[fault] += 1
        if self.counts[fault] <= _PLACES_SHOWN:
            self._places.setdefault(fault, []).append(where)

    def entries(self) -> Iterable[tuple[str, int, str]]:
        for fault, places in self._places.items():
            count = self.counts[fault]
            shown = [
                f"{at.unit} {at.number}" if i and at.source == places[i - 1].source else str(at)
                for i, at in enumerate(places)
            ]
            more = f" and {count - len(places):,} more" if count > len(places) else ""
            yield fault, count, ", ".join(shown) + more


def _doubt(problem: Problem, graded: bool) -> str | None:
    """What looks wrong with a row that is used all the same."""
    if graded and len(problem.answer) > _LONGEST_ANSWER:
        return "The answer is a long text that no completion is likely to equal"
    if graded and _has_lost_row_breaks(problem):
        return (
            "The answer is a matrix that has lost the \\\\ between its rows, so a correct one "
            "scores 0 (give the solution's column as --answer-column to take its box)"
        )
    if _SPREADSHEET_DATE.fullmatch(problem.answer):
        return "The answer looks like a fraction that a spreadsheet turned into a date"
    for text in (problem.problem, problem.solution, problem.answer):
        if ("\t" in text or "\b" in text or "\f" in text) and _LOST_BACKSLASH.search(text):
            return "A LaTeX command has lost its backslash (JSON needs \\\\frac for \\frac)"
    return None


def _has_lost_row_breaks(problem: Problem) -> bool:
    """The normaliser behind some copies of MATH, verl's among them, turns \\\\ into \\."""
    if "\\begin" not in problem.answer or "\\\\" in problem.answer:
        return False
    return "\\\\" in (last_boxed(problem.solution) or "")


def _require_rows(
    source: str,
    reader: FieldReader,
    columns: list[str],
    reasons: Counter[str],
    reports: list[str],
    any_left: bool,
    require: Sequence[str],
) -> None:
    """Refuses a flag that names no column, and a data set with nothing usable in it."""
    there = f"Its columns are: {_listed(columns)}."
    for name, column in reader.flagged.items():
        if name not in reader.found:
            raise UserError(f"{source} has no column {column!r} (--{name}-column). {there}")
    if any_left:
        return
    reason = reasons.most_common(1)[0][0]
    name = next((name for name in ("answer", "solution") if name in reason), "problem")
    remedy = f"Name the {name}'s column with --{name}-column."
    if name == "problem":
        remedy += " --problem-template builds it from several."
    if name == "solution" and "answer" in reader.found:
        remedy += f" To show the teacher the answer: --solution-column {reader.found['answer']}"
    if name == "answer" and "solution" in reader.found:
        remedy += (
            f" If the solutions are bare answers: --answer-column {reader.found['solution']}; "
            "otherwise end each with \\boxed{...} or a #### line."
        )
    if name in require:
        remedy += f" Or leave out --require {name}."
    elif name == "answer":
        remedy += " With --reward-function, rows need no answer."
    if name not in reader.found and reader.names[name]:
        raise UserError(f"{source} has no {name} column. {there} {remedy}")
    raise UserError(f"{source} has no usable row. {' '.join(reports)} {there} {remedy}")


def _listed(columns: Sequence[str]) -> str:
    names = [name if len(name) <= 60 else name[:57] + "..." for name in columns[:_COLUMNS_SHOWN]]
    return printable(", ".join(names)) + (", ..." if len(columns) > len(names) else "")


def _origins(counts: Counter[str]) -> str:
    if len(counts) == 1:
        return next(iter(counts))
    return ", ".join(f"{origin} ({_count(n, 'row')})" for origin, n in counts.most_common())


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _fingerprint(problems: Iterable[Problem]) -> str:
    digest = hashlib.sha256()
    for problem in problems:
        kept = problem.columns or problem.row
        cells = kept and sorted((k, t) for k, v in kept.items() if (t := as_text(v)))
        row = json.dumps(cells) if cells else ""
        texts = problem.problem, problem.solution, problem.answer, problem.system, row
        shown = [json.dumps(problem.demonstration, sort_keys=True)] if problem.demonstration else []
        shown += [f"teacher {problem.teacher}"] if problem.teacher else []
        for text in (*texts, *problem.context_key, *shown):
            data = text.encode()
            digest.update(b"%d:%b" % (len(data), data))
    return digest.hexdigest()
