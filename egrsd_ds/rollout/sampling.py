"""Logits to tokens, by inverting the cumulative distribution at each row's own random number."""

import torch
from torch import Tensor

from egrsd_ds.rollout.protocol import SamplingParams

UNIFORMS_PER_TOKEN = 2
_BLOCK = 128  # vocabulary entries that are screened by their maximum


def sample(logits: Tensor, uniforms: Tensor, params: SamplingParams) -> tuple[Tensor, Tensor]:
    """Tokens [B] and their log-probabilities at temperature 1, from logits [B, V] in fp32.

    `uniforms` is [B, 2], in [0, 1). Nothing here waits for a GPU.
    """
    temperature, top_p, top_k = params.temperature, params.top_p, params.top_k
    if temperature == 0:
        tokens = logits.argmax(-1, keepdim=True)
    elif 0 < top_k < logits.shape[-1]:
        tokens = _from_ranked(*_top(logits, top_k), uniforms[:, :1], params)
    elif top_p == 1:
        tokens = _invert(_probabilities(logits, temperature).cumsum(-1), uniforms[:, :1])
    elif logits.device.type == "cpu":
        tokens = _nucleus_by_rejection(logits, uniforms, params)
    else:
        tokens = _from_ranked(*logits.sort(descending=True), uniforms[:, :1], params)
    return tokens[:, 0], logits.log_softmax(-1).gather(-1, tokens)[:, 0]


def kept_tokens(logits: Tensor, params: SamplingParams) -> Tensor:
    """The ids [B, top-k] among which `sample` draws, and -1 for those that top-p drops."""
    values, ids = _top(logits, min(params.top_k, logits.shape[-1]))
    return ids.masked_fill(~nucleus(values, params), -1)


def nucleus(ranked: Tensor, params: SamplingParams) -> Tensor:
    """Which of the candidates top-p keeps, from their logits sorted from the largest down."""
    probabilities = _probabilities(ranked, params.temperature)
    return (probabilities.cumsum(-1) - probabilities < params.top_p) | (params.top_p == 1)


def kept_mass(logits: Tensor, params: SamplingParams) -> Tensor:
    """The probability [B], at temperature 1, of the tokens among which `sample` draws."""
    if params.temperature == 0:
        return logits.softmax(-1).amax(-1)
    if not params.top_k and params.top_p == 1:
        return logits.new_ones(len(logits))
    size = logits.shape[-1]
    ranked = _top(logits, min(params.top_k or size, size))[0]
    return ((ranked - logits.logsumexp(-1, keepdim=True)).exp() * nucleus(ranked, params)).sum(-1)


def _probabilities(logits: Tensor, temperature: float) -> Tensor:
    return (logits if temperature == 1 else logits / temperature).softmax(-1)


def _invert(cumulative: Tensor, uniform: Tensor) -> Tensor:
    # A target in (0, total] always lands on an entry that has mass.
    target = (1 - uniform) * cumulative[:, -1:]
    return torch.searchsorted(cumulative, target).clamp_(max=cumulative.shape[-1] - 1)


def _from_ranked(logits: Tensor, ids: Tensor, uniform: Tensor, params: SamplingParams) -> Tensor:
    """Sample among candidates that are sorted from the likeliest down."""
    probabilities = _probabilities(logits, params.temperature)
    cumulative = probabilities.cumsum(-1)
    if params.top_p < 1:
        cumulative = (probabilities * (cumulative - probabilities < params.top_p)).cumsum(-1)
    return ids.gather(-1, _invert(cumulative, uniform))


def _top(logits: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """`topk`, looking only into the k blocks with the largest maxima and the ragged end."""
    rows, size = logits.shape
    whole = size // _BLOCK * _BLOCK
    if whole < 8 * k * _BLOCK:
        return logits.topk(k)
    blocks = logits[:, :whole].unflatten(1, (-1, _BLOCK)).amax(-1).topk(k).indices
    ids = (blocks[..., None] * _BLOCK + torch.arange(_BLOCK, device=logits.device)).flatten(1)
    ids = torch.cat([ids, torch.arange(whole, size, device=logits.device).expand(rows, -1)], 1)
    values, places = logits.gather(1, ids).topk(k)
    return values, ids.gather(1, places)


def _nucleus_by_rejection(logits: Tensor, uniforms: Tensor, params: SamplingParams) -> Tensor:
    """Top-p with no sort for most rows: a draw that falls inside the nucleus is a draw from it.

    The other rows, at most 1 − top_p of them, are sorted and drawn with their second number.
    """
    probabilities = _probabilities(logits, params.temperature)
    tokens = _invert(probabilities.cumsum(-1), uniforms[:, :1])
    likelier = probabilities.where(probabilities > probabilities.gather(-1, tokens), 0).sum(-1)
    outside = (likelier >= params.top_p).nonzero()[:, 0]
    if len(outside):
        ranked = logits[outside].sort(descending=True)
        tokens[outside] = _from_ranked(*ranked, uniforms[outside, 1:], params)
    return tokens
