"""Opens the MLflow store. MLflow is imported only when a client is asked for."""

import contextlib
import logging
import os
import re
import shlex
import tempfile
import threading
import uuid
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

from egrsd_ds.errors import UserError
from egrsd_ds.tracking.credentials import public_uri, redact, redact_record
from egrsd_ds.tracking.files import write_atomic

if TYPE_CHECKING:
    from mlflow import MlflowClient

_DEFAULT_URI = "sqlite:///mlflow.db"
_ARTIFACTS = "mlartifacts"
_CURRENT_USER = "/api/2.0/preview/scim/v2/Me"
_SQLITE = re.compile(r"(sqlite(?:\+\w+)?:///)(?!:memory:|file:)([^?]+)(.*)")
# What `mlflow ui` can open: a database, or a folder.
_BACKEND = re.compile(r"(sqlite|postgresql|mysql|mssql|file)(\+\w+)?:.*|[^:]*")
# MLflow takes these settings from the environment only. The user's own values win.
_DEFAULT_ENVIRONMENT = {
    # Its first retry waits only for the server's Retry-After. `retries.py` makes the others.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_LOGGING_LEVEL": "CRITICAL",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_DISABLE_AGENT_HINT": "true",
    "MLFLOW_DISABLE_TELEMETRY": "true",
}
_opening = threading.Lock()  # Alembic keeps the migration under way in a global


def tracking_uri() -> str:
    """Where runs are logged. It may hold credentials: `redact` it before showing it."""
    return os.environ.get("MLFLOW_TRACKING_URI") or _DEFAULT_URI


def client() -> "MlflowClient":
    """A client of that store. The errors of its methods may quote the URI: `redact` them."""
    return Store().client()


class Store:
    """The store that the environment and the working directory name at this moment."""

    def __init__(self) -> None:
        self._uri = tracking_uri()
        self._database: Path | None = None
        if match := _SQLITE.fullmatch(self._uri):
            self._database = Path(unquote(match[2])).absolute()
            path = str(self._database).replace("%", "%25").replace("?", "%3F")
            self._uri = match[1] + path + match[3]
        self.address = public_uri(self._uri)
        self.is_databricks = self._uri.partition("://")[0] == "databricks"
        self._workspace: str | None = None  # Databricks' URL, known once a client is open
        self._user: str | None = None
        for name, value in _DEFAULT_ENVIRONMENT.items():
            os.environ.setdefault(name, value)
        for name in ("urllib3.connectionpool", "urllib3.util.retry"):
            logging.getLogger(name).addFilter(redact_record)
            logging.getLogger(name).addFilter(_is_not_a_retry)

    @property
    def is_absent(self) -> bool:
        """Whether it is a SQLite file that `client` would have to create."""
        return self._database is not None and not _has_content(self._database)

    def client(self) -> "MlflowClient":
        """Takes seconds the first time, and more when a SQLite store has to be created."""
        try:
            with _opening:
                from mlflow import MlflowClient

                # MLflow reads the level on import, which may have happened before we set it.
                level = os.environ.get("MLFLOW_LOGGING_LEVEL", "CRITICAL")
                logging.getLogger("mlflow").setLevel(level.upper())
                if self._database and not _has_content(self._database):
                    _create_database(self._database)
                if self.is_databricks:
                    self._workspace = public_uri(self._databricks_credentials().host)
                return MlflowClient(self._uri)
        except Exception as error:
            problem = redact(str(error))
        # Raised out here, so that the unredacted error is not attached as its context.
        if "MLFLOW_ALLOW_FILE_STORE" in problem:
            raise UserError(
                f"MLflow refuses the file store {self.address}. Set MLFLOW_TRACKING_URI to a "
                f"server or a database such as {_DEFAULT_URI}, or MLFLOW_ALLOW_FILE_STORE=true."
            )
        raise UserError(
            f"Cannot open the MLflow store {self.address}: {problem.strip().rstrip('.')}. "
            "Check MLFLOW_TRACKING_URI."
        )

    def databricks_user(self) -> str:
        """Whom the workspace takes us for, which MLflow's client has no call to ask."""
        from mlflow.utils.rest_utils import http_request_safe

        if self._user is None:
            answer = http_request_safe(self._databricks_credentials(), _CURRENT_USER, "GET")
            self._user = str(answer.json()["userName"])
        return self._user

    def _databricks_credentials(self) -> Any:
        from mlflow.utils.databricks_utils import get_databricks_host_creds

        return get_databricks_host_creds(self._uri)

    def artifact_location(self) -> str | None:
        """For a new experiment: beside a SQLite file, and otherwise the store's choice."""
        if self._database is None:
            return None
        return (self._database.parent / _ARTIFACTS / uuid.uuid4().hex[:8]).as_uri()

    def view_hint(self, experiment_id: str | None, run_id: str | None) -> str:
        """A URL to open or a command to run, safe to paste into a shell; failing that, words."""
        if self._workspace:
            page = f"/ml/experiments/{experiment_id}/runs/{run_id}" if experiment_id else ""
            return shlex.quote(self._workspace.rstrip("/") + page)
        if self.address.startswith(("http://", "https://")):
            page = f"/#/experiments/{experiment_id}/runs/{run_id}" if experiment_id else ""
            return shlex.quote(self.address.rstrip("/") + page)
        if self.is_databricks or not _BACKEND.fullmatch(self.address):
            return f"{f'run {run_id} in ' if run_id else ''}the web pages of {self.address}"
        if self._database == Path("mlflow.db").absolute():
            return "mlflow ui"
        return shlex.join(["mlflow", "ui", "--backend-store-uri", self.address])


def _is_not_a_retry(record: logging.LogRecord) -> bool:
    """We report an outage once, where urllib3 would warn of each request."""
    message = record.getMessage()
    return not (message.startswith("Retrying (") and "/api/2.0/mlflow" in message)


def _has_content(database: Path) -> bool:
    return database.exists() and database.stat().st_size > 0


def _create_database(database: Path) -> None:
    """Build the store aside: MLflow migrates in place, and never recovers from a kill midway."""
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    with tempfile.TemporaryDirectory(prefix="egrsd-mlflow-") as scratch:
        built = Path(scratch, "mlflow.db")
        artifacts = (database.parent / _ARTIFACTS).as_uri()
        SqlAlchemyStore(f"sqlite:///{built}", artifacts).engine.dispose()
        content = built.read_bytes()
    whole = database.with_name(f"{database.name}.{uuid.uuid4().hex}")
    try:
        write_atomic(whole, content)
        # A link, unlike a rename, cannot replace the store that another job has just created.
        with contextlib.suppress(OSError):
            os.link(whole, database.resolve())
        if not _has_content(database):  # no hard links here, or an empty file in the way
            whole.replace(database)
    finally:
        whole.unlink(missing_ok=True)
