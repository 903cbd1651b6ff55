"""Bad settings, disks, checkpoints, gradients and samplers in a run with full weights."""

import json
import resource
import shutil
import signal
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import patch

import pytest
import torch
from torch.nn.modules.module import register_module_forward_pre_hook
from transformers.models.qwen3.modeling_qwen3 import Qwen3MLP

from egrsd_ds import RunError, UserError, resolve_training, train
from egrsd_ds.config.deepspeed_json import load_deepspeed_json
from egrsd_ds.models import storage
from egrsd_ds.models.teacher import Teacher
from egrsd_ds.rollout.hybrid import HybridSampler
from egrsd_ds.world import World
from tests.full.runs import EMA, RUN, assert_same_update, shards, stored
from tests.support.runs import metrics, relative_distance
from tests.support.train_with_faults import poison


@pytest.fixture(scope="module")
def given(bases):
    return RUN | EMA | {"model": bases["tied"], "batch_size": 2, "save_steps": 1}


@pytest.fixture(scope="module")
def unbroken(given, tmp_path_factory):
    return train(**given, output_dir=tmp_path_factory.mktemp("unbroken")).output_dir


def copy_after(step, unbroken, tmp_path):
    later = shutil.ignore_patterns("model", *(f"checkpoint-{at}" for at in range(step + 1, 4)))
    return shutil.copytree(unbroken, tmp_path / "run", ignore=later)


def test_the_default_learning_rate_suits_full_weights(tmp_path, messages):
    def rate(**given):
        return resolve_training(**given).optimizer.learning_rate

    assert rate(model="a/b", tuning="full") == 1e-6 < rate(model="a/b")
    assert rate(tuning="full") == rate(recipe="demo", tuning="full") < rate()
    assert rate(model="a/b", tuning="full", learning_rate=3e-4) == 3e-4 and not messages.text
    (tmp_path / "own.yaml").write_text("model: a/b\nlearning_rate: 3e-4\nlora_rank: 4")
    assert rate(recipe=tmp_path / "own.yaml", tuning="full") == 3e-4
    assert "own.yaml, which trains an adapter" in messages.text
    with pytest.raises(UserError, match=r"--lora-rank .* trains no adapter"):
        rate(tuning="full", lora_rank=4)


def test_an_option_of_deepspeed_that_keeps_a_second_copy_is_refused(given, tmp_path):
    config = load_deepspeed_json("zero3")
    config["zero_optimization"]["offload_optimizer"] = {"device": "cpu", "ratio": 0.5}
    (tmp_path / "own.json").write_text(json.dumps(config))
    with pytest.raises(UserError, match=r"offload_optimizer\.ratio"):
        train(**given, deepspeed=tmp_path / "own.json", output_dir=tmp_path / "run")


def test_a_run_is_not_resumed_with_the_other_tuning(given, unbroken, tmp_path):
    run = copy_after(1, unbroken, tmp_path)
    with pytest.raises(UserError, match=r"--tuning was 'full' .* With --model .*checkpoint-1"):
        train(**given | {"tuning": "lora"}, output_dir=run, resume=True)


def test_a_disk_that_cannot_hold_the_checkpoints_is_refused_before_step_1(
    given, unbroken, tmp_path, monkeypatch
):
    size = sum(file.stat().st_size for file in (unbroken / "checkpoint-3").rglob("*"))
    monkeypatch.setattr(shutil, "disk_usage", lambda path: (1 << 40, 0, int(1.5 * size)))
    with pytest.raises(UserError, match=r"each of 3 more checkpoints.*--save-steps 0"):
        train(**given, output_dir=tmp_path)
    assert not metrics(tmp_path)
    assert train(**given | {"save_steps": 0}, output_dir=tmp_path).model.is_dir()


def test_a_folder_that_another_rank_does_not_see_is_refused(tmp_path, monkeypatch):
    @dataclass(frozen=True)
    class OtherNode(World):
        def broadcast(self, work):
            return Path(tmp_path, "its own disk", work().name)

        def together(self, work):
            return work()

    monkeypatch.setattr(storage, "_SECONDS_TO_APPEAR", 0)
    with pytest.raises(UserError, match=r"Rank 1 .* a disk that all nodes share"):
        storage.require_shared(tmp_path, OtherNode(1, 2, 1, torch.device("cpu")))


def test_a_write_that_fails_loses_no_checkpoint(given, unbroken, tmp_path):
    run, limits = copy_after(1, unbroken, tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    (shard,) = run.glob("checkpoint-1/shards/*.distcp")

    def fill_the_disk(step, _):
        resource.setrlimit(resource.RLIMIT_FSIZE, (shard.stat().st_size - 9000, limits[1]))

    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    try:
        with pytest.raises(RunError, match=r"checkpoint-3: File too large\. Earlier checkpoints"):
            train(**given, output_dir=run, resume=True, callbacks=fill_the_disk)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert [x.name for x in sorted(run.glob("*checkpoint*"))] == ["checkpoint-1", "checkpoint-2"]


def test_a_damaged_shard_gives_way_to_the_checkpoint_before(given, unbroken, tmp_path, messages):
    run = copy_after(2, unbroken, tmp_path)
    (shard,) = run.glob("checkpoint-2/shards/*.distcp")
    content = bytearray(shard.read_bytes())
    content[len(content) // 2] ^= 1
    shard.write_bytes(content)
    train(**given, output_dir=run, resume=True)
    assert "checkpoint-2, which is damaged: shards/" in messages.text
    assert_same_update(run, unbroken, given["model"])


@pytest.mark.parametrize("deepspeed", ["zero2", "zero3"])
def test_a_gradient_that_is_not_finite_moves_nothing(deepspeed, given, tmp_path):
    with poison([2]):
        train(**given, deepspeed=deepspeed, output_dir=tmp_path)
    assert [norm is None for norm in metrics(tmp_path, "grad_norm")] == [False, True, False]
    for kind in ("student", "exp_avg"):
        first, second, third = (shards(tmp_path / f"checkpoint-{at}", kind) for at in (1, 2, 3))
        assert relative_distance(second, first) == 0 < relative_distance(third, second)


def test_a_stale_sampler_stops_the_run_before_its_update(given, unbroken, tmp_path, monkeypatch):
    given = given | {"save_steps": 0, "output_dir": tmp_path}
    with monkeypatch.context() as faults:
        faults.setattr(HybridSampler, "_adopt", lambda self, _: vars(self).update(_published=None))
        with pytest.raises(RunError, match=r"nats from the trainer's.* was not applied"):
            train(**given)
    assert metrics(tmp_path, "step") == [1] and (tmp_path / "checkpoint-1").is_dir()
    train(**given, resume=True)
    assert_same_update(tmp_path, unbroken, given["model"])


@pytest.mark.parametrize("with_gradient", [False, True])
def test_a_rank_that_runs_out_of_memory_saves_the_student(with_gradient, given, unbroken, tmp_path):
    """The pass fails with a layer gathered, in the teacher's weights or in the student's."""
    done, scores = [], Teacher.scores

    def exhaust(module, inputs):
        if isinstance(module, Qwen3MLP):
            raise torch.OutOfMemoryError("out of memory")

    def scoring(*arguments, **named):
        if done and not with_gradient:
            faults.enter_context(register_module_forward_pre_hook(exhaust))
        return scores(*arguments, **named)

    def exhaust_student(module, inputs):
        if done and torch.is_grad_enabled():
            exhaust(module, inputs)

    given = given | {"save_steps": 0, "output_dir": tmp_path, "deepspeed": "zero3"}
    with ExitStack() as faults, pytest.raises(RunError, match="memory"):
        faults.enter_context(patch.object(Teacher, "scores", scoring))
        faults.enter_context(register_module_forward_pre_hook(exhaust_student))
        train(**given, callbacks=lambda step, _: done.append(step))
    saved = (stored(run / "checkpoint-1") for run in (tmp_path, unbroken))
    assert relative_distance(*saved) < 1e-6


def test_a_damaged_model_does_not_start_a_new_run(given, unbroken, tmp_path):
    start = copy_after(1, unbroken, tmp_path) / "checkpoint-1"
    with (start / "model.safetensors").open("r+b") as file:
        file.seek(-4, 2)
        file.write(b"1234")
    with pytest.raises(UserError, match="checkpoint-1 is damaged"):
        train(**given | {"model": start}, output_dir=tmp_path / "next")
