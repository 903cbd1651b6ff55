"""The estimate for full weights: against a real rank, and by the arithmetic of Qwen3-8B."""

import gc
import json
from dataclasses import replace

import pytest

from egrsd_ds import resolve_training, train
from egrsd_ds.config.planning import PlanSettings
from egrsd_ds.planning.memory import estimate, step_bytes
from egrsd_ds.planning.parts import (
    BASE,
    GAPS,
    GB,
    GRADIENTS,
    OPTIMIZER,
    PROCESS,
    TEACHER,
    WEIGHTS,
    total,
)
from egrsd_ds.planning.speed import micro_batch_traffic
from egrsd_ds.planning.suggestions import suggest
from egrsd_ds.planning.tracing import trace_models
from egrsd_ds.training import step
from tests.support.models import small_model
from tests.support.peaks import measuring, tensor_bytes
from tests.support.runs import ROOT

P, MATRIX = 8_190_735_360, 151_936 * 4096  # Qwen3-8B, and its output matrix
LONG = pytest.mark.long


def deepspeed_file(name, folder):
    """Its buckets are smaller than the model's matrices, as they are at real size."""
    config = json.loads((ROOT / "ds_configs" / f"{name.replace('1', '2')}.json").read_text())
    config["zero_optimization"] |= {"stage": int(name[4]), "reduce_bucket_size": 50_000}
    (folder / "deepspeed.json").write_text(json.dumps(config))
    return folder / "deepspeed.json"


@pytest.mark.parametrize(
    ("file", "tied", "given"),
    [
        ("zero2", True, {"method": "opsd", "teacher": "ema"}),
        *(
            pytest.param(*case, marks=LONG)
            for case in [
                ("zero1", False, {"method": "reinforce"}),
                ("zero1", True, {"dtype": "bfloat16", "teacher": "copy"}),
                ("zero2", False, {"dtype": "bfloat16", "teacher": "ema"}),
                ("zero2_offload", False, {"teacher": "frozen"}),
                ("zero3", False, {"method": "reinforce", "kl_coef": 0.1}),
                ("zero3", True, {"dtype": "bfloat16", "method": "opsd", "teacher": "ema"}),
                ("zero3_offload", True, {"teacher": "ema"}),
            ]
        ),
    ],
)
def test_a_rank_allocates_and_writes_what_was_planned(file, tied, given, monkeypatch, tmp_path):
    sizes = {"hidden_size": 128, "intermediate_size": 512, "vocab_size": 20_000}
    model = small_model(tmp_path / "model", "qwen3", tie_word_embeddings=tied, **sizes)
    (tmp_path / "data.jsonl").write_text('{"problem": "1 + 1", "solution": "\\\\boxed{2}"}')
    given = given | {"tuning": "full", "model": model, "deepspeed": deepspeed_file(file, tmp_path)}
    given |= {"batch_size": 2, "micro_batch_size": 1, "max_completion_length": 2, "max_steps": 2}
    gc.collect()
    found, others = {}, tensor_bytes()
    monkeypatch.setattr(step.Stepper, "run", measuring(step.Stepper.run, found))
    train(**given, dataset=tmp_path / "data.jsonl", output_dir=tmp_path / "run")

    settings, added = resolve_training(**given), max(found["teacher_prompt"] - found["prompt"], 0)
    lengths = {"prompt_tokens": found["prompt"], "reference_tokens": added}
    machine = PlanSettings(device="cpu", devices=1, device_memory_gb=80, **lengths)
    plan = estimate(settings, machine, trace_models(settings))
    for phase, measured in (("student", "backward"), ("update", "update")):
        planned = total({k: n for k, n in plan.phases[phase].items() if k not in (GAPS, PROCESS)})
        assert planned == pytest.approx(found["peaks"][measured] - others, rel=0.1), phase
    files = filter(lambda path: path.is_file(), (tmp_path / "run" / "checkpoint-2").rglob("*"))
    assert plan.disk.checkpoint == pytest.approx(sum(x.stat().st_size for x in files), rel=0.02)


@pytest.fixture(scope="module")
def qwen3_8b(public_data):
    """`qwen3_8b(**settings)`: what the planner's functions take, for 8 × 80 GB."""
    shared = {"model": public_data / "qwen3_8b_config.json", "tuning": "full"}
    tracer = trace_models(resolve_training(**shared))
    plan = PlanSettings(device="cuda", devices=8, device_memory_gb=80)
    return lambda **given: (resolve_training(**shared | given), plan, tracer)


@pytest.mark.parametrize(("deepspeed", "one_set"), [("zero2", 2 * P), ("zero3", 2 * P / 8)])
@pytest.mark.parametrize(
    ("given", "teacher", "base", "average"),
    [
        ({"method": "grpo"}, 0, 0, 0),
        ({"method": "grpo", "kl_coef": 0.1}, 0, 1, 0),
        ({"teacher": "frozen", "kl_coef": 0.1}, 0, 1, 0),
        ({"teacher": "copy"}, 1, 0, 0),
        ({"teacher": "ema", "kl_coef": 0.1}, 1, 1, 4 * P / 8),
    ],
)
def test_each_set_of_weights_is_counted_once(
    qwen3_8b, deepspeed, one_set, given, teacher, base, average
):
    found = estimate(*qwen3_8b(deepspeed=deepspeed, rollout="hybrid", **given))
    parts = [found.phases["update"].get(part, 0) for part in (WEIGHTS, TEACHER, BASE, OPTIMIZER)]
    expected = [one_set, teacher * one_set + average, base * one_set, 12 * P / 8]
    assert parts == pytest.approx(expected)
    resident = estimate(*qwen3_8b(deepspeed=deepspeed, rollout="hybrid", teacher="frozen"))
    assert found.host - resident.host == pytest.approx(0 if base else 2 * P / 8)


def test_only_stage_1_holds_whole_gradients_and_sends_them_once(qwen3_8b, tmp_path):
    stages = [qwen3_8b(deepspeed=x) for x in (deepspeed_file("zero1", tmp_path), "zero2", "zero3")]
    held = [estimate(*each).phases["student"][GRADIENTS] for each in stages]
    assert held[0] > 6 * P and all(4 * P / 8 < each < 4 * P / 8 + 7 * MATRIX for each in held[1:])
    sent = [micro_batch_traffic(*each, estimate(*each)) for each in stages]
    # An all-reduce in fp32; or half of one, and the weights for the teacher and two passes.
    assert sent == pytest.approx([0, 8 * P * 7 / 8, (4 + 3 * 2) * P * 7 / 8])


@pytest.mark.parametrize("stage", [2, 3])
def test_offloading_moves_the_optimizer_and_the_average_to_main_memory(qwen3_8b, stage):
    kept, moved = (
        estimate(*qwen3_8b(deepspeed=f"zero{stage}{how}", teacher="ema"))
        for how in ("", "_offload")
    )
    assert moved.phases["update"].get(OPTIMIZER, 0) <= 2 * MATRIX
    assert moved.phases["update"].get(TEACHER, 0) == (2 * P if stage == 2 else 0)
    assert moved.host - kept.host > (12 + 4 + 4) * P / 8


def test_vllm_stays_awake_only_with_room_for_the_moments_and_the_gradient(qwen3_8b):
    short = {"rollout": "vllm", "max_length": 2048, "micro_batch_tokens": 2048}
    assert (8 + 4) * P / 8 < step_bytes(*qwen3_8b(**short)) < 24 * GB
    assert estimate(*qwen3_8b(**short)).vllm_sleeps
    assert not estimate(*qwen3_8b(**short, deepspeed="zero3")).vllm_sleeps


def test_sharding_is_advised_before_offloading(qwen3_8b):
    settings, plan, tracer = qwen3_8b(teacher="ema")
    best = suggest(settings, replace(plan, device_memory_gb=48), tracer)
    assert best.changes["deepspeed"] == "zero3" and best.estimate.fits and not best.costly
