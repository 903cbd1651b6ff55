"""Sets of real numbers, written as intervals, as solved inequalities or with a set builder."""

import re
from typing import Any

import sympy

from egrsd_ds.rewards import values
from egrsd_ds.rewards.structure import bracketed, builder, is_name, listed, same_name, sides, split

_FLIPPED = {"<": ">", ">": "<", r"\le": r"\ge", r"\ge": r"\le", r"\ne": r"\ne", "=": "="}
_REALS = re.compile(r"\\mathbb ?\{?R\}?|(?i:all real(?:s| numbers))")
_LINE = sympy.Interval(-sympy.oo, sympy.oo)
_MARKS = re.compile(
    r"[<>]|\\(?:le|ge|ne|cup|setminus|backslash|infty|mathbb)(?![a-zA-Z])|(?i:all real)"
)


class _NoRegionError(Exception):
    pass


def same_region(gold: str, answer: str) -> bool | None:
    """None unless both are such sets. An unsolved inequality is none: it may be the question."""
    if not _MARKS.search(f"{gold} {answer}"):
        return None
    ours: list[str] = []
    theirs: list[str] = []
    try:
        a, b = _region(gold, ours), _region(answer, theirs)
    except _NoRegionError:
        return None
    if not all(same_name(names[0], name) for names in (ours, theirs) for name in names):
        return None
    if sympy.EmptySet in (a, b) or (_LINE in (a, b) and ours and theirs):
        return None  # many different statements hold nowhere, or everywhere
    if ours and theirs and not same_name(ours[0], theirs[0]):
        return False
    first, second = _pieces(a), _pieces(b)
    return len(first) == len(second) and all(
        x[2:] == y[2:] and all(map(values.same_value, x[:2], y[:2]))
        for x, y in zip(first, second, strict=True)
    )


def flipped(relation: str) -> str | None:
    """The relation with its sides exchanged."""
    return _FLIPPED.get(relation)


def _region(text: str, names: list[str]) -> Any:
    """Adds the variables that it meets to `names`."""
    parts, joints = listed(text)
    if len(parts) > 1:
        if len(joints) > 1 or not all(sides(part)[1] for part in parts):
            raise _NoRegionError
        each = [_region(part, names) for part in parts]
        common = sympy.Intersection(*each)
        either = joints == {"or"} or (not joints and common is sympy.EmptySet)
        return sympy.Union(*each) if either else common
    terms, relations = sides(text)
    if relations:
        return _solved(terms, relations, names)
    if len(parts := split(text, r"\\cup\b")[0]) > 1:
        return sympy.Union(*(_region(part, names) for part in parts))
    if len(parts := split(text, r"\\(?:setminus|backslash)\b|-(?= ?\\\{)")[0]) == 2:
        return _region(parts[0], names) - _region(parts[1], names)
    if _REALS.fullmatch(text):
        return _LINE
    if built := builder(text):
        bound = [built[0]]
        region = _region(built[1], bound)
        if len(set(bound)) > 1:
            raise _NoRegionError
        return region
    brackets, entries = bracketed(text) or ("", [])
    if brackets == "{}":
        return sympy.FiniteSet(*map(_real, entries))
    if len(entries) != 2 or not (start := _real(entries[0])) < (end := _real(entries[1])):
        raise _NoRegionError
    return sympy.Interval(start, end, brackets[0] == "(", brackets[1] == ")")


def _solved(terms: list[str], relations: list[str], names: list[str]) -> Any:
    if relations in ([r"\in"], ["="]) and is_name(terms[0]) and values.parse(terms[1]) is None:
        names.append(terms[0])
        return _region(terms[1], names)
    region = _LINE
    for left, relation, right in zip(terms, relations, terms[1:], strict=False):
        if not is_name(left) or (is_name(right) and left == "e"):
            left, relation, right = right, flipped(relation) or "", left
        if not is_name(left) or relation not in _FLIPPED:
            raise _NoRegionError
        names.append(left)
        bound, strict = _real(right), relation in "<>"
        if relation in ("<", r"\le"):
            region &= sympy.Interval(-sympy.oo, bound, True, strict)
        elif relation in (">", r"\ge"):
            region &= sympy.Interval(bound, sympy.oo, strict, True)
        else:
            point = sympy.FiniteSet(bound)
            region &= point if relation == "=" else _LINE - point
    if region is sympy.EmptySet or len(relations) > 2:
        raise _NoRegionError
    if len(relations) == 2 and len({r in ("<", r"\le") for r in relations}) > 1:
        raise _NoRegionError
    return region


def _real(text: str) -> Any:
    value = values.number(text)
    if value is None or not value.is_extended_real:
        raise _NoRegionError
    return values.parse(text).doit() if value.is_Rational and value.q > 10**5 else value


def _pieces(region: Any) -> list[tuple[Any, Any, bool, bool]]:
    """Each interval's ends and whether they are open, from left to right. A point is closed."""
    pieces = []
    for part in sympy.Union.make_args(region):
        if isinstance(part, sympy.Interval):
            pieces.append((part.start, part.end, bool(part.left_open), bool(part.right_open)))
        else:
            pieces += [(point, point, False, False) for point in part]
    return sorted(pieces, key=lambda piece: piece[0])
