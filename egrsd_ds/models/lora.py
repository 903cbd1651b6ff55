"""The LoRA adapters on a policy: the student's, and a moving teacher's."""

import copy
import json
import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from peft import LoraConfig, get_peft_model
from peft.tuners.lora import LoraLayer
from peft.utils import INCLUDE_LINEAR_LAYERS_SHORTHAND
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from egrsd_ds.config.model import LoraSettings
from egrsd_ds.errors import UserError
from egrsd_ds.models.adapter_files import read_adapter_config, read_adapter_weights
from egrsd_ds.models.lora_targets import projections, target_modules
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.sharding import gathered
from egrsd_ds.terminal import is_rank_zero

logger = logging.getLogger(__name__)

STUDENT, TEACHER = "default", "teacher"


def new_lora_config(policy: Policy, settings: LoraSettings) -> LoraConfig:
    """Under ZeRO-3 every rank must call it."""
    wanted = settings.lora_targets
    layers = projections(policy, () if "all-linear" in wanted else wanted)  # PEFT's word for all
    return LoraConfig(
        task_type="CAUSAL_LM",
        r=settings.lora_rank,
        lora_alpha=settings.lora_alpha,
        target_modules=target_modules(policy, list(layers)),
        fan_in_fan_out=any(isinstance(layer, Conv1D) for layer in layers.values()),
    )


def saved_lora_config(folder: str | Path) -> LoraConfig:
    read_adapter_config(folder)
    config = LoraConfig.from_pretrained(str(Path(folder).expanduser()))
    config.inference_mode, config.lora_dropout, config.init_lora_weights = False, 0.0, True
    return config


class Adapters:
    """PEFT's layers, put into the policy's model in place."""

    def __init__(self, policy: Policy, config: LoraConfig, seed: int = 0) -> None:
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

    @classmethod
    def from_folder(cls, policy: Policy, folder: str | Path) -> "Adapters":
        adapters = cls(policy, saved_lora_config(folder))
        adapters.load(read_adapter_weights(folder))
        return adapters

    def remove(self) -> None:
        """Take PEFT's layers out again, leaving the base model as it was."""
        self._peft.unload()

    def add_teacher(self) -> None:
        """A second, frozen adapter of the same shape."""
        config = copy.deepcopy(self._peft.peft_config[STUDENT])
        config.target_modules = copy.copy(self._targets)
        self._peft.add_adapter(TEACHER, config, autocast_adapter_dtype=False)
        self._activate(STUDENT)
        self._policy.eval()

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

    def weights(self) -> dict[str, Tensor]:
        """A copy of the student's weights, as the forward pass uses them."""
        parameters = self.parameters()
        with gathered(parameters.values()):
            return {name: weight.detach().clone() for name, weight in parameters.items()}

    @torch.no_grad()
    def load(self, weights: Mapping[str, Tensor], adapter: str = STUDENT) -> None:
        """Overwrite an adapter. Every tensor must be there, in the right shape."""
        parameters, weights = self.parameters(adapter), self._without_towers(weights)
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

    @contextmanager
    def using(self, adapter: str | None) -> Iterator[None]:
        """Run another adapter, or with None the bare base model, in place of the student."""
        self._activate(adapter)
        try:
            yield
        finally:
            self._activate(STUDENT)

    def _activate(self, adapter: str | None) -> None:
        for layer in self.layers:
            layer.enable_adapters(adapter is not None)
            layer.set_adapter(adapter or STUDENT, inference_mode=adapter != STUDENT)
