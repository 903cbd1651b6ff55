"""What rank 0 writes about a run as it goes: `config.yaml`, `metrics.jsonl` and MLflow."""

import functools
import re
from collections import deque
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from egrsd_ds.config.run_folder import METRICS, ROLLOUTS, SETTINGS
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.tracking.dashboards import Dashboard, RunInfo, chosen
from egrsd_ds.tracking.files import JsonLines, sync_file, write_atomic, writing
from egrsd_ds.tracking.tracker import open_tracker

_TABLE_ROWS = 400  # the newest sample rollouts that MLflow's table shows


class RunLog:
    """A run's logs from step `start` on. What an earlier job logged after that is forgotten."""

    def __init__(
        self,
        folder: Path,
        settings: TrainSettings,
        facts: dict[str, Any],
        start: int,
        run_id: str | None,
    ) -> None:
        self._writing = functools.partial(writing, folder, "The checkpoints", "again with --resume")
        self._saved_rollouts = folder / ROLLOUTS
        self._metrics = JsonLines(folder / METRICS)
        self._rollouts = JsonLines(folder / "rollouts.jsonl")
        with self._writing():
            # Both are read first, so that a damaged one is refused with nothing changed.
            found = [(lines, lines.read()) for lines in (self._metrics, self._rollouts)]
            write_atomic(folder / SETTINGS, settings.to_yaml())
            for lines, rows in found:
                lines.rewrite([row for row in rows if row["step"] <= start])
            for file in self._saved_rollouts.glob("*.jsonl"):
                named = re.fullmatch(r"(?:step|retained)-(\d+)", file.stem)
                if named and int(named[1]) > start:
                    file.unlink()
        self.history = [row for row in found[0][1] if row["step"] <= start]  # metrics so far
        self._table = deque(self._rollouts.read(), maxlen=_TABLE_ROWS)
        name = settings.run.run_name or folder.resolve().name
        run = RunInfo(folder, settings.run.experiment_name, name, settings.params(), start)
        dashboards = [Dashboard(kind, run) for kind in chosen(settings.loop.report_to)]
        self.tracker = open_tracker(
            "train", folder, settings.run, name, tags=facts, run_id=run_id, dashboards=dashboards
        )
        self.tracker.log_params(settings.params())
        self.tracker.log_artifact(folder / SETTINGS)

    def step(
        self,
        metrics: dict[str, Any],
        rollouts: list[dict[str, Any]],
        trajectories: Iterable[dict[str, Any]] | None,
        retained: Sequence[dict[str, Any]] = (),
    ) -> None:
        """Log a step's metrics, its sample `rollouts`, and with --save-rollouts the rest."""
        with self._writing():
            if trajectories is not None:
                self._saved_rollouts.mkdir(exist_ok=True)
                ending = f"{metrics['step']}.jsonl"
                JsonLines(self._saved_rollouts / f"step-{ending}").rewrite(trajectories)
                if retained:
                    JsonLines(self._saved_rollouts / f"retained-{ending}").rewrite(retained)
            self._metrics.append(metrics)
            self._rollouts.append(*rollouts)
        self._table.extend(rollouts)
        values = {name: value for name, value in metrics.items() if name != "step"}
        self.tracker.log_metrics(values, metrics["step"])

    def before_checkpoint(self) -> None:
        """Put the metrics on disk, so that no checkpoint outlives the lines that lead to it."""
        with self._writing():
            sync_file(self._metrics.path)
        self.tracker.log_table(list(self._table), "rollouts")
