"""The `vllm serve` commands that suit a run's settings."""

import json
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field

from egrsd_ds.config.model import ModelSettings

LORA_SLOTS = (8, 16, 32, 64, 128, 256, 320, 512)  # the largest ranks that vLLM can be started for
ADAPTER_VARIABLE, DEV_VARIABLE = "VLLM_ALLOW_RUNTIME_LORA_UPDATING", "VLLM_SERVER_DEV_MODE"


@dataclass(frozen=True)
class Command:
    """What follows `vllm serve`, and the variables that must be set for it."""

    words: tuple[str, ...]
    variables: Mapping[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        settings = [f"{name}={value}" for name, value in self.variables.items()]
        return " ".join([*settings, "vllm serve", shlex.join(self.words)])

    def advice(self) -> str:
        return f"A server that suits this job is started with:\n  {self}"


def rollout_command(
    location: str,
    model: ModelSettings,
    window: int,
    *,
    lora_rank: int = 0,
    adapters: int = 1,
    reloads: bool = False,
    masks: bool = False,
) -> Command:
    """For the model at `location`, with so many `adapters` at once, or `reloads` of its weights."""
    words = [*_common(location, model, window), "--generation-config", "vllm"]
    variables = {DEV_VARIABLE: "1"} if reloads else {}
    if lora_rank:
        slot = next((rank for rank in LORA_SLOTS if rank >= lora_rank), lora_rank)
        words += ["--enable-lora", "--max-lora-rank", str(slot), "--max-loras", str(adapters)]
        variables[ADAPTER_VARIABLE] = "1"
    return Command((*words, *["--max-logprobs=-1"] * masks), variables)


def teacher_command(location: str, model: ModelSettings, window: int) -> Command:
    """That of a served teacher, which returns the last hidden state of every token."""
    pooling = ("--runner", "pooling", "--convert", "embed")
    task = ("--pooler-config", json.dumps({"task": "token_embed"}))
    return Command((*_common(location, model, window), *pooling, *task))


def _common(location: str, model: ModelSettings, window: int) -> list[str]:
    words = [str(location)]
    words += ["--revision", model.model_revision] if model.model_revision else []
    words += ["--trust-remote-code"] * model.trust_remote_code
    dtype = "bfloat16" if model.dtype == "auto" else model.dtype
    return [*words, "--dtype", dtype, "--max-model-len", str(window)]
