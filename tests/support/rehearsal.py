"""One process plays one rank of a large job, on torch's `fake` process group.

    python -m tests.support.rehearsal JOBS.json

Each job goes through `train` in a process of its own, and leaves what it measured in a JSON file.
A fake collective moves nothing between ranks, so shapes and sizes are real and values are not.
"""

import gc
import json
import math
import multiprocessing
import os
import pickle
import sys
import zlib
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import patch

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
import torch.testing._internal.distributed.fake_pg  # registers the backend
from deepspeed.runtime.zero import partitioned_param_coordinator
from deepspeed.utils import safe_get_local_fp32_param, safe_get_local_optimizer_state
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer

from egrsd_ds import train, world
from egrsd_ds.models import full, loading
from egrsd_ds.models.sharding import is_sharded
from egrsd_ds.training import micro_batches, step, trainer
from egrsd_ds.training.engine import Engine
from tests.support.peaks import as_phase, measuring


def hollow_model(folder, config_file, tokenizer, layers, vocabulary=None):
    """A bf16 checkpoint of zeros with the real shapes. Its file is sparse, so it takes no disk."""
    config = AutoConfig.from_pretrained(config_file)
    config.num_hidden_layers, config.layer_types = layers, config.layer_types[:layers]
    config.dtype = torch.bfloat16
    if vocabulary:
        config.vocab_size, config.bos_token_id, config.eos_token_id = vocabulary, None, 0
    config.save_pretrained(folder)
    AutoTokenizer.from_pretrained(tokenizer).save_pretrained(folder)
    with torch.device("meta"):
        shapes = AutoModelForCausalLM.from_config(config).state_dict()
    header, end = {"__metadata__": {"format": "pt"}}, 0
    for name, tensor in shapes.items():
        start, end = end, end + 2 * tensor.numel()
        header[name] = {"dtype": "BF16", "shape": tensor.shape, "data_offsets": [start, end]}
    text = json.dumps(header).encode()
    text += b" " * (-len(text) % 64)
    with (folder / "model.safetensors").open("wb") as file:
        file.write(len(text).to_bytes(8, "little") + text)
        file.truncate(file.tell() + end)
    return folder


@dataclass(frozen=True)
class Understudy(world.World):
    """Rank 0 writes down what it sends, and a later rank reads that. The others do as this one."""

    sent: object = None  # an open file

    def broadcast(self, work):
        if not self.is_rank_zero:
            return pickle.load(self.sent)
        result = work()
        pickle.dump(result, self.sent)
        return result

    def max(self, number):
        return number

    def all_gather(self, value):
        return [value] * self.size

    def union(self, part):
        moves = range(-self.rank, self.size - self.rank)
        return dict(sorted((index + by, x) for index, x in part.items() for by in moves))

    def _all_to_all(self, parcels):
        """Only rank 0's parcels arrive. With equal rollouts, the others send only to rank 0."""
        parcel = self.broadcast(lambda: parcels)[self.rank]
        return [parcel] if parcel else []


def product_with_zeros(a, b, out=None):
    """With a matrix of the model, or for its gradient. Without bf16 instructions each is slow."""
    out = a.new_empty(len(a), b.shape[1]) if out is None else out
    large = max(b.numel(), out.numel()) >= 1 << 20
    if a.dtype == torch.bfloat16 and large and a.shape[1] == len(b):
        return out.zero_()
    return out.addmm_(a, b, beta=0)


def where_sampled(rollouts, ranks, sharing):
    """They are equally long, so this division is as even as any, and none has to travel."""
    return [list(range(rank, len(rollouts), ranks)) for rank in range(ranks)]


def loading_zeros(load):
    """Only rank 0 reads a sharded model, and what it sends never arrives here."""

    def loaded(*args, **kwargs):
        model = load(*args, **kwargs)
        for weight in model.parameters() if is_sharded(model) else ():
            weight.ds_tensor.zero_()
        return model

    return loaded


def checking_shards(restore, found):
    """Notes how far this rank's shards are from its part of each tensor, and their padding."""

    def restored(self, state):
        restore(self, state)
        rank, errors, padding = dist.get_rank(), [0.0], 0
        for name, parameter in self._parameters.items() if self.stage == 3 else ():
            shards = {name: safe_get_local_fp32_param(parameter)}
            for moment in ("exp_avg", "exp_avg_sq") if self.updates else ():
                shards[f"{name}.{moment}"] = safe_get_local_optimizer_state(parameter, moment)
            for key, shard in shards.items():
                whole = {**state.weights, **state.moments}[key].flatten()
                size = math.ceil(len(whole) / dist.get_world_size())
                part = whole[rank * size : (rank + 1) * size]
                padding += size - len(part)
                expected = torch.cat([part, torch.zeros(size - len(part))])
                errors.append(float((shard.detach() - expected).abs().max()))
        found.update(shard_error=max(errors), padding=padding)

    return restored


def with_own_shards(folder, found):
    """Patches with which this rank writes its pieces to `folder`, and reads them from there.

    No other rank's pieces exist, so torch's index lists only these. They are first given values
    that differ, and `found` gets a checksum of them as they were written and as they were read.
    """
    save, write, read = dcp.save, full.write_pieces, full.read_pieces

    def checksums(pieces):
        return {name: zlib.crc32(piece.values.numpy()) for name, piece in pieces.items()}

    def save_alone(state, storage_writer, planner, **_):
        storage_writer.reset(folder)
        save(state, storage_writer=storage_writer, planner=planner, no_dist=True)

    def written(staged, name, pieces, ranks):
        for piece in pieces.values():
            piece.values.uniform_(1e-7, 2e-7)
        found["written"] = checksums(pieces)
        (staged.path / name).mkdir(parents=True, exist_ok=True)
        (staged.path / name / ".metadata").touch()  # rank 0 takes its checksum
        write(staged, name, pieces, ranks)
        found["shard_bytes"] = sum(file.stat().st_size for file in Path(folder).iterdir())

    def restored(path, pieces):
        read(Path(folder), pieces)
        found["read"] = checksums(pieces)

    return [
        (dcp, "save", save_alone),
        (full, "write_pieces", written),
        (full, "read_pieces", restored),
        (full, "require_shared", lambda *_: None),  # rank 0 is over before another rank looks
        (full, "require_room", lambda *_: None),  # no other rank's shards are written
    ]


def play(rank, size, sent, report, settings, shards=None, saves=True):
    """Without `saves`, it ends where the run would write its first checkpoint."""
    os.environ.update(RANK=str(rank), WORLD_SIZE=str(size), LOCAL_RANK="0", LOCAL_SIZE="1")
    dist.init_process_group("fake", store=dist.HashStore(), rank=rank, world_size=size)
    found, stored = {}, Path(settings["model"], "model.safetensors").stat().st_size

    def leave(self, folder, step):
        file.flush()
        Path(report).write_text(json.dumps(found | {"step": step}))
        os._exit(0)

    with ExitStack() as stack:
        file = stack.enter_context(open(sent, "rb" if rank else "wb"))
        world._world = Understudy(rank, size, 1, torch.device("cpu"), sent=file)
        save = as_phase("save", trainer.Trainer.save, found) if saves else leave
        for owner, name, wrapped in (
            (loading, "load_model", loading_zeros(loading.load_model)),
            (trainer, "load_policy", as_phase("load", trainer.load_policy, found, stored)),
            (Engine, "__init__", as_phase("start", Engine.__init__, found)),
            (Engine, "restore", checking_shards(Engine.restore, found)),
            (step.Stepper, "run", measuring(step.Stepper.run, found)),
            (trainer.Trainer, "save", save),
            (micro_batches, "partition", where_sampled),
            (partitioned_param_coordinator, "assert_ints_same_as_other_ranks", lambda ints: None),
            *(with_own_shards(shards, found) if shards else ()),
        ):
            stack.enter_context(patch.object(owner, name, wrapped))
        found["step"] = train(**settings).step
    Path(report).write_text(json.dumps(found))


if __name__ == "__main__":
    kernels = torch.library.Library("aten", "IMPL")
    for name in ("mm", "mm.out"):
        kernels.impl(name, product_with_zeros, "CPU")
    gc.freeze()  # so that looking for tensors passes over the libraries
    for job in json.loads(Path(sys.argv[1]).read_text()):
        process = multiprocessing.get_context("fork").Process(target=play, kwargs=job)
        process.start()
        process.join()
