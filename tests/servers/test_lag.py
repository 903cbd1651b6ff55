"""`--max-lag` says which weights sample each step, whichever sampler runs them."""

import pytest

from egrsd_ds import train
from tests.servers.runs import FULL, RUN, assert_matches_plain_torch, assert_same_run, versions
from tests.support.runs import metrics
from tests.training.replay import saved

LAGGED = RUN | {"max_steps": 5, "max_lag": 2}


@pytest.mark.parametrize("tuning", [{}, FULL], ids=["lora", "full"])
def test_each_step_has_its_version_and_a_resume_has_the_same(tuning, tmp_path):
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    train(**LAGGED | tuning, output_dir=whole)
    assert versions(whole) == [[0], [0], [0], [1], [2]]
    assert metrics(whole, "staleness") == [0, 1, 2, 2, 2]
    assert metrics(whole, "importance/weight")[-1] != pytest.approx(1, abs=1e-3)
    assert_matches_plain_torch(whole)
    train(**LAGGED | tuning | {"max_steps": 3}, output_dir=broken)
    train(**LAGGED | tuning, output_dir=broken, resume=True)
    assert_same_run(broken, whole)


def test_a_resume_with_another_lag_starts_from_its_checkpoints_weights(tmp_path):
    train(**RUN | {"max_steps": 2, "max_lag": 1}, output_dir=tmp_path)
    train(**LAGGED | {"max_steps": 6}, output_dir=tmp_path, resume=True)
    assert versions(tmp_path) == [[0], [0], [2], [2], [2], [3]]


def test_another_scoring_temperature_is_taken_under_the_weights_that_sampled(tmp_path):
    given = RUN | {"max_steps": 2, "score_temperature": 2.0}
    train(**given, max_lag=1, output_dir=tmp_path / "lag")
    train(**given, steps_per_generation=2, output_dir=tmp_path / "ahead")
    assert "rescored_logprobs" in saved(tmp_path / "lag", "step-2")[0]
    assert_same_run(tmp_path / "lag", tmp_path / "ahead")
