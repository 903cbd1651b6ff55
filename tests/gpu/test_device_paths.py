"""The branches that only a GPU takes. Each body also runs without one, so it is known to execute.

`meta` stands in for a GPU where only devices and waits matter: under `Strict` it refuses to mix
with host tensors, and it has no values to wait for.
"""

import importlib.util
import json
import shutil
from contextlib import contextmanager, nullcontext

import pytest
import torch

from egrsd_ds import evaluate, train
from egrsd_ds.config.model import ModelSettings
from egrsd_ds.doctor.numerics import check_attention, check_head
from egrsd_ds.doctor.replay import check_replay
from egrsd_ds.doctor.rollouts import bench, check_rollout
from egrsd_ds.models.kv_cache import KVCache
from egrsd_ds.models.loading import load_policy
from egrsd_ds.models.lora import LoraAdapter
from egrsd_ds.models.packing import pack
from egrsd_ds.models.source import open_source
from egrsd_ds.rollout.protocol import SamplingParams
from egrsd_ds.rollout.recording import record
from egrsd_ds.rollout.sampling import sample
from egrsd_ds.rollout.scratch import Scratch, decoding_head, lean_layers, sibling_layers
from egrsd_ds.training.health import GAP_LIMIT
from egrsd_ds.world import join_world
from tests.rollout.failing_vllm import failing
from tests.support.runs import BIN, launch_command, metrics, started
from tests.support.strict_device import Strict

SHIPPED = ("zero2", "zero2_offload", "zero3", "zero3_offload")
CUDA = torch.cuda.is_available()
GPU = [pytest.mark.gpu, pytest.mark.skipif(not CUDA, reason="no CUDA device")]
CPU = [pytest.mark.skipif(CUDA, reason="a job on this machine takes the GPU")]


def needs(module):
    absent = importlib.util.find_spec(module) is None
    return [pytest.mark.skipif(absent, reason=f"{module} is not installed")]


VLLM = [pytest.mark.vllm, *needs("vllm")]


def case(*values, marks):
    return pytest.param(*values, marks=marks, id="-".join(map(str, values)))


@contextmanager
def no_waiting(device):
    if device == "meta":
        with Strict():
            yield
        return
    torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode("default")


def policy_on(device, attention="sdpa"):
    model = ModelSettings(dtype="bfloat16", attention=attention, head_memory_mb=1)
    # A path is chosen by its values, and `meta` has none.
    policy = load_policy(open_source(model), model, torch.device(device.replace("meta", "cpu")))
    policy.place(torch.device(device))
    return policy


@pytest.mark.parametrize(
    ("device", "attention"),
    [
        ("meta", "sdpa"),
        case("cuda", "sdpa", marks=GPU),
        case("cuda", "flash", marks=GPU + needs("flash_attn")),
    ],
)
@pytest.mark.parametrize("tuning", ["lora", "full"])
def test_a_training_pass_stays_on_the_device_and_never_waits(
    device, attention, tuning, demo_adapter
):
    policy = policy_on(device, attention)
    if tuning == "lora":
        trained = LoraAdapter.from_folder(policy, demo_adapter).parameters().values()
    else:
        parts = policy.model.base_model, policy.output  # `meta` unties the model's own head
        trained = [weight for part in parts for weight in part.requires_grad_().parameters()]
    policy.checkpoint_activations()
    packed = pack([((1, 2, 3), (4, 5)), ((6,), tuple(range(40)))], policy.device)

    def loss(head, hidden):
        _, entropy = head.stats(hidden, packed.tokens)
        divergence = head.divergence(hidden, hidden.detach(), kind="jsd")
        return (head.logprobs(hidden, packed.tokens) * entropy + divergence).sum()

    policy.run(packed, loss).backward()  # a first pass may probe the device
    with no_waiting(device):
        policy.run(packed, loss).backward()
    assert {weight.grad.device.type for weight in trained} == {device}


@pytest.mark.parametrize("device", ["meta", case("cuda", marks=GPU)])
@pytest.mark.parametrize(
    "how",
    [SamplingParams(0), SamplingParams(), SamplingParams(1, 0.95), SamplingParams(1.1, 0.95, 20)],
)
@torch.no_grad()
def test_decoding_stays_on_the_device_and_never_waits_between_tokens(device, how):
    policy, cache = policy_on(device), KVCache(slots=3, longest=8)
    tokens = slots = torch.arange(3, device=device)
    uniforms = torch.rand(3, 2, device=device)
    with no_waiting(device):
        for step in range(2):
            positions = torch.full_like(slots, step)
            cache.aim(slots, positions, step + 1, decoding=True)
            tokens, logprobs = sample(policy.next_logits(tokens, positions, cache), uniforms, how)
    assert (tokens.device.type, logprobs.device.type, logprobs.shape) == (device, device, (3,))


@pytest.mark.parametrize(
    ("device", "attention"),
    [
        ("meta", "sdpa"),
        case("cuda", "sdpa", marks=GPU),
        case("cuda", "flash", marks=GPU + needs("flash_attn")),
    ],
)
@torch.no_grad()
def test_a_prefill_goes_on_from_earlier_keys_and_never_waits(device, attention):
    policy, tokens = policy_on(device, attention), tuple(range(1, 9))
    first, second = KVCache(slots=2, longest=8), KVCache(slots=2, longest=8)

    def prefill(cache, slot, cached):
        packed = pack([(tokens, (0,))], policy.device, cached=[cached])
        rows = torch.full_like(packed.ids[0], slot)
        cache.aim(rows, packed.positions[0], 8, decoding=False, owners=[slot])
        with no_waiting(device) if cached else nullcontext():
            return policy.run(packed, lambda head, hidden: hidden.float(), cache)

    expected = prefill(first, 0, 0)
    with no_waiting(device):
        second.write(1, first.read(0, 5))
    found = prefill(second, 1, 5)
    assert (found.device.type, found.shape) == (device, expected.shape)
    assert device == "meta" or (found - expected).norm() < 0.05 * expected.norm()


@pytest.mark.parametrize("device", ["meta", case("cuda", marks=GPU)])
@torch.no_grad()
def test_a_decoding_step_with_an_adapter_can_be_recorded(device, demo_adapter):
    policy, cache, scratch = policy_on(device), KVCache(slots=3, longest=8), Scratch(3, 8, 1e9)
    LoraAdapter.from_folder(policy, demo_adapter)
    tokens, logits = torch.arange(3, device=device), decoding_head(scratch)

    def step():
        cache.aim(torch.arange(3, device=device), tokens, 8, decoding=True)
        return policy.next_logits(tokens, tokens, cache, logits)

    with lean_layers(sibling_layers(policy), scratch, adapted=True):
        expected = step()
        found = record(step, policy.device)()  # it raises if the step needs the host
    assert (found.device.type, found.shape) == (device, expected.shape)


@pytest.mark.parametrize(
    ("device", "dtype", "attention"),
    [
        case("cpu", "bfloat16", "sdpa", marks=CPU),
        case("cuda", "float32", "sdpa", marks=GPU),
        case("cuda", "bfloat16", "sdpa", marks=GPU),
        case("cuda", "bfloat16", "flash", marks=GPU + needs("flash_attn")),
    ],
)
def test_the_head_attention_and_decoding_match_their_references(device, dtype, attention):
    model, world = ModelSettings(dtype=dtype, attention=attention), join_world()
    assert world.device.type == device
    assert "differ by" in check_head(model, world)  # each raises if it is over its limit
    assert check_attention(model, world).startswith(attention)
    assert "steps replayed" in check_replay(model, world)
    assert "differ by" in check_rollout("hybrid", model, "zero2", world)


@pytest.mark.parametrize(
    ("device", "rollout", "deepspeed"),
    [
        case("cpu", "hybrid", "zero2_offload", marks=CPU),
        case("cpu", "vllm", "zero2", marks=[*CPU, *VLLM, pytest.mark.long]),
        case("cuda", "vllm", "zero2", marks=GPU + VLLM),
        case("cuda", "vllm", "zero3", marks=GPU + VLLM),
        *(case("cuda", "hybrid", name, marks=GPU) for name in SHIPPED),
    ],
)
def test_a_bf16_run_trains_resumes_and_is_evaluated(device, rollout, deepspeed, tmp_path):
    shared, run = {"rollout": rollout, "dtype": "bfloat16"}, tmp_path / "run"
    settings = shared | {"deepspeed": deepspeed, "max_steps": 2, "save_steps": 1, "batch_size": 4}
    train(output_dir=run, **settings)
    for name in ("checkpoint-2", "adapter"):
        shutil.rmtree(run / name)
    adapter = train(output_dir=run, resume=True, **settings).adapter
    assert metrics(run, "step") == [1, 2] and min(metrics(run, "grad_norm")) > 0
    assert max(metrics(run, "logprob_gap")) < GAP_LIMIT["bfloat16"]
    evaluate(adapter=adapter, limit=8, samples=2, output_dir=tmp_path / "eval", **shared)
    summary = (tmp_path / "eval" / "summary.json").read_text()
    assert json.loads(summary)["avg"] > 0 and f'"{device}"' in summary


@pytest.mark.parametrize(
    ("device", "rollout", "deepspeed"),
    [
        case("cpu", "hybrid", "zero3_offload", marks=[*CPU, pytest.mark.long]),
        case("cpu", "vllm", "zero3", marks=[*CPU, *VLLM, pytest.mark.long]),
        *(case("cuda", "vllm", name, marks=GPU + VLLM) for name in ("zero2", "zero3")),
        *(case("cuda", "hybrid", name, marks=GPU) for name in SHIPPED),
    ],
)
def test_full_weights_in_bf16_train_and_resume_with_an_ema_teacher(
    device, rollout, deepspeed, tmp_path
):
    run = tmp_path / "run"
    settings = {"tuning": "full", "teacher": "ema", "rollout": rollout, "deepspeed": deepspeed}
    settings |= {"dtype": "bfloat16", "batch_size": 4, "micro_batch_size": 2, "output_dir": run}
    train(max_steps=1, **settings)
    train(max_steps=2, resume=True, **settings)
    assert join_world().device.type == device
    assert metrics(run, "step") == [1, 2] and min(metrics(run, "grad_norm")) > 0
    assert max(metrics(run, "logprob_gap")) < GAP_LIMIT["bfloat16"]


@pytest.mark.parametrize(
    ("device", "dtype", "deepspeed"),
    [
        case("cpu", "float32", "zero3", marks=CPU),
        *(
            case("cuda", dtype, name, marks=GPU)
            for dtype in ("float32", "bfloat16")
            for name in SHIPPED
        ),
    ],
)
def test_the_student_comes_back_after_a_base_model_from_main_memory(device, dtype, deepspeed):
    with bench("hybrid", ModelSettings(dtype=dtype), deepspeed, join_world(), "full") as trainer:
        assert trainer.policy.device.type == device
        packed, _ = trainer.sample()
        untrained = trainer.score(packed)
        trainer.update(packed)
        trained = trainer.score(packed)
        with trainer.trainable.as_base():
            torch.testing.assert_close(trainer.score(packed), untrained)
        torch.testing.assert_close(trainer.score(packed), trained)
    assert (trained - untrained).abs().mean() > 0.1


@pytest.mark.parametrize("device", [case("cpu", marks=CPU + VLLM), case("cuda", marks=GPU + VLLM)])
@pytest.mark.parametrize("tuning", ["lora", "full"])
def test_vllm_sleeps_between_calls_and_wakes_with_its_weights(device, tuning):
    with bench("vllm", ModelSettings(dtype="bfloat16"), "zero2", join_world(), tuning) as trainer:
        trainer.update(trainer.sample()[0])
        for _ in range(2):  # the second time, no hand-over renews the weights
            packed, sampled = trainer.sample()
            assert (trainer.score(packed) - sampled).abs().mean() < GAP_LIMIT["bfloat16"]
        engine = trainer.sampler._engine
        assert engine._engine.is_sleeping()
        if device == "cuda":
            torch.cuda.empty_cache()
            asleep, total = torch.cuda.mem_get_info()
            with engine.awake():
                assert asleep - torch.cuda.mem_get_info()[0] > 0.1 * total


@pytest.mark.parametrize("device", [case("cuda", marks=GPU + VLLM)])
@pytest.mark.parametrize("stage", ["determine_available_memory", "compile_or_warm_up_model"])
def test_a_vllm_that_fails_to_start_gives_its_memory_back(device, stage, tmp_path, messages):
    def free():
        torch.cuda.empty_cache()
        return torch.cuda.mem_get_info()[0]

    join_world()
    before = free()
    with failing(stage):
        train(output_dir=tmp_path, max_steps=1, batch_size=4, dtype="bfloat16")
    assert "in place of vLLM" in messages.text and min(metrics(tmp_path, "grad_norm")) > 0
    # Its cache alone is a third of the device. Kernels and communicators stay loaded.
    assert before - free() < 0.1 * torch.cuda.mem_get_info()[1]


@pytest.mark.gpu
@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two CUDA devices")
def test_the_doctor_passes_on_two_gpus(tmp_path):
    command = [*launch_command(2, str(BIN / "egrsd")), "doctor"]
    with started(command, tmp_path / "log") as job:
        assert job.wait(900) == 0, (tmp_path / "log").read_text()
    assert "2 ranks agree over nccl" in (tmp_path / "log").read_text()
