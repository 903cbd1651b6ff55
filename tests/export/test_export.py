"""The merged model against PEFT's own forward pass."""

import json
import shutil
import subprocess
import sys

import pytest
import torch
import yaml
from peft import LoraConfig, PeftModel, get_peft_model
from safetensors.torch import load_file, save_file
from transformers import AutoModelForCausalLM, AutoTokenizer, GenerationConfig, PreTrainedModel

from egrsd_ds import RunError, UserError, train
from egrsd_ds.cli.export import main
from egrsd_ds.config.export import ExportSettings
from egrsd_ds.demo import MODEL_FOLDER
from egrsd_ds.export.run import export
from tests.support.models import random_adapter, small_model
from tests.support.runs import adapter_weights, environment

IDS = torch.arange(5, 45)[None]
SYSTEM = "```\n# Be <b>brief</b>\n---"
TEMPLATE = "{% for m in messages %}[{{ m.content }}]{% endfor %}"


def exported(adapter, folder, **given):
    return export(ExportSettings(adapter=adapter, output_dir=folder, **given))


@torch.no_grad()
def logits(model, adapter=None):
    loaded = AutoModelForCausalLM.from_pretrained(model, dtype=torch.float32)
    return (PeftModel.from_pretrained(loaded, adapter) if adapter else loaded).eval()(IDS).logits


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A finished run on a local model and local data, with its own template."""
    root = tmp_path_factory.mktemp("private")
    small_model(root / "base", "qwen3")
    # transformers loads these settings, but would refuse to save them.
    (root / "base/generation_config.json").write_text('{"temperature": 0.6, "eos_token_id": [7]}')
    (root / "template.jinja").write_text(TEMPLATE)
    (root / "sums.jsonl").write_text('{"problem": "1+1", "solution": "\\\\boxed{2}"}')
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{root}/mlflow.db")
        return train(
            model=root / "base",
            dataset=root / "sums.jsonl",
            chat_template=root / "template.jinja",
            system_prompt=SYSTEM,
            output_dir=root / "run",
            method="sft",
            max_steps=1,
            batch_size=1,
            learning_rate=1e-2,
        ).output_dir


def test_a_runs_adapter_is_exported_with_its_template_and_a_card_free_of_paths(run, tmp_path):
    folder, base = tmp_path / "new" / "merged", run.parent / "base"
    assert main(["--adapter", str(run / "adapter"), "--output-dir", str(folder)]) == 0
    torch.testing.assert_close(logits(folder), logits(base, run / "adapter"), rtol=0, atol=1e-4)
    assert (logits(folder) - logits(base)).abs().max() > 0.1

    tokenizer = AutoTokenizer.from_pretrained(folder)
    assert tokenizer.chat_template == TEMPLATE
    generation = GenerationConfig.from_pretrained(folder)
    assert (generation.temperature, generation.eos_token_id) == (0.6, [tokenizer.eos_token_id, 7])
    assert [path.name for path in folder.parent.iterdir()] == ["merged"]
    assert len({file.stat().st_mode for file in folder.iterdir()}) == 1
    for file in folder.iterdir():
        assert run.parent.name.encode() not in file.read_bytes(), file.name

    card = (folder / "README.md").read_text()
    assert yaml.safe_load(card.split("---")[1])["tags"] == ["egrsd-ds", "sft"]
    assert yaml.safe_load(card.split("````")[1].removeprefix("yaml"))["system_prompt"] == SYSTEM
    assert "dataset: sums.jsonl" in card and "step: 1" in card


@pytest.mark.parametrize("architecture", ["gpt2", "olmo3"])
def test_another_trainers_adapter_keeps_its_own_scaling(architecture, small_models, tmp_path):
    base = small_models(architecture)
    config = LoraConfig(
        r=4,
        target_modules="all-linear",
        use_rslora=True,
        rank_pattern={"c_fc": 2, "q_proj": 2},
        alpha_pattern={"c_attn": 3, "v_proj": 3},
        init_lora_weights=False,
        fan_in_fan_out=architecture == "gpt2",
    )
    torch.manual_seed(0)
    adapter = tmp_path / "adapter"
    get_peft_model(AutoModelForCausalLM.from_pretrained(base), config).save_pretrained(adapter)
    exported(adapter, tmp_path / "merged")
    expected = logits(base, adapter)
    torch.testing.assert_close(logits(tmp_path / "merged"), expected, rtol=0, atol=1e-3)


def test_bfloat16_is_rounded_once_and_its_loss_is_measured(tmp_path, messages):
    base = small_model(tmp_path / "base", "qwen3", dtype="bfloat16")
    adapter = random_adapter(tmp_path / "adapter", base, scale=3e-4)
    rounding = exported(adapter, tmp_path / "bf16")
    assert "may not behave" in messages.text and "--dtype float32" in messages.text

    before, after = (load_file(f / "model.safetensors") for f in (base, tmp_path / "bf16"))
    lora, updates, changes = adapter_weights(adapter), [], []
    for name, weight in before.items():
        key = f"base_model.model.{name}".replace(".weight", ".lora_{}.weight")
        update = 2 * lora[key.format("B")] @ lora[key.format("A")] if "proj" in name else 0
        assert torch.equal(after[name], (weight.float() + update).bfloat16())
        if "proj" in name:
            updates.append(update.double().flatten())
            changes.append((after[name].double() - weight.double()).flatten())
    update, change = torch.cat(updates), torch.cat(changes)
    assert 0.3 < rounding.lost == pytest.approx((update[change == 0].norm() / update.norm()) ** 2)
    assert rounding.error == pytest.approx((change - update).norm() / update.norm())

    messages.clear()
    assert exported(adapter, tmp_path / "fp32", dtype="float32").error < 1e-3
    assert "may not behave" not in messages.text
    assert json.loads((tmp_path / "fp32/config.json").read_text())["dtype"] == "float32"
    torch.testing.assert_close(logits(tmp_path / "fp32"), logits(base, adapter), rtol=0, atol=1e-4)


def test_an_adapter_that_changes_nothing_is_reported(tmp_path, messages):
    exported(random_adapter(tmp_path / "adapter", scale=0), tmp_path / "merged")
    assert "update is zero" in messages.text


def test_nothing_is_overwritten(demo_adapter, tmp_path):
    (tmp_path / "notes").write_text("mine")
    for taken in (tmp_path, tmp_path / "notes"):
        with pytest.raises(UserError, match="never overwritten"):
            exported(demo_adapter, taken)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_full_disk_leaves_nothing_behind(demo_adapter, tmp_path, monkeypatch):
    save = PreTrainedModel.save_pretrained

    def fills_the_disk(*args, **kwargs):
        save(*args, **kwargs)
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(PreTrainedModel, "save_pretrained", fills_the_disk)
    with pytest.raises(RunError, match=r"nothing was exported.*No space"):
        exported(demo_adapter, tmp_path / "merged")
    assert not list(tmp_path.iterdir())


def test_a_wrong_adapter_or_base_is_refused(run, demo_adapter, tmp_path):
    broken = shutil.copytree(demo_adapter, tmp_path / "broken")
    weights = {name: weight * torch.nan for name, weight in adapter_weights(broken).items()}
    save_file(weights, broken / "adapter_model.safetensors")
    for adapter, given, message in (
        ("", {}, "Give --adapter"),
        (run, {}, "Did you mean .*adapter"),
        (broken, {}, "not finite"),
        (run / "adapter", {"model": "demo"}, "does not fit this model"),
    ):
        with pytest.raises(UserError, match=message):
            exported(adapter, tmp_path / "merged", **given)
    assert list(tmp_path.iterdir()) == [broken]


def test_a_base_that_changed_since_training_must_be_named(run, tmp_path, messages):
    other = small_model(tmp_path / "other", "qwen3", initializer_range=0.1)
    moved = shutil.copytree(run, tmp_path / "run")
    config = yaml.safe_load((moved / "config.yaml").read_text()) | {"model": str(other)}
    (moved / "config.yaml").write_text(yaml.safe_dump(config))
    with pytest.raises(UserError, match="not those that the adapter was trained on"):
        exported(moved / "adapter", tmp_path / "merged")
    exported(moved / "adapter", tmp_path / "merged", model=other)
    assert "not those that the adapter was trained on" in messages.text


SCORE_WITH_VLLM = """
import json, sys
from vllm import LLM, SamplingParams
llm = LLM(sys.argv[1], dtype="float32", enforce_eager=True, max_model_len=256,
          kv_cache_memory_bytes=64 << 20)
ids = json.loads(sys.argv[2])
(done,) = llm.generate([{"prompt_token_ids": ids}], SamplingParams(max_tokens=1, prompt_logprobs=0))
scores = [at[token].logprob for at, token in zip(done.prompt_logprobs[1:], ids[1:])]
open(sys.argv[3], "w").write(json.dumps(scores))
"""


@pytest.mark.vllm
def test_vllm_loads_it_with_the_adapters_log_probabilities(demo_adapter, tmp_path):
    pytest.importorskip("vllm")
    exported(demo_adapter, tmp_path / "merged")
    # As a user would: in a process of its own, with nothing of this package in it.
    arguments = [tmp_path / "merged", json.dumps(IDS[0].tolist()), tmp_path / "scores"]
    quiet = {"VLLM_NO_USAGE_STATS": "1", "DO_NOT_TRACK": "1", "VLLM_HOST_IP": "127.0.0.1"}
    env = environment(VLLM_ENABLE_V1_MULTIPROCESSING="0", **quiet)
    subprocess.run([sys.executable, "-c", SCORE_WITH_VLLM, *arguments], env=env, check=True)
    found = torch.tensor(json.loads((tmp_path / "scores").read_text()))
    adapted, base = (
        logits(MODEL_FOLDER, adapter)[0, :-1].log_softmax(-1).gather(1, IDS[0, 1:, None])[:, 0]
        for adapter in (demo_adapter, None)
    )
    torch.testing.assert_close(found, adapted, rtol=0, atol=1e-3)
    assert (found - base).abs().max() > 0.1
