"""Which option a gold answer names. `2` can name three, so the whole file decides.

A gold may be a letter, an index from 0, an index from 1, or the option's text. A `0` in one row
rules out counting from 1, for example. A gold such as `ACD` or `A, C` names several options. A row
is left out if its gold names no option, or if it has more than 26.
"""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import permutations

from egrsd_ds.data.columns import plain_name
from egrsd_ds.data.location import Location
from egrsd_ds.data.options import LETTERS, Options
from egrsd_ds.errors import UserError
from egrsd_ds.rewards.extract import last_boxed

MEANINGS = {
    "letter": "a letter",
    "index0": "an index from 0",
    "index1": "an index from 1",
    "text": "an option's text",
}
_LETTER = re.compile(
    r"(?:(?:the )?(?:correct )?(?:option|choice|answer)(?: is)?[ :_]*)?[(\[]?([a-z])"
    r"(?:[)\].:]*|(?:[)\].:]| -)\s*(.+))",
    re.IGNORECASE | re.DOTALL,
)
_INDEX = re.compile(r"(\d\d?)(?:\.0+)?")
_STRAY = 10  # one row in this many may contradict a format, and is then taken for a mistake


@dataclass(frozen=True)
class Key:
    """A gold answer, and the option that it names in each format that it fits."""

    gold: str
    places: Mapping[str, int]

    @property
    def is_number(self) -> bool:
        return bool(_INDEX.fullmatch(self.gold))


def read_key(gold: str, options: Options, column: str = "") -> Key:
    if gold.lstrip("$").startswith("\\boxed") and gold.count("\\boxed") == 1:
        gold = last_boxed(gold) or gold
    count, places = len(options.texts), {}
    if not plain_name(column).endswith(("index", "idx")):
        for form in (str, bare, lambda text: bare(text).casefold()):
            if form(gold) in (texts := [form(text) for text in options.texts]):
                places["text"] = texts.index(form(gold))
                break
    if index := _INDEX.fullmatch(gold):
        for first in (0, 1):
            if 0 <= int(index[1]) - first < count:
                places[f"index{first}"] = int(index[1]) - first
    labels = [label.upper() for label in options.labels]
    lettered = _LETTER.fullmatch(gold)
    label = (lettered[1] if lettered else index[1] if index else gold).upper()
    columns = [plain_name(name) for name in options.columns if len(options.columns) > 1]
    if label not in labels and not any(map(str.isalpha, labels)):
        labels = list(LETTERS[:count])
    if label in labels:
        place = labels.index(label)
        said = lettered and lettered[2]  # the text after the letter, which has to agree with it
        if not said or bare(said).casefold() == bare(options.texts[place]).casefold():
            places["letter"] = place
    elif plain_name(gold) in columns[:count]:
        places["letter"] = columns.index(plain_name(gold))
    return Key(gold, places)


def bare(text: str) -> str:
    """Without spaces, dollar signs and trailing zeros."""
    text = "".join(text.replace("$", "").split()).removesuffix(".")
    return text.rstrip("0").removesuffix(".") if re.fullmatch(r"-?\d+\.\d+", text) else text


class KeyFormat:
    """The formats that a file's golds can have, given all of them."""

    def __init__(self, keys: Iterable[Key], given: str | None) -> None:
        self._given = given
        self._fits = Counter(frozenset(key.places) for key in keys)
        beaten = {b for a, b in permutations(MEANINGS, 2) if self._beats(a, b)}
        self._possible = {given} if given else set().union(*self._fits) - beaten

    def _rows(self, fitting: str, but_not: str = "") -> int:
        return sum(n for fit, n in self._fits.items() if fitting in fit and but_not not in fit)

    def _beats(self, one: str, other: str) -> bool:
        """Of two formats that claim the same rows, `one` explains the rows that tell them apart."""
        are_rivals = any({one, other} <= fit for fit in self._fits)
        return are_rivals and self._rows(one, other) > _STRAY * self._rows(other, one)

    def place(self, key: Key, options: Options, where: Location) -> tuple[str, int] | None:
        """The format and the option. None if it names none; an error if that is still open."""
        places = {name: at for name, at in key.places.items() if name in self._possible}
        if not places and not key.is_number:
            places = dict(key.places)
        # The options' own labels, such as ARC's 1 to 4, go before a count from 0 or 1.
        if "letter" in key.places and options.labels and not self._given:
            places = {name: at for name, at in places.items() if name == "text"}
            places = places if places and "letter" not in self._possible else {}
            places = places or {"letter": key.places["letter"]}
        counts_both_ways = {"index0", "index1"} <= self._possible and key.is_number
        if counts_both_ways and places and not places.keys() & {"letter", "text"}:
            places = {"index0": -1, "index1": -2} | places
        if len(set(places.values())) > 1:
            meanings = " or ".join(MEANINGS[name] for name in sorted(places))
            raise UserError(
                f"{where}: the answer {key.gold!r} could be {meanings}, and the other rows do not "
                f"settle it. Say which with --answer-format {' or '.join(sorted(places))}."
            )
        return min(places.items(), default=None)
