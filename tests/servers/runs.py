"""Small runs on the demo model, and their comparison with plain torch."""

import json

import pytest
import torch
from peft import PeftModel
from transformers import AutoModelForCausalLM, AutoTokenizer

from egrsd_ds.demo import MODEL_FOLDER
from egrsd_ds.demo.task import demo_problems
from tests.full.runs import spelling, update
from tests.support.runs import adapter_weights, metrics, relative_distance
from tests.training.replay import replay, saved

# Adam divides by the gradient's size, so with a tiny epsilon it would magnify rounding.
RUN = {
    "recipe": "demo",
    "max_steps": 3,
    "batch_size": 4,
    "max_completion_length": 8,
    "temperature": 2.0,
    "learning_rate": 1e-2,
    "adam_epsilon": 1e-4,
    "save_rollouts": True,
    "reward_funcs": f"{spelling.__code__.co_filename}:spelling",
}
FULL = {"tuning": "full", "learning_rate": 2e-3}


def other_model(folder, seed=0, parts=""):
    """The demo model with noise on the weights whose names hold `parts`."""
    model = AutoModelForCausalLM.from_pretrained(MODEL_FOLDER)
    generator = torch.Generator().manual_seed(seed)
    for name, weight in model.named_parameters():
        if parts in name:
            weight.data += 0.01 * torch.randn(weight.shape, generator=generator)
    model.save_pretrained(folder)
    AutoTokenizer.from_pretrained(MODEL_FOLDER).save_pretrained(folder)
    return folder


def plain(folder):
    """A model, or an adapter on the demo model, as transformers and PEFT load it."""
    if (folder / "adapter_config.json").exists():
        return PeftModel.from_pretrained(plain(MODEL_FOLDER), folder).eval()
    return AutoModelForCausalLM.from_pretrained(folder).eval()


def rows_for(*teachers):
    """Demo problems whose column `expert` goes through these names in turn."""
    return [
        {"problem": x.problem, "solution": x.solution, "expert": teachers[at % len(teachers)]}
        for at, x in enumerate(demo_problems("train")[:24])
    ]


def result(run):
    """What training has made, as tensors that are 0 or random where it has done nothing."""
    if (run / "model").exists():
        return update(run / "model", MODEL_FOLDER)
    return adapter_weights(run / "adapter")


def versions(run):
    """Those that sampled each step."""
    steps = (saved(run, f"step-{step}") for step in metrics(run, "step"))
    return [sorted({row["policy_version"] for row in rows}) for rows in steps]


def assert_matches_plain_torch(run, teachers=None):
    """The losses and the update. Where the run records it, also which weights sampled."""
    again = run / "replayed"
    replay(MODEL_FOLDER, run, again, teachers and {k: plain(x) for k, x in teachers.items()})
    losses, gaps = (json.loads((again / f"{x}.json").read_text()) for x in ("losses", "gaps"))
    assert metrics(run, "loss") == pytest.approx(losses, rel=1e-4, abs=1e-6)
    assert min(metrics(run, "grad_norm")) > 0 and max(gaps, default=0) < 1e-3
    expected = update(again, MODEL_FOLDER) if (run / "model").exists() else adapter_weights(again)
    assert_close(result(run), expected)


def assert_same_run(found, expected):
    for name in ("step", "loss", "grad_norm", "completion_length"):
        assert metrics(found, name) == pytest.approx(metrics(expected, name), rel=1e-4, abs=1e-6)
    assert versions(found) == versions(expected)
    assert_close(result(found), result(expected))


def assert_close(found, expected):
    """An adapter's first matrices start random, and would hide an error in the others."""
    moved = [name for name in expected if "lora_A" not in name]
    assert relative_distance(found, expected) < 1e-4
    assert relative_distance(*({k: x[k] for k in moved} for x in (found, expected))) < 1e-4
