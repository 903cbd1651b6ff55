"""A rollout engine against the trainer, before and after a real DeepSpeed update."""

import importlib.util
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from egrsd_ds.config.model import LoraSettings, ModelSettings
from egrsd_ds.config.rollout import RolloutSettings
from egrsd_ds.config.training import OptimizerSettings
from egrsd_ds.doctor.numerics import require_packed
from egrsd_ds.doctor.outcomes import Failed, Skipped, within
from egrsd_ds.models.architecture import hidden_size
from egrsd_ds.models.loading import choose_dtype, load_policy
from egrsd_ds.models.lora import LoraAdapter, new_lora_config
from egrsd_ds.models.packing import Packed, pack
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.source import open_source
from egrsd_ds.rollout.protocol import Request, Sampler, SamplingParams
from egrsd_ds.rollout.startup import Colocation, start_sampler
from egrsd_ds.rollout.vllm_process import INSTALL
from egrsd_ds.training.engine import Engine, engine_config, sharded_loading
from egrsd_ds.training.health import GAP_LIMIT
from egrsd_ds.world import World

# A stale prefix cache shows only where a prompt fills one of vLLM's blocks, of up to 128 tokens.
_PROMPT_TOKENS, _NEW_TOKENS, _ROWS = 150, 24, 6
_LEARNING_RATE = 2e-3


@dataclass(frozen=True)
class Bench:
    """A small trainer that samples the same long prompts again and again."""

    policy: Policy
    adapter: LoraAdapter
    engine: Engine
    sampler: Sampler
    requests: list[Request]

    def sample(self) -> tuple[Packed, Tensor]:
        """Fresh rollouts, and the sampler's log-probability of each of their tokens."""
        self.sampler.publish(self.adapter, self.engine.updates)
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
        self.engine.update(_LEARNING_RATE)


@contextmanager
def bench(name: str, model: ModelSettings, deepspeed: str, world: World) -> Iterator[Bench]:
    source, dtype = open_source(model), choose_dtype(model.dtype, world.device)
    config = engine_config(deepspeed, hidden_size(source.config), dtype, 1.0, world)
    with sharded_loading(config):
        policy = load_policy(source, model, world.device, world=world)
    require_packed(policy, model)
    adapter = LoraAdapter(
        policy, new_lora_config(policy, LoraSettings(lora_rank=16, lora_alpha=32))
    )
    policy.checkpoint_activations()
    rng, symbols = np.random.default_rng(world.rank), source.tokenizer.encode("0123456789+-=")
    prompts = [tuple(rng.choice(symbols, _PROMPT_TOKENS).tolist()) for _ in range(_ROWS)]
    params = SamplingParams(1.1, 0.95, 20)
    requests = [Request(prompt, _NEW_TOKENS, seed, params) for seed, prompt in enumerate(prompts)]
    rollout = RolloutSettings(rollout=name, rollout_batch_size=_ROWS)
    with ExitStack() as cleanup:
        engine = Engine(policy, adapter, config, OptimizerSettings(), world)
        cleanup.callback(engine.close)
        sampler = start_sampler(
            *(name, model, rollout, source, world, cleanup),
            max_length=512,
            weights=[adapter],
            memory_fraction=0.2,
            trainer=Colocation(policy, adapter),
        )
        yield Bench(policy, adapter, engine, sampler, requests)


def check_rollout(name: str, model: ModelSettings, deepspeed: str, world: World) -> str:
    if name == "vllm":
        if world.any(importlib.util.find_spec("vllm") is None):
            raise Skipped(f"vLLM is not installed; on a GPU it is the faster engine: {INSTALL}")
        if world.device.type == "cuda" and choose_dtype(model.dtype, world.device).itemsize == 4:
            raise Skipped("on a GPU, vLLM runs LoRA in bfloat16 only")
    with bench(name, model, deepspeed, world) as trainer:
        first, sampled = trainer.sample()
        before = trainer.score(first)
        gaps = [(before - sampled).abs().mean()]
        trainer.update(first)
        moved = float((trainer.score(first) - before).abs().mean())
        second, sampled = trainer.sample()
        gaps.append((trainer.score(second) - sampled).abs().mean())
        limit = GAP_LIMIT[str(trainer.policy.dtype).removeprefix("torch.")]
    if not moved > 4 * limit:
        raise Failed(f"DeepSpeed's update moved the log-probabilities by only {moved:.1e} nats")
    gap = within(float(torch.stack(gaps).max()), limit, "sampler and trainer differ by")
    return f"an update moved log-probabilities by {moved:.2g} nats; {gap}"
