import json
from pathlib import Path

import pytest

from egrsd_ds.cli.main import main
from egrsd_ds.evaluation.run import evaluate
from egrsd_ds.evaluation.samples_file import read_samples
from egrsd_ds.evaluation.summary_file import read_result


def graded(source, *flags, into="out"):
    assert main(["grade", str(source), f"--output-dir={into}", "--grade-workers=1", *flags]) == 0
    return read_result(into)


def saved(*rows):
    Path("rows.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    return "rows.jsonl"


def test_each_models_column_agrees_with_openais_labels(public_data):
    file = public_data / "completions" / "gsm8k_model_solutions.jsonl"
    result = graded(file)
    rows = [json.loads(line) for line in file.read_bytes().splitlines()]
    assert len(result.benchmarks) == 4 and result.avg_len is None
    for sample in read_samples("out"):
        model = sample.benchmark.removesuffix(".solution")
        assert sample.correct == rows[sample.problem_index][model]["is_correct"]
    # The four answer the same problems, so their mean is not half as uncertain as one of them.
    assert result.scores.avg.high - result.scores.avg.low > 9


def test_reasoning_in_its_own_column_is_not_searched_for_an_answer(public_data):
    assert graded(public_data / "completions" / "math_thinking_traces.json").avg == 100
    row = {"gold": "4", "message_thinking": "\\boxed{4}", "message_content": ""}
    assert graded(saved(row), into="unfinished").avg == 0


def test_lists_and_repeated_problems_are_samples_of_one_problem():
    file = saved(
        {"question": "a", "answer": 1, "responses": ["\\boxed{1}", "\\boxed{2}"]},
        {"question": "b", "answer": "so\n#### 2", "responses": ["A: 3", None]},
        {"question": "a", "answer": 1, "responses": ["A: 1", "#### 1"]},
        {"question": "c", "answer": None, "responses": ["A: 1"]},
    )
    own = graded(file).benchmarks["rows"]
    assert own.per_problem.correct == (0.75, 0)
    assert (own.k, own.pass_at_k.value, own.unanswered) == (2, 50, 1 / 6)


def test_flags_name_nested_fields():
    file = saved({"x": {"y": [{"text": "\\boxed{7}"}]}, "key": {"value": "7"}})
    assert graded(file, "--completion-column=x.y.0.text", "--answer-column=key.value").avg == 100
    flags = ["--completion-column=x.y.0.text", "--answer-column=key.value", "--reasoning-open"]
    assert graded(file, *flags, into="open").avg == 0


@pytest.mark.parametrize(
    ("row", "flags", "message"),
    [
        ({"answer": 1, "text?": "1"}, [], "no completion column"),
        ({"solution": "\\boxed{1}"}, ["--completion-column=solution"], "no gold answer"),
        ({"answer": 1, "output": "1"}, ["--answer-column=key"], "columns are: answer, output"),
    ],
)
def test_a_missing_column_is_named_and_leaves_no_folder(row, flags, message, capsys):
    assert main(["grade", saved(row), *flags]) == 2
    assert message in capsys.readouterr().err and not Path("runs").exists()


def test_an_evaluation_is_graded_again_into_a_new_folder(capsys):
    # Cut off after the last step's result, which only lenient grading accepts.
    first = evaluate(limit=8, samples=2, max_new_tokens=24, quick=True, output_dir="first").last
    before = Path("first/samples.jsonl").read_bytes()
    again, lenient = graded("first", into="again"), graded("first", "--lenient")
    assert (again.scores, again.protocol) == (first.scores, first.protocol)
    assert lenient.avg > first.avg and lenient.avg_len == first.avg_len
    assert lenient.quick and "lenient" in lenient.departures
    assert main(["grade", "first", "--output-dir=first"]) == 2
    assert Path("first/samples.jsonl").read_bytes() == before
    Path("first/samples.jsonl").write_bytes(before.partition(b"\n")[2])
    assert main(["grade", "first", "--output-dir=short"]) == 2
    assert "has 15 samples" in capsys.readouterr().err
