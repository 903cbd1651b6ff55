"""The worked example, and the Python of its page, as a user runs them."""

import re
import runpy
from collections import Counter
from pathlib import Path

import pytest

from egrsd_ds import evaluate, train
from tests.support.runs import ROOT, lines, metrics

EXAMPLE = ROOT / "examples" / "reading"
RECIPE = "examples/reading/recipe.yaml"
DATA = Path("runs/reading-data")
PAGE = (ROOT / "docs" / "own-task.md").read_text()
reward = runpy.run_path(str(EXAMPLE / "reward.py"))["reward"]
pytestmark = pytest.mark.usefixtures("example_data")


def snippets(text):
    return re.findall(r"```python\n(.*?)```", text, re.S)


def warnings(messages):
    return [text for text in messages.messages if re.match(r"Step \d+: ", text)]


@pytest.mark.parametrize(
    ("completion", "right"),
    [(" Leo", True), ("Leo.", True), (" Leonard", False), (" Rome Leo", False), ("", False)],
)
def test_only_the_first_word_is_rewarded(completion, right):
    assert reward(completion, {"answer": "Leo"}) == right


def test_no_word_is_in_two_splits_and_each_fact_is_asked_for_equally_often():
    seen = set()
    for split in ("train", "dev", "test"):
        rows, words, asked = lines(DATA / f"{split}.jsonl"), set(), Counter()
        for row in rows:
            *facts, question = re.match(
                r"(\w+) is a (\w+) in (\w+)\. (.*)", row["problem"]
            ).groups()
            assert (
                facts[["Who is it?", "Which job?", "Which city?"].index(question)] == row["answer"]
            )
            words.update(facts)
            asked[question] += 1
        assert set(asked.values()) == {len(rows) // 3} and not words & seen
        assert len({row["problem"] for row in rows}) == len(rows)
        seen |= words


@pytest.mark.long
def test_distilgpt2_learns_in_a_few_steps_with_no_warning(messages):
    run = train(recipe=RECIPE, max_steps=8, batch_size=16, learning_rate=4e-4)
    assert not warnings(messages)
    given = {"benchmark": str(DATA / "dev.jsonl"), "samples": 1}
    before = evaluate(recipe=RECIPE, **given).last
    result = evaluate(adapter=run.adapter, **given)
    assert result.last.avg >= before.avg + 10

    rows, samples = lines(DATA / "dev.jsonl"), lines(result.output_dir / "samples.jsonl")
    expected = [reward(sample["completion"], rows[sample["problem_index"]]) for sample in samples]
    assert [sample["score"] for sample in samples] == expected


def test_without_the_mask_the_first_step_warns(messages):
    train(recipe=RECIPE, sampling_mask=False, max_steps=1, batch_size=8)
    assert any(re.match("Step 1: .*Add --sampling-mask", text) for text in warnings(messages))


@pytest.mark.long
def test_opd_brings_distilgpt2_closer_to_gpt2_on_unseen_prompts(messages):
    run = train(recipe="examples/reading/distill.yaml", max_steps=5, batch_size=4)
    assert not warnings(messages)
    problems = [row["problem"] for row in lines(DATA / "dev.jsonl")[:12]]
    measured = runpy.run_path(str(EXAMPLE / "divergence.py"))["measure"](run.adapter, problems)
    before, after = measured["the untrained model's text"]
    assert after.mean() < 0.95 * before.mean()


@pytest.mark.long
def test_the_whole_example_beats_a_guess_among_the_facts_by_20_points(messages):
    run = train(recipe=RECIPE)
    assert not warnings(messages)
    assert evaluate(adapter=run.adapter).last.avg >= 100 / 3 + 20


def test_the_pages_feedback_and_gate_train():
    Path("own.py").write_text("\n".join(snippets(PAGE)))
    given = {"reward_function": "own.py:reward", "token_weights": "own.py:gate"}
    run = train(recipe=RECIPE, **given, reference="feedback", max_steps=1, batch_size=4)
    (logged,) = metrics(run.output_dir)
    assert logged["no_reference"] == logged["accuracy"] < 1
    assert 0.5 <= logged["gate"] < 1 and logged["grad_norm"] > 0
    run = train(recipe=RECIPE, reward_funcs="own.py:accuracy", max_steps=1, batch_size=4)
    assert metrics(run.output_dir, "rewards/accuracy") == [logged["accuracy"]]


def test_the_pages_python_runs_and_its_trainer_moves_only_the_adapter():
    names = {}
    for snippet in snippets((ROOT / "docs" / "python.md").read_text()):
        exec(snippet, names)  # the page's own text, never a model's
    assert metrics(names["run"].output_dir, "rewards/brevity") and names["result"].folder.is_dir()
    moved = {name for name, w in names["model"].named_parameters() if w.grad is not None}
    assert moved and all("lora_" in name for name in moved) and names["loss"].isfinite()
