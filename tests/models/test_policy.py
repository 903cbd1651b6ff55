import importlib.machinery
import importlib.util
import inspect
import json
import random
import sys

import pytest
import torch
from transformers import AutoModel, AutoTokenizer

from egrsd_ds import UserError
from egrsd_ds.config.model import LoraSettings
from egrsd_ds.demo import MODEL_FOLDER
from egrsd_ds.models import attention
from egrsd_ds.models.lora import LoraAdapter, new_lora_config
from egrsd_ds.models.packing import pack
from egrsd_ds.models.teacher import OwnTeacher
from egrsd_ds.rollout.hybrid import HybridSampler
from egrsd_ds.rollout.protocol import Request, SamplingParams
from tests.support import oracle
from tests.support.models import ARCHITECTURES, random_adapter, small_model
from tests.support.policies import ALONE, complete, open_policy
from tests.support.turns import assert_scored_as, played


def random_pairs(*lengths):
    rng = random.Random(0)
    return [tuple(rng.choices(range(256), k=k) for k in pair) for pair in lengths]


PAIRS = random_pairs((5, 9), (1, 1), (23, 14), (2, 30))


def packed_logprobs(policy, pairs=PAIRS, share=False):
    packed = pack(pairs, policy.device, share=share)
    return policy.run(packed, lambda head, hidden: head.logprobs(hidden, packed.tokens))


def plain_logprobs(model, pairs=PAIRS):
    return torch.cat([oracle.picked(oracle.log_distribution(model, p, y), y) for p, y in pairs])


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_packed_equals_each_sequence_alone(architecture, small_models, tmp_path, monkeypatch):
    monkeypatch.setattr(attention, "_QUERY_BLOCK", 7)  # several blocks under the sliding window
    folder = small_models(architecture)
    adapter = random_adapter(tmp_path, folder)
    _, policy = open_policy(folder)
    adapters = LoraAdapter.from_folder(policy, adapter)
    policy.checkpoint_activations()
    plain = oracle.plain_model(folder, adapter)

    found, expected = packed_logprobs(policy.train()), plain_logprobs(plain)
    torch.testing.assert_close(found, expected.float(), atol=1e-4, rtol=0)
    (found.sum() + expected.sum()).backward()
    for name, gradient in oracle.lora_gradient(plain).items():
        assert (adapters.parameters()[name].grad - gradient).norm() < 1e-4 * gradient.norm()


@pytest.mark.parametrize(
    ("architecture", "sizes"),
    [
        ("granite", {"logits_scaling": 4.0}),
        ("cohere", {"logit_scale": 0.25}),
        ("gemma2", {"final_logit_softcapping": 2.0, "attn_logit_softcapping": None}),
        ("phi", {}),  # a bias
    ],
)
def test_unusual_output_layers_give_the_models_own_logits(architecture, sizes, tmp_path):
    _, policy = open_policy(small_model(tmp_path, architecture, **sizes))
    expected = plain_logprobs(oracle.plain_model(tmp_path)).float()
    torch.testing.assert_close(packed_logprobs(policy), expected, atol=1e-4, rtol=0)


def test_a_model_with_no_output_layer_is_refused(small_models, tmp_path):
    AutoModel.from_pretrained(small_models("llama")).save_pretrained(tmp_path)
    AutoTokenizer.from_pretrained(MODEL_FOLDER).save_pretrained(tmp_path)
    with pytest.raises(UserError, match=r"no weights for lm_head\.weight"):
        open_policy(tmp_path)


def test_a_models_own_code_runs_only_when_asked(tmp_path):
    folder = small_model(tmp_path / "model", "llama")
    (folder / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    config = json.loads((folder / "config.json").read_text())
    config |= {"model_type": "own", "auto_map": {"AutoConfig": "own.Config"}}
    (folder / "config.json").write_text(json.dumps(config))
    with pytest.raises(UserError, match="--trust-remote-code"):
        open_policy(folder)
    assert not (tmp_path / "ran").exists()


def test_a_trainable_output_layer_or_a_foreign_adapter_is_refused(small_models, demo_adapter):
    _, policy = open_policy(small_models("llama"))
    with pytest.raises(UserError, match="'lm_head' is not one of this model's projections"):
        new_lora_config(policy, LoraSettings(lora_targets=("lm_head",)))
    with pytest.raises(UserError, match="does not fit this model"):
        LoraAdapter.from_folder(policy, demo_adapter)


def test_the_frozen_teacher_is_the_base_model_whatever_the_student_does(demo_adapter):
    _, policy = open_policy(MODEL_FOLDER)
    adapters = LoraAdapter.from_folder(policy, demo_adapter)
    teacher = OwnTeacher(policy, adapters)
    scores = []
    for _ in range(2):
        with teacher.active():
            scores.append(teacher.scores(pack(PAIRS, policy.device), 1.0)[:, 0])
        adapters.load({name: 3 * weight for name, weight in adapters.tensors().items()})
        adapters.update_teacher(1)
    assert torch.equal(*scores)
    expected = plain_logprobs(oracle.plain_model(MODEL_FOLDER)).float()
    torch.testing.assert_close(scores[0], expected, atol=1e-4, rtol=0)
    assert (packed_logprobs(policy) - expected).abs().max() > 0.1
    assert all(weight.requires_grad for weight in adapters.parameters().values())


def as_flash_attn(q, k, v, scale, causal, window):
    """One sequence, as flash-attn documents it: the queries are aligned with the last keys."""
    k, v = (x.repeat_interleave(q.shape[1] // k.shape[1], 1) for x in (k, v))
    behind = torch.arange(len(k) - len(q), len(k))[:, None] - torch.arange(len(k))
    hidden = (behind < 0) & causal | (behind > window[0]) & (window[0] >= 0)
    scores = torch.einsum("ihd,jhd->hij", q, k) * scale
    return torch.einsum("hij,jhd->ihd", scores.masked_fill(hidden, -torch.inf).softmax(-1), v)


@pytest.fixture
def flash_calls(monkeypatch):
    """transformers' real flash path runs, down to a plain rendering of the kernels' contracts."""
    from transformers import modeling_flash_attention_utils as flash

    calls = []

    def varlen(
        q, k, v, cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k,
        dropout_p=0.0, softmax_scale=None, causal=False, window_size=(-1, -1),
    ):  # fmt: skip
        calls.append(inspect.currentframe().f_locals.copy())
        own, seen = cu_seqlens_q.diff().tolist(), cu_seqlens_k.diff().tolist()
        pieces = zip(q.split(own), k.split(seen), v.split(seen), strict=True)
        return torch.cat([as_flash_attn(*x, softmax_scale, causal, window_size) for x in pieces])

    def with_kvcache(q, k, v, cache_seqlens, softmax_scale, window_size, softcap):
        calls.append(inspect.currentframe().f_locals.copy())
        rows = [(q[i], k[i, :n], v[i, :n]) for i, n in enumerate(cache_seqlens)]
        return torch.stack([as_flash_attn(*x, softmax_scale, False, window_size) for x in rows])

    for name in [name for name in vars(flash) if name.startswith(("_loaded", "_flash_", "_proc"))]:
        monkeypatch.setattr(flash, name, getattr(flash, name))  # restores its cached imports
    real_imports = flash._lazy_imports
    size = str(inspect.signature(real_imports).return_annotation).count("Callable") or 5
    monkeypatch.setattr(
        flash, "_lazy_imports", lambda *a, **k: (None, varlen, *[None] * (size - 2))
    )
    package = importlib.util.module_from_spec(importlib.machinery.ModuleSpec("flash_attn", None))
    package.flash_attn_with_kvcache = with_kvcache
    monkeypatch.setitem(sys.modules, "flash_attn", package)
    return calls


def test_flash_attn_is_called_as_its_variable_length_function_documents(small_models, flash_calls):
    _, policy = open_policy(small_models("olmo3"))
    policy.packed_path.flash = True

    expected = plain_logprobs(oracle.plain_model(small_models("olmo3"))).float()
    torch.testing.assert_close(packed_logprobs(policy), expected, atol=1e-4, rtol=0)
    assert [call["window_size"][0] for call in flash_calls] == [7, -1]
    for call in flash_calls:
        assert call["q"].shape == (81, 2, 32) and call["k"].shape == (81, 1, 32)
        for name in ("cu_seqlens_q", "cu_seqlens_k"):
            assert call[name].dtype == torch.int32 and call[name].tolist() == [0, 13, 14, 50, 81]
        assert call["max_seqlen_q"] == call["max_seqlen_k"] == 36
        assert type(call["max_seqlen_q"]) is int and call["dropout_p"] == 0
    positions = pack(PAIRS, policy.device).positions
    assert positions.tolist() == [[*range(13), 0, *range(36), *range(31)]]


def test_flash_attn_gets_the_keys_of_a_shared_prompt(small_models, flash_calls):
    _, policy = open_policy(small_models("olmo3"))
    policy.packed_path.flash = True
    pairs = [*PAIRS, (PAIRS[2][0], PAIRS[3][1])]
    expected = plain_logprobs(oracle.plain_model(small_models("olmo3")), pairs).float()
    found = packed_logprobs(policy, pairs, share=True)
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)
    assert {(call["max_seqlen_q"], call["max_seqlen_k"]) for call in flash_calls} == {(36, 52)}


def test_flash_attn_decodes_by_each_rows_length_with_no_mask(small_models, flash_calls):
    _, policy = open_policy(small_models("olmo3"))
    policy.packed_path.flash = True
    requests = [Request(tuple(prompt), len(tokens), 0) for prompt, tokens in PAIRS]
    done = complete(HybridSampler(policy, None, ALONE, (), 3), requests, SamplingParams())
    pairs = [(r.prompt, own.tokens) for r, own in zip(requests, done, strict=True)]
    expected = plain_logprobs(oracle.plain_model(small_models("olmo3")), pairs).tolist()
    assert [x for own in done for x in own.logprobs] == pytest.approx(expected, abs=1e-4)
    lengths = [call["cache_seqlens"] for call in flash_calls if "cache_seqlens" in call]
    assert len(lengths) >= 2 * 30 and {x.dtype for x in lengths} == {torch.int32}


def test_flash_attn_gets_the_keys_of_earlier_turns(small_models, flash_calls):
    _, policy = open_policy(small_models("olmo3"))
    policy.packed_path.flash = True
    found = played(HybridSampler(policy, None, ALONE, (), 4), together=True)
    assert_scored_as(oracle.plain_model(small_models("olmo3")), found)
    later = [x for x in flash_calls if x.get("max_seqlen_k") != x.get("max_seqlen_q")]
    assert later and all(x["max_seqlen_k"] == x["cu_seqlens_k"].diff().max() for x in later)


def test_asking_for_flash_without_a_gpu_says_why():
    assert attention.choose_attention("auto", torch.device("cpu"), torch.bfloat16) == "sdpa"
    with pytest.raises(UserError, match="needs a CUDA GPU"):
        attention.choose_attention("flash", torch.device("cpu"), torch.bfloat16)


@pytest.mark.parametrize(
    ("package", "cause"),
    [
        ("raise ImportError('undefined symbol: _ZN3c10')", "undefined symbol"),
        (
            "def flash_attn_varlen_func(*_, **__): raise RuntimeError('no kernel')",
            "no kernel",
        ),
        ("def flash_attn_varlen_func(q, *_, **__): return q", None),
    ],
)
def test_auto_takes_flash_attn_only_if_it_runs(package, cause, tmp_path, monkeypatch, messages):
    (tmp_path / "flash_attn.py").write_text(package)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "flash_attn", None)  # so that the test's own is forgotten
    del sys.modules["flash_attn"]
    monkeypatch.setattr(attention, "is_flash_attn_2_available", lambda: True)  # metadata only
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (9, 0))
    real, gpu = attention._flash_failure, torch.device("cuda")
    monkeypatch.setattr(attention, "_flash_failure", lambda _: real(torch.device("cpu")))
    assert attention.choose_attention("auto", gpu, torch.bfloat16) == ("sdpa" if cause else "flash")
    if cause:
        assert cause in messages.text
        with pytest.raises(UserError, match=cause):
            attention.choose_attention("flash", gpu, torch.bfloat16)
