"""The two ways in which a step's gradients add up in fp32, over micro-batches and ranks."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from egrsd_ds.config.deepspeed_json import stated
from egrsd_ds.errors import UserError
from egrsd_ds.internals import deepspeed as deepspeed_internals
from egrsd_ds.models.activations import room_for_gradients
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.trainable import Trainable

# Each of these keeps another copy of the weights or another optimizer, which a teacher's pass
# would not replace, or a checkpoint not hold. With them are the values that mean "off".
_NOT_FOR_SHARDS = {
    "zero_optimization.zero_hpz_partition_size": (0, 1),
    "zero_optimization.mics_shard_size": (-1, 0),
    "zero_optimization.offload_optimizer.ratio": (1,),
    "zero_optimization.zenflow": (),
    "bf16.bf16_master_weights_and_grads": (False,),
}


def gradient_bytes(trainable: Trainable, ranks: int) -> int:
    """What kept activations must leave free."""
    sizes = [weight.numel() for weight in trainable.parameters().values()]
    return room_for_gradients(sizes, ranks) if trainable.shards_gradients else 0


class WholeGradients:
    """Each rank adds up its own micro-batches, and the sum crosses the network once."""

    def __init__(
        self, engine: Any, policy: Policy, parameters: Mapping[str, nn.Parameter], stage: int
    ) -> None:
        self._engine, self._policy = engine, policy
        self._parameters, self._stage = parameters, stage
        self._sums: dict[str, Tensor] = {}  # in fp32: the earlier micro-batches' gradients

    @staticmethod
    def configured(config: dict[str, Any]) -> dict[str, Any]:
        return config

    @contextmanager
    def accumulating(self) -> Iterator[None]:
        with self._engine.coalesce_grad_reduction():
            try:
                yield
            except BaseException:
                # Leaving the block reduces what is there, which the other ranks do not expect.
                self._policy.zero_grad()
                self._sums = {}
                raise
            while self._sums:  # one rounding, however many micro-batches there were
                name, total = self._sums.popitem()
                gradient = self._parameters[name].grad
                assert gradient is not None
                gradient.copy_(total.add_(gradient))
            # Ranks must reduce the same tensors, though one's tokens may have missed an expert.
            # ZeRO-3 sees to that itself.
            for weight in self._parameters.values() if self._stage < 3 else ():
                if weight.grad is None and not deepspeed_internals.has_parked_gradient(weight):
                    weight.grad = torch.zeros_like(weight)

    def before_backward(self) -> None:
        """Move 16-bit gradients into the fp32 sums, or autograd would add to them in 16 bits."""
        for name, weight in self._parameters.items():
            if weight.grad is not None and weight.grad.dtype != torch.float32:
                if name in self._sums:
                    self._sums[name].add_(weight.grad)
                else:
                    self._sums[name] = weight.grad.float()
                weight.grad.zero_()


class ShardedGradients:
    """Each gradient is reduced as the backward pass makes it, and a rank adds up only its share."""

    def __init__(
        self, engine: Any, policy: Policy, parameters: Mapping[str, nn.Parameter], stage: int
    ) -> None:
        if stage == 2:
            deepspeed_internals.sum_gradients_in_place(engine.optimizer)
            for layer in policy.layers():
                _reduce_in_order(layer, list(layer.parameters()))
            _reduce_in_order(policy.output, [x for x in (policy.output.bias,) if x is not None])

    @staticmethod
    def configured(config: dict[str, Any]) -> dict[str, Any]:
        """With `step()` as the end of the accumulation, however many passes came before it."""
        for key, off in _NOT_FOR_SHARDS.items():
            if stated(config, key) not in (None, *off):
                raise UserError(f"--tuning full does not work with DeepSpeed's {key}. Remove it.")
        unmanaged = {"managed_gradient_accumulation": False}
        # By default ZeRO-3 keeps what it will need within 10⁹ parameters: all of a small model.
        zero = config["zero_optimization"]
        zero = {"stage3_max_reuse_distance": 0} | zero if zero["stage"] == 3 else zero
        config = config | {"zero_optimization": zero}
        return config | unmanaged | {"data_types": {"grad_accum_dtype": "fp32"}}

    def accumulating(self) -> AbstractContextManager[None]:
        return nullcontext()

    def before_backward(self) -> None:
        """DeepSpeed has taken the last pass's gradients away."""


def _reduce_in_order(module: nn.Module, weights: Sequence[Tensor]) -> None:
    """Hold their gradients back until the module's backward pass ends, and give each weight one.

    ZeRO-2 fills its buckets with gradients as they appear, and trusts every rank to have the same
    order. But one rank's tokens may miss an expert, or take another branch of the model's code.
    """

    def reaching(states: Tensor) -> Tensor:
        for weight in weights:
            states = _Reaching.apply(states, weight) if weight.requires_grad else states
        return states

    def hook(_: nn.Module, args: tuple[Any, ...], named: dict[str, Any]) -> Any:
        if not torch.is_grad_enabled():
            return None
        if args:
            return (reaching(args[0]), *args[1:]), named
        return args, named | {"hidden_states": reaching(named["hidden_states"])}

    module.register_forward_pre_hook(hook, with_kwargs=True)


class _Reaching(torch.autograd.Function):
    """The identity on `states`, which gives `weight` a gradient of zero."""

    @staticmethod
    def forward(ctx: Any, states: Tensor, weight: Tensor) -> Tensor:
        ctx.weight = weight
        return states.detach()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor]:
        return upstream, ctx.weight.new_zeros(()).expand_as(ctx.weight)
