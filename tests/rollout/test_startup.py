import importlib.util
from dataclasses import replace

import pytest
import torch

from egrsd_ds import train
from egrsd_ds.config.model import ModelSettings
from egrsd_ds.errors import UserError
from egrsd_ds.evaluation.run import evaluate
from egrsd_ds.models.adapter_weights import SavedAdapter
from egrsd_ds.models.source import open_source
from egrsd_ds.rollout import startup
from egrsd_ds.rollout.startup import check_adapters
from egrsd_ds.training import trainer
from tests.support.models import random_adapter
from tests.support.policies import ALONE


def pretend(monkeypatch, installed):
    real = importlib.util.find_spec
    answer = real("json") if installed else None
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name, *a: answer if name == "vllm" else real(name, *a)
    )


@pytest.mark.parametrize(
    ("wanted", "device", "installed", "expected"),
    [
        ("auto", "cuda", True, "vllm"),
        ("auto", "cuda", False, "hybrid"),
        ("auto", "cpu", True, "hybrid"),
        ("hybrid", "cuda", True, "hybrid"),
        ("vllm", "cpu", True, "vllm"),
    ],
)
def test_auto_is_vllm_on_a_gpu_that_has_it(wanted, device, installed, expected, monkeypatch):
    pretend(monkeypatch, installed)
    assert startup.choose_rollout(wanted, replace(ALONE, device=torch.device(device))) == expected


@pytest.mark.parametrize("command", [train, evaluate])
def test_a_missing_vllm_is_refused_before_any_model_loads(command, tmp_path, monkeypatch):
    pretend(monkeypatch, installed=False)
    for module in (startup, trainer):
        monkeypatch.setattr(
            module, "load_policy", lambda *_, **__: pytest.fail("a model was loaded")
        )
    with pytest.raises(UserError, match='pip install "vllm'):
        command(rollout="vllm", output_dir=tmp_path / "run")


def test_an_adapter_of_another_model_never_reaches_vllm(demo_adapter, small_models, tmp_path):
    source = open_source(ModelSettings())
    folders = demo_adapter, random_adapter(tmp_path, small_models("qwen3"))
    fitting, other = (SavedAdapter(folder, ALONE) for folder in folders)
    check_adapters(source, [fitting, fitting])
    with pytest.raises(UserError, match="does not fit this model"):
        check_adapters(source, [fitting, other])
