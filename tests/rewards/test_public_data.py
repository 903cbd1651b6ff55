"""The grader against the six benchmarks, and against labels that it had no part in."""

import json
import re

import pyarrow.parquet as pq
import pytest

from egrsd_ds.rewards.extract import gold_from_solution
from egrsd_ds.rewards.grader import grade


def rows(path):
    if path.suffix == ".parquet":
        return pq.read_table(path).to_pylist()
    return [json.loads(line) for line in path.read_text().splitlines()]


def boxed(answer):
    return rf"So it is $\boxed{{{answer}}}$."


@pytest.fixture(scope="module")
def golds(public_data):
    folder = public_data / "benchmarks"
    files = ["aime24.parquet", "aime25.parquet", "hmmt25.parquet", "math500.jsonl", "minerva.jsonl"]
    found = [str(row["answer"]) for name in files for row in rows(folder / name)]
    found += [gold_from_solution(row["answer"]) for row in rows(folder / "gsm8k.jsonl")]
    assert len(found) == 2181
    return sorted(set(found))


def test_every_gold_verifies_against_itself(golds):
    assert [gold for gold in golds if not grade(boxed(gold), gold)] == []


def test_golds_are_understood_and_not_only_matched_as_text(golds):
    # Adding zero means nothing for words, units, bases, lists, intervals and equations.
    no_algebra = r"[,=]|\\(text|mbox|begin|pm|circ|\$)|\$|^\d+_|np\.|\d\./"
    values = [gold for gold in golds if not re.search(no_algebra, gold)]
    assert len(values) > 700
    misread = [g for g in values if not grade(boxed(f"{g} + 0"), g)]
    assert misread == []


@pytest.mark.parametrize(("name", "count"), [("grading_cases", 32), ("grading_cases_2", 51)])
def test_every_grading_case_holds(public_data, name, count):
    cases = rows(public_data.parent / f"{name}.jsonl")
    assert len(cases) >= count
    assert [c for c in cases if grade(c["completion"], c["gold"]) != c["correct"]] == []


def test_verdicts_agree_with_openai_s_labels(public_data):
    solutions = [
        (row["ground_truth"].rpartition("A: ")[2], value)
        for row in rows(public_data / "completions/gsm8k_model_solutions.jsonl")
        for value in row.values()
        if isinstance(value, dict)
    ]
    assert len(solutions) == 800
    assert [s for gold, s in solutions if grade(s["solution"], gold) != s["is_correct"]] == []


def test_qwen3_s_correct_math500_answers_are_accepted(public_data):
    answers = json.loads((public_data / "completions/math500_qwen3_answers.json").read_text())
    # Model-labelled: the other 201 rows were read, and each is wrong.
    assert sum(grade(row["prediction"], row["answer"]) for row in answers) == 299


def test_real_reasoning_counts_only_once_it_has_closed(public_data):
    for row in json.loads((public_data / "completions/math_thinking_traces.json").read_text()):
        reasoning, gold = "<think>" + row["message_thinking"], row["gtruth_answer"]
        assert grade(reasoning + "</think>" + row["message_content"], gold)
        assert not grade(reasoning, gold)
