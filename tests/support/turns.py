"""Episodes of a few turns with no tools behind them, and what a sampler had to read for them."""

from concurrent.futures import Future
from contextlib import contextmanager
from unittest.mock import patch

import pytest

from egrsd_ds import Request, SamplingParams, Trajectory
from egrsd_ds.rollout.episodes import run_episodes
from tests.support import oracle

PROMPT, HOT = (5, 6, 7, 8), SamplingParams(2.0)
# For each episode: the tokens of each turn. The replies between them have 3, 0 and 11.
TURNS = [(9, 4, 12, 3), (2, 14, 5, 6), (20, 3), (1, 1, 7)]
REPLIES = [(), (30, 31, 32), (), tuple(range(40, 51))]


def played(sampler, *, together=False):
    """The trajectories of `TURNS`. With `together`, no reply comes while the sampler has work."""
    replies, done, real = [], {}, sampler.wait

    def episode(number):
        trajectory = Trajectory.from_prompt((*PROMPT, number))
        for at, length in enumerate(TURNS[number]):
            if at and together:
                replies.append(Future())
                yield replies[-1]
            trajectory = trajectory.with_context(REPLIES[at])
            request = Request(trajectory.tokens, length, 10 * number + at, HOT, grows_to=50)
            trajectory = trajectory.with_completion((yield sampler.submit([request])[0]))
        return trajectory

    def wait(stop, advance):
        def replying(seconds):
            while seconds and replies:
                replies.pop().set_result(None)
            return advance(0)

        real(stop, replying)

    with patch.object(sampler, "wait", wait):
        run_episodes(map(episode, range(len(TURNS))), sampler, done.__setitem__)
    return [done[number] for number in range(len(TURNS))]


@contextmanager
def prefills(policy):
    """The tokens of each pass that fills the cache."""
    counts, real = [], policy.run

    def run(packed, use, cache=None):
        counts.extend([] if cache is None else [packed.ids.numel()])
        return real(packed, use, cache)

    with patch.object(policy, "run", run):
        yield counts


def unsampled_tokens():
    """All that a sampler must prefill, since each turn's last input token is decoded."""
    return sum(len(PROMPT) + sum(map(len, REPLIES[: len(turns)])) for turns in TURNS)


def assert_scored_as(model, trajectories):
    """By one pass of transformers over each whole episode."""
    for found in trajectories:
        logs = oracle.log_distribution(model, found.prompt, found.response)
        mask = list(found.loss_mask[found.prompt_length :])
        expected = oracle.picked(logs, found.response)[mask].tolist()
        assert found.sampled_logprobs == pytest.approx(expected, abs=1e-4)
