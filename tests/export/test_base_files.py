"""The export keeps the base's own small files, so it loads wherever the base does."""

import json
import shutil
import subprocess
import sys

import pytest
from huggingface_hub import snapshot_download
from transformers import AutoTokenizer

from egrsd_ds.cli.export import main
from tests.support.models import random_adapter, small_model
from tests.support.runs import ROOT, environment

SMOL = "HuggingFaceTB/SmolLM2-135M-Instruct"
OLD = ROOT / ".venv-transformers4"


@pytest.fixture
def base(tmp_path):
    """A model whose files are laid out as transformers 4 wrote them."""
    folder = tmp_path / "base"
    small_model(folder, "llama")
    config = json.loads((folder / "config.json").read_text())
    del config["rope_parameters"], config["dtype"]
    config |= {"rope_theta": 123456, "torch_dtype": "float32"}
    (folder / "config.json").write_text(json.dumps(config))
    tokenizer = json.loads((folder / "tokenizer_config.json").read_text())
    tokenizer["chat_template"] = (folder / "chat_template.jinja").read_text()
    (folder / "tokenizer_config.json").write_text(json.dumps(tokenizer))
    (folder / "chat_template.jinja").unlink()
    (folder / "special_tokens_map.json").write_text("{}")
    return folder


def exported(base, tmp_path, *words):
    adapter = random_adapter(tmp_path / "adapter", base, scale=0.01)
    folder = tmp_path / "merged"
    assert main([f"--adapter={adapter}", f"--model={base}", f"--output-dir={folder}", *words]) == 0
    return folder


def test_what_was_not_changed_is_copied(base, tmp_path):
    merged = exported(base, tmp_path)
    assert {p.name for p in merged.iterdir()} == {p.name for p in base.iterdir()} | {"README.md"}
    for name in ("config", "tokenizer", "tokenizer_config", "special_tokens_map"):
        assert (merged / f"{name}.json").read_bytes() == (base / f"{name}.json").read_bytes()


def test_another_dtype_and_template_change_those_keys_alone(base, tmp_path):
    template = "{% for m in messages %}[{{ m.content }}]{% endfor %}"
    (tmp_path / "t.jinja").write_text(template)
    merged = exported(base, tmp_path, "--dtype=float16", f"--chat-template={tmp_path}/t.jinja")
    changes = {
        "config": {"torch_dtype": "float16"},
        "tokenizer_config": {"chat_template": template},
    }
    for name, change in changes.items():
        before, after = (json.loads((f / f"{name}.json").read_text()) for f in (base, merged))
        assert after == before | change
    assert AutoTokenizer.from_pretrained(merged).chat_template == template


LOAD = """
import json, sys, torch, transformers as t
assert t.__version__ == sys.argv[2] or sys.argv[2] == "any"
tokenizer = t.AutoTokenizer.from_pretrained(sys.argv[1])
model = t.AutoModelForCausalLM.from_pretrained(sys.argv[1], dtype=torch.float32)
chat = tokenizer.apply_chat_template([{"role": "user", "content": "6 × 7?"}], tokenize=False)
ids = tokenizer(chat, return_tensors="pt").input_ids
print(json.dumps([ids[0].tolist(), model(ids).logits[0, -1, :500].tolist()]))
"""


@pytest.mark.long
def test_a_merged_smollm2_is_the_same_model_under_transformers_4(tmp_path):
    if not OLD.is_dir():
        pytest.skip("needs `make .venv-transformers4/transformers`")
    small = snapshot_download(SMOL, allow_patterns=["*.json", "*.txt", "model.safetensors"])
    merged = exported(shutil.copytree(small, tmp_path / "base"), tmp_path, "--dtype=float32")

    def loaded(version, **variables):
        command = [sys.executable, "-c", LOAD, str(merged), version]
        done = subprocess.run(command, env=environment(**variables), capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout.splitlines()[-1])

    (old_ids, old), (ids, new) = loaded("4.57.6", PYTHONPATH=str(OLD)), loaded("any")
    assert old_ids == ids and old == pytest.approx(new, abs=1e-3)
