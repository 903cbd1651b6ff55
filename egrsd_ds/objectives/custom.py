"""A researcher's own gate, from `--token-weights file.py:function`."""

import dataclasses
import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from egrsd_ds.errors import UserError
from egrsd_ds.rewards.custom import describe_error, find_function


@dataclass(frozen=True)
class TokenStatistics:
    """What the function is told of one rollout. Each tensor is [tokens], with no gradient."""

    tokens: Tensor
    advantage: Tensor
    teacher_logprobs: Tensor
    student_logprobs: Tensor
    entropy: Tensor  # the teacher's, in nats
    normalised_entropy: Tensor  # after the lookahead, over the batch's largest
    magnitude: Tensor  # w, by which the function's weights are multiplied
    gate: Tensor  # ω, which they replace

    def split(self, counts: tuple[int, ...]) -> list["TokenStatistics"]:
        columns = (getattr(self, field.name).split(counts) for field in dataclasses.fields(self))
        return [TokenStatistics(*(x.clone() for x in row)) for row in zip(*columns, strict=True)]


class TokenWeights:
    """The function at a path. It sees one rollout at a time, so no layout changes its input."""

    def __init__(self, path: str) -> None:
        self._label = f"--token-weights {path}"
        self._function = find_function(path, self._label, "token_weights")

    @torch.no_grad()
    def __call__(self, statistics: TokenStatistics, counts: tuple[int, ...]) -> Tensor:
        weights = torch.cat([self._of(rollout) for rollout in statistics.split(counts)])
        # A score that is itself not finite is the trainer's to deal with: it skips the update.
        if ((weights < 0) | (~weights.isfinite() & statistics.magnitude.isfinite())).any():
            raise UserError(
                f"{self._label} returned a weight that is negative or not finite. The advantage "
                "gives the direction, so weights start at 0."
            )
        return weights

    def _of(self, rollout: TokenStatistics) -> Tensor:
        gate = rollout.gate
        try:
            weights = torch.as_tensor(self._function(rollout), dtype=gate.dtype, device=gate.device)
        except Exception as error:
            raise UserError(f"{self._label} raised {describe_error(error, __file__)}.") from error
        if weights.shape not in (gate.shape, ()):
            raise UserError(
                f"{self._label} returned the shape {list(weights.shape)} for {len(gate)} tokens. "
                "Return one weight for each token, or one number."
            )
        return weights.expand_as(gate)


token_weights = functools.cache(TokenWeights)
