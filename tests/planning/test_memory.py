"""The estimate against what PyTorch's allocator reports during real steps."""

import itertools
import json

import pytest
from torch.profiler import ProfilerActivity, profile
from transformers import AutoConfig, AutoModelForCausalLM

from egrsd_ds import UserError, resolve_training, train
from egrsd_ds.config.model import LoraSettings
from egrsd_ds.config.planning import PlanSettings
from egrsd_ds.models.kv_cache import bytes_per_token
from egrsd_ds.models.lora import LoraAdapter, new_lora_config
from egrsd_ds.planning.machine import for_this_machine
from egrsd_ds.planning.memory import estimate
from egrsd_ds.planning.parts import (
    ACTIVATIONS,
    ADAPTER,
    CACHE,
    GAPS,
    GB,
    HEAD,
    OPTIONAL,
    TEACHER,
    VLLM,
    WEIGHTS,
)
from egrsd_ds.planning.tracing import Tracer, read_config, trace_models
from egrsd_ds.rollout.hybrid import HybridSampler
from egrsd_ds.training.step import Stepper
from egrsd_ds.training.teacher_passes import TeacherPasses
from tests.quantized.plain import save_checkpoint
from tests.support.models import small_model
from tests.support.policies import open_policy
from tests.support.runs import adapter_weights
from tests.support.steps import plain

PHASES = {
    "hybrid": (HybridSampler, "_generate"),
    "teacher": (TeacherPasses, "run"),
    "student": (Stepper, "_backward"),
}

RECURRENT = {"num_hidden_layers": 6, "layer_types": ["linear_attention", "full_attention"] * 3}
RECURRENT |= {"linear_key_head_dim": 32, "linear_value_head_dim": 32}
RECURRENT |= {"linear_num_key_heads": 2, "linear_num_value_heads": 4}


def plan_for(given, **plan):
    settings = resolve_training(**given)
    tracer = trace_models(settings)
    return estimate(settings, for_this_machine(PlanSettings(**plan)), tracer), tracer.sizes


@pytest.fixture
def allocated(monkeypatch):
    """Each phase's peak of bytes over those at its start, and the rollouts that it had."""
    seen = {}

    def watch(phase, method):
        def watched(self, *args, **kwargs):
            with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
                result = method(self, *args, **kwargs)
            events = sorted(profiler.profiler.kineto_results.events(), key=lambda e: e.start_ns())
            changes = (event.nbytes() for event in events if event.name() == "[memory]")
            seen[phase] = max(seen.get(phase, 0), *itertools.accumulate(changes, initial=0))
            if phase == "student":
                seen["rollouts"] = [plain(rollout) for rollout in args[0].values()]
            return result

        return watched

    for phase, (owner, name) in PHASES.items():
        monkeypatch.setattr(owner, name, watch(phase, getattr(owner, name)))
    return seen


@pytest.mark.parametrize(
    ("architecture", "sizes", "words", "given"),
    [
        ("qwen3", {"num_hidden_layers": 5}, 500, {}),
        ("qwen3", {"num_hidden_layers": 5}, 500, {"activation_checkpointing": False}),
        pytest.param("qwen3_5_text", RECURRENT, 500, {"batch_size": 1}, marks=pytest.mark.long),
        pytest.param(
            "qwen3_5_text",
            RECURRENT,
            500,
            {"activation_checkpointing": False, "batch_size": 1},
            marks=pytest.mark.long,
        ),
        pytest.param(
            "qwen3", {"num_hidden_layers": 5}, 500, {"quantize": "nf4"}, marks=pytest.mark.long
        ),
        ("gpt2", {"n_layer": 4}, 400, {"method": "reinforce", "micro_batch_size": 1}),
        ("llama", {"vocab_size": 40_000}, 8, {"method": "opsd", "max_completion_length": 8}),
    ],
)
def test_each_phase_allocates_what_was_planned(
    architecture, sizes, words, given, allocated, tmp_path
):
    model = small_model(tmp_path / "model", architecture, **sizes)
    rows = [{"problem": c * words, "solution": "x" * words + "\\boxed{1}"} for c in "abc"]
    (tmp_path / "data.jsonl").write_text("\n".join(map(json.dumps, rows)))
    given = {"model": model, "batch_size": 3, "max_completion_length": 2, "lora_rank": 4} | given
    given |= {"micro_batch_tokens": 4096}
    done = train(**given, dataset=tmp_path / "data.jsonl", max_steps=1, output_dir=tmp_path / "run")

    rollout = allocated["rollouts"][0]
    added = max(len(rollout.teacher_prompt) - len(rollout.prompt), 0)
    found, counted = plan_for(
        given, device="cpu", prompt_tokens=len(rollout.prompt), reference_tokens=added
    )
    assert counted.weights == AutoModelForCausalLM.from_pretrained(model).num_parameters()
    assert counted.adapter == sum(w.numel() for w in adapter_weights(done.adapter).values())
    for phase in PHASES.keys() & found.phases.keys():
        parts = found.phases[phase]
        planned = sum(parts.get(part, 0) for part in (ACTIVATIONS, HEAD, CACHE, OPTIONAL))
        planned += parts[WEIGHTS] - found.phases["update"][WEIGHTS]
        assert planned == pytest.approx(allocated[phase], rel=0.2), phase


@pytest.mark.parametrize("name", ["gemma4", "qwen3_vl", "deepseek_v3", "gpt_oss"])
def test_todays_models_are_counted_as_training_holds_them(name, releases):
    given = {"model": releases(name), "dtype": "bfloat16"}
    _, policy = open_policy(given["model"], dtype="bfloat16")
    weights = sum(weight.numel() for weight in policy.parameters())
    adapters = LoraAdapter(policy, new_lora_config(policy, LoraSettings()))
    _, counted = plan_for(given, device_memory_gb=80)
    assert counted.weights == weights
    assert counted.adapter == sum(weight.numel() for weight in adapters.parameters().values())
    assert bytes_per_token(policy.config, 2) == policy.cache_bytes[0]


@pytest.mark.parametrize("stored", [False, pytest.param(True, marks=pytest.mark.long)])
def test_4_bit_weights_are_counted_as_bitsandbytes_holds_them(stored, tmp_path):
    given = {"model": "demo", "quantize": "nf4"}
    if stored:
        skipped = {"llm_int8_skip_modules": ["lm_head", "model.layers.1.mlp"]}
        given = {"model": save_checkpoint(tmp_path, bnb_4bit_use_double_quant=True, **skipped)}
    _, policy = open_policy(given["model"], quantize=given.get("quantize", "none"))
    scales = [x for name, x in policy.model.state_dict().items() if name.endswith("absmax")]
    held = sum(tensor.nbytes for tensor in (*policy.parameters(), *scales))
    found, _ = plan_for(given, device="cpu")
    assert found.phases["update"][WEIGHTS] == pytest.approx(held, rel=1e-3)


@pytest.mark.long
def test_a_recurrent_layer_whose_memory_outgrows_the_tokens_is_not_counted(tmp_path):
    sizes = {"hidden_size": 64, "num_hidden_layers": 2, "num_heads": 4, "head_dim": 32}
    AutoConfig.for_model("mamba2", n_groups=1, chunk_size=64, **sizes).save_pretrained(tmp_path)
    with pytest.raises(UserError, match=r"Cannot plan for .*outgrows"):
        plan_for({"model": tmp_path}, device_memory_gb=80)


def test_a_model_that_cannot_be_counted_is_called_so(releases):
    with pytest.raises(UserError, match=r"Cannot plan for .*interface.*--preflight"):
        plan_for({"model": releases("bloom")}, device_memory_gb=80)


@pytest.fixture(scope="module")
def qwen3_8b(public_data):
    """`qwen3_8b(**settings)`: the estimate on 8 × 80 GB."""
    config = public_data / "qwen3_8b_config.json"
    base = resolve_training("qwen3-8b-cl-egrsd", model=config)
    tracer = Tracer(read_config(base.model), base.model, base.lora)
    plan = for_this_machine(PlanSettings(devices=8, device_memory_gb=80))
    return lambda **given: estimate(resolve_training(model=config, **given), plan, tracer)


# Qwen3-8B, and rank 64 on the seven projections of its 36 layers, by their shapes.
PARAMETERS = 8_190_735_360
LORA = 36 * 64 * (2 * (4096 + 4096) + 2 * (4096 + 1024) + 3 * (4096 + 12288))


@pytest.mark.parametrize(
    ("deepspeed", "weights", "adapter"),
    [
        ("zero2", 2 * PARAMETERS, 2 * LORA + 12 * LORA / 8),
        ("zero2_offload", 2 * PARAMETERS, 2 * LORA),
        ("zero3", 2 * (PARAMETERS / 8 + 1e9 + 151_936 * 4096), 14 * LORA / 8),
        ("zero3_offload", 2 * (1e9 + 151_936 * 4096), 0),
    ],
)
def test_zero_splits_and_offloads_what_its_stage_says(qwen3_8b, deepspeed, weights, adapter):
    parts = qwen3_8b(deepspeed=deepspeed).phases["teacher"]
    assert (parts[WEIGHTS], parts.get(ADAPTER, 0)) == pytest.approx((weights, adapter))


@pytest.mark.parametrize(("deepspeed", "ranks"), [("zero2", 1), ("zero3", 8)])
def test_a_teacher_model_is_counted_whole_or_in_shards(deepspeed, ranks, public_data):
    given = {"method": "opd", "teacher_model": public_data / "qwen3_8b_config.json"}
    found, _ = plan_for(given | {"deepspeed": deepspeed}, devices=8, device_memory_gb=80)
    assert found.phases["update"][TEACHER] == 2 * PARAMETERS / ranks
    head = 2 * 151_936 * 4096 * (ranks > 1)
    assert found.phases["student"][TEACHER] == 2 * PARAMETERS / ranks + head
    assert found.phases["teacher"][ACTIVATIONS] > 20 * found.phases["hybrid"][ACTIVATIONS]


@pytest.mark.parametrize(("size", "once"), [(80, True), (24, False)])
def test_under_zero3_the_sampler_takes_whole_weights_only_where_they_fit(size, once, public_data):
    given = {"recipe": "qwen3-8b", "model": public_data / "qwen3_8b_config.json"}
    found, _ = plan_for(given | {"deepspeed": "zero3"}, devices=8, device_memory_gb=size)
    assert found.gathers_once == once
    assert (found.phases["hybrid"].get(OPTIONAL, 0) >= 2 * (PARAMETERS + LORA)) == once


def test_a_moving_teacher_adds_an_adapter_and_its_fp32_average(qwen3_8b):
    frozen, moving = (qwen3_8b(teacher=t).phases["teacher"][ADAPTER] for t in ("frozen", "ema"))
    assert moving - frozen == 6 * LORA


def test_vllm_takes_its_share_only_while_sampling_and_must_hold_the_model(qwen3_8b):
    found = qwen3_8b(rollout="vllm", vllm_sleep="always")
    assert {name: parts.get(VLLM) for name, parts in found.phases.items() if VLLM in parts} == {
        "vllm": 0.4 * 80 * GB
    }
    assert found.fits and not qwen3_8b(rollout="vllm", vllm_memory_fraction=0.2).fits


def test_vllm_stays_awake_only_where_the_longest_pass_fits_beside_it(qwen3_8b):
    awake = qwen3_8b(rollout="vllm", max_length=4096)
    assert awake.fits and {parts[VLLM] for parts in awake.phases.values()} == {0.4 * 80 * GB}
    assert qwen3_8b(rollout="vllm", vllm_memory_fraction=0.7).vllm_sleeps


def test_tensor_parallelism_splits_what_vllm_needs(qwen3_8b):
    whole, split = (qwen3_8b(rollout="vllm", tensor_parallel=n).vllm_needs for n in (1, 4))
    assert split == whole / 4 > 2 * PARAMETERS / 4


def test_main_memory_counts_pinned_tensors_at_the_next_power_of_two(qwen3_8b):
    # In MiB: qkv 48, o 32, gate and up 192, down 96; the embeddings and the output layer 1,187.
    matrices = (36 * (64 + 32 + 256 + 128) + 2 * 2048) * 2**20
    parked = qwen3_8b(rollout="vllm").host - qwen3_8b(rollout="hybrid").host
    assert parked == pytest.approx(matrices + 2 * 2 * LORA, rel=1e-3)
    # An eighth of each: q and o 4, k and v 1, gate, up and down 12; the two ends 148.
    shards = (36 * (2 * 4 + 2 * 1 + 3 * 16) + 2 * 256) * 2**20
    offloaded, kept = (qwen3_8b(deepspeed=f"zero{n}_offload").host for n in (3, 2))
    assert offloaded - kept == pytest.approx(shards + 2 * LORA / 8, rel=1e-3)


def test_a_method_has_only_the_phases_that_it_runs(qwen3_8b):
    assert list(qwen3_8b(method="sft").phases) == ["student", "update"]
    assert list(qwen3_8b(method="grpo").phases) == ["vllm", "hybrid", "student", "update"]


def test_only_a_cpus_small_tensors_leave_gaps_in_the_heap(small_models):
    def gaps(device, tokens):
        given = {"model": small_models("qwen3"), "batch_size": 10**5, "micro_batch_tokens": tokens}
        found, _ = plan_for(given, device=device, device_memory_gb=80)
        return found.phases["student"].get(GAPS, 0) / found.phases["student"][ACTIVATIONS]

    assert gaps("cpu", 4096) > 1
    assert gaps("cpu", 10**8) < 0.01 and gaps("cuda", 4096) == 0
