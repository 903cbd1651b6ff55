"""The DeepSpeed engine around the student, and every workaround that DeepSpeed needs."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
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
from egrsd_ds.models.trainable import MOMENTS, OptimizerState, Trainable
from egrsd_ds.training.gradients import ShardedGradients, WholeGradients
from egrsd_ds.world import World

# With this option DeepSpeed reorders its buffers, but not its map from parameters to their fp32
# copies, so a checkpoint would hold scrambled weights. It only spreads the work of offloading.
_IN_ORDER = {"round_robin_gradients": False}

deepspeed_internals.skip_shared_memory_op()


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
        "zero_optimization": automatic | config["zero_optimization"] | _IN_ORDER,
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


def _no_loss(head: Head, hidden: Tensor) -> Tensor:
    """Zero, by way of the output layer, whose gradient the other ranks may be waiting for."""
    return head.logprobs(hidden[:1], hidden.new_zeros(1, dtype=torch.long)).sum() * 0


class Engine:
    """The backward passes and the `Optimizer` of a `Trainable`, through DeepSpeed and AdamW."""

    def __init__(
        self,
        policy: Policy,
        trainable: Trainable,
        config: dict[str, Any],
        settings: OptimizerSettings,
        world: World,
    ) -> None:
        self.world, self._parameters = world, trainable.parameters()
        self.stage: int = config["zero_optimization"]["stage"]
        self.updates = 0
        self._faults: list[UserError] = []
        self._adam = torch.optim.AdamW(
            self._parameters.values(),
            lr=settings.learning_rate,
            betas=(settings.adam_beta1, settings.adam_beta2),
            eps=settings.adam_epsilon,
            weight_decay=settings.weight_decay,
            fused=world.device.type in ("cpu", "cuda"),  # the others make copies of a whole shard
        )
        # Stage 1 divides only the optimizer's state.
        kind = ShardedGradients if trainable.shards_gradients and self.stage > 1 else WholeGradients
        self.deepspeed = _initialize(policy, self._adam, kind.configured(config))
        if trainable.shards_gradients and self.stage < 3:
            deepspeed_internals.update_fp32_in_place(self.deepspeed.optimizer, world.rank)
        self._gradients = kind(self.deepspeed, policy, self._parameters, self.stage)

    @property
    def backward_in_step(self) -> bool:
        """Whether each backward pass involves all ranks, so that all must make as many."""
        return self.stage == 3 or isinstance(self._gradients, ShardedGradients)

    @contextmanager
    def accumulating(self) -> Iterator[None]:
        """Sum the gradients of every `backward` inside, on all ranks, for the next `update`."""
        with self._gradients.accumulating():
            yield
            self.world.together(self._raise_fault)

    def backward(self, packed: Packed, loss: UseHead[Tensor]) -> None:
        """Add the gradient of `loss(head, hidden)`, this micro-batch's part of the step's loss."""

        def guarded(head: Head, hidden: Tensor) -> Tensor:
            """A fault in a user's gate waits until every rank has done its passes."""
            try:
                return loss(head, hidden)
            except UserError as error:
                self._faults.append(error)
                return _no_loss(head, hidden)

        self._gradients.before_backward()
        part = self.deepspeed(guarded, packed)
        self.deepspeed.backward(part * self.world.size)  # it averages where the parts must add

    def _raise_fault(self) -> None:
        faults, self._faults = self._faults, []
        if faults:
            raise faults[0]

    def backward_nothing(self) -> None:
        """Take part in a pass with a gradient of zero."""
        self.backward(pack([FILLER], self.world.device), _no_loss)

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
            for moment in MOMENTS if self.updates else ():
                whole[f"{name}.{moment}"] = safe_get_full_optimizer_state(parameter, moment)
            if self.world.is_rank_zero:
                weights[name] = whole.pop(name).to("cpu", copy=True)
                moments |= {key: value.to("cpu", copy=True) for key, value in whole.items()}
        return OptimizerState(weights, moments)

    def count_updates(self, updates: int) -> None:
        if updates:
            # Adam's state does not exist before its first step, so take one that moves nothing.
            with self.accumulating():
                self.backward_nothing()
            self.update(0.0)
        for partition in self._adam.state.values():
            partition["step"].fill_(updates)
        self.updates = updates

    def restore(self, state: OptimizerState) -> None:
        device = self.world.device
        for name, parameter in self._parameters.items():
            _set_master(parameter, state.weights[name].to(device, torch.float32))
            for moment in MOMENTS if self.updates else ():
                _set_master(parameter, state.moments[f"{name}.{moment}"].to(device), moment)

    def close(self) -> None:
        self.deepspeed.destroy()
