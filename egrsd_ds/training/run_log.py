"""What rank 0 writes about a run as it goes: `config.yaml`, `metrics.jsonl` and MLflow."""

import os
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.errors import RunError
from egrsd_ds.tracking.dashboards import Dashboard, RunInfo, chosen
from egrsd_ds.tracking.files import JsonLines, write_atomic
from egrsd_ds.tracking.provenance import provenance
from egrsd_ds.tracking.tracker import Tracker

_TABLE_ROWS = 400  # the newest sample rollouts that MLflow's table shows


class RunLog:
    """It goes on from step `start`, and forgets what an earlier job logged after that."""

    def __init__(
        self,
        folder: Path,
        settings: TrainSettings,
        facts: dict[str, Any],
        start: int,
        run_id: str | None,
    ) -> None:
        self._folder = folder
        self._metrics = JsonLines(folder / "metrics.jsonl")
        self._rollouts = JsonLines(folder / "rollouts.jsonl")
        with self._writing():
            write_atomic(folder / "config.yaml", settings.to_yaml())
            for lines in (self._metrics, self._rollouts):
                lines.rewrite([row for row in lines.read() if row["step"] <= start])
        self._table = deque(self._rollouts.read(), maxlen=_TABLE_ROWS)
        name = settings.run.run_name or folder.resolve().name
        run = RunInfo(folder, settings.run.experiment_name, name, settings.params(), start)
        self.tracker = Tracker(
            folder,
            experiment=run.experiment,
            name=name,
            run_id=run_id,
            parent_run_id=settings.run.parent_run_id,
            tags={"egrsd.kind": "train", **provenance(), **facts},
            dashboards=[Dashboard(kind, run) for kind in chosen(settings.loop.report_to)],
        )
        self.tracker.log_params(settings.params())
        self.tracker.log_artifact(folder / "config.yaml")

    def step(self, metrics: dict[str, Any], rollouts: list[dict[str, Any]]) -> None:
        with self._writing():
            self._metrics.append(metrics)
            self._rollouts.append(*rollouts)
        self._table.extend(rollouts)
        values = {name: value for name, value in metrics.items() if name != "step"}
        self.tracker.log_metrics(values, metrics["step"])

    def before_checkpoint(self) -> None:
        """Put the metrics on disk, so that no checkpoint outlives the lines that lead to it."""
        with self._writing(), (self._folder / "metrics.jsonl").open("rb") as file:
            os.fsync(file.fileno())
        self.tracker.log_table(list(self._table), "rollouts")

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RunError(
                f"Cannot write to {self._folder}: {error.strerror}. The checkpoints are intact; "
                "make room, then run again with --resume."
            ) from error
