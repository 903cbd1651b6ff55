"""Weights as servers get them: files on a shared disk, with a probe that tells them apart."""

import json
import shutil
import threading
import uuid
import zlib
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file

from egrsd_ds.errors import RunError, UserError
from egrsd_ds.head.output import Head
from egrsd_ds.models.adapter_files import CONFIG, WEIGHTS
from egrsd_ds.models.base_extras import base_file, stored_files
from egrsd_ds.models.lora import LoraAdapter
from egrsd_ds.models.model_files import Stream, by_file, host_copy
from egrsd_ds.models.packing import pack
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.source import ModelSource
from egrsd_ds.models.trainable import ModelWeights, Trainable, Weights
from egrsd_ds.rollout.server_requests import Probe
from egrsd_ds.tracking.folder import locked
from egrsd_ds.world import World

PREFIX = "egrsd-"  # of every name that a job of ours leaves on a server
_PROBE_STRIDE = 8  # tokens from one of a probe's prompts to the next
_FOLDER = ".egrsd-published-"


@dataclass(frozen=True, eq=False)
class Publication:
    """One set of weights. No name or folder is ever used twice, since vLLM caches by both."""

    name: str
    folder: str | None  # None for the weights that a server was started with
    probe: Probe


@dataclass(frozen=True)
class Witness:
    """The model in this process, whose log-probabilities a server must have."""

    policy: Policy
    trainable: Trainable | None  # None if the policy is the witness's alone
    limit: float

    @torch.no_grad()
    def probe(self, weights: Weights | ModelWeights | None) -> Probe:
        """Every rank must call this."""
        tokens = [token for sequence in self.policy.reference.sequences for token in sequence]
        ends = range(_PROBE_STRIDE, len(tokens) + 1, _PROBE_STRIDE)
        scored = [length in ends for length in range(1, len(tokens) + 1)]
        packed = pack([(tokens[:1], [*tokens[1:], 0])], self.policy.device, loss_masks=[scored])
        with self._running(weights):
            logits = self.policy.run(packed, Head.logits)
        return Probe([tokens[:end] for end in ends], logits.log_softmax(-1).cpu(), self.limit)

    @contextmanager
    def _running(self, weights: Weights | ModelWeights | None) -> Iterator[None]:
        with ExitStack() as stack:
            if (trainable := self.trainable) is None:
                if isinstance(weights, Weights):
                    stack.callback(LoraAdapter.from_weights(self.policy, weights).remove)
            elif weights is not trainable.student():
                held = trainable.as_base() if weights is None else trainable.holding(weights)
                stack.enter_context(held)
            yield


class Publisher:
    """Writes publications into a folder of this job's own. Every rank must make each call."""

    def __init__(self, parent: Path, witness: Witness, world: World, cleanup: ExitStack) -> None:
        self._witness, self._world, self._count = witness, world, 0
        self._copying = threading.Lock()

        def make() -> Path:
            folder = parent.expanduser().resolve() / f"{_FOLDER}{uuid.uuid4().hex[:12]}"
            cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
            with _writing(folder, UserError):
                folder.mkdir(parents=True)
            return cleanup.enter_context(locked(folder))

        self.folder = world.broadcast(make)
        self.prefix = f"{PREFIX}{self.folder.name.removeprefix(_FOLDER)}-"
        self.untrained = Publication(f"{self.prefix}base", None, witness.probe(None))

    def publish(self, weights: Weights | ModelWeights) -> Publication:
        self._count += 1
        folder = self.folder / str(self._count)
        if isinstance(weights, ModelWeights):
            stream = weights.stream()
            self._world.together(lambda: self._write_model(folder, stream))
        else:
            config, tensors = weights.config(), weights.tensors()

            def write() -> None:
                with _writing(folder):
                    folder.mkdir()
                    (folder / CONFIG).write_text(json.dumps(config))
                    save_file({k: host_copy(x) for k, x in tensors.items()}, folder / WEIGHTS)

            self._world.broadcast(write)
        return Publication(f"{self.prefix}{self._count}", str(folder), self._witness.probe(weights))

    def reloadable(self, source: ModelSource) -> str | None:
        """On rank 0 alone: a copy of a model's files, if a server cannot reload them by name.

        By name it would take a hub model's newest revision, and might miss a tied output layer.
        """
        if not (self._witness.policy.model.all_tied_weights_keys or source.options["revision"]):
            return None
        folder = self.folder / f"stored-{zlib.crc32(source.location.encode()):x}"
        with self._copying, suppress(OSError):  # the files of a result's base may be gone
            if not folder.exists() and (names := sorted(set(stored_files(source).values()))):
                paths = [base_file(source, name) or name for name in names]
                self._write_files(folder, (x for path in paths for x in load_file(path).items()))
        return str(folder) if folder.exists() else None

    def _write_model(self, folder: Path, stream: Stream) -> None:
        try:
            if self._world.is_rank_zero:
                self._write_files(folder, stream)
        finally:  # even after a full disk, since every rank takes part in gathering a layer
            deque(stream, maxlen=0)

    def _write_files(self, folder: Path, stream: Stream) -> None:
        with _writing(folder):
            folder.mkdir()
            for at, tensors in enumerate(by_file(self._with_output_layer(stream))):
                save_file(tensors, folder / f"model-{at:05}.safetensors", {"format": "pt"})
                tensors.clear()

    def _with_output_layer(self, stream: Stream) -> Stream:
        """A tied one comes twice, or vLLM's CPU build would keep its old packed copy."""
        tied = self._witness.policy.model.all_tied_weights_keys
        for name, tensor in stream:
            yield name, host_copy(tensor)
            yield from ((alias, host_copy(tensor)) for alias in tied if tied[alias].endswith(name))


def clear_left_overs(run: Path) -> None:
    """Remove what killed jobs published into a run's folder, whose lock the caller holds."""
    for folder in run.glob(f"{_FOLDER}*"):
        shutil.rmtree(folder, ignore_errors=True)


def is_in_use(folder: Path) -> bool:
    """Whether it is where a job publishes that is still running."""
    if not (folder.name.startswith(_FOLDER) and folder.is_dir()):
        return False
    with suppress(UserError), locked(folder):
        return False
    return True


@contextmanager
def _writing(folder: Path, kind: type[Exception] = RunError) -> Iterator[None]:
    try:
        yield
    except (OSError, SafetensorError) as error:
        raise kind(
            f"Cannot write the weights for the servers to {folder}: {error}. Give a --publish-dir "
            "with room, which they can read too."
        ) from error
