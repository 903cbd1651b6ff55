"""A step's rollouts: whole on the rank that holds each, and as a few numbers on all the others."""

import functools
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from egrsd_ds.data.problem import Problem
from egrsd_ds.launch.idle import idling
from egrsd_ds.rewards.verdict import UNSCORED, Verdict
from egrsd_ds.rollout.trajectory import Trajectory
from egrsd_ds.world import World


class Summary(NamedTuple):
    """What every rank knows of a rollout. Lengths are in tokens."""

    prompt: int
    response: int  # up to the last token with a loss
    loss_tokens: int
    teacher_prompt: int  # with hindsight, all that its passes take beyond one response
    prompt_hash: int  # equal for rollouts that can share a pass over their prompt
    finished: bool
    reference_cut: bool
    policy_version: int
    taught_tokens: int = 0  # those of `loss_tokens` that a teacher scores
    teacher: str = ""


@dataclass(frozen=True)
class Rollout:
    """A trajectory with what its loss needs from the teacher and the sampler."""

    trajectory: Trajectory
    teacher_prompt: tuple[int, ...] = ()  # empty if it has no teacher, or nothing to show one
    reference_cut: bool = False  # the reference lost its middle
    rescored: tuple[float, ...] = ()  # at a scoring temperature other than 1, if it is stale
    teacher_scores: np.ndarray | None = field(default=None, compare=False)  # `Teacher.scores`
    reasoning_open: bool | None = None  # by its prompt, where that is not the student's
    # With hindsight, each turn has its own, or none. `teacher_prompt` is then the first of them.
    turn_prompts: tuple[tuple[int, ...], ...] = ()
    verdict: Verdict | None = None  # if it had to be graded while its environment was at hand
    teacher: str = ""  # its name among --teachers

    @property
    def taught(self) -> np.ndarray:
        """For each token with a loss, whether the teacher scores it."""
        if self.turn_prompts:
            return self.trajectory.by_token(list(map(bool, self.turn_prompts)))
        return np.full(self.trajectory.loss_tokens, bool(self.teacher_prompt))

    def teacher_views(self) -> list[Trajectory]:
        """What the teacher reads: the student's own ids, after each of the teacher's prompts."""
        whole, count = self.trajectory, len(self.turn_prompts)
        if not self.turn_prompts:
            return [whole.with_prompt(self.teacher_prompt)] if self.teacher_prompt else []
        return [
            whole.with_loss_on([turn == at for turn in range(count)]).with_prompt(prompt)
            for at, prompt in enumerate(self.turn_prompts)
            if prompt
        ]

    def as_taught(self) -> "Rollout":
        """With no loss on the turns that have no teacher, for a loss that needs one."""
        if all(self.turn_prompts):
            return self
        return replace(
            self,
            trajectory=self.trajectory.with_loss_on(list(map(bool, self.turn_prompts))),
            rescored=tuple(itertools.compress(self.rescored, self.taught)),
            turn_prompts=tuple(filter(None, self.turn_prompts)),
        )

    @property
    def sampler_logprobs(self) -> tuple[float, ...]:
        """Of its loss tokens, under the weights that sampled it, at the scoring temperature."""
        return self.rescored or self.trajectory.sampled_logprobs

    def summary(self) -> Summary:
        trajectory, start = self.trajectory, self.trajectory.prompt_length
        response = trajectory.loss_end - start
        turns = zip(self.turn_prompts, trajectory.turns, strict=False) if self.turn_prompts else ()
        passes = sum(len(prompt) + turn.stop - start for prompt, turn in turns if prompt)
        return Summary(
            start,
            response,
            trajectory.loss_tokens,
            max(len(self.teacher_prompt), passes - response),
            hash(trajectory.prompt),  # of integers, and so the same in every process
            trajectory.finished,
            self.reference_cut,
            trajectory.policy_version,
            int(self.taught.sum()),
            self.teacher,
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

    @property
    def teachers(self) -> list[str]:
        """The names of the whole batch's teachers."""
        return sorted({summary.teacher for summary in self.summaries})

    @functools.cached_property
    def verdicts(self) -> dict[int, Verdict]:
        """Of this rank's rollouts that can be graded. It waits for the grading."""
        with idling():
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
