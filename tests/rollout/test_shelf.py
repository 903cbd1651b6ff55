"""A turn goes on from the keys of the turn before, and scores as if all had been read again."""

import pytest

from egrsd_ds import Request, Trajectory, train
from egrsd_ds.models import kv_cache
from egrsd_ds.models.lora import LoraAdapter
from egrsd_ds.rollout import decoding, hybrid, replay, stages
from egrsd_ds.rollout.hybrid import HybridSampler
from egrsd_ds.rollout.protocol import no_episodes
from tests.episodes.runs import THREE_TURNS
from tests.support import oracle
from tests.support.models import random_adapter
from tests.support.policies import ALONE, open_policy
from tests.support.runs import lines
from tests.support.turns import PROMPT, assert_scored_as, played, prefills, unsampled_tokens


@pytest.fixture
def decoders(monkeypatch):
    """Those that the test made. They record often, and their caches grow by little."""
    for name, value in {"_FIRST_STEPS": 1, "_STEPS_APART": 4, "_STEPS_LEFT": 1}.items():
        monkeypatch.setattr(replay, name, value)
    monkeypatch.setattr(kv_cache, "_GROWTH", 4)
    made = []

    def make(*given, **named):
        made.append(decoding.Decoder(*given, **named))
        return made[-1]

    monkeypatch.setattr(hybrid, "Decoder", make)
    return made


def opened(folder, rows=4):
    _, policy = open_policy(folder)
    return policy, HybridSampler(policy, None, ALONE, (), rows)


@pytest.mark.parametrize(
    ("rows", "together", "steps_per_look"), [(4, False, 1), (4, True, 8), (2, False, 8)]
)
def test_no_token_is_read_twice(
    rows, together, steps_per_look, decoders, small_models, monkeypatch
):
    monkeypatch.setitem(decoding.STEPS_PER_LOOK, "cpu", steps_per_look)
    policy, sampler = opened(small_models("olmo3"), rows)  # one layer has a window of 8
    with prefills(policy) as counts:
        found = played(sampler, together=together)
    assert sum(counts) == unsampled_tokens() and decoders[0].replayer.replayed > 10
    assert_scored_as(oracle.plain_model(small_models("olmo3")), found)
    assert sampler._shelf.bytes == 0


def test_a_run_reads_only_its_prompts_and_replies(tmp_path, monkeypatch):
    """The episodes grow to several times the length that their first requests allow."""
    counts, real = [], decoding.pack

    def pack(*given, **named):
        packed = real(*given, **named)
        counts.append(packed.ids.numel())
        return packed

    monkeypatch.setattr(decoding, "pack", pack)
    train(**THREE_TURNS | {"max_steps": 1}, method="reinforce", output_dir=tmp_path)
    rows = lines(tmp_path / "rollouts" / "step-1.jsonl")
    assert sum(counts) == sum(row["loss_mask"].count(0) - 1 for row in rows)


def test_keys_outlast_a_decoder_that_may_not_wait_for_tools(decoders, small_models):
    policy, sampler = opened(small_models("olmo3"))
    sampler._sharded = True  # as under ZeRO-3, which `test_ranks.py` runs with episodes
    with prefills(policy) as counts:
        found = played(sampler, together=True)
    assert sum(counts) == unsampled_tokens() and len(decoders) == 4
    assert_scored_as(oracle.plain_model(small_models("olmo3")), found)


def test_what_finds_no_room_is_read_again(decoders, small_models, monkeypatch):
    policy, sampler = opened(small_models("olmo3"))
    shelf, per_token, held = sampler._shelf, policy.cache_bytes[0], []
    room = 110 * per_token
    monkeypatch.setattr(stages, "_LEAST_TOKENS", 4)
    monkeypatch.setitem(hybrid.CACHE_SHARE, "cpu", 1)
    monkeypatch.setattr(hybrid, "free_bytes", lambda *_: room - shelf.bytes)

    def note(*_):
        caches = [store.nbytes for each in decoders[-1:] for store in each._cache._stores()]
        held.append((shelf.bytes, sum(caches)))

    policy.register_forward_hook(note)
    with prefills(policy) as counts:
        found = played(sampler, together=True)
    assert sum(counts) > unsampled_tokens() and any(shelved for shelved, _ in held)
    assert room * 0.75 < max(map(sum, held)) <= room
    assert_scored_as(oracle.plain_model(small_models("olmo3")), found)


@pytest.mark.parametrize(
    ("name", "recurrent"),
    [
        ("qwen3_5", True),
        *(
            pytest.param(name, False, marks=pytest.mark.long)
            for name in ("gemma4", "gpt_oss", "deepseek_v3")
        ),
    ],
)
def test_only_a_recurrent_model_reads_its_episodes_again(name, recurrent, releases):
    policy, sampler = opened(releases(name))
    with prefills(policy) as counts:
        found = played(sampler)
    assert (sum(counts) > unsampled_tokens()) == recurrent
    assert_scored_as(oracle.plain_model(releases(name)), found)


@pytest.mark.parametrize("change", ["base", "publication", "update"])
def test_no_keys_pass_to_other_weights(change, small_models, tmp_path):
    """The first turn is the adapter's, and the second is the untrained model's."""
    folder = small_models("olmo3")
    _, policy = open_policy(folder)
    adapter = LoraAdapter.from_folder(policy, random_adapter(tmp_path, folder))
    sampler, futures = HybridSampler(policy, adapter, ALONE, (), 4), []
    sampler._sharded = True  # so that its decoder ends between the turns
    futures += sampler.submit([Request(PROMPT, 6, 0, grows_to=18)])

    def second_turn():
        prompt = (*PROMPT, *futures[0].result().tokens, 9, 9)
        futures.extend(sampler.submit([Request(prompt, 6, 1, base=change == "base")]))

    def advance(seconds):
        if seconds and len(futures) == 1:
            assert sampler._shelf.bytes
            if change == "publication":
                sampler.publish(None, 1)
            second_turn()
        return 0

    sampler.wait(advance=no_episodes if change == "update" else advance)
    if change == "update":
        for weight in adapter.parameters().values():
            weight.data.zero_()
        second_turn()
    start = Trajectory.from_prompt((*PROMPT, *futures[0].result().tokens, 9, 9))
    assert_scored_as(oracle.plain_model(folder), [start.with_completion(futures[1].result())])
