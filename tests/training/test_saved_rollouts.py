"""`--save-rollouts`."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from egrsd_ds import UserError, train
from egrsd_ds.demo import MODEL_FOLDER
from egrsd_ds.demo.task import demo_problems
from tests.support import oracle
from tests.support.runs import (
    adapter_weights,
    assert_same_run,
    environment,
    lines,
    metrics,
    relative_distance,
)
from tests.training.test_step import TOKENIZER, chat

RUN = {"save_rollouts": True, "max_steps": 4, "batch_size": 4, "seed": 3, "adam_epsilon": 1e-5}
RUNS = {
    "egrsd": {"advantage_warmup": 1, "force_answer": 4, "max_completion_length": 28},
    "grpo": {"method": "grpo", "group_size": 3, "sampling_mask": True, "batch_size": 2},
    "opsd": {"method": "opsd", "micro_batch_size": 3},
}
RUNS["egrsd"] |= {"steps_per_generation": 3, "save_steps": 2}
# At this rate the student is far enough from the base for both terms to move the result.
HELD = {"learning_rate": 5e-3, "retain": "demo-test", "retain_weight": 3, "retain_tokens": 12}
RUNS["penalised"] = RUNS["grpo"] | {"kl_coef": 2, "learning_rate": 5e-3, "steps_per_generation": 2}
RUNS["retained"] = RUNS["opsd"] | HELD | {"retain_batch_size": 5, "save_steps": 2}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{folder.parent / 'mlflow.db'}")
        for name, case in RUNS.items():
            train(**RUN | case, output_dir=folder / name)
    return folder


def test_plain_torch_trains_on_them_to_the_runs_weights(runs):
    script = Path(__file__).with_name("replay.py")
    command = [sys.executable, script, MODEL_FOLDER, *(runs / name for name in RUNS)]
    subprocess.run(command, check=True, env=environment())
    for name in RUNS:
        replayed, trained = (
            adapter_weights(runs / name / part) for part in ("replayed", "adapter")
        )
        moved = [key for key in trained if "lora_B" in key]  # the other half starts far from 0
        assert relative_distance(replayed, trained) < 1e-4
        assert relative_distance(*({k: x[k] for k in moved} for x in (replayed, trained))) < 1e-4
        losses = json.loads((runs / name / "replayed" / "losses.json").read_text())
        assert metrics(runs / name, "loss") == pytest.approx(losses, rel=1e-3, abs=1e-6)
    for name, key in (("penalised", "kl"), ("retained", "retain_kl")):
        first, *_, last = metrics(runs / name, key)
        assert abs(first) < 1e-7 and last > 1e-3
    assert max(metrics(runs / "penalised", "advantage/skipped")) == 0


def test_the_retained_replies_are_the_base_models_and_a_resume_repeats_them(runs, tmp_path):
    base, seen = oracle.plain_model(MODEL_FOLDER), set()
    for step in range(1, 5):
        rows = lines(runs / "retained" / "rollouts" / f"retained-{step}.jsonl")
        assert [sum(row["loss_mask"]) for row in rows] == [12] * 5
        seen |= {TOKENIZER.decode(row["tokens"][:-12]) for row in rows}
    assert len(seen) == 20 and seen <= {
        TOKENIZER.decode(chat(each.problem)) for each in demo_problems("test")
    }
    for row in rows:  # each token is among those that the base model's sampler keeps
        logs = oracle.log_distribution(base, row["tokens"][:-12], row["tokens"][-12:])
        assert oracle.picked(logs, row["tokens"][-12:]).min() > -5

    later = shutil.ignore_patterns("adapter", "checkpoint-4")
    run = shutil.copytree(runs / "retained", tmp_path / "run", ignore=later)
    train(**RUN | RUNS["retained"], output_dir=run, resume=True)
    assert_same_run(run, runs / "retained")
    with pytest.raises(UserError, match="--retain demo has changed"):
        train(**RUN | RUNS["retained"] | {"retain": "demo"}, output_dir=run, resume=True)


def test_a_row_is_one_flat_trajectory_whose_forced_answer_has_no_loss(runs):
    forced = 0
    for step, logged in enumerate(metrics(runs / "egrsd"), start=1):
        rows = lines(runs / "egrsd" / "rollouts" / f"step-{step}.jsonl")
        assert [row["policy_version"] for row in rows] == [0 if step < 4 else 3] * 4
        assert sum(row["reward"] for row in rows) / 4 == pytest.approx(logged["reward"])
        assert sum(sum(row["loss_mask"]) for row in rows) / 4 == logged["completion_length"]
        for row in rows:
            assert len(row["tokens"]) == len(row["loss_mask"]) == len(row["logprobs"])
            assert not any(
                x for x, m in zip(row["logprobs"], row["loss_mask"], strict=True) if not m
            )
            asked, reply = row["messages"]
            start = row["loss_mask"].index(1)
            prompt = TOKENIZER.apply_chat_template(
                [asked], add_generation_prompt=True, tokenize=False
            )
            assert TOKENIZER.decode(row["tokens"][:start]) == prompt
            assert TOKENIZER.decode(row["tokens"][start:]).startswith(reply["content"])
            if not row["finished"]:
                forced += 1
                assert row["loss_mask"][start:] == [1] * 28 + [0] * (
                    len(row["tokens"]) - start - 28
                )
                assert "\\boxed{" in TOKENIZER.decode(row["tokens"][start + 28 :])
    assert forced


def test_a_resume_drops_the_steps_after_its_checkpoint_and_writes_them_alike(runs, tmp_path):
    later = shutil.ignore_patterns("adapter", "checkpoint-4")
    run = shutil.copytree(runs / "egrsd", tmp_path / "run", ignore=later)
    train(**RUN | RUNS["egrsd"] | {"max_steps": 3}, output_dir=run, resume=True)
    saved = {file.name: file.read_bytes() for file in (run / "rollouts").iterdir()}
    names = [f"step-{step}.jsonl" for step in (1, 2, 3)]
    assert saved == {name: (runs / "egrsd" / "rollouts" / name).read_bytes() for name in names}


def test_a_folder_with_only_rollouts_is_not_overwritten(runs, tmp_path):
    shutil.copytree(runs / "opsd" / "rollouts", tmp_path / "rollouts")
    with pytest.raises(UserError, match="already holds a run"):
        train(**RUN, output_dir=tmp_path)
