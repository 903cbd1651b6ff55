"""One vLLM server, and the ways in which a call to it can fail."""

import asyncio
import json
import os
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import aiohttp

from egrsd_ds.config.servers import KEY_VARIABLE
from egrsd_ds.errors import UserError, first_line
from egrsd_ds.tracking.credentials import redact

_CONNECT_SECONDS = 20
_KEEP_ALIVE_SECONDS = 2  # vLLM closes an idle connection after five
_PASSING = (408, 409, 425, 429)  # the statuses below 500 after which another try may succeed


class Unavailable(Exception):
    """The server is away, silent, overloaded or newly started, and may be of use again."""


class Unfit(Exception):
    """The server would not do the work, or would do it wrongly, however often it was asked."""


class NotFound(Unfit):
    """The server has no such route, model or adapter."""


@dataclass(frozen=True)
class Card:
    """What a server says of the model that it was started with."""

    name: str  # by which a request asks for it
    root: str  # the folder or hub id that it was loaded from
    window: int | None
    adapters: Mapping[str, str]  # the folder of each, by its name


def new_session() -> aiohttp.ClientSession:
    """With the key from the environment. Make it on the loop that will use it."""
    key = os.environ.get(KEY_VARIABLE, "").strip()
    if not (key.isascii() and key.isprintable()):
        raise UserError(f"{KEY_VARIABLE} holds a character that no header can carry.")
    return aiohttp.ClientSession(
        headers={"Authorization": f"Bearer {key}"} if key else {},
        connector=aiohttp.TCPConnector(limit=0, keepalive_timeout=_KEEP_ALIVE_SECONDS),
        timeout=aiohttp.ClientTimeout(total=None, sock_connect=_CONNECT_SECONDS),
    )


class Server:
    """Its errors read as what the server did, and follow its address in a message."""

    def __init__(self, url: str, session: aiohttp.ClientSession, timeout: float) -> None:
        self.url, self.timeout, self._session = url, timeout, session
        self._worked_at = 0.0
        self._card: Card | None = None

    async def card(self, *, anew: bool = False) -> Card:
        if anew or self._card is None:
            try:
                base, *others = (await self.json("/v1/models"))["data"]
                adapters = {each["id"]: each["root"] for each in others if each.get("parent")}
                self._card = Card(base["id"], base["root"], base.get("max_model_len"), adapters)
            except (NotFound, KeyError, TypeError, ValueError):
                raise Unfit("is no vLLM server, since it lists no model at /v1/models") from None
        return self._card

    async def json(self, path: str, body: Mapping[str, Any] | None = None) -> Any:
        try:
            return json.loads(await self.call(path, body))
        except ValueError:
            raise Unavailable(f"answered {path} with something that is not JSON") from None

    async def call(self, path: str, body: Mapping[str, Any] | None = None) -> bytes:
        """POST `body`, or without one GET. It waits for as long as the server does any work.

        So a request may queue behind others, or be decoded for an hour, and is not given up.
        """
        exchange, start = asyncio.ensure_future(self._exchange(path, body)), time.monotonic()
        try:
            while (left := max(start, self._worked_at) + self.timeout - time.monotonic()) > 0:
                if (await asyncio.wait([exchange], timeout=left))[0]:
                    return exchange.result()
            raise Unavailable(f"sent nothing for {self.timeout:g} s")
        finally:
            exchange.cancel()  # which closes the connection, and so ends the server's work on it
            exchange.add_done_callback(lambda done: done.cancelled() or done.exception())

    async def _exchange(self, path: str, body: Mapping[str, Any] | None) -> bytes:
        method, parts = "GET" if body is None else "POST", []
        try:
            # A redirect could take the key and the user's prompts to another host.
            async with self._session.request(
                method, self.url + path, json=body, allow_redirects=False
            ) as response:
                async for part in response.content.iter_any():
                    parts.append(part)
                    if body is not None and response.ok:
                        self._worked_at = time.monotonic()
        except (aiohttp.ClientError, OSError) as error:
            raise Unavailable(f"cannot be reached ({redact(first_line(error))})") from None
        if response.status != 200:
            raise failure(response.status, path, b"".join(parts))
        return b"".join(parts)


def failure(status: int, path: str, content: bytes) -> Unavailable | Unfit:
    """The error for an answer with this HTTP status."""
    if status in (401, 403):
        return Unfit(f"refuses the key. Put its key into {KEY_VARIABLE}, for every rank")
    text = content.decode(errors="replace")
    with suppress(ValueError, KeyError, TypeError):
        text = str(json.loads(text)["error"]["message"])
    cause = " ".join(redact(text).split())[:300].rstrip(".")
    kind = Unavailable if status >= 500 or status in _PASSING else Unfit
    return (NotFound if status == 404 else kind)(f"answered {path} with {status}: {cause!r}")
