"""Reads `--teacher-examples`: the few-shot turns that only the teacher sees."""

from collections.abc import Sequence
from typing import Any

from egrsd_ds.config.data import DataSettings
from egrsd_ds.data.cells import UnusableError, as_chat
from egrsd_ds.data.columns import find
from egrsd_ds.data.load import load_problems
from egrsd_ds.data.problem import Problem
from egrsd_ds.data.sources import open_source
from egrsd_ds.errors import UserError, without_flags

_CHAT_COLUMNS = ("messages", "conversations")
_FORMS = (
    "Give rows with a `prompt` and its `completion`, or chat messages in which the user and the "
    "assistant take turns."
)


def read_examples(source: str | None) -> tuple[Problem, ...]:
    """Each example's question as `problem` and its reply as `solution`, in the file's order.

    There are few and each counts, so one that cannot be used is an error.
    """
    if not source:
        return ()
    try:
        return _read(DataSettings(dataset=source))
    except UserError as error:
        cause = without_flags(str(error))
        raise type(error)(f"--teacher-examples: {cause} {_FORMS}") from error


def _read(settings: DataSettings) -> tuple[Problem, ...]:
    records = list(open_source(settings, "train", lambda column: True, True, lambda _: None)[1])
    if records and all(_is_message(row) for _, row in records):
        return _exchanges([row for _, row in records], settings.dataset)
    chats = [(where, find(row, _CHAT_COLUMNS)) for where, row in records]
    if chats and all(found and isinstance(found[1], list) for _, found in chats):
        return tuple(x for at, found in chats if found for x in _exchanges(found[1], str(at)))
    rows = load_problems(settings, need_answer=False).problems
    examples = tuple(Problem(row.problem, row.solution or row.answer) for row in rows)
    if lacking := len(records) - sum(bool(example.solution) for example in examples):
        raise UserError(f"{lacking} of the rows of {settings.dataset} lack a question or a reply.")
    return examples


def _is_message(row: Any) -> bool:
    try:
        return as_chat(row) is not None
    except UnusableError:
        return True  # `_exchanges` says what is wrong with it


def _exchanges(messages: Sequence[Any], where: str) -> tuple[Problem, ...]:
    examples = []
    for at in range(0, len(messages), 2):
        try:
            turns = [as_chat(message) for message in messages[at : at + 2]]
        except UnusableError:
            turns = []
        if any(turn and turn.system for turn in turns):
            raise UserError(
                f"{where} has a system message, which belongs in --teacher-system-prompt."
            )
        question, reply = [*turns, None, None][:2]
        if not (question and question.user and reply and reply.assistant):
            raise UserError(
                f"In {where}, message {at + 1} is not a user's text with the assistant's after it."
            )
        examples.append(Problem(question.user, reply.assistant))
    return tuple(examples)
