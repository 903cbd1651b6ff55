"""Whole runs and evaluations through real vLLM."""

import importlib.util
import json
import re
import shutil

import pytest
import torch

from egrsd_ds import audit, evaluate, train
from egrsd_ds.errors import UserError
from egrsd_ds.rollout import startup
from egrsd_ds.rollout.vllm_engine import VllmEngine
from egrsd_ds.rollout.vllm_sampler import VllmSampler
from tests.rollout import failing_vllm, two_ranks_with_vllm
from tests.rollout.two_ranks_with_vllm import EVALUATION, RUN
from tests.support.runs import (
    adapter_weights,
    launch_command,
    lines,
    metrics,
    relative_distance,
    started,
)

pytestmark = [
    pytest.mark.vllm,
    pytest.mark.skipif(not importlib.util.find_spec("vllm"), reason="vLLM is not installed"),
    pytest.mark.skipif(torch.cuda.is_available(), reason="fp32 limits; tests/gpu is for a GPU"),
]


def samples(folder):
    rows = lines(folder / "samples.jsonl")
    return sorted((row["problem_index"], row["sample_index"], row["completion"]) for row in rows)


def distance(found, expected):
    return relative_distance(*(adapter_weights(run / "adapter") for run in (found, expected)))


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """Holds `alone`, a run on one rank."""
    folder = tmp_path_factory.mktemp("vllm")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{folder.parent / 'mlflow.db'}")
        train(output_dir=folder / "alone", **RUN)
    return folder


@pytest.fixture(scope="module")
def pair(root):
    """What the job on two ranks wrote."""
    command = [*launch_command(2, two_ranks_with_vllm.__file__), str(root)]
    store = f"sqlite:///{root.parent / 'mlflow.db'}"
    with started(command, root / "log", MLFLOW_TRACKING_URI=store) as job:
        assert job.wait(600) == 0, (root / "log").read_text()
    return root


def test_every_step_samples_from_the_updated_adapter(root):
    gaps = metrics(root / "alone", "logprob_gap")
    assert len(gaps) == 4 and max(gaps) < 1e-4


@pytest.mark.parametrize(
    ("sleep", "free", "naps"),
    [("auto", 10**6, range(5, 99)), ("auto", 10**12, range(1, 4)), ("never", 10**6, [0])],
)
def test_vllm_stays_awake_where_the_trainer_fits_beside_it(
    sleep, free, naps, root, tmp_path, monkeypatch
):
    taken, real = [], VllmEngine._sleep
    monkeypatch.setattr(startup, "free_bytes", lambda *_: free)
    monkeypatch.setattr(VllmEngine, "_sleep", lambda self: (taken.append(1), real(self)))
    train(output_dir=tmp_path, vllm_sleep=sleep, **RUN)
    assert len(taken) in naps  # under `auto`, some come before step 1
    assert distance(tmp_path, root / "alone") < 1e-5


def test_a_run_warns_when_the_hand_over_is_left_out(tmp_path, monkeypatch, messages):
    monkeypatch.setattr(VllmSampler, "_adopt", lambda *_: None)
    train(output_dir=tmp_path, **RUN)
    assert "may hold stale weights" in messages.text


def test_a_resumed_run_samples_from_the_restored_adapter(root, tmp_path):
    run = shutil.copytree(root / "alone", tmp_path / "run")
    for name in ("checkpoint-4", "adapter"):
        shutil.rmtree(run / name)
    train(output_dir=run, resume=True, **RUN)
    assert max(metrics(run, "logprob_gap")) < 1e-4
    assert distance(run, root / "alone") < 1e-5


def test_greedy_evaluation_equals_the_hybrid_engines(demo_adapter, tmp_path):
    for engine in ("vllm", "hybrid"):
        settings = EVALUATION | {"rollout": engine, "eval_temperature": 0}
        evaluate(adapter=demo_adapter, output_dir=tmp_path / engine, **settings)
    assert samples(tmp_path / "vllm") == samples(tmp_path / "hybrid")
    assert '"vllm"' in (tmp_path / "vllm" / "summary.json").read_text()


def test_the_base_model_answers_for_the_teacher_and_for_retention(demo_adapter, tmp_path):
    given = RUN | {"method": "opsd", "adapter": demo_adapter, "max_steps": 2, "temperature": 0}
    given |= {"retain": "demo-test", "retain_tokens": 8}
    for engine in ("vllm", "hybrid"):
        train(**given | {"rollout": engine}, output_dir=tmp_path / engine)
    found, expected = (metrics(tmp_path / engine) for engine in ("vllm", "hybrid"))
    assert found[0]["teacher_check/teacher"] == expected[0]["teacher_check/teacher"] == 1
    assert found[1]["retain_kl"] == pytest.approx(expected[1]["retain_kl"], rel=1e-3)
    assert found[1]["logprob_gap"] < 1e-4  # the student was published again after the teacher
    sizes = {"audit_problems": 12, "audit_references": "none"}
    done = audit(rollout="vllm", method="opsd", **sizes, output_dir=tmp_path / "audit")
    assert done.verdict == "helps"


def test_tensor_parallelism_needs_its_ranks(tmp_path):
    with pytest.raises(UserError, match="multiple of 2 ranks"):
        train(output_dir=tmp_path / "run", tensor_parallel=2, **RUN)
    with pytest.raises(UserError, match="multiple of 2 ranks"):
        evaluate(output_dir=tmp_path / "eval", tensor_parallel=2, **EVALUATION)


@pytest.mark.long
@pytest.mark.parametrize("run", ["trained", "shared"], ids=["two copies", "tensor parallel"])
def test_two_ranks_train_as_one_does(run, pair):
    assert max(metrics(pair / run, "logprob_gap")) < 1e-4
    assert metrics(pair / run, "reward") == metrics(pair / "alone", "reward")
    assert distance(pair / run, pair / "alone") < 1e-3


@pytest.mark.long
def test_a_split_model_plays_the_episodes_that_two_whole_ones_do(pair):
    whole, split = (lines(pair / f"turns-{n}" / "rollouts" / "step-2.jsonl") for n in (1, 2))
    assert [row["tokens"] for row in split] == [row["tokens"] for row in whole]
    assert metrics(pair / "turns-2", "episode/turns") == [3, 3]
    assert max(metrics(pair / "turns-2", "logprob_gap")) < 1e-4


@pytest.mark.long
def test_zero3_hands_over_the_whole_adapter_even_with_an_idle_rank(pair):
    assert [gap < 1e-4 for gap in metrics(pair / "idle", "logprob_gap")] == [True, True]
    for rank in (0, 1):
        assert max(json.loads((pair / f"rank-{rank}.json").read_text())["gaps"]) < 1e-4


@pytest.mark.long
def test_one_split_model_evaluates_as_two_whole_ones_do(pair):
    assert len(samples(pair / "split-2")) == 16
    assert samples(pair / "split-2") == samples(pair / "split-1")


@pytest.mark.long
def test_a_stop_on_one_rank_ends_its_whole_replica(pair):
    for rank in (0, 1):
        assert json.loads((pair / f"rank-{rank}.json").read_text())["done"] == [0]


@pytest.mark.long
def test_the_demo_learns_through_vllm(tmp_path, record_property):
    adapter = train(rollout="vllm", output_dir=tmp_path / "run").adapter
    evaluate(rollout="vllm", adapter=adapter, samples=1, output_dir=tmp_path / "after")
    evaluate(rollout="vllm", samples=1, output_dir=tmp_path / "before")
    before, after = (
        json.loads((tmp_path / name / "summary.json").read_text())["avg"]
        for name in ("before", "after")
    )
    record_property("accuracy", (before, after))
    assert after >= before + 15
    assert max(metrics(tmp_path / "run", "logprob_gap")) < 1e-4


def test_every_rank_falls_back_when_vllm_fails_on_one(pair):
    for rank in (0, 1):
        assert json.loads((pair / f"rank-{rank}.json").read_text())["fallback"] == "hybrid"


@pytest.mark.long
def test_no_rank_waits_for_one_that_failed_at_any_stage_of_the_start(tmp_path):
    command = [*launch_command(2, failing_vllm.__file__), str(tmp_path)]
    with started(command, tmp_path / "log") as job:
        assert job.wait(600)  # in the end a split model fails, which has no fallback
    log = (tmp_path / "log").read_text()
    engines = re.findall(r"rollout (\w+), window", log)
    assert engines == ["hybrid"] * len(failing_vllm.STAGES) + ["vllm"], log
    assert log.count("Cause: Could not find nvcc") == len(engines), log


def test_a_masked_run_with_forced_answers_trains(tmp_path):
    given = {"sampling_mask": True, "force_answer": 4, "max_completion_length": 20, "max_steps": 2}
    train(output_dir=tmp_path, **RUN | given)
    assert min(metrics(tmp_path, "truncated")) > 0.5 > max(metrics(tmp_path, "unanswered"))
    assert min(metrics(tmp_path, "grad_norm")) > 0 and max(metrics(tmp_path, "logprob_gap")) < 1e-4
