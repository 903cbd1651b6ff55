"""Cells that look like a gold answer or like options, and are not."""

import csv
import json
from pathlib import Path

import pytest

from egrsd_ds import train
from egrsd_ds.cli.main import main


def table(path, rows):
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)
    return path


@pytest.mark.parametrize("error", ["#NAME?", "#DIV/0!", "#N/A", "#REF!", "#WERT!", "Err:502"])
def test_a_formulas_error_is_never_a_gold(error, tmp_path, write, load):
    rows = [{"problem": "1+1", "answer": gold, "completion": "x"} for gold in (error, "#1", "#A")]
    for file in (table(tmp_path / "rows.csv", rows), write("rows.jsonl", rows)):
        data = load(file, answer_column="answer")
        assert [problem.answer for problem in data.problems] == ["#1", "#A"]
        assert "A formula's error in 'answer'" in " ".join(data.warnings)
    assert main(["grade", str(file), f"--output-dir={tmp_path / 'out'}"]) == 0
    assert error not in (tmp_path / "out/samples.jsonl").read_text()


@pytest.mark.parametrize("question", ["What is the larger of a and b?", "Take the larger."])
@pytest.mark.parametrize("gold", ["answer", "correct_answer"])
def test_operands_are_not_options(question, gold, write, load):
    rows = [{"question": question, "a": n, "b": 9 - n, gold: max(n, 9 - n)} for n in range(3, 7)]
    data = load(write("rows.jsonl", rows))
    assert [(p.problem, p.answer) for p in data.problems] == [(question, x) for x in "6556"]
    assert "'a', 'b' are not read" in " ".join(data.warnings)


@pytest.mark.parametrize(
    "row",
    [
        {"a": 3, "b": 4, "answer": "b"},
        {"a": "a cat", "b": "a dog", "answer": "a dog"},
        {"A": 3, "B": 4, "C": 5, "D": 6, "answer": 4.0, "answer_letter": "B"},
    ],
)
def test_options_in_such_columns_still_are(row, write, load):
    (problem,) = load(write("rows.jsonl", [{"question": "Which one?", **row}])).problems
    assert problem.answer == "B" and "\nB. " in problem.problem


@pytest.mark.parametrize(
    ("row", "warns"),
    [
        ({"answer": "3", "correct_answer": "4"}, True),
        ({"a": 4, "b": 1, "answer": 4, "correct_answer": 5}, True),
        ({"answer": "3", "correct_answer": 3.0}, False),
        ({"answer": "So 1 + 2\n#### 3", "correct_answer": "3"}, False),
        ({"options": ["x", "y"], "answer": "A", "correct_answer": "y"}, True),
        ({"options": ["x", "y"], "answer": "A", "correct_answer": "x"}, False),
    ],
)
def test_answer_columns_that_disagree_say_which_is_used(row, warns, write, load):
    file = write("rows.jsonl", [{"question": "?", **row}])
    said = "taken from 'answer' (see --answer-column), though 'correct_answer' disagrees"
    assert (said in " ".join(load(file).warnings)) == warns
    assert said not in " ".join(load(file, answer_column="answer").warnings)


@pytest.mark.parametrize("gold", ["AC", "A, C", ["A", "C"]])
def test_a_gold_may_name_several_options(gold, write, load):
    file = write("rows.jsonl", [{"question": "Odd?", "options": [1, 2, 3], "answer": gold}])
    assert [problem.answer for problem in load(file).problems] == ["AC"]


def test_a_run_that_began_with_the_second_reader_goes_on_with_it(workspace, messages):
    rows = [{"problem": "1+2", "answer": gold} for gold in ("3", "#NAME?")]
    given = {"dataset": table(Path("sums.csv"), rows), "method": "reinforce", "batch_size": 1}
    given |= {"max_completion_length": 2, "output_dir": "run", "resume": True}

    def rows_at(step, **reader):
        train(**given, **reader, max_steps=step)
        return json.loads(Path(f"run/checkpoint-{step}/state.json").read_text())["rows"]["count"]

    assert [rows_at(1, reader=2), rows_at(2), rows_at(3, reader=3), rows_at(4)] == [2, 2, 1, 1]
    assert "as it began, with --reader 2. For the new reading, add --reader 3" in messages.text
