"""Everything that needs vLLM on two ranks, in one job, since starting one is the slow part."""

import json
import sys
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

from egrsd_ds import evaluate, train
from egrsd_ds.config.model import ModelSettings
from egrsd_ds.doctor.rollouts import bench
from egrsd_ds.rollout.protocol import Request, SamplingParams
from egrsd_ds.world import join_world
from tests.episodes.runs import THREE_TURNS
from tests.rollout.failing_vllm import failing
from tests.support.policies import alone, complete_until

RUN = {"rollout": "vllm", "batch_size": 8, "max_steps": 4, "save_steps": 2}
EVALUATION = {"rollout": "vllm", "limit": 8, "samples": 2}


def gaps_under_zero3(world):
    gaps = []
    with bench("vllm", ModelSettings(), "zero3", world) as trainer:
        for _ in range(3):
            packed, sampled = trainer.sample()
            gaps.append(float((trainer.score(packed) - sampled).abs().max()))
            trainer.update(packed)
    return gaps


def stop_on_one_rank_of_a_replica(world):
    sampler = alone(max_length=99, tensor_parallel=2)
    requests = [Request((16, 10, 17), 1 + 40 * index, index) for index in range(2)]
    stop = bool if world.rank == 1 else lambda done: False
    return sorted(complete_until(stop, sampler, requests, SamplingParams()))


def engine_when_one_rank_fails(world):
    with (
        failing("load_model") if world.rank == 1 else nullcontext(),
        patch("egrsd_ds.rollout.startup.choose_rollout", return_value="vllm"),  # as on a GPU
    ):
        return alone(rollout="auto", max_length=99).name


def main(root):
    world = join_world(120)
    adapter = train(output_dir=root / "trained", **RUN).adapter
    # One rank has no request, and must still help to gather the adapter.
    train(output_dir=root / "idle", deepspeed="zero3", **RUN | {"batch_size": 1, "max_steps": 2})
    train(output_dir=root / "shared", tensor_parallel=2, **RUN)
    for split in (1, 2):
        turns = THREE_TURNS | {"batch_size": 3, "rollout": "vllm", "tensor_parallel": split}
        train(**turns, reference="hindsight", output_dir=root / f"turns-{split}")
        folder = root / f"split-{split}"
        evaluate(adapter=adapter, output_dir=folder, tensor_parallel=split, **EVALUATION)
    found = {"gaps": gaps_under_zero3(world), "done": stop_on_one_rank_of_a_replica(world)}
    found["fallback"] = engine_when_one_rank_fails(world)
    (root / f"rank-{world.rank}.json").write_text(json.dumps(found))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
