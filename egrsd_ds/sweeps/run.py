"""Checks a whole sweep, runs what is left of it, and reports under one MLflow run."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from egrsd_ds.comparison.configuration import shown
from egrsd_ds.comparison.formats import records
from egrsd_ds.comparison.report import tables_by_name
from egrsd_ds.comparison.tables import Page
from egrsd_ds.config.run_folder import SETTINGS
from egrsd_ds.config.sweeps import Sweep
from egrsd_ds.config.training import RunSettings
from egrsd_ds.errors import UserError
from egrsd_ds.launch import launch_layout
from egrsd_ds.sweeps.cells import unfold
from egrsd_ds.sweeps.epochs import EpochCounter
from egrsd_ds.sweeps.folders import CELLS, place, started_cells
from egrsd_ds.sweeps.processes import Pool, launcher_words
from egrsd_ds.sweeps.results import report
from egrsd_ds.sweeps.tasks import Task, tasks_of
from egrsd_ds.terminal import printable
from egrsd_ds.tracking.folder import locked
from egrsd_ds.tracking.tracker import RUN_ID_VARIABLE, Tracker, open_tracker

logger = logging.getLogger(__name__)

RESULTS = "results"
_EXPERIMENT_ID = "MLFLOW_EXPERIMENT_ID"


@dataclass(frozen=True)
class SweepResult:
    pages: Sequence[Page]  # none if it was stopped, or nothing finished
    folder: Path  # of the tables and figures
    failed: Sequence[Task]
    stop_signal: int | None
    mlflow_hint: str


def preview(sweep: Sweep) -> str:
    """The cells and how far each is. It writes nothing, and needs no network."""
    launcher_words(sweep.settings.launcher)
    count = EpochCounter(started_cells(sweep.output_dir).values(), preview=True)
    cells = place(unfold(sweep, count), sweep.output_dir, local_only=True)
    grid = [("cell", "method", "evaluated at", "state", "folder")]
    for placed in cells:
        state = "trained" if placed.trained else "started" if placed.started else "new"
        cell, steps = placed.cell, " ".join(map(str, placed.cell.steps))
        grid.append((cell.label, cell.settings.method.method, steps, state, str(placed.folder)))
    widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in grid]
    models = ", ".join(dict.fromkeys(placed.cell.settings.model.model for placed in cells))
    title = f"Sweep {sweep.name}: {len(cells)} cells on {models}, and the untrained model."
    return "\n".join(map(printable, [title, *lines]))


def run_sweep(sweep: Sweep) -> SweepResult:
    if launch_layout().size > 1:
        raise UserError("Start `egrsd sweep` as one process, and give the launcher as --launcher.")
    launcher_words(sweep.settings.launcher)
    root = sweep.output_dir
    cells = unfold(sweep, EpochCounter(started_cells(root).values()))
    if (root / SETTINGS).exists() and not (root / CELLS).exists():
        raise UserError(f"{root} holds a run or an evaluation. Give another --output-dir.")
    with locked(root):
        tasks = tasks_of(place(cells, root), root)
        waiting = [task for task in tasks if not task.finished]
        left = sum(task.placed is not None for task in waiting)
        models = ", ".join(dict.fromkeys(cell.settings.model.model for cell in cells))
        logger.info(
            "Sweep %s on %s into %s: %d cells, of which %d are finished.",
            *(sweep.name, models, root, len(cells), len(cells) - left),
        )
        with _sweep_tracker(sweep, cells[0].settings.run.experiment) as tracker:
            tracker.flush()
            if tracker.run_id is None and waiting:
                logger.warning("MLflow has not answered, so these cells get no parent run.")
            pool = Pool(sweep.settings, tracker.run_id)
            with _keeping_the_run_from_cells(tracker):
                pool.run(waiting)
            pages: Sequence[Page] = ()
            if pool.stop_signal is None:
                pages, files = report(tasks, sweep.grid, root / RESULTS)
                _log_results(tracker, pages, files)
            tracker.status = "KILLED" if pool.stop_signal else "FAILED" if pool.failed else None
    return SweepResult(pages, root / RESULTS, pool.failed, pool.stop_signal, tracker.view_hint())


def _sweep_tracker(sweep: Sweep, experiment: str | None) -> Tracker:
    run = RunSettings(experiment=experiment, parent_run_id=sweep.parent_run_id)
    tracker = open_tracker("sweep", sweep.output_dir, run, f"sweep {sweep.name}")
    grid = {name: ", ".join(map(shown, values)) for name, values in sweep.grid.items()}
    tracker.log_params({**sweep.fixed, "grid": grid} if grid else sweep.fixed)
    return tracker


@contextmanager
def _keeping_the_run_from_cells(tracker: Tracker) -> Iterator[None]:
    """MLFLOW_RUN_ID is the sweep's. Its cells inherit only that run's experiment."""
    offered = os.environ.pop(RUN_ID_VARIABLE, None)
    experiment = None if _EXPERIMENT_ID in os.environ else offered and tracker.experiment_id
    if experiment:
        os.environ[_EXPERIMENT_ID] = experiment
    try:
        yield
    finally:
        if experiment:
            del os.environ[_EXPERIMENT_ID]
        if offered:
            os.environ[RUN_ID_VARIABLE] = offered


def _log_results(tracker: Tracker, pages: Sequence[Page], files: Sequence[Path]) -> None:
    for name, tables in tables_by_name(pages).items():
        tracker.log_table(records(tables), name)
    for file in files:
        tracker.log_artifact(file)
