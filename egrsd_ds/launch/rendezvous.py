"""The store at which the ranks meet. torch's own rendezvous waits there without a word."""

import os
import socket
import time

import torch.distributed as dist

from egrsd_ds.launch.watchdog import UNLIMITED

_SECONDS_BETWEEN_TRIES = 0.1
_SECONDS_TO_CONNECT = 5


class Rendezvous:
    """On rank 0 it serves the store, unless torchrun does. Making one waits for no other rank."""

    def __init__(self, rank: int, host: str, port: int) -> None:
        self.address = f"{host}:{port}"
        serves = rank == 0 and os.environ.get("TORCHELASTIC_USE_AGENT_STORE") != "True"
        self._host, self._port = "127.0.0.1" if serves else host, port
        if serves:  # on every interface; the host is where its own client connects
            self._server = dist.TCPStore(
                self._host, port, is_master=True, wait_for_workers=False, multi_tenant=True
            )

    def connect(self, purpose: str) -> dist.Store:
        """A new connection, once the store is there, with keys of its own for each purpose."""
        while not self._listening():  # torch would retry ever more slowly, and log each time
            time.sleep(_SECONDS_BETWEEN_TRIES)
        store = dist.TCPStore(self._host, self._port, timeout=UNLIMITED)
        attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")  # torchrun keeps its store
        return dist.PrefixStore(f"egrsd/{attempt}/{purpose}", store)

    def _listening(self) -> bool:
        try:
            with socket.create_connection((self._host, self._port), _SECONDS_TO_CONNECT):
                return True
        except OSError:
            return False
