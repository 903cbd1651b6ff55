"""Benchmarks with a prompt and a grader of their own."""

import json
from pathlib import Path

import pytest

from egrsd_ds import RunError, UserError, evaluate, train
from egrsd_ds.cli.main import main
from egrsd_ds.demo.task import demo_problems
from egrsd_ds.evaluation.summary_file import read_result
from tests.support.runs import lines

REWARDS = """
import time
def never(completion, row): return 0
def waits(completion, row): return "wait" in completion
def hangs(completion, row): time.sleep(60)
"""
FILES = {
    "r.py": REWARDS,
    "rows.jsonl": "".join(
        json.dumps({"ask": each.problem, "problem": each.problem, "answer": each.answer}) + "\n"
        for each in demo_problems("test")[:12]
    ),
    "math.yaml": "benchmark: rows.jsonl\nname: math\ngrader: math\nproblem_column: ask",
    "waits.yaml": "benchmark: rows.jsonl\nname: waits\nreward_function: r.py:waits",
    "brief.yaml": "benchmark: rows.jsonl\nname: brief\nreward_function: r.py:waits\n"
    "student_template: brief {problem}\nsystem_prompt: null",
}
ALL = {"benchmark": ["rows.jsonl", "math.yaml", "waits.yaml", "brief.yaml"], "samples": 1}
ALL |= {"reward_function": "r.py:never"}


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).write_text(text)


def assert_each_has_its_own(result):
    samples = lines(result.folder / "samples.jsonl")
    for sample in samples:
        waits, text = "wait" in sample["completion"], sample["completion"]
        right = {"rows": False, "math": text.endswith(f"{{{sample['gold']}}}")}
        assert sample["correct"] == right.get(sample["benchmark"], waits)
    found = {name: each.accuracy.value for name, each in result.benchmarks.items()}
    # The demo model says "wait" unless it is asked to be brief.
    assert found["rows"] == found["brief"] == 0 and min(found["math"], found["waits"]) > 20
    assert result.benchmarks["math"].reward is None and result.benchmarks["waits"].reward


def test_one_evaluation_grades_and_asks_each_in_its_way_and_knows_them_by_content(capsys):
    assert_each_has_its_own(evaluate(**ALL, output_dir="eval").last)
    assert main(["grade", "eval", "--output-dir=graded"]) == 0
    assert_each_has_its_own(read_result("graded"))

    Path("waits.yaml").write_text(FILES["waits.yaml"].replace("r.py", "./r.py"))
    evaluate(**ALL, output_dir="eval")
    Path("brief.yaml").write_text(FILES["brief.yaml"].replace("brief {", "why {"))
    with pytest.raises(UserError, match="the prompt or the grader of brief differs"):
        evaluate(**ALL, output_dir="eval")
    evaluate(**ALL, output_dir="other")
    capsys.readouterr()
    assert main(["compare", "eval", "other", "--output-dir=compared"]) == 0
    assert "per_benchmark" in capsys.readouterr().out


def test_chat_rows_under_a_benchmarks_own_reward_get_no_template():
    rows = [{"prompt": [{"role": "user", "content": "1+1"}]}, {"prompt": "2+2"}]
    Path("rows.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    evaluate(benchmark="waits.yaml", samples=1, max_new_tokens=1, output_dir="eval")
    found = {each["problem"]: each["wording"] for each in lines(Path("eval/samples.jsonl"))}
    assert found == {"1+1": {"student_template": "{problem}"}, "2+2": {}}


def test_evaluation_in_training_has_them_too():
    given = {"dataset": "rows.jsonl", "method": "reinforce", "learning_rate": 0, "batch_size": 1}
    train(**ALL, **given, max_steps=1, eval_steps=1, output_dir="run")
    assert_each_has_its_own(read_result("run/eval-1"))


def test_a_grader_that_always_fails_is_not_hidden_by_another():
    Path("waits.yaml").write_text(FILES["waits.yaml"].replace("r.py:waits", "r.py:hangs"))
    given = {"benchmark": ["rows.jsonl", "waits.yaml"], "limit": 1, "samples": 1}
    with pytest.raises(RunError, match="Every grading of waits"):
        evaluate(**given, grade_timeout=0.3, output_dir="eval")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name: x", "must say where its rows are"),
        ("benchmark: rows.jsonl\nsamples: 2", "Unknown setting 'samples'"),
        ("benchmark: rows.jsonl\nstudent_template: Solve.", "must contain {problem}"),
        ("benchmark: rows.jsonl\ngrader: math\nreward_function: r.py:waits", "not both"),
        ("benchmark: rows.jsonl\nreward_function: r.py:absent", "absent"),
    ],
)
def test_a_mistake_is_refused_before_a_model_loads(text, message, messages):
    Path("own.yaml").write_text(text)
    with pytest.raises(UserError, match=message):
        evaluate(benchmark="own.yaml")
    assert "Loading" not in messages.text
