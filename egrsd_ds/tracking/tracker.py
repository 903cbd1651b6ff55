"""Logs a job to MLflow without ever making it wait or fail.

A call only adds a record to the folder's outbox; a background thread does the rest.

The tag `egrsd.kind` names the command, whose run has the following:

- `train`: It has the settings and the metrics above. A setting that changes on a resume is logged
  as `NAME.2`.
- `eval`: Each evaluated model has a run, nested under its training run or under `--parent-run-id`,
  with the tags `egrsd.step`, `egrsd.training_run` and `egrsd.quick`. Its parameters are the
  training settings, and the evaluation's as `eval.*`. Its metrics are logged at the training step:
  `avg`, `avg_len`, `eff`, `BENCHMARK/accuracy` and the like, each with `_low` and `_high`. Those of
  a quick evaluation start with `quick/`. The summary, samples, table and settings are artifacts.
- `audit`: It has the settings, the page and `audit.json`. Its tags are `egrsd.verdict` and
  `egrsd.verdict.REFERENCE`, and its metrics `signal/FIGURE` and `REFERENCE/FIGURE`, with `_low` and
  `_high`.
- `diagnose`: It has the report, its figures and its data files, and is nested under the training
  run if there is one. The sampling is logged as an evaluation.
- `sweep`: It has the tables and figures as artifacts, and the sweep's training runs are nested
  under it.
"""

import logging
import os
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import MappingProxyType, TracebackType
from typing import Any, Self

from egrsd_ds.config.training import RunSettings
from egrsd_ds.errors import UserError
from egrsd_ds.tracking.credentials import redact
from egrsd_ds.tracking.dashboards import Dashboard
from egrsd_ds.tracking.files import to_json
from egrsd_ds.tracking.folder import locked
from egrsd_ds.tracking.limits import fit_name, fit_numbers, fit_text, fit_texts
from egrsd_ds.tracking.outbox import OUTBOX, Outbox, run_id_of
from egrsd_ds.tracking.provenance import provenance
from egrsd_ds.tracking.run import PARENT_TAG
from egrsd_ds.tracking.sender import Sender
from egrsd_ds.tracking.store import Store, client, tracking_uri

__all__ = [
    "Tracker",
    "client",
    "open_tracker",
    "redact",
    "run_id_of",
    "send_pending",
    "tracking_uri",
]

logger = logging.getLogger(__name__)

RUN_ID_VARIABLE = "MLFLOW_RUN_ID"  # a run that `mlflow run` or a platform has made for this job


class Tracker:
    """The one MLflow run of a folder. Use it as a context manager, inside `locked(folder)`.

    It continues the folder's run, else `run_id`. Else it adopts the run of MLFLOW_RUN_ID, if it
    `may_adopt` and no other folder has; else it starts a run, by default nested under that one.

    It ends the run with `status` if that was set, and otherwise as FINISHED, FAILED on an
    exception, or KILLED on Ctrl-C.
    """

    def __init__(
        self,
        folder: Path,
        *,
        experiment: str,
        name: str,
        run_id: str | None = None,
        parent_run_id: str | None = None,
        tags: Mapping[str, str] = MappingProxyType({}),
        may_adopt: bool = True,
        dashboards: Sequence[Dashboard] = (),
    ) -> None:
        self._dashboards = dashboards  # which get its metrics too
        self.status: str | None = None
        self._given_run_id = run_id
        self._store = Store()
        self._outbox = Outbox(Path(os.path.abspath(folder)))
        record = self._outbox.latest.get("open")
        earlier = record.body if record else {}
        offered = os.environ.get(RUN_ID_VARIABLE) or earlier.get("offered_run_id")
        if self.run_id and offered not in (self.run_id, earlier.get("offered_run_id")):
            logger.info("%s keeps its MLflow run, %s, despite MLFLOW_RUN_ID.", folder, self.run_id)
        opened = {
            "id": earlier.get("id") or uuid.uuid4().hex,
            "experiment": fit_text(experiment, 250) or "Default",
            "name": fit_text(name, 250),
            "run_id": run_id,
            "offered_run_id": offered,
            "may_adopt": may_adopt and offered != parent_run_id,
        }
        self._outbox.add("open", opened, slot="open")
        _add_status(self._outbox, "RUNNING")
        self.set_tags({**tags, PARENT_TAG: parent_run_id} if parent_run_id else tags)
        self._sender = Sender(self._outbox, self._store)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        failure = "KILLED" if isinstance(error, KeyboardInterrupt) else "FAILED"
        _add_status(self._outbox, self.status or ("FINISHED" if kind is None else failure))
        self._sender.close()
        for dashboard in self._dashboards:
            dashboard.close()

    @property
    def run_id(self) -> str | None:
        """None until the store has first answered; `flush` waits for that."""
        return self._outbox.state.run_id or self._given_run_id

    @property
    def experiment_id(self) -> str | None:
        """None until the store has first answered."""
        return self._outbox.state.experiment_id

    def log_params(self, params: Mapping[str, Any]) -> None:
        """A value that differs from the run's is logged as `NAME.2` and the tag `latest.NAME`."""
        if params:
            self._outbox.add("params", fit_texts(params))

    def set_tags(self, tags: Mapping[str, Any]) -> None:
        if tags:
            self._outbox.add("tags", fit_texts(tags))

    def log_metrics(self, metrics: Mapping[str, Any], step: int) -> None:
        """Values that are not numbers, such as None, are left out."""
        if values := fit_numbers(metrics):
            self._outbox.add("metrics", {"step": int(step), "values": values})
            for dashboard in self._dashboards:
                dashboard.log(values, int(step))

    def log_table(self, rows: Sequence[Mapping[str, Any]], name: str) -> None:
        """Show `rows` as the table `NAME.json`, in place of any earlier one."""
        columns = list(dict.fromkeys(column for row in rows for column in row))
        cells = [[row.get(column) for column in columns] for row in rows]
        data = [[redact(cell) if isinstance(cell, str) else cell for cell in row] for row in cells]
        text = to_json({"columns": columns, "data": data})
        self._outbox.add_table(fit_name(name.removesuffix(".json")) + ".json", text)

    def log_artifact(self, path: str | Path, destination: str | None = None) -> None:
        """Put a file, or a folder's contents, in the run's artifact folder `destination`.

        By default either keeps its name, at the top.
        """
        path = Path(os.path.abspath(path))
        if not os.path.exists(path):
            logger.warning("%s does not exist, so it is not logged to MLflow.", path)
            return
        if destination is None and path.is_dir():
            destination = path.name
        self._outbox.add_artifact(path, fit_name(destination) if destination else None)

    def flush(self, timeout: float | None = None) -> bool:
        """Try to send everything now. True if nothing is left waiting.

        Gives up when the store fails or stops answering, or after `timeout` seconds.
        """
        return self._sender.flush(timeout)

    def view_hint(self) -> str:
        """The `mlflow ui` command or the URL that shows this run."""
        return self._store.view_hint(self.experiment_id, self.run_id)


def open_tracker(
    kind: str,
    folder: Path,
    run: RunSettings,
    name: str,
    *,
    parent: str | None = None,
    tags: Mapping[str, Any] = MappingProxyType({}),
    **options: Any,
) -> Tracker:
    """A command's MLflow run, tagged with its `kind` and with the code that made it.

    `name` and `parent` apply unless --run-name and --parent-run-id are given.
    """
    tags = {**provenance(), "egrsd.kind": kind, "egrsd.folder": folder.resolve(), **tags}
    return Tracker(
        folder,
        experiment=run.experiment_name,
        name=run.run_name or name,
        parent_run_id=run.parent_run_id or parent,
        tags={key: str(value) for key, value in tags.items() if value is not None},
        **options,
    )


def send_pending(folder: str | Path, experiment: str | None = None) -> bool:
    """Send MLflow what it missed of an ended job. True if nothing is left waiting.

    `experiment` replaces the job's own, if it has no run yet. Takes the folder's lock itself.
    """
    folder = Path(folder)
    nothing_logged = UserError(f"{folder} holds no MLflow log. Give the --output-dir of a run.")
    if not (folder / OUTBOX).is_dir():
        raise nothing_logged
    with locked(folder):
        outbox = Outbox(folder)
        if "open" not in outbox.latest:
            raise nothing_logged
        if experiment:
            opened = outbox.latest["open"].body | {"experiment": fit_text(experiment, 250)}
            outbox.add("open", opened, slot="open")
        status = outbox.latest.get("status")
        if status is None or status.body["status"] == "RUNNING":  # its job died without a word
            _add_status(outbox, "KILLED")
        return Sender(outbox, Store()).close()


def _add_status(outbox: Outbox, status: str) -> None:
    outbox.add("status", {"status": status}, slot="status")
