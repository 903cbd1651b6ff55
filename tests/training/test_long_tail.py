"""A rank that has sampled its share scores it while the others sample. One rank is the oracle."""

import json
import sys
import threading
import time
from pathlib import Path
from unittest.mock import patch

import pytest

from egrsd_ds import train
from egrsd_ds.launch import idle, launch_layout
from egrsd_ds.training.rollouts import RolloutWorker
from egrsd_ds.training.teacher_passes import OWN_PASS, TeacherPasses
from tests.servers.runs import rows_for
from tests.support.runs import ROOT, lines, metrics, run_script, wait_until

RUN = {"max_steps": 2, "batch_size": 4, "temperature": 0.7, "max_completion_length": 200}
RUN |= {"adam_epsilon": 1e-5, "guard": False, "save_steps": 0}
TEACHERS = {"model": "demo", "adapter": ROOT / "tests/stored/v1/run/adapter"}
CASES = {
    "adapter": {"method": "cl-egrsd", "teacher": "ema", "steps_per_generation": 2, "max_steps": 3},
    "full": {"tuning": "full", "teacher": "ema"},
    "teachers": {
        "teachers": TEACHERS,
        "teacher_column": "expert",
        "dataset": rows_for("model", "model", "adapter"),
    },
}


def with_straggler(settings, folder):
    """Rank 1 samples on until rank 0 has run out of chores. Returns the passes made meanwhile."""
    early, sampled, done = TeacherPasses.early, RolloutWorker._sampled, []

    def watched(self, timer, rollouts):
        yield from early(self, timer, rollouts)
        done.append(sum(x.teacher_scores is not None for x in rollouts.values()))
        Path(f"{folder}.{len(done)}").touch()

    def slow(*args):
        done.append(0)
        wait_until(Path(f"{folder}.{len(done)}").exists, 60)
        return sampled(*args)

    own = (RolloutWorker, "_sampled", slow), (TeacherPasses, "early", lambda *_: ())
    first = (RolloutWorker, "_sampled", sampled), (TeacherPasses, "early", watched)
    one, other = own if launch_layout().rank else first
    with patch.object(*one), patch.object(*other):
        train(**settings, output_dir=folder)
    return done


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    return run_script(tmp_path_factory.mktemp("long-tail"), 2, __file__)


@pytest.mark.parametrize("name", CASES)
def test_timing_changes_no_bit_of_a_run_and_one_rank_agrees(name, job, tmp_path):
    assert json.loads((job / "rank-0.json").read_text())[name] == [2, 2]
    train(**RUN | CASES[name], output_dir=tmp_path)
    assert min(metrics(tmp_path, "grad_norm")) > 0
    for key in ("loss", "grad_norm", "entropy", "abs_log_ratio"):
        found = metrics(job / name, key)
        assert found == metrics(job / f"{name}-in-turn", key)
        assert found == pytest.approx(metrics(tmp_path, key), rel=1e-4, abs=1e-6)
    assert lines(job / name / "rollouts.jsonl") == lines(job / f"{name}-in-turn" / "rollouts.jsonl")


def test_ranks_that_share_their_weights_score_nothing_early(job):
    assert json.loads((job / "rank-0.json").read_text())["zero3"] == [0]


def test_rollouts_are_packed_where_none_can_be_scored_early(job):
    """Timing decides who scores a rollout: a rank may get only those that another has scored."""
    largest = (json.loads((job / f"rank-{rank}.json").read_text())["packed"] for rank in range(2))
    assert list(map(max, *largest)) == [1, 2, 2]


def sleepy_user(messages, row):
    time.sleep(0.5)


def test_the_wait_for_a_tool_is_idle_and_sampling_is_not(tmp_path):
    short = {"max_steps": 1, "batch_size": 1, "method": "opsd", "guard": False}
    for name, more in {"busy": {}, "waiting": {"respond": sleepy_user}}.items():
        with patch.object(RolloutWorker, "_start_grading"):
            train(**short, **more, output_dir=tmp_path / name)
    (busy,), (waiting,) = metrics(tmp_path / "busy"), metrics(tmp_path / "waiting")
    assert busy["time/idle_share"] < waiting["time/idle_share"] < 1


def test_a_wait_counts_once_and_for_its_own_thread(monkeypatch):
    ticks = iter(range(100))
    monkeypatch.setattr(idle, "time", type("Clock", (), {"perf_counter": lambda: next(ticks)}))
    before, elsewhere = idle.idle_seconds(), []
    with idle.idling(), idle.idling():
        pass
    thread = threading.Thread(target=lambda: elsewhere.append(idle.idle_seconds()))
    thread.start()
    thread.join()
    assert idle.idle_seconds() - before == pytest.approx(3) and elsewhere == [0]


if __name__ == "__main__":
    root, early = Path(sys.argv[1]), {}
    OWN_PASS["cpu"] = 1
    for name, case in CASES.items():
        early[name] = with_straggler(RUN | case, root / name)
        with patch.object(TeacherPasses, "early", lambda *_: ()):
            train(**RUN | case, output_dir=root / f"{name}-in-turn")
    early["zero3"], offer = [], TeacherPasses.early
    count = lambda *args: early["zero3"].append(len([*offer(*args)])) or ()  # noqa: E731
    with patch.object(TeacherPasses, "early", count):
        train(**RUN | {"max_steps": 1}, deepspeed="zero3", output_dir=root / "zero3")
    early["packed"] = []
    for at, more in enumerate([{}, {"max_lag": 1}, {"teacher_prompt": "reason_first"}]):
        with patch.object(
            TeacherPasses, "run", autospec=True, side_effect=TeacherPasses.run
        ) as ran:
            train(**RUN | {"max_steps": 1} | more, output_dir=root / f"packed-{at}")
        early["packed"].append(max(len(call.args[-1]) for call in ran.call_args_list))
    (root / f"rank-{launch_layout().rank}.json").write_text(json.dumps(early))
