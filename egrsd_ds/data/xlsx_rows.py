"""Excel workbooks. Every cell is the text that it shows, and no formula is run.

- Numbers are read as Excel shows them, with English separators: `0.50`, `12.5%`, `3/4`, `007`. A
  cell that shows `0.33` is read as `0.33`, whatever it holds. The General format gives up to 15
  digits, and a negative number always has its minus sign. A date draws a warning, since Excel turns
  `3/4` into one.
- Formulas and macros are never run. A formula gives the result that was saved with it. If there is
  none, or it is an error such as `#DIV/0!`, the cell is empty and you get a warning.
- A title above the header is skipped, and a cell that is merged down several rows counts in each of
  them.
- Of several sheets, the one whose header has known names is read. If several have such names, it is
  the one called `train`, or `test` for a benchmark. `--dataset-split` and `--benchmark-split`
  choose another.
- Hidden rows are read. Pictures are not, and neither is formatting such as a raised exponent. In a
  folder, workbooks are read only if it has no other data files.
"""

import datetime
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from egrsd_ds.data.csv_rows import HEADER_WITHIN, header_names, warn_of_doubts
from egrsd_ds.data.location import Location, Records, Wanted, Warn
from egrsd_ds.data.number_formats import shown_date, shown_number
from egrsd_ds.errors import UserError
from egrsd_ds.internals.openpyxl import path_in_archive

MAX_UNPACKED_BYTES = 200_000_000
MAX_CELLS = 5_000_000  # of one sheet, counting the empty ones before each row's last
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]{1,3}\d+:[A-Z]{1,3}\d+)""")
_OTHER_FORMAT = "Save the sheet as CSV (UTF-8), which can have any length."

Cell = tuple[str, str | None]  # its text, and what is doubtful about it


def xlsx_rows(
    path: Path, wanted: Wanted | None, warn: Warn, sheet: str | None, default_sheet: str
) -> Records:
    """The rows of `sheet`, else of the only sheet with problems, else of `default_sheet`."""
    try:
        with ExitStack() as stack:
            archive = stack.enter_context(zipfile.ZipFile(path))
            if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise UserError(
                    f"{path} unpacks to over the limit of {MAX_UNPACKED_BYTES // 10**6} MB. "
                    + _OTHER_FORMAT
                )
            values, formulas = (_open(path, saved, stack) for saved in (True, False))

            def cells(name: str) -> Iterator[list[Cell]]:
                return _cells(values[name], formulas[name], archive, path)

            visible = [s.title for s in values.worksheets if s.sheet_state == "visible"]
            names = [s.title for s in values.worksheets] if sheet else visible
            headers = {name: _find_header(cells(name), wanted) for name in names}
            name = _choose(path, headers, sheet, default_sheet, warn)
            if name is not None:
                source = f"{path}, sheet {name}" if len(values.worksheets) > 1 else str(path)
                yield from _rows(cells(name), headers[name][1], source, wanted, warn)
    except UserError:
        raise
    except Exception as error:  # openpyxl passes on the errors of zip, XML and its own model alike
        raise UserError(
            f"Cannot read {path} as an Excel workbook: {str(error)[:200].rstrip('.')}. If it has a "
            "password or is an older .xls, save it again as .xlsx with none, or as CSV."
        ) from None


def _open(path: Path, saved_values: bool, stack: ExitStack) -> Any:
    import openpyxl

    file = stack.enter_context(path.open("rb"))
    with warnings.catch_warnings(action="ignore"):  # about styles and other parts that go unused
        book = openpyxl.load_workbook(
            file, read_only=True, data_only=saved_values, keep_links=False
        )
    return stack.enter_context(closing(book))


def _cells(
    values: Any, formulas: Any, archive: zipfile.ZipFile, path: Path
) -> Iterator[list[Cell]]:
    """Every row from the first. A cell that is merged down several rows is in each of them."""
    from openpyxl.utils import range_boundaries

    merges: dict[int, dict[int, int]] = {}  # first row -> column -> last row
    # openpyxl's streaming reader does not report merged cells.
    for area in _MERGED.findall(archive.read(path_in_archive(values))):
        left, top, _, bottom = range_boundaries(area.decode())
        merges.setdefault(top, {})[left - 1] = bottom
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some writers state a wrong size
    carried: dict[int, tuple[int, Cell]] = {}
    count = 0
    for number, pair in enumerate(zip(values.iter_rows(), formulas.iter_rows(), strict=True), 1):
        count += len(pair[0]) or 1
        if count > MAX_CELLS:
            raise UserError(f"{path} has over the limit of {MAX_CELLS:,} cells. {_OTHER_FORMAT}")
        row = list(map(_shown, *pair))
        carried = {column: held for column, held in carried.items() if held[0] >= number}
        if any(text for text, _ in row):
            for column, (_, cell) in carried.items():
                row += [("", None)] * (column + 1 - len(row))
                row[column] = cell
        for column, bottom in merges.get(number, {}).items():
            if column < len(row):
                carried[column] = bottom, row[column]
        yield row


def _shown(cell: Any, written: Any) -> Cell:
    value = cell.value
    if value is None:
        unsaved = written.data_type == "f" and cell.data_type not in ("s", "str")
        doubt = "a formula with no saved result, read as empty; open and save the file in Excel"
        return "", doubt if unsaved else None
    if cell.data_type == "e":
        return "", "a formula's error such as #DIV/0!, read as empty"
    if isinstance(value, bool):
        return str(value).upper(), None
    if isinstance(value, int | float):
        return shown_number(value, cell.number_format), None
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        doubt = "a date, read as shown; if it was typed as a fraction, format the cell as text"
        is_date = isinstance(value, datetime.date)
        return shown_date(value, cell.number_format), doubt if is_date else None
    return re.sub(r"_x(00[01][0-9A-F])_", lambda code: chr(int(code[1], 16)), str(value)), None


def _find_header(rows: Iterator[list[Cell]], wanted: Wanted | None) -> tuple[int, int]:
    """How many known names the header has (-1 for an empty sheet), and how many rows precede it."""
    ranks = [(-1, False, 0)]
    for index, row in enumerate(itertools.islice(rows, HEADER_WITHIN)):
        if names := {text.strip() for text, _ in row} - {""}:
            ranks.append((sum(map(wanted, names)) if wanted else 0, len(names) > 1, -index))
    known, _, index = max(ranks)
    return known, -index


def _choose(
    path: Path, headers: dict[str, tuple[int, int]], asked: str | None, default: str, warn: Warn
) -> str | None:
    used = [name for name, (known, _) in headers.items() if known >= 0]
    # One known name could be a word in a sheet of notes.
    enough = min(2, max((known for known, _ in headers.values()), default=0))
    tables = list(headers) if asked else [name for name in used if headers[name][0] >= enough]
    named = [name for name in tables if name.strip().casefold() == (asked or default).casefold()]
    if asked and not named:
        raise UserError(f"{path} has no sheet {asked!r}. Its sheets are: {', '.join(headers)}.")
    if not named and len(tables) > 1:
        raise UserError(
            f"{path} has several sheets that may hold the problems: {', '.join(tables)}. Choose "
            "one with --dataset-split. A file with only that sheet needs no choice."
        )
    chosen = next(iter(named or tables), None)
    if not asked and (others := [name for name in used if name != chosen]):
        warn(f"{path}: the sheet {chosen!r} is read, and not {', '.join(map(repr, others))}.")
    return chosen


def _rows(
    rows: Iterator[list[Cell]], skipped: int, source: str, wanted: Wanted | None, warn: Warn
) -> Records:
    header = [text.strip() for text, _ in next(itertools.islice(rows, skipped, None), [])]
    while header and not header[-1]:
        header.pop()
    names = header_names(header, Location(source, skipped + 1, "row"), wanted)
    doubts: dict[str, list[Location]] = {}
    for number, cells in enumerate(rows, skipped + 2):
        where, texts = Location(source, number, "row"), [text for text, _ in cells]
        for doubt in {
            d for n, (_, d) in zip(names, cells, strict=False) if not wanted or wanted(n)
        }:
            if doubt:
                doubts.setdefault(doubt, []).append(where)
        if any(map(str.strip, texts)) and [t.strip() for t in texts[: len(header)]] != header:
            beyond = {f"column {n}": t for n, t in enumerate(texts, 1) if t and n > len(names)}
            yield where, dict.fromkeys(names, "") | dict(zip(names, texts, strict=False)) | beyond
    warn_of_doubts(doubts, warn)
