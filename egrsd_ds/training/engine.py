"""The DeepSpeed engine around the student, and every workaround that DeepSpeed needs."""

import copy
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import deepspeed
import torch
import torch.nn.functional as F
from deepspeed.runtime.config import DeepSpeedConfig
from deepspeed.utils import (
    safe_get_full_fp32_param,
    safe_get_full_optimizer_state,
    safe_set_full_fp32_param,
    safe_set_full_optimizer_state,
    safe_set_local_fp32_param,
    safe_set_local_optimizer_state,
    set_z3_leaf_modules,
)
from torch import Tensor
from transformers.integrations.deepspeed import HfDeepSpeedConfig, unset_hf_deepspeed_config

from egrsd_ds.config.deepspeed_json import AUTO, load_deepspeed_json, stated
from egrsd_ds.config.training import OptimizerSettings
from egrsd_ds.errors import UserError
from egrsd_ds.head.output import Head
from egrsd_ds.internals import deepspeed as deepspeed_internals
from egrsd_ds.models.output_layer import UseHead
from egrsd_ds.models.packing import FILLER, Packed, pack
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.trainable import Trainable
from egrsd_ds.world import World

_MOMENTS = ("exp_avg", "exp_avg_sq")

deepspeed_internals.skip_shared_memory_op()


@dataclass(frozen=True)
class OptimizerState:
    """Whole fp32 tensors by name, so that any layout can take them up."""

    weights: Mapping[str, Tensor]
    moments: Mapping[str, Tensor]  # "<parameter>.exp_avg" and "<parameter>.exp_avg_sq"
    updates: int  # Adam's step count, which leaves out skipped steps


def engine_config(
    file: str, hidden_size: int, dtype: torch.dtype, clip: float, world: World
) -> dict[str, Any]:
    """The user's JSON with each "auto" filled in, checked by DeepSpeed."""
    config = load_deepspeed_json(file)
    bucket = max(hidden_size**2, 1 << 24)
    automatic = {"reduce_bucket_size": bucket, "allgather_bucket_size": bucket}
    if stated(config, "zero_optimization.stage") == 3:
        automatic["stage3_prefetch_bucket_size"] = int(0.9 * hidden_size**2)
        automatic["stage3_param_persistence_threshold"] = 10 * hidden_size
    # By default DeepSpeed would add up the ranks' gradients in the model's own dtype.
    config = {"communication_data_type": "fp32"} | _without_auto(config)
    for name in ("optimizer", "scheduler", "fp16"):
        config.pop(name, None)  # `resolve_training` has taken their values into the settings
    config |= {
        # One DeepSpeed batch is one step; the trainer forms the micro-batches inside it.
        "train_batch_size": world.size,
        "train_micro_batch_size_per_gpu": 1,
        "gradient_accumulation_steps": 1,
        "gradient_clipping": clip,
        # Without the check, ZeRO-2 in bf16 applies a gradient that is not finite.
        "bf16": config.get("bf16", {})
        | {"enabled": dtype == torch.bfloat16, "check_grad_overflow": True},
        "zero_optimization": automatic | config["zero_optimization"],
        "zero_force_ds_cpu_optimizer": False,  # PyTorch's AdamW needs no compiler
    }
    deepspeed.init_distributed(verbose=False)
    try:
        DeepSpeedConfig(copy.deepcopy(config))
    except (ValueError, AssertionError, TypeError) as error:
        faults = error.errors() if hasattr(error, "errors") else []
        causes = [f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}" for fault in faults]
        raise UserError(f"DeepSpeed refuses {file}: {'; '.join(causes) or error}") from error
    return config


def _without_auto(section: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _without_auto(value) if isinstance(value, dict) else value
        for key, value in section.items()
        if value != AUTO
    }


@contextmanager
def sharded_loading(config: dict[str, Any]) -> Iterator[None]:
    """Under ZeRO-3, have transformers split each weight as it loads, so no rank holds them all."""
    announced = HfDeepSpeedConfig(config)  # transformers keeps only a weak reference
    try:
        yield
    finally:
        unset_hf_deepspeed_config()
        del announced


def _gather_by_layer(policy: Policy) -> None:
    """Have ZeRO-3 gather once for each decoder layer, not for each projection and LoRA matrix."""

    def require_gradient(_layer: torch.nn.Module, inputs: tuple[Tensor, ...]) -> None:
        if inputs and torch.is_grad_enabled() and not inputs[0].requires_grad:
            inputs[0].requires_grad_()

    if layers := policy.layers():
        set_z3_leaf_modules(policy, list({type(layer) for layer in layers}))
        # Otherwise DeepSpeed's hook for the end of the first layer's backward fires at its start.
        layers[0].register_forward_pre_hook(require_gradient)


def _initialize(policy: Policy, adam: torch.optim.Optimizer, config: dict[str, Any]) -> Any:
    if config["zero_optimization"]["stage"] == 3:
        _gather_by_layer(policy)
    with deepspeed_internals.without_kernel_injection():
        return deepspeed.initialize(model=policy, optimizer=adam, config=config)[0]


def _set_master(parameter: Any, whole: Tensor, moment: str | None = None) -> None:
    """Set this rank's part of the optimizer's fp32 copy of a parameter, or of one moment."""
    set_weight, set_moment = safe_set_full_fp32_param, safe_set_full_optimizer_state
    if deepspeed_internals.is_partitioned(parameter):
        # ZeRO-3 pads the last shards where the ranks do not divide a tensor, but its own
        # functions for whole tensors do not.
        start, size = deepspeed_internals.partition_of(parameter)
        part = whole.flatten()[start : start + size]
        whole = F.pad(part, (0, size - len(part)))
        set_weight, set_moment = safe_set_local_fp32_param, safe_set_local_optimizer_state
    if moment is None:
        set_weight(parameter, whole)
    else:
        set_moment(parameter, whole, moment)


class Engine:
    """The backward passes and the update of a `Trainable`, through DeepSpeed and AdamW."""

    def __init__(
        self,
        policy: Policy,
        trainable: Trainable,
        config: dict[str, Any],
        settings: OptimizerSettings,
        world: World,
    ) -> None:
        self._policy, self._trainable, self._world = policy, trainable, world
        self._parameters = trainable.parameters()
        self.stage: int = config["zero_optimization"]["stage"]
        self.updates = 0
        self._faults: list[UserError] = []
        self._sums: dict[str, Tensor] = {}  # in fp32: the earlier micro-batches' gradients
        offloaded = stated(config, "zero_optimization.offload_optimizer.device") == "cpu"
        self._adam = torch.optim.AdamW(
            self._parameters.values(),
            lr=settings.learning_rate,
            betas=(settings.adam_beta1, settings.adam_beta2),
            eps=settings.adam_epsilon,
            weight_decay=settings.weight_decay,
            fused=world.device.type == "cuda" and not offloaded,
        )
        self.deepspeed = _initialize(policy, self._adam, config)

    @contextmanager
    def accumulating(self) -> Iterator[None]:
        """Sum the gradients of every `backward` inside, and send them over the network once."""
        with self.deepspeed.coalesce_grad_reduction():
            try:
                yield
                self._world.together(self._raise_fault)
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
            for weight in self._parameters.values() if self.stage < 3 else ():
                if weight.grad is None and not deepspeed_internals.has_parked_gradient(weight):
                    weight.grad = torch.zeros_like(weight)

    def backward(self, packed: Packed, loss: UseHead[Tensor]) -> None:
        """Add the gradient of `loss(head, hidden)`, this micro-batch's part of the step's loss."""

        def guarded(head: Head, hidden: Tensor) -> Tensor:
            """A fault in a user's gate waits until every rank has done its passes."""
            try:
                return loss(head, hidden)
            except UserError as error:
                self._faults.append(error)
                return hidden.sum() * 0

        self._widen_gradients()
        part = self.deepspeed(guarded, packed)
        self.deepspeed.backward(part * self._world.size)  # it averages where the parts must add

    def _raise_fault(self) -> None:
        faults, self._faults = self._faults, []
        if faults:
            raise faults[0]

    def _widen_gradients(self) -> None:
        """Move 16-bit gradients into the fp32 sums, or autograd would add to them in 16 bits."""
        for name, weight in self._parameters.items():
            if weight.grad is not None and weight.grad.dtype != torch.float32:
                if name in self._sums:
                    self._sums[name].add_(weight.grad)
                else:
                    self._sums[name] = weight.grad.float()
                weight.grad.zero_()

    def backward_nothing(self) -> None:
        """Take part in a pass with a gradient of zero."""
        self.backward(pack([FILLER], self._world.device), lambda head, hidden: hidden.sum() * 0)

    def update(self, learning_rate: float) -> float:
        """Clip and step. Returns the norm before clipping; if it is not finite, nothing moved."""
        for group in self._adam.param_groups:
            group["lr"] = learning_rate
        self.deepspeed.step()
        if not self.deepspeed.was_step_applied():
            return math.nan
        self.updates += 1
        return float(self.deepspeed.get_global_grad_norm())

    def state(self) -> OptimizerState:
        """The weights and Adam's moments. Every rank must call this, and rank 0 gets them."""
        weights: dict[str, Tensor] = {}
        moments: dict[str, Tensor] = {}
        for name, parameter in self._parameters.items():
            whole = {name: safe_get_full_fp32_param(parameter)}
            for moment in _MOMENTS if self.updates else ():
                whole[f"{name}.{moment}"] = safe_get_full_optimizer_state(parameter, moment)
            if self._world.is_rank_zero:
                weights[name] = whole.pop(name).to("cpu", copy=True)
                moments |= {key: value.to("cpu", copy=True) for key, value in whole.items()}
        return OptimizerState(weights, moments, self.updates)

    def restore(self, state: OptimizerState) -> None:
        """Take up a state on every rank."""
        if state.updates:
            # Adam's state does not exist before its first step, so take one that moves nothing.
            with self.accumulating():
                self.backward_nothing()
            self.update(0.0)
        self._trainable.load(state.weights)
        device = self._world.device
        for name, parameter in self._parameters.items():
            _set_master(parameter, state.weights[name].to(device, torch.float32))
            for moment in _MOMENTS if state.updates else ():
                _set_master(parameter, state.moments[f"{name}.{moment}"].to(device), moment)
        for partition in self._adam.state.values():
            partition["step"].fill_(state.updates)
        self.updates = state.updates

    def close(self) -> None:
        self.deepspeed.destroy()
