"""openpyxl's private names."""

from typing import Any


def path_in_archive(sheet: Any) -> str:
    """Where a read-only sheet's XML lies in the workbook's zip file."""
    return sheet._worksheet_path
