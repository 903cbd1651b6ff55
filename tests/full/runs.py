"""Small runs with full weights, and their comparison with plain torch and with each other."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save

from tests.support import listed_experts
from tests.support.models import small_model
from tests.support.runs import metrics, relative_distance
from tests.training.replay import replay

EXPERTS = {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 32}
# Adam divides by the gradient's size, so with a tiny epsilon it would magnify rounding.
RUN = {
    "recipe": "demo",
    "tuning": "full",
    "max_steps": 3,
    "batch_size": 4,
    "max_completion_length": 8,
    "micro_batch_size": 1,
    "learning_rate": 1e-2,
    "adam_epsilon": 1e-4,
    "save_rollouts": True,
    "reward_funcs": f"{__file__}:spelling",
}
EMA = {"teacher": "ema", "ema_alpha": 0.5}


def spelling(completions, **_):
    """A random model is never right, so this stands for a reward that varies."""
    return [sum(text.encode()) % 7 / 6 for text in completions]


def build_models(root):
    """By name. The output layer of `biased` has a bias, and `listed` comes with its own code."""
    models = {
        "tied": small_model(root / "tied", "qwen3", tie_word_embeddings=True),
        "untied": small_model(root / "untied", "qwen3", tie_word_embeddings=False),
        "experts": small_model(root / "experts", "qwen3_moe", **EXPERTS),
        "biased": small_model(root / "biased", "phi"),
        "gpt2": small_model(root / "gpt2", "gpt2"),
    }
    listed = models["listed"] = shutil.copytree(models["untied"], root / "listed")
    config = listed_experts.ListedConfig.from_dict(
        json.loads((listed / "config.json").read_text()) | {"model_type": "listed"}
    )
    config.register_for_auto_class()
    listed_experts.ListedForCausalLM.register_for_auto_class("AutoModelForCausalLM")
    listed_experts.ListedForCausalLM(config).save_pretrained(listed)
    return models


def stored(folder):
    """The tensors in a model's files."""
    files = sorted(Path(folder).glob("*.safetensors"))
    return {k: x for file in files if file.name[0] == "m" for k, x in load_file(file).items()}


def update(folder, base):
    """What training has added to each tensor."""
    before, after = stored(base), stored(folder)
    assert before.keys() == after.keys()
    return {name: after[name].double() - before[name].double() for name in before}


def assert_matches_plain_torch(run, base):
    replay(base, run, run / "replayed")
    losses = json.loads((run / "replayed" / "losses.json").read_text())
    assert metrics(run, "loss") == pytest.approx(losses, rel=1e-4, abs=1e-6)
    assert relative_distance(update(run / "model", base), update(run / "replayed", base)) < 1e-4


def assert_same_update(found, expected, base):
    assert metrics(found, "step") == metrics(expected, "step")
    for name in ("loss", "grad_norm", "completion_length"):
        assert metrics(found, name) == pytest.approx(metrics(expected, name), rel=1e-4, abs=1e-6)
    assert relative_distance(*(update(run / "model", base) for run in (found, expected))) < 1e-4


def shards(checkpoint, kind):
    """Whole tensors by the parameter's name, as torch's own tool reads them."""
    file = checkpoint.parent / "whole.pt"
    dcp_to_torch_save(checkpoint / "shards", file)
    entries = ((*key.split("/"), x) for key, x in torch.load(file).items())
    return {name: x for own, name, x in entries if own == kind}
