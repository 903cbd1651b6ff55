import pytest
import torch
from transformers import TemperatureLogitsWarper, TopKLogitsWarper, TopPLogitsWarper

from egrsd_ds.rollout.protocol import SamplingParams
from egrsd_ds.rollout.sampling import sample

DRAWS = 20_000
CASES = [
    SamplingParams(1.1, 0.95, 20),
    SamplingParams(0.7, 1.0, 3),
    SamplingParams(1.0, 0.95, 0),
    SamplingParams(1.3, 0.4, 0),
    SamplingParams(2.0, 1.0, 0),
    SamplingParams(1.0, 0.8, 10_000),
]


def transformers_probabilities(logits, how):
    scores = TemperatureLogitsWarper(how.temperature)(None, logits[None])
    if how.top_k:
        scores = TopKLogitsWarper(how.top_k)(None, scores)
    return TopPLogitsWarper(how.top_p)(None, scores).softmax(-1)[0].double()


@pytest.mark.parametrize("how", CASES, ids=str)
def test_draws_follow_transformers_distribution(how):
    rng = torch.Generator().manual_seed(0)
    logits = 1.5 * torch.randn(60, generator=rng)
    tokens, logprobs = sample(logits.expand(DRAWS, -1), torch.rand(DRAWS, 2, generator=rng), how)
    expected = transformers_probabilities(logits, how)
    shares = tokens.bincount(minlength=60) / DRAWS
    assert not shares[expected == 0].any()
    assert ((shares - expected).abs() <= 4 * (expected * (1 - expected) / DRAWS).sqrt()).all()
    torch.testing.assert_close(logprobs, logits.log_softmax(-1)[tokens])


@pytest.mark.parametrize("size", [151_936, 50_257])
def test_top_k_over_a_large_vocabulary_reaches_exactly_the_k_likeliest(size):
    logits = torch.randn(size, generator=torch.Generator().manual_seed(0))
    logits[[size - 1, 5, 6, 7]] = torch.tensor([4.9, 4.8, 4.7, 4.6])  # the end, and one block
    uniforms = torch.linspace(0, 0.9999, 200)[:, None].expand(-1, 2)
    tokens, _ = sample(logits.expand(200, -1), uniforms, SamplingParams(1.0, 1.0, 20))
    assert set(tokens.tolist()) == set(logits.topk(20).indices.tolist())


@pytest.mark.parametrize("how", CASES, ids=str)
def test_extreme_random_numbers_never_pick_an_excluded_token(how):
    logits = torch.tensor([-torch.inf, 2.0, 1.0, 0.0, -1.0, -torch.inf])
    uniforms = torch.tensor([[0.0, 0.0], [1 - 2**-24] * 2])
    tokens, _ = sample(logits.expand(2, -1), uniforms, how)
    assert transformers_probabilities(logits, how)[tokens].all()


@pytest.mark.parametrize("how", CASES, ids=str)
def test_off_the_cpu_no_value_is_read_and_no_tensor_is_made_elsewhere(how):
    logits, uniforms = torch.empty(3, 50_257, device="meta"), torch.empty(3, 2, device="meta")
    assert [x.shape for x in sample(logits, uniforms, how)] == [(3,), (3,)]
