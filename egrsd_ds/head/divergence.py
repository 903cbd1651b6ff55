"""Exact full-vocabulary divergences between a teacher and a student.

A clipped or mixed term needs both normalisers first. So that no product is done twice, a block of
tokens keeps its logits, and the budget (see `tiles`) sets how many tokens a block has. For each:

1. Work out both sides' logits, tile by tile, and normalise them.
2. Sum the entries' terms, and keep each one's derivative g for the student's log-probability.
3. The derivative for the logits is g - p * sum(g); multiply it by the output matrix.

That is three matrix products, as with full logits. The two sides are usually close, and their
difference is what counts, so their logits are never rounded to 16 bits.

A trainable output matrix takes three more in the backward pass: both sides' logits again, and its
gradient (see `layer_gradient`). It knows the normalisers and sum(g), so it keeps no logits.
"""

from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import Literal

import torch
from torch import Tensor

from egrsd_ds.errors import UserError
from egrsd_ds.head import tiles
from egrsd_ds.head.gradient import empty_gradient, with_gradient
from egrsd_ds.head.layer_gradient import Derivative, layer_trains, with_layer_gradient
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
    """The divergence at each position [N] in nats, with gradients to the student's side only.

    Args:
        student_hidden: [N, D].
        teacher_hidden: [N, D], at the same positions.
        weight: [V, D], the output matrix. Backward reads it only if it or `bias` is trainable,
            and then reads the teacher's too.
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
    layer = weight, bias, softcap
    head, other = _sides(student_hidden, teacher_hidden, layer, teacher_layer, temperature)
    _check(student_hidden, teacher_hidden, kind, beta, entry_clip)
    terms = partial(_terms, kind=kind, beta=beta, entry_clip=entry_clip)
    gradient = empty_gradient(student_hidden)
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
    sums = values.new_empty(len(values), 3) if layer_trains(weight, bias) else None
    with torch.no_grad():
        for rows in tiles.spans(len(student_hidden), tile.rows):
            student, normaliser = _log_probabilities(head, student_hidden[rows], spans, "student")
            gs, other_normaliser = _log_probabilities(other, teacher_hidden[rows], spans, "teacher")
            values[rows] = _row_sums(map(partial(terms, head), student, gs))[:, 0] * LN2
            if gradient is None and sums is None:
                continue
            g_total = _row_sums(gs)
            if sums is not None:
                sums[rows] = torch.cat([normaliser, other_normaliser, g_total], dim=1)
            if gradient is not None:
                total = head.buffer("pull", len(g_total), weight.shape[1]).zero_()
                for s, g, columns in zip(student, gs, spans, strict=True):
                    head.add_back(total, _for_logits(head, s, g, g_total, normaliser), columns)
                gradient[rows] = total.div_(temperature)
    values = with_gradient(student_hidden, values, gradient)
    if sums is None:
        return values
    other_weight, other_bias, other_cap = teacher_layer or (None, None, None)
    derive = partial(_derivative, caps=(softcap, other_cap), temperature=temperature, terms=terms)
    saved = other_weight, other_bias, student_hidden.detach(), teacher_hidden.detach(), sums
    return with_layer_gradient(values, derive, weight, bias, *saved, memory_mb=memory_mb)


def _sides(
    student: Tensor, teacher: Tensor, layer: Layer, teacher_layer: Layer | None, temperature: float
) -> tuple[Projection, Projection]:
    """The student's output layer and the teacher's, over the entries that both have."""
    hiddens = {"student_hidden": student, "teacher_hidden": teacher}
    if teacher_layer is None:
        head = Projection(hiddens, *layer, temperature, exact=True)
        return head, head
    size = min(len(layer[0]), len(teacher_layer[0]))
    head, other = (
        Projection(
            {name: hiddens[name]},
            w[:size],
            b if b is None else b[:size],
            cap,
            temperature,
            exact=True,
        )
        for name, (w, b, cap) in zip(hiddens, (layer, teacher_layer), strict=True)
    )
    return head, other


def _derivative(
    weight: Tensor,
    bias: Tensor | None,
    other_weight: Tensor | None,
    other_bias: Tensor | None,
    student: Tensor,
    teacher: Tensor,
    sums: Tensor,
    *,
    caps: tuple[float | None, float | None],
    temperature: float,
    terms: Callable[[Projection, Tensor, Tensor], Tensor],
) -> Derivative:
    teacher_layer = None if other_weight is None else (other_weight, other_bias, caps[1])
    head, other = _sides(student, teacher, (weight, bias, caps[0]), teacher_layer, temperature)

    def at(rows: slice, columns: slice) -> Tensor:
        normaliser, other_normaliser, g_total = sums[rows].split(1, dim=1)
        s = head.logits(head.prepare(student[rows]), columns, "student").sub_(normaliser)
        g = other.logits(other.prepare(teacher[rows]), columns, "teacher").sub_(other_normaliser)
        terms(head, s, g)
        return _for_logits(head, s, g, g_total, normaliser)

    return Derivative(head, student, at, 1 / temperature, other_size=teacher.shape[1])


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


def _row_sums(parts: Iterable[Tensor]) -> Tensor:
    """[R, 1], over tiles [R, C] that may all come in one buffer."""
    return reduce(Tensor.add_, (part.sum(1, keepdim=True) for part in parts))


def _terms(
    head: Projection, s: Tensor, t: Tensor, *, kind: Kind, beta: float, entry_clip: float | None
) -> Tensor:
    """A tile's clipped terms in bits. Leaves each entry's g in the teacher's tile."""
    terms = _TERMS[kind](head, s, t, beta)
    if entry_clip is not None:
        t.mul_(torch.le(terms, entry_clip / LN2, out=head.buffer("second", *s.shape)))
        terms.clamp_(max=entry_clip / LN2)
    return terms


def _for_logits(
    head: Projection, s: Tensor, g: Tensor, g_total: Tensor, normaliser: Tensor
) -> Tensor:
    """Overwrites g with g - p * sum(g), times the cap's slope. May overwrite `s`."""
    g.addcmul_(torch.exp2(s, out=head.buffer("first", *s.shape)), g_total, value=-1)
    return g.mul_(head.slope_(s.add_(normaliser))) if head.capped else g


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
