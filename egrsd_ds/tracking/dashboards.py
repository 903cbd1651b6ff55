"""`--report-to`: copies of a run's metrics for TensorBoard and Weights & Biases.

Each has a thread of its own, so that one that is slow or fails never holds up or ends a run.
"""

import importlib.util
import logging
import os
import queue
import re
import threading
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from egrsd_ds.errors import UserError, first_line
from egrsd_ds.tracking.credentials import redact
from egrsd_ds.tracking.files import write_atomic

logger = logging.getLogger(__name__)

_PATIENCE = 60  # seconds that the end of a job waits for each
_NOT_IN_A_PROJECT = re.compile(r"[/\\#?%:,]")
Points = Iterator[tuple[int, Mapping[str, float]]]  # a step and its metrics, until the job ends


@dataclass(frozen=True)
class RunInfo:
    folder: Path
    experiment: str
    name: str
    settings: Mapping[str, Any]
    start: int  # steps done. An earlier job may have logged later ones, and then died


def _to_tensorboard(run: RunInfo, points: Points) -> None:
    from tensorboard.compat.proto.event_pb2 import Event, SessionLog
    from tensorboard.summary.writer.event_file_writer import EventFileWriter

    with closing(EventFileWriter(str(run.folder / "tensorboard"))) as writer:
        restart = SessionLog(status=SessionLog.START)  # which hides this step and all later ones
        writer.add_event(Event(wall_time=time.time(), step=run.start + 1, session_log=restart))
        for step, values in points:
            event = Event(wall_time=time.time(), step=step)
            for name, value in values.items():
                event.summary.value.add(tag=name, simple_value=value)
            writer.add_event(event)
            writer.flush()


def _to_wandb(run: RunInfo, points: Points) -> None:
    import wandb

    kept = run.folder / "wandb-run-id"
    if not kept.exists():
        write_atomic(kept, uuid.uuid4().hex)
    remote = wandb.init(
        project=os.environ.get("WANDB_PROJECT") or _NOT_IN_A_PROJECT.sub("-", run.experiment),
        name=run.name,
        id=kept.read_text().strip(),
        resume="allow",
        reinit="create_new",
        dir=run.folder,
        config={k: redact(v) if isinstance(v, str) else v for k, v in run.settings.items()},
        settings=wandb.Settings(console="off", quiet=True, login_timeout=_PATIENCE),
    )
    # Its own step may never go back, and ours does after a resume.
    remote.define_metric("*", step_metric="step")
    try:
        for step, values in points:
            remote.log({"step": step, **values})
    finally:
        remote.finish()


_WRITERS = {"tensorboard": _to_tensorboard, "wandb": _to_wandb}


def chosen(names: Iterable[str]) -> list[str]:
    """Those of `names` that are dashboards. One that is not installed is refused."""
    found = [name for name in dict.fromkeys(names) if name in _WRITERS]
    for name in found:
        spec = importlib.util.find_spec(name)
        if spec is None or spec.origin is None:  # a folder of logs by that name is no package
            raise UserError(f"--report-to {name} needs that package: `pip install {name}`.")
    return found


class Dashboard:
    def __init__(self, name: str, run: RunInfo) -> None:
        self._name = name
        self._points: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._write, args=[run], name=name, daemon=True)
        self._thread.start()

    def log(self, values: Mapping[str, float | str], step: int) -> None:
        if self._thread.is_alive():
            self._points.put((step, {name: float(value) for name, value in values.items()}))

    def close(self) -> None:
        self._points.put(None)
        self._thread.join(_PATIENCE)
        if self._thread.is_alive():
            self._warn(f"it has not finished within {_PATIENCE} s")

    def _write(self, run: RunInfo) -> None:
        try:
            _WRITERS[self._name](run, iter(self._points.get, None))
        except Exception as error:  # whatever the library raises
            self._warn(redact(first_line(error)))

    def _warn(self, cause: str) -> None:
        logger.warning(
            "Reporting to %s stopped (%s). The run is not affected, and metrics.jsonl and MLflow "
            "have every step.",
            *(self._name, cause),
        )
