"""A 4-bit base stays what bitsandbytes made of it, and stays differentiable."""

import subprocess
import sys
from contextlib import suppress

import pytest
import torch

from egrsd_ds import UserError, resolve_training
from egrsd_ds.config.model import LoraSettings, ModelSettings
from egrsd_ds.models.loading import fingerprint, load_policy
from egrsd_ds.models.lora import LoraAdapter, new_lora_config
from egrsd_ds.models.quantization import is_four_bit
from egrsd_ds.models.source import open_source
from egrsd_ds.training.engine import Engine, engine_config
from egrsd_ds.world import join_world
from tests.quantized.plain import plain_model, save_checkpoint
from tests.support.policies import open_policy
from tests.support.runs import environment

IDS = torch.arange(40, 70)[None]


def packed_bits(model):
    layers = filter(is_four_bit, model.modules())
    return torch.cat([layer.weight.data.view(torch.uint8).flatten() for layer in layers])


def test_a_pass_without_gradients_does_not_repack_the_weights(monkeypatch):
    monkeypatch.setattr("bitsandbytes.nn.modules.has_avx512bf16", lambda: True)
    plain = plain_model()
    before = packed_bits(plain)
    layer = plain.model.layers[0].mlp.down_proj.eval()
    with torch.no_grad(), suppress(Exception):  # its kernel exists only on such a CPU
        layer(torch.ones(1, layer.in_features))
    assert not packed_bits(plain).equal(before), "bitsandbytes no longer repacks"
    _, policy = open_policy("demo", quantize="nf4")  # which makes such passes as it loads
    assert packed_bits(policy).equal(before)


@pytest.mark.parametrize(
    ("storage", "dtype"),
    [("float32", "bfloat16"), ("float16", "bfloat16"), ("bfloat16", "float32")],
)
def test_bits_that_are_stored_as_floats_survive_deepspeed(storage, dtype, tmp_path):
    folder = save_checkpoint(tmp_path, bnb_4bit_quant_storage=storage)
    _, policy = open_policy(folder, dtype=dtype)
    adapter, world = LoraAdapter(policy, new_lora_config(policy, LoraSettings())), join_world()
    config = engine_config("zero2", 96, policy.dtype, 1.0, world)
    Engine(policy, adapter, config, resolve_training().optimizer, world).close()
    assert packed_bits(policy).equal(packed_bits(plain_model()))


def test_a_checkpoints_own_dtypes_round_neither_the_pass_nor_its_gradient(tmp_path):
    half = {"dtype": torch.bfloat16, "bnb_4bit_compute_dtype": torch.float16}
    _, policy = open_policy(save_checkpoint(tmp_path, **half), dtype="float32")
    layer = policy.model.model.layers[0].mlp.down_proj
    x = torch.eye(layer.in_features, requires_grad=True)
    matrix = layer(x)
    matrix.backward(upstream := torch.randn(matrix.shape))
    assert torch.allclose(x.grad, upstream @ matrix.T, atol=1e-5)
    assert not matrix.half().float().equal(matrix)
    assert {w.dtype for w in policy.parameters()} == {torch.float32, torch.uint8}


def test_every_dtype_has_the_same_base_and_other_projections_are_noticed(tmp_path):
    wide, narrow = (
        open_policy("demo", quantize="nf4", dtype=x)[1] for x in ("float32", "bfloat16")
    )
    assert packed_bits(wide).equal(packed_bits(narrow)) and narrow.dtype == torch.bfloat16
    assert fingerprint(wide) == fingerprint(narrow) != fingerprint(open_policy("demo")[1])
    source, other = open_policy("demo")
    other.model.model.layers[1].mlp.up_proj.weight.mul_(1.05)
    other.model.save_pretrained(tmp_path)
    source.tokenizer.save_pretrained(tmp_path)
    assert fingerprint(open_policy(tmp_path, quantize="nf4")[1]) != fingerprint(wide)


def test_only_the_hybrid_engine_samples_from_4_bits():
    assert open_source(ModelSettings(quantize="nf4")).rollout("auto") == "hybrid"
    assert open_source(ModelSettings()).rollout("auto") == "auto"


@pytest.mark.long
def test_towers_are_not_quantized(releases):
    model = ModelSettings(model=releases("gemma3"), quantize="nf4")
    policy = load_policy(open_source(model), model, torch.device("cpu"), towers=True)
    assert policy.towers and any(map(is_four_bit, policy.modules()))
    assert not any(is_four_bit(x) for tower in policy.towers.values() for x in tower.modules())


@pytest.mark.long
def test_a_model_that_reads_a_4_bit_matrix_itself_is_refused(releases):
    with pytest.raises(UserError, match=r"loaded in 4 bits.*--quantize none"):
        open_policy(releases("mamba"), quantize="nf4")


@pytest.mark.long
def test_importing_bitsandbytes_asks_the_hub_for_nothing():
    """The library is told that this CPU has AVX512-BF16. The control shows that it then asks."""
    script = """
import ctypes, sys, kernels
from egrsd_ds.models.quantization import import_bitsandbytes
find, asked = ctypes.CDLL.__getitem__, []
ctypes.CDLL.__getitem__ = lambda lib, x: (lambda: True) if "has_avx512bf" in x else find(lib, x)
kernels.get_kernel = lambda name, **_: asked.append(name)
import_bitsandbytes() if sys.argv[1] == "ours" else __import__("bitsandbytes")
assert sys.modules["kernels"] is kernels
print(len(asked))
"""
    for way, asked in (("plain", b"1"), ("ours", b"0")):
        printed = subprocess.check_output([sys.executable, "-c", script, way], env=environment())
        assert printed.split()[-1] == asked
