"""Writes a running model as transformers would save it, with one layer whole at a time."""

import copy
import itertools
import json
import tempfile
from collections import deque
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import save_file
from torch import Tensor
from transformers.core_model_loading import revert_weight_conversion
from transformers.dynamic_module_utils import custom_object_save

from egrsd_ds.internals.transformers import forget_unused_conversions
from egrsd_ds.models.base_extras import INDEX, WEIGHTS, unloaded_weights
from egrsd_ds.models.base_files import keep_base_files
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.sharding import gathered
from egrsd_ds.models.source import ModelSource, loading
from egrsd_ds.tracking.staged_folder import StagedFolder
from egrsd_ds.world import World

FILE_BYTES = 2 << 30  # rank 0 holds one file's tensors in main memory

Stream = Iterator[tuple[str, Tensor]]


def stored_tensors(policy: Policy) -> Stream:
    """As `ModelWeights.stream`, for the weights that the policy runs with. It has no towers."""
    model, layers = policy.model, set(policy.layers())
    tensors = model.state_dict(keep_vars=True)
    for target, origin in model.all_tied_weights_keys.items():
        if target in tensors and tensors[target] is tensors.get(origin):
            del tensors[target]
    prefixes = [f"{name}." for name, module in model.named_modules() if module in layers]

    def group(name: str) -> str:
        """A stored tensor may be made of several in its layer, as where q, k and v are one."""
        return next((prefix for prefix in prefixes if name.startswith(prefix)), name)

    for _, names in itertools.groupby(tensors, group):
        yield from _as_stored(model, {name: tensors[name] for name in names})


def _as_stored(model: Any, tensors: Mapping[str, Tensor]) -> Stream:
    with gathered(tensors.values()):
        whole = revert_weight_conversion(model, {k: x.detach() for k, x in tensors.items()})
    yield from whole.items()


class ModelFiles:
    """Every rank must make each call. Make it while the policy has its towers.

    Rank 0 takes at once all that it needs of the base model's files. So a fault in them shows
    before the first step, and no checkpoint depends on their still being there.
    """

    def __init__(self, policy: Policy, source: ModelSource, world: World) -> None:
        self._policy, self._world = policy, world
        forget_unused_conversions(policy.model)
        self._small: dict[str, bytes] = {}
        self._untrained: dict[str, Tensor] = {}
        for prefix, tower in policy.towers.items():
            tensors = tower.state_dict(prefix=f"{prefix}.", keep_vars=True)
            for name, tensor in _as_stored(policy.model, tensors):
                if world.is_rank_zero:
                    self._untrained[name] = host_copy(tensor)
        self.untrained_bytes = world.broadcast(lambda: self._read_base(source))

    def write(self, folder: StagedFolder, stream: Stream, step: int) -> None:
        """The model's files, with the `step` in the metadata of each that holds tensors."""

        def write() -> None:
            try:
                if self._world.is_rank_zero:
                    self._write(folder, self._with_untrained(stream), step)
            finally:  # even after a full disk, since every rank takes part in gathering a layer
                deque(stream, maxlen=0)

        self._world.together(write)

    def _read_base(self, source: ModelSource) -> int:
        model, dtype = self._policy.model, str(self._policy.dtype).removeprefix("torch.")
        config = copy.deepcopy(model.config)
        config.architectures, config.dtype = [type(model).__name__], dtype
        with tempfile.TemporaryDirectory() as scratch, loading(source.location):
            folder = Path(scratch)
            if model.is_remote_code():
                custom_object_save(model, folder, config=config)
            config.save_pretrained(folder)
            keep_base_files(source, folder, dtype, model.generation_config)
            for file in sorted(filter(Path.is_file, folder.rglob("*"))):
                self._small[file.relative_to(folder).as_posix()] = file.read_bytes()
            unloaded = unloaded_weights(source, model, model.state_dict(keep_vars=True))
            self._untrained |= {name: tensor.clone() for name, tensor in unloaded.items()}
        sizes = (tensor.nbytes for tensor in self._untrained.values())
        return sum(sizes) + sum(map(len, self._small.values()))

    def _with_untrained(self, stream: Stream) -> Stream:
        untrained = dict(self._untrained)
        for name, tensor in stream:
            untrained.pop(name, None)
            yield name, host_copy(tensor)
        yield from untrained.items()

    def _write(self, folder: StagedFolder, stream: Stream, step: int) -> None:
        for name, content in self._small.items():
            folder.write(name, content)
        parts: list[list[str]] = []
        total = 0
        with folder.writing():
            for tensors in by_file(stream):
                metadata = {"format": "pt", "step": str(step)}
                save_file(tensors, folder.path / f"part-{len(parts)}", metadata)
                parts.append(list(tensors))
                total += sum(tensor.nbytes for tensor in tensors.values())
                tensors.clear()
            names = [
                f"model-{at + 1:05}-of-{len(parts):05}.safetensors" if parts[1:] else WEIGHTS
                for at in range(len(parts))
            ]
            for at, name in enumerate(names):
                folder.adopt([(folder.path / f"part-{at}").rename(folder.path / name)])
        if parts[1:]:
            places = {key: name for name, keys in zip(names, parts, strict=True) for key in keys}
            index = {"metadata": {"total_size": total}, "weight_map": places}
            folder.write(INDEX, json.dumps(index, indent=2).encode())


def host_copy(tensor: Tensor) -> Tensor:
    """In memory of its own, since safetensors refuses views of one buffer, such as ZeRO's."""
    return tensor.to("cpu", copy=True, memory_format=torch.contiguous_format)


def by_file(stream: Stream) -> Iterator[dict[str, Tensor]]:
    """The tensors in portions of a file's size."""
    tensors: dict[str, Tensor] = {}
    size = 0
    for name, tensor in stream:
        if tensors and size + tensor.nbytes > FILE_BYTES:
            yield tensors
            tensors, size = {}, 0
        tensors[name] = tensor
        size += tensor.nbytes
    yield tensors
