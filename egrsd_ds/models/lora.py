"""LoRA as a `Trainable`: the student's adapter on a policy, and a moving teacher's."""

import copy
import json
import logging
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import torch
from peft import LoraConfig, get_peft_model
from peft.tuners.lora import LoraLayer
from peft.utils import INCLUDE_LINEAR_LAYERS_SHORTHAND
from safetensors.torch import load_file, save
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from egrsd_ds.config.model import LoraSettings
from egrsd_ds.errors import UserError
from egrsd_ds.models.adapter_files import (
    CONFIG,
    TEACHER_WEIGHTS,
    WEIGHTS,
    adapter_files,
    read_adapter_config,
    read_adapter_weights,
)
from egrsd_ds.models.adapter_weights import AdapterWeights
from egrsd_ds.models.checkpoint_state import LORA_FORMAT, OPTIMIZER
from egrsd_ds.models.lora_targets import projections, target_modules
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.quantization import import_bitsandbytes
from egrsd_ds.models.sharding import gathered
from egrsd_ds.models.trainable import Optimizer, OptimizerState, Weights
from egrsd_ds.terminal import is_rank_zero
from egrsd_ds.tracking.staged_folder import StagedFolder

logger = logging.getLogger(__name__)

STUDENT, TEACHER = "default", "teacher"


def new_lora_config(policy: Policy, settings: LoraSettings) -> LoraConfig:
    """PEFT's configuration for a new adapter. Under ZeRO-3 every rank must call this."""
    wanted = settings.lora_targets
    layers = projections(policy, () if "all-linear" in wanted else wanted)  # PEFT's word for all
    return LoraConfig(
        task_type="CAUSAL_LM",
        r=settings.lora_rank,
        lora_alpha=settings.lora_alpha,
        target_modules=target_modules(policy, list(layers)),
        fan_in_fan_out=any(isinstance(layer, Conv1D) for layer in layers.values()),
    )


def saved_lora_config(config: Mapping[str, Any]) -> LoraConfig:
    """From the content of an `adapter_config.json`, ready to be trained with no dropout."""
    lora = LoraConfig.from_peft_type(**copy.deepcopy(dict(config)))
    lora.inference_mode, lora.lora_dropout, lora.init_lora_weights = False, 0.0, True
    return lora


class LoraAdapter:
    """The `Trainable` that is a LoRA adapter: PEFT's layers, put into the policy's model in place.

    With `moving_teacher`, a second, frozen adapter is the teacher. Add it before DeepSpeed wraps
    the model, and call `begin` once the student has its first weights.
    """

    checkpoint_format = LORA_FORMAT
    shards_gradients = False

    def __init__(
        self, policy: Policy, config: LoraConfig, seed: int = 0, *, moving_teacher: bool = False
    ) -> None:
        import_bitsandbytes()
        self._policy = policy
        # PEFT shortens a list of targets to what is unique here, where the towers are missing.
        self._targets = copy.copy(config.target_modules)
        try:
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(seed)
                # ZeRO wants one dtype; the fp32 copy of the adapter lives in the optimizer.
                self._peft = get_peft_model(policy.model, config, autocast_adapter_dtype=False)
        except ValueError as error:
            raise UserError(f"The adapter does not fit this model: {error}") from error
        policy.eval()
        self.layers: list[Any] = [m for m in policy.modules() if isinstance(m, LoraLayer)]
        ends = (policy.model.get_input_embeddings(), policy.model.get_output_embeddings())
        if any(isinstance(layer, LoraLayer) for layer in ends):
            raise UserError("An adapter on the embeddings or the output layer is not supported.")
        if self._peft.peft_config[STUDENT].target_parameters:
            raise UserError("An adapter on fused experts is not supported.")
        self._moving_teacher = moving_teacher
        self._teacher: dict[str, Tensor] = {}  # in fp32, where a bf16 average would stop moving
        if moving_teacher:
            self._add_teacher()

    @classmethod
    def from_weights(
        cls, policy: Policy, weights: Weights, *, moving_teacher: bool = False
    ) -> "LoraAdapter":
        """The layers that `weights` describe, holding them."""
        adapter = cls(policy, saved_lora_config(weights.config()), moving_teacher=moving_teacher)
        adapter.load(weights.tensors())
        return adapter

    @classmethod
    def from_folder(cls, policy: Policy, folder: str | Path) -> "LoraAdapter":
        """The adapter in a folder on this rank's own disk."""
        saved = AdapterWeights(read_adapter_config(folder), read_adapter_weights(folder))
        return cls.from_weights(policy, saved)

    def remove(self) -> None:
        """Take PEFT's layers out again, leaving the base model as it was."""
        self._peft.unload()

    def config(self) -> dict[str, Any]:
        """The content of `adapter_config.json`."""
        config = self._peft.peft_config[STUDENT].to_dict() | {"inference_mode": True}
        if self._targets != INCLUDE_LINEAR_LAYERS_SHORTHAND:
            config["target_modules"] = self._targets
        return json.loads(json.dumps(config, default=sorted))

    def parameters(self, adapter: str = STUDENT) -> dict[str, nn.Parameter]:
        """An adapter's live parameters, under the names that PEFT saves them with."""
        suffix = f".{adapter}.weight"
        return {
            name.removesuffix(suffix) + ".weight": weight
            for name, weight in self._peft.named_parameters()
            if name.endswith(suffix)
        }

    def tensors(self) -> dict[str, Tensor]:
        """A copy of the student's weights, as the forward pass uses them."""
        parameters = self.parameters()
        with gathered(parameters.values()):
            return {name: weight.detach().clone() for name, weight in parameters.items()}

    @torch.no_grad()
    def load(self, tensors: Mapping[str, Tensor], adapter: str = STUDENT) -> None:
        """Overwrite an adapter. Every tensor must be there, in the right shape."""
        parameters, weights = self.parameters(adapter), self._without_towers(tensors)
        with gathered(parameters.values(), write=True):
            for name in sorted(parameters.keys() | weights.keys()):
                given, wanted = (
                    tuple(side[name].shape) if name in side else "absent"
                    for side in (weights, parameters)
                )
                if given != wanted:
                    raise UserError(
                        f"The adapter does not fit this model: {name} is {given} in the adapter "
                        f"and {wanted} in the model. Was it trained on another --model?"
                    )
                parameters[name].copy_(weights[name])

    def _without_towers(self, weights: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
        towers = tuple(f"base_model.model.{name}." for name in self._policy.towers)
        kept = {name: weight for name, weight in weights.items() if not name.startswith(towers)}
        if len(kept) < len(weights) and is_rank_zero():
            logger.warning(
                "%d of the adapter's tensors are on a vision or audio tower, which text never "
                "reaches. They are left out, also of any adapter that this run writes.",
                len(weights) - len(kept),
            )
        return kept

    def begin(self) -> None:
        self.update_teacher(1)

    def student(self) -> Weights:
        return self

    def snapshot(self) -> AdapterWeights:
        return AdapterWeights(self.config(), self.tensors())

    @contextmanager
    def holding(self, snapshot: Weights) -> Iterator[None]:
        current = self.tensors()
        self.load(snapshot.tensors())
        try:
            yield
        finally:
            self.load(current)

    def as_base(self) -> AbstractContextManager[None]:
        return self._using(None)

    def as_teacher(self) -> AbstractContextManager[None]:
        return self._using(TEACHER if self._moving_teacher else None)

    def base_head(self) -> None:
        return None

    def teacher_head(self) -> None:
        return None

    def update_teacher(self, rate: float) -> None:
        if not (rate and self._moving_teacher):
            return
        for name, student in self.tensors().items():
            student = student.to(self._policy.device, torch.float32)
            self._teacher[name] = student if rate == 1 else self._teacher[name].lerp_(student, rate)
        self.load(self._teacher, TEACHER)

    def check_storage(self, run: Path, checkpoints: int) -> None:
        """An adapter is small, and rank 0 alone reads and writes it, so any disk will do."""

    def save(self, folder: StagedFolder, optimizer: Optimizer, step: int) -> None:
        state = optimizer.state()

        def write() -> None:
            for name, content in adapter_files(self.config(), state.weights, step).items():
                folder.write(name, content)
            if self._teacher:
                folder.write(TEACHER_WEIGHTS, save({k: x.cpu() for k, x in self._teacher.items()}))
            folder.write(OPTIMIZER, save(dict(state.moments)))

        optimizer.world.broadcast(write)

    def restore(self, folder: Path, optimizer: Optimizer, updates: int) -> None:
        def read(name: str) -> Mapping[str, Tensor]:
            path = folder / name
            return optimizer.world.broadcast(lambda: load_file(path) if path.exists() else {})

        if self._moving_teacher:
            self.load_teacher(read(TEACHER_WEIGHTS))
        self.take_up(optimizer, OptimizerState(read(WEIGHTS), read(OPTIMIZER)), updates)

    def take_up(self, optimizer: Optimizer, state: OptimizerState, updates: int = 0) -> None:
        """Overwrite the student and the optimizer's state of it."""
        optimizer.count_updates(updates)
        self.load(state.weights)  # first, since it refuses an adapter that does not fit
        optimizer.restore(state)

    def save_snapshot(
        self, folder: StagedFolder, snapshot: Weights, name: str = ""
    ) -> Mapping[str, Tensor]:
        return snapshot.tensors()

    def restore_snapshot(
        self, folder: Path, returned: Mapping[str, Tensor], name: str = ""
    ) -> Weights | None:
        return AdapterWeights(self.config(), returned) if returned else None

    def output_files(self, state: Mapping[str, Any]) -> list[str]:
        return [CONFIG, WEIGHTS]

    def load_teacher(self, tensors: Mapping[str, Tensor]) -> None:
        """Overwrite a moving teacher."""
        device = self._policy.device
        self._teacher = {name: x.to(device, torch.float32) for name, x in tensors.items()}
        self.load(self._teacher, TEACHER)

    def _add_teacher(self) -> None:
        config = copy.deepcopy(self._peft.peft_config[STUDENT])
        config.target_modules = copy.copy(self._targets)
        self._peft.add_adapter(TEACHER, config, autocast_adapter_dtype=False)
        self._activate(STUDENT)
        self._policy.eval()

    @contextmanager
    def _using(self, adapter: str | None) -> Iterator[None]:
        self._activate(adapter)
        try:
            yield
        finally:
            self._activate(STUDENT)

    def _activate(self, adapter: str | None) -> None:
        for layer in self.layers:
            layer.enable_adapters(adapter is not None)
            layer.set_adapter(adapter or STUDENT, inference_mode=adapter != STUDENT)
