"""Runs on other architectures, real data and the full window."""

import json
import subprocess
import sys

import pytest
import torch
from mlflow import MlflowClient
from peft import PeftModel
from transformers import AutoModelForCausalLM

from egrsd_ds import UserError, train
from egrsd_ds.demo import MODEL_FOLDER
from tests.support.runs import (
    ROOT,
    adapter_weights,
    environment,
    launch_command,
    metrics,
    run_job,
    started,
)


def test_the_documented_command_trains_and_logs(tmp_path):
    command = launch_command(1, launcher="deepspeed")
    command += ["--deepspeed", str(ROOT / "ds_configs" / "zero2.json"), "--max_steps", "2"]
    with started(command, tmp_path / "log") as job:
        assert job.wait(600) == 0
    ours = [line for line in (tmp_path / "log").read_text().splitlines() if line[:1] != "["]
    assert ours[0].startswith("Recipe: demo")
    assert "egrsd eval --adapter runs/" in ours[-1]
    waits = [line.split()[0] for line in ours if line.endswith("...")]
    assert waits == ["Importing", "Loading", "Starting"]
    assert len(ours) - len(waits) <= 11, "the libraries must stay quiet"

    (folder,) = (tmp_path / "runs").iterdir()
    assert metrics(folder, "step") == [1, 2]
    model = PeftModel.from_pretrained(
        AutoModelForCausalLM.from_pretrained(MODEL_FOLDER), folder / "adapter"
    )
    loaded = {k.replace(".default", ""): v for k, v in model.state_dict().items() if "lora" in k}
    torch.testing.assert_close(loaded, adapter_weights(folder / "adapter"), rtol=0, atol=0)
    assert all(weight.any() for weight in loaded.values())

    client = MlflowClient()
    experiment = client.get_experiment_by_name("egrsd").experiment_id
    (run,) = client.search_runs([experiment], f"run_name = '{folder.name}'")
    assert run.info.status == "FINISHED"
    assert run.data.params["gamma"] == "0.3"
    assert {"version.deepspeed", "git.commit"} <= run.data.tags.keys()
    assert run.data.metrics.keys() == metrics(folder)[0].keys() - {"step"}
    assert run.data.metrics.keys() >= {
        *("reward", "accuracy", "completion_length", "truncated", "entropy", "gate", "magnitude"),
        *("clipped", "grad_norm", "time/sample", "tokens_per_second", "peak_memory_mb"),
    }
    artifacts = {artifact.path for artifact in client.list_artifacts(run.info.run_id)}
    assert artifacts == {"adapter", "config.yaml", "rollouts.json"}


@pytest.mark.parametrize("architecture", ["llama", "qwen2", "olmo3", "gpt2"])
def test_other_architectures_train_on_what_they_sampled(architecture, small_models, tmp_path):
    train(
        model=small_models(architecture),
        dataset="demo",
        output_dir=tmp_path,
        max_steps=2,
        batch_size=3,
        max_completion_length=12,
        learning_rate=1e-2,
    )
    assert min(metrics(tmp_path, "grad_norm")) > 0
    assert max(metrics(tmp_path, "logprob_gap")) < 1e-4  # so no dropout, either


def test_distilgpt2_on_gsm8k_says_why_there_is_no_signal(public_data, tmp_path, messages):
    train(
        model="distilbert/distilgpt2",
        dataset=public_data / "train" / "gsm8k_train.jsonl",
        output_dir=tmp_path,
        max_steps=2,
        batch_size=2,
        max_completion_length=6,
    )
    assert max(metrics(tmp_path, "logprob_gap")) < 1e-4
    assert "no signal: every reward is 0, and 100% of the rollouts were cut off" in messages.text
    assert "--max-completion-length" in messages.text


def test_bfloat16_keeps_rotary_frequencies_and_the_saved_adapter_in_fp32(tmp_path, monkeypatch):
    from egrsd_ds.training.engine import Engine

    seen, update = [], Engine.update

    def watched(self, rate):
        seen.append((type(self.deepspeed).__name__, self.deepspeed.module))
        return update(self, rate)

    monkeypatch.setattr(Engine, "update", watched)
    train(output_dir=tmp_path, max_steps=2, batch_size=4, dtype="bfloat16", learning_rate=1e-6)
    engine, policy = seen[0]
    assert engine == "DeepSpeedHybridEngine"
    assert policy.model.model.rotary_emb.inv_freq.dtype == torch.float32
    base = AutoModelForCausalLM.from_pretrained(MODEL_FOLDER, dtype=torch.bfloat16).state_dict()
    after = {k.replace(".base_layer", ""): v for k, v in policy.model.state_dict().items()}
    assert all(torch.equal(after[name], weight) for name, weight in base.items())
    saved = [w for name, w in adapter_weights(tmp_path / "adapter").items() if "lora_A" in name]
    assert all(not torch.equal(w, w.bfloat16().float()) for w in saved), "updates were rounded away"


@pytest.mark.long
def test_a_full_window_cuts_only_the_reference_and_stays_under_2_gb(mini_qwen3, tmp_path):
    row = {"problem": "Add these." + " 1" * 9_950, "solution": "so " * 3000 + "\\boxed{9950}"}
    (tmp_path / "long.jsonl").write_text(json.dumps(row))
    printed = run_job(
        tmp_path / "run",
        model=mini_qwen3,
        dataset=tmp_path / "long.jsonl",
        max_steps=1,
        batch_size=1,
        max_completion_length=8,
    )
    (step,) = metrics(tmp_path / "run")
    assert "1 of 1 references lost their middle" in printed
    assert step["completion_length"] == 8 and step["grad_norm"] > 0
    assert step["peak_memory_mb"] < 2048


@pytest.mark.long
def test_the_peak_of_memory_is_not_inherited_from_a_large_parent():
    ballast = bytearray(b"1") * (2 << 30)
    code = (
        "import torch, egrsd_ds.training.metrics as m; print(m.peak_memory_mb(torch.device('cpu')))"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment())
    assert 100 < float(printed.split()[-1]) < len(ballast) / 2**20


def test_mini_qwen3_trains_on_math500(mini_qwen3, public_data, tmp_path):
    dataset = public_data / "benchmarks" / "math500.jsonl"
    settings = {"max_steps": 2, "batch_size": 2, "max_completion_length": 4}
    train(model=mini_qwen3, dataset=dataset, output_dir=tmp_path, **settings)
    assert min(metrics(tmp_path, "grad_norm")) > 0


def test_problems_too_long_for_the_window_are_reported(tmp_path, messages, outcomes):
    rows = [{"problem": p, "solution": "\\boxed{2}"} for p in ("1+1", "1+1" * 40)]
    data = tmp_path / "data.jsonl"
    data.write_text("\n".join(map(json.dumps, rows)))
    train(dataset=data, output_dir=tmp_path / "a", max_steps=1, batch_size=2, max_length=32)
    assert "Left out 1 of 2 problems" in messages.text
    for rollout in outcomes[0].rollouts:
        assert len(rollout.teacher_prompt) + len(rollout.tokens) <= 32
    with pytest.raises(UserError, match="No problem's prompt fits"):
        train(dataset=data, output_dir=tmp_path / "b", max_length=8)


def test_no_deepspeed_kernel_is_asked_for_since_a_gpu_would_compile_it(tmp_path, monkeypatch):
    from deepspeed.ops.transformer.inference.op_binding import base

    asked = []
    monkeypatch.setattr(base.BaseOp, "__init__", lambda *_: asked.append("inference kernels"))
    train(output_dir=tmp_path, max_steps=1, batch_size=1)
    assert asked == []
