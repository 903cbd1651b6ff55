"""Rewriting of answers, as text, into notation that math-verify reads whole and correctly."""

import re

from egrsd_ds.rewards.python_style import python_to_latex
from egrsd_ds.rewards.units import DEGREES, TEXT, split_unit

_INTEGER = re.compile(r"[-+]?(?:[0-9]{1,200}|[1-9][0-9]{0,2}(?:,[0-9]{3}){1,60})")
_SYMBOLS = str.maketrans(
    {"−": "-", "–": "-", "×": r"\times ", "·": r"\cdot ", "÷": "/", "π": r"\pi ", "∞": r"\infty "}
    | {"°": r"^\circ ", "²": "^2", "³": "^3", "≤": r"\le ", "≥": r"\ge ", "≈": r"\approx "}
    | {"±": r"\pm ", "∪": r"\cup ", "√": r"\sqrt ", "€": "", "£": "", "¥": ""}
    | {"≠": r"\ne ", "∈": r"\in ", "≡": "=", "ℝ": r"\mathbb{R}"}
)
_REWRITES = [
    (re.compile(pattern), replacement)
    for pattern, replacement in [
        (r"^\$?\\\$ ?([\d.,]+)\$?$", r"\1\\text{ dollars}"),
        (r"(?<!\\)\$,\$|\\\),\\\(", ", "),  # two formulas, so no thousands
        (r"\\?\$|(?<!\\)\\[()\[\]]|\\(?:left|right|[bB]igg?[lr]?|displaystyle)(?![a-zA-Z])", ""),
        (r"(?<=\d)(?:\{,\}|,\\! ?|\\,|\\ )(?=\d{3}(?!\d))", ""),  # thousands
        (r"(?<!\\)\\[,;:! ]|\\q?quad|~", " "),
        (r"\\sqrt (\d+)", r"\\sqrt{\1}"),
        (r"\\[dtc]frac", r"\\frac"),
        (r"\\frac ?(\d) ?(\d)", r"\\frac{\1}{\2}"),
        (TEXT + r"\{( ?\(?mod [^{}]+|[\d.]+)\}", r"\1"),
        (TEXT + r"\{\s*([eiE])\s*\}", r"\1"),  # upright constants are not units
        (r"\\frac ?(\\pi)\b", r"\\frac{\1}"),
        (r"\s+", " "),
        (rf"(?<=\S),? ?{TEXT}\{{,? ?(and|or) ?\}} ?", r" \1 "),
        (r"(?<![a-zA-Z\\])(pi|sqrt|sin|cos|tan|ln|log)(?![a-zA-Z])", r"\\\1"),
        (r"\\([lg])eq(?:slant)?(?![a-zA-Z])", r"\\\1e"),
        (r"<=", r"\\le "),
        (r">=", r"\\ge "),
        (r"\\neq(?![a-zA-Z])|\\not ?=", r"\\ne "),
        (r"\\lt(?![a-zA-Z])", "<"),
        (r"\\gt(?![a-zA-Z])", ">"),
        (r"\\equiv(?![a-zA-Z])", "="),
        (r"\\varnothing|\\\{ ?\\\}", r"\\emptyset"),
        (r"\\(vec|hat|bar) ([a-zA-Z])", r"\\\1{\2}"),
        (r"\\langle", "("),
        (r"\\rangle", ")"),
        (
            rf"(\()? ?(?:{TEXT}\{{ ?mod ?\}}|(?<![a-zA-Z])\\?[pb]?mod) ?(\{{)?(\d+|[a-z]\b)"
            r"(?(2)\})(?(1) ?\))",
            r" \\pmod \3",
        ),
        (
            r"[(\[] ?\\begin\{array\} ?\{[lcr ]*\}((?:(?!\\end).)*)\\end\{array\} ?[)\]]",
            r"\\begin{pmatrix}\1\\end{pmatrix}",
        ),
        (r"(?<=\d)(?:st|nd|rd|th)$|(?<=\d)\^\{?" + TEXT + r"\{(?:st|nd|rd|th)\}\}?", ""),
    ]
]
_WRAPPER = re.compile(rf"(?:{TEXT}|\\(?:boxed|fbox|mathbf|boldsymbol)\s*)\{{(.*)\}}")
_GROUPED = re.compile(r"(?<![\d.,])[1-9]\d{0,2}(?:,\d{3})+(?!,?\d)")
_SPACED = re.compile(r"-?[1-9]\d{0,2}(?: \d{3})+(?:\.\d+)?")
_SCALES = {"hundred": 2, "thousand": 3, "million": 6, "billion": 9, "trillion": 12}
_SCALE = re.compile(
    rf"(?<=\d) ?(?:{TEXT}\{{ ?(?=[a-z ]*\}}))?({'|'.join(_SCALES)})s?\b([a-z ]*\}}|)"
)

_SCIENTIFIC = r"(?<![\d.])(\d+\.?\d*|\.\d+)[eE]([-+]?)0*(\d+)(?![\d.a-zA-Z])"
_REPEATING = re.compile(r"(\d*)\.(\d*)\\(?:overline|bar) ?(?:\{(\d+)\}|(\d))")
# Notation that the parser misreads, and a spelling of the same thing that it reads correctly.
_RESPELLINGS = [
    (re.compile(pattern), replacement)
    for pattern, replacement in [
        # It adds neighbouring numbers, as in a mixed fraction: 2(3) comes out as 5.
        (r"((?<![\d.^_])[\d.]+|\)) ?(?=\( ?(?:[-(\d]|\\frac))", r"\1\\cdot "),
        (r"\) ?(?=\d)", r")\\cdot "),
        (r"^(-?\d+) (\d+)/(\d+)$", r"\1\\frac{\2}{\3}"),
        # It takes the e of 4.5e33 for Euler's number. Brackets parse slowly, so only if needed.
        (rf"^(-?){_SCIENTIFIC}$", r"\1\2\\times 10^{\3\4}"),
        (_SCIENTIFIC, r"(\1\\times 10^{\2\3})"),
        # It drops degree signs and primes.
        (rf"(\\(?:sin|cos|tan|cot|sec|csc)) ?(\()?([\d.]+){DEGREES}(?(2)\))", r"\1(\3\\pi/180)"),
        (r"(?<=[a-zA-Z])''", r"^{2\\prime}"),
        (r"(?<=[a-zA-Z])'", r"^{\\prime}"),
        # It reserves these letters for constants and functions, so rare ones stand in.
        (r"\\gamma(?![a-zA-Z])", r"\\varpi"),
        (r"(?<![a-zA-Z])E(?=_)", r"\\Xi"),
        (r"(?<![a-zA-Z\\])([a-zA-Z]{0,2})I", r"\1\\Upsilon "),
        (r"\\odot", "s"),
        (rf"_\{{ ?{TEXT}\{{ ?(\w+) ?\}} ?\}}", r"_{\1}"),
    ]
]
_ROUND_ARGUMENT = re.compile(r"(\\sqrt(?:\[\d+\])?|\^) ?\(((?:[^()]|\([^()]*\))*)\)")
_COMMAND = re.compile(r"\\(?:begin|end|operatorname)\{\w*\}|\\[a-zA-Z]+|_\{(?:[^{}]|\{[^{}]*\})*\}")
_SMALL_WORD = re.compile(
    r"(?:^|(?<=[\w})] )|(?<=\{)|(?<=\{ ))(?:is|at|if|of|on|in|to|no|so|for|the|not|any|all|yes|are)"
    r"(?= [\w\\(-]| ?\} ?\w)|^(?:no|yes)$",
    re.IGNORECASE,
)


def plain_integer(text: str) -> int | None:
    """The value of text such as `-7`, `025` or `2,125`, else None."""
    text = text.strip()
    return int(text.replace(",", "")) if _INTEGER.fullmatch(text) else None


def tidy(text: str) -> str:
    """`text` without delimiters, spacing, currency and wrappers, and with one spelling of each."""
    text = text.strip()
    text = (python_to_latex(text) or text).translate(_SYMBOLS)
    for pattern, replacement in _REWRITES:
        text = pattern.sub(replacement, text)
    for _ in range(2):  # one inside another
        text = _ROUND_ARGUMENT.sub(r"\1{\2}", text)
    text = text.strip().removesuffix(".").removesuffix(",").strip()
    while (wrapped := _WRAPPER.fullmatch(text)) and _balanced(wrapped[1]):
        text = wrapped[1].strip().removesuffix(".")
    return text


def squeezed(text: str) -> str:
    """Without the spaces that mean nothing: `1 2` is not `12`, nor `1, 234` `1,234`."""
    return re.sub(r"(?<![\d,]) | (?!\d)|(?<=,) (?!\d{3})", "", text)


def ungrouped(text: str) -> str:
    """Without thousands' commas. In brackets, or beside other tight commas, they separate items."""

    def joined(number: re.Match[str]) -> str:
        before = text[: number.start()]
        opened, closed = (len(re.findall(p, before)) for p in (r"[(\[]|\\\{", r"[)\]]|\\\}"))
        return number[0] if opened > closed else number[0].replace(",", "")

    shorter = _GROUPED.sub(joined, text)
    return text if re.search(r",\d", shorter) else shorter


def is_prose(text: str) -> bool:
    """Whether it holds words. As products of letters, "east" would equal "seat"."""
    text = _COMMAND.sub("#", re.sub(TEXT, "", text))
    runs = re.findall(r"[^\W\d_]{4,}", text)
    is_word = (re.search("[aeiouy]", run, re.I) and list(run) != sorted(set(run)) for run in runs)
    return any(is_word) or bool(_SMALL_WORD.search(text.replace("#", "\\#")))


def as_quantity(tidied: str) -> tuple[str, str]:
    """The expression in tidied text, and the unit after it."""
    text, unit = split_unit(_SCALE.sub(_scaled, tidied))
    return (text.replace(" ", "") if _SPACED.fullmatch(text) else text), unit


def respelled(text: str) -> str:
    """An expression in a spelling that the parser reads correctly."""
    text = _REPEATING.sub(_repeating_as_fraction, text)
    for pattern, replacement in _RESPELLINGS:
        text = pattern.sub(replacement, text)
    return text.strip()


def _scaled(scale: re.Match[str]) -> str:
    unit = (scale[2] or "").strip(" }")
    return rf"\times 10^{{{_SCALES[scale[1]]}}}" + (rf"\text{{ {unit}}}" if unit else "")


def _repeating_as_fraction(decimal: re.Match[str]) -> str:
    head, period = decimal[1] + decimal[2], decimal[3] or decimal[4]
    denominator = "9" * len(period) + "0" * len(decimal[2])
    return rf"\frac{{{int(head + period) - int(head or 0)}}}{{{denominator}}}"


def _balanced(text: str) -> bool:
    depth = 0
    for character in text:
        depth += (character == "{") - (character == "}")
        if depth < 0:
            return False
    return depth == 0
