from hypothesis import given
from hypothesis import strategies as st

from egrsd_ds.data.order import micro_batches
from egrsd_ds.models.packing import pack
from egrsd_ds.rollout.protocol import Completion
from egrsd_ds.rollout.trajectory import Trajectory
from egrsd_ds.training.batch import Rollout
from egrsd_ds.training.micro_batches import partition

SHAPES = st.lists(st.tuples(st.integers(1, 6), st.integers(1, 40)), max_size=24)


def rollouts_of(shapes):
    return [Rollout(each).summary() for each in trajectories_of(shapes)]


def trajectories_of(shapes):
    replies = (Completion((1,) * n, (0.0,) * n, True) for _, n in shapes)
    prompts = (Trajectory.from_prompt((p,) * 9 * p) for p, _ in shapes)
    return list(map(Trajectory.with_completion, prompts, replies))


@given(SHAPES, st.integers(1, 7), st.booleans())
def test_each_rollout_goes_to_one_rank(shapes, ranks, sharing):
    shares = partition(rollouts_of(shapes), ranks, sharing=sharing)
    assert len(shares) == ranks
    assert sorted(index for share in shares for index in share) == list(range(len(shapes)))


def test_a_group_stays_on_one_rank_unless_that_leaves_others_waiting():
    even = rollouts_of([(5, 10)] * 4 + [(6, 10)] * 4)
    assert partition(even, 2, sharing=True) == [[0, 1, 2, 3], [4, 5, 6, 7]]
    lopsided = rollouts_of([(1, 900), (1, 900), (2, 400), (2, 400)])
    assert all(len({0, 1} & {*share}) == 1 for share in partition(lopsided, 2, sharing=True))


@given(SHAPES, st.integers(20, 200))
def test_a_micro_batch_with_shared_prompts_is_within_its_budget_once_packed(shapes, budget):
    rollouts = trajectories_of(shapes)
    lengths = [len(r.tokens) for r in rollouts]
    groups = micro_batches(
        range(len(shapes)), lengths, budget, prompts=[r.prompt for r in rollouts]
    )
    assert sorted(index for group in groups for index in group) == list(range(len(shapes)))
    for group in groups:
        packed = pack(
            [(rollouts[i].prompt, rollouts[i].response) for i in group], "cpu", share=True
        )
        assert len(group) == 1 or packed.ids.numel() <= budget
