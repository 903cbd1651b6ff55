import json
import os
import shutil
import subprocess
from unittest.mock import patch

import pytest
from mlflow import MlflowClient

from egrsd_ds import RunError, UserError, train
from egrsd_ds.demo import MODEL_FOLDER
from egrsd_ds.tracking.folder import locked
from tests.support.runs import adapter_weights, assert_same_run, lines, metrics

pytestmark = pytest.mark.xdist_group("resume")

RUN = {"batch_size": 4, "advantage_warmup": 1, "teacher": "ema", "ema_alpha": 0.5, "save_steps": 1}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{folder.parent / 'mlflow.db'}")
        train(**RUN, output_dir=folder / "whole", max_steps=4)
        train(**RUN, output_dir=folder / "half", max_steps=2)
    return folder


@pytest.fixture
def half(runs, tmp_path):
    return shutil.copytree(runs / "half", tmp_path / "run")


def snapshot(folder):
    return {p: p.read_bytes() for p in folder.rglob("*") if p.is_file() and p.name != ".lock"}


def test_a_larger_max_steps_extends_the_run_bit_for_bit_in_one_mlflow_run(runs, tmp_path):
    first = train(**RUN, output_dir=tmp_path, max_steps=2, resume=True)
    second = train(recipe=tmp_path / "config.yaml", output_dir=tmp_path, max_steps=4, resume=True)
    assert_same_run(tmp_path, runs / "whole", tolerance=0)
    assert first.mlflow_run_id == second.mlflow_run_id
    history = MlflowClient().get_metric_history(second.mlflow_run_id, "loss")
    assert sorted(point.step for point in history) == [1, 2, 3, 4]


def test_bfloat16_from_an_adapter_resumes_bit_for_bit(tmp_path, demo_adapter):
    settings = RUN | {"dtype": "bfloat16", "adapter": demo_adapter, "resume": True}
    for name, steps in (("whole", 3), ("parts", 1), ("parts", 3)):
        train(**settings, output_dir=tmp_path / name, max_steps=steps)
    assert_same_run(tmp_path / "parts", tmp_path / "whole", tolerance=0)


def test_a_checkpoint_is_safetensors_and_json_with_no_base_weights(runs):
    checkpoint = runs / "half" / "checkpoint-2"
    assert {path.suffix for path in checkpoint.iterdir()} == {".json", ".safetensors"}
    assert json.loads((checkpoint / "state.json").read_text())["format_version"] == 1
    weights = adapter_weights(checkpoint)
    assert all("lora_" in name for name in weights)
    adapter_bytes = sum(4 * weight.numel() for weight in weights.values())
    # the adapter, Adam's two moments and the moving teacher
    assert sum(path.stat().st_size for path in checkpoint.iterdir()) < 4.2 * adapter_bytes


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[-5] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    "damage",
    [
        lambda folder: flip_a_bit(folder / "optimizer.safetensors"),
        lambda folder: (folder / "teacher.safetensors").unlink(),
        lambda folder: (folder / "state.json").write_text(
            (folder / "state.json").read_text().replace('"position": 8', '"position": 9')
        ),
    ],
)
def test_a_damaged_checkpoint_is_passed_over_and_kept(damage, runs, half, messages):
    damage(half / "checkpoint-2")
    train(**RUN, output_dir=half, max_steps=4, resume=True, keep_checkpoints=2)
    assert "checkpoint-2, which is damaged" in messages.text
    assert_same_run(half, runs / "whole", tolerance=0)
    kept = {path.name for path in half.glob("*checkpoint-*")}
    assert kept == {"checkpoint-3", "checkpoint-4", "damaged-checkpoint-2"}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"resume": False}, "already holds a run"),
        ({"method": "rlsd"}, "--method was 'egrsd' and is now 'rlsd'"),
        ({"gamma": 0.5}, "--gamma was 0.3 and is now 0.5"),
        ({"dataset": "demo-test"}, "the data changed"),
        ({"lora_rank": 4}, "--lora-rank was 8"),
        ({"max_steps": 1}, "already past --max-steps 1"),
    ],
)
def test_another_run_is_refused_and_nothing_is_touched(change, cause, half):
    before = snapshot(half)
    with pytest.raises(UserError, match=cause):
        train(**RUN | {"output_dir": half, "max_steps": 4, "resume": True} | change)
    assert snapshot(half) == before


def test_the_model_may_move_but_not_change(runs, half, tmp_path):
    from safetensors.torch import load_file, save_file

    moved = shutil.copytree(MODEL_FOLDER, tmp_path / "model")
    settings = {"recipe": half / "config.yaml", "output_dir": half, "resume": True, "model": moved}
    train(**settings, max_steps=4)
    assert_same_run(half, runs / "whole", tolerance=0)
    weights = {k: v.clone() for k, v in load_file(moved / "model.safetensors").items()}
    weights["model.layers.1.mlp.up_proj.weight"] *= 1.1
    (moved / "model.safetensors").unlink()
    save_file(weights, moved / "model.safetensors")
    with pytest.raises(UserError, match="the model's weights changed"):
        train(**settings, max_steps=5)


def test_a_newer_format_is_refused_not_taken_for_damage(half):
    path = half / "checkpoint-2" / "state.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 3}))
    with pytest.raises(UserError, match="format version 3"):
        train(**RUN, output_dir=half, resume=True)


def test_a_finished_adapter_is_not_overwritten_by_a_fresh_start(half):
    for checkpoint in half.glob("checkpoint-*"):
        shutil.rmtree(checkpoint)
    with pytest.raises(UserError, match="no checkpoint"):
        train(**RUN, output_dir=half, resume=True)


def test_two_jobs_cannot_write_one_folder(half):
    with locked(half), pytest.raises(UserError, match=str(os.getpid())):
        train(**RUN, output_dir=half, resume=True)


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", disk]).returncode:
        pytest.skip("mounting a small disk needs root")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


def test_a_full_disk_during_a_save_leaves_the_earlier_checkpoint_usable(runs, small_disk):
    run = shutil.copytree(runs / "half", small_disk / "run")
    (small_disk / "ballast").write_bytes(bytes(shutil.disk_usage(small_disk).free - 300_000))
    settings = RUN | {"output_dir": run, "max_steps": 4, "resume": True, "keep_checkpoints": 1}
    with pytest.raises(RunError, match=r"checkpoint-3: No space left"):
        train(**settings)
    assert {path.name for path in run.glob("*checkpoint-*")} == {"checkpoint-1", "checkpoint-2"}
    (small_disk / "ballast").unlink()
    train(**settings)
    assert_same_run(run, runs / "whole", tolerance=0)


def test_evaluating_in_training_changes_nothing_and_is_made_up_after_a_stop(runs, tmp_path):
    settings = RUN | {"output_dir": tmp_path, "resume": True, "eval_steps": 2, "limit": 5}
    train(**settings, max_steps=2)
    samples = lines(tmp_path / "eval-2" / "samples.jsonl")
    (tmp_path / "eval-2" / "summary.json").unlink()
    result = train(**settings, max_steps=4)
    assert_same_run(tmp_path, runs / "whole", tolerance=0)
    assert (tmp_path / "eval-2" / "summary.json").exists()
    assert len(samples) == len(lines(tmp_path / "eval-2" / "samples.jsonl")) == 20
    history = MlflowClient().get_metric_history(result.mlflow_run_id, "eval/avg")
    assert {point.step for point in history} == {2, 4}


def test_running_out_of_memory_names_the_settings_that_help(half, monkeypatch):
    import torch

    from egrsd_ds.head.output import Head

    monkeypatch.setattr(Head, "logprobs", lambda *_: torch.empty(1 << 58))
    with pytest.raises(RunError, match=r"Out of memory\. Lower --micro-batch-tokens"):
        train(**RUN, output_dir=half, max_steps=4, resume=True)
    assert metrics(half, "step") == [1, 2]


def test_training_on_a_benchmarks_problems_draws_a_warning(half, messages):
    with pytest.raises(UserError, match="already holds"):
        train(dataset="demo-test", output_dir=half)
    assert "600 of the 600 problems of demo-test are also in the training data" in messages.text


def test_a_resume_warns_if_an_earlier_release_left_the_thinking_switch_alone(tmp_path, messages):
    template = tmp_path / "template.jinja"
    template.write_text("{{ messages[0].content }}={{ '<think>' if thinking else '' }}")
    given = {"method": "reinforce", "batch_size": 2, "max_completion_length": 2, "resume": True}
    given |= {"chat_template": template, "output_dir": tmp_path / "run"}
    with patch("egrsd_ds.data.prompts.StudentPrompts.own_switch", None):
        train(**given, max_steps=1)
    for steps in (2, 3):
        train(**given, max_steps=steps)
    assert messages.text.count("did not set `thinking`") == 1
