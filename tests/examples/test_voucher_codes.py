"""The example with no gold answers. Stored runs name its files, so they stay where they are."""

import json
import runpy
from statistics import fmean

import pytest

from egrsd_ds import evaluate, train
from egrsd_ds.cli.data import main as data_command
from tests.support.runs import ROOT, lines, metrics

EXAMPLE = ROOT / "examples" / "voucher_codes"
RECIPE = "examples/voucher_codes/recipe.yaml"
reward = runpy.run_path(str(EXAMPLE / "reward.py"))["reward"]


@pytest.fixture
def _checkout(checkout):
    """A working directory in which the example's first command has been run."""
    runpy.run_path(str(EXAMPLE / "make_model.py"))["write"](steps=60)


@pytest.mark.parametrize(
    ("completion", "score"),
    [
        ("Here it is:\n ab2z \n", 1),
        ("<think>q?</think>ab2z", 1),
        ("ab2zzzzzzz", 0.75),
        ("aq2z", 0.5),
        ("q", 0),
        ("<think>ab2z", 0),
        ("", 0),
    ],
)
def test_the_reward_is_the_share_of_rules_obeyed(completion, score):
    rules = {"shortest": 4, "longest": 6, "needs": "b", "bans": "qr", "ends": "z"}
    assert reward(completion, {"rules": rules}) == score


def test_the_data_is_the_generators_and_every_hint_is_right(tmp_path):
    runpy.run_path(str(EXAMPLE / "make_data.py"))["write"](tmp_path)
    splits = [lines(EXAMPLE / name) for name in ("train.jsonl", "test.jsonl")]
    assert splits == [lines(tmp_path / name) for name in ("train.jsonl", "test.jsonl")]
    rows = splits[0] + splits[1]
    assert all(reward(row["hint"], row) == 1 for row in rows)
    assert len({row["problem"] for row in rows}) == len(rows)


def test_rows_without_answers_can_be_previewed(capsys):
    file = EXAMPLE / "test.jsonl"
    assert data_command([str(file), "--solution-column=hint", "--reward-function=r.py:f"]) == 0
    assert [json.loads(line) for line in capsys.readouterr().out.splitlines()] == [
        {"problem": row["problem"], "solution": row["hint"], "answer": "", "row": row}
        for row in lines(file)
    ]


@pytest.mark.usefixtures("_checkout")
def test_training_and_evaluation_log_the_reward_functions_values(outcomes):
    done = train(recipe=RECIPE, max_steps=2, batch_size=6)
    by_problem = {row["problem"]: row for row in lines(EXAMPLE / "train.jsonl")}
    for logged, outcome in zip(metrics(done.output_dir), outcomes, strict=True):
        scores, text = [], outcome.decode
        for problem, rollout in zip(outcome.problems, outcome.rollouts, strict=True):
            row = by_problem[problem.problem]
            scores.append(reward(text(rollout.tokens), row))
            assert "You make up voucher codes." in text(rollout.prompt)
            assert row["hint"] in text(rollout.teacher_prompt)
            assert row["hint"] not in text(rollout.prompt)
        assert len(set(scores)) > 1 and outcome.rewards == scores
        assert logged["reward"] == pytest.approx(fmean(scores)) and logged["grad_norm"] > 0

    folder = evaluate(adapter=done.adapter, samples=1, limit=8).output_dir
    samples, rows = lines(folder / "samples.jsonl"), lines(EXAMPLE / "test.jsonl")
    expected = [reward(sample["completion"], rows[sample["problem_index"]]) for sample in samples]
    assert len(samples) == 8 and len(set(expected)) > 1
    assert [sample["score"] for sample in samples] == expected
