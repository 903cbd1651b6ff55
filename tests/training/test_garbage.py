"""What a step no longer needs is freed at once: a full GPU does not start the garbage collector."""

import gc

import pytest
import torch

from egrsd_ds import train
from egrsd_ds.rollout import replay
from egrsd_ds.training.step import Stepper


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "cl-egrsd"},
        {"method": "opsd", "attention": "native"},
        {"method": "grpo", "group_size": 2, "steps_per_generation": 2},
    ],
)
def test_no_tensor_of_a_step_waits_for_the_garbage_collector(settings, tmp_path, monkeypatch):
    monkeypatch.setattr(replay, "_STEPS_LEFT", 3)
    left, run = [], Stepper.run

    def watched(*given):
        gc.collect()
        gc.set_debug(gc.DEBUG_SAVEALL)
        try:
            outcome = run(*given)
            gc.collect()
            left.append([tuple(x.shape) for x in gc.garbage if type(x) is torch.Tensor])
        finally:
            gc.set_debug(0)
            gc.garbage.clear()
        return outcome

    monkeypatch.setattr(Stepper, "run", watched)
    train(output_dir=tmp_path, max_steps=2, batch_size=4, max_completion_length=24, **settings)
    assert left == [[], []]
