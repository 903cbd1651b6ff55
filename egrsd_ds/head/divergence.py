"""Exact full-vocabulary divergences between a teacher and a student.

A clipped or mixed term needs both normalisers first. So that no product is done twice, a block of
tokens keeps its logits, and the budget (see `tiles`) sets how many tokens a block has. For each:

1. Work out both sides' logits, tile by tile, and normalise them.
2. Sum the entries' terms, and keep each one's derivative g for the student's log-probability.
3. The derivative for the logits is g - p * sum(g); multiply it by the output matrix.

That is three matrix products, as with full logits. The two sides are usually close, and their
difference is what counts, so their logits are never rounded to 16 bits.
"""

from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from egrsd_ds.errors import UserError
from egrsd_ds.head import tiles
from egrsd_ds.head.gradient import empty_gradient, with_gradient
from egrsd_ds.head.projection import LN2, Projection

Kind = Literal["forward_kl", "reverse_kl", "jsd"]
Layer = tuple[Tensor, Tensor | None, float | None]


def token_divergence(
    student_hidden: Tensor,
    teacher_hidden: Tensor,
    weight: Tensor,
    *,
    kind: Kind,
    beta: float = 0.5,
    entry_clip: float | None = None,
    temperature: float = 1.0,
    bias: Tensor | None = None,
    softcap: float | None = None,
    memory_mb: float | None = None,
    teacher_layer: Layer | None = None,
) -> Tensor:
    """The divergence at each position [N] in nats, with a gradient to `student_hidden` only.

    Args:
        student_hidden: [N, D].
        teacher_hidden: [N, D], at the same positions.
        weight: [V, D], the frozen output matrix.
        kind: `forward_kl` is KL(teacher || student) and `reverse_kl` is KL(student || teacher).
            `jsd` is beta * KL(teacher || m) + (1 - beta) * KL(student || m), where
            m = beta * teacher + (1 - beta) * student.
        beta: the teacher's share in `jsd`, strictly between 0 and 1.
        entry_clip: an upper bound on each vocabulary entry's term. A KL's negative terms stay as
            they are, so the sum can be negative.
        temperature: divides both sides' logits; the result is not multiplied by its square.
        bias: as in `token_logprobs`.
        softcap: as in `token_logprobs`.
        memory_mb: as in `token_logprobs`.
        teacher_layer: the teacher's weight, bias and softcap, if they are not the student's. Where
            one vocabulary is padded further, both sides are normalised over the shorter.
    """
    hiddens = {"student_hidden": student_hidden, "teacher_hidden": teacher_hidden}
    if teacher_layer is None:
        head = other = Projection(hiddens, weight, bias, softcap, temperature, exact=True)
    else:
        size = min(len(weight), len(teacher_layer[0]))
        head, other = (
            Projection(
                {name: hiddens[name]},
                w[:size],
                b if b is None else b[:size],
                cap,
                temperature,
                exact=True,
            )
            for name, (w, b, cap) in zip(
                hiddens, ((weight, bias, softcap), teacher_layer), strict=True
            )
        )
    _check(student_hidden, teacher_hidden, kind, beta, entry_clip)
    gradient = empty_gradient(student_hidden, weight, bias)
    tile = tiles.choose_tile(
        weight.device.type,
        memory_mb,
        tokens=len(student_hidden),
        vocabulary=len(head.weight),
        hidden_size=max(weight.shape[1], other.weight.shape[1]),
        itemsize=head.dtype.itemsize,
        divergence=True,
    )
    spans = tiles.spans(len(head.weight), tile.columns)
    values = student_hidden.new_empty(len(student_hidden), dtype=head.dtype)
    with torch.no_grad():
        for rows in tiles.spans(len(student_hidden), tile.rows):
            student, normaliser = _log_probabilities(head, student_hidden[rows], spans, "student")
            teacher, _ = _log_probabilities(other, teacher_hidden[rows], spans, "teacher")
            values[rows] = _sum_terms(head, student, teacher, kind, beta, entry_clip)
            if gradient is not None:
                gradient[rows] = _hidden_gradient(head, student, teacher, normaliser, spans)
    return with_gradient(student_hidden, values, gradient)


def _log_probabilities(
    head: Projection, hidden: Tensor, spans: list[slice], side: str
) -> tuple[list[Tensor], Tensor]:
    """log2 p as one tile [R, C] for each span, and the logits' log2 normaliser [R, 1]."""
    prepared = head.prepare(hidden)
    peak = hidden.new_full((len(hidden), 1), -torch.inf, dtype=head.dtype)
    mass = torch.zeros_like(peak)
    shifted = []
    for columns in spans:
        logits = head.logits(prepared, columns, f"{side} {columns.start}")
        previous, peak = peak, torch.maximum(peak, logits.amax(1, keepdim=True))
        e = torch.exp2(logits.sub_(peak), out=head.buffer("first", *logits.shape))
        mass.mul_((previous - peak).exp2_()).add_(e.sum(1, keepdim=True))
        shifted.append((logits, peak))
    log_mass = mass.log2_()
    return [logits.add_(shift - peak - log_mass) for logits, shift in shifted], peak + log_mass


def _sum_terms(
    head: Projection,
    student: list[Tensor],
    teacher: list[Tensor],
    kind: Kind,
    beta: float,
    entry_clip: float | None,
) -> Tensor:
    """The divergence [R]. Leaves each entry's g in the teacher's tiles."""
    total = student[0].new_zeros(len(student[0]))
    for s, t in zip(student, teacher, strict=True):
        terms = _TERMS[kind](head, s, t, beta)
        if entry_clip is not None:
            t.mul_(torch.le(terms, entry_clip / LN2, out=head.buffer("second", *s.shape)))
            terms.clamp_(max=entry_clip / LN2)
        total += terms.sum(1)
    return total * LN2


def _hidden_gradient(
    head: Projection,
    student: list[Tensor],
    gs: list[Tensor],
    normaliser: Tensor,
    spans: list[slice],
) -> Tensor:
    g_total = torch.zeros_like(normaliser)
    for g in gs:
        g_total += g.sum(1, keepdim=True)
    total = head.buffer("pull", len(normaliser), head.weight.shape[1]).zero_()
    for s, g, columns in zip(student, gs, spans, strict=True):
        g.addcmul_(torch.exp2(s, out=head.buffer("first", *s.shape)), g_total, value=-1)
        if head.capped:
            g.mul_(head.slope_(s.add_(normaliser)))
        head.add_back(total, g, columns)
    return total.div_(head.temperature)


# Each of these takes a tile of the student's and the teacher's log2 p, s and t. It returns the
# entries' terms in bits, and overwrites t with g = d (term in nats) / d (ln of the student's p).


def _forward_kl(head: Projection, s: Tensor, t: Tensor, beta: float) -> Tensor:
    terms = torch.sub(s, t, out=head.buffer("first", *s.shape))
    return terms.mul_(t.exp2_().neg_())


def _reverse_kl(head: Projection, s: Tensor, t: Tensor, beta: float) -> Tensor:
    p = torch.exp2(s, out=head.buffer("second", *s.shape))
    terms = torch.sub(s, t, out=head.buffer("first", *s.shape)).mul_(p)
    torch.add(p, terms, alpha=LN2, out=t)
    return terms


def _jsd(head: Projection, s: Tensor, t: Tensor, beta: float) -> Tensor:
    teacher_share = torch.exp2(t, out=head.buffer("first", *s.shape)).mul_(beta)
    student_share = torch.exp2(s, out=head.buffer("second", *s.shape)).mul_(1 - beta)
    m = torch.add(teacher_share, student_share, out=head.buffer("third", *s.shape))
    m.clamp_(min=torch.finfo(m.dtype).tiny).log2_()  # where both underflow, the term is 0 anyway
    terms = teacher_share.mul_(t.sub_(m))
    student_terms = torch.sub(s, m, out=t).mul_(student_share)
    terms.add_(student_terms)
    student_terms.mul_(LN2)  # the mixture's own derivative cancels
    return terms


_TERMS: dict[str, Callable[[Projection, Tensor, Tensor, float], Tensor]] = {
    "forward_kl": _forward_kl,
    "reverse_kl": _reverse_kl,
    "jsd": _jsd,
}


def _check(
    student: Tensor, teacher: Tensor, kind: str, beta: float, entry_clip: float | None
) -> None:
    if len(student) != len(teacher):
        raise UserError(
            f"student_hidden is {list(student.shape)} and teacher_hidden {list(teacher.shape)}. "
            "Pass both at the same completion positions."
        )
    if kind not in _TERMS:
        raise UserError(f"Unknown divergence {kind!r}. Choose from {', '.join(_TERMS)}.")
    if kind == "jsd" and not 0 < beta < 1:
        raise UserError(
            f"beta must be strictly between 0 and 1 for jsd, not {beta}. "
            "For the two ends, use forward_kl or reverse_kl."
        )
    if entry_clip is not None and not entry_clip > 0:
        raise UserError(f"entry_clip must be positive, not {entry_clip}. Use None for no clip.")
