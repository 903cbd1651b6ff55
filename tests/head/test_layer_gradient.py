"""A trainable output matrix and bias, against autograd through full logits in fp64."""

import weakref

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.checkpoint import checkpoint

from egrsd_ds.errors import UserError
from egrsd_ds.head import projection
from egrsd_ds.head.output import Head
from tests.support.oracle import divergence_terms

KINDS = ["forward_kl", "reverse_kl", "jsd"]
every_call = pytest.mark.parametrize("name", ["logprobs", "masked", *KINDS])
each_function = pytest.mark.parametrize("name", ["logprobs", "masked", "jsd"])


def kept_ids(tokens, vocabulary):
    generator = torch.Generator().manual_seed(0)
    kept = torch.rand(len(tokens), vocabulary, generator=generator).argsort(1)[:, :9]
    return kept.masked_fill(torch.rand(kept.shape, generator=generator) < 0.3, -1).to(tokens.device)


def tiled(name, student, teacher, weight, bias, tokens, **options):
    head = Head(weight, bias, options.get("softcap"))
    temperature = options.get("temperature", 1.0)
    if name == "logprobs":
        return head.logprobs(student, tokens, temperature)
    if name == "masked":
        return head.masked_logprobs(student, tokens, kept_ids(tokens, len(weight)), temperature)
    rest = {"kind": name, "temperature": temperature, "entry_clip": options.get("clip")}
    return head.divergence(student, teacher, options.get("other"), **rest)


def plain(name, student, teacher, weight, bias, tokens, **options):
    def logits(hidden, head):
        z = hidden.double() @ head.weight.double().T
        z = z if head.bias is None else z + head.bias.double().clamp(min=-300)
        z = z if head.softcap is None else head.softcap * (z / head.softcap).tanh()
        return z / options.get("temperature", 1.0)

    head = Head(weight, bias, options.get("softcap"))
    s = logits(student, head)
    if name in KINDS:
        t = logits(teacher, options.get("other", head)).detach()
        size = min(s.shape[1], t.shape[1])
        logs = (z[:, :size].log_softmax(1) for z in (s, t))
        return divergence_terms(*logs, name, clip=options.get("clip"))
    if name == "masked":
        allowed = torch.cat([tokens[:, None], kept_ids(tokens, len(weight))], dim=1)
        ids = torch.arange(len(weight), device=s.device)
        s = s.masked_fill((allowed[:, :, None] != ids).all(1), -torch.inf)
    return s.log_softmax(1).gather(1, tokens[:, None])[:, 0]


def trainable(inputs):
    for tensor in inputs[2:4]:
        tensor.requires_grad_()
    return inputs


def check(name, inputs, tolerance, **options):
    """Compares the values, and the gradient of each input that asks for one."""
    student, _, weight, bias, _ = inputs
    leaves = [x for x in (student, weight, bias) if x is not None and x.requires_grad]
    ours, expected = tiled(name, *inputs, **options), plain(name, *inputs, **options)
    torch.testing.assert_close(ours.double(), expected, atol=tolerance, rtol=tolerance)
    upstream = torch.randn(len(ours), generator=torch.Generator().manual_seed(1)).to(ours.device)
    found, wanted = (torch.autograd.grad((x * upstream).sum(), leaves) for x in (ours, expected))
    for got, want in zip(found, wanted, strict=True):
        assert (got.double() - want).norm() <= tolerance * (want.double().norm() + 0.1)


@every_call
@given(
    shape=st.tuples(st.integers(0, 9), st.integers(1, 30), st.integers(1, 9)),
    tile=st.tuples(st.integers(1, 10), st.integers(3, 35)),
    options=st.fixed_dictionaries(
        {
            "clip": st.sampled_from([None, 0.05, 0.002]),
            "temperature": st.sampled_from([1.0, 0.6]),
            "softcap": st.sampled_from([None, 2.0]),
        }
    ),
    biased=st.booleans(),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    seed=st.integers(0, 1000),
)
def test_matches_fp64_for_any_tile(
    make_inputs, forced_tile, name, shape, tile, options, biased, dtype, seed
):
    student, teacher, weight, bias, tokens = trainable(make_inputs(*shape, dtype=dtype, seed=seed))
    inputs = student, teacher, weight, bias if biased else None, tokens
    with forced_tile(*tile):
        check(name, inputs, 5e-5 if dtype == torch.float32 else 1e-11, **options)


@each_function
@pytest.mark.parametrize("which", [2, 3], ids=["weight", "bias"])
def test_one_tensor_alone_may_be_trainable(make_inputs, name, which):
    inputs = [x.detach() for x in make_inputs()]
    inputs[which].requires_grad_()
    check(name, inputs, 2e-5)


@each_function
def test_no_tokens_give_a_gradient_of_zeros(make_inputs, name):
    inputs = trainable(make_inputs(0))
    tiled(name, *inputs).sum().backward()
    assert all(torch.equal(x.grad, torch.zeros_like(x)) for x in inputs[2:4])


@every_call
def test_banned_tokens(make_inputs, forced_tile, name):
    *floats, tokens = make_inputs()
    floats[3][:25] = -torch.inf
    with forced_tile(5, 10):
        check(name, trainable((*floats, tokens.clamp(min=25))), 2e-5)


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("vocabulary", [90, 104])
def test_another_teacher_gets_no_gradient(make_inputs, forced_tile, name, vocabulary):
    student, _, weight, bias, tokens = trainable(make_inputs())
    teacher, _, other_weight, other_bias, _ = trainable(make_inputs(13, vocabulary, 24, seed=1))
    inputs = student, teacher, weight, bias, tokens
    options = {"other": Head(other_weight, other_bias, 4.0), "softcap": 6.0, "clip": 0.05}
    with forced_tile(5, 32):
        check(name, inputs, 2e-5, **options)
    tiled(name, *inputs, **options).sum().backward()
    assert teacher.grad is other_weight.grad is other_bias.grad is None


@each_function
def test_tied_embeddings_get_both_gradients(make_inputs, name):
    _, teacher, weight, bias, tokens = trainable(make_inputs())
    found, wanted = (
        torch.autograd.grad(
            f(name, weight[tokens.flip(0)].tanh(), teacher, weight, bias, tokens).sum(), weight
        )
        for f in (tiled, plain)
    )
    torch.testing.assert_close(found, wanted, atol=2e-5, rtol=2e-5)


def test_a_nearly_certain_token_keeps_its_digits(make_inputs):
    _, _, weight, _, tokens = trainable(make_inputs(8, 300, 64, spread=1))
    own = weight.detach()[tokens]
    inputs = 25 * own / own.square().sum(1, keepdim=True), None, weight, None, tokens
    assert (plain("logprobs", *inputs) > -1e-4).all()
    got, want = (
        torch.autograd.grad(f("logprobs", *inputs).sum(), weight)[0] for f in (tiled, plain)
    )
    assert (got - want).norm() < 1e-4 * want.norm()


@pytest.mark.parametrize("name", ["masked", "forward_kl"])  # whose logits are not rounded
def test_a_bf16_gradient_is_rounded_once(make_inputs, forced_tile, name):
    inputs = trainable(make_inputs(200, 40, dtype=torch.bfloat16))
    with forced_tile(4, 16):
        found = torch.autograd.grad(tiled(name, *inputs).sum(), inputs[2:4])
    wanted = torch.autograd.grad(plain(name, *inputs).sum(), inputs[2:4])
    for got, want in zip(found, wanted, strict=True):
        assert (got == want).float().mean() > 0.97


@each_function
@pytest.mark.parametrize("as_on_a_gpu", [False, True])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.bfloat16, 2e-2), (torch.float16, 3e-3)])
def test_half_inputs(make_inputs, forced_tile, monkeypatch, name, dtype, tolerance, as_on_a_gpu):
    if as_on_a_gpu:  # a CPU has no product of 16-bit factors with an fp32 result
        mm = torch.mm

        def widened(a, b, *, out, out_dtype=None):
            assert a.dtype == b.dtype == dtype and out_dtype == torch.float32
            return mm(a.float(), b.float(), out=out)

        monkeypatch.setattr(projection, "_keeps_fp32_product", lambda *_: True)
        monkeypatch.setattr(torch, "mm", widened)
    with forced_tile(8, 64), torch.autocast("cpu", dtype=torch.bfloat16):
        check(name, trainable(make_inputs(20, 300, dtype=dtype)), tolerance, temperature=1.1)


@each_function
def test_a_kept_graph_and_checkpointing_give_the_same(make_inputs, name):
    inputs = trainable(make_inputs())
    leaves = inputs[0], *inputs[2:4]
    loss = tiled(name, *inputs).mul_(3).sum()
    first = [x.clone() for x in torch.autograd.grad(loss, leaves, retain_graph=True)]
    again = 3 * checkpoint(tiled, name, *inputs, use_reentrant=False).sum()
    for other in (loss, again):
        assert all(map(torch.equal, torch.autograd.grad(other, leaves), first))


@each_function
def test_the_layers_may_be_released_until_backward(make_inputs, name):
    """As ZeRO-3 does it, by replacing each parameter's data."""
    inputs, other = trainable(make_inputs()), make_inputs(v=90, seed=1)[2:4]
    layers = *inputs[2:4], *other
    expected = torch.autograd.grad(tiled(name, *inputs, other=Head(*other)).sum(), layers[:2])
    loss = tiled(name, *inputs, other=Head(*other)).sum()
    copies = [x.detach().clone() for x in layers]
    storages = [weakref.ref(x.untyped_storage()) for x in layers]
    for x in layers:
        x.data = torch.empty(0)
    assert all(storage() is None for storage in storages)
    with pytest.raises(UserError, match="gather it"):
        loss.backward(retain_graph=True)
    for x, copy in zip(layers, copies, strict=True):
        x.data = copy
    assert all(map(torch.equal, torch.autograd.grad(loss, layers[:2]), expected))


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@every_call
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_matches_fp64_on_cuda_and_repeats_itself(make_inputs, name, dtype):
    inputs = trainable(make_inputs(300, 50_257, 64, dtype=dtype, device="cuda"))
    check(name, inputs, 1e-4 if dtype == torch.float32 else 2e-2)
    first, second = (torch.autograd.grad(tiled(name, *inputs).sum(), inputs[2]) for _ in range(2))
    assert torch.equal(*first, *second)
