"""The head and packed attention on this device, against plain fp64 on the host."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from transformers import AutoModelForCausalLM

from egrsd_ds.config.model import ModelSettings
from egrsd_ds.doctor.outcomes import Failed, within
from egrsd_ds.head.output import Head
from egrsd_ds.models.loading import choose_dtype, load_policy
from egrsd_ds.models.packing import pack
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.source import open_source
from egrsd_ds.world import World

# Relative errors that rounding explains.
_HEAD_LIMIT = {torch.float32: 1e-4, torch.bfloat16: 2e-2}
_ATTENTION_LIMIT = {torch.float32: 1e-3, torch.bfloat16: 1e-1}
_LENGTHS = (150, 2, 37, 70, 9)


def check_head(model: ModelSettings, world: World) -> str:
    dtype, generator = choose_dtype(model.dtype, world.device), torch.Generator().manual_seed(0)
    student, teacher, weight = (
        (0.5 * torch.randn(rows, 96, generator=generator)).to(dtype) for rows in (200, 200, 5003)
    )
    tokens = torch.randint(len(weight), (len(student),), generator=generator)

    plain = student.double().requires_grad_()
    own, other = ((x @ weight.double().T).log_softmax(-1) for x in (plain, teacher.double()))
    picked = own.gather(1, tokens[:, None])[:, 0]
    divergence = (other.exp() * (other - own)).sum(-1)
    entropy = -(own.exp() * own).sum(-1)
    expected = [picked, picked, entropy, divergence, *_gradients([picked, divergence], plain)]

    hidden, tokens = student.to(world.device).requires_grad_(), tokens.to(world.device)
    head = Head(weight.to(world.device), memory_mb=1)  # so little that it takes many tiles
    picked = head.logprobs(hidden, tokens)
    divergence = head.divergence(hidden, teacher.to(world.device), kind="forward_kl")
    stats = head.stats(hidden, tokens)
    found = [picked, *stats, divergence, *_gradients([picked, divergence], hidden)]
    return within(_error(found, expected), _HEAD_LIMIT[dtype], "values and gradients differ by")


def require_packed(policy: Policy, model: ModelSettings) -> None:
    """A run would fall back and be slow. With the built-in model, this machine is at fault."""
    if policy.packed_path is None and model.attention != "native":
        raise Failed(f"the model left the packed path, since {policy.fallback_reason}")


def check_attention(model: ModelSettings, world: World) -> str:
    source, rng = open_source(model), np.random.default_rng(0)
    policy = load_policy(source, model, world.device)
    require_packed(policy, model)
    rows = [rng.choice(source.tokenizer.encode("0123456789+-="), n).tolist() for n in _LENGTHS]
    packed = pack([(row[:1], row[1:]) for row in rows], world.device)
    table = policy.model.get_input_embeddings().weight.requires_grad_()
    logits = policy.run(packed, Head.logits)

    plain = AutoModelForCausalLM.from_pretrained(
        source.location, dtype=policy.dtype, attn_implementation="eager"
    ).double()
    alone = torch.cat([plain(input_ids=torch.tensor([row[:-1]])).logits[0] for row in rows])
    found = [logits, *_gradients([logits.square()], table)]
    expected = [alone, *_gradients([alone.square()], plain.get_input_embeddings().weight)]
    what = f"{policy.attention}: logits and gradients differ by"
    return within(_error(found, expected), _ATTENTION_LIMIT[policy.dtype], what)


def _gradients(outputs: Sequence[Tensor], source: Tensor) -> list[Tensor]:
    return [torch.autograd.grad(output.sum(), source, retain_graph=True)[0] for output in outputs]


@torch.no_grad()
def _error(found: Sequence[Tensor], expected: Sequence[Tensor]) -> float:
    """The largest relative distance within a pair."""
    pairs = zip(found, expected, strict=True)
    return float(torch.stack([(a.cpu().double() - b).norm() / b.norm() for a, b in pairs]).max())
