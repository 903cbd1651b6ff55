"""Answers to multiple-choice questions: a letter, its option's text, or several letters."""

import functools
import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from string import ascii_uppercase

from egrsd_ds.rewards.notation import tidy
from egrsd_ds.rewards.units import TEXT

_STYLE = re.compile(rf"(?:{TEXT}|\\mathbf\s*)\{{([^{{}}]*)\}}")
_CHOICE = re.compile(
    r"(?:(?:the )?(?:option|choice|letter):? )?"
    r"(?:[(\[] ?([a-z]) ?[)\]][.:]?(?![(^_*/+])|([a-z])(?:\)|[.:](?= )| -(?= )| (?=\()|$)) ?(.*)",
    re.IGNORECASE,
)
# A second letter, or words that take the first one back.
_HEDGE = re.compile(
    r"(?<![\w)}])\(?[A-J]\)|^\([a-j]\)|(?:\b(?:or|and|maybe)|[,;/&]) ?(?i:option )?[A-J](?![\w/^])"
    r"|(?:\b(?:or|and)|,) ?\(?[a-j]\)?$|^[A-J]\b(?! [a-z])|(?<= )[A-J][.:] "
    r"|(?i:^[,;( ]*(?:or|and|maybe|unless|is (?:not|wrong|incorrect|false))\b)"
)
_OPTION = re.compile(r"^\(?([A-Z])[.):] ", re.MULTILINE)
_LINE_START = re.compile(r"^[ \t]*(?:[-*] )?(?:Option )?([A-Z]) ?[.):．、：]", re.MULTILINE)
# Other ways to write a label. One list keeps to one of them.
_LABELS = [
    re.compile(pattern, re.MULTILINE)
    for pattern in (
        r"(?:\\(?:text|math)(?:bf|rm|it)? ?\{|\*\*) ?\(?([A-Z])[.):]? ?(?:\}|\*\*)[.):]?",
        r"(?:(?<![A-Za-z_])|(?<=\\n)|(?<=quad)|(?<=[a-z]{3})|(?=\(.\) [A-Z][a-z]))"
        r"[(（]([A-Z])[)）]",
        r"\[([A-Z])\]",
        _LINE_START.pattern,
        r"(?:(?<![\w(\\])|(?<=\\n)|(?<=quad))([A-Z]) ?[.):．、：]",
        r"(?<![\w)}])\(([a-z])\)",
        r"(?<!\S)([a-z]) ?[).](?=\s)",
    )
]
_EDGE = r"(?:\n *[-*] |\n *[-*]$|[\s,;~]|\\q?quad|\\[ ,;\\]|\\n(?![a-z])|\\item)*"
_BETWEEN_LETTERS = re.compile(r"[\s,;&、，()\[\]{}'\"\\]|\band\b")
_MOST_LABELS = 200
_USUAL_LETTERS = "ABCDEFGHIJ"


def as_choice(text: str) -> tuple[str, str] | None:
    r"""The letter as it is written and the text after it, of `\textbf{(D)}\ 35` or `option c`."""
    found = _CHOICE.fullmatch(tidy(_STYLE.sub(r"\1 ", text).replace("**", "")))
    return (found[1] or found[2], found[3].strip()) if found else None


def gold_choice(gold: str, options: Sequence[str] = ()) -> tuple[str, str] | None:
    """The capital letter and the text of a gold that names an option. A bare `a` is a variable."""
    letter, text = as_choice(gold) or ("", "")
    letters = ascii_uppercase[: len(options)] or _USUAL_LETTERS
    if not letter or letter.upper() not in letters or _HEDGE.search(text):
        return None
    if letter.islower() and not options and (text or ")" not in gold):
        return None
    if text and not re.search(rf"{letter} ?[).]", gold):  # `A (x + 1)` is a product
        return None
    return letter.upper(), text


def options_in(problem: str) -> tuple[str, ...]:
    """The options that a problem's text lists after their letters, on one line or on several."""
    lists = [_listed(problem, label) for label in (_OPTION, *_LABELS)]
    # Two letters in running text are more often two points, or two parts of one question.
    found = max(lists, key=len)
    return found if len(found) > 2 else lists[0] or _listed(problem, _LINE_START)


def _listed(problem: str, label: re.Pattern[str]) -> tuple[str, ...]:
    """The longest run of labels from A onwards, and of those the last."""
    best: list[re.Match[str]] = []
    run: list[re.Match[str]] = []
    for mark in itertools.islice(label.finditer(problem), _MOST_LABELS):
        place = ascii_uppercase.index(mark[1].upper())
        run = [mark] if place == 0 else [*run, mark] if place == len(run) else run
        best = run if len(run) >= len(best) else best
    if len(best) < 2:
        return ()
    texts = [problem[mark.end() : after.start()] for mark, after in itertools.pairwise(best)]
    # What follows the last option is an instruction, unless the options span lines themselves.
    end = "\n\n" if any("\n" in text.strip() for text in texts) else "\n"
    texts.append(problem[best[-1].end() :].lstrip().partition(end)[0])
    return tuple(map(_trimmed, texts))


def _trimmed(option: str) -> str:
    """Without the spacing around it, and the dollar signs of a formula that holds the list."""
    for _ in range(2):
        start = re.match(_EDGE, option)
        option = option[start.end() if start else 0 :]
        tail = re.sub(rf"{_EDGE}\Z", "", option[-40:], count=1)
        option = option[:-40] + tail
        if option.endswith("$ $") or len(re.findall(r"(?<!\\)\$", option)) % 2:
            option = re.sub(r"^\$(?!\d[^$]*$)|(?<!\\)\$(?: \$)?$", "", option, count=1)
    return option


def several_letters(text: str, options: int) -> str | None:
    """`ACD`, of `A, C and D` or `(A)(C)(D)`, if those are two or more of so many options."""
    letters = _BETWEEN_LETTERS.sub("", tidy(_STYLE.sub(r" \1 ", text[:200]).replace("**", "")))
    are_options = set(letters) <= set(ascii_uppercase[:options])
    return letters if are_options and len(set(letters)) == len(letters) > 1 else None


def gold_letters(gold: str, options: Sequence[str]) -> str | None:
    """The letters of a gold that names several options. `AB` may also be one option's text."""
    is_text = any(tidy(option) == tidy(gold) for option in options)
    return None if is_text else several_letters(gold, len(options))


def same_letters(answer: str, gold: str, options: Sequence[str]) -> bool:
    """In any order, unless the gold may be an ordering: it is unsorted, or has every option."""
    given = several_letters(answer, len(options))
    if given is None and answer.islower():
        given = several_letters(re.sub(r"\\text\w*|\band\b", " ", answer).upper(), len(options))
    is_ordering = list(gold) != sorted(gold) or len(gold) == len(options)
    return given is not None and (given if is_ordering else "".join(sorted(given))) == gold


def names_option(
    answer: str, gold: str, options: Sequence[str], same: Callable[[str, str], bool]
) -> bool:
    """Whether the answer is the letter of the option whose text the gold gives."""
    if not options or not as_choice(answer):
        return False
    letters = _named_by(gold, dict(zip(ascii_uppercase, options, strict=False)), same)
    return any(same_choice(answer, (letter, gold), options, same) for letter in letters)


def _named_by(text: str, texts: Mapping[str, str], same: Callable[[str, str], bool]) -> set[str]:
    # Options may be equal in value and differ in form, so the spelling comes first.
    spelled = {name for name, option in texts.items() if tidy(option) == tidy(text)}
    return spelled or {name for name, option in texts.items() if same(text, option)}


def same_choice(
    answer: str, gold: tuple[str, str], options: Sequence[str], same: Callable[[str, str], bool]
) -> bool:
    """Whether the answer names the gold's option and no other. `same` compares two texts."""
    letter, own = gold
    texts = dict(zip(ascii_uppercase, options, strict=False)) | ({letter: own} if own else {})
    named_by = functools.partial(_named_by, texts=texts, same=same)
    given, text = as_choice(answer) or ("", "")
    if not given or (text and given.upper() != letter):  # `E. coli` starts as a letter does
        return named_by(answer) == {letter} and (not given or tidy(answer) == tidy(texts[letter]))
    if given.upper() != letter or (answer.strip() == "i" and not options):
        return False
    if not text:
        return True
    if named := named_by(text):
        return letter in named
    return not _HEDGE.search(text) and not (own and re.search(r"\d", own))
