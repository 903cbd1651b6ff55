"""Today's models leave the export whole, as their makers' classes load them."""

import shutil

import pytest
import torch
from peft import LoraConfig, get_peft_model
from safetensors.torch import load_file, save_file

from egrsd_ds import train
from egrsd_ds.config.export import ExportSettings
from egrsd_ds.export.run import export
from tests.support import oracle
from tests.support.models import default_adapter

PROCESSOR = '{"image_processor_type": "Qwen2VLImageProcessor", "patch_size": 16}'


@pytest.mark.parametrize("name", ["qwen3_5", "qwen3_5_moe", "gemma3", "gemma4", "deepseek_v3"])
def test_the_merged_model_has_every_tensor_and_the_adapters_logits(name, releases, tmp_path):
    base, merged = shutil.copytree(releases(name), tmp_path / "base"), tmp_path / "merged"
    (base / "preprocessor_config.json").write_text(PROCESSOR)
    before = load_file(base / "model.safetensors")
    if name.startswith("qwen3_5"):  # a head for speculative decoding, which transformers skips
        before["mtp.fc.weight"] = torch.rand(4, 4)
        save_file(before, base / "model.safetensors", {"format": "pt"})
    adapter = default_adapter(tmp_path / "adapter", base)
    export(ExportSettings(adapter=adapter, output_dir=merged))

    after = {k: v for file in merged.glob("*.safetensors") for k, v in load_file(file).items()}
    changed = [key for key in before if not torch.equal(before[key], after[key])]
    assert after.keys() == before.keys()
    assert 2 * len(changed) == len(load_file(adapter / "adapter_model.safetensors"))
    assert not [key for key in changed if "vis" in key or "audio" in key]
    assert (merged / "preprocessor_config.json").read_text() == PROCESSOR
    found, expected = (
        oracle.log_distribution(model, range(20, 30), range(40, 50))
        for model in (oracle.plain_model(merged), oracle.plain_model(base, adapter))
    )
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)


def test_another_trainers_adapter_on_a_tower_is_merged_and_can_be_trained_from(
    releases, tmp_path, messages
):
    base, adapter = releases("gemma3"), tmp_path / "adapter"
    config = LoraConfig(r=2, target_modules=["q_proj"], init_lora_weights=False)
    get_peft_model(oracle.plain_model(base).float(), config).save_pretrained(adapter)
    export(ExportSettings(adapter=adapter, output_dir=tmp_path / "merged"))
    before, after = (load_file(f / "model.safetensors") for f in (base, tmp_path / "merged"))
    assert sum("vision" in key for key in before if not before[key].equal(after[key])) == 1
    given = {"dataset": "demo", "max_steps": 1, "batch_size": 1, "max_completion_length": 2}
    train(model=base, adapter=adapter, output_dir=tmp_path / "run", **given)
    assert "2 of the adapter's tensors are on a vision or audio tower" in messages.text
