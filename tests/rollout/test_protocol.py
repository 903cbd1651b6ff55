"""What every `Sampler` promises: futures, versions, and the weights that were published."""

import pytest
from peft import PeftModel
from transformers import AutoModelForCausalLM

from egrsd_ds import (
    AdapterWeights,
    Request,
    SamplingParams,
    Trajectory,
    UserError,
    open_sampler,
    resolve_training,
)
from egrsd_ds.demo import MODEL_FOLDER
from egrsd_ds.rollout.episodes import run_episodes
from tests.support import oracle
from tests.support.models import random_adapter

PROMPT = (16, 10, 17)


def weights_of(folder):
    base = AutoModelForCausalLM.from_pretrained(MODEL_FOLDER)
    return AdapterWeights.of(PeftModel.from_pretrained(base, folder))


@pytest.fixture(scope="module", params=["hybrid", pytest.param("vllm", marks=pytest.mark.vllm)])
def sampler(request, demo_adapter):
    if request.param == "vllm":
        pytest.importorskip("vllm")
    settings = resolve_training(rollout=request.param, max_length=64)
    with open_sampler(settings, weights_of(demo_adapter)) as opened:
        yield opened


def assert_sampled_by(adapter, completion):
    logs = oracle.log_distribution(
        oracle.plain_model(MODEL_FOLDER, adapter), PROMPT, completion.tokens
    )
    expected = oracle.picked(logs, completion.tokens).tolist()
    assert completion.logprobs == pytest.approx(expected, abs=1e-4)


def test_a_completion_has_the_weights_and_version_published_last(sampler, demo_adapter, tmp_path):
    other = random_adapter(tmp_path, seed=5)
    for version, folder in enumerate([other, None, demo_adapter], start=4):
        sampler.publish(folder and weights_of(folder), version)
        hot, greedy = SamplingParams(2.0), SamplingParams(0.0)
        asked = [Request(PROMPT, 6, 1, hot), Request(PROMPT, 6, 2, hot, base=True)]
        futures = sampler.submit([*asked, Request(PROMPT, 6, 3, greedy)])
        assert not any(future.done() for future in futures)
        for future, adapter in zip(futures, (folder, None, folder), strict=True):
            assert future.result().policy_version == version  # which needs no `wait`
            assert_sampled_by(adapter, future.result())


def test_what_is_queued_cannot_get_other_weights_but_can_be_cancelled(sampler):
    dropped, kept = sampler.submit([Request(PROMPT, 2, 0), Request(PROMPT, 2, 1)])
    with pytest.raises(UserError, match="still queued"):
        sampler.publish(None, 9)
    assert dropped.cancel()
    sampler.wait()
    assert kept.done() and len(kept.result().tokens) == 2
    with pytest.raises(UserError, match="at least one token"):
        sampler.submit([Request((), 2, 0)])


def two_turns(sampler, seed):
    trajectory = Trajectory.from_prompt(PROMPT)
    for turn in range(2):
        reply = yield sampler.submit([Request(trajectory.tokens, 1 + seed, seed + turn)])[0]
        trajectory = trajectory.with_completion(reply).with_context((10, 18))
    return trajectory


def test_episodes_may_go_on_after_a_reply(sampler):
    done = {}
    run_episodes((two_turns(sampler, seed) for seed in range(3)), sampler, done.__setitem__)
    for seed in range(3):
        turn = (True,) * (1 + seed) + (False, False)
        assert done[seed].loss_mask == (False,) * 3 + 2 * turn


def test_a_failure_in_one_episode_is_raised_and_leaves_nothing_queued(sampler):
    seen = []

    def failing(index, trajectory):
        seen.append(index)
        raise KeyError("no verdict")

    with pytest.raises(KeyError, match="no verdict"):
        run_episodes((two_turns(sampler, seed) for seed in range(4)), sampler, failing)
    assert len(seen) == 1
    sampler.publish(None, 0)
