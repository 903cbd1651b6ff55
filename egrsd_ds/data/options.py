"""The options of a multiple-choice question, from any of the layouts that data sets use.

- a list in `options`, `choices` or `endings`, also as text in a CSV cell: `["4", "5"]`, `["A)4",
  "B)5"]`, `[{"label": "A", "text": "4"}, ...]`.
- an object: `{"A": "4", "B": "5"}`, `{"label": [...], "text": [...]}`, `{"4": 0, "5": 1}` with 1
  for the right one.
- text: `A) 4 B) 5`, one option a line, or options between `|` or `;`.
- one column each: `A`, `B`; `option_a`, `option_b`; `opa`, `opb`; `choice1`, `choice2`.
- the right answer and the wrong ones: `Correct Answer` with `Incorrect Answer 1` or `distractor1`.

Columns such as `a` and `b` are operands, and not options, if the question calls them by name or
they hold two or three bare numbers, unless the gold answers are their letters. `--answer-format`
makes them options in any case.
"""

import ast
import functools
import hashlib
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from string import ascii_uppercase as LETTERS
from typing import Any

from egrsd_ds.data.cells import UnusableError, as_text
from egrsd_ds.data.columns import filled, find, plain_name
from egrsd_ds.data.location import Row

LIST_NAMES = (
    *("options", "choices", "answer_choices", "answer_options", "multiple_choice_options"),
    *("question.choices", "question.options", "mc1_targets", "multiple_choice_targets"),
    *("target_scores", "endings", "alternatives", "candidates", "choice_list", "option_list"),
    *("possible_answers", "option", "choice", "opts", "mc_options", "mc_choices", "mcq_options"),
)
RIGHT_NAMES = (
    *("correct_answer", "right_answer", "correct_option", "correct_choice", "best_answer"),
    *("correct", "answer"),
)
# Beside one of these, `answers` are options and not the spellings of a gold.
_KEYS_INTO_ANSWERS = ("label", "correct", "correct_answer", "correct_index", "answer_index")
_ONE_OPTION = re.compile(
    r"(?P<stem>(?:answer|mc)?(?:option|choice)s?|opt?|ending|alternative|answer|ans|sol|)"
    r"\.?\(?(?P<label>[a-j]|\d\d?)[).]?"
)
_ALSO_OTHER_THINGS = ("", "answer", "ans", "sol", "op", "candidates", "possibleanswers")
_WRONG = re.compile(
    r"(?:(?:incorrect|wrong|false)(?:answer|option|choice)?|distract[oe]r)s?(?:\d\d?|[a-j])?"
)
_LABEL = re.compile(r"[(\[]?([A-Za-z]|\d\d?)[)\].:]?")
_QUOTED = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_TEXT_KEYS = ("text", "value", "content", "option", "choice", "answer")


@dataclass(frozen=True)
class Options:
    texts: tuple[str, ...]
    columns: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()  # the file's own, where it has any
    right: int | None = None  # set where the layout itself marks the right one
    shuffle: bool = False  # its place would give the right one away
    tentative: bool = False  # columns such as `a` and `b` are options only if the golds name them

    def listing(self) -> str:
        return "\n".join(f"{LETTERS[i]}. {text}".rstrip() for i, text in enumerate(self.texts))

    def shuffled(self, question: str, right: int) -> "Options":
        """In an order that depends on the row's text alone, so every run and copy agrees."""
        row = [question, sorted(self.texts)]
        order = sorted(
            range(len(self.texts)),
            key=lambda i: hashlib.sha256(json.dumps([row, self.texts[i]]).encode()).digest(),
        )
        return replace(self, texts=tuple(self.texts[i] for i in order), right=order.index(right))

    def may_be_operands_of(self, question: str) -> bool:
        """Columns `a` and `b` that the question calls by name, or that hold a few bare numbers."""
        names = self.columns
        if not all(re.fullmatch("[a-zA-Z]", name) for name in names):
            return False
        lower = all(map(str.islower, names))
        are_named = all(re.search(rf"\b{name}\b(?![).:] )", question) for name in names)
        are_numbers = all(re.fullmatch(r"[-+]?[\d.,/]+", text) for text in self.texts)
        return (are_named and (lower or are_numbers)) or (are_numbers and len(names) <= 2 + lower)

    def are_listed_in(self, question: str) -> bool:
        """Whether the question already has each option after its letter."""
        if self.texts == tuple(LETTERS[: len(self.texts)]):
            return all(re.search(rf"\b{letter}[).:]", question) for letter in self.texts)
        return all(
            text in question
            and re.search(rf"(?i:\b{letter}) ?[).:\]]\s*{re.escape(text)}", question)
            for letter, text in zip(LETTERS, self.texts, strict=False)
        )


def is_option_column(name: str) -> bool:
    return bool(_one_option(name) or _WRONG.fullmatch(plain_name(name)))


def find_options(row: Row, taken: Sequence[str]) -> Options | None:
    """The row's options. `taken` are the columns that are read as something else."""
    series, tentative, wrong = _option_columns(tuple(row), tuple(taken))
    options = _right_and_wrong(row, wrong) if wrong else None
    for name, cell in () if options else filled(row, LIST_NAMES):
        if name not in taken and (found := _of_cell(cell)) and len(found.texts) > 1:
            options = replace(
                found, columns=(name,), tentative=plain_name(name) in _ALSO_OTHER_THINGS
            )
            break
    if options is None and any(filled(row, _KEYS_INTO_ANSWERS)):
        name, cell = find(row, ("answers",)) or ("", None)
        if name not in taken and isinstance(cell, list) and (found := _of_cell(cell)):
            options = replace(found, columns=(name,), tentative=True)
    if options is None and series:
        options = replace(_of_texts([row[n] for n in series]), columns=series, tentative=tentative)
    if options is None or len(options.texts) < 2:
        return None
    if len(options.texts) > len(LETTERS):
        raise UnusableError(f"more than {len(LETTERS)} options")
    return options


def _one_option(name: str) -> re.Match[str] | None:
    match = _ONE_OPTION.fullmatch(plain_name(name))
    return match if match and (match["stem"] or match["label"].isalpha()) else None


@functools.lru_cache(maxsize=64)
def _option_columns(
    names: tuple[str, ...], taken: tuple[str, ...]
) -> tuple[tuple[str, ...], bool, tuple[str, ...]]:
    """A series such as `option_a`, `option_b`, whether it is tentative, and the wrong answers."""
    free = [name for name in names if name not in taken]
    wrong = tuple(name for name in free if _WRONG.fullmatch(plain_name(name)))
    by_stem: dict[str, dict[str, str]] = {}
    for name in free:
        if match := _one_option(name):
            by_stem.setdefault(match["stem"], {})[match["label"]] = name
    for stem in sorted(by_stem, key=_ALSO_OTHER_THINGS.__contains__):
        labels = sorted(by_stem[stem], key=lambda label: label.zfill(2))
        if len(labels) > 1 and _count_up(labels):
            return tuple(map(by_stem[stem].__getitem__, labels)), stem in _ALSO_OTHER_THINGS, wrong
    return (), False, wrong


def _count_up(labels: Sequence[str]) -> bool:
    n = len(labels)
    numbers = [str(number) for number in range(n + 1)]
    return [label.upper() for label in labels] in (list(LETTERS[:n]), numbers[:-1], numbers[1:])


def _right_and_wrong(row: Row, columns: tuple[str, ...]) -> Options | None:
    """GPQA's and SciQ's layout: the right answer in one column, the wrong ones in others."""
    name, cell = next(filled(row, RIGHT_NAMES), ("", None))
    if not name or isinstance(cell, bool):
        return None
    cells = [_parsed(row[c]) if plain_name(c).endswith("s") else row[c] for c in columns]
    wrong = [item for each in cells for item in (each if isinstance(each, list) else [each])]
    texts = tuple(dict.fromkeys(filter(None, map(as_text, [cell, *wrong]))))
    return Options(texts, (name, *columns), right=0, shuffle=True) if texts[1:] else None


def _of_cell(cell: Any) -> Options | None:
    cell = _parsed(cell)
    if isinstance(cell, str):
        return _of_text(as_text(cell))
    if isinstance(cell, dict):
        return _of_object(cell)
    if not isinstance(cell, list):
        return None
    if not all(isinstance(item, dict) for item in cell):
        return _of_texts(cell)
    texts, labels, marks = (
        [(find(item, names) or ("", None))[1] for item in cell]
        for names in (_TEXT_KEYS, ("label", "key", "letter", "id"), ("is_correct", "correct"))
    )
    return _labelled(texts, labels, marks) if any(map(as_text, texts)) else None


def _of_object(cell: Row) -> Options | None:
    texts = (find(cell, (*_TEXT_KEYS, "texts", "choices", "options")) or ("", None))[1]
    if isinstance(texts, list):  # ARC's parallel lists, or TruthfulQA's with a 1 for the right one
        labels = (find(cell, ("label", "labels", "key")) or ("", None))[1]
        if not isinstance(labels, list) or len(labels) != len(texts):
            return _of_texts(texts)
        return _labelled(texts, labels, [] if _count_up(list(map(as_text, labels))) else labels)
    # Arrow gives every row every key, with nulls for those that it lacked.
    cell = {str(key): value for key, value in cell.items() if value is not None}
    matches = [_LABEL.fullmatch(key.strip()) or _one_option(key) for key in cell]
    if all(matches):
        keys = [match[match.lastindex or 0] for match in matches if match]
        pairs = sorted(zip(keys, cell.values(), strict=True), key=lambda pair: pair[0].zfill(2))
        return _labelled([text for _, text in pairs], [key for key, _ in pairs], [])
    scored = _labelled(list(cell), [], list(cell.values()))  # BIG-bench: {text: 0 or 1}
    return scored if scored.right is not None else None


def _labelled(texts: list[Any], labels: list[Any], marks: list[Any]) -> Options:
    options = _of_texts(texts)
    own = tuple(map(as_text, labels))[: len(options.texts)]
    flags = [as_text(mark).removesuffix(".0") for mark in marks][: len(options.texts)]
    marked = [i for i, flag in enumerate(flags) if flag not in ("0", "false")]
    right = marked[0] if len(marked) == 1 and flags[marked[0]] in ("1", "true") else None
    are_labels = own and all(own) and len(set(own)) == len(own)
    return replace(options, labels=own if are_labels else options.labels, right=right)


def _of_texts(cells: Sequence[Any]) -> Options:
    """Without the letters that the texts may start with, so that they are lettered once."""
    texts = [as_text(cell) for cell in cells]
    while texts and not texts[-1]:
        texts.pop()
    labels: tuple[str, ...] = ()
    for series in (LETTERS, LETTERS, LETTERS.lower(), [str(n) for n in range(1, 27)]):
        starts = [re.match(_marker(s), text) for s, text in zip(series, texts, strict=False)]
        if texts and len(starts) == len(texts) and all(starts):
            rests = [text[m.end() :].strip() for m, text in zip(starts, texts, strict=True) if m]
            if all(rests):
                texts, labels = rests, labels or tuple(series[: len(texts)])
    return Options(tuple(texts), labels=labels)


def _marker(label: str) -> str:
    if label.isdecimal():  # 1.5 and 1:2 are values
        return rf"(?:\({label}\)|{label}[).])\s"
    if label.islower():  # and so are (a)(b) and a:b
        return rf"(?:\({label}\)|{label} ?[).:])\s"
    return rf"(?:\({label}\)|\[{label}\]|{label} ?[).:：．、])"


def _of_text(text: str) -> Options | None:
    """`A) 4 B) 5`, or one option a line, or options between bars or semicolons."""
    first = re.match(r"([(\[]?)([Aa1])( ?[).:\]：．、])", text)
    if first and not re.match(r"1[.:]\d", text):
        before, label, after = first.groups()
        series = {"A": LETTERS, "a": LETTERS.lower()}.get(label) or map(str, range(1, 27))
        labels, parts, rest = [label], [], text[first.end() :]
        for following in list(series)[1:]:
            marker = re.escape(f"{before}{following}{after}")
            marker += r"(?!\d)" if following.isdecimal() else ""
            # A marker that starts a line goes before one inside an option, such as "A and B."
            found = re.search(rf"\n\s*{marker}", rest) or re.search(rf"[\s,;|]{marker}", rest)
            if not found:
                break
            parts.append(rest[: found.start()].rstrip(" \n,;|"))
            labels.append(following)
            rest = rest[found.end() :]
        if parts:
            return Options(tuple(part.strip() for part in (*parts, rest)), labels=tuple(labels))
    for separator in ("\n", " | ", "|", ";"):
        parts = text.split(separator)
        if len(parts) > 1 and (separator == "\n" or all(map(_is_whole, parts))):
            return _of_texts([part for part in parts if part.strip()])
    return None


def _is_whole(part: str) -> bool:
    """False for the pieces of |x| or (1; 2)."""
    opened, closed = (sum(map(part.count, marks)) for marks in ("([{", ")]}"))
    return bool(part.strip()) and opened == closed and part.count("$") % 2 == 0


def _parsed(cell: Any) -> Any:
    """A list or an object that a table holds as text, as JSON, Python or NumPy spell it."""
    if not isinstance(cell, str) or not (text := cell.strip()).startswith(("[", "{")):
        return cell
    try:
        return json.loads(text, parse_float=str, parse_int=str)
    except (ValueError, RecursionError):
        pass
    text = re.sub(r"array\((\[.*?\]),\s*dtype=\w+\)", r"\1", text, flags=re.DOTALL)
    if re.fullmatch(rf"\[\s*(?:{_QUOTED}\s*)+\]", text):  # Python would join these into one
        text = f"[{','.join(re.findall(_QUOTED, text))}]"
    try:
        return ast.literal_eval(text)
    except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
        return cell
