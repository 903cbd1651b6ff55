"""Real vLLM takes all the weights of a model, and then samples what transformers scores."""

import importlib.util
import os
import sys
from contextlib import ExitStack
from dataclasses import replace

import pytest
import torch

from egrsd_ds.errors import RunError, UserError
from egrsd_ds.models.adapter_weights import SavedAdapter
from egrsd_ds.rollout.vllm_engine import VllmEngine
from egrsd_ds.world import join_world
from tests.full.runs import assert_same_update, build_models
from tests.rollout import full_weights_with_vllm
from tests.rollout.full_weights_with_vllm import PAIRS, run
from tests.rollout.plain_weights import REQUESTS, PlainWeights, distance, gap
from tests.support import oracle
from tests.support.models import small_model
from tests.support.runs import ROOT, launch_command, metrics, started

pytestmark = [
    pytest.mark.vllm,
    pytest.mark.skipif(not importlib.util.find_spec("vllm"), reason="vLLM is not installed"),
    pytest.mark.skipif(torch.cuda.is_available(), reason="fp32 limits; tests/gpu is for a GPU"),
]


@pytest.fixture(scope="module")
def tied(tmp_path_factory):
    return small_model(tmp_path_factory.mktemp("tied"), "qwen3", tie_word_embeddings=True)


class TestOneEngine:
    """It never sleeps, so only a load clears its cache of prefixes."""

    @pytest.fixture(scope="class")
    @staticmethod
    def sampler(tied):
        with ExitStack() as cleanup:
            yield PlainWeights(tied).start(cleanup)

    @pytest.fixture
    def weights(self, tied):
        return PlainWeights(tied)

    def test_each_update_arrives_in_the_same_memory(self, sampler, weights):
        def addresses():
            return engine.apply_model(lambda model: [x.data_ptr() for x in model.parameters()])

        engine = sampler._engine._engine
        before = addresses()
        assert all(weights.gap_after_an_update(sampler) < 1e-4 for _ in range(3))
        assert addresses() == before and engine.vllm_config.lora_config is None

    @pytest.mark.parametrize("skipped", ["the load", "the reset"])
    def test_the_same_test_fails_without(self, sampler, weights, monkeypatch, skipped):
        assert weights.gap_after_an_update(sampler) < 1e-4
        if skipped == "the load":
            monkeypatch.setattr(VllmEngine, "load_model", lambda *_: None)
        else:
            monkeypatch.setattr(sampler._engine._engine, "reset_prefix_cache", lambda **_: True)
        assert weights.gap_after_an_update(sampler) > 1e-2

    def test_vllms_own_reload_leaves_a_tied_output_layer_stale(self, sampler, weights):
        assert weights.gap_after_an_update(sampler) < 1e-4
        weights.update()
        engine, tensors = sampler._engine._engine, [(k, x.clone()) for k, x in weights.stream()]
        engine.collective_rpc("reload_weights", args=(tensors,))
        assert engine.reset_prefix_cache() and gap(weights.model, sampler) > 1e-2

    def test_the_untrained_model_and_the_student_take_turns(self, sampler, weights, tied):
        untrained = oracle.plain_model(tied)
        assert weights.gap_after_an_update(sampler) < 1e-4
        mixed = [replace(request, base=base) for request in REQUESTS for base in (False, True)]
        for request, future in zip(mixed, sampler.submit(mixed), strict=True):
            model = untrained if request.base else weights.model
            assert distance(model, request, future.result()) < 1e-4
        sampler.publish(None, 0)
        assert gap(untrained, sampler) < 1e-4
        sampler.publish(weights, weights.version)
        assert gap(weights.model, sampler) < 1e-4

    def test_weights_are_read_only_when_they_are_new_and_needed(self, sampler, weights):
        weights.gap_after_an_update(sampler)
        sampler.publish(weights, weights.version)
        assert gap(weights.model, sampler) < 1e-4
        sampler.publish(weights, weights.version + 1)
        sampler.wait()
        gap(weights.model, sampler, base=True)
        assert weights.begun == 1

    @pytest.mark.parametrize(
        ("left_out", "layer"),
        [
            ("model.norm.weight", "model.norm"),
            ("model.layers.1.self_attn.k_proj.weight", "model.layers.1.self_attn.qkv_proj"),
            ("model.embed_tokens.weight", "model.embed_tokens"),
        ],
    )
    def test_a_missing_tensor_is_refused(self, sampler, weights, left_out, layer):
        weights.edit = lambda tensors: {k: x for k, x in tensors.items() if k != left_out}
        with pytest.raises(RunError, match=f"do not fill .* such as {layer}"):
            weights.gap_after_an_update(sampler)
        weights.edit = dict
        assert gap(weights.model, sampler) < 1e-4

    def test_a_load_that_fails_still_reads_to_the_end(self, sampler, weights):
        weights.edit = lambda tensors: {"model.unknown.weight": torch.zeros(2).double()} | tensors
        with pytest.raises(RunError, match=r"cannot load the trained weights.*unknown"):
            weights.gap_after_an_update(sampler)
        assert weights.begun == weights.ended == 1

    def test_an_adapter_is_refused(self, sampler, demo_adapter):
        with pytest.raises(UserError, match="cannot take an adapter"):
            sampler.publish(SavedAdapter(demo_adapter, join_world()), 0)


def assert_trained_as_the_hybrid_engine_does(found, model, folder, **given):
    expected = run(model, folder, "hybrid", **given)
    assert [gap < 1e-4 for gap in metrics(found, "logprob_gap")] == [True] * 3
    retained = metrics(expected, "retain_kl")
    assert metrics(found, "retain_kl") == pytest.approx(retained, rel=1e-3, abs=1e-6)
    assert_same_update(found, expected, model)


def test_a_run_with_a_sleeping_vllm_and_retention(tied, tmp_path):
    found = run(tied, tmp_path / "vllm", "vllm", vllm_sleep="always")
    assert_trained_as_the_hybrid_engine_does(found, tied, tmp_path / "hybrid")


@pytest.mark.long
def test_two_ranks_train_as_one_does_and_fail_together(tmp_path):
    bases = build_models(tmp_path / "bases")
    command = [*launch_command(2, full_weights_with_vllm.__file__), tmp_path, tmp_path / "bases"]
    with started(command, tmp_path / "log") as job:
        assert job.wait(900) == 0, (tmp_path / "log").read_text()
    for name, (model, given, _) in PAIRS.items():
        found, alone = tmp_path / name, tmp_path / "alone" / name
        assert_trained_as_the_hybrid_engine_does(found, bases[model], alone, **given)


@pytest.mark.long
def test_untied_embeddings_conv1d_experts_and_towers(small_models, releases, tmp_path):
    folders = [*map(small_models, ("qwen2", "gpt2")), *map(releases, ("qwen3_moe", "gemma4"))]
    command = [sys.executable, "-m", "tests.rollout.plain_weights", *folders]
    path = os.pathsep.join(map(str, (ROOT, ROOT / "tests/support/with_torchvision")))
    with started(command, tmp_path / "log", ROOT, PYTHONPATH=path) as job:
        assert job.wait(900) == 0, (tmp_path / "log").read_text()
