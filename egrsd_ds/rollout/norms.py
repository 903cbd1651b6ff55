"""A leaner stand-in for a model's RMS norms while it samples.

transformers writes the formula out, which makes half of a decoding step's operators. A norm is
known by what it computes, so one of another kind is left as it is, whatever its name.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from unittest.mock import patch

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from egrsd_ds.models.policy import Policy

_TOLERANCE = {torch.float32: 1e-5, torch.bfloat16: 2e-2}  # of each entry


@dataclass(frozen=True)
class RmsNorm:
    """x ↦ gain · x / √(mean x² + eps), over the last dimension."""

    weight: Tensor  # the layer's own parameter
    offset: int  # from the weight to the gain
    eps: float

    @functools.cached_property
    def gain(self) -> Tensor:
        return self.weight.detach() + self.offset

    def __call__(self, x: Tensor) -> Tensor:
        if not x.is_cpu or x.dtype != torch.float32:
            return F.rms_norm(x, self.gain.shape, self.gain, self.eps)  # one kernel on a GPU
        gain, floor = self._for_lengths
        return x / torch.linalg.vector_norm(x, dim=-1, keepdim=True).hypot_(floor) * gain

    @functools.cached_property
    def _for_lengths(self) -> tuple[Tensor, Tensor]:
        """The same in terms of x's length, which takes a CPU four operators in place of seven."""
        size = len(self.gain)
        return self.gain * math.sqrt(size), self.gain.new_tensor(math.sqrt(size * self.eps))


@torch.no_grad()
def rms_norms(policy: Policy) -> dict[nn.Module, RmsNorm]:
    """The layers of the body that compute an RMS norm. Their weights must be whole."""
    modules = (module for block in policy.layers() for module in block.modules())
    return {module: norm for module in modules if (norm := _as_rms_norm(module))}


@contextmanager
def lean_norms(norms: Mapping[nn.Module, RmsNorm]) -> Iterator[None]:
    """Each stand-in is new, so that it reads the weight that the layer has now."""
    with ExitStack() as stack:
        for module, norm in norms.items():
            weight = next(itertools.chain(module.parameters(), module.buffers()))
            stand_in = functools.partial(_stand_in, replace(norm, weight=weight), module.forward)
            stack.enter_context(patch.object(module, "forward", stand_in))
        yield


def _stand_in(
    norm: RmsNorm, forward: Callable[..., Tensor], /, *args: Tensor, **named: object
) -> Tensor:
    plain = len(args) == 1 and not named  # a second argument may be a gate
    if plain and args[0].dtype == norm.gain.dtype and args[0].shape[-1:] == norm.gain.shape:
        return norm(args[0])
    return forward(*args, **named)


def _as_rms_norm(module: nn.Module) -> RmsNorm | None:
    weights = [*module.parameters(), *module.buffers()]
    eps = getattr(module, "variance_epsilon", getattr(module, "eps", None))
    if len(weights) != 1 or not isinstance(eps, float) or eps <= 0:
        return None
    (weight,) = weights
    if weight.dim() != 1 or weight.dtype not in _TOLERANCE:
        return None
    # Rows whose mean is not 0 and whose parts differ in size. In the first, eps counts.
    ramp = torch.linspace(-0.5, 2, len(weight), device=weight.device)
    probe = torch.stack([ramp * math.sqrt(eps), ramp, ramp.flip(0) * 300])[None].to(weight.dtype)
    try:
        expected = module(probe.clone())
    except Exception:  # it wants another shape, or more arguments
        return None
    # Gemma's weight is its gain less 1. That sum would be rounded in bf16, so there it stays.
    for offset in (0, 1) if weight.dtype == torch.float32 else (0,):
        norm = RmsNorm(weight, offset, eps)
        found = norm(probe)
        alike = isinstance(expected, Tensor) and expected.dtype == found.dtype
        if alike and torch.allclose(found, expected, rtol=_TOLERANCE[weight.dtype], atol=0):
            return norm
    return None
