"""However a run ends, its finished steps are saved, and it goes on as if it had never stopped."""

import shutil
from pathlib import Path

import pytest

from egrsd_ds import RunError, UserError, evaluate, train
from egrsd_ds.data.prompts import StudentPrompts
from egrsd_ds.training.engine import Engine
from tests.support.runs import assert_same_run, metrics, snapshot
from tests.support.workspace import TRAINING, flip_a_bit

pytestmark = pytest.mark.usefixtures("workspace")

RUN = TRAINING | {"max_steps": 3, "save_steps": 0, "shuffle": False, "resume": True}
# The fifth row, which step 3 takes, fails for as long as the file `fault` says how.
REWARDS = """import pathlib, time


def reward(completion, row):
    fault = pathlib.Path("fault")
    if row["problem"] >= "4" and fault.exists() and fault.read_text() == "sleep":
        time.sleep(60)
    if row["problem"] == "4+2+1" and fault.exists():
        raise KeyError("no such test")
    return sum(completion.encode()) % 3 / 2


def rewards(completions, problem, **_):
    return [reward(text, {"problem": each}) for text, each in zip(completions, problem)]
"""


@pytest.fixture(autouse=True)
def _rewards(workspace):
    Path("faulty.py").write_text(REWARDS)


def fails_and_goes_on(given, error, message, saved=2):
    with pytest.raises(error, match=message):
        train(**given, output_dir="run")
    assert [path.name for path in Path("run").glob("checkpoint-*")] == [f"checkpoint-{saved}"]
    Path("fault").unlink()
    for name in ("run", "whole"):
        train(**given, output_dir=name)
    assert_same_run("run", "whole", tolerance=0)


@pytest.mark.parametrize(
    "given",
    [
        {"reward_function": "faulty.py:reward", "steps_per_generation": 3},
        {"reward_funcs": "faulty.py:rewards", "method": "opsd"},  # graded after the backward pass
    ],
    ids=["with rollouts sampled ahead", "after the gradient"],
)
def test_a_reward_that_raises_names_its_row_and_loses_no_step(given):
    Path("fault").write_text("raise")
    fails_and_goes_on(RUN | given, UserError, r"no such test.*'4\+2\+1' \(rows\.jsonl, line 5")


def test_a_reward_that_raises_in_an_evaluation_loses_no_step():
    Path("fault").write_text("raise")
    given = RUN | {"reward_funcs": "faulty.py:rewards", "eval_steps": 1, "max_steps": 2}
    fails_and_goes_on(given, UserError, "no such test", saved=1)


def test_running_out_of_memory_loses_no_step(monkeypatch):
    backward = Engine.backward

    def short_of_memory(self, *arguments):
        backward(self, *arguments)
        if self.updates == 2 and Path("fault").exists():
            raise MemoryError

    monkeypatch.setattr(Engine, "backward", short_of_memory)
    Path("fault").touch()
    fails_and_goes_on(RUN, RunError, "Out of memory")


def test_a_step_whose_gradings_all_time_out_is_not_trained_on():
    Path("fault").write_text("sleep")
    given = RUN | {"reward_function": "faulty.py:reward", "grade_timeout": 0.2}
    assert train(**given, output_dir="allowed", max_ungraded_steps=1).step == 3
    fails_and_goes_on(given, RunError, "Every grading of step 3 failed .2 passed --grade-timeout")


def test_an_evaluation_whose_gradings_all_time_out_gives_no_score_until_they_do_not():
    Path("slow.py").write_text("import time\ndef reward(text, row): return time.sleep(0.4) or 1")
    given = {"benchmark": "rows.jsonl", "limit": 2, "samples": 1, "max_new_tokens": 2}
    given |= {"reward_function": "slow.py:reward", "output_dir": "eval"}
    with pytest.raises(RunError, match=r"Every grading.*--grade-timeout"):
        evaluate(**given, grade_timeout=0.1)
    assert not Path("eval/summary.json").exists()
    assert evaluate(**given).last.avg == 100


@pytest.mark.parametrize("finished", [True, False])
def test_a_run_whose_every_checkpoint_is_damaged_is_refused_untouched(finished):
    train(**RUN | {"max_steps": 1}, output_dir="run")
    if not finished:
        shutil.rmtree("run/adapter")
    flip_a_bit("run/checkpoint-1/optimizer.safetensors")
    before = snapshot("run")
    with pytest.raises(UserError, match=r"every checkpoint is damaged \(checkpoint-1\)"):
        train(**RUN, output_dir="run")
    assert snapshot("run") == before


def test_feedback_may_be_any_text_and_only_its_ends_are_tokenised(monkeypatch):
    Path("wordy.py").write_text("def reward(text, row): return 0, '\\ud83d' + '1+2 ' * 750_000")
    longest, chat = [], StudentPrompts.chat

    def measured(self, problem, turns, thinking):
        longest.append(max(map(len, turns)))
        return chat(self, problem, turns, thinking)

    monkeypatch.setattr(StudentPrompts, "chat", measured)
    given = {"reward_function": "wordy.py:reward", "reference": "feedback", "max_length": 256}
    train(**RUN | given | {"max_steps": 1}, output_dir="run")
    assert metrics("run", "reference_cut") == [1] and 256 < max(longest) < 10_000
