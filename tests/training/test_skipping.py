"""Rollouts whose advantage is 0 skip the passes, and the update stays what it was."""

import json

import pytest

from egrsd_ds import resolve_training, train
from egrsd_ds.cli.main import main
from egrsd_ds.demo import MODEL_FOLDER
from egrsd_ds.demo.task import demo_problems
from egrsd_ds.models.teacher import Teacher
from egrsd_ds.training.engine import Engine
from tests.support import oracle
from tests.support.runs import assert_same_run, metrics, relative_distance, run_several
from tests.training.test_axes import OWN_CODE, plain_loss
from tests.training.test_generations import BARE, gradient_at

# At this temperature entropies pass 1 nat, and the gate depends on the largest of the whole batch.
RUN = {"advantage": "group", "batch_size": 8, "group_size": 3, "score_temperature": 3.0}
CASES = {
    "grpo": {"method": "grpo"},
    "gated": {"gamma": 1.0},
    "ungated": {"method": "rlsd"},
    "sibling": {"method": "rlsd", "reference": "sibling"},
}


@pytest.fixture
def sequences(monkeypatch):
    """How many sequences went through the teacher's and the student's passes."""
    seen = {"teacher": 0, "student": 0}

    def counting(name, real):
        def counted(self, packed, *args, **named):
            seen[name] += len(packed.counts)
            return real(self, packed, *args, **named)

        return counted

    monkeypatch.setattr(Teacher, "scores", counting("teacher", Teacher.scores))
    monkeypatch.setattr(Engine, "backward", counting("student", Engine.backward))
    return seen


@pytest.mark.parametrize("name", [*CASES, "own_gate"])
def test_the_update_is_that_of_the_whole_batch(name, demo_adapter, tmp_path, outcomes, sequences):
    (tmp_path / "own.py").write_text(OWN_CODE)
    case = CASES.get(name, {"method": "rlsd", "token_weights": f"{tmp_path}/own.py:fading"})
    run = tmp_path / "run"
    settings = resolve_training(
        **BARE | RUN | case, adapter=demo_adapter, max_steps=1, output_dir=run
    )
    train(settings)
    (outcome,), (logged,) = outcomes, metrics(run)
    student = oracle.plain_model(MODEL_FOLDER, demo_adapter)
    loss, _ = plain_loss(settings, outcome, student, oracle.plain_model(MODEL_FOLDER), 1)
    loss.backward()
    expected = oracle.lora_gradient(student)
    assert logged["loss"] == pytest.approx(loss.item(), rel=1e-4, abs=1e-7)
    assert relative_distance(gradient_at(run, 1, expected), expected) < 1e-4

    needed = [r for r, a in zip(outcome.rollouts, outcome.advantages, strict=True) if a]
    assert sequences["student"] == len(needed) < 24
    assert logged["advantage/skipped"] == pytest.approx(logged["advantage/zero"])
    scored = 24 if name in ("gated", "own_gate") else sum(bool(r.teacher_prompt) for r in needed)
    assert sequences["teacher"] == scored


def test_a_step_with_no_advantage_at_all_is_still_diagnosed(tmp_path, messages, sequences):
    rows = [{"problem": p.problem, "answer": "9999"} for p in demo_problems("train")[:4]]
    (tmp_path / "data.jsonl").write_text("\n".join(map(json.dumps, rows)))
    run = tmp_path / "run"
    train(method="grpo", dataset=tmp_path / "data.jsonl", batch_size=4, max_steps=1, output_dir=run)
    (logged,) = metrics(run)
    assert sequences["student"] == 4 and logged["loss"] == logged["grad_norm"] == 0
    assert logged["kept_mass"] > 0.9 and logged["logprob_gap"] < 1e-4
    assert "every answer is wrong" in messages.text


def test_preflight_skips_nothing(outcomes):
    flags = ["--method=grpo", "--batch-size=2", "--max-completion-length=4"]
    assert main(["train", "--preflight", *flags]) == 0
    (step,) = outcomes
    assert not any(step.advantages) and len(step.trained) == 16


@pytest.mark.long
def test_three_ranks_that_skip_match_one_that_does_not(tmp_path, monkeypatch):
    short = RUN | {"max_steps": 3, "max_completion_length": 40, "adam_epsilon": 1e-5}
    runs = {name: short | case | {"steps_per_generation": 2} for name, case in CASES.items()}
    for name in ("gated", "sibling"):
        runs[f"{name}_zero3"] = runs[name] | {"deepspeed": "zero3", "micro_batch_size": 2}
    run_several(tmp_path, 3, runs)
    monkeypatch.setattr("egrsd_ds.training.step.LEAST_ROLLOUTS", 24)
    for name in runs:
        alone = tmp_path / "alone" / name.removesuffix("_zero3")
        if not alone.exists():
            train(**runs[name], output_dir=alone)
        assert_same_run(tmp_path / name, alone)
        assert max(metrics(alone, "advantage/skipped")) == 0
        assert min(metrics(tmp_path / name, "advantage/skipped")) > 0
