"""A report's folder: its files, and whose it is."""

from pathlib import Path

from egrsd_ds.errors import UserError
from egrsd_ds.evaluation.resume import refuse_occupied

PAGE, NUMBERS, TOKENS = "report.html", "diagnostics.json", "tokens.parquet"
FIGURES, EVALUATION = "figures", "evaluation"


def refuse_others_files(folder: Path) -> None:
    """An earlier report may be replaced, and nothing else."""
    refuse_occupied(folder)
    if (folder / NUMBERS).exists():
        return
    for name in (PAGE, TOKENS, FIGURES):
        if (folder / name).exists():
            raise UserError(
                f"{folder} already holds {name}, which `egrsd diagnose` did not write. Give "
                f"another --output-dir, such as {folder / 'diagnostics'}."
            )
