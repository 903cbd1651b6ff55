"""Three ranks that differ, fail alone or were handed objects. One rank is the oracle."""

import json

import pytest

from egrsd_ds.auditing.summary import as_metrics
from tests.support.runs import (
    ROOT,
    adapter_weights,
    assert_same_run,
    forked_command,
    lines,
    metrics,
    relative_distance,
    started,
)
from tests.training import several_ranks

pytestmark = pytest.mark.xdist_group("ranks")


@pytest.fixture(scope="module")
def jobs(tmp_path_factory, demo_adapter):
    """The folder of the job on each number of ranks."""
    folders = {ranks: tmp_path_factory.mktemp(f"ranks-{ranks}") for ranks in (1, 3)}
    for ranks, folder in folders.items():
        command = forked_command(ranks, several_ranks.__file__, folder, demo_adapter)
        store = f"sqlite:///{folder.parent / 'mlflow.db'}"
        with started(
            command, folder / "log", PYTHONPATH=str(ROOT), MLFLOW_TRACKING_URI=store
        ) as job:
            assert job.wait(900) == 0, (folder / "log").read_text()
    return folders


def reports(folder, name):
    return [json.loads(file.read_text())[name] for file in sorted(folder.glob("rank-*.json"))]


@pytest.mark.parametrize(
    "name", ["paths", "sdpo", "objects-zero2", "objects-zero3", "held", "turns", "environment"]
)
def test_each_rollout_is_trained_once_and_saved_once(name, jobs):
    assert_same_run(jobs[3] / name, jobs[1] / name)
    three, one = (lines(jobs[ranks] / name / "rollouts" / "step-2.jsonl") for ranks in (3, 1))
    assert len(one) == 12
    for found, expected in zip(three, one, strict=True):
        assert found.pop("logprobs") == pytest.approx(expected.pop("logprobs"), abs=1e-4)
        assert found == expected


def test_what_holds_and_guards_the_student_measures_the_same(jobs):
    for name in ("kl", "retain_kl", "ordinary_kl", "dataset/demo/share"):
        three, one = (metrics(jobs[ranks] / "held", name)[-1] for ranks in (3, 1))
        assert three == pytest.approx(one, rel=1e-3) and one > 1e-5
    three, one = (metrics(jobs[ranks] / "checked", "teacher_check/teacher") for ranks in (3, 1))
    assert three == one and one[0] > 0


def test_hindsight_is_the_same_with_more_ranks_than_rollouts(jobs):
    assert_same_run(jobs[3] / "feedback", jobs[1] / "feedback")
    assert metrics(jobs[3] / "feedback", "no_hindsight") == [0]


def test_an_audit_is_the_same_with_more_ranks_than_problems(jobs):
    (one,), three = reports(jobs[1], "audit"), reports(jobs[3], "audit")
    assert three[0] == three[1] == three[2] and "sibling" in one["references"]
    assert as_metrics(three[0]) == pytest.approx(as_metrics(one), abs=1e-3)


def test_every_rank_gets_the_trained_adapter_in_its_own_model(jobs):
    assert reports(jobs[3], "written back") == [[0, 0]] * 3


def test_a_rank_receives_its_share_and_a_few_numbers_for_each_other_rollout(jobs):
    # A rollout's prompt and its teacher's take 2 bytes a token. Each rank has 8 of the 24.
    rollout = 2 * 450
    received = reports(jobs[3], "received")
    assert len(received) == 3 and all(0 < size < 8 * 2 * rollout + 24 * 200 for size in received)
    assert max(received) < 24 * rollout * 0.7


def test_a_failure_on_one_rank_ends_all_with_its_message(jobs):
    assert all("ZeroDivisionError" in text for text in reports(jobs[3], "reward"))
    *others, last = reports(jobs[3], "callback")
    assert last == "the callback broke" and all("another rank" in text for text in others)
    assert all("the gate broke" in text for text in reports(jobs[3], "gate"))
    for name, step in (("reward", 1), ("gate", 2), ("callback", 2)):
        saved = (adapter_weights(jobs[n] / name / f"checkpoint-{step}") for n in (3, 1))
        assert relative_distance(*saved) < 1e-3
