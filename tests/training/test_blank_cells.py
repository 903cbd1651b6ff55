"""A file in which some rows have no answer, and others no solution."""

import json
import shutil
from statistics import fmean

import pytest

from egrsd_ds import evaluate, grade, train
from egrsd_ds.cli.main import main
from egrsd_ds.config.sweeps import resolve_sweep
from egrsd_ds.demo.task import demo_problems
from egrsd_ds.errors import UserError
from egrsd_ds.sweeps.cells import unfold
from egrsd_ds.sweeps.folders import place
from egrsd_ds.sweeps.tasks import tasks_of
from tests.support.runs import lines, metrics, run_several

pytestmark = pytest.mark.xdist_group("blank_cells")

NO_ANSWER, NO_SOLUTION = (0, 2, 4, 5, 6, 7), (12,)
IN_ORDER = {"max_steps": 3, "batch_size": 4, "shuffle": False}
TINY = {"max_steps": 1, "batch_size": 2, "limit": 2, "samples": 1, "max_new_tokens": 4}
DIFFERENT = "DIFFERENT TRAINING DATA"


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    rows = []
    for index, each in enumerate(demo_problems("train")[:13]):
        row = {"problem": each.problem, "solution": each.solution, "answer": each.answer}
        row |= {"solution": "Take it step by step.", "answer": ""} if index in NO_ANSWER else {}
        rows.append(row | ({"solution": ""} if index in NO_SOLUTION else {}))
    file = tmp_path_factory.mktemp("data") / "rows.jsonl"
    file.write_text("\n".join(map(json.dumps, rows)))
    return file


def assert_graded_where_there_is_an_answer(run):
    """With a batch of four, rollouts.jsonl has every rollout."""
    rollouts = lines(run / "rollouts.jsonl")
    assert ["reward" in row for row in rollouts] == [i not in NO_ANSWER for i in range(12)]
    assert [step.get("graded") for step in metrics(run)] == [0.5, None, 1]
    for step in metrics(run):
        own = [row for row in rollouts if row["step"] == step["step"] and row["gold"]]
        right = [grade(row["completion"], row["gold"]) for row in own]
        assert [row["reward"] for row in own] == right
        assert step["accuracy"] == step["reward"] == (fmean(right) if own else None)
        assert not step.get("grading_failures")
    assert any(metrics(run, "accuracy"))


@pytest.mark.parametrize("method", ["opsd", "crisp"])
def test_accuracy_is_over_the_rows_that_have_an_answer(method, data, tmp_path, messages):
    train(method=method, dataset=data, output_dir=tmp_path, **IN_ORDER)
    assert_graded_where_there_is_an_answer(tmp_path)
    assert "problems have no answer" in messages.text


@pytest.mark.long
def test_a_rank_may_have_no_row_with_an_answer(data, tmp_path):
    run_several(tmp_path, 3, {"run": IN_ORDER | {"method": "opsd", "dataset": data}})
    assert_graded_where_there_is_an_answer(tmp_path / "run")


def test_a_reward_function_grades_rows_without_an_answer(data, tmp_path):
    (tmp_path / "own.py").write_text("def reward(completion, row):\n    return 1.0\n")
    own = {"reward_function": f"{tmp_path / 'own.py'}:reward", "max_steps": 2}
    train(method="opsd", dataset=data, output_dir=tmp_path / "run", **IN_ORDER | own)
    assert metrics(tmp_path / "run", "graded") == metrics(tmp_path / "run", "accuracy") == [1, 1]


@pytest.fixture(scope="module")
def runs(data, tmp_path_factory):
    """Evaluated runs. `grpo` was evaluated while it trained."""
    root, both = tmp_path_factory.mktemp("runs"), {"require": ["answer", "solution"]}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{root / 'mlflow.db'}")
        train(method="grpo", dataset=data, eval_steps=1, output_dir=root / "grpo", **TINY)
        for name, more in {"egrsd": {}, "opsd": {}, "crisp": both}.items():
            train(method=name, dataset=data, output_dir=root / name, **TINY, **more)
            evaluate(run=root / name, limit=2, output_dir=root / name / "eval")
    return root


def compared(root, *names, into):
    assert main(["compare", *(str(root / name) for name in names), f"--output-dir={into}"]) == 0
    return (into / "comparison.md").read_text()


def test_a_comparison_says_which_runs_had_other_rows(runs, tmp_path):
    text = compared(runs, "egrsd", "opsd", "grpo", into=tmp_path / "other")
    (warning,) = [line for line in text.splitlines() if DIFFERENT in line]
    sets = warning.split(". ")[1:4]
    assert [(each.split()[0], each.split(": ")[1].split()[0]) for each in sets] == [
        ("6", "egrsd"),
        ("12", "opsd"),
        ("7", "grpo"),
    ]
    same = compared(runs, "egrsd", "crisp", into=tmp_path / "same")
    assert DIFFERENT not in same and "no record" not in same


def test_results_with_no_record_of_their_rows_are_judged_by_their_checkpoints(runs, tmp_path):
    moved = shutil.copytree(runs, tmp_path / "moved")
    for file in moved.rglob("summary.json"):
        summary = json.loads(file.read_text())
        del summary["evaluated"]["training_rows"]
        summary["evaluated"]["training_run"] = str(tmp_path / "gone")
        file.write_text(json.dumps(summary))
    for file in moved.glob("*/checkpoint-*/state.json"):
        state = json.loads(file.read_text())
        del state["rows"]
        file.write_text(json.dumps(state))
    assert DIFFERENT in compared(moved, "egrsd", "opsd", into=tmp_path / "a")
    assert DIFFERENT not in compared(moved, "egrsd", "crisp", into=tmp_path / "b")
    shutil.rmtree(moved / "opsd/checkpoint-1")
    assert "no record of the rows of: opsd" in compared(moved, "egrsd", "opsd", into=tmp_path / "c")


def test_a_run_does_not_resume_on_other_rows(runs):
    run = runs / "opsd"
    with pytest.raises(UserError, match=r"the data changed \(--require was \[\]"):
        train(recipe=run / "config.yaml", output_dir=run, resume=True, require="answer")


def test_a_sweep_warns_before_it_trains_on_different_rows(data, tmp_path, messages):
    def plan(**given):
        sweep = resolve_sweep(None, ["method=egrsd,grpo,opsd,sft,crisp"], dataset=data, **given)
        tasks_of(place(unfold(sweep), tmp_path), tmp_path)

    plan(require=["answer", "solution"])
    assert "different rows" not in messages.text
    plan()
    assert "6 for egrsd; 7 for grpo; 12 for opsd, sft; 13 for crisp" in messages.text
