"""What lies outside this process: the other ranks, and the MLflow store."""

import os
import tempfile
import uuid
from pathlib import Path

import torch
import torch.distributed as dist

from egrsd_ds.config.training import EXPERIMENT_ID_PREFIX
from egrsd_ds.doctor.outcomes import Failed, Skipped
from egrsd_ds.tracking.lookup import artifacts_of, find_experiment, find_run, open_experiment
from egrsd_ds.tracking.retries import RetryingClient
from egrsd_ds.tracking.store import Store
from egrsd_ds.tracking.tracker import RUN_ID_VARIABLE
from egrsd_ds.world import World

EXPERIMENT = "egrsd-doctor"
_VALUES = 1 << 20


def check_all_reduce(world: World) -> str:
    if world.size == 1:
        raise Skipped("one rank; start it with the launcher that you will train with")
    pattern = (torch.arange(_VALUES, device=world.device) % 251).float()
    values = pattern * (world.rank + 1)
    dist.all_reduce(values)
    if wrong := int((values != pattern * sum(range(world.size + 1))).sum()):
        raise Failed(f"{wrong:,} of {_VALUES:,} sums are wrong")
    return f"{world.size} ranks agree over {dist.get_backend()}"


def check_mlflow(world: World) -> str:
    """Only rank 0 writes, as in a run."""
    if not world.is_rank_zero:
        return ""
    store = Store()
    client = RetryingClient(store.client())
    _check_named_ids(client, store)
    experiment = open_experiment(client, store, EXPERIMENT)
    experiment_id = experiment.experiment_id
    if experiment.lifecycle_stage == "deleted":  # MLflow keeps its name taken
        client.restore_experiment(experiment_id)
    run, text = client.create_run(experiment_id, run_name="doctor").info.run_id, uuid.uuid4().hex
    client.log_metric(run, "check", 0.25)
    artifacts = artifacts_of(client, run)
    with tempfile.TemporaryDirectory(prefix="egrsd-doctor-") as scratch:
        client.log_text(run, text, "check.txt")
        returned = Path(artifacts.download_artifacts("check.txt", scratch)).read_text()
    client.set_terminated(run)
    if client.get_run(run).data.metrics.get("check") != 0.25 or returned != text:
        raise Failed(f"{store.address} did not return the metric and the file that it was sent")
    return f"wrote and read a metric and a file in {store.address}, experiment {experiment.name}"


def _check_named_ids(client: RetryingClient, store: Store) -> None:
    """The run and the experiment that a job would be given are only read."""
    found = {}
    if number := os.environ.get("MLFLOW_EXPERIMENT_ID"):
        experiment = find_experiment(client, store, EXPERIMENT_ID_PREFIX + number)
        found[f"MLFLOW_EXPERIMENT_ID={number}"] = experiment
    if run_id := os.environ.get(RUN_ID_VARIABLE):
        run = find_run(client, run_id)
        found[f"{RUN_ID_VARIABLE}={run_id}"] = run and run.info
    for variable, entity in found.items():
        if entity is None or entity.lifecycle_stage != "active":
            raise Failed(f"{variable} was deleted or is not in {store.address}")
