"""A spreadsheet's number or date as its format shows it, with English separators."""

import datetime
import re
from decimal import ROUND_HALF_UP, Context, Decimal
from fractions import Fraction

_LITERAL = r'"[^"]*"|\\.|[_*].|\[[^\]]*\]'
_DIGITS = re.compile(
    rf"{_LITERAL}|(?P<general>General|@)"
    r"|(?P<fraction>(?P<whole>[#0?]+\\? +)?[#0?]+/(?P<under>[1-9]\d*|[#0?]+))"
    r"|(?P<number>(?=\.?[#0?])(?P<integer>[#0?,]*)(?:\.(?P<decimals>[#0?]*))?(?P<scale>,*)"
    r"(?:E(?P<sign>[-+])(?P<exponent>[0#]+))?)",
    re.IGNORECASE,
)
_DATE_PART = re.compile(rf"{_LITERAL}|AM/PM|y+|m+|d+|h+|s+", re.IGNORECASE)
_WIDE = Context(prec=700)


def shown_number(value: float, code: str) -> str:
    number = Decimal(f"{value:.15g}")  # the digits that a spreadsheet keeps
    sections = re.findall(rf"((?:{_LITERAL}|[^;])*);", f"{code};")
    section, sign = sections[0], "-" if number < 0 else ""
    if number < 0 and len(sections) > 1 and "-" in sections[1]:
        section, sign = sections[1], ""  # red or brackets alone would lose the sign
    fields = [match for match in _DIGITS.finditer(section) if match.lastgroup]
    if len(fields) != 1 or re.search(r"\[[<>=]", code) or not number.is_finite():
        return _general(number)
    field, number = fields[0], abs(number)
    number *= 100 ** re.sub(_LITERAL, "", section).count("%")
    if field["general"]:
        digits = _general(number)
    else:
        digits = _fraction(number, field) if field["fraction"] else _fixed(number, field)
    before, after = (
        re.sub(_LITERAL, lambda match: _literal(match[0]), part)
        for part in (section[: field.start()], section[field.end() :])
    )
    return f"{sign}{before.lstrip()}{digits}{after}".strip()


def _literal(token: str) -> str:
    if token.startswith("[$"):  # a currency with its locale, such as [$€-407]
        return token[2:-1].partition("-")[0]
    return {'"': token[1:-1], "\\": token[1:]}.get(token[0], "")


def _general(number: Decimal) -> str:
    return f"{number:f}" if -10 < number.adjusted() < 21 else f"{number:E}"


def _rounded(number: Decimal, places: int) -> Decimal:
    return number.quantize(Decimal(1).scaleb(-places), ROUND_HALF_UP, _WIDE)


def _fixed(number: Decimal, field: re.Match[str]) -> str:
    integer, decimals, suffix = field["integer"].rstrip(","), field["decimals"] or "", ""
    number /= 1000 ** (len(field["integer"]) - len(integer) + len(field["scale"]))
    if field["exponent"]:
        step = len(integer) or 1
        power = number.adjusted() // step * step if number else 0
        power += step * (_rounded(number.scaleb(-power), len(decimals)) >= 10**step)
        sign = "-" if power < 0 else field["sign"].strip("-")
        number, suffix = number.scaleb(-power), f"E{sign}{abs(power):0{len(field['exponent'])}}"
    whole, _, part = f"{_rounded(number, len(decimals)):f}".partition(".")
    whole = f"{int(whole):,}" if "," in integer else whole.zfill(integer.count("0"))
    part = part.rstrip("0").ljust(decimals.count("0"), "0")
    return whole + (f".{part}" if part else "") + suffix


def _fraction(number: Decimal, field: re.Match[str]) -> str:
    whole = int(number) if field["whole"] else 0
    if field["under"][0] in "#0?":
        near = Fraction(number - whole).limit_denominator(10 ** len(field["under"]) - 1)
        over, under = near.numerator, near.denominator
    else:
        under = int(field["under"])
        over = int(_rounded((number - whole) * under, 0))
    if field["whole"] and over in (0, under):
        return str(whole + over // under)
    return f"{whole} {over}/{under}" if whole else f"{over}/{under}"


def shown_date(value: datetime.date | datetime.time | datetime.timedelta, code: str) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}" + (f":{seconds:02}" if "s" in code else "")
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(datetime.date(1900, 1, 1), value)
    code = code.partition(";")[0]
    hour = "%I" if "AM/PM" in code.upper() else "%H"
    codes = {"yy": "%y", "yyyy": "%Y", "mmm": "%b", "mmmm": "%B", "ddd": "%a", "dddd": "%A"}

    def part(match: re.Match[str]) -> str:
        token = match[0].lower()
        if not token[0].isalpha():
            return _literal(match[0])
        is_minute = re.search(r"h\W*$", code[: match.start()], re.IGNORECASE) or re.match(
            r"\W*s", code[match.end() :], re.IGNORECASE
        )
        short = {"m": "%M" if is_minute else "%m", "d": "%d", "h": hour, "s": "%S", "a": "%p"}
        text = value.strftime(codes.get(token) or short.get(token[0], "%Y"))
        return text.removeprefix("0") if len(token) == 1 else text

    return _DATE_PART.sub(part, code)
