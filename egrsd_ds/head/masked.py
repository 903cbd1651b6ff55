"""Log-probabilities renormalised over the few tokens that the sampler kept.

Only those rows of the output matrix are read, a block of positions at a time.
"""

import torch
from torch import Tensor

from egrsd_ds.head import tiles
from egrsd_ds.head.gradient import empty_gradient, with_gradient

_COPIES = 2  # of a block's rows [R, K, D]: as they are stored, and widened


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
    """log p(token | it is one of `kept`) [N], with a gradient to `hidden`.

    `kept` is [N, K], with distinct ids in each row and -1 for none. A row's token always counts as
    kept. The other arguments are those of `token_logprobs`.
    """
    dtype = torch.promote_types(hidden.dtype, torch.float32)
    gradient = empty_gradient(hidden, weight, bias)
    logprobs = hidden.new_empty(len(hidden), dtype=dtype)
    row_bytes = _COPIES * (kept.shape[1] + 1) * weight.shape[1] * dtype.itemsize
    block = max(tiles.workspace_bytes(hidden.device.type, memory_mb) // row_bytes, 1)
    with torch.no_grad(), torch.autocast(hidden.device.type, enabled=False):
        for rows in tiles.spans(len(hidden), block):
            own = tokens[rows, None]
            ids = torch.cat([own, kept[rows].masked_fill(kept[rows] == own, -1)], dim=1)
            vectors = weight[ids].to(dtype)  # [R, 1 + K, D]
            logits = (vectors @ hidden[rows, :, None].to(dtype))[..., 0]
            if bias is not None:
                logits += bias[ids]
            slope = torch.ones_like(logits)
            if softcap is not None:
                logits = (logits / softcap).tanh_()
                slope, logits = 1 - logits.square(), logits * softcap
            logs = (logits / temperature).masked_fill_(ids < 0, -torch.inf).log_softmax(1)
            logprobs[rows] = logs[:, 0]
            if gradient is not None:
                pull = -logs.exp()
                pull[:, 0] = -pull[:, 1:].sum(1)  # 1 − p, without the difference of near equals
                gradient[rows] = ((pull * slope / temperature)[:, None] @ vectors)[:, 0]
    return with_gradient(hidden, logprobs, gradient)
