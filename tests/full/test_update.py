"""Three steps with full weights on one rank, against plain torch on the same rollouts."""

from statistics import fmean

import pytest

from egrsd_ds import train
from tests.full.runs import EMA, RUN, assert_matches_plain_torch
from tests.support import oracle
from tests.support.runs import lines, metrics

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
def test_the_update_is_that_of_plain_torch(model, given, bases, tmp_path, monkeypatch):
    monkeypatch.setattr("egrsd_ds.training.metrics.DRIFT_STEPS", 2)
    train(**RUN | given, model=bases[model], output_dir=tmp_path)
    assert_matches_plain_torch(tmp_path, bases[model])
    assert metrics(tmp_path)[-1]["logprob_gap"] < 1e-5

    # The untrained model ran between two updates, perhaps in the student's own memory.
    base, gaps = oracle.plain_model(bases[model]).requires_grad_(False), []
    for row in lines(tmp_path / "rollouts" / "step-2.jsonl"):
        start, tokens = row["prompt_length"], row["tokens"]
        logs = oracle.log_distribution(base, tokens[:start], tokens[start:])
        sampled = zip(row["logprobs"][start:], tokens[start:], logs, strict=True)
        gaps += [own - float(theirs[token]) for own, token, theirs in sampled]
    assert metrics(tmp_path)[1]["base_kl"] == pytest.approx(fmean(gaps), abs=1e-4)
