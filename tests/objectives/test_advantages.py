import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from transformers import get_scheduler

from egrsd_ds.config.methods import MethodSettings
from egrsd_ds.config.training import OptimizerSettings
from egrsd_ds.objectives.advantages import RewardStatistics, group_advantages, running_advantages
from egrsd_ds.objectives.schedules import gamma_at, learning_rate_at

batches = st.lists(st.floats(0, 1.5), min_size=1, max_size=8)


@given(st.lists(batches, min_size=1, max_size=6), batches)
def test_rewards_are_whitened_by_all_earlier_steps(history, rewards):
    statistics, earlier = RewardStatistics(), np.concatenate(history)
    for batch in history:
        statistics = statistics.including(batch)
    expected = (np.array(rewards) - earlier.mean()) / max(earlier.std(), 0.01)
    assert running_advantages(rewards, statistics, warming_up=False) == pytest.approx(expected)
    assert running_advantages(rewards, statistics, warming_up=True) == [r - 0.5 for r in rewards]


def test_a_group_with_equal_rewards_has_no_advantage():
    assert group_advantages([1.1, 1.1, 1.1, 0, 3, 0], 3)[:3] == [0, 0, 0]


@pytest.mark.parametrize("shape", ["constant", "linear", "cosine"])
@pytest.mark.parametrize("warmup", [0, 3])
def test_the_learning_rate_follows_transformers_schedule(shape, warmup):
    settings = OptimizerSettings(
        learning_rate=2.0, max_steps=10, lr_schedule=shape, warmup_steps=warmup
    )
    optimizer = torch.optim.SGD([torch.zeros(1)], lr=2.0)
    name = "constant_with_warmup" if shape == "constant" else shape
    schedule = get_scheduler(name, optimizer, warmup, 10)
    for step in range(1, 11):
        assert learning_rate_at(step, settings) == pytest.approx(schedule.get_last_lr()[0])
        optimizer.step()
        schedule.step()


def test_gamma_goes_from_the_first_step_to_the_last():
    settings = MethodSettings(gamma=1.0, gamma_schedule="cosine", gamma_final=0.0)
    assert [gamma_at(step, 4, settings.spec) for step in (1, 2, 3, 4)] == pytest.approx(
        [1, 0.75, 0.25, 0]
    )
