"""Notices a row with two columns that could be the gold answer, and that disagree."""

import functools

from egrsd_ds.data.answer_keys import bare
from egrsd_ds.data.cells import as_text
from egrsd_ds.data.columns import USUAL_NAMES, filled, heads, plain_name
from egrsd_ds.data.fields import result_of_working
from egrsd_ds.data.location import Row
from egrsd_ds.rewards.extract import last_boxed

GOLD_NAMES = (
    *USUAL_NAMES["answer"],
    *("correct_answer", "reference_answer", "right_answer", "gold", "gt_answer", "gt"),
)


@functools.lru_cache(maxsize=64)
def has_rival_columns(columns: tuple[str, ...]) -> bool:
    """Rows mostly share their columns, so most files are ruled out once."""
    return len(heads(*GOLD_NAMES) & set(map(plain_name, columns))) > 1


def other_gold(row: Row, used: str | None) -> str | None:
    """A column that holds another answer than the column `used`, if there is one."""
    cells = {n: c for n, c in filled(row, GOLD_NAMES) if not isinstance(c, bool | list | dict)}
    if used not in cells or len(cells) == 1:
        return None
    texts = {name: _result(as_text(cell)) for name, cell in cells.items()}
    return next((name for name, text in texts.items() if text != texts[used]), None)


def disagreement(used: str, other: str) -> str:
    """The start of a warning, which the rows' count completes."""
    return f"The gold is taken from {used!r} (see --answer-column), though {other!r} disagrees"


def _result(text: str) -> str:
    result = result_of_working(text, needs_prose=False) or last_boxed(text) or text
    return bare(result).replace(",", "").casefold()
