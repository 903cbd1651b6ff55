"""Real vLLM servers on this machine, and a relay in front of one that can be made to fail."""

import asyncio
import json
import os
import shlex
import sys
import urllib.request
from contextlib import ExitStack, suppress

import aiohttp
from aiohttp import web

from egrsd_ds.rewards.event_loop import EventLoop
from tests.support.runs import ROOT, free_port, kill, started, wait_until

ON_CPU = {
    "VLLM_CPU_OMP_THREADS_BIND": "nobind",
    "TORCH_COMPILE_DISABLE": "1",
    "VLLM_HOST_IP": "127.0.0.1",
    "VLLM_NO_USAGE_STATS": "1",
    "DO_NOT_TRACK": "1",
    "PYTHONPATH": str(ROOT / "tests/support/with_torchvision"),
}


def stock_command(printed):
    """The words and variables of a `vllm serve` line. The CPU build's `vllm` program is broken."""
    words = shlex.split(str(printed))
    at = words.index("vllm")
    module = [sys.executable, "-m", "vllm.entrypoints.openai.api_server", "--model"]
    small = ["--enforce-eager", "--kv-cache-memory-bytes", str(256 << 20)]
    return [*module, *words[at + 2 :], *small], dict(word.split("=") for word in words[:at])


class VllmServer:
    """Started from a command that `egrsd servers` prints. It keeps its port over restarts."""

    def __init__(self, printed, log, before=(), **variables):
        words, own = stock_command(printed)
        port = free_port()
        self._command = [*before, *words, "--host=127.0.0.1", f"--port={port}"]
        self._variables = ON_CPU | own | variables
        self.url, self.log, self._stack = f"http://127.0.0.1:{port}", log, ExitStack()

    def __enter__(self):
        self.process = self._stack.enter_context(
            started(self._command, self.log, **self._variables)
        )
        return self

    def __exit__(self, *_):
        self._stack.close()

    def ready(self):
        def answers():
            assert self.process.poll() is None, self.log.read_text()[-4000:]
            with suppress(OSError):
                return self.ask("/health") is not None

        wait_until(answers, 600, 0.2)
        return self

    def kill(self):
        kill(self.process)

    def ask(self, path, body=None):
        key = self._variables.get("VLLM_API_KEY") or os.environ.get("VLLM_API_KEY")
        headers = {"Content-Type": "application/json", "Authorization": f"Bearer {key}"}
        data = None if body is None else json.dumps(body).encode()
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(urllib.request.Request(self.url + path, data, headers), timeout=300) as x:
            return x.read()

    def adapters(self):
        return [each["id"] for each in json.loads(self.ask("/v1/models"))["data"][1:]]


class Relay:
    """Passes requests on to a server, unless `fault(path, body)` returns what to do instead.

    That is "drop", "hang", an HTTP status, or another body. `seen` has each path and body.
    """

    def __init__(self, server, fault=lambda path, body: None):
        self._server, self.fault, self.seen = server, fault, []
        self._port, self._loop = free_port(), EventLoop("relay")
        self.url = f"http://127.0.0.1:{self._port}"

    def __enter__(self):
        async def start():
            self._session = aiohttp.ClientSession(connector=aiohttp.TCPConnector(force_close=True))
            self._runner = web.ServerRunner(web.Server(self._handle), shutdown_timeout=0.1)
            await self._runner.setup()
            await web.TCPSite(self._runner, "127.0.0.1", self._port).start()

        self._loop.start(start()).result()
        return self

    def __exit__(self, *_):
        self._loop.start(self._runner.cleanup()).result()
        self._loop.start(self._session.close()).result()
        self._loop.close()

    def rollouts(self):
        """The bodies of the requests that sample for a caller, as no check does."""
        return [body for _, body in self.seen if is_rollout(body)]

    async def _handle(self, request):
        body = await request.json() if request.can_read_body else None
        self.seen.append((request.path, body))
        instead = await asyncio.to_thread(self.fault, request.path, body)
        if instead == "hang":
            await asyncio.sleep(3600)
        if instead == "drop":
            request.transport.abort()
            return web.Response()
        if isinstance(instead, int):
            return web.Response(status=instead, text=f"no, {request.headers.get('Authorization')}")
        key = {k: x for k, x in request.headers.items() if k == "Authorization"}
        async with self._session.request(
            request.method, self._server.url + request.path_qs, json=instead or body, headers=key
        ) as answer:
            return web.Response(status=answer.status, body=await answer.read())


def is_rollout(body):
    return bool(body and body.get("stream") and body["max_tokens"] > 1)
