"""A rollout engine against the trainer, before and after a real DeepSpeed update."""

import importlib.util
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from egrsd_ds.config.deepspeed_json import load_deepspeed_json
from egrsd_ds.config.model import LoraSettings, ModelSettings
from egrsd_ds.config.rollout import RolloutSettings
from egrsd_ds.config.training import OptimizerSettings
from egrsd_ds.doctor.numerics import require_packed
from egrsd_ds.doctor.outcomes import Failed, Skipped, within
from egrsd_ds.errors import UserError
from egrsd_ds.models.architecture import hidden_size
from egrsd_ds.models.full import FullWeights
from egrsd_ds.models.loading import choose_dtype, load_policy
from egrsd_ds.models.lora import LoraAdapter, new_lora_config
from egrsd_ds.models.packing import Packed, pack
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.source import ModelSource, open_source
from egrsd_ds.models.trainable import Trainable
from egrsd_ds.rollout.protocol import Request, Sampler, SamplingParams
from egrsd_ds.rollout.startup import Colocation, start_sampler
from egrsd_ds.rollout.vllm_process import INSTALL
from egrsd_ds.training.engine import Engine, engine_config, sharded_loading
from egrsd_ds.training.gradients import ShardedGradients
from egrsd_ds.training.health import GAP_LIMIT
from egrsd_ds.world import World

# A stale prefix cache shows only where a prompt fills one of vLLM's blocks, of up to 128 tokens.
_PROMPT_TOKENS, _NEW_TOKENS, _ROWS = 150, 24, 6


@dataclass(frozen=True)
class _Tuning:
    label: str
    open: Callable[[Policy, ModelSource, World], Trainable]
    learning_rate: float  # for one update that shows far above the rounding of bfloat16


def _adapter(policy: Policy, source: ModelSource, world: World) -> Trainable:
    return LoraAdapter(policy, new_lora_config(policy, LoraSettings(lora_rank=16, lora_alpha=32)))


_TUNINGS = {
    "lora": _Tuning("an adapter", _adapter, 2e-3),
    "full": _Tuning("full weights", FullWeights, 1e-3),
}


@dataclass(frozen=True)
class Bench:
    """A small trainer that samples the same long prompts again and again."""

    policy: Policy
    trainable: Trainable
    engine: Engine
    sampler: Sampler
    requests: list[Request]
    learning_rate: float

    def sample(self) -> tuple[Packed, Tensor]:
        """Fresh rollouts, and the sampler's log-probability of each of their tokens."""
        self.sampler.publish(self.trainable.student(), self.engine.updates)
        futures = self.sampler.submit(self.requests)
        self.sampler.wait()
        done = [future.result() for future in futures]
        pairs = [
            (asked.prompt, found.tokens) for asked, found in zip(self.requests, done, strict=True)
        ]
        logprobs = [value for found in done for value in found.logprobs]
        return pack(pairs, self.policy.device), torch.tensor(logprobs)

    @torch.no_grad()
    def score(self, packed: Packed) -> Tensor:
        return self.policy.run(packed, lambda head, x: head.stats(x, packed.tokens)[0]).cpu()

    def update(self, packed: Packed) -> None:
        """A large step away from these rollouts."""
        with self.engine.accumulating():
            self.engine.backward(packed, lambda head, x: head.logprobs(x, packed.tokens).mean())
        self.engine.update(self.learning_rate)


@contextmanager
def bench(
    name: str, model: ModelSettings, deepspeed: str, world: World, tuning: str = "lora"
) -> Iterator[Bench]:
    source, dtype = open_source(model), choose_dtype(model.dtype, world.device)
    config = engine_config(deepspeed, hidden_size(source.config), dtype, 1.0, world)
    with sharded_loading(config):
        policy = load_policy(source, model, world.device, world=world)
    require_packed(policy, model)
    trainable = _TUNINGS[tuning].open(policy, source, world)
    policy.checkpoint_activations()
    rng, symbols = np.random.default_rng(world.rank), source.tokenizer.encode("0123456789+-=")
    prompts = [tuple(rng.choice(symbols, _PROMPT_TOKENS).tolist()) for _ in range(_ROWS)]
    params = SamplingParams(1.1, 0.95, 20)
    requests = [Request(prompt, _NEW_TOKENS, seed, params) for seed, prompt in enumerate(prompts)]
    rollout = RolloutSettings(rollout=name, rollout_batch_size=_ROWS)
    with ExitStack() as cleanup:
        engine = Engine(policy, trainable, config, OptimizerSettings(), world)
        cleanup.callback(engine.close)
        trainable.begin()
        sampler = start_sampler(
            *(name, model, rollout, source, world, cleanup),
            max_length=512,
            weights=[trainable.student()],
            memory_fraction=0.2,
            trainer=Colocation(policy, trainable),
        )
        yield Bench(policy, trainable, engine, sampler, requests, _TUNINGS[tuning].learning_rate)


def check_rollout(name: str, model: ModelSettings, deepspeed: str, world: World) -> str:
    """A line for each tuning."""
    if name == "vllm" and world.any(importlib.util.find_spec("vllm") is None):
        raise Skipped(f"vLLM is not installed; on a GPU it is the faster engine: {INSTALL}")
    untried = {}
    wide = choose_dtype(model.dtype, world.device) == torch.float32
    if name == "vllm" and world.device.type == "cuda" and wide:
        untried["lora"] = "On a GPU, vLLM runs LoRA in bfloat16 only."
    try:
        ShardedGradients.configured(load_deepspeed_json(deepspeed))
    except UserError as refusal:
        untried["full"] = str(refusal)
    if untried.keys() == _TUNINGS.keys():
        raise Skipped(" ".join(untried.values()))
    lines = []
    for key, tuning in _TUNINGS.items():
        if key in untried:
            lines.append(f"not tried with {tuning.label}. {untried[key]}")
            continue
        try:
            with bench(name, model, deepspeed, world, key) as trainer:
                found = _sampled_after_update(trainer, world)
        except Failed as fault:
            raise Failed(f"{fault}, with {tuning.label}") from None
        lines.append(f"with {tuning.label}, {found}")
    return "\n".join(lines)


def _sampled_after_update(trainer: Bench, world: World) -> str:
    """The worst rank decides, so that all go on to the next tuning or none does."""
    first, sampled = trainer.sample()
    before = trainer.score(first)
    gaps = [(before - sampled).abs().mean()]
    trainer.update(first)
    moved = (trainer.score(first) - before).abs().mean()
    second, sampled = trainer.sample()
    gaps.append((trainer.score(second) - sampled).abs().mean())
    ranks = torch.tensor(world.all_gather([float(moved), *map(float, gaps)]))
    least, largest = float(ranks[:, 0].min()), float(ranks[:, 1:].max())
    limit = GAP_LIMIT[str(trainer.policy.dtype).removeprefix("torch.")]
    if not least > 4 * limit:
        raise Failed(f"DeepSpeed's update moved the log-probabilities by only {least:.1e} nats")
    gap = within(largest, limit, "sampler and trainer differ by")
    return f"an update moved log-probabilities by {least:.2g} nats; {gap}"
