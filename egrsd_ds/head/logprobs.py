"""Log-probabilities and entropy from hidden states, with no tokens x vocabulary tensor.

For each block of tokens:

1. Work out each token's own logit, never in 16 bits. It starts the running maximum.
2. Walk the vocabulary, keeping sums over the *other* entries, of e = 2^(logit - maximum): e for the
   normaliser, e * (logit - maximum) for the entropy, and e * weight for the gradient.
3. Put the token's own term back. The one logit is in numerator and normaliser, so log p <= 0, and
   the gradient W_y - E_p[W] is no difference of near equals when p is close to 1.

Memory is a few tiles (see `tiles`), whatever the number of tokens. A trainable output matrix takes
two more products in the backward pass: the logits again, and its gradient (see `layer_gradient`).
"""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from egrsd_ds.errors import UserError
from egrsd_ds.head import tiles
from egrsd_ds.head.gradient import empty_gradient, with_gradient
from egrsd_ds.head.layer_gradient import Derivative, layer_trains, with_layer_gradient
from egrsd_ds.head.projection import EXCLUDED, LN2, Projection


def token_stats(
    hidden: Tensor,
    weight: Tensor,
    tokens: Tensor,
    *,
    temperature: float = 1.0,
    bias: Tensor | None = None,
    softcap: float | None = None,
    memory_mb: float | None = None,
) -> tuple[Tensor, Tensor]:
    """Each token's log-probability [N] and the entropy at its position [N], with no gradient.

    Both are in nats. The arguments are those of `token_logprobs`; any may require a gradient.
    """
    head = Projection({"hidden": hidden}, weight, bias, softcap, temperature)
    entropy = hidden.new_empty(len(hidden), dtype=head.dtype)
    return _score(head, hidden, tokens, memory_mb, entropy=entropy), entropy


def token_logprobs(
    hidden: Tensor,
    weight: Tensor,
    tokens: Tensor,
    *,
    temperature: float = 1.0,
    bias: Tensor | None = None,
    softcap: float | None = None,
    memory_mb: float | None = None,
) -> Tensor:
    """Each token's log-probability [N], with gradients to `hidden`, `weight` and `bias`.

    The logits are `softcap * tanh((hidden @ weight.T + bias) / softcap) / temperature`. Products
    run in the wider dtype of `hidden` and `weight`, with or without autocast. The result is
    float32, or float64 for float64 inputs.

    Args:
        hidden: [N, D]; row i is the state that predicts `tokens[i]`.
        weight: [V, D], the output matrix. Backward reads it only if it or `bias` is trainable.
        tokens: [N] ids from 0 to V - 1. Any other id is an error on the CPU, and gives NaN on a
            GPU, where looking would stall the device.
        temperature: divides the logits.
        bias: [V]. An entry of -inf bans that token, unless there is a `softcap`.
        softcap: the bound on the logits, as in Gemma 2.
        memory_mb: a bound on the working memory; the default depends on the device.
    """
    head = Projection({"hidden": hidden}, weight, bias, softcap, temperature)
    gradient = empty_gradient(hidden)
    sums = (
        hidden.new_empty(len(hidden), 3, dtype=head.dtype) if layer_trains(weight, bias) else None
    )
    logprobs = _score(head, hidden, tokens, memory_mb, gradient=gradient, sums=sums)
    logprobs = with_gradient(hidden, logprobs, gradient)
    if sums is None:
        return logprobs
    derive = partial(_derivative, softcap=softcap, temperature=temperature)
    saved = hidden.detach(), tokens, sums
    return with_layer_gradient(logprobs, derive, weight, bias, *saved, memory_mb=memory_mb)


def _derivative(
    weight: Tensor,
    bias: Tensor | None,
    hidden: Tensor,
    tokens: Tensor,
    sums: Tensor,
    *,
    softcap: float | None,
    temperature: float,
) -> Derivative:
    """-p for the other entries, and their sum for the row's own token, times the cap's slope."""
    head = Projection({"hidden": hidden}, weight, bias, softcap, temperature)
    peak, mass, total = sums.split(1, dim=1)

    def at(rows: slice, columns: slice) -> Tensor:
        logits = head.logits(head.prepare(hidden[rows]), columns, "logits")
        slope = None
        if head.capped:
            slope = head.slope_(head.buffer("spare", *logits.shape).copy_(logits))
        e = logits.sub_(peak[rows]).exp2_()
        place, inside = tiles.places(tokens[rows, None], columns)
        e.scatter_(1, place, torch.where(inside, -mass[rows], e.gather(1, place)))
        return e if slope is None else e.mul_(slope)

    return Derivative(head, hidden, at, scale=(-1 / temperature) / total[:, 0])


@dataclass(frozen=True)
class _Others:
    """Sums over every entry but the row's own token, of e = 2^(logit - peak)."""

    peak: Tensor  # [R, 1] the largest logit, the token's own included
    mass: Tensor  # [R, 1] e
    moment: Tensor | None  # [R, 1] e * (logit - peak)
    pull: Tensor | None  # [R, D] e * weight, times the cap's slope


@torch.no_grad()
def _score(
    head: Projection,
    hidden: Tensor,
    tokens: Tensor,
    memory_mb: float | None,
    *,
    entropy: Tensor | None = None,
    gradient: Tensor | None = None,
    sums: Tensor | None = None,
) -> Tensor:
    """Returns the log-probabilities, and fills in those of the last three that are given.

    `sums` [N, 3] is each row's peak, the mass of the other entries, and the mass of all.
    """
    vocabulary, hidden_size = head.weight.shape
    _check_tokens(tokens, hidden, vocabulary)
    tile = tiles.choose_tile(
        hidden.device.type,
        memory_mb,
        tokens=len(hidden),
        vocabulary=vocabulary,
        hidden_size=hidden_size,
        itemsize=head.dtype.itemsize,
        divergence=False,
    )
    logprobs = hidden.new_empty(len(hidden), dtype=head.dtype)
    for rows in tiles.spans(len(hidden), tile.rows):
        prepared, given = head.prepare(hidden[rows]), tokens[rows].long()
        ids = given.clamp(0, vocabulary - 1)
        own, own_weights = head.own_logits(prepared, ids)
        own.masked_fill_((ids != given)[:, None], torch.nan)
        others = _walk(head, prepared, ids, own, tile, entropy is not None, gradient is not None)

        gap = own - others.peak
        own_mass = gap.exp2()
        total = others.mass + own_mass
        # The total is at least 1, and log1p keeps the digits of a log-probability close to 0.
        log_total = (others.mass + (own_mass - 1)).log1p_()
        logprobs[rows, None] = gap * LN2 - log_total
        if sums is not None:
            sums[rows] = torch.cat([others.peak, others.mass, total], dim=1)
        if entropy is not None and others.moment is not None:
            entropy[rows, None] = log_total - (others.moment + gap * own_mass) * LN2 / total
        if gradient is not None and others.pull is not None:
            own_weights *= others.mass * head.slope_(own) if head.capped else others.mass
            gradient[rows] = own_weights.sub_(others.pull).div_(total * head.temperature)
    return logprobs


def _walk(
    head: Projection,
    prepared: Tensor,
    ids: Tensor,
    own: Tensor,
    tile: tiles.Tile,
    for_entropy: bool,
    for_gradient: bool,
) -> _Others:
    peak, mass = own, torch.zeros_like(own)
    moment = torch.zeros_like(own) if for_entropy else None
    pull = head.buffer("pull", *prepared.shape).zero_() if for_gradient else None
    for columns in tiles.spans(len(head.weight), tile.columns):
        logits = head.logits(prepared, columns, "logits")
        slope = None
        if for_gradient and head.capped:
            slope = head.slope_(head.buffer("spare", *logits.shape).copy_(logits))

        # Strike out each row's own token; a row whose token is elsewhere adds 0 to an edge entry.
        place, inside = tiles.places(ids[:, None], columns)
        logits.scatter_add_(1, place, inside.to(logits.dtype).mul_(EXCLUDED))

        previous, peak = peak, torch.maximum(peak, logits.amax(1, keepdim=True))
        drop = previous - peak
        shrink = drop.exp2()
        logits.sub_(peak)
        if moment is None:
            e = logits.exp2_()
        else:
            e = torch.exp2(logits, out=head.buffer("spare", *logits.shape))
            moment.addcmul_(drop, mass).mul_(shrink).add_(logits.mul_(e).sum(1, keepdim=True))
        mass.mul_(shrink).add_(e.sum(1, keepdim=True))
        if pull is not None:
            head.add_back(pull.mul_(shrink), e if slope is None else e.mul_(slope), columns)
    return _Others(peak, mass, moment, pull)


def _check_tokens(tokens: Tensor, hidden: Tensor, vocabulary: int) -> None:
    if tokens.shape != (len(hidden),):
        raise UserError(
            f"tokens must be [{len(hidden)}], one for each row of hidden, not {list(tokens.shape)}."
        )
    if tokens.is_floating_point() or tokens.is_complex() or tokens.dtype == torch.bool:
        raise UserError(f"tokens must be integer ids, not {tokens.dtype}.")
    if tokens.device != hidden.device:
        raise UserError(
            f"tokens is on {tokens.device} and hidden on {hidden.device}. Use one device."
        )
    if tokens.is_cpu and len(tokens):
        for extreme in map(int, tokens.long().aminmax()):
            if not 0 <= extreme < vocabulary:
                raise UserError(
                    f"Token id {extreme} is outside the vocabulary (0 to {vocabulary - 1}). Leave "
                    "out padding and ignored positions, and use the model's own tokenizer."
                )
