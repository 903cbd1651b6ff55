"""Answers that have the gold's value only because they hand the question back."""

import math
import re

from egrsd_ds.rewards.notation import as_quantity, respelled, tidy
from egrsd_ds.rewards.structure import is_name, sides

# What sympy would work out for the model.
_TASK = re.compile(
    r"\\(?:i+nt|sum|prod|lim|det|gcd|lcm|max|min)(?![a-zA-Z])|vmatrix|\\frac\{d\}\{d"
    r"|(?<=\\operatorname\{)(?:lcm|gcd|tr|rank|det)"
)
_SYMBOL = re.compile(r"\\[a-zA-Z]+|\d+(?:\.\d+)?|[^\s{}()\[\]]")
_NUMBER = re.compile(r"-?[\d.,]+(?:\\?%|\*10\^-?\d+)?|-?(?:\d* ?\\frac(\d+) (\d+)|(\d+)[/:](\d+))")
_OPERATORS = "+-*/^_!"


def leaves_work_undone(given: str, wanted: str) -> bool:
    """Whether the result is still an integral, a sum or the like, where the gold's is not."""
    results = [sides(text)[0][-1] for text in (given, wanted)]
    return bool(set(_TASK.findall(results[0])) - set(_TASK.findall(results[1])))


def symbols_of(text: str) -> list[str]:
    """Its numbers, letters and operators, without their order or brackets."""
    text = re.sub(r"\\(?:cdot|times)\b|\*", " ", text).replace(r"\frac", "/")
    return sorted(_SYMBOL.findall(text))


def is_copied(given: str, wanted: str, question: str) -> bool:
    """Whether `given` is a whole formula of the question, and more than the gold respelled.

    `17 \\times 23` does not answer "What is 17 × 23?", nor `x^2-1` "Factor x^2-1".
    """
    if not question:
        return False
    terms = sides(given)[0]
    if len(terms) == 2 and is_name(terms[0]) and not sides(wanted)[1]:
        given = terms[1]
    value = as_quantity(given)[0]
    formula = _plain(value)
    if symbols_of(value) == symbols_of(as_quantity(wanted)[0]) and (
        value.count("(") == wanted.count("(") or not re.search("[a-z]", formula)
    ):
        return False
    if not re.search(r"[-+*/^!\\]", formula[1:]) and not formula.startswith("\\"):
        return False
    if (plain := _NUMBER.fullmatch(formula)) and math.gcd(
        *map(int, filter(None, plain.groups()))
    ) < 2:
        return False
    if len(terms) > 1 and _plain(wanted).endswith(formula):
        return False
    text = _plain(tidy(question))
    for found in re.finditer(re.escape(formula), text):
        before, after = text[max(found.start() - 1, 0) : found.start()], text[found.end() :][:1]
        if not any(c and (c.isalnum() or c in _OPERATORS + "\\()") for c in (before, after)):
            return True
    return False


def _plain(text: str) -> str:
    """Without braces, and with spaces only between words and numbers."""
    text = re.sub(r"\\(?:cdot|times)\b", "*", respelled(text)).replace(r"\div", "/")
    text = re.sub(r"(?<![a-zA-Z\\])([a-zA-Z]{2,})", r"§\1§", text.replace("}{", "¦"))
    return re.sub(r"[{} ]", "", text).replace("¦", " ")
