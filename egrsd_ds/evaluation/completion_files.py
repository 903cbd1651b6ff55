"""Reads completions that were made elsewhere, as samples to be graded.

The columns are picked from the first row, unless a flag names them:

- `--completion-column`: `completion`, `response`, `generation`, `output`, `prediction`, their
  plurals, `generated_text`, `model_output`, `message_content`; else such a field (or `solution`)
  inside each nested object; else the reply in `messages`.
- `--answer-column`: `gold`, `gold_answer`, `ground_truth`, `gtruth_answer`, `answer`, `target`;
  else the end of `solution`.
- `--problem-column`: `problem`, `question`, `prompt`; optional.
- `--reasoning-column`: `message_thinking`, `reasoning_content`; optional.

A flag can name a nested field, as in `a.b.0`. A list of completions, or several rows with the same
problem, are samples of one problem. Several completion columns are scored apart. An empty
completion is wrong, and a row with no gold answer is left out and reported. Add `--reasoning-open`
if the prompts ended with `<think>`. Without a tokenizer the lengths are unknown, so there is no
AvgLen or Eff.
"""

import itertools
import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from egrsd_ds.config.data import DataSettings
from egrsd_ds.config.evaluation import CompletionFileSettings
from egrsd_ds.data.cells import UnusableError, as_chat, as_text, formula_errors
from egrsd_ds.data.code_rows import PROBLEM_COLUMNS, WHERE_TESTS_GO, solution_of, tests_of
from egrsd_ds.data.columns import USUAL_NAMES, column_names, find, plain_name
from egrsd_ds.data.fields import FieldReader
from egrsd_ds.data.labels import file_label, plain_label
from egrsd_ds.data.location import Row
from egrsd_ds.data.problem import Problem
from egrsd_ds.data.records import read_records
from egrsd_ds.data.rival_golds import disagreement, other_gold
from egrsd_ds.errors import UserError
from egrsd_ds.evaluation.sample_grading import storable
from egrsd_ds.evaluation.samples_file import Sample
from egrsd_ds.rewards.code.layouts import STORED, TEST_COLUMNS

logger = logging.getLogger(__name__)

_SINGULAR = ("completion", "response", "generation", "output", "prediction")
_COMPLETIONS = (
    *(name + end for name in _SINGULAR for end in ("", "s")),
    *("generated_text", "model_output", "model_response", "model_solution", "message_content"),
)
# `answer` comes late: beside any of the others it is likely to be the model's.
_GOLDS = ("gold", "gold_answer", "ground_truth", "gtruth_answer", "gt", "expected_answer")
_USUAL = {
    "answer": (*_GOLDS, "reference_answer", *USUAL_NAMES["answer"], "reference", "correct_answer"),
    "problem": USUAL_NAMES["problem"],
    "reasoning": ("message_thinking", "reasoning_content"),
}
_USUAL_FOR_CODE = {"answer": (), "problem": PROBLEM_COLUMNS}


def read_completions(
    path: Path, settings: CompletionFileSettings, *, own_reward: bool, grader: str = "math"
) -> Iterator[Sample]:
    """Each completion column is a benchmark, and rows with one problem are its samples."""
    is_code = grader == "code"
    flagged = [settings.problem_column, settings.answer_column, *settings.completion_column]
    known = {
        plain_name(name)
        for name in itertools.chain(filter(None, flagged), _COMPLETIONS, *_USUAL.values())
    } | set(map(plain_name, TEST_COLUMNS if is_code else ()))
    records = read_records(
        path,
        encoding=settings.encoding,
        wanted=lambda name: plain_name(name) in known,
        all_columns=True,
        warn=logger.warning,
    )
    first = next(records, None)
    if first is None:
        raise UserError(f"{path} has no rows.")
    completions, columns = _columns(path, first[1], settings, own_reward, is_code)
    labels = [plain_label(name) for name in completions] if completions[1:] else [file_label(path)]
    reader = FieldReader(DataSettings(), need_answer=not own_reward, need_solution=False)
    indices: dict[object, int] = {}
    numbers: Counter[tuple[str, int]] = Counter()
    faults: dict[str, list[str]] = {}
    for where, row in itertools.chain([first], records):
        cells = {field: _cell(row, name) for field, name in columns.items()}
        cells |= dict.fromkeys(formula_errors(cells))
        other = (
            None if settings.answer_column or is_code else other_gold(row, columns.get("answer"))
        )
        if other and other not in completions and plain_name(other) != "answer":  # the model's
            faults.setdefault(disagreement(columns["answer"], other), []).append(str(where))
        question = _question(cells.get("problem"))
        try:  # a row of its own, so that no completion can be taken for the gold answer
            if is_code:
                problem = _with_tests(row, settings.answer_column, completions)
            else:
                parts = {"answer": cells.get("answer"), "solution": cells.get("solution")}
                problem = reader.problem({"problem": "?", **parts}, keep_row=False)
        except UnusableError as reason:
            faults.setdefault(f"Left out for having {reason}", []).append(str(where))
            continue
        gold = problem.row.get(STORED, problem.answer)
        index = indices.setdefault((question, gold) if question or is_code else where, len(indices))
        for label, column in zip(labels, completions, strict=True):
            for text in _texts(_cell(row, column)):
                if not text:
                    faults.setdefault("Counted as wrong for being empty", []).append(str(where))
                if reasoning := as_text(cells.get("reasoning")):
                    text = f"<think>\n{reasoning}\n</think>\n\n{text}"
                yield Sample(
                    benchmark=label,
                    problem_index=index,
                    sample_index=numbers[label, index],
                    problem=question,
                    gold=problem.answer,
                    solution=problem.solution,
                    completion=text,
                    finished=_cell(row, "finish_reason") != "length",
                    reasoning_open=settings.reasoning_open,
                    row=storable(row) if own_reward else problem.row,
                )
                numbers[label, index] += 1
    for fault, places in faults.items():
        logger.warning("%s: %d, the first at %s.", fault, len(places), places[0])
    if not indices and is_code:
        raise UserError(f"{path} has no row with usable tests. {WHERE_TESTS_GO}")
    if not indices:
        raise UserError(f"{path} has no row with a gold answer. Name it with --answer-column.")


def _with_tests(row: Row, column: str | None, completions: Sequence[str]) -> Problem:
    """No completion may pass for the solution, which has a say in what the tests are."""
    written = set(completions) - {"canonical_solution"}
    others = {name: value for name, value in row.items() if name not in written}
    suite = tests_of(others, column)[0]
    return Problem("?", solution_of(others, suite)[0], row={STORED: suite.as_text()})


def _columns(
    path: Path, row: Row, settings: CompletionFileSettings, own_reward: bool, is_code: bool
) -> tuple[list[str], dict[str, str]]:
    """The completions' columns, and the others by field, going by the first row."""
    there = f"Its columns are: {', '.join(itertools.islice(column_names(row), 40))}."

    def column(field: str, given: str | None, usual: Sequence[str]) -> str | None:
        found = find(row, (given,) if given else usual)
        if given and not found:
            raise UserError(f"{path} has no column {given!r} (--{field}-column). {there}")
        return found[0] if found else None

    named = [str(column("completion", name, ())) for name in settings.completion_column]
    completions = list(dict.fromkeys(named)) or _usual_completions(row)
    if not completions:
        raise UserError(f"{path} has no completion column. {there} Use --completion-column.")
    others = {name: value for name, value in row.items() if name not in completions}
    columns = {}
    for field, usual in (_USUAL | (_USUAL_FOR_CODE if is_code else {})).items():
        given = getattr(settings, f"{field}_column")
        found = find(row if field == "problem" else others, usual)
        if name := column(field, given, ()) or (found[0] if found else None):
            columns[field] = name
    if solution := find(others, USUAL_NAMES["solution"]):
        columns["solution"] = solution[0]
    if not (own_reward or is_code) and not columns.keys() & {"answer", "solution"}:
        raise UserError(f"{path} has no gold answer's column. {there} Use --answer-column.")
    chosen = "; ".join(f"{field}: {name}" for field, name in columns.items())
    logger.info("Grading %s [completion: %s; %s]", path, ", ".join(completions), chosen)
    return completions, columns


def _usual_completions(row: Row) -> list[str]:
    """A usual name, else one inside each object (as with a column for each model), else a chat."""
    if (found := find(row, _COMPLETIONS)) and not isinstance(found[1], dict):
        return [found[0]]
    nested = [
        f"{name}.{inner[0]}"
        for name, value in row.items()
        if isinstance(value, dict) and name not in ("extra_info", "reward_model", *_GOLDS)
        if (inner := find(value, (*_COMPLETIONS, "solution", "text", "content")))
    ]
    chat = find(row, ("messages", "conversations"))
    return nested or ([chat[0]] if chat else [])


def _cell(row: Row, name: str) -> Any:
    return (find(row, (name,)) or (None, None))[1]


def _question(cell: Any) -> str:
    try:
        chat = as_chat(cell)
    except UnusableError:
        chat = None
    return chat.user if chat else as_text(cell)


def _texts(cell: Any) -> list[str]:
    """A cell holds one completion, a chat that ends with one, or a list of them."""
    if not isinstance(cell, list) or not cell:
        return [as_text(cell)]
    if isinstance(cell[-1], dict) and cell[-1].keys() & {"role", "from"}:
        last = cell[-1]
        is_reply = last.get("role", last.get("from")) not in ("user", "human", "system")
        return [as_text(last.get("content", last.get("value"))) if is_reply else ""]
    return [text for item in cell for text in _texts(item)]
