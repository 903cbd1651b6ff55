import random

import pytest
import torch

from egrsd_ds.demo import MODEL_FOLDER
from egrsd_ds.head import onednn
from egrsd_ds.models import kv_cache
from egrsd_ds.models.lora import LoraAdapter
from egrsd_ds.rollout import decoding
from egrsd_ds.rollout.hybrid import HybridSampler
from egrsd_ds.rollout.protocol import Request, SamplingParams, stream_seed
from egrsd_ds.rollout.replay import Replayer
from tests.support import oracle
from tests.support.models import ARCHITECTURES, random_adapter
from tests.support.policies import ALONE, complete, complete_until, open_policy

ENDS = tuple(range(0, 280, 20))  # so many that random models finish at mixed lengths
RNG = random.Random(0)
PROMPTS = [tuple(RNG.choices(range(256), k=k)) for k in (1, 30, 2, 11, 17)]
REQUESTS = [Request(PROMPTS[i // 2 % 5], 5 + 3 * i, stream_seed(0, i)) for i in range(12)]


def sampler_for(folder, adapter=None, rows=5, ends=ENDS, **settings):
    _, policy = open_policy(folder, **settings)
    adapters = LoraAdapter.from_folder(policy, adapter) if adapter else None
    return HybridSampler(policy, adapters, ALONE, ends, rows)


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_cached_decoding_scores_as_the_whole_sequence_does(
    architecture, small_models, tmp_path, monkeypatch
):
    monkeypatch.setattr(kv_cache, "_GROWTH", 4)
    monkeypatch.setattr(onednn, "_SMALLEST", 64 * 64)  # some layers, and the output matrix
    monkeypatch.setitem(decoding.PREFILL_TOKENS, "cpu", 20)
    folder = small_models(architecture)
    sampler = sampler_for(folder, random_adapter(tmp_path, folder))
    for base, adapter in ((False, tmp_path), (True, None)):
        completions = complete(sampler, REQUESTS, SamplingParams(1.1, 0.95, 0), base=base)
        plain = oracle.plain_model(folder, adapter)
        for request, done in zip(REQUESTS, completions, strict=True):
            logs = oracle.log_distribution(plain, request.prompt, done.tokens)
            assert done.logprobs == pytest.approx(
                oracle.picked(logs, done.tokens).tolist(), abs=1e-4
            )
            assert not set(done.tokens[:-1]) & set(ENDS)
            assert done.finished == (done.tokens[-1] in ENDS)
            assert done.finished or len(done.tokens) == request.max_tokens
        assert {done.finished for done in completions} == {True, False}


def test_a_sample_depends_on_its_own_seed_and_on_nothing_else(small_models, monkeypatch):
    def tokens(requests, rows):
        sampler = sampler_for(small_models("olmo3"), rows=rows)
        return [done.tokens for done in complete(sampler, requests, SamplingParams(1.1, 0.95, 20))]

    alone = tokens(REQUESTS, rows=1)
    assert len(set(alone)) == len(REQUESTS)  # though they share prompts
    assert tokens(REQUESTS[::-1], rows=12) == alone[::-1]
    monkeypatch.setitem(decoding.STEPS_PER_LOOK, "cpu", 8)  # as on a GPU
    assert tokens(REQUESTS, rows=4) == alone


def test_finished_rows_leave_the_batch(small_models, monkeypatch):
    rows, real, sampler = [], Replayer.next_logits, sampler_for(small_models("qwen3"))
    monkeypatch.setattr(
        Replayer, "next_logits", lambda *a, **k: (rows.append(len(a[1])), real(*a, **k))[1]
    )
    completions = complete(sampler, REQUESTS, SamplingParams())
    assert sum(rows) == sum(len(done.tokens) for done in completions)


def test_greedy_decoding_equals_transformers_generate(demo_adapter):
    source, _ = open_policy(MODEL_FOLDER)
    prompt = source.tokenizer.encode("<|im_start|>user\n3+9-4+7<|im_end|><|im_start|>assistant\n")
    sampler = sampler_for(MODEL_FOLDER, demo_adapter, ends=source.end_tokens)
    (done,) = complete(sampler, [Request(tuple(prompt), 60, 0)], SamplingParams(temperature=0))
    plain = oracle.plain_model(MODEL_FOLDER, demo_adapter)
    expected = plain.generate(input_ids=torch.tensor([prompt]), max_new_tokens=60, do_sample=False)
    assert done.finished and list(done.tokens) == expected[0, len(prompt) :].tolist()


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_sampling_never_writes_the_weights(dtype, demo_adapter):
    _, policy = open_policy(MODEL_FOLDER, dtype=dtype)
    sampler = HybridSampler(policy, LoraAdapter.from_folder(policy, demo_adapter), ALONE, ENDS, 4)
    before = {name: weight.clone() for name, weight in policy.state_dict().items()}
    complete(sampler, REQUESTS[:2], SamplingParams())
    torch.testing.assert_close(dict(policy.state_dict()), before, rtol=0, atol=0)


def test_qwen3_keeps_both_end_tokens_but_not_its_own_top_k(mini_qwen3):
    source, policy = open_policy(mini_qwen3)
    assert source.tokenizer.convert_ids_to_tokens(list(source.end_tokens)) == [
        "<|im_end|>",
        "<|endoftext|>",
    ]
    requests = [Request((1, 2), 1, seed) for seed in range(40)]
    done = complete(
        HybridSampler(policy, None, ALONE, source.end_tokens, 40), requests, SamplingParams()
    )
    assert len({completion.tokens for completion in done}) > 20


def test_a_stop_abandons_the_rest(small_models):
    sampler = sampler_for(small_models("qwen3"))
    done = complete_until(bool, sampler, REQUESTS, SamplingParams())
    assert 0 < len(done) < 5


def test_seeds_differ_for_every_coordinate():
    places = [(s, p, t, i) for s in range(3) for p in range(2) for t in range(9) for i in range(9)]
    assert len({stream_seed(*place) for place in [*places, (0,), (0, 0)]}) == len(places) + 2
