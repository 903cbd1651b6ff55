"""Whole steps on today's models, against PEFT on the maker's own class with full logits."""

import json

import pytest
import torch
from safetensors.torch import load_file
from transformers import AutoTokenizer

from egrsd_ds import train
from egrsd_ds.demo import MODEL_FOLDER
from tests.support import listed_experts, oracle
from tests.support.models import default_adapter
from tests.support.releases import GENERAL, RELEASES, TEXT
from tests.support.runs import (
    adapter_weights,
    assert_same_run,
    lines,
    metrics,
    relative_distance,
    run_several,
)

# With no momentum and no clip, Adam's first moment is the gradient. Every reward is 0.
STEP = {"max_steps": 1, "batch_size": 4, "adam_beta1": 0, "max_grad_norm": 0}
STEP |= {"max_completion_length": 10, "student_template": "{problem}", "teacher_request": "again"}


@pytest.fixture(scope="module")
def step_on(releases, tmp_path_factory):
    """`step_on(name)`: the settings of one step from an adapter that is not zero."""
    data = tmp_path_factory.mktemp("data") / "rows.jsonl"
    rows = [{"problem": "1+" * n + "1", "solution": f"\\boxed{{{n + 1}}}"} for n in (1, 19, 4, 9)]
    data.write_text("\n".join(map(json.dumps, rows)))

    def settings(name):
        adapter = default_adapter(tmp_path_factory.mktemp("adapter"), releases(name))
        return STEP | {"model": releases(name), "adapter": adapter, "dataset": data}

    return settings


def gradient(run):
    moments = load_file(run / "checkpoint-1" / "optimizer.safetensors")
    return {k.removesuffix(".exp_avg"): v for k, v in moments.items() if k.endswith(".exp_avg")}


@pytest.mark.parametrize("name", RELEASES)
def test_a_step_is_the_full_logits_oracles(name, step_on, tmp_path, outcomes, messages):
    # The default seed draws within 1e-7 of the edge between two tokens, where rounding decides.
    settings = step_on(name) | {"seed": 1}
    trained = train(**settings, output_dir=tmp_path / "run").adapter
    assert ("General path" if name in GENERAL else "Packed path") in messages.text

    rollouts, folder = outcomes[0].rollouts, settings["model"]
    student_model = oracle.plain_model(folder, settings["adapter"])
    student = [oracle.log_distribution(student_model, r.prompt, r.tokens) for r in rollouts]
    with torch.no_grad(), student_model.disable_adapter():
        teacher = [
            oracle.log_distribution(student_model, r.teacher_prompt, r.tokens) for r in rollouts
        ]
    tokens = [rollout.tokens for rollout in rollouts]
    loss = torch.cat(oracle.egrsd_terms(student, teacher, tokens, [-0.5] * 4, 0.3, 0)).mean()
    loss.backward()
    expected = oracle.lora_gradient(student_model)
    assert metrics(tmp_path / "run", "loss") == pytest.approx([loss.item()], rel=1e-4)
    assert relative_distance(gradient(tmp_path / "run"), expected) < 1e-4
    assert all(part.any() for part in expected.values())
    for rollout, logs in zip(rollouts, student, strict=True):
        sampled = rollout.logprobs
        assert sampled == pytest.approx(oracle.picked(logs, rollout.tokens).tolist(), abs=1e-4)

    # PEFT finds a place for every tensor that training wrote, and for no other.
    loaded = oracle.plain_model(folder, trained).named_parameters()
    loaded = {key.replace(".default", ""): value for key, value in loaded if "lora_" in key}
    assert relative_distance(loaded, adapter_weights(trained)) == 0

    train(**settings, output_dir=tmp_path / "apart", micro_batch_size=1, rollout_batch_size=2)
    assert [rollout.tokens for rollout in outcomes[1].rollouts] == tokens
    assert relative_distance(gradient(tmp_path / "apart"), expected) < 1e-4


@pytest.mark.parametrize("name", ["qwen3_5", "gemma4", "gpt_oss"])
def test_the_general_path_gives_the_packed_paths_run(name, step_on, tmp_path, messages):
    settings = step_on(name)
    for attention in ("sdpa", "native"):
        train(**settings, attention=attention, output_dir=tmp_path / attention)
    assert "Packed path" in messages.text and "--attention native asks" in messages.text
    assert lines(tmp_path / "native/rollouts.jsonl") == lines(tmp_path / "sdpa/rollouts.jsonl")
    assert relative_distance(gradient(tmp_path / "native"), gradient(tmp_path / "sdpa")) < 1e-4


def with_listed_experts(folder):
    for own in (listed_experts.ListedConfig, listed_experts.ListedForCausalLM):
        own.register_for_auto_class(
            "AutoModelForCausalLM" if "LM" in own.__name__ else "AutoConfig"
        )
    torch.manual_seed(0)
    listed_experts.ListedForCausalLM(listed_experts.ListedConfig(**TEXT)).save_pretrained(folder)
    AutoTokenizer.from_pretrained(MODEL_FOLDER).save_pretrained(folder)
    return {"model": folder, "trust_remote_code": True, "adapter": None, "lora_rank": 2}


@pytest.mark.long
@pytest.mark.xdist_group("releases")
class TestOnTwoRanks:
    CASES = ("qwen3_5_moe", "deepseek_v3", "gemma4", "gpt_oss", "bloom", "listed", "listed_zero2")

    @pytest.fixture(scope="class")
    @staticmethod
    def runs(step_on, tmp_path_factory):
        # Three problems, so that one rank has more passes than the other.
        layout = {"batch_size": 3, "max_steps": 2, "micro_batch_size": 1, "learning_rate": 1e-3}
        layout |= {"max_completion_length": 3, "adam_epsilon": 1e-4, "save_steps": 1}
        cases = {name: step_on(name) | layout for name in TestOnTwoRanks.CASES[:-2]}
        listed = cases["bloom"] | with_listed_experts(tmp_path_factory.mktemp("listed"))
        cases |= {"listed": listed, "listed_zero2": listed}
        sharded = {
            name: case | {"deepspeed": "zero2" if "zero2" in name else "zero3"}
            for name, case in cases.items()
        }
        return cases, run_several(tmp_path_factory.mktemp("pair"), 2, sharded)

    @pytest.mark.parametrize("name", CASES)
    def test_the_run_is_the_single_ranks(self, name, runs, tmp_path):
        cases, pair = runs
        train(**cases[name], output_dir=tmp_path)
        assert lines(pair / name / "rollouts.jsonl") == lines(tmp_path / "rollouts.jsonl")
        assert_same_run(pair / name, tmp_path)
        assert relative_distance(gradient(pair / name), gradient(tmp_path)) < 1e-4
        if "listed" in name:
            reached = {bool(g.any()) for key, g in gradient(tmp_path).items() if "lora_B" in key}
            assert reached == {True, False}


@pytest.mark.parametrize("deepspeed", ["zero2", pytest.param("zero3", marks=pytest.mark.long)])
@pytest.mark.parametrize("name", ["qwen3_5_moe", "deepseek_v3", "gemma4", "mamba"])
def test_bfloat16_stays_packed_and_close_to_float32(name, deepspeed, step_on, tmp_path, messages):
    settings = step_on(name) | {"method": "sft", "deepspeed": deepspeed}
    del settings["teacher_request"]
    for dtype in ("float32", "bfloat16"):
        train(**settings, dtype=dtype, output_dir=tmp_path / dtype)
    assert "General path" not in messages.text
    found, expected = (metrics(tmp_path / dtype, "loss") for dtype in ("bfloat16", "float32"))
    assert found == pytest.approx(expected, rel=0.02)
