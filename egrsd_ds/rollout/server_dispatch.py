"""Takes a request to a server that has been shown to hold the weights that it asks for."""

import asyncio
import shutil
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import replace

from egrsd_ds.rollout.protocol import Completion, Request
from egrsd_ds.rollout.publications import Publication
from egrsd_ds.rollout.server_handover import ServedAdapters
from egrsd_ds.rollout.server_requests import Target, complete, probed
from egrsd_ds.servers.pool import Pool
from egrsd_ds.servers.server import NotFound, Server, Unavailable, Unfit


class Dispatcher:
    """Each rank checks a publication on a server before its first request, and after any fault."""

    def __init__(
        self, pool: Pool, handover: ServedAdapters, end_tokens: Sequence[int], vocabulary: int
    ) -> None:
        self._pool, self._handover = pool, handover
        self._end_tokens, self._vocabulary = end_tokens, vocabulary
        self.exclusive = handover.exclusive
        self._checks: dict[Publication, dict[tuple[Server, int], asyncio.Task[Target]]] = {}
        self._has_turn: dict[Publication, asyncio.Event] = defaultdict(asyncio.Event)
        pool.trial = self._decode_a_token

    def submit(self, request: Request, publication: Publication) -> Future[Completion]:
        params = replace(request.params, top_k=min(request.params.top_k, self._vocabulary))
        return self._pool.start(self._complete(replace(request, params=params), publication))

    def serve(self, publication: Publication) -> None:
        """Have `exclusive` servers load it. No request for another may be under way."""

        async def switch() -> None:
            self._checks.clear()
            for turn in self._has_turn.values():
                turn.clear()
            await self._handover.serve(publication)
            self._has_turn[publication].set()

        self._pool.start(switch()).result()

    def retire(self, publications: Sequence[Publication], *, on_servers: bool) -> None:
        """Forget them. With `on_servers`, they are unloaded and deleted in the background."""

        async def retire() -> None:
            for publication in publications:
                self._checks.pop(publication, None)
                self._has_turn.pop(publication, None)
            if on_servers:
                names = [publication.name for publication in publications]
                await self._pool.on_each(lambda server: self._handover.retire(server, names))
                for folder in (each.folder for each in publications if each.folder):
                    await asyncio.to_thread(shutil.rmtree, folder, ignore_errors=True)

        if publications:
            self._pool.start(retire())

    async def check(self, server: Server, publication: Publication) -> Target:
        """Load it, and raise `Unfit` unless the server's log-probabilities are the trainer's."""
        target = await self._handover.load(server, publication)
        try:
            gap = await probed(server, target, publication.probe)
        except NotFound:
            raise Unavailable("no longer has the weights that it was given") from None
        await self._handover.confirm(server, target)
        if not gap <= publication.probe.limit:
            raise Unfit(
                f"took the published weights, but its log-probabilities are {gap:.3g} nats a token "
                f"from the trainer's, where rounding explains {publication.probe.limit:.3g}. Check "
                "its model and --dtype. If it is only rounding, raise --max-logprob-gap"
            )
        return target

    async def _complete(self, request: Request, publication: Publication) -> Completion:
        async def attempt(server: Server) -> Completion:
            checks = self._checks.setdefault(publication, {})
            if (key := (server, self._pool.life(server))) not in checks:
                checks[key] = asyncio.ensure_future(self.check(server, publication))
                checks[key].add_done_callback(lambda done: done.cancelled() or done.exception())
            target = await asyncio.shield(checks[key])
            completion = await complete(server, target, request, self._end_tokens)
            await self._handover.confirm(server, target)
            return completion

        if self.exclusive:
            await self._has_turn[publication].wait()
        return await self._pool.run(attempt, request.episode)

    async def _decode_a_token(self, server: Server) -> None:
        """A server whose engine hangs still lists its models."""
        target = Target((await server.card(anew=True)).name, "trial")
        await complete(server, target, Request((0,), 1, 0), self._end_tokens)
