"""LongRoPE takes other frequencies for a whole pass once any position is past its first window."""

import importlib.util

import pytest
from transformers.models.phi3.modeling_phi3 import Phi3RotaryEmbedding

from egrsd_ds import train
from tests.support.releases import tiny_release
from tests.support.runs import metrics

WINDOW = 100
ROPE = {"rope_type": "longrope", "short_factor": [1.0] * 16, "long_factor": [8.0] * 16}
VLLM = [
    pytest.mark.vllm,
    pytest.mark.skipif(not importlib.util.find_spec("vllm"), reason="vLLM is not installed"),
]


@pytest.mark.parametrize(
    ("role", "settings"),
    [
        ("model", {}),
        pytest.param("teacher_model", {"method": "opd"}, marks=pytest.mark.long),
        pytest.param("model", {"eval_steps": 1, "limit": 2, "samples": 1}, marks=pytest.mark.long),
        pytest.param("model", {"rollout": "vllm"}, marks=[*VLLM, pytest.mark.long]),
    ],
    ids=["student", "teacher", "evaluation", "vllm"],
)
def test_sampler_teacher_and_student_keep_to_the_short_frequencies(
    role, settings, releases, tmp_path, monkeypatch
):
    sizes = {"original_max_position_embeddings": WINDOW, "max_position_embeddings": 4096}
    model = tiny_release(tmp_path / "model", "phi3", rope_parameters=dict(ROPE), **sizes)
    forward, positions, short = Phi3RotaryEmbedding.forward, [], []

    def watched(self, x, position_ids):
        angles = forward(self, x, position_ids)
        if not x.is_meta:  # as it is where a step's memory is planned
            positions.append(int(position_ids.max()))
            short.append(self.inv_freq.equal(self.original_inv_freq))
        return angles

    monkeypatch.setattr(Phi3RotaryEmbedding, "forward", watched)
    lengths = {"max_length": 400, "max_completion_length": 150, "max_new_tokens": 150}
    run = lengths | {"max_steps": 1, "batch_size": 2, "temperature": 2.0, "guard": False}
    models = {"model": releases("mistral"), role: model}  # a random student writes to the limit
    train(recipe="demo", output_dir=tmp_path / "run", **models, **run | settings)
    assert WINDOW - 10 < max(positions) < WINDOW and all(short)
    assert max(metrics(tmp_path / "run", "logprob_gap")) < 1e-3
