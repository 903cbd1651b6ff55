"""Under ZeRO-3 the hybrid engine gathers once where it can. One rank is the oracle."""

import json
import sys
import time
from pathlib import Path
from unittest.mock import patch

import pytest
from safetensors.torch import load_file

from egrsd_ds import train
from egrsd_ds.demo import MODEL_FOLDER
from egrsd_ds.launch import launch_layout
from egrsd_ds.rollout import hybrid, replay
from tests.support.runs import adapter_weights, lines, metrics, run_script

pytestmark = pytest.mark.xdist_group("gathering")

RUN = {"method": "reinforce", "max_steps": 2, "batch_size": 3, "max_completion_length": 12}
RUN |= {"adam_epsilon": 1e-5, "save_rollouts": True, "guard": False, "save_steps": 0}


def slow_user(messages, row):
    time.sleep(0.2 * (len(messages[0]["content"]) % 2))
    return "again" if len(messages) < 4 else None


CASES = {
    "adapter": {"retain": "demo-test", "retain_tokens": 10, "retain_batch_size": 1},
    # Its norms move too, and a lag makes it sample from weights that the shards only borrow.
    "full": {"tuning": "full", "learning_rate": 3e-3, "max_lag": 1, "max_steps": 3},
    "turns": {"respond": slow_user, "max_completion_length": 60, "max_turn_tokens": 10},
    "cramped": {"max_steps": 1},
}


def count_while_sampling(name, folder):
    """The gathers that this rank took part in, and the tokens that it decoded without any."""
    from deepspeed import comm

    counts = {"gathers": 0, "unsharded": 0}
    generate, step = hybrid.HybridSampler._generate, replay.Replayer.next_logits
    no_room = name == "cramped" and launch_layout().rank == 1

    def counted(function):
        def call(*args, **named):
            counts["gathers"] += 1
            return function(*args, **named)

        return call

    def sampling(*args):
        names = "allgather_fn", "all_gather", "all_gather_into_tensor"
        with patch.multiple(comm, **{name: counted(getattr(comm, name)) for name in names}):
            generate(*args)

    def decoding(self, *args, **named):
        counts["unsharded"] += not self.fallback_reason
        return step(self, *args, **named)

    with (
        patch.object(hybrid.HybridSampler, "_generate", sampling),
        patch.object(replay.Replayer, "next_logits", decoding),
        patch.object(hybrid, "free_bytes", lambda *_: 1 << (21 if no_room else 30)),
    ):
        train(**RUN | CASES[name], deepspeed="zero3", output_dir=folder)
    return counts


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    return run_script(tmp_path_factory.mktemp("gathering"), 2, __file__)


@pytest.mark.parametrize("name", CASES)
def test_the_rollouts_and_the_gradient_are_those_of_one_rank(name, job, tmp_path):
    last = (RUN | CASES[name])["max_steps"]
    train(**RUN | CASES[name], output_dir=tmp_path)
    found, expected = (lines(x / "rollouts" / f"step-{last}.jsonl") for x in (job / name, tmp_path))
    for one, other in zip(found, expected, strict=True):
        assert one["tokens"] == other["tokens"]
        assert one["logprobs"] == pytest.approx(other["logprobs"], abs=1e-3)
    norms = metrics(tmp_path, "grad_norm")
    assert min(norms) > 0 and metrics(job / name, "grad_norm") == pytest.approx(norms, rel=1e-3)


def test_weights_are_gathered_for_each_token_only_if_some_rank_has_no_room(job):
    weights = len(load_file(MODEL_FOLDER / "model.safetensors"))
    adapter = len(adapter_weights(job / "turns" / "adapter"))
    for rank in (0, 1):
        counts = json.loads((job / f"rank-{rank}.json").read_text())
        cramped = counts.pop("cramped")
        assert cramped["unsharded"] == 0 and all(x["unsharded"] >= 18 for x in counts.values())
        assert counts["full"]["gathers"] == 3 * weights  # once in each step
        assert counts["turns"]["gathers"] == 2 * (weights + adapter)


if __name__ == "__main__":
    root = Path(sys.argv[1])
    counts = {name: count_while_sampling(name, root / name) for name in CASES}
    (root / f"rank-{launch_layout().rank}.json").write_text(json.dumps(counts))
