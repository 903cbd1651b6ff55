"""Log-probabilities renormalised over the few tokens that the sampler kept.

Only those rows of the output matrix are read, a block of positions at a time. A trainable matrix
gets its gradient from one product with tiles that are mostly zero. Adding rows into it instead
would need all of it in fp32, and on a GPU the order of the additions would vary.
"""

import torch
from torch import Tensor

from egrsd_ds.head import tiles
from egrsd_ds.head.gradient import empty_gradient, with_gradient
from egrsd_ds.head.layer_gradient import Derivative, layer_trains, with_layer_gradient
from egrsd_ds.head.projection import Projection

_COPIES = 3  # of a block's rows [R, K, D]: as they are stored, widened, and the last block's
_PER_ID = 10  # numbers that are held to put one id into a tile; an int64 counts as two


def masked_logprobs(
    hidden: Tensor,
    weight: Tensor,
    tokens: Tensor,
    kept: Tensor,
    *,
    temperature: float = 1.0,
    bias: Tensor | None = None,
    softcap: float | None = None,
    memory_mb: float | None = None,
) -> Tensor:
    """log p(token | it is one of `kept`) [N], with gradients to `hidden`, `weight` and `bias`.

    `kept` is [N, K], with distinct ids in each row and -1 for none. A row's token always counts as
    kept. The other arguments are those of `token_logprobs`. For a trainable layer, one number for
    each of these ids is held until the backward pass.
    """
    dtype = torch.promote_types(hidden.dtype, torch.float32)
    gradient = empty_gradient(hidden)
    pulls = None
    if layer_trains(weight, bias):
        pulls = hidden.new_empty(len(hidden), 1 + kept.shape[1], dtype=dtype)
    logprobs = hidden.new_empty(len(hidden), dtype=dtype)
    row_bytes = _COPIES * (kept.shape[1] + 1) * weight.shape[1] * dtype.itemsize
    block = max(tiles.workspace_bytes(hidden.device.type, memory_mb) // row_bytes, 1)
    with torch.no_grad():
        for rows in tiles.spans(len(hidden), block):
            ids = _ids(tokens[rows], kept[rows])
            vectors = weight[ids].to(dtype)  # [R, 1 + K, D]
            logits = _product(vectors, hidden[rows, :, None].to(dtype))[..., 0]
            if bias is not None:
                logits += bias[ids]
            slope = torch.ones_like(logits)
            if softcap is not None:
                logits = (logits / softcap).tanh_()
                slope, logits = 1 - logits.square(), logits * softcap
            logs = (logits / temperature).masked_fill_(ids < 0, -torch.inf).log_softmax(1)
            logprobs[rows] = logs[:, 0]
            if gradient is None and pulls is None:
                continue
            pull = -logs.exp()
            pull[:, 0] = -pull[:, 1:].sum(1)  # 1 − p, without the difference of near equals
            pull = pull * slope / temperature
            if gradient is not None:
                gradient[rows] = _product(pull[:, None], vectors)[:, 0]
            if pulls is not None:
                pulls[rows] = pull
    logprobs = with_gradient(hidden, logprobs, gradient)
    if pulls is None:
        return logprobs
    saved = hidden.detach(), tokens, kept, pulls
    return with_layer_gradient(logprobs, _derivative, weight, bias, *saved, memory_mb=memory_mb)


def _product(left: Tensor, right: Tensor) -> Tensor:
    """Written into a given tensor, which keeps autocast from lowering its precision."""
    return torch.bmm(left, right, out=left.new_empty(*left.shape[:2], right.shape[2]))


def _ids(tokens: Tensor, kept: Tensor) -> Tensor:
    """[R, 1 + K]: each row's own token, and then the others."""
    own = tokens[:, None]
    return torch.cat([own, kept.masked_fill(kept == own, -1)], dim=1)


def _derivative(
    weight: Tensor, _: Tensor | None, hidden: Tensor, tokens: Tensor, kept: Tensor, pulls: Tensor
) -> Derivative:
    head = Projection({"hidden": hidden}, weight, None, None, 1.0)

    def at(rows: slice, columns: slice) -> Tensor:
        place, inside = tiles.places(_ids(tokens[rows], kept[rows]), columns)
        tile = head.buffer("logits", len(place), columns.stop - columns.start).zero_()
        return tile.scatter_add_(1, place, (pulls[rows] * inside).to(tile.dtype))

    return Derivative(head, hidden, at, scale=1.0, row_width=_PER_ID * pulls.shape[1])
