"""Real vLLM in this process, in fp32 on CPU."""

import functools
import gc
import importlib.util
import logging
import os
import random
import shutil
import tempfile
import weakref
from contextlib import ExitStack

import numpy as np
import pytest
import torch
import torch.distributed as dist
from transformers import GenerationConfig, TopKLogitsWarper, TopPLogitsWarper

from egrsd_ds.config.model import ModelSettings
from egrsd_ds.demo import MODEL_FOLDER
from egrsd_ds.doctor.rollouts import bench
from egrsd_ds.errors import RunError, UserError
from egrsd_ds.models.adapter_weights import SavedAdapter
from egrsd_ds.models.lora import LoraAdapter
from egrsd_ds.models.source import open_source
from egrsd_ds.rollout import vllm_start
from egrsd_ds.rollout.protocol import Request, SamplingParams, stream_seed
from egrsd_ds.rollout.vllm_engine import VllmEngine
from egrsd_ds.rollout.vllm_process import contained
from egrsd_ds.rollout.vllm_shape import EngineShape, engine_arguments
from egrsd_ds.world import join_world
from tests.rollout.failing_vllm import failing
from tests.support import oracle
from tests.support.models import random_adapter
from tests.support.policies import alone, beside_trainer, complete, complete_until, open_policy

pytestmark = [
    pytest.mark.vllm,
    pytest.mark.skipif(not importlib.util.find_spec("vllm"), reason="vLLM is not installed"),
    pytest.mark.skipif(torch.cuda.is_available(), reason="fp32 limits; tests/gpu is for a GPU"),
]
HOT = SamplingParams(temperature=2.0)


def largest_gap_over_updates(trainer):
    gaps = []
    for _ in range(3):
        packed, sampled = trainer.sample()
        gaps.append(float((trainer.score(packed) - sampled).abs().max()))
        trainer.update(packed)
    return max(gaps)


def assert_scored_as(plain, requests, completions):
    for request, done in zip(requests, completions, strict=True):
        logs = oracle.log_distribution(plain, request.prompt, done.tokens)
        assert done.logprobs == pytest.approx(oracle.picked(logs, done.tokens).tolist(), abs=1e-4)


class TestBesideATrainer:
    @pytest.fixture(scope="class")
    @staticmethod
    def trainer():
        with bench("vllm", ModelSettings(), "zero2", join_world()) as made:
            assert min(len(request.prompt) for request in made.requests) > 128
            yield made

    def test_log_probabilities_match_the_trainers_after_updates(self, trainer):
        assert largest_gap_over_updates(trainer) < 1e-4

    def test_the_same_test_fails_without_the_hand_over(self, trainer, monkeypatch):
        trainer.sample()
        monkeypatch.setattr(type(trainer.sampler), "_adopt", lambda *_: None)
        assert largest_gap_over_updates(trainer) > 1e-2

    def test_base_leaves_the_adapter_out_and_then_puts_it_back(self, trainer):
        trainer.update(trainer.sample()[0])
        trainer.sample()
        done = complete(trainer.sampler, trainer.requests, HOT, base=True)
        assert_scored_as(oracle.plain_model(MODEL_FOLDER), trainer.requests, done)
        assert largest_gap_over_updates(trainer) < 1e-4

    def test_only_a_changed_adapter_is_handed_over_and_nothing_piles_up(
        self, trainer, tmp_path, monkeypatch
    ):
        from vllm.lora.lora_model import LoRAModel

        monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
        engine, held = trainer.sampler._engine._engine, []
        for moves in (True, False, True, True):
            packed, _ = trainer.sample()
            held.append(tuple(engine.list_loras()))
            if moves:
                trainer.update(packed)
        assert held[1] == held[2] and len(set(held)) == 3
        gc.collect()
        assert sum(type(thing) is LoRAModel for thing in gc.get_objects()) == 1
        assert not list(tmp_path.iterdir())
        assert engine.is_sleeping()

    def test_a_sample_depends_on_its_own_seed_alone(self, trainer):
        requests = [Request(trainer.requests[0].prompt, 12, stream_seed(0, i)) for i in range(8)]
        state = torch.get_rng_state()
        tokens = [done.tokens for done in complete(trainer.sampler, requests, HOT, base=True)]
        again = complete(trainer.sampler, requests[:2:-1], HOT, base=True)
        assert [done.tokens for done in again] == tokens[:2:-1]
        assert len(set(tokens)) > 4
        assert torch.equal(state, torch.get_rng_state())

    def test_completions_arrive_as_they_end_and_a_stop_abandons_the_rest(self, trainer):
        requests = [Request(r.prompt, 1 + 20 * i, i) for i, r in enumerate(trainer.requests)]
        done = complete_until(bool, trainer.sampler, requests, HOT)
        assert 0 in done and len(done) < len(requests)
        assert complete(trainer.sampler, [], HOT) == []
        assert largest_gap_over_updates(trainer) < 1e-4

    def test_the_window_is_filled_to_its_last_token_and_never_overrun(self, trainer):
        (done,) = complete(trainer.sampler, [Request((49,) * 511, 1, 0)], HOT)
        assert len(done.tokens) == 1
        with pytest.raises(RunError, match="window of 512"):
            complete(trainer.sampler, [trainer.requests[0], Request((49,) * 511, 2, 0)], HOT)
        assert largest_gap_over_updates(trainer) < 1e-4


def test_evaluation_switches_between_adapters_of_any_rank(tmp_path, monkeypatch):
    folders = [random_adapter(tmp_path / str(rank), rank=rank, seed=rank) for rank in (3, 20)]
    monkeypatch.setattr("egrsd_ds.rollout.startup.load_policy", None)
    sampler, rng = alone(MODEL_FOLDER, folders), random.Random(0)
    requests = [Request(tuple(rng.choices(range(15, 25), k=140)), 10, i) for i in range(3)]
    for folder in (folders[0], folders[1], None, folders[0]):
        sampler.publish(folder and SavedAdapter(folder, join_world()), 0)
        done = complete(sampler, requests, SamplingParams(1.1, 0.95, 20))
        assert_scored_as(oracle.plain_model(MODEL_FOLDER, folder), requests, done)


def test_generation_config_gives_its_end_tokens_and_no_sampling_setting(small_models, tmp_path):
    folder, ends = shutil.copytree(small_models("qwen3"), tmp_path / "model"), [278, *range(30)]
    GenerationConfig(
        eos_token_id=ends, do_sample=True, top_k=1, temperature=0.01, max_new_tokens=2
    ).save_pretrained(folder)
    requests = [Request((40, 41), 6, seed) for seed in range(30)]
    done = complete(alone(folder), requests, SamplingParams())
    assert len({completion.tokens[0] for completion in done}) > 10
    assert {completion.finished for completion in done} == {True, False}
    for completion in done:
        assert not set(completion.tokens[:-1]) & set(ends)
        assert completion.finished == (completion.tokens[-1] in ends)
        assert completion.finished or len(completion.tokens) == 6


def test_starting_and_closing_vllm_leaves_the_process_as_it_was(tmp_path, monkeypatch):
    def process():
        return (
            (random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()),
            (torch.get_num_threads(), torch.set_num_threads, dist.group.WORLD),
            [os.environ.get(name) for name in ("LD_PRELOAD", "LOCAL_WORLD_SIZE", "RANK")],
        )

    join_world()
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "7")
    for seed in (random.seed, np.random.seed, torch.manual_seed):
        seed(123)
    with ExitStack() as cleanup:
        handler = logging.FileHandler(tmp_path / "log", "w")
        cleanup.callback(handler.close)
        cleanup.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(2)
        before = process()
        sampler = alone()
        assert process() == before
        VllmEngine.close_last()
        assert process() == before and handler.stream is not None
    with pytest.raises(RunError, match="closed"):
        complete(sampler, [Request((1,), 1, 0)], HOT)


@pytest.mark.parametrize(("name", "reason"), [("gpt2", "no LoRA support"), ("olmo3", "rewriting")])
def test_a_model_that_vllm_cannot_train_falls_back_only_under_auto(
    name, reason, small_models, tmp_path, messages
):
    folder = small_models(name)
    source, policy = open_policy(folder)
    adapters = LoraAdapter.from_folder(policy, random_adapter(tmp_path, folder))
    parts = (source, policy, adapters, ExitStack(), 99)
    assert beside_trainer("vllm", *parts).name == "hybrid"
    assert reason in messages.text
    with pytest.raises(UserError, match=reason):
        beside_trainer("vllm", *parts, rollout="vllm")


def test_an_engine_that_fails_as_it_starts_gives_way_only_under_auto(demo_adapter, messages):
    source, policy = open_policy(MODEL_FOLDER)
    parts = (source, policy, LoraAdapter.from_folder(policy, demo_adapter), ExitStack(), 99)
    with failing():
        assert beside_trainer("vllm", *parts).name == "hybrid"
        assert "install a C compiler" in messages.text
        with pytest.raises(UserError, match="Could not find nvcc"):
            beside_trainer("vllm", *parts, rollout="vllm")
    (done,) = complete(alone(), [Request((49,), 2, 0)], HOT)
    assert done.tokens


@pytest.mark.parametrize("stage", ["weights", "determine_available_memory"])
def test_a_start_that_fails_leaves_none_of_its_weights(stage, monkeypatch):
    with contained(join_world()):
        from vllm.model_executor.model_loader import DefaultModelLoader
    weights, load = [], DefaultModelLoader.load_weights

    def loading(self, model, config):
        weights.extend(weakref.ref(weight) for weight in model.parameters())
        if stage == "weights":
            raise MemoryError
        load(self, model, config)

    def as_on_a_gpu(*given):  # where its model is made ready to compile
        return engine_arguments(*given) | {"enforce_eager": False}

    monkeypatch.setattr(DefaultModelLoader, "load_weights", loading)
    monkeypatch.setattr(vllm_start, "engine_arguments", as_on_a_gpu)
    with failing("determine_available_memory"), pytest.raises(UserError) as kept:
        alone()
    assert "cannot start" in str(kept.value) and weights
    assert sum(weight() is not None for weight in weights) == 0


def test_vllm_and_the_trainer_each_keep_their_own_threads(monkeypatch, request):
    with contained(join_world()):
        from vllm.v1.worker.cpu_worker import CPUWorker
    seen, execute, set_threads = set(), CPUWorker.execute_model, torch.set_num_threads

    def executing(*given):
        seen.add(torch.get_num_threads())
        return execute(*given)

    # On a GPU vLLM comes down to one thread before it warms up. Its CPU build never does.
    load = CPUWorker.load_model
    monkeypatch.setattr(CPUWorker, "load_model", lambda worker: (load(worker), set_threads(1)))
    monkeypatch.setattr(CPUWorker, "execute_model", executing)
    request.addfinalizer(functools.partial(set_threads, torch.get_num_threads()))
    set_threads(2)
    complete(alone(), [Request((49,), 2, 0)], HOT)
    assert (seen, torch.get_num_threads()) == ({1}, 2)


def test_the_sampler_that_needs_nvcc_is_off_unless_the_user_asks(monkeypatch):
    monkeypatch.delenv("VLLM_USE_FLASHINFER_SAMPLER", raising=False)
    for asked in (False, True):
        with contained(join_world()):
            from vllm.envs import environment_variables

            assert environment_variables["VLLM_USE_FLASHINFER_SAMPLER"]() is asked
        monkeypatch.setenv("VLLM_USE_FLASHINFER_SAMPLER", "1")


def test_vllm_knows_the_arguments_that_it_would_get_on_a_gpu():
    from vllm import EngineArgs

    shape = EngineShape(torch.bfloat16, 4096, 128, 64, 0.4, sleeps=True)
    given = engine_arguments(open_source(ModelSettings()), shape, torch.device("cuda", 1))
    arguments = EngineArgs(**given)
    assert arguments.enable_sleep_mode and not arguments.enforce_eager
    assert arguments.gpu_memory_utilization == 0.4 and arguments.kv_cache_memory_bytes is None


def test_the_kept_tokens_are_the_top_k_within_the_nucleus():
    requests = [Request((16, 10, 17), 8, seed) for seed in range(4)]
    how, plain = SamplingParams(2.0, 0.95, 30, masks=True), oracle.plain_model(MODEL_FOLDER)
    sizes, sampler = set(), alone()
    with pytest.raises(UserError, match=r"temperature must be.*--rollout hybrid"):
        complete(sampler, requests, SamplingParams(3.0))
    for done in complete(sampler, requests, how):
        scores = oracle.log_distribution(plain, (16, 10, 17), done.tokens).detach() / 2
        scores = TopPLogitsWarper(0.95)(None, TopKLogitsWarper(30)(None, scores))
        for token, kept, row in zip(done.tokens, done.kept.tolist(), scores, strict=True):
            assert token in kept and set(kept) - {-1} == set(
                row.isfinite().nonzero()[:, 0].tolist()
            )
            sizes.add(int(row.isfinite().sum()))
    assert len(sizes) > 2
