"""The chat example: its data and graders, and in the long tests the whole of it."""

import json
import runpy
from pathlib import Path

import pytest

from egrsd_ds import audit, evaluate, resolve_training, train
from egrsd_ds.data.examples import read_examples
from tests.support.runs import ROOT, lines, metrics

EXAMPLE = ROOT / "examples" / "json_calls"
RECIPE = "examples/json_calls/recipe.yaml"
DATA = Path("runs/json-calls-data")
rewards = runpy.run_path(str(EXAMPLE / "rewards.py"))
pytestmark = pytest.mark.usefixtures("example_data")


@pytest.mark.parametrize(
    ("completion", "right", "plain"),
    [
        ('{"minutes": 9, "tool": "timer"}', True, False),
        ('{"tool": "timer", "minutes": "9"}', False, False),
        ('Here it is, as you asked: {"tool": "timer", "minutes": 9}', False, False),
        ('"tool": "define", "word": "a mountain that erupts"', False, False),
        ("the the the the the the", False, False),
        ("A volcano is a mountain that erupts.", False, True),
    ],
)
def test_the_graders(completion, right, plain):
    row = {"call": '{"tool": "timer", "minutes": 9}'}
    assert rewards["right_call"](completion, row) == right
    assert rewards["plain_words"](completion, row) == plain


def test_nothing_that_is_tested_was_trained_on_or_shown_to_the_teacher():
    def arguments(calls):
        return {list(json.loads(call).values())[1] for call in calls}

    shown = read_examples(resolve_training(RECIPE).teacher_prompts.teacher_examples)
    calls = [[row["call"] for row in lines(DATA / f"{x}.jsonl")] for x in ("train", "dev", "test")]
    sets = [*map(arguments, calls), arguments(each.solution for each in shown)]
    assert [len(each) for each in sets] == [80, 16, 24, 8] and len(set().union(*sets)) == 128
    asked = [
        {row["prompt"] for row in lines(DATA / f"ordinary-{x}.jsonl")} for x in ("train", "test")
    ]
    assert len(asked[1]) == 60 and not asked[0] & asked[1]


@pytest.mark.long
def test_it_learns_the_task_and_still_speaks_plainly():
    assert audit(recipe=RECIPE, audit_problems=8, audit_references="none").verdict == "helps"
    run = train(recipe=RECIPE)
    assert not any(metrics(run.output_dir, "harmed"))
    before, after = evaluate(adapter=run.adapter, base=True, samples=1).results
    gain = after.benchmarks["test"].accuracy.value - before.benchmarks["test"].accuracy.value
    assert gain >= 40 and after.benchmarks["ordinary"].accuracy.value >= 90


@pytest.mark.long
@pytest.mark.parametrize(
    ("given", "evidence"),
    [({"retain": None}, "on ordinary questions"), ({"method": "egrsd"}, "there is no signal")],
)
def test_the_guard_stops_each_of_its_ruins_within_five_steps(given, evidence):
    run = train(recipe=RECIPE, **given, stop_on_harm=True)
    assert run.step <= 5 and evidence in run.harm
