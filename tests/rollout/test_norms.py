"""The stand-in for RMS norms, against transformers' own layers."""

from types import SimpleNamespace

import pytest
import torch
from torch import nn
from transformers.models.bamba.modeling_bamba import BambaRMSNormGated
from transformers.models.cohere.modeling_cohere import CohereLayerNorm
from transformers.models.gemma3.modeling_gemma3 import Gemma3RMSNorm
from transformers.models.olmo2.modeling_olmo2 import Olmo2RMSNorm
from transformers.models.qwen3.modeling_qwen3 import Qwen3RMSNorm
from transformers.models.zamba2.modeling_zamba2 import Zamba2RMSNormGated

from egrsd_ds.rollout.norms import lean_norms, rms_norms

FP32, BF16 = torch.float32, torch.bfloat16


def found_in(layer, dtype):
    torch.manual_seed(0)
    layer.weight.data.uniform_(0.2, 2)
    layer.to(dtype).requires_grad_(False)
    return rms_norms(SimpleNamespace(layers=lambda: [nn.Sequential(layer)]))


@pytest.mark.parametrize(
    ("make", "dtypes"),
    [
        (Qwen3RMSNorm, [FP32, BF16]),
        (Olmo2RMSNorm, [FP32, BF16]),
        (lambda size: BambaRMSNormGated(size, group_size=size), [FP32, BF16]),
        (Gemma3RMSNorm, [FP32]),
        (CohereLayerNorm, []),
        (lambda size: nn.LayerNorm(size, bias=False), []),
        (lambda size: Zamba2RMSNormGated(size, group_size=size // 2), []),
    ],
)
@pytest.mark.parametrize("dtype", [FP32, BF16])
def test_only_an_rms_norm_is_replaced_and_it_computes_the_same(make, dtypes, dtype):
    layer = make(64)
    norms = found_in(layer, dtype)
    assert (layer in norms) == (dtype in dtypes)
    x = (torch.randn(4, 3, 64) * torch.tensor([0, 1e-4, 1, 1e4])[:, None, None]).to(dtype)
    with lean_norms(norms):
        found = layer(x)
    torch.testing.assert_close(found, layer(x))
    assert "forward" not in vars(layer)


def test_a_gate_still_reaches_its_norm():
    layer = BambaRMSNormGated(64, group_size=64)
    norms, x, gate = found_in(layer, FP32), torch.randn(2, 64), torch.randn(2, 64)
    with lean_norms(norms):
        found = layer(x, gate), layer(x, gate=gate)
    assert all(torch.equal(own, layer(x, gate)) for own in found)
