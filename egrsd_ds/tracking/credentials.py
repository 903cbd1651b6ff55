"""Keeps the credentials of the tracking store and of vLLM out of all that we show or store."""

import logging
import os
import re
from urllib.parse import unquote

from egrsd_ds.config.servers import KEY_VARIABLE

_HIDDEN = "***"
_USERINFO = re.compile(r"(?<=://)[^\s/\"]+@")
_SECRET_QUERY = re.compile(
    r"([?&][\w.-]{0,40}(?:token|key|secret|passw(?:or)?d|pwd|sig(?:nature)?|credential)=)"
    r"[^\s&#'\"\\]+",
    re.IGNORECASE,
)
# A shorter secret is hidden only inside a URI, or the password "1" would garble every number.
_SHORTEST_BARE_SECRET = 8


def redact(text: str) -> str:
    """`text` without the user, password or tokens of any URI, or a secret of MLflow or vLLM."""
    _, userinfo, _, query = _split(os.environ.get("MLFLOW_TRACKING_URI", ""))
    if userinfo:
        text = text.replace(f"://{userinfo}@", f"://{_HIDDEN}@")
    secrets = [
        userinfo.split(":", 1)[-1],
        os.environ.get("MLFLOW_TRACKING_PASSWORD", ""),
        os.environ.get("MLFLOW_TRACKING_TOKEN", ""),
        os.environ.get(KEY_VARIABLE, "").strip(),
        os.environ.get("DATABRICKS_TOKEN", ""),
        os.environ.get("DATABRICKS_CLIENT_SECRET", ""),
    ]
    for pair in filter(None, query.split("&")):
        name, equals, value = pair.partition("=")
        hidden = f"{name}={_HIDDEN}" if equals else _HIDDEN
        text = text.replace(f"?{pair}", f"?{hidden}").replace(f"&{pair}", f"&{hidden}")
        secrets.append(value)
    for secret in sorted({*secrets, *map(unquote, secrets)}, key=len, reverse=True):
        if len(secret) >= _SHORTEST_BARE_SECRET:
            text = text.replace(secret, _HIDDEN)
    return _SECRET_QUERY.sub(rf"\1{_HIDDEN}", _USERINFO.sub(f"{_HIDDEN}@", text))


def brief(error: BaseException) -> str:
    """The root cause in one redacted line: MLflow wraps "Connection refused" in four layers."""
    while cause := error.__cause__ or error.__context__:
        error = cause
    text = " ".join(redact(str(error)).split()) or type(error).__name__
    return text if len(text) <= 200 else text[:197] + "..."


def public_uri(uri: str) -> str:
    """`uri` with no user, password or query, so that it still works as an address."""
    scheme, _, place, _ = _split(uri)
    return scheme + place


def redact_record(record: logging.LogRecord) -> bool:
    """A logging filter for libraries that log the URLs they request."""
    message = record.getMessage()
    if (clean := redact(message)) != message:
        record.msg, record.args = clean, ()
    return True


def _split(uri: str) -> tuple[str, str, str, str]:
    """`scheme://`, userinfo, host and path, query. Unlike urlsplit, allows `/` in a password."""
    scheme, separator, rest = uri.partition("://")
    if not separator or rest.startswith("/"):  # a local path
        return "", "", uri.partition("?")[0], ""
    query_start = re.search(r"\?[\w.-]+=", rest)
    at = rest.rfind("@", 0, query_start.start() if query_start else len(rest))
    place, _, query = rest[at + 1 :].partition("?")
    return scheme + separator, rest[: max(at, 0)], place, query
