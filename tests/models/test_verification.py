"""The check before step 1, against models that have been made to misbehave."""

import json
import shutil

import pytest
import torch
from transformers import AutoConfig
from transformers.models.qwen3 import modeling_qwen3 as qwen3

from egrsd_ds import UserError, evaluate
from egrsd_ds.cli.main import main
from egrsd_ds.config.model import LoraSettings
from egrsd_ds.models import attention
from egrsd_ds.models.lora import LoraAdapter, new_lora_config
from egrsd_ds.models.verification import describe_path
from egrsd_ds.rollout import decoding
from egrsd_ds.rollout.hybrid import HybridSampler
from egrsd_ds.rollout.protocol import SamplingParams
from tests.models.test_policy import packed_logprobs, plain_logprobs
from tests.rollout.test_hybrid import ENDS, REQUESTS
from tests.support import oracle
from tests.support.models import default_adapter, small_model
from tests.support.policies import ALONE, complete, open_policy


def change_output(monkeypatch, owner, change):
    """As a new release of transformers might."""
    forward = owner.forward
    monkeypatch.setattr(owner, "forward", lambda *a, **k: change(forward(*a, **k)))


def assert_scores_and_samples_as_itself(policy, folder):
    plain = oracle.plain_model(folder)
    expected = plain_logprobs(plain).float()
    torch.testing.assert_close(packed_logprobs(policy), expected, atol=1e-4, rtol=0)
    completions = complete(HybridSampler(policy, None, ALONE, ENDS, 4), REQUESTS, SamplingParams())
    for request, done in zip(REQUESTS, completions, strict=True):
        logs = oracle.log_distribution(plain, request.prompt, done.tokens)
        assert done.logprobs == pytest.approx(oracle.picked(logs, done.tokens).tolist(), abs=1e-4)
        assert done.finished or len(done.tokens) == request.max_tokens


@pytest.mark.parametrize("name", ["qwen3_5_text", "mamba", "gpt_oss", "gemma2", "llama4_text"])
def test_rows_that_share_prompts_and_reuse_slots_do_not_leak(name, releases, monkeypatch):
    monkeypatch.setitem(decoding.STEPS_PER_LOOK, "cpu", 3)
    monkeypatch.setattr(attention, "_QUERY_BLOCK", 7)
    assert_scores_and_samples_as_itself(open_policy(releases(name))[1], releases(name))


def test_a_layer_that_starts_to_mix_tokens_sends_the_model_to_the_general_path(
    small_models, monkeypatch
):
    change_output(monkeypatch, qwen3.Qwen3MLP, lambda x: x + 0.05 * x.cumsum(1))
    _, policy = open_policy(small_models("qwen3"))
    assert "packed sequences give other logits" in describe_path(policy) and not policy.caches
    assert_scores_and_samples_as_itself(policy, small_models("qwen3"))


def test_a_leak_below_the_rounding_of_bfloat16_is_found(small_models, monkeypatch):
    assert open_policy(small_models("qwen3"), dtype="bfloat16")[1].packed_path
    change_output(monkeypatch, qwen3.Qwen3MLP, lambda x: x + 0.004 * x.cumsum(1))
    _, policy = open_policy(small_models("qwen3"), dtype="bfloat16")
    assert "changes the logits of the next" in describe_path(policy)


def test_a_window_longer_than_the_check_is_read_from_the_mask(tmp_path):
    """This model never tells its attention function of the window."""
    sizes = {"sliding_window": 25, "num_local_experts": 2, "router_jitter_noise": 0.0}
    _, policy = open_policy(small_model(tmp_path, "phimoe", **sizes))
    assert list(policy.packed_path.layer_types.sliding_windows.values()) == [25, 25]
    expected = plain_logprobs(oracle.plain_model(tmp_path)).float()
    torch.testing.assert_close(packed_logprobs(policy), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("owner", "change", "cause"),
    [
        (qwen3.Qwen3MLP, lambda x: x + x.mean(1, keepdim=True), "gives other logits"),
        (qwen3.Qwen3MLP, lambda x: x * torch.nan, "not finite"),
        (qwen3.Qwen3MLP, lambda x: x.no_such_method(), "AttributeError"),
        (
            qwen3.Qwen3ForCausalLM,
            lambda output: type(output)(logits=output.logits * output.logits.abs()),
            "more than a matrix",
        ),
    ],
)
def test_a_model_that_no_path_computes_is_refused_by_name(
    owner, change, cause, small_models, monkeypatch
):
    folder = small_models("qwen3")
    change_output(monkeypatch, owner, change)
    with pytest.raises(UserError, match=f"Qwen3ForCausalLM is not supported: .*{cause}"):
        open_policy(folder)


def test_a_quantized_model_or_an_encoder_decoder_is_refused_in_one_line(releases, tmp_path, capsys):
    quantized = shutil.copytree(releases("gemma3"), tmp_path / "quantized")
    config = json.loads((quantized / "config.json").read_text())
    config["quantization_config"] = {"quant_method": "awq"}
    (quantized / "config.json").write_text(json.dumps(config))
    AutoConfig.for_model("bart").save_pretrained(tmp_path / "bart")
    for name, remedy in (("quantized", "Use its bf16 release"), ("bart", "Use a decoder-only")):
        for command in ("train", "eval"):
            data = "--dataset=demo" if command == "train" else "--benchmark=demo-test"
            words = [f"--model={tmp_path / name}", data, f"--output-dir={tmp_path / command}"]
            assert main([command, *words]) == 2
            assert remedy in capsys.readouterr().err.splitlines()[-1]


def test_towers_hold_no_memory_and_get_no_adapter(releases):
    _, policy = open_policy(releases("gemma4"))
    adapters = LoraAdapter(policy, new_lora_config(policy, LoraSettings(lora_targets=("q_proj",))))
    assert all("language_model" in name for name, _ in policy.model.named_parameters())
    assert {"model.vision_tower", "model.audio_tower"} <= policy.towers.keys()
    assert not [weight for tower in policy.towers.values() for weight in tower.parameters()]
    assert adapters.config()["target_modules"] == [
        f"model.language_model.layers.{index}.self_attn.q_proj" for index in range(4)
    ]


@pytest.mark.parametrize(
    ("name", "targets"),
    [
        ("mistral", "down_proj gate_proj k_proj o_proj q_proj up_proj v_proj"),
        ("mixtral", "k_proj o_proj q_proj v_proj"),
        ("phi3", "down_proj gate_up_proj o_proj qkv_proj"),
    ],
)
def test_text_models_name_their_targets_briefly(name, targets, releases):
    _, policy = open_policy(releases(name))
    assert sorted(new_lora_config(policy, LoraSettings()).target_modules) == targets.split()


@pytest.mark.parametrize("name", ["qwen3_5_moe", "bloom"])
def test_they_are_evaluated_and_diagnosed(name, releases, tmp_path):
    adapter = default_adapter(tmp_path / "adapter", releases(name))
    given = {"adapter": adapter, "benchmark": "demo-test", "limit": 2, "max_new_tokens": 4}
    assert evaluate(**given, output_dir=tmp_path / "eval").last.avg_len > 1
    words = [f"--{key}={value}" for key, value in given.items()]
    assert main(["diagnose", *words, f"--output-dir={tmp_path / 'report'}"]) == 0
    assert (tmp_path / "report" / "report.html").stat().st_size
