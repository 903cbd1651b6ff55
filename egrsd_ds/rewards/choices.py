"""Answers to multiple-choice questions: a letter, with or without its option's text."""

import re
from collections.abc import Callable, Sequence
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
    """The options that a problem's text lists, each on a line that starts with its letter."""
    found: list[str] = []
    parts = _OPTION.split(problem)
    for letter, text in zip(parts[1::2], parts[2::2], strict=True):
        if letter == "A":
            found = []
        if ascii_uppercase.index(letter) == len(found):
            found.append(text.strip())
    return tuple(found) if len(found) > 1 else ()


def same_choice(
    answer: str, gold: tuple[str, str], options: Sequence[str], same: Callable[[str, str], bool]
) -> bool:
    """Whether the answer names the gold's option and no other. `same` compares two texts."""
    letter, own = gold
    texts = dict(zip(ascii_uppercase, options, strict=False)) | ({letter: own} if own else {})

    def named_by(text: str) -> set[str]:
        # Options may be equal in value and differ in form, so the spelling comes first.
        spelled = {name for name, option in texts.items() if tidy(option) == tidy(text)}
        return spelled or {name for name, option in texts.items() if same(text, option)}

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
