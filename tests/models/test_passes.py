"""What makes a pass cheaper leaves its values and its gradient as the plain oracle has them."""

import random

import pytest
import torch

from egrsd_ds.models import activations, attention
from egrsd_ds.models.lora import LoraAdapter
from egrsd_ds.models.packing import pack
from tests.support import oracle
from tests.support.models import default_adapter, small_model
from tests.support.policies import open_policy

RNG = random.Random(0)
LONG, SHORT, ONE = (tuple(RNG.choices(range(256), k=k)) for k in (19, 2, 1))
PAIRS = [
    (prompt, RNG.choices(range(256), k=length))
    for prompt, length in [
        (LONG, 1),
        (SHORT, 6),
        (LONG, 17),
        (ONE, 3),
        (SHORT, 1),
        (ONE, 2),
        (LONG, 4),
    ]
]
MODELS = ["mistral", "gemma4", "gpt_oss", "deepseek_v3", "qwen3_moe", "qwen3_vl", "qwen3_5"]


def held_to_the_oracle(folder, adapter, prepare, share=False):
    _, policy = open_policy(folder)
    adapters = LoraAdapter.from_folder(policy, default_adapter(adapter, folder))
    prepare(policy)
    packed = pack(PAIRS, policy.device, share=share and policy.shares_prompts)
    found = policy.run(packed, lambda head, hidden: head.logprobs(hidden, packed.tokens))
    plain = oracle.plain_model(folder, adapter)
    expected = torch.cat([oracle.picked(oracle.log_distribution(plain, *p), p[1]) for p in PAIRS])
    torch.testing.assert_close(found, expected.float(), atol=1e-4, rtol=0)
    (found.sum() + expected.sum()).backward()
    gradients = {k: g for k, g in oracle.lora_gradient(plain).items() if g is not None}
    assert gradients
    for name, gradient in gradients.items():
        assert (adapters.parameters()[name].grad - gradient).norm() < 1e-4 * gradient.norm()
    return policy, packed


@pytest.mark.parametrize("name", MODELS)
def test_a_shared_prompt_runs_once(name, releases, tmp_path, monkeypatch):
    monkeypatch.setattr(attention, "_QUERY_BLOCK", 7)
    monkeypatch.setattr(attention, "_KEPT_MASK", 9)
    _, packed = held_to_the_oracle(
        releases(name), tmp_path, lambda policy: policy.checkpoint_activations(), share=True
    )
    saved = 0 if name == "qwen3_5" else 2 * 18 + 1  # a recurrent layer needs the prompt itself
    assert packed.ids.numel() == sum(len(p) + len(y) - 1 for p, y in PAIRS) - saved


@pytest.mark.parametrize(("room", "kept"), [(0, [0]), (1.5e6, [1, 2, 3, 4]), (1e12, [5])])
def test_only_the_layers_that_do_not_fit_run_twice(room, kept, tmp_path):
    runs = []

    def prepare(policy):
        policy.checkpoint_activations(lambda: policy.working_bytes(90) + 2 * room)
        for layer in policy.layers():
            layer.self_attn.register_forward_pre_hook(lambda *_: runs.append(1))

    folder = small_model(tmp_path / "model", "qwen3", num_hidden_layers=5)
    policy, packed = held_to_the_oracle(folder, tmp_path / "adapter", prepare)
    assert packed.ids.numel() == 90 and policy.recomputation.kept_layers in kept
    assert len(runs) == 2 * 5 - policy.recomputation.kept_layers


@pytest.mark.parametrize("name", MODELS)
def test_a_long_pass_takes_its_mlps_in_tiles(name, releases, tmp_path, monkeypatch):
    monkeypatch.setitem(activations.LONG_PASS, "cpu", 50)
    monkeypatch.setitem(activations.MLP_TILE, "cpu", 16)
    widths = set()

    def prepare(policy):
        policy.checkpoint_activations(lambda: 1e12)
        for part, module in policy.named_modules():
            if part.endswith("mlp.down_proj"):
                module.register_forward_pre_hook(lambda _, given: widths.add(given[0].shape[1]))
            elif part.endswith("mlp.experts"):  # gpt-oss's MLP returns a tuple
                module.register_forward_pre_hook(lambda _, given: widths.add(given[0].shape[-2]))

    policy, _ = held_to_the_oracle(releases(name), tmp_path, prepare)
    assert policy.recomputation.kept_layers == 0
    assert widths == {16, 10}


@pytest.mark.parametrize(
    ("extra", "widest"),
    [(lambda x: x * 2, 16), (lambda x: x[0, :, :3], 16), (lambda x: None, 16), (torch.mean, 90)],
    ids=["by row", "by token", "nothing", "a mean"],
)
def test_what_an_mlp_returns_beside_its_states_is_joined_if_it_can_be(extra, widest, monkeypatch):
    monkeypatch.setitem(activations.LONG_PASS, "cpu", 50)
    monkeypatch.setitem(activations.MLP_TILE, "cpu", 16)
    x, widths = torch.randn(1, 90, 4), []

    def mlp(states):
        widths.append(states.shape[1])
        return states.tanh(), extra(states)

    found = activations._tiled(mlp, x)
    assert max(widths) == widest
    torch.testing.assert_close(found, mlp(x))
