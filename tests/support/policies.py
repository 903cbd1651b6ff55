"""A loaded policy and its sampler, with no trainer around them."""

import torch

from egrsd_ds.config.model import ModelSettings
from egrsd_ds.models.loading import load_policy
from egrsd_ds.models.source import open_source
from egrsd_ds.world import World

ALONE = World(rank=0, size=1, local_size=1, device=torch.device("cpu"))


def open_policy(folder, device="cpu", **settings):
    model = ModelSettings(model=folder, **settings)
    source = open_source(model)
    policy = load_policy(source, model, torch.device(device))
    return source, policy


def complete(sampler, requests, distribution, **options):
    done = {}
    sampler.generate(requests, distribution, done.__setitem__, **options)
    return [done[index] for index in range(len(requests))]
