"""The unit after a value: telling it from a variable, and from another unit."""

import re
from collections import Counter

TEXT = r"\\(?:text(?:bf|it|rm|normal)?|mathrm|mbox|operatorname)\s*"
DEGREES = r" ?\^ ?(?:\\circ|\{ ?\\circ ?\})"

_POWER = r"(?: ?\^ ?(?:-?\d|\{ ?-?\d ?\}))?"
_UNIT = (
    rf"(?:(?:\\mu ?)?{TEXT}\{{(?:[^\W\d]|[ ./'%()-]|\\mu|\\cdot|\^\{{-?\d\}}|\^\d)*\}}"
    rf"|\\Omega|\\AA){_POWER}"
)
_MARKED_UNITS = re.compile(rf"(?<![_^{{]) ?{_UNIT}(?: ?(?:/|\\cdot|-)? ?{_UNIT})*$")
_GLUED = "cm|mm|km|kg|ml|mL|ft|yd|lbs?|oz|mph|m/s"  # unlikely as products, even with no space
_SHORT = f"{_GLUED}|(?<=\\d )mg|in|mi|hrs?|min|sec|sq|day|cup|egg|rad|deg|[kM]?Hz|[kM][JWNV]"
_BARE_UNITS = re.compile(
    rf"(?:(?<=[\d}}%])|(?<=\\pi))(?: (?:(?=[a-zA-Z]*[aeiou])[a-zA-Z]{{4,}}|{_SHORT})|{_GLUED})"
    rf"(?![a-zA-Z])(?:(?: ?/ ?| )[a-zA-Z']+)*{_POWER}\.?$"
)
_IN_BRACKETS = re.compile(
    rf" \((?:(?=[a-zA-Z]*[aeious])[a-zA-Z]{{3,}}|{_SHORT}|m)(?:[ /-][a-zA-Z'.]+)*{_POWER}\)$"
)
_DEGREES = re.compile(rf"(?<=[\d}}]){DEGREES}(?: ?[CF])?$")
_LETTER = rf"[mgshLNJKVW]{_POWER}"
# In a formula a space means nothing, so there only a typeset one sets a unit off.
_SET_OFF = re.compile(rf"(^[-\d.,]+ |\S\$ |(?:[\d}}]|\\pi) ?(?:\\[,;: ]|~) ?)({_LETTER})(\$?\.?)$")
# Words that change or hedge the number before them.
_NOT_A_UNIT = re.compile(
    r"\b(?:or|and|not|never|no|maybe|perhaps|possibly|unless|if|is|than|least|most|wrong|incorrect"
    r"|plus|minus|negative|over|divided|times(?= (?!as|a |per|more)[a-z])"
    r"|doubled?|tripled?|twice|halved|factorial"
    r"|(?<![a-z] )(?:squared|cubed)|half|halves|(?:third|fourth|fifth|tenth)(?! [a-z])|thirds"
    r"|(?:four|fif|six|seven|eigh|nin|ten|twelf|hundred|thousand|million)ths"
    r"|dozens?|(?:hundred|thousand|[a-z]+illion|lakh|crore)s?|pi|theta|alpha|sqrt|root"
    r"|zero|one|two|three|four|five|six|seven|eight|nine|ten|[ap]\.?m)\b(?!-)|^\W*(?:[ikxyzn]\W*$|to\b)",
    re.IGNORECASE,
)
_SPELLINGS = {
    "m": "meter metre",
    "g": "gram",
    "s": "second sec",
    "L": "l liter litre",
    "N": "newton",
    "J": "joule",
    "W": "watt",
    "V": "volt",
    "A": "amp ampere",
    "K": "kelvin",
    "Hz": "hertz",
    "Pa": "pascal",
    "eV": "",
    "mol": "mole",
    "Omega": "ohm",
    "in": "inch inche",
    "ft": "foot feet",
    "yd": "yard",
    "mi": "mile",
    "lb": "pound",
    "oz": "ounce",
    "gal": "gallon",
    "min": "minute",
    "h": "hour hr",
    "yr": "year",
    "deg": "degree circ",
    "rad": "radian",
    "C": "celsius",
    "F": "fahrenheit",
} | dict.fromkeys(("day", "week", "month", "ton", "cup", "quart", "pint", "cent", "dollar"), "")
_PREFIXES = {"k": "kilo", "c": "centi", "m": "milli", "mu": "micro", "n": "nano", "M": "mega"}
_KNOWN = {name: unit for unit, names in _SPELLINGS.items() for name in [unit, *names.split()]}
_KNOWN |= {
    (word if len(name) > 3 else prefix) + name: prefix + unit
    for prefix, word in _PREFIXES.items()
    for name, unit in _KNOWN.items()
    if unit in ("m", "g", "s", "L", "N", "J", "W", "V", "A", "Hz", "Pa", "eV", "Omega")
}


def with_unit_marked(gold: str) -> str:
    r"""`45 m` and `4\pi\;m^2` with their letter as text. In `2m` and `$2 m$` it is a variable."""
    return _SET_OFF.sub(r"\1\\text{\2}\3", gold.strip().replace("^{2}", "^2").replace("^{3}", "^3"))


def split_unit(text: str) -> tuple[str, str]:
    """`text` as a value and the unit after it, which may be empty."""
    value = text
    for pattern in (_IN_BRACKETS, _MARKED_UNITS, _BARE_UNITS, _DEGREES):
        found = pattern.search(value)
        if not found or (_NOT_A_UNIT.search(_words(found[0])) and not _identify(found[0])):
            continue
        before = value[: found.start()].rstrip()
        in_function = pattern is _DEGREES and re.search(r"\\(?:sin|cos|tan|cot|sec|csc)", before)
        if re.search(r"\d|\\pi", before) and not in_function:
            value = before
    return value, text[len(value) :]


def split_same(text: str, unit: str) -> tuple[str, str]:
    """Splits off a unit that only the other side marks as one: `45m` beside `45\\text{ m}`."""
    plain = re.sub(r"[{}() ]", "", _words(unit))
    found = (_identify(unit) or plain[2:]) and re.fullmatch(
        rf"(.*[\d}}]) ?{re.escape(plain)}", text
    )
    return (found[1], unit) if found else (text, "")


def split_letter(text: str) -> tuple[str, str]:
    """Splits off a letter that is a common unit, where it cannot be a variable."""
    found = re.search(rf"(?:(?<=[\d}})])|(?<=\\pi)) {_LETTER}$", text)
    return (text[: found.start()], found[0]) if found else (text, "")


def conflict(first: str, second: str) -> bool:
    """Whether both are common units and differ. A missing or unknown unit agrees with any."""
    a, b = _identify(first), _identify(second)
    if not a or not b or a == b:
        return False
    # `25^\circ` may be short for `25^\circ C`, and `5 dollars` for `5 dollars per hour`.
    short, full = sorted((a, b), key=len)
    return not (
        short.keys() <= {"deg", "dollar", "cent", "C", "F"} and short.items() <= full.items()
    )


def _words(unit: str) -> str:
    return re.sub(r"\\(?!mu|Omega|circ)[a-zA-Z]+|\\", "", unit)


def _identify(unit: str) -> dict[str, int] | None:
    """The power of each common unit in it, or None if it has another word."""
    text = re.sub(r"mu[ {]*", "mu", _words(unit)) if "\\mu" in unit else _words(unit)
    text = re.sub(r"\b(?:of|old|long|tall|high|wide)\b.*|[{}().]", " ", text)
    text = text.replace("mph", "mi/h").replace("squared", "^2").replace("cubed", "^3")
    powers: Counter[str] = Counter()
    sign, ahead = 1, 1
    for word, power in re.findall(r"([a-zA-Z]+|/) *(?:\^ *(-?\d))?", text):
        singular = word.lower().removesuffix("s") if len(word) > 2 else word
        name = _KNOWN.get(word) or _KNOWN.get(singular)
        if word in ("/", "per"):
            sign = -1
        elif word in ("square", "sq", "cubic"):
            ahead = 3 if word == "cubic" else 2
        elif name is None:
            return None
        else:
            powers[name] += sign * ahead * int(power or 1)
            ahead = 1
    return dict(powers) or None
