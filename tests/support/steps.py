"""Watches a run's steps on one rank, and gives each rollout in plain pieces for an oracle."""

from contextlib import contextmanager
from dataclasses import dataclass
from types import SimpleNamespace
from unittest.mock import patch

from egrsd_ds.training.step import Stepper


@dataclass(frozen=True)
class PlainRollout:
    prompt: tuple
    tokens: tuple  # those with a loss
    logprobs: tuple
    forced: tuple  # those after them
    finished: bool
    teacher_prompt: tuple


def plain(rollout):
    whole = rollout.trajectory
    start = whole.loss_mask.index(True)
    end = start + sum(whole.loss_mask)
    assert all(whole.loss_mask[start:end]) and start == whole.prompt_length
    parts = whole.tokens[:start], whole.tokens[start:end], whole.logprobs[start:end]
    return PlainRollout(*parts, whole.tokens[end:], whole.finished, rollout.teacher_prompt)


@contextmanager
def watched_steps():
    """Yields a list that gets an entry for each step taken inside."""
    seen, run = [], Stepper.run

    def watched(self, *args):
        result = run(self, *args)
        if result is not None:
            entry = SimpleNamespace(
                problems=list(result.batch.problems.values()),
                rollouts=[plain(rollout) for rollout in result.batch.rollouts.values()],
                advantages=result.statistics.advantages,
                rewards=list(result.rewards.values()),
                trained=result.trained,
                decode=self.worker.source.text,
            )
            seen.append(entry)
        return result

    with patch.object(Stepper, "run", watched):
        yield seen
