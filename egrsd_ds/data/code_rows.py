"""Rows for `--grader code`: a task, its tests and perhaps a solution.

- HumanEval, HumanEval+. Problem: `prompt`. Tests: `test` and `entry_point`. With `base_input` and
  `plus_input`, also those inputs, on which the reply must agree with the solution. Solution:
  `canonical_solution`.
- MBPP, its sanitized form, MBPP+. Problem: `text` or `prompt`. Tests: `test_list` and `test`, after
  `test_setup_code` and `test_imports`. Solution: `code`.
- APPS, TACO. Problem: `question`, `starter_code`. Tests: `input_output`, with or without `fn_name`.
  Solution: The first of `solutions` that compiles.
- CodeContests. Problem: `description`. Tests: `public_tests`, `private_tests` and
  `generated_tests`. Solution: The first of `solutions` in Python 3.
- LiveCodeBench. Problem: `question_content`, `starter_code`. Tests: `public_test_cases` and
  `private_test_cases`, whose pickle is parsed and never run.
- verl. Problem: `prompt`. Tests: `reward_model.ground_truth`, in any of these forms.
"""

from collections import Counter
from dataclasses import replace
from typing import Any

from egrsd_ds.config.data import DataSettings
from egrsd_ds.config.episodes import EpisodeSettings
from egrsd_ds.config.reward import GradingSettings
from egrsd_ds.data.cells import UnusableError
from egrsd_ds.data.columns import find, heads, plain_name
from egrsd_ds.data.load import ProblemSet, load_problems
from egrsd_ds.data.location import Row
from egrsd_ds.data.problem import Problem
from egrsd_ds.data.template import Template
from egrsd_ds.errors import UserError, without_advice
from egrsd_ds.rewards.code.extract import find_code
from egrsd_ds.rewards.code.layouts import SOLUTION_COLUMNS, STORED, Columns, as_data, read_suite
from egrsd_ds.rewards.code.scripts import as_opening, parsed
from egrsd_ds.rewards.code.suite import NoTests, Suite

PROBLEM_COLUMNS = (
    *("problem", "question", "question_content", "query", "prompt", "text", "description"),
    *("problem_description", "problem_statement", "instruction", "messages", "conversations"),
)
WHERE_TESTS_GO = (
    "--grader code needs tests in each row: a `tests` column of asserts or of inputs with outputs, "
    "or the columns of HumanEval, MBPP, APPS, CodeContests, LiveCodeBench or verl. Name another "
    "column with --answer-column."
)
_KEPT = heads("system", "system_prompt", "system_message", "tools", "prefill", "underway")
_KEPT |= heads("history", "chat_history", "conversation_history")
_CHATS = ("prompt", "messages", "conversations")
_NOTE = "code_tests_note"
_PYTHON_3 = (3, "PYTHON3")  # among CodeContests' languages


def load_gradable(
    settings: DataSettings,
    grading: GradingSettings,
    *,
    need_answer: bool = True,
    need_solution: bool = False,
    default_split: str = "train",
    episodes: EpisodeSettings | None = None,
    teacher_column: str | None = None,
) -> ProblemSet:
    """`load_problems`, with the rows read as this grader and such episodes need them."""
    if grading.grader == "code":
        return _load_code(settings, need_solution, default_split, episodes, teacher_column)
    return load_problems(
        settings,
        need_answer=need_answer and not grading.custom,
        need_solution=need_solution,
        keep_row=grading.custom,
        default_split=default_split,
        episodes=episodes,
        teacher_column=teacher_column,
    )


def _load_code(
    settings: DataSettings,
    need_solution: bool,
    default_split: str,
    episodes: EpisodeSettings | None,
    teacher_column: str | None,
) -> ProblemSet:
    if settings.dataset in ("demo", "demo-test"):
        raise UserError("The demo's problems have no tests, so --grader code needs a --dataset.")
    reader = _CodeRows(settings)
    require = tuple(name for name in settings.require if name != "answer")  # all have tests
    plain = replace(settings, answer_column=None, solution_column=None, require=require)
    try:
        data = load_problems(
            plain,
            need_answer=False,
            need_solution=need_solution,
            keep_row=True,
            default_split=default_split,
            adapt=reader.adapted,
            episodes=episodes,
            teacher_column=teacher_column,
        )
    except UserError as error:
        if reader.origins["tests"] or not reader.faults:
            raise
        raise UserError(
            f"{settings.dataset} has no row that can be graded: "
            + "; ".join(f"{count:,} with {fault}" for fault, count in reader.faults.most_common(3))
            + f". Its columns are: {', '.join(list(reader.columns)[:40])}. {WHERE_TESTS_GO}"
        ) from error
    if settings.solution_column and not reader.origins["solution"]:
        raise UserError(
            f"{data.source} has no solution in a column {settings.solution_column!r} "
            f"(--solution-column). Its columns are: {', '.join(list(reader.columns)[:40])}."
        )
    origins = {name: ", ".join(found) for name, found in reader.origins.items() if found}
    columns = {name: x for name, x in data.columns.items() if name != "answer"} | origins
    return replace(
        data,
        problems=list(map(_finished, data.problems)),
        columns=columns,
        unread=[x for x in data.unread if x.partition(".")[0] not in reader.read],
        warnings=[without_advice(x, lambda s: "--answer-column" in s) for x in data.warnings],
    )


def tests_of(row: Row, column: str | None) -> tuple[Suite, list[str], Columns]:
    """The row's tests, from `column` if one is named, with the columns that held them."""
    cells = Columns(row)
    try:
        if column is None:
            return *read_suite(cells), cells
        name, cell = find(row, (column,)) or ("", None)
        if not cell:
            raise NoTests(f"no tests in {column!r}")
        return read_suite(cells, cell)[0], [name], cells
    except NoTests as reason:
        raise UnusableError(str(reason)) from None


def solution_of(row: Row, suite: Suite, column: str | None = None) -> tuple[str, str]:
    """The row's solution as a reply that would pass, and its column."""
    for usual in (column,) if column else (*SOLUTION_COLUMNS, "extra_info.solution"):
        name, cell = find(row, (usual,)) or ("", None)
        if text := _one_solution(cell):
            code = None if "```" in text else find_code(text, suite)
            is_code = code is not None and code.written.strip() == text.strip()
            source = code.source.strip("\n").rstrip() if code and is_code else None
            return (text if source is None else f"```python\n{source}\n```"), name
    return "", ""


class _CodeRows:
    """Leaves of a row only what is asked and what is shown, so that no test gets into a prompt."""

    def __init__(self, settings: DataSettings) -> None:
        self._settings = settings
        template = settings.problem_template
        named = Template(template).columns if template else [settings.problem_column or ""]
        self._named = heads(*filter(None, named))
        self.origins: dict[str, dict[str, None]] = {"problem": {}, "solution": {}, "tests": {}}
        self.columns: dict[str, None] = {}
        self.read: set[str] = set()
        self.faults: Counter[str] = Counter()

    def adapted(self, row: Row) -> Row:
        self.columns |= dict.fromkeys(row)
        try:
            suite, held_in, cells = tests_of(row, self._settings.answer_column)
        except UnusableError as reason:
            self.faults[str(reason)] += 1
            raise
        solution, solved_in = solution_of(row, suite, self._settings.solution_column)
        kept = {name: x for name, x in row.items() if plain_name(name) in _KEPT | self._named}
        if not self._named:
            kept |= self._task(row)
        self.origins["tests"] |= dict.fromkeys(held_in)
        self.origins["solution"] |= dict.fromkeys(filter(None, [solved_in]))
        note = _note(suite, cells.text("starter_code"))
        self.read |= {*cells.read, *held_in, solved_in, *self.origins["problem"]}
        return (
            kept
            | ({"solution": solution} if solution else {})
            | {STORED: suite.as_text(), _NOTE: note}
        )

    def _task(self, row: Row) -> Row:
        """A chat stays in its column, for the reader of chats."""
        cells = [found for name in PROBLEM_COLUMNS if (found := find(row, (name,))) and found[1]]
        if not cells:
            return {}
        # A prompt that is only code may have its description beside it.
        name, cell = next((x for x in cells if not _is_code(x[1])), cells[0])
        self.origins["problem"][name] = None
        chat = as_data(cell)
        if isinstance(chat, list) and chat and all(isinstance(x, dict) for x in chat):
            return {name if plain_name(name) in _CHATS else "problem": chat}
        return {"problem": cell}


def _is_code(cell: Any) -> bool:
    return isinstance(cell, str) and as_opening(cell) is not None


def _one_solution(cell: Any) -> str:
    """Of several, the first that is Python 3."""
    cell = as_data(cell) if isinstance(cell, str) and cell.lstrip()[:1] in "[{" else cell
    if isinstance(cell, dict) and isinstance(cell.get("solution"), list):
        pairs = zip(cell.get("language") or (), cell["solution"], strict=False)
        cell = [text for language, text in pairs if language in _PYTHON_3]
    elif isinstance(cell, list):
        cell = [
            each.get("solution") if isinstance(each, dict) else each
            for each in cell
            if not isinstance(each, dict) or each.get("language") in _PYTHON_3
        ]
    if isinstance(cell, list):
        cell = next((x for x in cell if isinstance(x, str) and ("```" in x or parsed(x))), "")
    return cell.replace("\r\n", "\n") if isinstance(cell, str) and cell.strip() else ""


def _note(suite: Suite, starter: str) -> list[str]:
    """What the student must know to pass, and then the texts by which a problem says so itself."""
    if suite.is_program and not starter:
        return ["Read from standard input, and write to standard output.", "standard input"]
    if start := (starter or suite.opening).strip("\n").rstrip():
        return [f"Start from this code:\n```python\n{start}\n```", start.strip()]
    names = suite.names or [suite.entry]
    if suite.example and all(name in suite.example for name in names):
        note = f"Your code should pass this test:\n{suite.example}"
    else:
        note = f"Your code must define {' and '.join(f'`{name}`' for name in names)}."
    return [note, *(f"{name}(" for name in names)]


def _finished(problem: Problem) -> Problem:
    note, *signs = problem.row[_NOTE]
    said = " ".join(
        [problem.system, *(str(x.get("content")) for x in problem.history), problem.problem]
    )
    is_said = all("".join(sign.split()) in "".join(said.split()) for sign in signs)
    text = problem.problem if is_said else f"{problem.problem}\n\n{note}"
    return replace(problem, problem=text, answer="", row={STORED: problem.row[STORED]})
