"""Takes tidied text apart: lists into items, statements into sides, brackets into entries.

It is done on the text because the parser evaluates as it reads: `I=4` becomes plain false.
"""

import itertools
import re

from egrsd_ds.rewards.units import TEXT

_BRACKET = r"(?P<open>\\begin\b|\\\{|[({\[])|(?P<close>\\end\b|\\\}|[)}\]])"
_SEPARATOR = r"(?:[,;] ?)?(?<![a-zA-Z])(?:and|or)(?![a-zA-Z])|[,;]"
_RELATION = r"[=<>]|\\(?:approx|le|ge|ne|in)(?![a-zA-Z])"
_DETAIL = re.compile(r"_(?:\{(?:[^{}]|\{[^{}]*\})*\}|\w)|\^\{-1\}(?= ?\()")
_ARGUMENTS = re.compile(r"(?<![a-zA-Z\\])([a-zA-Z]'*|Var|\\Pr) ?[(\[][^()]*[)\]]")
_MOST_SIGNS = 3


def split(text: str, separator: str) -> tuple[list[str], list[str]]:
    """The parts between the separators that no bracket encloses, and those separators."""
    parts, found, depth, start = [], [], 0, 0
    for token in re.finditer(rf"{_BRACKET}|(?P<cut>{separator})|\\[a-zA-Z]+|\\.", text):
        depth += bool(token["open"]) - bool(token["close"])
        if token["cut"] and depth == 0:
            parts.append(text[start : token.start()].strip())
            found.append(token["cut"].strip(",; "))
            start = token.end()
    return [*parts, text[start:].strip()], found


def sides(text: str) -> tuple[list[str], list[str]]:
    """The sides of a statement, and the relations between them."""
    return split(text, _RELATION)


def listed(text: str) -> tuple[list[str], set[str]]:
    """The parts of a list, and which of `and` and `or` join them."""
    parts, joints = split(text, _SEPARATOR)
    return parts, set(joints) - {""}


def bracketed(text: str) -> tuple[str, list[str]] | None:
    """The two brackets that enclose the whole text, such as `(]`, and the entries between."""
    whole = re.fullmatch(r"(\\\{|[(\[])(.*?)(\\\}|[)\]])", text)
    if whole is None:
        return None
    depth = 0
    for token in re.finditer(rf"{_BRACKET}|\\.", whole[2]):
        depth += bool(token["open"]) - bool(token["close"])
        if depth < 0:
            return None
    return (whole[1] + whole[3]).replace("\\", ""), listed(whole[2])[0]


def items(text: str) -> list[str]:
    """The answers in a list or a finite set. `x = ±1, 2` holds three, each with its name."""
    found: list[str] = []
    name = ""
    for part in listed(text)[0]:
        terms, relations = sides(part)
        if relations:
            name = f"{terms[0]}=" if relations[0] in ("=", r"\in") and is_name(terms[0]) else ""
        names, inside = bracketed(terms[0]), bracketed(terms[-1])
        if inside and inside[0] == "{}" and len(relations) == bool(name) and not builder(terms[-1]):
            found += [name + entry for entry in inside[1]]
        elif relations == ["="] and name and names and inside and len(names[1]) == len(inside[1]):
            found += map("=".join, zip(names[1], inside[1], strict=True))
            name = ""
        else:
            found.append(part if relations else name + part)
    return [each for item in found for each in _with_each_sign(item)]


def builder(text: str) -> tuple[str, str] | None:
    r"""The variable and the condition of `\{x \mid x > 1\}`."""
    found = re.fullmatch(
        r"\\\{ ?(\\?[a-zA-Z]+) ?(?:\\in ?\\mathbb\{R\} ?)?(?:\||:|\\mid\b)(.+)\\\}", text
    )
    return (found[1], found[2].strip()) if found and bracketed(text) else None


def is_name(text: str, *, sums: bool = False) -> bool:
    r"""Whether it only says what is asked for: `x_1`, `f(2)`, `\angle A`; with `sums`, `a+b`."""
    bare = _ARGUMENTS.sub(r"\1", _DETAIL.sub("", text))
    if sums and len(set(re.findall(r"(?<![\\a-zA-Z])[a-zA-Z]", bare))) > 1:
        bare = re.sub(r"\^\{?\d\}?|[-+]", "", bare)
    has_letter = re.search(r"[^\W\d]", re.sub(r"\\(?:pi|infty|frac|sqrt)\b", "", bare))
    return bool(has_letter) and not re.search(r"[-+\d]|\\begin", bare)


def same_name(first: str, second: str) -> bool:
    r"""`y`, `y(t)` and `\mathbf{y}` are one name."""
    decoration = rf"{TEXT}|\\(?:mathbf|boldsymbol|vec)|[{{}} ]"
    a, b = (re.sub(decoration, "", name) for name in (first, second))
    return a == b or any(
        re.fullmatch(re.escape(short) + r"\([a-z]\)", full) for short, full in ((a, b), (b, a))
    )


def _with_each_sign(item: str) -> list[str]:
    parts = re.split(r"\\(pm|mp)(?![a-zA-Z]) ?", item)
    marks = parts[1::2]
    if not 0 < len(marks) <= _MOST_SIGNS:
        return [item]
    choices = list(itertools.product("+-", repeat=len(marks)))
    if "mp" in marks:  # then the signs go together
        choices = [tuple(pair[mark == "mp"] for mark in marks) for pair in ("+-", "-+")]
    return [
        "".join(text + sign for text, sign in zip(parts[::2], (*signs, ""), strict=True))
        for signs in choices
    ]
