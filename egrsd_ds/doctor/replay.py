"""Replayed decoding steps on this device, against one pass over the tokens that they sampled."""

import torch

from egrsd_ds.config.model import ModelSettings
from egrsd_ds.doctor.numerics import require_packed
from egrsd_ds.doctor.outcomes import Failed, Skipped, within
from egrsd_ds.models.loading import load_policy
from egrsd_ds.models.packing import pack
from egrsd_ds.models.source import open_source
from egrsd_ds.rollout.decoding import Decoder
from egrsd_ds.rollout.protocol import Completion, Request, SamplingParams
from egrsd_ds.rollout.scratch import Scratch, decoding_head, lean_layers, sibling_layers
from egrsd_ds.training.health import GAP_LIMIT
from egrsd_ds.world import World

_LENGTHS = (30, 40, 190, 200)  # so that rows leave, and it records again


@torch.no_grad()
def check_replay(model: ModelSettings, world: World) -> str:
    source = open_source(model)
    policy = load_policy(source, model, world.device)
    require_packed(policy, model)
    if policy.packed_path is None:
        raise Skipped("--attention native decodes with the model's own code")
    prompt, rows = tuple(source.tokenizer.encode("3+9-4+7=")), len(_LENGTHS)
    requests = [Request(prompt[row:], length, row) for row, length in enumerate(_LENGTHS)]
    scratch = Scratch(rows, max(_LENGTHS), spare=2**30)
    decoder = Decoder(policy, requests, SamplingParams(), (), rows, bool, decoding_head(scratch))
    done: dict[int, Completion] = {}
    with lean_layers(sibling_layers(policy), scratch, adapted=False):
        decoder.run(done.__setitem__, bool)
    if decoder.replayer.fallback_reason:
        raise Failed(f"decoding steps are not replayed, since {decoder.replayer.fallback_reason}")

    packed = pack([(requests[row].prompt, own.tokens) for row, own in done.items()], world.device)
    scored = policy.run(packed, lambda head, hidden: head.logprobs(hidden, packed.tokens))
    sampled = torch.tensor([value for own in done.values() for value in own.logprobs])
    how = "a CUDA graph" if world.device.type == "cuda" else "a list of operators"
    return within(
        float((scored.cpu() - sampled).abs().mean()),
        GAP_LIMIT[str(policy.dtype).removeprefix("torch.")],
        f"{decoder.replayer.replayed} steps replayed as {how} differ from one pass by",
    )
