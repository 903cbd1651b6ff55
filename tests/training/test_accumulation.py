"""What a step adds up and holds does not grow with its micro-batches."""

import itertools
import json

import pytest
from safetensors.torch import load_file
from torch.profiler import ProfilerActivity, profile

from egrsd_ds import resolve_training, train
from egrsd_ds.config.planning import PlanSettings
from egrsd_ds.planning.memory import estimate
from egrsd_ds.planning.tracing import trace_models
from egrsd_ds.training.step import Stepper
from tests.support.models import random_adapter, small_model
from tests.support.runs import relative_distance


@pytest.mark.parametrize("deepspeed", ["zero2", "zero3"])
def test_bf16_gradients_add_up_without_loss(deepspeed, small_models, tmp_path):
    """Copies of one row have one row's gradient. A power of two of them scales it exactly."""
    (tmp_path / "row.jsonl").write_text(json.dumps({"problem": "1+2", "solution": "3"}))
    model = small_models("qwen3")
    given = {"model": model, "adapter": random_adapter(tmp_path / "start", model), "method": "sft"}
    given |= {"dataset": tmp_path / "row.jsonl", "dtype": "bfloat16", "deepspeed": deepspeed}
    given |= {"max_steps": 1, "micro_batch_size": 1, "adam_beta1": 0, "max_grad_norm": 0}
    gradients = []
    for copies in (64, 1):
        train(
            **given,
            student_template="{problem}",
            batch_size=copies,
            output_dir=tmp_path / f"{copies}",
        )
        moments = load_file(tmp_path / f"{copies}" / "checkpoint-1" / "optimizer.safetensors")
        gradients.append({name: x for name, x in moments.items() if name.endswith("exp_avg")})
    assert relative_distance(*gradients) < 1e-6


def test_a_divergence_holds_the_teachers_states_of_one_micro_batch(tmp_path, monkeypatch):
    """The teacher is wide, so that its states are most of what a step holds."""
    peaks, run = [], Stepper.run

    def measured(self, *args):
        with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
            result = run(self, *args)
        events = sorted(profiler.profiler.kineto_results.events(), key=lambda e: e.start_ns())
        peaks.append(
            max(itertools.accumulate(e.nbytes() for e in events if e.name() == "[memory]"))
        )
        return result

    monkeypatch.setattr(Stepper, "run", measured)
    sizes = {"num_hidden_layers": 1, "intermediate_size": 8}
    teacher = small_model(tmp_path / "teacher", "llama", hidden_size=4096, **sizes)
    given = {"model": small_model(tmp_path / "student", "llama", **sizes), "teacher_model": teacher}
    given |= {"method": "opd", "dataset": "demo", "student_template": "{problem}", "lora_rank": 2}
    given |= {"max_steps": 1, "max_completion_length": 24, "micro_batch_size": 2}
    for size in (4, 48):
        train(**given, batch_size=size, output_dir=tmp_path / f"run-{size}")
    all_states = 48 * 24 * 4096 * 4
    assert peaks[1] - peaks[0] < all_states / 20


def test_the_plan_of_a_divergence_does_not_grow_with_the_batch(public_data):
    given = {"model": public_data / "qwen3_8b_config.json", "method": "sdpo", "rollout": "vllm"}
    given |= {"max_completion_length": 16384}
    plan = PlanSettings(device="cuda", devices=1, device_memory_gb=80)
    tracer = trace_models(resolve_training(**given))
    few, many = (estimate(resolve_training(**given, batch_size=n), plan, tracer) for n in (1, 64))
    assert many.peak == few.peak and many.fits
