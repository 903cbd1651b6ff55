"""Full weights on 1, 2 and 3 ranks, and resumed on another number. One rank is the oracle."""

import json
import shutil

import pytest

from egrsd_ds import train
from tests.full.runs import EMA, RUN, assert_matches_plain_torch, assert_same_update
from tests.support.runs import metrics, run_several, several_command, started

pytestmark = pytest.mark.xdist_group("full-layouts")

HELD = {"kl_coef": 0.5, "retain": "demo-test", "retain_tokens": 3, "retain_batch_size": 1}
# With two rollouts, one of three ranks has none. With four, the ranks' passes differ in number.
CASES = {
    "tied": EMA | {"method": "opsd"},
    "experts": EMA,
    "listed": {"batch_size": 2, "trust_remote_code": True},
    "biased": HELD | {"batch_size": 2},
    "untied": EMA | {"steps_per_generation": 3, "batch_size": 2, "score_temperature": 1.5},
}
LAYOUTS = {
    3: [("tied", "zero2"), ("experts", "zero3"), ("listed", "zero2"), ("biased", "zero2")],
    2: [("tied", "zero3"), ("experts", "zero2"), ("biased", "zero3_offload"), ("tied", "own")],
}
OWN = {"zero_optimization": {"stage": 1, "round_robin_gradients": True}}
SECOND_SAVE = 16  # rank 0 flushes fewer files and folders than this for one checkpoint


def settings(bases, model, deepspeed="zero2", **more):
    return RUN | CASES[model] | {"model": bases[model], "deepspeed": deepspeed} | more


@pytest.fixture(scope="module")
def jobs(tmp_path_factory, bases):
    """Three ranks train, and are killed as they save. Two ranks train, and go on from there."""
    root = tmp_path_factory.mktemp("full-layouts")
    runs = {
        ranks: {f"{m}-{zero}-{ranks}": settings(bases, m, zero) for m, zero in layouts}
        for ranks, layouts in LAYOUTS.items()
    }
    runs[2]["tied-own-2"]["deepspeed"] = root / "own.json"
    (root / "own.json").write_text(json.dumps(OWN))
    runs[3]["stopped"] = settings(bases, "untied", "zero2_offload", max_steps=2)
    runs[3]["killed"] = settings(bases, "tied", "zero3", save_steps=2, die_in_save=SECOND_SAVE)
    with started(several_command(root, 3, runs[3]), root / "log") as job:
        assert job.wait(900) != 0
    left = {path.name for path in (root / "killed").iterdir()}
    assert {"checkpoint-2", ".checkpoint-3.partial"} <= left, (root / "log").read_text()
    for name in ("stopped", "killed"):
        shutil.copytree(root / name, root / f"{name}-alone")
    runs[2]["stopped"] = settings(bases, "untied", "zero3", resume=True)
    runs[2]["killed"] = settings(bases, "tied", "zero2", resume=True)
    return run_several(root, 2, runs[2])


@pytest.fixture(scope="module")
def alone(tmp_path_factory, bases):
    """Makes the run of a model on one rank, once."""
    root = tmp_path_factory.mktemp("full-alone")

    def run(model):
        if not (root / model).exists():
            train(**settings(bases, model), output_dir=root / model)
        return root / model

    return run


@pytest.mark.parametrize(
    ("ranks", "model", "zero"), [(ranks, *x) for ranks, each in LAYOUTS.items() for x in each]
)
def test_the_update_is_the_same_on_any_layout(ranks, model, zero, jobs, alone, bases):
    run = jobs / f"{model}-{zero}-{ranks}"
    assert_same_update(run, alone(model), bases[model])
    assert_matches_plain_torch(run, bases[model])


@pytest.mark.parametrize(("name", "model"), [("killed", "tied"), ("stopped", "untied")])
def test_a_run_of_three_ranks_goes_on_with_two_or_one(name, model, jobs, alone, bases):
    train(**settings(bases, model), output_dir=jobs / f"{name}-alone", resume=True)
    for run in (jobs / name, jobs / f"{name}-alone"):
        assert_same_update(run, alone(model), bases[model])
        assert not list(run.glob(".*.partial"))


def test_a_generation_that_was_cut_short_keeps_the_weights_that_sample_the_rest(jobs):
    assert (jobs / "stopped" / "checkpoint-2" / "published").is_dir()
    assert metrics(jobs / "stopped", "staleness") == [0, 1, 2]


def test_each_rank_writes_its_own_share_and_all_of_it_is_checksummed(jobs):
    checkpoint = jobs / "experts-zero3-3" / "checkpoint-3"
    files = {str(x.relative_to(checkpoint)) for x in checkpoint.rglob("*") if x.is_file()}
    assert {*json.loads((checkpoint / "state.json").read_text())["files"], "state.json"} == files
    sizes = [file.stat().st_size for file in checkpoint.glob("shards/*.distcp")]
    assert len(sizes) == 3 and max(sizes) < 0.4 * sum(sizes)
