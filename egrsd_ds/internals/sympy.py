"""sympy's internals."""

from collections.abc import Callable
from typing import Any

from sympy.parsing import sympy_parser


def screen_evaluated_text(check: Callable[[str], None]) -> None:
    """Have `check` see every string before `sympify` or `parse_expr` evals it."""
    stringify = sympy_parser.stringify_expr

    def screened(text: str, *arguments: Any, **keywords: Any) -> str:
        check(text)
        return stringify(text, *arguments, **keywords)

    sympy_parser.stringify_expr = screened
