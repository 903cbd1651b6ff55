"""Chooses how a model is computed, by holding each way to the model's own forward pass.

1. The model runs two short sequences alone, as anyone would run it. That is the reference.
2. The tiled head must give its logits. What did not run is a tower, and is taken out.
3. The packed path must give its hidden states, in training and in decoding.
4. Failing that, the general path must. Failing that too, the model is refused.

In float32 the logits may differ by 1e-4 of their spread on a CPU, and by 5e-3 on a GPU. In bfloat16
they may differ by 0.1 on average. That could hide a small leak between packed sequences, so in
bfloat16 the check also changes one sequence and looks for a change in the next.
"""

import gc
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from egrsd_ds.errors import UserError, first_line
from egrsd_ds.head.output import Head
from egrsd_ds.internals import torch as torch_internals
from egrsd_ds.models.architecture import is_multimodal
from egrsd_ds.models.kv_cache import KVCache
from egrsd_ds.models.layer_types import Unsupported, inspect_layers
from egrsd_ds.models.output_layer import TEST_LOGITS
from egrsd_ds.models.packed_path import PackedPath
from egrsd_ds.models.packing import pack
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.sharding import gathering_by_layer, is_sharded
from egrsd_ds.models.structure import (
    find_output_layer,
    find_towers,
    has_fused_experts,
    recording_calls,
    set_attention,
)
from egrsd_ds.world import World

# Real text, on which pretrained weights are at their least sensitive to rounding.
_TEXTS = (
    "A train leaves the station at nine and travels sixty miles in each hour. How far has it "
    "gone by noon?",
    "We add the two numbers first, and then we divide their sum by two to find the mean.",
)
_LENGTHS = (21, 13)
_SAMPLED_LOGITS = 256
# Distances between logits that rounding explains, relative to their spread. In fp32 the limit is
# for each position, and a GPU's kernels may use TF32. In bf16 it is for the mean, since a rounding
# can send one token to another expert.
_LIMIT = {"cpu": 1e-4, "cuda": 5e-3, "bfloat16": 0.1}
_LEAK_LIMIT = {"dense": 1e-3, "experts": 0.02}


@dataclass(frozen=True)
class Reference:
    """What the model's own forward pass gave for two sequences."""

    sequences: tuple[list[int], list[int]]
    hidden: tuple[Tensor, Tensor]  # the output layer's input, [length, D] each
    rows: Tensor  # some of the output matrix, in fp32 and centred, through which states compare

    def distances(self, found: Tensor, expected: Tensor) -> Tensor:
        gap, spread = ((x.float() @ self.rows.T).norm(dim=1) for x in (found - expected, expected))
        return gap / spread.clamp(min=1e-20)


@torch.no_grad()
def choose_path(policy: Policy, tokenizer: Any, attention: str, world: World | None = None) -> None:
    """Leave `policy` on the fastest path that is right, on every rank of `world`.

    The path shapes how a batch is split, so if any rank needs the general one, all take it.
    """
    own = policy.attention
    with _refusing(policy), gathering_by_layer(policy, policy.layers()):
        reference = policy.reference = _take_reference(policy, tokenizer)
        policy.fallback_reason = "--attention native asks for it"
        if attention != "native":
            policy.fallback_reason = _failure_of(
                _try_packed, policy, reference, attention == "flash"
            )
        if world is not None:
            reasons = world.all_gather(policy.fallback_reason)
            policy.fallback_reason = next(filter(None, reasons), "")
        if policy.fallback_reason:
            if policy.packed_path is not None:
                policy.packed_path.remove()
                policy.packed_path = None
            set_attention(policy.model, own)
            policy.caches = True
            if _failure_of(_check_own_decoding, policy, reference):
                policy.caches = False
                _check_own_decoding(policy, reference)
            _check_pass(policy, reference)


@torch.no_grad()
def check_wrapped(policy: Policy) -> None:
    """Check again, once PEFT and DeepSpeed have been at the model. The adapter must be new."""
    with _refusing(policy):
        _check_pass(policy, policy.reference)


def describe_path(policy: Policy) -> str:
    """For a run's first lines."""
    if policy.packed_path is None:
        slow = "" if policy.caches else " Its cache gives other logits, so sampling does without."
        return f"General path (the model's own forward pass), since {policy.fallback_reason}.{slow}"
    kinds = sorted({type(layer).__name__ for layer in policy.packed_path.layer_types.recurrent})
    apart = f", with {' and '.join(kinds)} run on one sequence at a time" if kinds else ""
    return f"Packed path{apart}, since it gave the model's own logits."


@contextmanager
def _refusing(policy: Policy) -> Iterator[None]:
    try:
        with _as_unsupported():
            yield
    except Unsupported as error:
        raise UserError(
            f"{type(policy.model).__name__} is not supported: {error}."
        ) from error.__cause__


@contextmanager
def _as_unsupported() -> Iterator[None]:
    try:
        yield
    except (Unsupported, UserError, MemoryError, torch.OutOfMemoryError, dist.DistError):
        raise
    except Exception as error:  # a model's code may raise anything
        if "allocate memory" in str(error):
            raise
        cause = f"{type(error).__name__}: {first_line(error).rstrip('.')}"
        raise Unsupported(f"a pass over plain text failed ({cause})") from error


def _failure_of(attempt: Callable[..., None], *arguments: Any) -> str:
    try:
        with _as_unsupported():
            attempt(*arguments)
    except Unsupported as error:
        return str(error)
    return ""


def _take_reference(policy: Policy, tokenizer: Any) -> Reference:
    model, output, device = policy.model, policy.output, policy.device
    first, second = (
        [token % output.width for token in tokenizer.encode(text) * length][:length]
        for text, length in zip(_TEXTS, _LENGTHS, strict=True)
    )

    def alone(tokens: list[int]) -> Tensor:
        return model(input_ids=torch.tensor([tokens], device=device), use_cache=False).logits[0]

    seen: list[Tensor] = []
    layer = find_output_layer(model)
    assert layer is not None
    with (
        _keeping_weights(model),
        torch.enable_grad(),  # to see where the model turns it off, as for a sparse selection
        recording_calls(model, torch.is_grad_enabled) as policy.called,
        recording_calls(model) as called,
        layer.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0][0])),
    ):
        logits = alone(first).float()
    if len(seen) != 1 or seen[0].shape[:-1] != (len(first),):
        raise Unsupported("its output layer does not run once on each token")
    with output.tapped(device, torch.tensor(TEST_LOGITS, device=device)) as tap:
        output.calibrate(alone(second))
    _check_head(output(seen[0], Head.logits), logits, policy.dtype)
    if is_multimodal(model.config):
        policy.towers = find_towers(model, called)
        for name in policy.towers:
            model.set_submodule(name, nn.Module())
            vars(model.get_submodule(name)).update(device=device, dtype=policy.dtype)  # some ask

    rows = output.weight[:: max(output.width // _SAMPLED_LOGITS, 1)].float()
    assert tap.hidden is not None
    return Reference((first, second), (seen[0], tap.hidden[0]), rows - rows.mean(0))


@contextmanager
def _keeping_weights(model: nn.Module) -> Iterator[None]:
    """Weights that a pass has rescaled would be exported so, and ZeRO-3 would lose the change."""
    before = [
        (w, torch_internals.version(w), w.detach().flatten()[:8].clone())
        for w in model.parameters()
    ]
    yield
    for weight, version, start in before:
        if torch_internals.version(weight) != version and not (
            len(start) and weight.flatten()[:8].equal(start)
        ):
            raise Unsupported("its forward pass changes its own weights")


def _check_head(ours: Tensor, own: Tensor, dtype: torch.dtype) -> None:
    if own.isnan().any() or own.isposinf().any():
        raise Unsupported("its own logits are not finite")
    ours = nn.functional.pad(ours, (0, own.shape[1] - ours.shape[1]), value=-torch.inf)
    allowed = own > -1e4
    limit = max(4 * torch.finfo(dtype).eps, 1e-4) * own[allowed].abs().max()
    if not (allowed.equal(ours > -1e4) and (ours - own)[allowed].abs().max() <= limit):
        raise Unsupported("its logits are more than a matrix with a bias, a scale and a soft cap")


def _try_packed(policy: Policy, reference: Reference, flash: bool) -> None:
    ids = torch.tensor([reference.sequences[1]], device=policy.device)
    found = inspect_layers(
        policy.model, lambda: policy(lambda head, hidden: None, {"input_ids": ids})
    )
    policy.packed_path = PackedPath(policy.model, found, flash=flash)
    packed = _check_pass(policy, reference)
    if policy.dtype != torch.float32:
        _check_no_leak(policy, reference, packed)
    _check_our_decoding(policy, reference)
    if policy.shares_prompts:
        _check_shared_prompt(policy, reference)


def _states(policy: Policy, sequences: Sequence[list[int]]) -> Tensor:
    """The output layer's input at every token."""
    packed = pack([(tokens[:1], [*tokens[1:], 0]) for tokens in sequences], policy.device)
    return policy.run(packed, lambda head, hidden: _unscaled(policy, hidden))


def _unscaled(policy: Policy, hidden: Tensor) -> Tensor:
    return hidden.float() / policy.output.scale


def _check_pass(policy: Policy, reference: Reference) -> Tensor:
    (first, second), (of_first, of_second) = reference.sequences, reference.hidden
    found = _states(policy, [second, first[:2], first])
    expected = torch.cat([of_second, of_first[:2], of_first])
    what = "packed sequences give" if policy.packed_path else "a prefix or a padded row gives"
    _compare(policy, reference, found, expected, what)
    return found


def _check_no_leak(policy: Policy, reference: Reference, before: Tensor) -> None:
    """bf16's rounding could hide a leak. But with the same shapes, the rounding is the same."""
    first, second = reference.sequences
    after = _states(policy, [second[::-1], second[3:5], first])
    start = slice(-len(first), 4 - len(first))
    leak = _agreed(policy, reference.distances(after[start], before[start]).mean())
    if not leak <= _LEAK_LIMIT["experts" if has_fused_experts(policy.model) else "dense"]:
        raise Unsupported(f"one packed sequence changes the logits of the next, by {leak:.2g}")


def _check_shared_prompt(policy: Policy, reference: Reference) -> None:
    (first, second), (of_first, _) = reference.sequences, reference.hidden
    cut = len(first) // 2
    pairs = [(first[:cut], second[:3]), (first[:cut], [*first[cut:], 0])]
    packed = pack(pairs, policy.device, share=True)
    found = policy.run(packed, lambda head, hidden: _unscaled(policy, hidden))
    _compare(policy, reference, found[3:], of_first[cut - 1 :], "a shared prompt gives")


def _check_our_decoding(policy: Policy, reference: Reference) -> None:
    """Three rows at different positions, one of them with nothing before it."""
    (first, second), (of_first, of_second) = reference.sequences, reference.hidden
    device, cache = policy.device, KVCache(slots=3, longest=len(first))
    start = len(first) - 2
    packed = pack([(first[:start], ()), (second[:1], ())], device)
    owners = torch.tensor([2] * start + [1], device=device)
    cache.aim(owners, packed.positions[0], start, decoding=False)
    policy.run(packed, lambda head, hidden: None, cache)
    for step in range(2):
        tokens = [first[step], second[1 + step], first[start + step]]
        ids, positions = torch.tensor([tokens, [step, 1 + step, start + step]], device=device)
        cache.aim(torch.arange(3, device=device), positions, start + step + 1, decoding=True)
        with _keeping_called(policy):
            found = policy.next_logits(ids, positions, cache, lambda _, x: _unscaled(policy, x))
        expected = torch.stack([of_first[step], of_second[1 + step], of_first[start + step]])
        _compare(policy, reference, found, expected, "decoding from our cache gives")
    policy.cache_bytes = cache.row_bytes()


def _check_own_decoding(policy: Policy, reference: Reference) -> None:
    length = _LENGTHS[1]
    ids = torch.tensor([tokens[:length] for tokens in reference.sequences], device=policy.device)
    past: dict[str, Any] = {}
    sizes = []
    for start, stop in ((0, length - 2), (length - 2, length - 1), (length - 1, length)):
        with _keeping_called(policy):
            found = policy.extend(ids[:, start:stop], past, lambda _, x: _unscaled(policy, x))
        expected = torch.stack([hidden[stop - 1] for hidden in reference.hidden])
        _compare(policy, reference, found, expected, "the start of a text, run alone, gives")
        sizes.append(_tensor_bytes(past) // len(ids))
    policy.cache_bytes = max(sizes[2] - sizes[1], 0), sizes[2]


@contextmanager
def _keeping_called(policy: Policy) -> Iterator[None]:
    """A projection whose matrix decoding reads directly would sample without its adapter."""
    with recording_calls(policy.model) as called:
        yield
    policy.called = called & (policy.called or set())


def _tensor_bytes(root: Any) -> int:
    """Of the tensors in a cache of any class."""
    total, seen, waiting = 0, set(), [root]
    while waiting:
        item = waiting.pop()
        if id(item) not in seen and not isinstance(item, type | nn.Module) and not callable(item):
            seen.add(id(item))
            total += item.nbytes if isinstance(item, Tensor) else 0
            waiting += [] if isinstance(item, Tensor) else gc.get_referents(item)
    return total


def _compare(
    policy: Policy, reference: Reference, found: Tensor, expected: Tensor, what: str
) -> None:
    distances = reference.distances(found, expected)
    if policy.dtype == torch.float32:
        error, limit = distances.max(), _LIMIT[policy.device.type]
    else:
        error, limit = distances.mean(), _LIMIT["bfloat16"]
    if not (distance := _agreed(policy, error)) <= limit:
        raise Unsupported(f"{what} other logits than its own forward pass, by {distance:.2g}")


def _agreed(policy: Policy, error: Tensor) -> float:
    """Ranks that share the weights must take one path, or each would wait for the other."""
    error = error.nan_to_num(torch.inf)
    if is_sharded(policy):
        dist.all_reduce(error, dist.ReduceOp.MAX)
    return float(error)
