"""Copies of a gold answer with one thing changed, which the grader ought to reject."""

import re
from collections.abc import Iterator
from string import ascii_uppercase

from egrsd_ds.rewards.choices import gold_choice, gold_letters
from egrsd_ds.rewards.extract import boxed_answer

_NUMBER = re.compile(r"\d+")
_OPERATOR = re.compile(r"[-+<>=]|\\(?:[lgn]eq?|pm|cup|approx)(?![a-zA-Z])")
_OPPOSITES = {"+": "-", "-": "+", "<": r"\le ", ">": r"\ge ", "=": "<", r"\approx": ">"}
_OPPOSITES |= {r"\le": "<", r"\ge": ">", r"\ne": "=", r"\pm": "+", r"\cup": r"\cap"}


def changed_answers(gold: str, options: tuple[str, ...] = ()) -> Iterator[str]:
    """Each number in turn with another last digit, then each sign and each relation.

    An option's letter becomes each other letter, several letters each lose one, and a gold
    with none of these gains a factor.
    """
    gold = boxed_answer(gold) or gold
    if choice := gold_choice(gold, options):
        yield from (c for c in ascii_uppercase[: len(options) or 4] if c != choice[0])
        return
    if letters := gold_letters(gold, options):
        yield from (letters.replace(letter, "") for letter in letters)
        return
    numbers, operators = list(_NUMBER.finditer(gold)), list(_OPERATOR.finditer(gold))
    for number in reversed(numbers):  # the result tends to come last
        last = number.end() - 1
        yield gold[:last] + "1234567898"[int(gold[last])] + gold[last + 1 :]
    for operator in operators:
        opposite = _OPPOSITES[operator[0].removesuffix("q")]
        yield gold[: operator.start()] + opposite + gold[operator.end() :]
    if leading := re.match(r"\$?(?=(?:0*\.?0*[1-9]|\\frac|\\sqrt|\\pi))", gold):
        yield f"{leading[0]}-{gold[leading.end() :]}"
    if not numbers and not operators:
        yield f"2 {gold}"
