"""Servers that can each do the same work, with bounded retries when one fails."""

import asyncio
import logging
import resource
import time
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from egrsd_ds.errors import RunError, UserError
from egrsd_ds.rewards.event_loop import EventLoop
from egrsd_ds.servers.server import Server, Unavailable, Unfit, new_session

logger = logging.getLogger(__name__)

T = TypeVar("T")
Work = Callable[[Server], Awaitable[T]]

_ATTEMPTS = 8  # at one piece of work, which may itself be what brings the servers down
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 4.0  # seconds between looks at a server that is away
_GREETING_SECONDS = 30  # for a server's first answer


@dataclass
class _State:
    load: int = 0  # pieces of work that it has from this rank
    fault: str = ""  # why it gets none
    for_good: bool = False
    lives: int = 0  # how often it has been lost


class Pool:
    """This rank's view of the servers. Their work runs on one thread, beside the trainer's.

    A server that fails gets no more work until it has passed `trial`.
    """

    def __init__(
        self, urls: Sequence[str], flag: str, timeout: float, at_once: int = 64, rank: int = 0
    ) -> None:
        """`at_once` limits the work under way, for each server. `flag` names them in messages."""
        self._flag, self._timeout, self._loop = flag, timeout, EventLoop("servers")
        self.trial: Work[object] = lambda server: server.card(anew=True)
        sockets = max(resource.getrlimit(resource.RLIMIT_NOFILE)[0], 1024) // 2
        self._room = asyncio.Semaphore(min(at_once * len(urls), sockets))
        self._tasks: set[asyncio.Task[Any]] = set()
        self._empty_since = 0.0

        async def session() -> Any:
            return new_session()

        self._session = self.start(session()).result()
        self.servers = [Server(url, self._session, timeout) for url in urls]
        turn = rank % len(urls)  # so that ranks with little work do not all choose the first
        self._states = {each: _State() for each in (*self.servers[turn:], *self.servers[:turn])}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        async def close() -> None:
            others = asyncio.all_tasks() - {asyncio.current_task()}
            for task in others:
                task.cancel()
            await asyncio.gather(*others, return_exceptions=True)
            await self._session.close()

        self.start(close()).result()
        self._loop.close()

    def start(self, work: Awaitable[T]) -> Future[T]:
        """Run it on the pool's thread. Cancelling the future cancels the work."""
        return self._loop.start(work)

    def spawn(self, work: Coroutine[Any, Any, object]) -> None:
        """On the pool's thread: let work run that nothing waits for."""
        self._tasks.add(task := asyncio.ensure_future(work))
        task.add_done_callback(self._tasks.discard)

    def examine(self, check: Work[object], remedy: str) -> None:
        """At the start, refuse any server that `check` finds unfit, or a pool with none there."""

        faults = self.visit(check)
        unfit = {server: fault for server, fault in faults.items() if isinstance(fault, Unfit)}
        if unfit or len(faults) == len(self.servers):
            found = "; ".join(f"{each.url} {fault}" for each, fault in (unfit or faults).items())
            raise UserError(f"{self._flag} {found}.\n{remedy}")

    def visit(self, work: Work[object]) -> dict[Server, Exception]:
        """Do it once on every server that answers soon, even a lost one, and return the faults."""
        patience = min(self._timeout, _GREETING_SECONDS)

        async def greeted(server: Server) -> None:
            try:
                await asyncio.wait_for(server.card(anew=True), patience)
            except TimeoutError:
                raise Unavailable(f"sent nothing for {patience:g} s") from None
            await work(server)

        return self.start(self.on_each(greeted, lost_too=True)).result()

    async def on_each(self, work: Work[object], lost_too: bool = False) -> dict[Server, Exception]:
        """Do it once on every server that is in use, side by side, and return their faults."""
        servers = [each for each in self.servers if lost_too or not self._states[each].fault]
        results = await asyncio.gather(*map(work, servers), return_exceptions=True)
        faults: dict[Server, Exception] = {}
        for server, result in zip(servers, results, strict=True):
            if isinstance(result, Unavailable | Unfit):
                faults[server] = result
            elif isinstance(result, BaseException):
                raise result
        return faults

    def life(self, server: Server) -> int:
        """It changes whenever the server has been lost, and so may have forgotten anything."""
        return self._states[server].lives

    async def run(self, work: Work[T], affinity: int = 0) -> T:
        """Do it on the least busy server, and on another if that fails.

        Work with the same `affinity` other than 0 prefers one server, which has its prefix cached.
        """
        async with self._room:
            for _ in range(_ATTEMPTS):
                server = await self._choose(affinity)
                state, life = self._states[server], self.life(server)
                state.load += 1
                try:
                    return await work(server)
                except (Unavailable, Unfit) as fault:
                    last = f"{server.url} {fault}"
                    if life == state.lives:  # or else it has been dealt with
                        self._lose(server, fault)
                finally:
                    state.load -= 1
        raise RunError(f"A request to {self._flag} failed {_ATTEMPTS} times. At last, {last}.")

    async def _choose(self, affinity: int) -> Server:
        states = self._states
        while not (present := [server for server in states if not states[server].fault]):
            gone = all(state.for_good for state in states.values())
            if gone or time.monotonic() - self._empty_since > self._timeout:
                found = "; ".join(f"{each.url} {states[each].fault}" for each in self.servers)
                waited = f" None came back within --server-timeout, {self._timeout:g} s."
                raise RunError(f"No {self._flag} is left: {found}.{'' if gone else waited}")
            await asyncio.sleep(0.1)
        least = min(present, key=lambda server: states[server].load)
        usual = present[affinity % len(present)] if affinity else least
        return usual if states[usual].load <= 1.5 * states[least].load + 4 else least

    def _lose(self, server: Server, fault: Exception) -> None:
        state = self._states[server]
        state.fault, state.for_good = str(fault), isinstance(fault, Unfit)
        state.lives += 1
        self._empty_since = time.monotonic()
        if not state.for_good:
            self.spawn(self._await_return(server))
        if any(not other.fault for other in self._states.values()):
            logger.warning("%s %s %s. Its work goes to the others.", self._flag, server.url, fault)
        elif not state.for_good:
            logger.warning(
                "%s %s %s. Waiting up to %g s for a server.",
                *(self._flag, server.url, fault, self._timeout),
            )

    async def _await_return(self, server: Server) -> None:
        state, pause = self._states[server], _FIRST_PAUSE
        while state.fault and not state.for_good:
            await asyncio.sleep(pause)
            try:
                await self.trial(server)
            except Unavailable:
                pause = min(2 * pause, _LONGEST_PAUSE)
            except Unfit as fault:
                self._lose(server, fault)
            else:
                state.fault = ""
                logger.info("%s %s is back.", self._flag, server.url)


def require_answer(urls: Sequence[str], flag: str, remedy: str) -> list[str]:
    """Refuse servers that are not there, before a model loads. Returns what each has loaded."""
    roots: list[str] = []

    async def note(server: Server) -> None:
        roots.append((await server.card()).root)

    with Pool(urls, flag, _GREETING_SECONDS) as pool:
        pool.examine(note, remedy)
    return roots
