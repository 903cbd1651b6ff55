"""In bf16, whatever adds up over a run is kept in fp32."""

import pytest
import torch

from egrsd_ds import train
from tests.full.runs import RUN, shards, stored
from tests.support.runs import metrics, relative_distance


@pytest.mark.parametrize(
    "deepspeed",
    [
        "zero2",
        "zero3",
        *(pytest.param(f"zero{n}_offload", marks=pytest.mark.long) for n in (2, 3)),
    ],
)
def test_gradients_add_up_without_loss(deepspeed, bases, tmp_path):
    """Copies of one row have one row's gradient. A power of two of them scales it exactly."""
    given = {"tuning": "full", "model": bases["tied"], "method": "sft", "dtype": "bfloat16"}
    given |= {"dataset": [{"problem": "1+2", "solution": "3"}], "student_template": "{problem}"}
    given |= {"max_steps": 1, "micro_batch_size": 1, "adam_beta1": 0, "max_grad_norm": 0}
    gradients = []
    for copies in (16, 1):
        train(**given, deepspeed=deepspeed, batch_size=copies, output_dir=tmp_path / f"{copies}")
        gradients.append(shards(tmp_path / f"{copies}" / "checkpoint-1", "exp_avg"))
    assert relative_distance(*gradients) < 1e-6


@pytest.mark.parametrize("deepspeed", ["zero2", "zero3"])
def test_an_average_takes_steps_that_bf16_would_round_away(deepspeed, bases, tmp_path):
    given = RUN | {"model": bases["tied"], "dtype": "bfloat16", "deepspeed": deepspeed}
    given |= {"teacher": "ema", "ema_alpha": 0.9, "learning_rate": 1e-4, "save_steps": 1}
    train(**given | {"max_steps": 1}, output_dir=tmp_path)
    train(**given | {"max_steps": 2}, output_dir=tmp_path, resume=True)

    start = {name: x.bfloat16().double() for name, x in stored(bases["tied"]).items()}
    expected = dict(start)
    for step in (1, 2):
        student = shards(tmp_path / f"checkpoint-{step}", "student")
        expected = {name: 0.9 * x + 0.1 * student[name].double() for name, x in expected.items()}
    found = shards(tmp_path / "checkpoint-2", "teacher")
    moved = ({name: side[name] - start[name] for name in start} for side in (found, expected))
    assert relative_distance(*moved) < 1e-2
    lost = torch.cat([(found[name].bfloat16() == x).flatten() for name, x in start.items()])
    assert lost.float().mean() > 0.9 and max(metrics(tmp_path, "logprob_gap")) < 0.05
    for name, tensor in stored(tmp_path / "model").items():
        assert tensor.equal(student[name].bfloat16())
