"""Waits out a server that is rate-limiting or briefly unavailable.

MLflow's own retries would also spend minutes on a wrong address, so it is allowed only one.
"""

import functools
import re
import time
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")
Wait = Callable[[float, int], object]  # given the seconds to wait, and the HTTP status

RATE_LIMITED = 429
_PAUSES = (1, 2, 4, 8, 16, 32)  # seconds; together they outlast a limit on requests a minute
_SERVER_FAULT = 500  # often the request's own fault, so it gets only the first pause
_BUSY = (408, RATE_LIMITED, 502, 503, 504)
_STATUS_OF_CODE = {
    "REQUEST_LIMIT_EXCEEDED": RATE_LIMITED,
    "RESOURCE_EXHAUSTED": RATE_LIMITED,
    "TEMPORARILY_UNAVAILABLE": 503,
    "DEADLINE_EXCEEDED": 504,
}
# MLflow labels most HTTP failures INTERNAL_ERROR, and leaves their status only in the text.
_STATUS_IN_TEXT = re.compile(
    r"too many (\d{3}) error responses|failed with error code (\d{3})|(\d{3}) \w+ Error: "
)
_DROPPED = re.compile(r"^INTERNAL_ERROR: |RemoteDisconnected|ConnectionResetError|IncompleteRead")


def error_code(error: BaseException) -> str | None:
    return getattr(error, "error_code", None)


def is_busy(error: BaseException) -> bool:
    """Whether the server, or a gateway before it, asks to come back later."""
    return _status(error) in _BUSY


def _status(error: BaseException) -> int:
    if status := _STATUS_OF_CODE.get(error_code(error) or ""):
        return status
    if match := _STATUS_IN_TEXT.search(str(error)):
        return int(next(filter(None, match.groups())))
    return _SERVER_FAULT if _DROPPED.search(str(error)) else 0


class RetryingClient:
    """An `MlflowClient` or an artifact repository, whose calls outlast a transient failure."""

    def __init__(self, client: Any, wait: Wait = lambda seconds, _: time.sleep(seconds)) -> None:
        self.plain = client
        self.wait = wait

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return functools.partial(self.retrying, getattr(self.plain, name))

    def retrying(self, call: Callable[..., T], /, *arguments: Any, **options: Any) -> T:
        """`call` must be safe to repeat, since a request may fail after it has taken effect."""
        for attempt, pause in enumerate(_PAUSES):
            try:
                return call(*arguments, **options)
            except Exception as error:
                status = _status(error)
                if status not in _BUSY and (status != _SERVER_FAULT or attempt):
                    raise
            self.wait(pause, status)
        return call(*arguments, **options)
