"""Splits a step's rollouts over the ranks, and a rank's share into forward passes."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from egrsd_ds.config.training import LayoutSettings
from egrsd_ds.data.order import balance, micro_batches
from egrsd_ds.models.activations import token_budget
from egrsd_ds.models.packing import FILLER, Packed, Reader, pack
from egrsd_ds.models.policy import Policy
from egrsd_ds.rollout.trajectory import Trajectory
from egrsd_ds.training.batch import Rollout, Summary
from egrsd_ds.world import World

_STUDENT_COST = 4  # its pass with backward, over a teacher's forward pass


def partition(rollouts: Sequence[Summary], ranks: int, *, sharing: bool) -> list[list[int]]:
    """Indices for each rank. With `sharing`, a group stays on one rank where that is quicker."""
    prompts = [_STUDENT_COST * r.prompt + r.teacher_prompt for r in rollouts]
    costs = [p + (_STUDENT_COST + 1) * r.response for p, r in zip(prompts, rollouts, strict=True)]
    scattered = balance(costs, ranks)
    if not sharing or len({r.prompt_hash for r in rollouts}) == len(rollouts):
        return scattered

    def load(share: Sequence[int]) -> int:
        once = {rollouts[index].prompt_hash: prompts[index] for index in share}
        return sum(costs[index] - prompts[index] for index in share) + sum(once.values())

    runs: list[list[int]] = [[] for _ in range(ranks)]
    total = sum(costs)
    for index, end in enumerate(itertools.accumulate(costs)):
        runs[(2 * end - costs[index]) * ranks // (2 * total)].append(index)
    return min(runs, scattered, key=lambda shares: max(map(load, shares)))


@dataclass(frozen=True)
class MicroBatcher:
    """Decides which rank takes which rollout, and in which pass. Every rank must make each call."""

    layout: LayoutSettings
    group_size: int
    student: Policy
    world: World
    in_step: bool  # under ZeRO-3, each pass gathers weights from all ranks
    backward_in_step: bool = False  # each backward pass reduces its gradients over all ranks

    def distribute(
        self, held: Mapping[int, Rollout], chosen: Sequence[int], summaries: Sequence[Summary]
    ) -> dict[int, Rollout]:
        """Send the `chosen` rollouts to the ranks that will train on them, and return this rank's.

        Rank 0 alone decides, and each rollout has one holder and one destination. So none can be
        trained twice or left out, however the ranks differ.
        """

        def decide() -> dict[int, int]:
            sizes, sharing = [summaries[index] for index in chosen], self.student.shares_prompts
            shares = partition(sizes, self.world.size, sharing=sharing)
            return {chosen[at]: rank for rank, share in enumerate(shares) for at in share}

        ranks = self.world.broadcast(decide)
        leaving = {index: rollout for index, rollout in held.items() if index in ranks}
        arrived = self.world.exchange(leaving, ranks.__getitem__)
        return {index: arrived[index] for index in ranks if index in arrived}

    def passes(
        self,
        policy: Reader,
        trajectories: Mapping[int, Trajectory],
        *,
        backward: bool = False,
        at_least: int = 0,
    ) -> Iterator[tuple[list[int], Packed]]:
        """The keys and the packed tokens of each micro-batch. A filler pass has no keys."""
        keys, listed = list(trajectories), list(trajectories.values())
        groups = micro_batches(
            range(len(listed)),
            [trajectory.loss_end for trajectory in listed],
            token_budget(self.layout, self.world.device.type, self.student.config, self.group_size),
            self.layout.micro_batch_size,
            padded=policy.pads,
            prompts=[each.prompt for each in listed] if policy.shares_prompts else None,
        )
        in_step = self.in_step or (backward and self.backward_in_step)
        count = int(self.world.max(len(groups))) if in_step else 0
        for group in groups:
            yield [keys[at] for at in group], _pack([listed[at] for at in group], policy)
        for _ in range(len(groups), max(count, at_least)):
            yield [], pack([FILLER], self.world.device)

    def map(
        self,
        forward: Callable[[Packed], Tensor],
        policy: Reader,
        trajectories: Mapping[int, Trajectory],
    ) -> dict[int, Tensor]:
        """`forward`, which gives a row for each token with a loss, for each trajectory."""
        found: dict[int, Tensor] = {}
        for keys, packed in self.passes(policy, trajectories):
            found |= zip(keys, forward(packed).split(packed.counts), strict=False)
        return found

    def map_teacher(
        self, forward: Callable[[Packed], Tensor], policy: Reader, rollouts: Mapping[int, Rollout]
    ) -> dict[int, Tensor]:
        """The same with the teacher's prompts, for the tokens that are `Rollout.taught`."""
        views = [(index, view) for index, x in rollouts.items() for view in x.teacher_views()]
        found = self.map(forward, policy, {at: view for at, (_, view) in enumerate(views)})
        parts: dict[int, list[Tensor]] = {}
        for at, (index, _) in enumerate(views):
            parts.setdefault(index, []).append(found[at])
        return {i: torch.cat(each) if len(each) > 1 else each[0] for i, each in parts.items()}

    @torch.no_grad()
    def logprobs(
        self, trajectories: Mapping[int, Trajectory], temperature: float = 1.0
    ) -> dict[int, Tensor]:
        """log p of each token with a loss, under the weights that the student's model now has."""

        def forward(packed: Packed) -> Tensor:
            return self.student.run(packed, lambda h, x: h.logprobs(x, packed.tokens, temperature))

        return self.map(forward, self.student, trajectories)


def _pack(trajectories: Sequence[Trajectory], policy: Reader) -> Packed:
    responses = [slice(each.prompt_length, each.loss_end) for each in trajectories]
    spans = list(zip(trajectories, responses, strict=True))
    return pack(
        [(each.prompt, each.tokens[span]) for each, span in spans],
        policy.device,
        loss_masks=[each.loss_mask[span] for each, span in spans],
        share=policy.shares_prompts,
    )
