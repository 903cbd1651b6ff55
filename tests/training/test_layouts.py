"""The same global batch gives the same update on any layout. One rank is the oracle."""

import json
import math
import shutil

import pytest

from egrsd_ds import train
from tests.support.runs import (
    adapter_weights,
    assert_same_run,
    lines,
    metrics,
    relative_distance,
    run_several,
)

pytestmark = [pytest.mark.xdist_group("layouts"), pytest.mark.long]

# An odd batch, so that the ranks' shares differ. At this temperature entropies pass 1 nat, and
# the gate depends on the largest of the whole batch.
RUN = {"max_steps": 12, "batch_size": 5, "window": 2, "gamma": 1.0, "score_temperature": 2.0}
SHORT = RUN | {"max_steps": 2, "max_completion_length": 8}
POISONED = SHORT | {"max_steps": 3, "save_steps": 1, "poison": [2]}
CASES = {
    "long": RUN,
    "brief": RUN | {"max_steps": 3},  # since ZeRO-3 gathers the weights for every token
    "lone": SHORT | {"batch_size": 1},  # a rank with no work
    "ema": SHORT | {"max_steps": 3, "teacher": "ema", "ema_alpha": 0.5},
    "opsd": {"method": "opsd", "max_steps": 2, "batch_size": 3, "max_completion_length": 8},
    "grpo": {"method": "grpo", "max_steps": 1, "batch_size": 3, "group_size": 3},
    "evaluated": SHORT | {"eval_steps": 1, "limit": 3, "samples": 1, "max_new_tokens": 6},
}
LAYOUTS = {
    "zero2": ("long", {"save_steps": 6}),
    "micro_batches": ("long", {"micro_batch_size": 1, "rollout_batch_size": 2}),
    "zero3": ("brief", {"deepspeed": "zero3", "micro_batch_size": 2}),
    "lone_zero2": ("lone", {}),
    "lone_zero3": ("lone", {"deepspeed": "zero3"}),
    "ema_zero2_offload": ("ema", {"deepspeed": "zero2_offload", "micro_batch_tokens": 30}),
    "ema_zero3_offload": ("ema", {"deepspeed": "zero3_offload", "micro_batch_tokens": 30}),
    "opsd_zero3": ("opsd", {"deepspeed": "zero3", "activation_checkpointing": False}),
    "grpo_zero2": ("grpo", {}),
    "evaluated_zero3": ("evaluated", {"deepspeed": "zero3"}),
}
SHIPPED = ("zero2", "zero3", "zero2_offload", "zero3_offload")


@pytest.fixture(scope="module")
def one_rank(tmp_path_factory):
    folder = tmp_path_factory.mktemp("one_rank")
    starts = {f"resumed_{name}": CASES["ema"] | {"max_steps": 1} for name in SHIPPED}
    return run_several(folder, 1, CASES | starts | {"halfway": RUN | {"max_steps": 6}})


@pytest.fixture(scope="module")
def two_ranks(tmp_path_factory, one_rank):
    runs = {name: CASES[case] | layout for name, (case, layout) in LAYOUTS.items()}
    runs["halfway"] = RUN | {"output_dir": one_rank / "halfway", "resume": True}
    for name in SHIPPED:
        resumed = {"output_dir": one_rank / f"resumed_{name}", "resume": True}
        runs[f"resumed_{name}"] = CASES["ema"] | resumed | {"deepspeed": name}
        runs[f"bfloat16_{name}"] = POISONED | {"deepspeed": name, "dtype": "bfloat16"}
    for name in SHIPPED[:2]:
        runs[f"float32_{name}"] = POISONED | {"deepspeed": name}
    runs["diverged"] = SHORT | {"max_steps": 9, "poison": [2, 4, 5, 6]}
    return run_several(tmp_path_factory.mktemp("two_ranks"), 2, runs)


@pytest.mark.parametrize("name", LAYOUTS)
def test_two_ranks_match_one(name, one_rank, two_ranks):
    expected = one_rank / LAYOUTS[name][0]
    assert lines(two_ranks / name / "rollouts.jsonl") == lines(expected / "rollouts.jsonl")
    assert_same_run(two_ranks / name, expected)
    assert max(metrics(expected, "grad_norm")) > 0


def test_the_gate_is_normalised_over_the_whole_batch(one_rank, two_ranks):
    largest = metrics(one_rank / "long", "entropy_max")
    assert min(largest) > 1
    assert metrics(two_ranks / "micro_batches", "entropy_max") == pytest.approx(largest, rel=1e-4)


def test_evaluation_in_training_is_the_same_under_zero3(one_rank, two_ranks):
    found, expected = (
        sorted(row["completion"] for row in lines(run / "eval-2" / "samples.jsonl"))
        for run in (two_ranks / "evaluated_zero3", one_rank / "evaluated")
    )
    assert found == expected and len(found) == 3


def test_a_run_goes_on_from_one_rank_to_two(one_rank, two_ranks):
    assert_same_run(one_rank / "halfway", one_rank / "long")
    for name in SHIPPED:
        assert_same_run(one_rank / f"resumed_{name}", one_rank / "ema")


def test_a_run_goes_on_from_two_ranks_to_one(one_rank, two_ranks, tmp_path):
    copy = shutil.copytree(two_ranks / "zero2", tmp_path / "run")
    shutil.rmtree(copy / "checkpoint-12")
    train(**RUN, output_dir=copy, resume=True)
    assert_same_run(copy, one_rank / "long")


@pytest.mark.parametrize(
    "name", [*(f"bfloat16_{name}" for name in SHIPPED), "float32_zero2", "float32_zero3"]
)
def test_one_ranks_nan_gradient_is_skipped_on_all(name, two_ranks):
    run = two_ranks / name
    first, second, third = (adapter_weights(run / f"checkpoint-{step}") for step in (1, 2, 3))
    assert relative_distance(second, first) == 0 < relative_distance(third, first) < math.inf
    assert [norm is None for norm in metrics(run, "grad_norm")] == [False, True, False]
    assert json.loads((run / "checkpoint-3" / "state.json").read_text())["updates"] == 2
    assert "Step 2: the gradient is not finite" in (two_ranks / "log").read_text()


def test_bfloat16_is_close_to_float32(two_ranks):
    expected = metrics(two_ranks / "float32_zero2", "grad_norm")[0]
    for name in SHIPPED:
        found = metrics(two_ranks / f"bfloat16_{name}", "grad_norm")[0]
        assert found == pytest.approx(expected, rel=0.1)


def test_several_nan_gradients_in_a_row_stop_every_rank(two_ranks):
    assert metrics(two_ranks / "diverged", "step") == [1, 2, 3, 4, 5, 6]
    for rank in (0, 1):
        assert "3 steps in a row" in (two_ranks / f"diverged.error{rank}").read_text()
    assert all(
        weight.isfinite().all()
        for weight in adapter_weights(two_ranks / "diverged" / "checkpoint-6").values()
    )
