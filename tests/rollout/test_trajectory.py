"""A trajectory's tokens and mask, and a pass over one with several turns."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from egrsd_ds import Trajectory
from egrsd_ds.config.training import LayoutSettings
from egrsd_ds.demo import MODEL_FOLDER
from egrsd_ds.models.lora import LoraAdapter
from egrsd_ds.models.teacher import OwnTeacher
from egrsd_ds.rollout.protocol import Completion
from egrsd_ds.training.micro_batches import MicroBatcher
from tests.support import oracle
from tests.support.policies import ALONE, open_policy

IDS = st.lists(st.integers(0, 200), min_size=1, max_size=6).map(tuple)


def built(prompt, parts):
    trajectory = Trajectory.from_prompt(prompt)
    for version, (written, ids) in enumerate(parts, start=3):
        reply = Completion(ids, tuple(-1.0 - x for x in ids), True, policy_version=version)
        trajectory = trajectory.with_completion(reply) if written else trajectory.with_context(ids)
    return trajectory


@given(IDS, st.lists(st.tuples(st.booleans(), IDS), max_size=5), IDS)
def test_only_what_the_model_wrote_has_a_loss(prompt, parts, other_prompt):
    trajectory = built(prompt, parts)
    written = tuple(x for is_written, ids in parts if is_written for x in ids)
    assert trajectory.tokens == prompt + tuple(x for _, ids in parts for x in ids)
    assert trajectory.sampled_tokens == written and trajectory.loss_tokens == len(written)
    rows = zip(trajectory.tokens, trajectory.loss_mask, trajectory.logprobs, strict=True)
    assert all(logprob == (-1.0 - token if has_loss else 0) for token, has_loss, logprob in rows)
    assert not any(trajectory.loss_mask[trajectory.loss_end :])
    if written:
        assert trajectory.loss_mask[trajectory.loss_end - 1]
        assert trajectory.policy_version == 3 + [is_written for is_written, _ in parts].index(True)
    assert trajectory.with_prompt(other_prompt) == built(other_prompt, parts)


@pytest.mark.parametrize("attention", ["auto", "native"])
def test_a_pass_scores_each_turn_and_the_lookahead_stops_at_its_end(attention, demo_adapter):
    turns = [(False, (7, 8)), (True, (16, 10, 17)), (False, (30, 31)), (True, (18, 28, 19, 20))]
    shapes = [turns, [*turns[1:], (False, (5, 6))], [(True, (21,))]]
    trajectories = dict(enumerate(built((16, 10, 24), parts) for parts in shapes))
    _, policy = open_policy(MODEL_FOLDER, attention=attention)
    teacher = OwnTeacher(policy, LoraAdapter.from_folder(policy, demo_adapter))
    batcher = MicroBatcher(LayoutSettings(), 1, policy, ALONE, in_step=False)
    with teacher.active():
        found = batcher.map(lambda packed: teacher.scores(packed, 1.0, 9), policy, trajectories)

    plain = oracle.plain_model(MODEL_FOLDER)
    for parts, scores in zip(shapes, found.values(), strict=True):
        before, expected = [16, 10, 24], []
        for written, ids in parts:
            logs = oracle.log_distribution(plain, before, ids).detach()
            entropy = -(logs.exp() * logs).sum(-1)
            ahead = entropy.flip(0).cummin(0).values.flip(0)
            expected += [torch.stack([oracle.picked(logs, ids), entropy, ahead], 1)] * written
            before += ids
        torch.testing.assert_close(scores, torch.cat(expected).float(), atol=1e-4, rtol=0)
