"""Each diagnosis on a real run that is built to have its fault.

tests/demo/test_demo.py checks that none fires on the demo.
"""

import json
import logging

import pytest

from egrsd_ds import train
from egrsd_ds.cli.main import main
from egrsd_ds.demo.task import demo_problems

SIGNS = {
    "wrong": "every answer is wrong",
    "cut": "were cut off before their end",
    "form": "in a form that the grader reads",
    "collapse": "the model is collapsing",
    "teacher": "the teacher knows no more",
    "mass": "Add --sampling-mask",
}


def diagnosed(messages):
    warnings = [r.getMessage() for r in messages.records if r.levelno >= logging.WARNING]
    assert not [text for text in warnings if "try --lenient" in text]
    return {fault for fault, sign in SIGNS.items() if any(sign in text for text in warnings)}


def test_gold_answers_that_are_never_met(tmp_path, messages):
    rows = [
        {"problem": p.problem, "solution": p.solution, "answer": "9999"}
        for p in demo_problems("train")[:32]
    ]
    (tmp_path / "data.jsonl").write_text("\n".join(map(json.dumps, rows)))
    train(dataset=tmp_path / "data.jsonl", max_steps=1, output_dir=tmp_path / "run")
    assert diagnosed(messages) == {"wrong"}


@pytest.mark.parametrize(
    ("given", "faults"),
    [
        ({"max_completion_length": 8}, {"cut"}),
        ({"max_completion_length": 8, "force_answer": 4, "batch_size": 64}, set()),
        ({"stop_token": "</think>"}, {"form"}),  # it ends its turn with no answer
        ({"teacher_model": "demo", "reference": "none"}, {"teacher"}),
    ],
    ids=str,
)
def test_a_fault_gets_its_own_diagnosis(given, faults, tmp_path, messages):
    train(**{"max_steps": 1} | given, output_dir=tmp_path)
    assert diagnosed(messages) == faults


@pytest.mark.parametrize("mask", [False, True])
def test_a_sampler_that_drops_much_of_the_mass_is_named_at_step_1(
    mask, small_models, tmp_path, messages
):
    given = {"model": small_models("qwen3"), "dataset": "demo", "max_completion_length": 4}
    train(**given, max_steps=1, batch_size=2, sampling_mask=mask, output_dir=tmp_path)
    assert ("mass" in diagnosed(messages)) != mask


def test_training_with_lenient_warns(tmp_path, messages):
    train(lenient=True, max_steps=1, batch_size=2, output_dir=tmp_path)
    assert "Train without it" in messages.text


def test_preflight_reports_the_same_findings_and_writes_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MLFLOW_TRACKING_URI")
    assert main(["train", "--preflight", "--max-completion-length=8", "--output-dir=run"]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "8 to 8 tokens" in printed and "for 50 steps" in printed and SIGNS["cut"] in printed
    assert not list(tmp_path.iterdir())
