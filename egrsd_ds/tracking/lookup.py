"""Finds experiments and runs, within what hosted MLflow servers allow."""

import re
from collections.abc import Callable, Sequence
from typing import Any

from egrsd_ds.config.training import EXPERIMENT_ID_PREFIX
from egrsd_ds.errors import UserError
from egrsd_ds.tracking.credentials import brief
from egrsd_ds.tracking.retries import RetryingClient, error_code
from egrsd_ds.tracking.store import Store

# MLflow's own rule. It admits no quote, so such an id is safe in a filter string.
RUN_ID = re.compile(r"[a-zA-Z0-9][\w-]{0,255}")
_EXPERIMENTS_PER_SEARCH = 100  # Databricks refuses more
_ABSENT = ("RESOURCE_DOES_NOT_EXIST", "NOT_FOUND", "INVALID_PARAMETER_VALUE")


class ExperimentRefused(UserError):
    """The store answers, but will not take runs in this experiment."""


def find_run(client: RetryingClient, run_id: str) -> Any:
    """The run, even a deleted one, or None."""
    return _unless_absent(client.get_run, run_id)


def find_experiment(client: RetryingClient, store: Store, given: str) -> Any:
    """The experiment of a name or of `id:ID`, even a deleted one, or None."""
    if given.startswith(EXPERIMENT_ID_PREFIX):
        by_id = _unless_absent(client.get_experiment, given.removeprefix(EXPERIMENT_ID_PREFIX))
        if by_id is not None:
            return by_id
    return _unless_absent(client.get_experiment_by_name, _full_name(client, store, given))


def open_experiment(client: RetryingClient, store: Store, given: str) -> Any:
    """As `find_experiment`, but a name that is not there is created."""
    if (experiment := find_experiment(client, store, given)) is not None:
        return experiment
    if given.startswith(EXPERIMENT_ID_PREFIX):
        raise ExperimentRefused(
            f"There is no experiment {given!r} in {store.address}. Check MLFLOW_EXPERIMENT_ID."
        )
    name = _full_name(client, store, given)
    try:
        return client.get_experiment(client.create_experiment(name, store.artifact_location()))
    except Exception as error:
        if (experiment := find_experiment(client, store, name)) is not None:
            return experiment  # another job was faster
        if error_code(error) not in (*_ABSENT, "RESOURCE_ALREADY_EXISTS", "PERMISSION_DENIED"):
            raise
        problem = brief(error)
    raise ExperimentRefused(
        f"MLflow at {store.address} will not create the experiment {name!r} ({problem}). Name "
        "another with --experiment; Databricks takes a path in a folder that exists, such as "
        "/Shared/egrsd."
    )


def artifacts_of(client: RetryingClient, run_id: str) -> RetryingClient:
    """A run's `ArtifactRepository`. MLflow's client reports any failed download as a wrong path."""
    from mlflow.store.artifact.runs_artifact_repo import RunsArtifactRepository

    runs = client.retrying(RunsArtifactRepository, f"runs:/{run_id}", client.plain.tracking_uri)
    return RetryingClient(runs.repo, client.wait)


def all_experiments(client: RetryingClient) -> list[Any]:
    return _pages(client.search_experiments)


def search_runs(client: Any, experiment_ids: Sequence[str], condition: str) -> list[Any]:
    """Every active run that meets `condition`, the oldest first."""
    runs = []
    for start in range(0, len(experiment_ids), _EXPERIMENTS_PER_SEARCH):
        some = list(experiment_ids[start : start + _EXPERIMENTS_PER_SEARCH])
        # In this order, a run that starts meanwhile does not shift the pages.
        runs += _pages(client.search_runs, some, condition, order_by=["attributes.start_time ASC"])
    return sorted(runs, key=lambda run: run.info.start_time or 0)


def _pages(search: Callable[..., Any], *arguments: Any, **options: Any) -> list[Any]:
    """A server may send a short page, or an empty one, before the last."""
    page = search(*arguments, **options)
    found = list(page)
    while page.token:
        page = search(*arguments, **options, page_token=page.token)
        found += page
    return found


def _full_name(client: RetryingClient, store: Store, name: str) -> str:
    """Databricks names an experiment by its path, so a bare name goes in the user's folder."""
    if not store.is_databricks:
        return name
    if name.startswith("/"):  # with this prefix, it creates an experiment but never finds it
        return re.sub(r"^/Workspace(?=/)", "", name)
    try:
        return f"/Users/{client.retrying(store.databricks_user)}/{name}"
    except Exception as error:
        if error_code(error) not in (*_ABSENT, "ENDPOINT_NOT_FOUND", "PERMISSION_DENIED"):
            raise
        problem = brief(error)
    raise ExperimentRefused(
        f"Databricks did not say whose folder the experiment {name!r} belongs in ({problem}). "
        f"Give --experiment as an absolute path, such as /Shared/{name}."
    )


def _unless_absent(get: Callable[[str], Any], key: str) -> Any:
    try:
        return get(key)
    except Exception as error:
        if error_code(error) not in _ABSENT:
            raise
    return None
