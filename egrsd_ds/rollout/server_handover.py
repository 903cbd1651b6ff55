"""How a publication gets onto a server: one way for an adapter, and one for full weights.

All of this runs on the pool's thread.
"""

import asyncio
import time
import uuid
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from egrsd_ds.errors import RunError
from egrsd_ds.models.source import ModelSource
from egrsd_ds.rollout.publications import PREFIX, Publication, Publisher
from egrsd_ds.rollout.server_requests import Target
from egrsd_ds.servers.commands import ADAPTER_VARIABLE, DEV_VARIABLE
from egrsd_ds.servers.pool import Pool
from egrsd_ds.servers.server import NotFound, Server, Unavailable, Unfit

_UNMARKED = "default"  # the version of a server's weights until someone sets another
_SAME_PATH = "It must see that path, or else give a --publish-dir that it does see"
_WATCH_SECONDS = 1.0  # between rank 0's looks at whether a server has restarted


class ServedAdapters:
    """A server holds many adapters side by side, each under its own name. Any rank loads one."""

    exclusive = False  # whether a server holds only one publication at a time

    def __init__(self, pool: Pool, publisher: Publisher) -> None:
        self._pool, self._publisher = pool, publisher

    async def load(self, server: Server, publication: Publication) -> Target:
        """Return once the server has it."""
        if publication.folder is None:
            return Target((await server.card()).name, publication.name)
        body = {"lora_name": publication.name, "lora_path": publication.folder}
        try:
            await server.call("/v1/load_lora_adapter", body)
        except (Unavailable, Unfit) as fault:
            if publication.name not in (await server.card(anew=True)).adapters:  # by another rank
                raise _why_not_loaded(fault, publication) from None
        return Target(publication.name, publication.name)

    async def confirm(self, server: Server, target: Target) -> None:
        """Raise `Unavailable` unless the server has held these weights since their `load`."""

    async def serve(self, publication: Publication) -> None:
        """Make an `exclusive` server hold it from now on."""

    async def retire(self, server: Server, names: Collection[str]) -> None:
        """Return once the server needs these publications' files no more."""
        for name in names:
            with suppress(NotFound):
                await server.call("/v1/unload_lora_adapter", {"lora_name": name})

    async def leave(self, server: Server) -> None:
        """Take away all that this job has put there, and that killed ones left in its place."""
        place, prefix = self._publisher.folder.parent, self._publisher.prefix

        def is_left_over(folder: Path) -> bool:
            return folder.parent.parent == place and not folder.exists()

        adapters = (await server.card(anew=True)).adapters
        ours = {name: Path(folder) for name, folder in adapters.items() if name.startswith(PREFIX)}
        names = [name for name in ours if name.startswith(prefix) or is_left_over(ours[name])]
        await self.retire(server, names)


class ServedModel(ServedAdapters):
    """A server holds one model, which rank 0 replaces.

    One that restarts answers under the same name with its first weights. So each load leaves a
    mark of its own as the server's weight version, which must still be there after a completion.
    """

    exclusive = True

    def __init__(self, pool: Pool, publisher: Publisher, base: ModelSource, loads: bool) -> None:
        """`base` is the model that the servers were started with. Only rank 0 `loads`."""
        super().__init__(pool, publisher)
        self._base, self._loads = base, loads
        self._wanted: Publication | None = None
        self._wake = {server: asyncio.Event() for server in pool.servers}
        self._turn = {server: asyncio.Lock() for server in pool.servers}
        self._faults: dict[Server, Unfit] = {}
        self._touched: set[Server] = set()

    async def load(self, server: Server, publication: Publication) -> Target:
        deadline, pause = time.monotonic() + server.timeout, 0.005
        while not (mark := await weight_mark(server)).startswith(f"{publication.name}/"):
            if server in self._faults:
                raise self._faults[server]
            if time.monotonic() > deadline:
                raise Unavailable(f"did not take the weights within {server.timeout:g} s")
            await asyncio.sleep(pause := min(1.5 * pause, 0.5))
        return Target((await server.card()).name, mark)

    async def confirm(self, server: Server, target: Target) -> None:
        if await weight_mark(server) != target.salt:
            raise Unavailable("no longer has the weights that it was given")

    async def serve(self, publication: Publication) -> None:
        for server in self._pool.servers if self._loads and self._wanted is None else ():
            self._pool.spawn(self._keep(server))
        self._wanted = publication
        for wake in self._wake.values():
            wake.set()

    async def retire(self, server: Server, names: Collection[str]) -> None:
        async with self._turn[server]:  # a load that is under way may be of one of them
            pass

    async def leave(self, server: Server) -> None:
        """Put the untrained weights back, or its next user would get ours in silence."""
        async with self._turn[server]:
            self._faults[server] = Unfit("has been left")
            if (await weight_mark(server)).startswith(self._publisher.prefix):
                await restore_weights(server, self._publisher, self._base)

    async def _keep(self, server: Server) -> None:
        while server not in self._faults:
            self._wake[server].clear()
            async with self._turn[server]:
                try:
                    await self._bring_up_to_date(server)
                except Unavailable:
                    pass
                except Unfit as fault:
                    self._faults[server] = fault
                except RunError as error:  # a full disk
                    self._faults[server] = Unfit(f"got no weights. {error}")
            with suppress(TimeoutError):
                await asyncio.wait_for(self._wake[server].wait(), _WATCH_SECONDS)

    async def _bring_up_to_date(self, server: Server) -> None:
        mark, wanted, publisher = await weight_mark(server), self._wanted, self._publisher
        if wanted is None or server in self._faults or mark.startswith(f"{wanted.name}/"):
            return
        if server in self._touched and mark != _UNMARKED and not mark.startswith(publisher.prefix):
            raise Unfit("has been given other weights by another job")
        self._touched.add(server)
        await _set_mark(server, f"{publisher.prefix}loading/@{publisher.folder}")
        await _reload(
            server, wanted.folder or await asyncio.to_thread(publisher.reloadable, self._base)
        )
        await _set_mark(server, f"{wanted.name}/{uuid.uuid4().hex[:8]}@{publisher.folder}")


async def weight_mark(server: Server) -> str:
    """The version of its weights. One of ours ends with @ and the folder of its job."""
    try:
        return str((await server.json("/weight_info"))["weight_version"])
    except NotFound:
        raise NotFound(f"cannot take full weights, since {DEV_VARIABLE} is not set") from None


async def restore_weights(server: Server, publisher: Publisher, base: ModelSource) -> None:
    """Those of `base`, which it was started with."""
    await _reload(server, await asyncio.to_thread(publisher.reloadable, base))
    await server.json("/reset_prefix_cache?reset_running_requests=true", {})
    await _set_mark(server, _UNMARKED)


async def _reload(server: Server, folder: str | None) -> None:
    path = folder or (await server.card(anew=True)).root
    body = {"method": "reload_weights", "kwargs": {"weights_path": path}}
    try:
        await server.call("/collective_rpc", body)
    except Unavailable as fault:
        if " with 500" not in str(fault):
            raise
        raise Unfit(f"cannot load {path}, and {fault}. {_SAME_PATH}. Restart it") from None


async def _set_mark(server: Server, mark: str) -> None:
    await server.call("/update_weight_version", {"new_version": mark})


def _why_not_loaded(fault: Exception, publication: Publication) -> Exception:
    if not isinstance(fault, NotFound):
        is_too_wide = "rank" in str(fault)
        return Unfit(f"{fault}. Start vLLM with a higher --max-lora-rank") if is_too_wide else fault
    if publication.name in str(fault):
        return Unfit(f"finds no adapter in {publication.folder}. {_SAME_PATH}")
    return Unfit(f"cannot take adapters. Start vLLM with --enable-lora and {ADAPTER_VARIABLE}=1")
