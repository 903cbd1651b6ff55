"""Keeps vLLM, which expects a process of its own, from disturbing the one that it shares."""

import logging
import os
import random
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import numpy as np
import torch

from egrsd_ds.errors import UserError
from egrsd_ds.internals.vllm import shut_down_keeping_process_group
from egrsd_ds.world import World

INSTALL = 'pip install "vllm>=0.32,<0.33"'

# vLLM takes these from the environment only. The user's own values win.
_DEFAULTS = {
    "VLLM_NO_USAGE_STATS": "1",
    "VLLM_CONFIGURE_LOGGING": "0",  # its set-up closes every log handler in the process
    # Its warm-up would compile this with nvcc, and requests that have a seed never use it.
    "VLLM_USE_FLASHINFER_SAMPLER": "0",
}
# vLLM sets these for workers of its own, and they would mislead any other child process.
_FOR_ITS_WORKERS = ("LD_PRELOAD", "LOCAL_WORLD_SIZE", "NUMEXPR_MAX_THREADS", "OMP_NUM_THREADS")


@contextmanager
def contained(world: World) -> Iterator[None]:
    """Import or start vLLM inside. Random states, threads and the environment are put back."""
    os.environ["VLLM_ENABLE_V1_MULTIPROCESSING"] = "0"
    for name, value in _DEFAULTS.items():
        os.environ.setdefault(name, value)
    if world.size == world.local_size:
        os.environ.setdefault("VLLM_HOST_IP", "127.0.0.1")
    _route_log()
    environment, states = dict(os.environ), (random.getstate(), np.random.get_state())
    threads, set_threads = torch.get_num_threads(), torch.set_num_threads
    precision = torch.get_float32_matmul_precision()
    try:
        with _own_random_state(world.device):
            _import()
            yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
        torch.set_num_threads = set_threads  # the CPU build replaces the function itself
        set_threads(threads)
        torch.set_float32_matmul_precision(precision)
        for name in _FOR_ITS_WORKERS:
            os.environ.pop(name, None)
        os.environ.update(environment)


@contextmanager
def stepping(device: torch.device, threads: int) -> Iterator[None]:
    """Run an engine inside. It draws global random numbers even where every request has a seed.

    `threads` are those that it left torch as it started, for which it has compiled its kernels.
    """
    # On CPU, vLLM would spend half a minute compiling the function that ranks a token.
    stance = "force_eager" if device.type == "cpu" else "default"
    own = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        with _own_random_state(device), torch.compiler.set_stance(stance):
            yield
    finally:
        torch.set_num_threads(own)


def shut_down(engine: Any) -> None:
    """Free an engine's memory, but keep the job's process group, which vLLM would destroy."""
    with suppress(Exception):  # a failure to wake may be why it ends; its pools are tried again
        if engine.is_sleeping():  # memory that sleeps would be unmapped a second time
            torch.cuda.empty_cache()
            engine.wake_up()
    shut_down_keeping_process_group(engine)


def _own_random_state(device: torch.device) -> AbstractContextManager:
    return torch.random.fork_rng([device] if device.type == "cuda" else [])


def _import() -> None:
    try:
        import vllm.v1.engine.llm_engine  # noqa: F401
    except Exception as error:  # a build for another torch or transformers may raise anything
        raise UserError(
            f"vLLM is installed but does not load: {error}\nIt must match torch and CUDA: run "
            f"`{INSTALL}` in a new environment, or use --rollout hybrid."
        ) from error


def _route_log() -> None:
    logger = logging.getLogger("vllm")
    if not logger.handlers:
        logger.addHandler(logging.StreamHandler())
        logger.setLevel(os.environ.get("VLLM_LOGGING_LEVEL", "INFO").upper())
        logger.propagate = False
