"""Whole runs on a device that refuses to mix with the host, against the same runs on the CPU."""

import re
from contextlib import nullcontext

import pytest
import torch

from egrsd_ds import audit, evaluate, train
from egrsd_ds.cli.main import main
from egrsd_ds.config.method_types import METHODS
from egrsd_ds.rollout import replay
from egrsd_ds.rollout.hybrid import HybridSampler
from egrsd_ds.rollout.protocol import Request, SamplingParams
from tests.episodes.runs import THREE_TURNS, WITH_ENVIRONMENT, calling_rows
from tests.servers.runs import rows_for
from tests.support.policies import ALONE, complete, open_policy
from tests.support.releases import tiny_release
from tests.support.runs import ROOT, flags, lines, metrics
from tests.support.strict_device import Strict, pretend_gpu

pytestmark = pytest.mark.skipif(torch.cuda.is_available(), reason="this machine has a real one")
LONG = pytest.mark.long
SHORT = {"recipe": "demo", "max_steps": 1, "batch_size": 2, "max_completion_length": 6}
VARIED = {"reward_funcs": [lambda completions, **_: [sum(x.encode()) % 7 for x in completions]]}
VARIED |= {"temperature": 3.0, "group_size": 2}
FULL, BF16 = {"tuning": "full", "teacher": "ema"}, {"dtype": "bfloat16"}
# A model is given by its name among the tiny releases.
PATHS = {
    **{name: {"method": name} for name in METHODS},
    "grpo": VARIED | {"method": "grpo"},
    "sdpo": VARIED | {"method": "sdpo", "sibling_score": 0.0},
    "opd": {"method": "opd", "teacher_model": "mistral"},
    **{name: {"deepspeed": name} for name in ("zero2_offload", "zero3", "zero3_offload")},
    **{f"full-{name}": FULL | {"deepspeed": name} for name in ("zero2", "zero3", "zero3_offload")},
    "full-divergence": FULL | {"method": "opsd"},
    "full-penalty": FULL | {"kl_coef": 0.1},
    "bf16": BF16 | {"micro_batch_size": 1},
    "bf16-full-divergence": BF16 | FULL | {"method": "opsd"},
    "nf4": {"quantize": "nf4"},
    "another-teacher-divergence": {"method": "opsd", "teacher_model": "mistral"},
    "turns": THREE_TURNS | {"max_steps": 1, "batch_size": 2},
    "tools": WITH_ENVIRONMENT | {"max_steps": 1, "dataset": calling_rows(2)},
    "penalties": {"kl_coef": 0.1, "retain": "demo-test", "retain_tokens": 4},
    "mask": {"sampling_mask": True, "force_answer": 2, "correct_sampler_gap": True},
    "nucleus": {"top_k": 0, "top_p": 0.01},  # which holds one token, however it is drawn from
    "ahead": {"steps_per_generation": 2, "max_steps": 2, "teacher": "ema"},
    "lag": {"max_lag": 1, "max_steps": 2, "score_temperature": 1.5},
    "teachers": {
        "method": "opd",
        "teacher_column": "expert",
        "dataset": rows_for("model", "adapter"),
        "teachers": {"model": "demo", "adapter": ROOT / "tests/stored/v1/run/adapter"},
        "max_completion_length": 4,
    },
    **{name: {"model": name} for name in ("bloom", "gpt_oss", "qwen3_5_text", "gemma4")},
}


@pytest.mark.parametrize(
    ("work", "allowed"),
    [
        (lambda host, x: x @ host, False),
        (lambda host, x: torch.nn.functional.embedding(host.long(), x), False),
        (lambda host, x: x.gather(0, host.long()), False),
        (lambda host, x: torch.stack([x.sum(), host.sum()]), False),
        (lambda host, x: host.sum().add_(x.sum()), False),
        (lambda host, x: host[x.long()], False),
        (lambda host, x: x.normal_(generator=torch.Generator()), False),
        (lambda host, x: x * host.sum(), True),
        (lambda host, x: x[host.long()], True),
        (lambda host, x: x.copy_(host), True),
    ],
)
def test_the_device_mixes_with_the_host_only_where_cuda_does(work, allowed):
    with Strict() as mode, nullcontext() if allowed else pytest.raises(RuntimeError):
        work(torch.zeros(2, 2), torch.zeros(2, 2, device="meta"))
    assert bool(mode.faults) != allowed


@pytest.mark.parametrize(
    "path", [pytest.param(name, marks=[] if name == "egrsd" else LONG) for name in PATHS]
)
def test_a_run_takes_the_step_that_it_takes_on_the_cpu(path, releases, tmp_path, messages):
    settings = SHORT | PATHS[path]
    settings |= {x: releases(settings[x]) for x in ("model", "teacher_model") if x in settings}
    train(output_dir=tmp_path / "cpu", **settings)
    with pretend_gpu(four_bits="quantize" in settings):
        train(output_dir=tmp_path / "device", **settings)
    assert "1 × meta" in messages.text
    assert len({*re.findall(r"^  \w+ path.*", messages.text, re.M)}) == 1
    for name in ("loss", "grad_norm", "completion_length"):
        found, expected = (metrics(tmp_path / run, name) for run in ("device", "cpu"))
        rounding = 0.2 if "dtype" in settings else 2e-3
        assert found == pytest.approx(expected, rel=rounding, abs=1e-6), name
    assert min(metrics(tmp_path / "device", "grad_norm")) > 0


@LONG
@pytest.mark.parametrize("tuning", ["lora", "full"])
def test_a_run_resumes_on_the_device(tuning, tmp_path):
    settings = SHORT | {"tuning": tuning, "teacher": "ema", "lr_schedule": "constant"}
    train(output_dir=tmp_path / "cpu", **settings | {"max_steps": 2})
    with pretend_gpu():
        train(output_dir=tmp_path / "device", **settings)
        train(output_dir=tmp_path / "device", resume=True, **settings | {"max_steps": 2})
    found, expected = (metrics(tmp_path / run, "grad_norm") for run in ("device", "cpu"))
    assert found == pytest.approx(expected, rel=2e-3)


@LONG
def test_the_other_commands_run_on_the_device(demo_adapter, tmp_path):
    few = {"adapter": demo_adapter, "limit": 2, "samples": 1, "max_new_tokens": 70}
    few |= {"eval_top_p": 1.0}  # a CPU draws from the nucleus in another way
    evaluate(output_dir=tmp_path / "cpu", **few)
    with pretend_gpu():
        evaluate(output_dir=tmp_path / "device", **few)
        audit(audit_problems=2, output_dir=tmp_path / "audit", **SHORT)
        assert main(["diagnose", *flags(output_dir=tmp_path / "diagnosis", **few)]) == 0
    found, expected = (lines(tmp_path / run / "samples.jsonl") for run in ("device", "cpu"))
    assert {x["completion"] for x in found} == {x["completion"] for x in expected}


@pytest.mark.parametrize(
    ("name", "rope", "cause"),
    [
        ("mistral", {}, None),
        ("mistral", {"rope_type": "dynamic", "factor": 2.0}, "values to the host"),
        pytest.param("qwen3_5_text", {}, "recurrent layer", marks=LONG),
    ],
)
def test_decoding_without_a_graph_is_reported_once(
    name, rope, cause, tmp_path, monkeypatch, messages
):
    for setting, value in {"_FIRST_STEPS": 0, "_STEPS_LEFT": 2, "_reported": set()}.items():
        monkeypatch.setattr(replay, setting, value)
    folder = tiny_release(tmp_path, name, **{"rope_parameters": rope} if rope else {})
    _, policy = open_policy(folder)
    with pretend_gpu() as device:
        policy.place(device)
        sampler = HybridSampler(policy, None, ALONE, (), 1)
        for _ in range(2):
            complete(sampler, [Request((1, 2), 4, 0)], SamplingParams())
    own = (record for record in messages.records if record.name == replay.logger.name)
    warnings = [record.message for record in own if record.levelname == "WARNING"]
    assert ["CUDA graph" in text and cause in text for text in warnings] == [True] * bool(cause)
