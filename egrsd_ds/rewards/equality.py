"""Whether two answers are equal. This may take for ever, so only worker processes import it."""

import logging
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import math_verify
import sympy

from egrsd_ds.rewards import units, values
from egrsd_ds.rewards.choices import (
    gold_choice,
    gold_letters,
    names_option,
    same_choice,
    same_letters,
)
from egrsd_ds.rewards.extract import boxed_answer
from egrsd_ds.rewards.notation import (
    as_quantity,
    is_prose,
    plain_integer,
    squeezed,
    tidy,
    ungrouped,
)
from egrsd_ds.rewards.regions import flipped, same_region
from egrsd_ds.rewards.restating import is_copied, leaves_work_undone, symbols_of
from egrsd_ds.rewards.structure import (
    bracketed,
    builder,
    is_name,
    items,
    listed,
    same_name,
    sides,
    split,
)

values.forbid_eval()
logging.getLogger("math_verify").setLevel(logging.ERROR)  # it warns that its own timeout is off

_EQUALS = {"=", r"\approx", r"\in"}
_WORDS = re.compile(r"\(?([^\W\d_]+(?:[ '-][^\W\d_]+)*)\)?")
_IN_BASE = re.compile(r"\(?(-?[0-9A-F.]*\d[0-9A-F.]*)\)?(?:_\{?(\d+)\}?)?")
_CLOCK = re.compile(r"0?(\d{1,2}):([0-5]\d)(?:\\text\{)?(?:([ap])\.?m\.?)?\}?")
_FUNCTION = re.compile(r"\\(?:arc)?(?:sin|cos|tan|cot|sec|csc|ln|log|exp)")


@dataclass(frozen=True)
class Found:
    """What math-verify's own search took for the answer."""

    text: str
    correct: bool


def equal(answer: str, gold: str, problem: str = "", options: Sequence[str] = ()) -> bool:
    """Whether `answer`, as a whole, says the same as `gold`, and is no copy of the `problem`."""
    if answer.strip() == gold.strip():
        return bool(tidy(gold))
    gold = boxed_answer(gold) or gold
    if choice := gold_choice(gold, options):
        return same_choice(answer, choice, options, _equal)
    if letters := gold_letters(gold, options):
        return same_letters(answer, letters, options)
    if names_option(answer, gold, options, _equal):
        return True
    return _equal(answer, gold) and not is_copied(tidy(answer), tidy(gold), problem)


def search(completion: str, gold: str) -> Found | None:
    """The lenient rule: let math-verify look for an answer anywhere in the completion."""
    found = math_verify.parse(completion, parsing_timeout=None)
    if not found:
        return None
    text = str(found[-1])  # the list holds the expression, if it parsed, and then its text
    spellings = [text] if isinstance(found[0], str) else [text, sympy.latex(found[0])]
    return Found(text, any(equal(spelling, gold) for spelling in spellings))


def _equal(answer: str, gold: str) -> bool:
    given, wanted = tidy(answer), tidy(units.with_unit_marked(gold))
    if not given or not wanted:
        return False
    if squeezed(given) in (squeezed(wanted), squeezed(tidy(gold))):
        return True
    a, b = _WORDS.fullmatch(given), _WORDS.fullmatch(wanted)
    if a and b and r"\text" in answer + gold and " " not in a[1] + b[1]:
        return a[1].casefold() == b[1].casefold()  # `\text{on}` is no product, as `xy` is
    if leaves_work_undone(given, wanted):
        return False
    wanted = ungrouped(wanted)
    # Where the gold is a list, `60,120` is one too.
    if plain_integer(given) is None or "," not in wanted:
        given = ungrouped(given)
    try:
        return _same(wanted, _with_constant_of(wanted, given))
    except (TypeError, ValueError, AttributeError, ArithmeticError, NotImplementedError):
        return False  # sympy's ways to refuse nonsense, such as a matrix plus a number


def _same(wanted: str, given: str) -> bool:
    """Lists, sets and all that they hold."""
    if squeezed(wanted) == squeezed(given):
        return True
    if (verdict := same_region(wanted, given)) is not None:
        return verdict
    ours, theirs = items(wanted), items(given)
    if len(ours) == len(theirs) == 1:
        return _same_statement(ours[0], theirs[0])
    joints = listed(wanted)[1], listed(given)[1]
    if all(joints) and joints[0] != joints[1] and re.search(r"[<>]|\\[lgn]e\b", wanted):
        return False
    names = [{sides(item)[0][0] for item in each if sides(item)[1]} for each in (ours, theirs)]
    # Values that only their place tells apart keep their order: `(1, 2)`, or `x=1, y=2`.
    ordered = len(names[0]) > 1 and not names[1]
    if 1 in (len(ours), len(theirs)):
        if r"\{" in wanted + given or r"\pm" in wanted + given or len(names[len(ours) == 1]) == 1:
            return False
        ours, theirs, ordered = _coordinates(ours), _coordinates(theirs), True
    if len(ours) != len(theirs):
        return False
    if ordered:
        return all(map(_same_statement, ours, theirs))
    for item in ours:
        alike_first = sorted(theirs, key=lambda other: other != item)
        match = next((other for other in alike_first if _same_statement(item, other)), None)
        if match is None:
            return False
        theirs.remove(match)
    return True


def _coordinates(found: list[str]) -> list[str]:
    if len(found) > 1:
        named = all(re.match("[a-dxyz] ?=", item) for item in found)
        return sorted(found) if named else found
    brackets, entries = bracketed(found[0]) or ("", [])
    return entries if brackets == "()" else []


def _same_statement(wanted: str, given: str) -> bool:
    """A value, an equation or an inequality."""
    if squeezed(wanted) == squeezed(given):
        return True
    (ours, relations), (theirs, others) = sides(wanted), sides(given)
    if not relations and not others:
        return _same_term(wanted, given)
    if {*relations, *others} <= _EQUALS:
        ours, theirs = _name_first(ours), _name_first(theirs)
        if _same_result(ours, theirs, rounded=r"\approx" in relations):
            return True
    readings = [(theirs, others), (theirs[::-1], [flipped(each) for each in others[::-1]])]
    for terms, signs in readings:
        if signs != relations:
            continue
        # `2x = 10` may be the question to which `x = 5` is the answer.
        is_solved = any(map(is_name, ours)) and any(values.number(s) is not None for s in ours)
        if len(ours) == 2 and not is_solved and _rearranged(ours, terms, relations[0]):
            return True
        if all(map(_same_subject if set(relations) <= _EQUALS else _same_term, ours, terms)):
            return True
    return False


def _name_first(terms: list[str]) -> list[str]:
    backwards = len(terms) == 2 and is_name(terms[1]) and plain_integer(terms[0]) is not None
    return terms[::-1] if backwards else terms


def _same_result(ours: list[str], theirs: list[str], *, rounded: bool) -> bool:
    r"""Chains such as `x = \frac13 \approx 0.33`, of which every link must hold."""
    ours = [term for term in ours if term]  # nothing stands before `\approx 3`
    theirs = [term for term in theirs if term]
    if not ours or not theirs:
        return False
    question, exact, sides_given, is_bare = "", None, len(theirs), len(ours) == 1
    if len(ours) > 1 and is_name(ours[0]):
        if len(theirs) > 1 and is_name(theirs[0], sums=True):
            if not same_name(ours[0], theirs[0]):
                return False
            theirs = theirs[1:]
        ours = ours[1:]
    elif len(ours) > 1:  # the left side is what was to be worked out
        if values.number(ours[0]) is None and not _same_term(ours[0], ours[-1]):
            return False
        if not rounded or _FUNCTION.match(ours[0]):
            question, exact, ours = ours[0], values.number(ours[0]), ours[1:]
            if len(theirs) > 1 and not _same_subject(question, theirs[0]):
                return False
            theirs = theirs[len(theirs) > 1 :]
        elif len(theirs) > 1 and is_name(theirs[0]):
            theirs = theirs[1:]
    elif len(theirs) > 1 and is_name(theirs[0], sums=theirs[-1] != "0"):
        theirs = theirs[1:]
    if len(ours) == 1 and len(theirs) > 1 and not question and _unknowns(theirs[0], ours[0]):
        is_working = sides_given > 2 or (is_bare and _is_formula(theirs[0]))
        theirs = theirs[1:] if is_working else theirs
    if any(is_copied(term, ours[-1], question) for term in theirs):
        return False
    if exact is None:
        exact = values.number(as_quantity(ours[0])[0])
    return _links_hold(ours, theirs, exact)


def _links_hold(ours: list[str], theirs: list[str], exact: object) -> bool:
    """One of the answer's sides is the gold's, and each other one is too or differs by rounding."""
    matched = [term for term in theirs if any(_same_term(own, term) for own in ours)]
    gold_places = _places(ours[-1])
    if len(ours) > 1 and gold_places:
        alike = [term for term in theirs if _places(term) == gold_places]
        if not all(_same_term(ours[-1], term) for term in alike):
            return False
    if not matched:  # more digits than the gold's own rounding
        return bool(gold_places) and all(
            (_places(term) or 0) > (gold_places or 0) and _rounds_to(exact, term) for term in theirs
        )
    return all(
        term in matched
        or _rounds_to(exact, term)
        or (len(ours) == 1 and bool(gold_places) and _rounds_to(_amount(term), ours[0]))
        for term in theirs
    )


def _unknowns(term: str, gold: str) -> set[str]:
    return set(filter(str.isalpha, symbols_of(term))) - set(symbols_of(gold))


def _is_formula(term: str) -> bool:
    r"""A product such as `\pi r^2`, unlike the left side of an equation that is to be solved."""
    return len(split(term, "[-+]")[0]) == 1 and len(_unknowns(term, "")) + ("\\pi" in term) > 1


def _amount(term: str) -> object:
    return values.number(as_quantity(term)[0])


def _places(term: str) -> int | None:
    """How many decimal places a plain number has."""
    found = re.fullmatch(r"[-+]?\d*(?:\.(\d+))?", as_quantity(term)[0])
    return len(found[1] or "") if found else None


def _rounds_to(value: object, term: str) -> bool:
    places, rounded = _places(term), _amount(term)
    if value is None or places is None or rounded is None:
        return False
    return bool(abs(sympy.S(value) - rounded) * 2 * 10**places <= 1)


def _same_subject(wanted: str, given: str) -> bool:
    """Equal and built of the same symbols: `1=1` does not say that `3+4=7`."""
    return symbols_of(wanted) == symbols_of(given) and _same_term(wanted, given)


def _rearranged(ours: list[str], theirs: list[str], relation: str) -> bool:
    """Whether terms have only changed sides, or both sides were multiplied by a constant."""
    a, b, c, d = parsed = [values.parse(term) for term in (*ours, *theirs)]
    if relation == r"\in" or any(each is None or each.is_Matrix for each in parsed):
        return False
    factor = values.factor_between(a - b, c - d, clear_fractions=relation == "=")
    return factor is not None and (relation in ("=", r"\ne") or bool(factor.is_positive))


def _same_term(wanted: str, given: str) -> bool:
    """One side of a statement: a tuple, an interval, words, or a value with its unit."""
    if squeezed(wanted) == squeezed(given):
        return True
    if (verdict := _same_notation(wanted, given)) is not None:
        return verdict
    (wanted, our_unit), (given, their_unit) = as_quantity(wanted), as_quantity(given)
    if not our_unit:
        wanted, our_unit = units.split_same(wanted, their_unit)
    if not their_unit:
        given, their_unit = units.split_same(given, our_unit)
    if not their_unit and values.number(wanted) is not None:
        given, their_unit = units.split_letter(given)  # the m of `12 m` is no variable
    if units.conflict(our_unit, their_unit):
        return False
    if (verdict := _same_collection(wanted, given)) is not None:
        return verdict
    ours, theirs = values.parse(wanted), values.parse(given)
    if ours is None or theirs is None:
        a, b = (
            squeezed(re.sub(rf"{units.TEXT}\{{([^{{}}]*)\}}", r"\1", t)) for t in (wanted, given)
        )
        return a == b or (is_prose(wanted) and a.casefold() == b.casefold())
    return values.same_value(ours, theirs)


def _same_collection(wanted: str, given: str) -> bool | None:
    if (verdict := same_region(wanted, given)) is not None:
        return verdict
    if (ours := builder(wanted)) and (theirs := builder(given)):
        return ours[0] == theirs[0] and _same(ours[1], theirs[1])
    parts = split(wanted, r"\\cup\b")[0], split(given, r"\\cup\b")[0]
    a, b = bracketed(wanted), bracketed(given)
    if len(parts[0]) == len(parts[1]) == 1:
        if not (a and b and len(a[1]) + len(b[1]) > 2):
            return None
        if a[0] == b[0] == "{}":
            return _same(wanted, given)
        # Two entries may be an interval, whose brackets count.
        if a[0] != b[0] and (len(a[1]) == 2 or {a[0], b[0]} != {"()", "[]"}):
            return False
        parts = a[1], b[1]
    return len(parts[0]) == len(parts[1]) and all(map(_same, *parts))


def _same_notation(wanted: str, given: str) -> bool | None:
    """The verdict on terms that are not algebra, and that the parser would read as algebra."""
    a, b = _WORDS.fullmatch(wanted), _WORDS.fullmatch(given)
    if a and b and len(a[1]) > 1 and a[1].casefold() == b[1].casefold():
        return True
    texts = [text.replace(" ", "") for text in (wanted, given)]
    a, b = map(_IN_BASE.fullmatch, texts)
    if a and b and (a[2] or b[2]):
        return a[1] == b[1] and (a[2] == b[2] or not a[2] or not b[2])
    a, b = (_CLOCK.fullmatch(text.lower()) for text in texts)
    if a and b:
        return (a[1], a[2]) == (b[1], b[2]) and (a[3] == b[3] or not a[3] or not b[3])
    if a and (a[3] or a[2][0] == "0" or math.gcd(int(a[1]), int(a[2])) > 1 or ":" in given):
        return False  # a ratio would be in lowest terms
    for separator, least in ((r"\\pmod\b", 2), (":", 3)):
        ours, theirs = split(wanted, separator)[0], split(given, separator)[0]
        if max(len(ours), len(theirs)) >= least:
            return len(ours) == len(theirs) and all(map(_same_term, ours, theirs))
    return None


def _with_constant_of(wanted: str, given: str) -> str:
    """`given` with its c or C in the gold's case: either one names a constant of integration."""
    letter = re.compile(r"\\[a-zA-Z]+(?:\{[a-z]*matrix\})?|[a-zA-Z]{3,}|cm|([cC])")
    ours, theirs = (set(letter.findall(text)) - {""} for text in (wanted, given))
    if len(ours) != 1 or len(theirs) != 1:
        return given
    return letter.sub(lambda match: min(ours) if match[1] else match[0], given)
