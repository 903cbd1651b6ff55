"""Training and evaluation on a real `vllm serve`."""

import json

import pytest
import torch

from egrsd_ds import (
    AdapterWeights,
    Request,
    SamplingParams,
    UserError,
    evaluate,
    open_sampler,
    resolve_training,
    train,
)
from egrsd_ds.demo import MODEL_FOLDER
from tests.episodes.runs import THREE_TURNS, WITH_ENVIRONMENT, calling_rows
from tests.servers.conftest import KEY
from tests.servers.runs import (
    FULL,
    RUN,
    assert_matches_plain_torch,
    assert_same_run,
    other_model,
    plain,
    versions,
)
from tests.support.runs import lines, metrics, run_several, snapshot
from tests.support.vllm_server import Relay

pytestmark = pytest.mark.vllm

RETAINING = {"retain": "demo-test", "retain_tokens": 4, "retain_batch_size": 2}
CASES = {
    "lora": {},
    "lora, lag": RETAINING | {"max_lag": 2, "max_steps": 5},
    "mask": {"method": "grpo", "sampling_mask": True, "group_size": 3, "batch_size": 2},
    "full": FULL | {"method": "opsd", "batch_size": 5},
    "full, lag": FULL | RETAINING | {"max_lag": 1, "max_steps": 4, "eval_steps": 2},
}
SHORT_EVALUATION = {"limit": 2, "samples": 1, "max_new_tokens": 4}


def distributions(model, prompt, completion):
    with torch.no_grad():
        logits = model(torch.tensor([[*prompt, *completion]])).logits[0]
    return logits[len(prompt) - 1 : -1].log_softmax(-1)


def assert_left_as_found(server):
    body = {"prompt": [5, 6, 7], "logprobs": 0, "max_tokens": 1, "return_token_ids": True}
    (choice,) = json.loads(server.ask("/v1/completions", body))["choices"]
    expected = distributions(plain(MODEL_FOLDER), [5, 6, 7], [0])[0, choice["token_ids"]]
    assert choice["logprobs"]["token_logprobs"] == pytest.approx(expected.tolist(), abs=1e-4)
    assert server.adapters() == []


@pytest.mark.parametrize("case", CASES)
def test_the_update_matches_plain_torch(case, server, tmp_path, messages):
    given, held = RUN | SHORT_EVALUATION | CASES[case], []
    watch = lambda step, _: held.append(len(server.adapters()))  # noqa: E731
    train(**given, rollout_server=server.url, output_dir=tmp_path, callbacks=watch)
    lag = given.get("max_lag", 0)
    assert versions(tmp_path) == [[max(n - 1 - lag, 0)] for n in metrics(tmp_path, "step")]
    assert_matches_plain_torch(tmp_path)
    assert max(held) <= lag + 3 and not list(tmp_path.glob(".egrsd-published-*"))
    assert_left_as_found(server)
    stored = snapshot(tmp_path).values()
    assert KEY not in messages.text and not any(KEY.encode() in content for content in stored)


def test_two_ranks_match_plain_torch_and_one_rank(server, tmp_path):
    given = RUN | {"rollout_server": server.url, "batch_size": 3}
    runs = {"lora": given, "full": given | FULL | {"max_lag": 1, "deepspeed": "zero3"}}
    run_several(tmp_path, 2, runs)
    for name, settings in runs.items():
        assert_matches_plain_torch(tmp_path / name)
        train(**settings, output_dir=tmp_path / f"{name}-alone")
        assert_same_run(tmp_path / name, tmp_path / f"{name}-alone")


def test_episodes_keep_their_version_through_every_turn(server, tmp_path):
    given = RUN | THREE_TURNS | {"max_steps": 3, "max_lag": 1, "rollout_server": server.url}
    train(**given, output_dir=tmp_path)
    assert metrics(tmp_path, "episode/turns") == [3, 3, 3]
    assert_matches_plain_torch(tmp_path)


def test_under_lag_a_reward_reads_its_own_environment_at_its_own_step(server, tmp_path):
    calls = []

    def reward(environments, trainer_state, **_):
        calls.append((trainer_state.global_step, len(set(map(id, environments)))))
        return list(range(len(environments)))

    given = WITH_ENVIRONMENT | {"reward_funcs": [reward], "max_steps": 3, "max_turn_tokens": 2}
    given |= {"recipe": "demo", "dataset": calling_rows(4), "max_lag": 2}
    train(**given, rollout_server=server.url, output_dir=tmp_path)
    assert calls == [(0, 6), (1, 6), (2, 6)] and min(metrics(tmp_path, "episode/tool_calls")) > 0


def test_a_sample_follows_our_settings_and_not_the_servers(
    server, demo_adapter, tmp_path, monkeypatch
):
    monkeypatch.setattr("egrsd_ds.rollout.server_requests._TOKENS_A_CHUNK", 4)
    model, prompt = plain(demo_adapter), tuple(range(20, 30))
    settings = resolve_training(rollout_server=server.url, publish_dir=tmp_path)
    hot = [Request(prompt, 60, seed, SamplingParams(2.0)) for seed in (1, 2, 2)]
    with open_sampler(settings, AdapterWeights.of(model)) as sampler:
        asked = sampler.submit([Request(prompt, 30, 0, SamplingParams(0.0)), *hot])
        greedy, *drawn = (future.result() for future in asked)
    assert distributions(model, prompt, greedy.tokens).argmax(-1).tolist() == [*greedy.tokens]
    assert drawn[0].tokens != drawn[1].tokens == drawn[2].tokens
    longest = max(drawn, key=lambda each: len(each.tokens))
    logs = distributions(model, prompt, longest.tokens)
    own = logs.gather(1, torch.tensor(longest.tokens)[:, None])
    assert len(own) > 12, "it must come in several chunks"
    assert longest.logprobs == pytest.approx(own[:, 0].tolist(), abs=1e-3)
    assert (logs > own).sum(-1).max() > 2  # a rank which the server would limit


@pytest.mark.parametrize("tuning", [{}, FULL], ids=["lora", "full"])
def test_an_evaluation_samples_each_checkpoint(tuning, server, tmp_path):
    run = train(**RUN | tuning | {"max_steps": 2, "save_steps": 1}, output_dir=tmp_path / "run")
    given = {"run": run.output_dir, "base": True, "temperature": 0, "limit": 3, "samples": 1}
    samples = []
    for name, where in {"served": {"rollout_server": server.url}, "here": {}}.items():
        results = evaluate(**given, **where, max_new_tokens=24, output_dir=tmp_path / name).results
        files = (lines(each.folder / "samples.jsonl") for each in results)
        samples.append([sorted(row["completion"] for row in rows) for rows in files])
    assert samples[0] == samples[1] and samples[0][0] != samples[0][2]
    assert_left_as_found(server)


def test_another_base_model_is_refused(server, teacher_server, tmp_path):
    given = RUN | {"model": str(other_model(tmp_path / "model", parts="mlp"))}
    for tuning in ({}, FULL):
        with pytest.raises(UserError, match=r"(?s)holds another model.*vllm serve"):
            train(**given | tuning, rollout_server=server.url, output_dir=tmp_path / "run")
    with pytest.raises(UserError, match="does not generate"):
        train(**RUN, rollout_server=teacher_server.url, output_dir=tmp_path / "run")
    assert_left_as_found(server)


def test_a_wrong_key_is_refused_and_never_shown(server, tmp_path, monkeypatch):
    with (
        Relay(server, lambda path, body: 400) as echoing,
        pytest.raises(UserError, match=r"Bearer \*\*\*"),
    ):
        train(**RUN, rollout_server=echoing.url, output_dir=tmp_path)
    monkeypatch.setenv("VLLM_API_KEY", "another")
    with pytest.raises(UserError, match="refuses the key"):
        train(**RUN, rollout_server=server.url, output_dir=tmp_path)


def ignoring_adapters(path, body):
    return body | {"model": str(MODEL_FOLDER)} if path == "/v1/completions" else None


def elsewhere(path, body):
    return body | {"lora_path": "/nowhere/at/all"} if path == "/v1/load_lora_adapter" else None


@pytest.mark.parametrize(
    ("fault", "more", "message"),
    [
        (ignoring_adapters, {}, "took the published weights, but its log-probabilities"),
        (elsewhere, {}, "finds no adapter in .* --publish-dir"),
        (lambda path, _: 404 if "lora" in path else None, {}, "cannot take adapters"),
        (lambda path, _: 404 if "weight" in path else None, FULL, "VLLM_SERVER_DEV_MODE"),
        (lambda path, _: None, {"lora_rank": 32}, "--max-lora-rank"),
    ],
)
def test_a_server_that_cannot_take_our_weights_is_refused(fault, more, message, server, tmp_path):
    with Relay(server, fault) as relay, pytest.raises(UserError, match=message):
        train(**RUN | more, rollout_server=relay.url, output_dir=tmp_path)
    assert not relay.rollouts() and server.adapters() == []
