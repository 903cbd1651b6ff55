"""A step's rollouts: whole on the rank that holds each, and as a few numbers on all the others."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from egrsd_ds.data.problem import Problem
from egrsd_ds.rewards.verdict import UNSCORED, Verdict
from egrsd_ds.rollout.trajectory import Trajectory
from egrsd_ds.world import World


class Summary(NamedTuple):
    """What every rank knows of a rollout. Lengths are in tokens."""

    prompt: int
    response: int  # up to the last token with a loss
    loss_tokens: int
    teacher_prompt: int
    prompt_hash: int  # equal for rollouts that can share a pass over their prompt
    finished: bool
    reference_cut: bool
    policy_version: int


@dataclass(frozen=True)
class Rollout:
    """A trajectory with what its loss needs from the teacher and the sampler."""

    trajectory: Trajectory
    teacher_prompt: tuple[int, ...] = ()  # empty if it has no teacher, or nothing to show one
    reference_cut: bool = False  # the reference lost its middle
    rescored: tuple[float, ...] = ()  # at a scoring temperature other than 1, if it is stale
    teacher_scores: np.ndarray | None = field(default=None, compare=False)  # `Teacher.scores`
    reasoning_open: bool | None = None  # by its prompt, where that is not the student's

    @property
    def sampler_logprobs(self) -> tuple[float, ...]:
        """Of its loss tokens, under the weights that sampled it, at the scoring temperature."""
        return self.rescored or self.trajectory.sampled_logprobs

    def summary(self) -> Summary:
        trajectory = self.trajectory
        return Summary(
            trajectory.prompt_length,
            trajectory.loss_end - trajectory.prompt_length,
            trajectory.loss_tokens,
            len(self.teacher_prompt),
            hash(trajectory.prompt),  # of integers, and so the same in every process
            trajectory.finished,
            self.reference_cut,
            trajectory.policy_version,
        )


@dataclass
class Batch:
    """This rank's share of one step. Keys are indices in the global batch.

    The properties exchange with the other ranks, so all must first ask for each at the same point.
    """

    step: int
    problems: Mapping[int, Problem]
    rollouts: Mapping[int, Rollout]
    await_verdicts: Callable[[], dict[int, Verdict]]
    world: World
    check_scores: Callable[[int, Mapping[int, Verdict]], None] = lambda step, scores: None

    @functools.cached_property
    def summaries(self) -> list[Summary]:
        """Of the whole batch, in order."""
        return list(self.world.union({i: r.summary() for i, r in self.rollouts.items()}).values())

    @functools.cached_property
    def verdicts(self) -> dict[int, Verdict]:
        """Of this rank's rollouts that can be graded. It waits for the grading."""
        return self.await_verdicts()

    @functools.cached_property
    def scores(self) -> dict[int, Verdict]:
        """The whole batch's verdicts without their texts, for the rollouts that got a score."""
        scores = self.world.union(
            {
                index: replace(verdict, answer=None, detail="", feedback="", extra={})
                for index, verdict in self.verdicts.items()
                if verdict.status != UNSCORED
            }
        )
        self.check_scores(self.step, scores)
        return scores
