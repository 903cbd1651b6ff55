"""The job's ranks, and the few ways in which they exchange plain Python values."""

import os
import pickle
import subprocess
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist

from egrsd_ds.errors import RunError, UserError
from egrsd_ds.internals import torch as torch_internals
from egrsd_ds.launch import Layout, launch_layout
from egrsd_ds.launch.idle import idling
from egrsd_ds.launch.rendezvous import Rendezvous
from egrsd_ds.launch.watchdog import UNLIMITED, Watchdog, running_watchdog

K = TypeVar("K")
T = TypeVar("T")

Chores = Iterable[Callable[[], object]]  # for a rank that would otherwise wait for the others

_DEFAULT_TIMEOUT = 1800
_EXCHANGE_SECONDS = 0.05  # in which a number goes round the ranks once all have come


@dataclass(frozen=True)
class World:
    """This process's place among the ranks. Every rank must call each method at the same point."""

    rank: int
    size: int
    local_size: int
    device: torch.device
    host_group: Any = None  # gloo, so that exchanging values never waits for the GPU

    @property
    def is_rank_zero(self) -> bool:
        return self.rank == 0

    def all_gather(self, value: T) -> list[T]:
        """Every rank's value, on every rank. Keep it small; `exchange` is for tokens and text."""
        values = [value] * self.size
        if self.size > 1:
            with idling():
                dist.all_gather_object(values, value, group=self.host_group)
        return values

    def union(self, part: Mapping[int, T]) -> dict[int, T]:
        """The entries of every rank's `part`, in the order of their keys, on every rank."""
        entries = {key: value for each in self.all_gather(part) for key, value in each.items()}
        return {key: entries[key] for key in sorted(entries)}

    def max(self, number: float) -> float:
        """The largest of the ranks' numbers."""
        if self.size == 1:
            return number
        largest = torch.tensor([number], dtype=torch.float64)
        with idling():
            dist.all_reduce(largest, op=dist.ReduceOp.MAX, group=self.host_group)
        return float(largest)

    def any(self, flag: bool) -> bool:
        """Whether `flag` is true on any rank."""
        return bool(self.max(flag))

    def exchange(self, items: Mapping[K, T], destination: Callable[[K], int]) -> dict[K, T]:
        """Send each item to the rank `destination(key)` alone. Returns what came here, by key."""
        parcels: list[dict[K, T]] = [{} for _ in range(self.size)]
        for key, item in items.items():
            parcels[destination(key)][key] = item
        arrived, parcels[self.rank] = parcels[self.rank], {}
        for parcel in self._all_to_all(parcels) if self.size > 1 else ():
            arrived |= parcel
        return {key: arrived[key] for key in sorted(arrived)}  # type: ignore[type-var]

    def gather(self, items: Mapping[K, T]) -> dict[K, T]:
        """All ranks' items on rank 0, in the order of their keys. The others get none."""
        return self.exchange(items, lambda key: 0)

    def broadcast(self, work: Callable[[], T]) -> T:
        """Run `work` on rank 0 alone. Every rank gets its result, or raises its message."""
        if self.size == 1:
            return work()
        box: list[Any] = [None]
        if self.is_rank_zero:
            try:
                box = [work()]
            except (UserError, RunError) as error:
                box = [error]
        with idling():
            dist.broadcast_object_list(box, src=0, group=self.host_group)
        if isinstance(box[0], UserError | RunError):
            box[0].on_every_rank = True
            raise box[0]
        return box[0]

    def together(self, work: Callable[[], T], chores: Callable[[T], Chores] = lambda _: ()) -> T:
        """Run `work` on every rank. If it fails on any, all raise the first rank's message.

        A rank that is done early does the `chores` of its result, which must exchange nothing.
        """
        try:
            result = work()
        except (UserError, RunError) as error:
            self._raise_first(error)
            raise
        self._raise_first(None, chores(result))
        return result

    def _raise_first(self, error: UserError | RunError | None, chores: Chores = ()) -> None:
        if self.size > 1 and self._any_meanwhile(error is not None, chores):
            first = next(each for each in self.all_gather(error) if each is not None)
            first.on_every_rank = True
            raise first

    def _any_meanwhile(self, flag: bool, chores: Chores) -> bool:
        """As `any`, with one chore after another until all ranks have come."""
        found = torch.tensor([flag], dtype=torch.float64)
        exchange = dist.all_reduce(found, group=self.host_group, async_op=True)
        deadline = time.monotonic() + _EXCHANGE_SECONDS
        for chore in chores:
            with idling():  # or the last rank to come would keep all others waiting for a chore
                while not exchange.is_completed() and time.monotonic() < deadline:
                    time.sleep(_EXCHANGE_SECONDS / 50)
            if exchange.is_completed():
                break
            chore()
        with idling():
            exchange.wait()
        return bool(found)

    def _all_to_all(self, parcels: Sequence[Any]) -> list[Any]:
        """`parcels` has one for each rank. An empty one is neither sent nor returned."""
        pickled = [pickle.dumps(parcel) if parcel else b"" for parcel in parcels]
        sending = torch.tensor([len(content) for content in pickled])
        arriving = torch.empty_like(sending)
        with idling():
            dist.all_to_all_single(arriving, sending, group=self.host_group)
        sent = torch.from_numpy(np.frombuffer(bytearray().join(pickled), np.uint8))
        received = torch.empty(int(arriving.sum()), dtype=torch.uint8)
        sizes = arriving.tolist()
        dist.all_to_all_single(received, sent, sizes, sending.tolist(), group=self.host_group)
        return [pickle.loads(part.numpy().data) for part in received.split(sizes) if len(part)]


_world: World | None = None
_rendezvous: Rendezvous | None = None  # rank 0 serves the store for as long as this lives


def _joined(layout: Layout, timeout: int) -> World:
    cuda = torch.cuda.is_available()
    device = _own_gpu(layout) if cuda else torch.device("cpu")
    if cuda:
        torch.cuda.set_device(device)
    elif layout.local_size > 1 and "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(max(torch.get_num_threads() // layout.local_size, 1))
    # DeepSpeed and vLLM read these, whichever launcher started the job.
    os.environ.update(
        RANK=str(layout.rank),
        WORLD_SIZE=str(layout.size),
        LOCAL_RANK=str(device.index if cuda else layout.local_rank),
        LOCAL_SIZE=str(layout.local_size),
    )
    backend, host_group = "nccl" if cuda else "gloo", None
    if layout.size == 1:
        if not dist.is_initialized():
            # A single rank needs no port, so any number of such jobs can share a machine.
            dist.init_process_group(backend, store=dist.HashStore(), rank=0, world_size=1)
    elif not dist.is_initialized():
        meeting = _meeting_place(layout)
        _watch(layout, lambda: meeting.connect("watchdog"), meeting.address, timeout)
        dist.init_process_group(
            backend,
            store=meeting.connect("groups"),
            rank=layout.rank,
            world_size=layout.size,
            timeout=UNLIMITED,
        )
        host_group = new_host_group(timeout)
    elif dist.get_backend() != "fake":  # which plays one rank, with no others to meet
        store: Any = dist.PrefixStore("egrsd", torch_internals.default_store())
        _watch(layout, store.clone, "the caller's process group", timeout)
        host_group = new_host_group(timeout)
    return World(layout.rank, layout.size, layout.local_size, device, host_group)


def join_world(timeout_seconds: int | None = None) -> World:
    """Join the launcher's job, or form one of a single rank. A process joins only once.

    `timeout_seconds` is how long a rank may be absent, silent or idle while others wait for it.
    """
    global _world
    _world = _world or _joined(launch_layout(), timeout_seconds or _DEFAULT_TIMEOUT)
    if watchdog := running_watchdog():
        watchdog.follow(timeout_seconds)
    return _world


def new_host_group(timeout_seconds: int, description: str | None = None) -> Any:
    """A gloo group of all ranks. The timeout is its own only where no watchdog stands in."""
    timeout = UNLIMITED if running_watchdog() else timedelta(seconds=timeout_seconds)
    return dist.new_group(backend="gloo", timeout=timeout, group_desc=description)


def _watch(layout: Layout, connect: Callable[[], dist.Store], address: str, timeout: int) -> None:
    """Wait for every rank, and leave all later waits to the watchdog."""
    watchdog = Watchdog(layout, connect, address, timeout, cuda=torch.cuda.is_available())
    if reason := watchdog.start():
        raise RunError(
            f"{reason} Check that the launcher started all {layout.size} ranks, and that each "
            "reaches MASTER_ADDR and MASTER_PORT. If they only start slowly, raise --rank-timeout."
        )
    # The groups of DeepSpeed and vLLM take these defaults; NCCL's would abort after ten minutes.
    torch_internals.set_default_timeouts(UNLIMITED)


def _meeting_place(layout: Layout) -> Rendezvous:
    global _rendezvous
    _find_first_node()
    host, port = os.environ["MASTER_ADDR"], os.environ["MASTER_PORT"]
    if not port.isdecimal() or not 0 < int(port) < 2**16:
        raise UserError(f"MASTER_PORT must be a number from 1 to 65535, not {port!r}.")
    try:
        _rendezvous = Rendezvous(layout.rank, host, int(port))
    except dist.DistNetworkError as error:
        raise RunError(
            f"Rank 0 cannot listen on port {port}. Choose another, with the launcher's "
            f"--master_port or with MASTER_PORT.\nCause: {str(error).splitlines()[0]}"
        ) from error
    return _rendezvous


def _own_gpu(layout: Layout) -> torch.device:
    count = torch.cuda.device_count()
    if count == 1 and "SLURM_LOCALID" in os.environ:  # Slurm may show each task only its own
        return torch.device("cuda", 0)
    if layout.local_rank >= count:
        raise UserError(f"This node has {count} GPUs but {layout.local_size} ranks; start fewer.")
    return torch.device("cuda", layout.local_rank)


def _find_first_node() -> None:
    """srun, unlike the other launchers, does not say where rank 0 listens."""
    if "MASTER_ADDR" not in os.environ:
        try:
            command = ["scontrol", "show", "hostnames", os.environ["SLURM_STEP_NODELIST"]]
            os.environ["MASTER_ADDR"] = subprocess.check_output(command, text=True).split()[0]
        except (KeyError, OSError, subprocess.CalledProcessError):
            raise UserError("Set MASTER_ADDR to the address of the node with rank 0.") from None
    job = int(os.environ.get("SLURM_JOB_ID", 0))
    os.environ.setdefault("MASTER_PORT", str(29500 + job % 1000))
