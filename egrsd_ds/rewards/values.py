"""Whether two expressions have one value. Only worker processes import it.

math-verify's parser reads them. Its comparison is not used: it rounds to six decimal places, so
that 1e-7 equals 2e-7, and takes any two equations with no solution for equal.
"""

import functools
import random
import re
from collections.abc import Iterator
from typing import Any

import sympy
from latex2sympy2_extended import NormalizationConfig, latex2sympy, normalize_latex
from latex2sympy2_extended.latex2sympy2 import ConversionConfig
from math_verify.grader import get_pct_val, safe_sympy_doit
from sympy.core.function import AppliedUndef

from egrsd_ds.internals.sympy import screen_evaluated_text
from egrsd_ds.rewards.notation import is_prose, respelled

# Its unit stripping is off because it drops variables too: the m of `\frac{37}{4} m`.
_NORMALIZATION = NormalizationConfig(
    basic_latex=True, units=False, malformed_operators=True, nits=True, boxed="none"
)
_CONVERSION = ConversionConfig(lowercase_symbols=False)  # M and m are two masses
# The parser would drop a part of these, add up `1 2`, or multiply out `5 ft 6 in`.
_MISREAD = re.compile(
    r"(?<![_^])\d(?: ?[a-zA-Z]{1,3})? [\d.]|\d ?\\(?:text|mathrm) ?\{[^{}]*\} ?\d|\d_|\\circ."
    r"|\\l?dots|\\approx|\\in\b|\\boxed|\\xright"
)
_TOLERANCE = sympy.Rational(1_000_001, 10**12)  # 1e-6, and a hair so that 0.333333 is 1/3
_DIGITS = 60
_EXACT_TOLERANCE = sympy.Rational(1, 10**50)
_TERMS_OF_A_SERIES = 6
_PIECEWISE = (sympy.Abs, sympy.Max, sympy.Min, sympy.floor, sympy.ceiling)
_INERT = re.compile(r"[\d\s.+\-*/()eE]*|[A-Za-z]\w*")  # arithmetic, or one name with no call


@functools.cache
def forbid_eval() -> None:
    """Keep sympy from running any text as code, beyond plain arithmetic."""

    def check(text: str) -> None:
        if not _INERT.fullmatch(text):
            raise ValueError("Text is not run as code.")

    screen_evaluated_text(check)


@functools.lru_cache(maxsize=1024)
def parse(text: str) -> Any:
    """The whole text as one expression or matrix, else None."""
    latex = respelled(text)
    if is_prose(text) or _MISREAD.search(latex):
        return None
    try:
        parsed = latex2sympy(
            normalize_latex(latex, _NORMALIZATION),
            normalization_config=None,
            conversion_config=_CONVERSION,
        )
        if not isinstance(parsed, sympy.Expr | sympy.MatrixBase):
            return None
        if any({sympy.oo, -sympy.oo} & set(p.args) for p in parsed.atoms(sympy.Add, sympy.Mul)):
            return None  # infinity would swallow whatever stands beside it
        # To sympy, dv/dt is 0, since it is not told that v depends on t.
        opaque = [d for d in parsed.atoms(sympy.Derivative) if d.expr.is_Symbol]
        return parsed.xreplace({d: sympy.Symbol(str(d)) for d in opaque})
    except MemoryError:
        raise
    except Exception:  # the parser raises plain Exception
        return None


def number(text: str) -> Any:
    """The exact value of text that has no variable, else None."""
    parsed = parse(text)
    value = None if parsed is None or parsed.is_Matrix else exact(parsed)
    return value if value is not None and value.is_number and value is not sympy.nan else None


def same_value(gold: Any, answer: Any) -> bool:
    """Whether two parsed expressions are equal, whatever their variables are."""
    if gold.is_Matrix or answer.is_Matrix:
        gold, answer = safe_sympy_doit(gold), safe_sympy_doit(answer)
        return (
            isinstance(gold, sympy.MatrixBase)
            and isinstance(answer, sympy.MatrixBase)
            and gold.shape == answer.shape
            and all(map(same_value, gold.flat(), answer.flat()))
        )
    # A percent sign on one side only may be a unit (25% for 25) or a factor (25% for 0.25).
    bare_gold, bare_answer = get_pct_val(gold, gold), get_pct_val(answer, answer)
    has_percent = bare_gold is not gold or bare_answer is not answer
    return _close(gold, answer) or (has_percent and _close(bare_gold, bare_answer))


def factor_between(gold: Any, answer: Any, *, clear_fractions: bool) -> Any:
    """The constant, not 0, that turns one expression in variables into the other, else None."""
    rounded = gold.has(sympy.Float) or answer.has(sympy.Float)
    gold, answer = exact(gold), exact(answer)
    if clear_fractions and (factor := factor_between(gold, answer, clear_fractions=False)):
        return factor
    if clear_fractions:
        gold, answer = (sympy.together(side).as_numer_denom()[0] for side in (gold, answer))
    if not gold.free_symbols or gold.free_symbols != answer.free_symbols:
        return None
    pairs = list(_samples(gold, answer))
    if not pairs or any(min(abs(a), abs(b)) < _EXACT_TOLERANCE for a, b in pairs[:1]):
        return None  # an identity says nothing
    factor = (pairs[0][1] / pairs[0][0]).evalf(_DIGITS)
    tolerance = _TOLERANCE / 1000 if rounded else _EXACT_TOLERANCE
    return factor if all(_within(a * factor, b, tolerance) for a, b in pairs) else None


def exact(expression: Any) -> Any:
    """Evaluated, with i imaginary and each decimal as the fraction that its digits spell.

    An infinite series stands for its first terms: summing it would be slow, and no proof.
    """
    decimals = {each: sympy.Rational(str(each)) for each in expression.atoms(sympy.Float)}
    expression = expression.xreplace(decimals).replace(_is_series, _first_terms)
    expression = expression.replace(_is_odd_root, lambda p: sympy.real_root(p.base, 1 / p.exp))
    imaginary = {symbol: sympy.I for symbol in expression.free_symbols if str(symbol) == "i"}
    expression = safe_sympy_doit(expression).xreplace(imaginary)
    return expression.xreplace({f: sympy.Symbol(str(f)) for f in expression.atoms(AppliedUndef)})


def _is_odd_root(part: Any) -> bool:
    """Of a negative number, for which sympy would take a complex root."""
    if not (isinstance(part, sympy.Pow) and part.exp.is_Rational and part.base.is_Number):
        return False
    return bool(part.base.is_negative and part.exp.p == 1 and part.exp.q % 2)


def _is_series(part: Any) -> bool:
    return isinstance(part, sympy.Sum) and part.limits[-1][2] is sympy.oo


def _first_terms(series: Any) -> Any:
    *inner, (index, start, _) = series.limits
    term = sympy.Sum(series.function, *inner) if inner else series.function
    return sympy.Add(*(term.subs(index, start + k) for k in range(_TERMS_OF_A_SERIES)))


def _close(gold: Any, answer: Any) -> bool:
    """Integers and exact forms must be equal; a decimal may be off by the tolerance."""
    rounded_gold, rounded = gold.has(sympy.Float), gold.has(sympy.Float) or answer.has(sympy.Float)
    if gold.is_Float and abs(gold) < 10**15 and exact(gold).is_Integer:
        rounded_gold = False  # 7.0 is an integer
    gold, answer = exact(gold), exact(answer)
    if gold.has(sympy.nan, sympy.zoo) or answer.has(sympy.nan, sympy.zoo):
        return False
    if gold == answer:
        return True
    if not (gold.is_number and answer.is_number):
        return _identical(gold, answer) or (rounded and _same_terms(gold, answer))
    if gold.is_Integer and (not rounded_gold or (answer.is_Integer and abs(gold) < 10**15)):
        rounded = False
    if (gap := gold - answer).is_Rational:
        if not rounded or (rounded_gold and _differs_in_a_written_digit(gold, abs(gap))):
            return False
    elif not rounded and 0 in (gold, answer):
        return _vanishes(gap)
    return _within(gold, answer, _TOLERANCE if rounded else _EXACT_TOLERANCE)


def _differs_in_a_written_digit(gold: Any, gap: Any) -> bool:
    """12345.68 is within the tolerance of 12345.67, but is no rounding of it."""
    if not gold.is_Rational or gold.is_Integer:
        return False
    places = max(2, *(sympy.multiplicity(prime, gold.q) for prime in (2, 5)))
    return bool(gap * 10**places >= 1)


def _vanishes(expression: Any) -> bool:
    return sympy.simplify(expression) == 0


def _identical(a: Any, b: Any) -> bool:
    if (a - b).is_Rational:
        return bool(a - b == 0)
    agreed = 0
    for x, y in _samples(a, b):
        if not _within(x, y, _EXACT_TOLERANCE * 10**10):
            # Rounding errors may be all that is left of 0.
            return max(abs(x), abs(y)) < _EXACT_TOLERANCE and _vanishes(a - b)
        agreed += 1
    return agreed > 2 or _vanishes(a - b)


def _samples(a: Any, b: Any) -> Iterator[tuple[Any, Any]]:
    """Both values at arbitrary points of either sign, which is far quicker than a proof.

    Points with a root or a logarithm of a negative number do not count, so √(a/b) is √a/√b, unless
    only one side has bars, as in ln|x| and ln x.
    """
    symbols = sorted(a.free_symbols | b.free_symbols, key=str)
    inner = [f.args[0] for side in (a, b) for f in side.atoms(sympy.log)]
    inner += [p.base for side in (a, b) for p in side.atoms(sympy.Pow) if not p.exp.is_integer]
    inner = [part for part in inner if part.free_symbols]
    scales: list[float] = [1, 1, 4, 9]
    if inner or a.has(*_PIECEWISE) or b.has(*_PIECEWISE):
        scales += [0.1, 30, 1000, 10**5]
    if a.has(sympy.Abs) != b.has(sympy.Abs):
        inner = []
    draw = random.Random(0)
    for scale in scales:
        for signs in ((1,), (-1,), (1, -1))[: len(symbols) + 1]:
            sizes = (draw.choice(signs) * scale * draw.uniform(0.1, 1) for _ in symbols)
            point = {s: sympy.Float(x, _DIGITS) for s, x in zip(symbols, sizes, strict=True)}
            try:
                if any(part.xreplace(point).evalf().is_negative for part in inner):
                    continue
                pair = a.xreplace(point).evalf(_DIGITS), b.xreplace(point).evalf(_DIGITS)
            except (TypeError, ValueError, ArithmeticError):  # such as a variable of integration
                return
            if all(abs(value).is_Number and abs(value).is_finite for value in pair):
                yield pair


def _same_terms(gold: Any, answer: Any) -> bool:
    """Whether two expressions differ only by the tolerance in their coefficients."""
    a, b = (side.expand().evalf(_DIGITS).as_coefficients_dict() for side in (gold, answer))
    return a.keys() == b.keys() and all(_within(a[term], b[term], _TOLERANCE) for term in a)


def _within(a: Any, b: Any, tolerance: Any) -> bool:
    """Whether both are finite numbers, and |a − b| ≤ tolerance · max(|a|, |b|)."""
    a, b = a.evalf(_DIGITS), b.evalf(_DIGITS)
    sizes = [abs(value).evalf(_DIGITS) for value in (a, b, a - b)]
    finite = all(size.is_Number and size.is_finite for size in sizes)
    return finite and bool(sizes[2] <= tolerance * max(sizes[:2]))
