"""`model/` has the layout of its base, and transformers gets from it what the trainer sampled."""

import json
import shutil

import pytest
import torch
from safetensors.torch import load_file, save_file
from transformers import AutoModelForCausalLM, AutoTokenizer

from egrsd_ds import train
from egrsd_ds.models import model_files, shard_files
from tests.full.runs import RUN, shards, stored
from tests.support import oracle
from tests.support.runs import lines, relative_distance

TWO_STEPS = RUN | {"max_steps": 2, "save_steps": 1, "batch_size": 2, "max_completion_length": 4}
LONG = ("qwen3_5", "gemma3", "gemma4", "deepseek_v3", "llama4_text", "bloom")


def assert_sampled_from(folder, run, step):
    model = oracle.plain_model(folder)
    for row in lines(run / "rollouts" / f"step-{step}.jsonl"):
        start, tokens = row["prompt_length"], row["tokens"]
        logs = oracle.log_distribution(model, tokens[:start], tokens[start:])
        found = logs.gather(1, torch.tensor(tokens[start:])[:, None])[:, 0]
        assert found.tolist() == pytest.approx(row["logprobs"][start:], abs=1e-4)


@pytest.mark.parametrize(
    ("name", "deepspeed"),
    [
        ("qwen3_5_moe", "zero3"),
        *(
            pytest.param(x, zero, marks=pytest.mark.long)
            for x in LONG
            for zero in ("zero2", "zero3")
        ),
    ],
)
def test_it_has_every_tensor_of_the_base_and_only_text_is_trained(
    name, deepspeed, releases, tmp_path
):
    base, run = shutil.copytree(releases(name), tmp_path / "base"), tmp_path / "run"
    (base / "preprocessor_config.json").write_text("{}")
    before = load_file(base / "model.safetensors")
    if name.startswith("qwen3_5"):  # a head for speculative decoding, which transformers skips
        before["mtp.fc.weight"] = torch.rand(4, 4)
        save_file(before, base / "model.safetensors", {"format": "pt"})
    config = (base / "config.json").read_text()

    def remove_base(step, _):
        shutil.rmtree(base, ignore_errors=True)

    train(**TWO_STEPS, model=base, deepspeed=deepspeed, output_dir=run, callbacks=remove_base)
    after = stored(run / "model")
    assert after.keys() == before.keys()
    changed = [key for key in before if not torch.equal(before[key], after[key])]
    assert not [key for key in changed if "vis" in key or "audio" in key or "mtp" in key]
    assert all(any(part in key for key in changed) for part in ("embed", "norm", "att"))
    assert (run / "model" / "preprocessor_config.json").is_file()
    assert (run / "model" / "config.json").read_text() == config
    assert_sampled_from(run / "checkpoint-1", run, 2)


def test_a_large_model_is_written_in_parts_and_a_tied_copy_is_left_out(
    bases, tmp_path, monkeypatch
):
    """Qwen3's small models store their output matrix although it is tied. It would be stale."""
    base, run = shutil.copytree(bases["tied"], tmp_path / "base"), tmp_path / "run"
    before = load_file(base / "model.safetensors")
    copy = {"lm_head.weight": before["model.embed_tokens.weight"].clone()}
    save_file(before | copy, base / "model.safetensors", {"format": "pt"})
    for module in (model_files, shard_files):
        monkeypatch.setattr(module, "FILE_BYTES", 100_000)
    train(**TWO_STEPS, model=base, output_dir=run)

    index = json.loads((run / "model" / "model.safetensors.index.json").read_text())
    assert index["weight_map"].keys() == before.keys() and len({*index["weight_map"].values()}) > 2
    assert max(file.stat().st_size for file in run.glob("checkpoint-2/shards/*")) < 130_000
    assert relative_distance(stored(run / "model"), shards(run / "checkpoint-2", "student")) == 0
    assert not {"shards", "state.json"} & {path.name for path in (run / "model").iterdir()}
    assert_sampled_from(run / "checkpoint-1", run, 2)


@pytest.mark.parametrize("deepspeed", ["zero2", "zero3"])
def test_a_model_in_memory_is_left_as_it_was(deepspeed, bases, tmp_path):
    loaded = AutoModelForCausalLM.from_pretrained(bases["untied"])
    model = AutoModelForCausalLM.from_config(loaded.config.from_dict(loaded.config.to_dict()))
    tokenizer = AutoTokenizer.from_pretrained(bases["untied"])
    tokenizer.chat_template = "{% for m in messages %}{{ m.content }}={% endfor %}"
    before = {name: x.clone() for name, x in model.state_dict().items()}
    given = TWO_STEPS | {"deepspeed": deepspeed, "output_dir": tmp_path}
    done = train(**given, model=model, tokenizer=tokenizer)

    assert relative_distance(model.state_dict(), before) == 0
    assert done.adapter is None and done.weights == done.model == tmp_path / "model"
    assert relative_distance(stored(done.model), before) > 1e-3
    assert AutoTokenizer.from_pretrained(done.model).chat_template == tokenizer.chat_template
    assert_sampled_from(tmp_path / "checkpoint-1", tmp_path, 2)
