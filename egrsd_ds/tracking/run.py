"""A folder's run in MLflow: finding or creating it, and writing records to it.

Every write can be repeated without effect, since a kill may come between a write and our note
of it.

If `MLFLOW_RUN_ID` names a run, only one folder ever logs to it, and it gains the parameter
`egrsd.folder_id`. Where each job then logs:

- A new training run, a sweep, or the evaluation of one model: To the given run, if no other folder
  has taken it.
- The same, when another folder has taken it: To a new run, nested under the given one.
- A resume: To the run that it already has, whatever the variable says.
- A sweep's cells: To runs of their own, nested under the sweep's.
- `eval --run` or `eval --base`: To a new run for each model, nested under the given one.
- `diagnose`: Its evaluation counts as one model's, and the report comes second. With
  `--completions` there is only the report.
- Any job, when the given run is deleted or missing: To a new run, with a warning.
"""

import json
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from egrsd_ds.config.training import DEFAULT_EXPERIMENT
from egrsd_ds.tracking.lookup import ExperimentRefused, find_run, open_experiment, search_runs
from egrsd_ds.tracking.outbox import Outbox, Record
from egrsd_ds.tracking.retries import RetryingClient
from egrsd_ds.tracking.store import Store

logger = logging.getLogger(__name__)

PARENT_TAG = "mlflow.parentRunId"
_FOLDER_TAG = "egrsd.folder_id"
_TABLES_TAG = "mlflow.loggedArtifacts"


def find_or_create(client: RetryingClient, store: Store, outbox: Outbox) -> Any:
    """The folder's active run, as an `mlflow.entities.Run`."""
    opened = outbox.latest["open"].body
    known = [run_id for run_id in (outbox.state.run_id, opened["run_id"]) if run_id]
    for run_id in dict.fromkeys([*known, *outbox.state.runs]):
        if run := _active_run(client, run_id):
            return run
    offered_id = opened.get("offered_run_id")
    offered = _active_run(client, offered_id) if offered_id else None
    if offered and opened["may_adopt"] and _claim(client, offered, opened["id"]):
        return offered
    if offered and opened["experiment"] == DEFAULT_EXPERIMENT:
        experiment_id = offered.info.experiment_id  # the UI nests runs within one experiment
    else:
        experiment_id = _experiment_id(client, store, opened["experiment"])
    tags = {_FOLDER_TAG: opened["id"]} | ({PARENT_TAG: offered_id} if offered else {})

    def create() -> tuple[Any, bool]:
        # The tag finds a run whose id was never noted, after a kill or a lost answer.
        condition = f"tags.`{_FOLDER_TAG}` = '{opened['id']}'"
        if runs := search_runs(client.plain, [experiment_id], condition):
            return runs[-1], False
        started = outbox.records[0].time
        return client.plain.create_run(experiment_id, started, tags, opened["name"]), True

    run, is_new = client.retrying(create)
    if is_new and (known or (offered_id and not offered)):
        logger.warning(
            "MLflow run %s was deleted or is not in %s. Started a new run, %s, which is sent "
            "all that this folder has logged.",
            known[0] if known else f"{offered_id} (MLFLOW_RUN_ID)",
            store.address,
            run.info.run_id,
        )
    elif is_new and offered and opened["may_adopt"]:
        logger.info(
            "The run of MLFLOW_RUN_ID holds another job, so this one is run %s.", run.info.run_id
        )
    return run


def was_adopted(run: Any) -> bool:
    """Whether a folder took this run from MLFLOW_RUN_ID."""
    return _FOLDER_TAG in run.data.params


def _active_run(client: RetryingClient, run_id: str) -> Any:
    run = find_run(client, run_id)
    return run if run and run.info.lifecycle_stage == "active" else None


def _claim(client: RetryingClient, run: Any, folder_id: str) -> bool:
    """Take a run that no other folder has. Of jobs that race, one can set a parameter."""
    run_id = run.info.run_id
    owner = run.data.tags.get(_FOLDER_TAG) or run.data.params.get(_FOLDER_TAG)
    if owner is None:
        try:
            client.log_param(run_id, _FOLDER_TAG, folder_id, synchronous=True)
            return True
        except Exception:
            if (owner := client.get_run(run_id).data.params.get(_FOLDER_TAG)) is None:
                raise
    return owner == folder_id


def _experiment_id(client: RetryingClient, store: Store, name: str) -> str:
    experiment = open_experiment(client, store, name)
    if experiment.lifecycle_stage != "active":
        raise ExperimentRefused(
            f"The MLflow experiment {name!r} was deleted. Log to another, or restore it with "
            f"`mlflow experiments restore --experiment-id {experiment.experiment_id}`."
        )
    return experiment.experiment_id


class RunWriter:
    """Writes to one run, knowing what it held when it was fetched."""

    def __init__(self, client: RetryingClient, run: Any) -> None:
        self._client = client
        self.run_id: str = run.info.run_id
        self._params = dict(run.data.params)
        self._tags = dict(run.data.tags)
        self._earlier_metrics = set(run.data.metrics)
        self._history: dict[str, set[tuple[int, str]]] = {}

    def params(self, values: dict[str, str]) -> None:
        """MLflow cannot change a parameter: a new value is `NAME.2`, and the tag `latest.NAME`."""
        from mlflow.entities import Param

        new, latest = {}, {}
        for name, value in values.items():
            key, version = name, 1
            while self._params.get(key, value) != value:
                version += 1
                key = f"{name}.{version}"
            if key not in self._params:
                new[key] = value
            if version > 1 or f"latest.{name}" in self._tags:
                latest[f"latest.{name}"] = value
        self._log(params=[Param(*item) for item in new.items()])
        self._params |= new
        self.tags(latest)

    def tags(self, values: dict[str, str]) -> None:
        from mlflow.entities import RunTag

        self._log(tags=[RunTag(*item) for item in values.items()])
        self._tags |= values

    def metrics(self, records: Sequence[Record]) -> None:
        """A step has one point, since MLflow cannot replace those of steps that a resume redoes.

        An evaluation shows its latest point, so there a new value is added.
        """
        from mlflow.entities import Metric

        new = {}
        for record in records:
            step = record.body["step"]
            for name, value in record.body["values"].items():
                point = self._point(step, value)
                if point not in self._points(name):
                    new[name, point] = Metric(name, float(value), record.time, step)
        self._log(metrics=list(new.values()))
        for name, point in new:
            self._history[name].add(point)

    def table(self, name: str, text: str) -> None:
        # MLflow's own log_table downloads the old table and appends to it.
        self._client.log_text(self.run_id, text, name)
        tables = json.loads(self._tags.get(_TABLES_TAG, "[]"))
        if (entry := {"path": name, "type": "table"}) not in tables:
            self.tags({_TABLES_TAG: json.dumps([*tables, entry])})

    def file(self, path: Path, folder: Path) -> None:
        self._client.log_artifact(self.run_id, str(path), str(folder) if folder.parts else None)

    def status(self, status: str, time: int) -> None:
        if status == "RUNNING":
            self._client.update_run(self.run_id, status)
        else:
            self._client.set_terminated(self.run_id, status, time)

    def _point(self, step: int, value: float) -> tuple[int, str]:
        is_score = self._tags.get("egrsd.kind") == "eval"
        return step, repr(float(value)) if is_score else ""  # repr, so that NaN equals NaN

    def _points(self, name: str) -> set[tuple[int, str]]:
        if name not in self._history:
            logged = name in self._earlier_metrics
            history = self._client.get_metric_history(self.run_id, name) if logged else []
            self._history[name] = {self._point(point.step, point.value) for point in history}
        return self._history[name]

    def _log(self, **entities: list[Any]) -> None:
        if any(entities.values()):
            self._client.log_batch(self.run_id, **entities, synchronous=True)
