"""Finds evaluations in folders and in MLflow."""

import logging
import os
import re
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from egrsd_ds.errors import UserError, nearest
from egrsd_ds.evaluation.resume import STATE
from egrsd_ds.evaluation.summary_file import SUMMARY, Result, read_result
from egrsd_ds.tracking.credentials import brief
from egrsd_ds.tracking.lookup import (
    RUN_ID,
    all_experiments,
    artifacts_of,
    find_experiment,
    find_run,
    search_runs,
)
from egrsd_ds.tracking.retries import RetryingClient, is_busy
from egrsd_ds.tracking.run import PARENT_TAG, was_adopted
from egrsd_ds.tracking.store import Store

logger = logging.getLogger(__name__)

_LINKS = (PARENT_TAG, "egrsd.training_run_id")


def is_source(text: str) -> bool:
    return os.path.exists(os.path.expanduser(text)) or _run_of(text) is not None


def results_of(source: str) -> list[Result]:
    """The evaluations in or under a folder, or in or under an MLflow run."""
    path = Path(os.path.expanduser(source))
    if os.path.exists(path):
        found = _in_folder(path) if path.is_dir() else [read_result(path)]
    elif (run := _run_of(source)) is not None:
        with _asking_mlflow(Store()) as client:
            found = _downloaded(client, _family(client, run))
    else:
        raise UserError(
            f"{source!r} is neither a folder nor an MLflow run id: it was not found here or in "
            f"{Store().address}. For an experiment, use --experiment."
        )
    if not found:
        raise UserError(
            f"There is no finished evaluation in or under {source}. `egrsd eval --run FOLDER "
            "--base --output-dir FOLDER/eval` evaluates a training run."
        )
    return found


def results_of_experiment(name: str) -> list[Result]:
    store = Store()
    with _asking_mlflow(store) as client:
        experiment = find_experiment(client, store, name)
        if experiment is None:
            names = [each.name for each in all_experiments(client)]
            raise UserError(
                f"There is no experiment {name!r} in {store.address}.{nearest(name, names)}"
            )
        runs = search_runs(client, [experiment.experiment_id], "tags.`egrsd.kind` != 'sweep'")
        if not (found := _downloaded(client, runs)):
            raise UserError(f"The experiment {name!r} has no finished evaluation.")
        return found


def _in_folder(root: Path) -> list[Result]:
    found, visited = [], set()
    for folder, subfolders, files in os.walk(root, followlinks=True):
        real = os.path.realpath(folder)
        if real in visited:
            subfolders.clear()
            continue
        visited.add(real)
        subfolders[:] = sorted((s for s in subfolders if not s.startswith(".")), key=_natural)
        if SUMMARY in files:
            try:
                found.append(read_result(folder))
            except UserError as error:
                if STATE in files or Path(folder) == root:
                    raise
                logger.warning("Left out: %s", error)  # another program's file of that name
        elif STATE in files:
            logger.warning("Left out: the evaluation in %s has not finished.", folder)
    return found


def _natural(name: str) -> list[Any]:
    """Sorts checkpoint-25 before checkpoint-100."""
    return [int(part) if odd % 2 else part for odd, part in enumerate(re.split(r"(\d+)", name))]


def _run_of(text: str) -> Any:
    """Hosted servers' run ids can be any word, so only the store can tell one from a typo."""
    store = Store()
    if not RUN_ID.fullmatch(text) or store.is_absent:
        return None
    with _asking_mlflow(store, f"{text!r} is no folder, so it was taken for a run id. ") as client:
        return find_run(client, text)


@contextmanager
def _asking_mlflow(store: Store, why: str = "") -> Iterator[RetryingClient]:
    def wait(seconds: float, _status: int) -> None:
        logger.info("MLflow is busy; asking again in %g s.", seconds)
        time.sleep(seconds)

    try:
        yield RetryingClient(store.client(), wait)
        return
    except UserError:
        raise
    except Exception as error:  # each kind of store raises its own
        problem = brief(error).rstrip(".")
        remedy = "Try again later." if is_busy(error) else "Check it and MLFLOW_TRACKING_URI."
    raise UserError(f"{why}MLflow at {store.address}: {problem}. {remedy}")


def _family(client: RetryingClient, root: Any) -> list[Any]:
    """A run and all that is nested under it, in whichever experiment."""
    runs, seen = [root], {root.info.run_id}
    listed = [each.experiment_id for each in all_experiments(client)]
    experiments = list(dict.fromkeys([root.info.experiment_id, *listed]))
    for run in runs:
        # Jobs are nested under an evaluation only if it had adopted their MLFLOW_RUN_ID.
        is_leaf = run.data.tags.get("egrsd.kind") == "eval" and not was_adopted(run)
        if is_leaf or not RUN_ID.fullmatch(run.info.run_id):
            continue
        for link in _LINKS:
            for child in search_runs(client, experiments, f"tags.`{link}` = '{run.info.run_id}'"):
                if child.info.run_id not in seen:
                    seen.add(child.info.run_id)
                    runs.append(child)
    return runs


def _downloaded(client: RetryingClient, runs: list[Any]) -> list[Result]:
    found = []
    for run in runs:
        run_id = run.info.run_id
        if run.data.tags.get("egrsd.kind") not in ("train", "eval"):
            continue
        artifacts = artifacts_of(client, run_id)
        for path in _summaries(artifacts, run):
            with tempfile.TemporaryDirectory(prefix="egrsd-compare-") as scratch:
                result = read_result(artifacts.download_artifacts(path, scratch))
            found.append(replace(result, folder=Path(f"runs:/{run_id}", path).parent))
    return found


def _summaries(artifacts: RetryingClient, run: Any) -> list[str]:
    """An evaluation has one, and a training run has one for each of its --eval-steps."""
    run_id, kind = run.info.run_id, run.data.tags.get("egrsd.kind")

    def listed(folder: str | None = None) -> list[str]:
        return [artifact.path for artifact in artifacts.list_artifacts(folder)]

    if kind == "train":
        during = sorted((p for p in listed() if re.fullmatch(r"eval-\d+", p)), key=_natural)
        return [f"{path}/{SUMMARY}" for path in during if f"{path}/{SUMMARY}" in listed(path)]
    if SUMMARY in listed():
        return [SUMMARY]
    logger.warning(
        "Left out: MLflow run %s has no %s. It has not finished, or needs `egrsd sync`.",
        *(run_id, SUMMARY),
    )
    return []
