r"""`--problem-template`: a problem's text from any columns.

`{name}` stands for a column and `{options}` for the lettered options, and nothing else is added.
`\n` is a line break, except in LaTeX such as `\neq`. The braces of a LaTeX command, as in
`\boxed{x}`, are kept as text. To put any other word in literal braces, write them twice.
"""

import re
from collections.abc import Callable

from egrsd_ds.errors import UserError

# A shell passes \n on as two characters. \neq and its like are LaTeX.
_ESCAPE = re.compile(
    r"\\\\|\\t(?![a-zA-Z])|\\n(?!(?:e|eq|eg|u|i|ot|otin|abla|mid|leq|geq|ewline)(?![a-zA-Z]))"
)
_TOKEN = re.compile(
    r"\\[a-zA-Z]+(?:\{[^{}]*\})+|\{\{(?P<literal>[^{}]*)\}\}|\{(?P<column>[^\W\d][\w .\-/()#?]*)\}"
)


class Template:
    """`{name}` is a column. `{{name}}` and the braces of a LaTeX command are text."""

    def __init__(self, text: str) -> None:
        self._text = _ESCAPE.sub(lambda m: {"\\n": "\n", "\\t": "\t"}.get(m[0], m[0]), text)
        named = (token["column"] for token in _TOKEN.finditer(self._text))
        self.columns = tuple(dict.fromkeys(filter(None, named)))
        if not self.columns:
            raise UserError(
                "--problem-template names no column. Put each in braces, as in '{question}'."
            )

    def fill(self, text_of: Callable[[str], str]) -> str:
        """In one pass, so that braces in a cell stay text. Empty if all of its cells are."""
        cells = {name: text_of(name) for name in self.columns}

        def replacement(token: re.Match[str]) -> str:
            if token["column"]:
                return cells[token["column"]]
            return token[0] if token["literal"] is None else token[0][1:-1]

        return _TOKEN.sub(replacement, self._text).strip("\n") if any(cells.values()) else ""
