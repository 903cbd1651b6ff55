"""A plain transformers model as `ModelWeights`, and as the oracle for what is sampled from it."""

import random
import sys
from contextlib import ExitStack

import torch
from transformers.core_model_loading import revert_weight_conversion

from egrsd_ds.config.model import ModelSettings
from egrsd_ds.config.rollout import RolloutSettings
from egrsd_ds.models.source import open_source
from egrsd_ds.rollout.protocol import Request, SamplingParams
from egrsd_ds.rollout.startup import start_sampler
from egrsd_ds.world import join_world
from tests.support import oracle
from tests.support.policies import complete

# Longer than a block of vLLM's cache on a CPU, so that a stale prefix would be used.
REQUESTS = [Request(tuple(random.Random(i).choices(range(20, 99), k=140)), 5, i) for i in range(2)]


class PlainWeights:
    def __init__(self, folder):
        self.folder, self.model = folder, oracle.plain_model(folder)
        self.version = self.begun = self.ended = 0
        self.edit = dict  # of the tensors by name, before they are streamed

    def stream(self):
        self.begun += 1
        tensors = self.model.state_dict()
        for tied in self.model.all_tied_weights_keys:
            del tensors[tied]
        for name, tensor in self.edit(revert_weight_conversion(self.model, tensors)).items():
            lent = tensor.float()
            yield name, lent
            lent.fill_(torch.nan)  # it holds only until the next is asked for
        self.ended += 1

    @torch.no_grad()
    def update(self):
        self.version += 1
        generator = torch.Generator().manual_seed(self.version)
        for weight in self.model.parameters():
            weight += 0.02 * torch.randn(weight.shape, generator=generator)

    def start(self, cleanup, **options):
        model, world = ModelSettings(model=self.folder, dtype="float32"), join_world()
        rollout = RolloutSettings(rollout="vllm", rollout_batch_size=4)
        parts = "vllm", model, rollout, open_source(model), world, cleanup
        return start_sampler(*parts, max_length=160, weights=[self], **options)

    def gap_after_an_update(self, sampler):
        self.update()
        sampler.publish(self, self.version)
        return gap(self.model, sampler)


@torch.no_grad()
def distance(model, request, done):
    logs = oracle.log_distribution(model, request.prompt, done.tokens)
    return float((oracle.picked(logs, done.tokens) - torch.tensor(done.logprobs)).abs().max())


def gap(model, sampler, base=False):
    """The largest distance between the sampler's log-probabilities and the model's."""
    done = complete(sampler, REQUESTS, SamplingParams(), base=base)
    return float(
        torch.tensor([distance(model, *x) for x in zip(REQUESTS, done, strict=True)]).max()
    )


def gaps_over_updates(folder, **options):
    """After each of three updates, then for the untrained model, and for the student again."""
    weights = PlainWeights(folder)
    with ExitStack() as cleanup:
        sampler = weights.start(cleanup, **options)
        gaps = [weights.gap_after_an_update(sampler) for _ in range(3)]
        gaps.append(gap(oracle.plain_model(folder), sampler, base=True))
        return [*gaps, gap(weights.model, sampler)]


if __name__ == "__main__":  # vLLM's multimodal models need a process that has torchvision
    for folder in sys.argv[1:]:
        gaps = gaps_over_updates(folder)
        assert all(each < 1e-4 for each in gaps), (folder, gaps)
