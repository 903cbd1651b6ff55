"""Three steps with full weights on one rank, against plain torch on the same rollouts."""

import pytest

from egrsd_ds import train
from tests.full.runs import EMA, RUN, assert_matches_plain_torch
from tests.support.runs import metrics

HELD = {"kl_coef": 0.5, "retain": "demo-test", "retain_tokens": 4, "retain_batch_size": 2}
CASES = [
    *((model, {"method": x}) for model in ("tied", "untied", "experts") for x in ("egrsd", "opsd")),
    ("tied", {"method": "opsd", "deepspeed": "zero3"} | EMA),
    ("untied", {"method": "opsd", "teacher": "copy", "copy_every": 2}),
    ("biased", {"method": "grpo", "group_size": 2, "sampling_mask": True} | HELD),
    ("gpt2", {"deepspeed": "zero3_offload", "steps_per_generation": 2} | EMA | HELD),
    ("untied", {"deepspeed": "zero2_offload", "attention": "native"} | EMA),
]


@pytest.mark.parametrize(("model", "given"), CASES, ids=str)
def test_the_update_is_that_of_plain_torch(model, given, bases, tmp_path):
    train(**RUN | given, model=bases[model], output_dir=tmp_path)
    assert_matches_plain_torch(tmp_path, bases[model])
    assert metrics(tmp_path)[-1]["logprob_gap"] < 1e-5
