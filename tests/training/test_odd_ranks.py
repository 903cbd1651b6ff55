"""Ranks that divide neither the batch nor the adapter's tensors, held to a single rank."""

import shutil

import pytest
from safetensors.torch import load_file

from egrsd_ds import train
from tests.support.runs import (
    adapter_weights,
    assert_same_run,
    lines,
    metrics,
    relative_distance,
    run_several,
)

pytestmark = [pytest.mark.xdist_group("odd_ranks"), pytest.mark.long]

RUN = {"lora_rank": 4, "max_steps": 3, "max_completion_length": 3}
RUN |= {"teacher": "ema", "ema_alpha": 0.5, "window": 2, "gamma": 1.0, "score_temperature": 2.0}
# Adam divides by the gradient's size, so under the usual epsilon a rounding error of 1e-9 in an
# entry that is all but zero would move its weight by a tenth of the learning rate.
RUN |= {"adam_epsilon": 1e-5}
BATCHES = {"uneven": 7, "few": 2}
FILES = ("zero2", "zero3", "zero2_offload", "zero3_offload")


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    runs = {name: RUN | {"batch_size": size, "save_steps": 1} for name, size in BATCHES.items()}
    start = {"adapter": folder / "few" / "adapter", "batch_size": 2, "max_steps": 1}
    return run_several(folder, 1, runs | {"started": RUN | start})


def rewound(run, copy, step):
    """A copy of a finished run, as if it had been killed after saving `step`."""
    shutil.copytree(run, copy)
    for later in ("adapter", *(f"checkpoint-{n}" for n in range(step + 1, RUN["max_steps"] + 1))):
        shutil.rmtree(copy / later)
    return copy


@pytest.fixture(scope="module", params=[3, 5])
def together(request, tmp_path_factory, alone):
    ranks, folder, runs = request.param, tmp_path_factory.mktemp("together"), {}
    assert any(weight.numel() % ranks for weight in adapter_weights(alone / "few/adapter").values())
    for file in FILES:
        for name, size in BATCHES.items() if file in FILES[:2] else [("few", 2)]:
            own = RUN | {"batch_size": size, "deepspeed": file, "save_steps": 1}
            if file in FILES[:2]:
                runs[f"{name}_{file}"] = own
            rewound(alone / name, folder / f"resumed_{name}_{file}", 1)
            runs[f"resumed_{name}_{file}"] = own | {"resume": True}
    start = {"adapter": alone / "few" / "adapter", "batch_size": 2, "max_steps": 1}
    runs["started"] = RUN | start | {"deepspeed": "zero3"}
    return run_several(folder, ranks, runs)


@pytest.mark.parametrize("file", FILES[:2])
@pytest.mark.parametrize("batch", BATCHES)
def test_the_update_is_the_single_ranks(batch, file, alone, together):
    run = together / f"{batch}_{file}"
    assert lines(run / "rollouts.jsonl") == lines(alone / batch / "rollouts.jsonl")
    assert_same_run(run, alone / batch)
    assert min(metrics(run, "grad_norm")) > 0
    first = (load_file(r / "checkpoint-1" / "optimizer.safetensors") for r in (run, alone / batch))
    assert relative_distance(*first) < 1e-5


@pytest.mark.parametrize(
    ("batch", "file"), [*(("few", file) for file in FILES), *(("uneven", f) for f in FILES[:2])]
)
def test_a_single_ranks_checkpoint_resumes(batch, file, alone, together):
    run = together / f"resumed_{batch}_{file}"
    assert_same_run(run, alone / batch)
    for name in ("optimizer.safetensors", "teacher.safetensors"):
        found, expected = (load_file(r / "checkpoint-3" / name) for r in (run, alone / batch))
        assert relative_distance(found, expected) < 1e-4


def test_a_run_starts_from_an_adapter_under_zero3(alone, together):
    assert_same_run(together / "started", alone / "started")


def test_a_single_rank_takes_up_their_checkpoint(alone, together, tmp_path):
    run = rewound(together / "uneven_zero3", tmp_path / "run", 2)
    train(**RUN, batch_size=BATCHES["uneven"], output_dir=run, resume=True)
    assert_same_run(run, alone / "uneven")
