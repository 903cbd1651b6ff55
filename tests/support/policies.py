"""A loaded policy and its sampler, with no trainer around them."""

import functools
from contextlib import ExitStack
from dataclasses import replace

import torch

from egrsd_ds.config.model import ModelSettings
from egrsd_ds.config.rollout import RolloutSettings
from egrsd_ds.models.adapter_weights import SavedAdapter
from egrsd_ds.models.loading import load_policy
from egrsd_ds.models.source import open_source
from egrsd_ds.rollout import startup
from egrsd_ds.rollout.startup import Colocation, start_sampler
from egrsd_ds.world import World, join_world

ALONE = World(rank=0, size=1, local_size=1, device=torch.device("cpu"))


def open_policy(folder, device="cpu", **settings):
    model = ModelSettings(model=folder, **settings)
    source = open_source(model)
    policy = load_policy(source, model, torch.device(device))
    return source, policy


def complete(sampler, requests, params, *, base=False):
    futures = sampler.submit([replace(each, params=params, base=base) for each in requests])
    sampler.wait()
    return [future.result() for future in futures]


def complete_until(stop, sampler, requests, params):
    """The completions by index, in the order in which they ended, until `stop(those so far)`."""
    done = {}

    def keep(index, future):
        if not future.cancelled():
            done[index] = future.result()

    for index, future in enumerate(sampler.submit([replace(r, params=params) for r in requests])):
        future.add_done_callback(functools.partial(keep, index))
    sampler.wait(lambda: stop(done))
    return done


def beside_trainer(name, source, policy, adapter, cleanup, max_length, **settings):
    """The sampler that a trainer gets, with its adapter published."""
    model = ModelSettings(dtype=str(policy.dtype).removeprefix("torch."))
    sampler = start_sampler(
        *(name, model, RolloutSettings(**settings), source, join_world(), cleanup),
        max_length=max_length,
        weights=[adapter],
        memory_fraction=0.4,
        trainer=Colocation(policy, adapter),
    )
    sampler.publish(adapter, 0)
    return sampler


def alone(folder="demo", adapters=(), *, rollout="vllm", max_length=300, **options):
    """The sampler that an evaluation gets. It stays open until the next vLLM starts."""
    model, world = ModelSettings(model=folder), join_world()
    return start_sampler(
        startup.choose_rollout(rollout, world),
        *(model, RolloutSettings(rollout=rollout), open_source(model), world, ExitStack()),
        max_length=max_length,
        weights=[SavedAdapter(adapter, world) for adapter in adapters],
        **options,
    )
