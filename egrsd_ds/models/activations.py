"""Keeps a pass's activations while there is room for them, and recomputes the rest in backward.

Neither choice changes the gradient. transformers' own switch would need training mode.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint
from transformers import Cache

from egrsd_ds.config.training import LayoutSettings
from egrsd_ds.head.tiles import workspace_bytes
from egrsd_ds.models.architecture import hidden_size
from egrsd_ds.models.packed_path import PackedPath

T = TypeVar("T")

# A pass over more tokens keeps nothing, and takes each MLP a tile at a time.
LONG_PASS = {"cpu": 4096, "cuda": 16384}
MLP_TILE = {"cpu": 1024, "cuda": 4096}
MICRO_BATCH_TOKENS = {"cpu": 2048, "cuda": 16384}
_FEWEST_CPU_TOKENS = 256  # with fewer, the products slow down
_CPU_ACTIVATIONS = 768 << 20  # bytes
_SPARE_SHARE = 0.5  # of the memory that a pass with full recomputation would leave free
_LAYER_STATES = 32  # about so many hidden states' worth is what a layer keeps for each token
_BACKWARD_LAYERS = 3  # a layer's backward pass peaks below this multiple of what it kept


def layer_bytes(config: Any, itemsize: int) -> int:
    """A rule of thumb for what one layer keeps for each token."""
    return _LAYER_STATES * hidden_size(config) * itemsize


def token_budget(layout: LayoutSettings, device: str, config: Any, group_size: int) -> int:
    """The most tokens in a micro-batch. On a CPU a large one pays only if it shares prompts."""
    if layout.micro_batch_tokens or device != "cpu" or group_size > 1:
        return layout.micro_batch_tokens or MICRO_BATCH_TOKENS[device]
    per_token = layer_bytes(config, 4) * (getattr(config, "num_hidden_layers", None) or 1)
    return min(max(_CPU_ACTIVATIONS // per_token, _FEWEST_CPU_TOKENS), MICRO_BATCH_TOKENS[device])


def working_bytes(config: Any, itemsize: int, layers: int, tokens: int, device: str) -> int:
    """A generous bound on what a pass takes when it recomputes every layer."""
    inputs = layers * hidden_size(config) * itemsize
    per_token = inputs + _BACKWARD_LAYERS * layer_bytes(config, itemsize)
    return tokens * per_token + workspace_bytes(device)


def room_for_gradients(sizes: Sequence[int], ranks: int) -> int:
    """Bytes that a backward pass may allocate for the gradients of tensors of these sizes.

    That is a rank's fp32 share, and the largest gradient twice, as tied embeddings have it.
    """
    return torch.float32.itemsize * (sum(sizes) // ranks + 2 * max(sizes))


def keepable_bytes(free: float, working: float, tokens: int, device: str) -> float:
    return 0 if tokens > LONG_PASS[device] else max(_SPARE_SHARE * (free - working), 0)


class Recomputation:
    """Activation checkpointing for `layers`. Call `begin` before each pass that has a gradient."""

    def __init__(self, layers: Sequence[nn.Module], path: PackedPath | None) -> None:
        self._path, self._room, self._largest = path, 0.0, 0
        self.kept_layers = 0  # in the last pass
        for layer in layers:
            layer.forward = functools.partial(self._layer, layer, layer.forward)
            for part in _mlps(layer, path) if path is not None else ():
                part.forward = functools.partial(_tiled, part.forward)

    def begin(self, room: float, expected: int) -> None:
        """The pass may keep `room` bytes. A layer counts as `expected` until one takes more."""
        self._room, self._largest, self.kept_layers = room, expected, 0

    def _layer(self, layer: nn.Module, forward: Callable[..., T], /, *args: Any, **named: Any) -> T:
        # A model may make a cache though it was told not to, and a replay would add to it again.
        cached = any(isinstance(given, Cache) for given in (*args, *named.values()))
        if cached or not torch.is_grad_enabled():
            return forward(*args, **named)
        if self._room > self._largest:
            return self._keeping(layer, functools.partial(forward, *args, **named))
        path = self._path
        own = path.current if path else None

        def replayed(*args: Any) -> T:
            if path is not None and own is not None:  # in backward its pass is over
                path.current = own
            return forward(*args, **named)

        return checkpoint(replayed, *args, use_reentrant=False, preserve_rng_state=False)

    def _keeping(self, layer: nn.Module, forward: Callable[[], T]) -> T:
        """Count what autograd really saves, which no formula knows for every architecture."""
        sizes = {id(weight.untyped_storage()): 0 for weight in layer.parameters()}

        def note(saved: Tensor) -> Tensor:
            storage = saved.untyped_storage()
            sizes.setdefault(id(storage), storage.nbytes())
            return saved.detach()

        with torch.autograd.graph.saved_tensors_hooks(note, lambda saved: saved):
            output = forward()
        kept = sum(sizes.values())
        self._room, self._largest = self._room - kept, max(self._largest, kept)
        self.kept_layers += 1
        return output


def _mlps(layer: nn.Module, path: PackedPath) -> list[nn.Module]:
    """On the packed path, whatever is neither attention nor recurrent treats each token alone."""
    mixing = {*path.layer_types.sliding_windows, *path.layer_types.recurrent}
    return [
        part
        for part in layer.children()
        if len([*part.children()]) > 1
        and not hasattr(part, "base_layer")
        and mixing.isdisjoint(part.modules())
    ]


def _tiled(forward: Callable[..., Any], /, *args: Any, **named: Any) -> Any:
    x = args[0] if len(args) == 1 and not named else None
    if not isinstance(x, Tensor) or x.dim() != 3 or x.shape[1] <= LONG_PASS.get(x.device.type, 1e9):
        return forward(*args, **named)
    run = forward
    if torch.is_grad_enabled():
        run = functools.partial(checkpoint, forward, use_reentrant=False, preserve_rng_state=False)
    first, *rest = x.split(MLP_TILE[x.device.type], dim=1)
    output = run(first)
    several = type(output) is tuple  # such as a router's scores beside the states
    axes = [_token_axis(part, first) for part in (output if several else (output,))]
    if None in axes:
        del output
        return forward(x)
    tiles = [output, *map(run, rest)]
    columns = zip(*tiles, strict=True) if several else [tiles]
    joined = [
        None if parts[0] is None else torch.cat(list(parts), axis or 0)
        for parts, axis in zip(columns, axes, strict=True)
    ]
    return tuple(joined) if several else joined[0]


def _token_axis(result: Any, tile: Tensor) -> int | None:
    """Along which the tiles' results join. None for one that is not by token, such as a mean."""
    if not isinstance(result, Tensor):
        return 0 if result is None else None
    if result.shape[:2] == tile.shape[:2]:
        return 1
    return 0 if len(tile) == 1 and result.shape[:1] == tile.shape[1:2] else None
