"""Runs with full weights and vLLM. As a program, it is the job on two ranks."""

import sys
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

import pytest

from egrsd_ds import train
from egrsd_ds.errors import RunError
from egrsd_ds.rollout.vllm_engine import VllmEngine
from egrsd_ds.world import join_world
from tests.full.runs import RUN

# Greedy, so that both samplers draw the same. One rank alone has a request for the base model.
GREEDY = {"method": "opsd", "temperature": 0, "retain": "demo-test", "retain_batch_size": 1}
SHARDED = {"deepspeed": "zero3"}
PAIRS = {  # the model, the settings, and the layout on two ranks
    "an idle rank": ("tied", {"batch_size": 1}, SHARDED),
    "tensor parallel": ("tied", {}, SHARDED | {"tensor_parallel": 2}),
    "split experts": ("experts", {}, {"tensor_parallel": 2}),
}


def run(model, folder, rollout, **more):
    """The untrained model samples at every step, so it must come back after each update."""
    with patch("egrsd_ds.training.penalties._STEPS_AT_ONCE", 1):
        given = RUN | GREEDY | {"retain_tokens": 6, "reward_funcs": None} | more
        train(**given, model=model, output_dir=folder, rollout=rollout)
    return folder


def main(root, bases):
    world = join_world(300)
    for name, (model, given, layout) in PAIRS.items():
        run(bases / model, root / name, "vllm", **given, **layout)

    real, loads = VllmEngine.load_model, []

    def fail_in_step_1(engine, tensors):
        loads.append(tensors)
        if len(loads) > 1 and tensors is not None:
            raise RunError("only on rank 1")
        real(engine, tensors)

    failing = patch.object(VllmEngine, "load_model", fail_in_step_1)
    with failing if world.rank else nullcontext(), pytest.raises(RunError, match="only on rank 1"):
        run(bases / "tied", root / "failed", "vllm", **SHARDED)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
