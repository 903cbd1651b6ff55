"""Real vLLM applies our adapters to today's models, whole."""

import importlib.util
import json
import os
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
import torch

from egrsd_ds import UserError
from egrsd_ds.demo import MODEL_FOLDER
from egrsd_ds.models.adapter_files import read_adapter_config, read_adapter_weights
from egrsd_ds.models.lora import LoraAdapter
from egrsd_ds.rollout.vllm_engine import VllmEngine
from egrsd_ds.rollout.vllm_shape import EngineShape
from egrsd_ds.world import join_world
from tests.support.models import default_adapter
from tests.support.policies import beside_trainer, open_policy
from tests.support.runs import ROOT, started

pytestmark = [
    pytest.mark.vllm,
    pytest.mark.skipif(not importlib.util.find_spec("vllm"), reason="vLLM is not installed"),
    pytest.mark.skipif(torch.cuda.is_available(), reason="fp32 limits; tests/gpu is for a GPU"),
]
# The CPU build runs Qwen3.5's recurrent layers in bfloat16 only, and with such instructions.
CASES = ["gemma4-float32", "qwen3_moe-float32"]
CASES += ["qwen3_5-bfloat16"] * ("avx512_bf16" in Path("/proc/cpuinfo").read_text())


@pytest.fixture(scope="module")
def sampled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("releases")
    command = [sys.executable, "-m", "tests.rollout.releases_with_vllm", folder, *CASES]
    path = os.pathsep.join(map(str, (ROOT, ROOT / "tests/support/with_torchvision")))
    with started(command, folder / "log", ROOT, PYTHONPATH=path) as job:
        assert job.wait(900) == 0, (folder / "log").read_text()
    return folder


@pytest.mark.parametrize("case", CASES)
def test_vllm_samples_what_peft_scores(case, sampled):
    gaps = json.loads((sampled / case / "gaps.json").read_text())
    limit = 1e-4 if case.endswith("float32") else 0.05
    assert "refused" not in gaps and gaps["student"] < limit < gaps["base"] / 4


@pytest.mark.parametrize(("name", "cause"), [("gemma3", "does not load"), ("mixtral", "triton")])
def test_auto_falls_back_on_a_model_that_this_build_cannot_run(
    name, cause, releases, tmp_path, messages
):
    source, policy = open_policy(releases(name))
    adapters = LoraAdapter.from_folder(policy, default_adapter(tmp_path, releases(name)))
    assert beside_trainer("vllm", source, policy, adapters, ExitStack(), 64).name == "hybrid"
    assert cause in messages.text


def test_an_adapter_that_would_load_and_do_nothing_is_refused(demo_adapter):
    source, _ = open_policy(MODEL_FOLDER)
    engine = VllmEngine(source, EngineShape(torch.float32, 64, 2, 8, 0.2, False), join_world())
    weights = read_adapter_weights(demo_adapter)
    misnamed = {name.replace(".layers", ".language_model.layers"): w for name, w in weights.items()}
    engine.rehearse(lambda: engine.load(read_adapter_config(demo_adapter), weights))
    with pytest.raises(UserError, match="would leave out 21 of the adapter's layers"):
        engine.rehearse(lambda: engine.load(read_adapter_config(demo_adapter), misnamed))
    engine.close()
