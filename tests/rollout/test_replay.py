"""Decoding steps that are recorded and replayed, and the leaner layers that they run through."""

import random

import pytest
import torch
import torch.nn.functional as F

from egrsd_ds.head import onednn
from egrsd_ds.head.output import Head
from egrsd_ds.models import kv_cache
from egrsd_ds.models.lora import LoraAdapter
from egrsd_ds.models.packing import pack
from egrsd_ds.rollout import decoding, hybrid, recording, replay
from egrsd_ds.rollout.hybrid import HybridSampler
from egrsd_ds.rollout.protocol import Request, SamplingParams, stream_seed
from egrsd_ds.rollout.recording import Unrecordable, record
from egrsd_ds.rollout.scratch import Scratch, lean_layers, sibling_layers
from tests.support import oracle
from tests.support.models import ARCHITECTURES, default_adapter, random_adapter
from tests.support.policies import ALONE, complete, open_policy

CPU, HOW = torch.device("cpu"), SamplingParams(1.1, 0.95, 20)
RNG = random.Random(0)
PROMPTS = [tuple(RNG.choices(range(256), k=k)) for k in (1, 30, 2, 11)]
REQUESTS = [Request(PROMPTS[i % 4], 10 + 9 * i, stream_seed(0, i)) for i in range(7)]


@pytest.fixture
def replayers(monkeypatch):
    """Those that the test made. They record often, and the cache moves under them."""
    for name, value in {"_FIRST_STEPS": 1, "_STEPS_APART": 4, "_STEPS_LEFT": 3}.items():
        monkeypatch.setattr(replay, name, value)
    monkeypatch.setattr(replay, "_LEAST_LEAD", 12)
    monkeypatch.setattr(kv_cache, "_GROWTH", 4)
    monkeypatch.setattr(onednn, "_SMALLEST", 64 * 64)
    made = []

    def make(*given):
        made.append(replay.Replayer(*given))
        return made[-1]

    monkeypatch.setattr(decoding, "Replayer", make)
    return made


def sampled(folder, adapter, rows=5):
    _, policy = open_policy(folder)
    sampler = HybridSampler(policy, LoraAdapter.from_folder(policy, adapter), ALONE, (), rows)
    return complete(sampler, REQUESTS, HOW)


def assert_scored_as_the_oracle_does(completions, folder, adapter):
    plain = oracle.plain_model(folder, adapter)
    for request, done in zip(REQUESTS, completions, strict=True):
        logs = oracle.log_distribution(plain, request.prompt, done.tokens)
        assert done.logprobs == pytest.approx(oracle.picked(logs, done.tokens).tolist(), abs=1e-4)


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_replayed_steps_score_as_the_whole_sequence_does(
    architecture, replayers, small_models, tmp_path
):
    folder = small_models(architecture)
    completions = sampled(folder, random_adapter(tmp_path, folder))
    assert (replayers[0].fallback_reason, replayers[0].replayed > 40) == ("", True)
    assert_scored_as_the_oracle_does(completions, folder, tmp_path)


@pytest.mark.parametrize("name", ["gemma4", "gpt_oss", "qwen3_moe", "deepseek_v3", "qwen3_5"])
def test_todays_models_replay_or_say_why_not(name, replayers, releases, tmp_path):
    completions = sampled(releases(name), default_adapter(tmp_path, releases(name)))
    assert replayers[0].fallback_reason or replayers[0].replayed > 40
    assert_scored_as_the_oracle_does(completions, releases(name), tmp_path)


def test_a_spare_row_reads_no_keys_of_the_row_that_left(replayers, small_models, monkeypatch):
    spare, real = [], replay.Replayer.next_logits

    def watched(self, tokens, *given, **named):
        logits = real(self, tokens, *given, **named)
        spare.extend(self._recording.inputs[1, len(tokens) :].tolist() if self._recording else ())
        return logits

    monkeypatch.setattr(replay.Replayer, "next_logits", watched)
    _, policy = open_policy(small_models("qwen3"))
    requests = [Request(PROMPTS[3], 12 + (at > 0), at) for at in range(5)]
    complete(HybridSampler(policy, None, ALONE, (), 5), requests, HOW)
    assert set(spare) == {0}


@pytest.mark.parametrize("steps_per_look", [1, 8])
def test_a_seed_gives_the_same_tokens_with_and_without_replay(
    steps_per_look, replayers, small_models, tmp_path, monkeypatch
):
    monkeypatch.setitem(decoding.STEPS_PER_LOOK, "cpu", steps_per_look)
    folder = small_models("olmo3")
    replayed = sampled(folder, random_adapter(tmp_path, folder))
    monkeypatch.setattr(replay, "_MOST_CPU_ROWS", 0)
    monkeypatch.setattr(hybrid, "lean_layers", lambda *a, **k: lean_layers([], a[1], **k))
    plain = sampled(folder, tmp_path)
    assert [each.replayed > 0 for each in replayers] == [True, False]
    assert [done.tokens for done in replayed] == [done.tokens for done in plain]


def test_a_replay_that_goes_wrong_is_dropped_before_it_is_used(
    replayers, small_models, tmp_path, monkeypatch
):
    monkeypatch.setattr(recording, "_play", lambda steps, output: output)  # the recorded logits
    folder = small_models("qwen3")
    completions = sampled(folder, random_adapter(tmp_path, folder))
    assert "other logits" in replayers[0].fallback_reason
    assert_scored_as_the_oracle_does(completions, folder, tmp_path)


@pytest.mark.parametrize(
    "waiting",
    [
        lambda x: x * x.sum().item(),
        lambda x: x * len(x.tolist()),
        lambda x: x[x > 1],
        lambda x: x.nonzero(),
        lambda x: x if x.any() else -x,
    ],
)
def test_a_function_that_reads_values_on_the_host_is_not_recorded(waiting):
    x = torch.arange(4.0)
    with pytest.raises(Unrecordable, match="host"):
        record(lambda: waiting(x), CPU)


def test_a_replay_follows_its_inputs_through_views_literals_and_writes():
    x = torch.zeros(2, 3)

    def function():
        total = torch.tensor([1.0, 2.0, 3.0])
        total += x[1]
        turned = x.T.contiguous().unsqueeze_(0)
        return turned.to(torch.float64).sum(-1).squeeze_(0) * total + x.max(0).values

    again = record(function, CPU)
    for seed in range(3):
        x.copy_(torch.rand(2, 3, generator=torch.Generator().manual_seed(seed)))
        torch.testing.assert_close(again(), function(), rtol=0, atol=0)


def test_layers_that_read_one_input_are_found(small_models):
    _, policy = open_policy(small_models("qwen3"))
    names = {module: name.rpartition(".")[2] for name, module in policy.named_modules()}
    groups = [[names[module] for module in group] for group in sibling_layers(policy)]
    expected = ["q_proj", "k_proj", "v_proj"], ["o_proj"], ["gate_proj", "up_proj"], ["down_proj"]
    assert groups == 2 * [*expected]


@pytest.mark.parametrize("fast_onednn", [False, True])
@pytest.mark.parametrize(("spare", "rows"), [(0, 2), (0, 9), (1e9, 2), (1e9, 9)])
@torch.no_grad()
def test_lean_layers_compute_the_same_and_copy_only_into_free_memory(
    spare, rows, fast_onednn, small_models, tmp_path, monkeypatch
):
    monkeypatch.setattr(onednn, "_SMALLEST", 1)
    monkeypatch.setattr(onednn, "ALWAYS_FASTER", fast_onednn)
    folder = small_models("qwen2")  # its q, k and v have a bias
    _, policy = open_policy(folder)
    LoraAdapter.from_folder(policy, random_adapter(tmp_path, folder))
    for name, weight in policy.named_parameters():
        if name.endswith("bias"):
            weight.copy_(torch.linspace(-1, 1, len(weight)))
    packed = pack([((1,), range(rows))], CPU)
    expected = policy.run(packed, Head.logits)
    with lean_layers(sibling_layers(policy), Scratch(rows, 1, spare), adapted=True) as copied:
        torch.testing.assert_close(policy.run(packed, Head.logits), expected, atol=1e-4, rtol=0)
    assert (copied > 0) == (spare > 0)


@torch.no_grad()
def test_bf16_keeps_an_adapter_that_folding_would_round_away(small_models, tmp_path):
    folder = small_models("qwen3")
    _, policy = open_policy(folder, dtype="bfloat16")
    LoraAdapter.from_folder(policy, random_adapter(tmp_path, folder, scale=1e-4))
    siblings = sibling_layers(policy)
    layer = siblings[0][1]
    layer.base_layer.weight.fill_(1)
    assert (layer.base_layer.weight + layer.get_delta_weight("default").bfloat16() == 1).all()
    x = torch.tensor([[1, -1] * 32], dtype=torch.bfloat16)  # the base layer gives 0
    expected = x.double() @ layer.get_delta_weight("default").double().T
    with lean_layers(siblings, Scratch(1, 1, 1e9), adapted=True) as copied:
        assert copied and (layer(x) - expected).norm() < 0.03 * expected.norm()


def test_a_replay_attends_to_every_key_that_the_mask_shows_at_that_time():
    torch.manual_seed(0)
    q, k, v = torch.randn(2, 2, 3, 8), torch.randn(2, 2, 40, 8), torch.randn(2, 2, 40, 8)
    lengths = torch.tensor([3, 5])

    def step():
        hidden = torch.arange(40) >= lengths[:, None, None, None]
        mask = torch.zeros(2, 1, 1, 40).masked_fill_(hidden, -torch.inf)
        first = F.scaled_dot_product_attention(q, k, v, mask)
        mask[..., 38] = 0  # between two layers
        return first + 2 * F.scaled_dot_product_attention(q, k, v, mask, scale=0.2)

    step()
    again = record(step, CPU)
    for now in ([1, 1], [30, 7], [2, 40]):
        lengths.copy_(torch.tensor(now))
        torch.testing.assert_close(again(), step())
