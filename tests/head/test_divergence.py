import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from egrsd_ds.errors import UserError
from egrsd_ds.head.divergence import token_divergence
from tests.support.oracle import divergence_terms

every_kind = pytest.mark.parametrize("kind", ["forward_kl", "reverse_kl", "jsd"])


@pytest.fixture(scope="module")
def check(plain_logprobs, assert_matches):
    """Compares a divergence and its gradient with the plain formula, and returns it."""

    def run(student, teacher, weight, tolerance, *, kind, beta=0.5, entry_clip=None, **options):
        s, t = (plain_logprobs(hidden, weight, **options) for hidden in (student, teacher))
        if kind == "jsd":
            m = torch.logaddexp(t + math.log(beta), s + math.log(1 - beta))
            terms = beta * t.exp() * (t - m) + (1 - beta) * s.exp() * (s - m)
        else:
            terms = t.exp() * (t - s) if kind == "forward_kl" else s.exp() * (s - t)
        expected = terms.clamp(max=entry_clip or math.inf).sum(1)
        options |= {"kind": kind, "beta": beta, "entry_clip": entry_clip}
        ours = token_divergence(student, teacher, weight, **options)
        assert_matches(ours, expected, student, tolerance)
        assert torch.equal(token_divergence(student.detach(), teacher, weight, **options), ours)
        return ours

    return run


@every_kind
@given(
    shape=st.tuples(st.integers(1, 8), st.integers(1, 30), st.integers(1, 9)),
    tile=st.tuples(st.integers(1, 9), st.integers(1, 35)),
    options=st.fixed_dictionaries(
        {
            "beta": st.floats(0.01, 0.99),
            "entry_clip": st.sampled_from([None, 0.05, 0.002]),
            "temperature": st.sampled_from([1.0, 0.6, 1.1]),
            "softcap": st.sampled_from([None, 2.0, 30.0]),
        }
    ),
    biased=st.booleans(),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    seed=st.integers(0, 1000),
)
def test_matches_fp64_for_any_tile(
    check, make_inputs, forced_tile, kind, shape, tile, options, biased, dtype, seed
):
    student, teacher, weight, bias, _ = make_inputs(*shape, dtype=dtype, seed=seed)
    tolerance = 3e-5 if dtype == torch.float32 else 1e-12
    with forced_tile(*tile):
        ours = check(
            student, teacher, weight, tolerance, kind=kind, bias=bias if biased else None, **options
        )
    assert ours.dtype == dtype


@every_kind
def test_matches_fp64_on_a_real_vocabulary(check, make_inputs, kind):
    check(*make_inputs(3, 151_936, 8)[:3], 2e-5, kind=kind, entry_clip=0.05, temperature=1.1)


@pytest.mark.parametrize("clip", [None, 0.05])
@pytest.mark.parametrize(
    ("kind", "beta"), [("forward_kl", 0.0), ("reverse_kl", 1.0), ("jsd", 0.5), ("jsd", 0.1)]
)
def test_matches_deepspeed(make_inputs, forced_tile, assert_matches, kind, beta, clip):
    from deepspeed.runtime.rollout import generalized_jsd_loss

    student, teacher, weight, _, _ = make_inputs()
    logits = (student @ weight.T)[None], (teacher @ weight.T)[None]
    expected = [
        generalized_jsd_loss(*logits, mask[None], beta, 1.1, pointwise_clip=clip).loss
        for mask in torch.eye(len(student))
    ]
    with forced_tile(5, 32):
        ours = token_divergence(
            student, teacher, weight, kind=kind, beta=beta, entry_clip=clip, temperature=1.1
        )
    assert_matches(ours, torch.stack(expected), student, 1e-4)


def test_a_clipped_kl_can_be_negative():
    student, teacher = torch.tensor([[[0.5, 0.5]], [[0.9, 0.1]]]).log()
    ours = token_divergence(student, teacher, torch.eye(2), kind="forward_kl", entry_clip=0.05)
    assert ours.item() == pytest.approx(0.05 + 0.1 * math.log(0.1 / 0.5), abs=1e-6)
    assert ours.item() < 0


@every_kind
def test_equal_sides_give_zero_and_the_teacher_no_gradient(make_inputs, kind):
    student, _, weight, _, _ = make_inputs()
    teacher = student.detach().clone().requires_grad_()
    ours = token_divergence(student, teacher, weight, kind=kind)
    ours.sum().backward()
    assert ours.abs().max() < 1e-6 and student.grad.abs().max() < 1e-5
    assert teacher.grad is None


@every_kind
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.bfloat16, 4e-2), (torch.float16, 5e-3)])
def test_half_inputs_give_fp32_results(check, make_inputs, forced_tile, kind, dtype, tolerance):
    with forced_tile(8, 64):
        ours = check(*make_inputs(20, 600, dtype=dtype)[:3], tolerance, kind=kind, temperature=1.1)
    assert ours.dtype == torch.float32


def test_fp16_keeps_the_gradient_of_a_flat_distribution(make_inputs, plain_logprobs):
    # Each entry's derivative is about 1e-8 here, which fp16 cannot hold.
    student, _, weight, _, _ = make_inputs(2, 100_000, 4, dtype=torch.float16, spread=100)
    student, teacher = (student * 0).detach().requires_grad_(), student.detach() * 1e-5
    ours = token_divergence(student, teacher, weight, kind="forward_kl")
    expected = -(plain_logprobs(teacher, weight).exp() * plain_logprobs(student, weight))
    got, want = (torch.autograd.grad(x.sum(), student)[0].double() for x in (ours, expected))
    assert (got - want).norm() < 0.01 * want.norm()


@every_kind
def test_large_logits_do_not_overflow(check, make_inputs, forced_tile, kind):
    with forced_tile(5, 10):
        check(*make_inputs(spread=300)[:3], 1e-3, kind=kind)


@every_kind
def test_banned_tokens_add_nothing(make_inputs, forced_tile, assert_matches, kind):
    student, teacher, weight, bias, _ = make_inputs()
    bias[:25] = -torch.inf
    with forced_tile(5, 10):
        ours = token_divergence(student, teacher, weight, kind=kind, bias=bias)
    expected = token_divergence(student, teacher, weight[25:], kind=kind, bias=bias[25:])
    assert_matches(ours, expected, student, 1e-5)


@every_kind
def test_clipping_does_not_hide_a_nan(make_inputs, kind):
    student, teacher, weight, _, _ = make_inputs(3)
    teacher[1, 0] = torch.nan
    ours = token_divergence(student, teacher, weight, kind=kind, entry_clip=0.05)
    assert ours.isnan().tolist() == [False, True, False]


def test_autocast_changes_nothing(make_inputs):
    inputs = make_inputs()[:3]
    with torch.autocast("cpu", dtype=torch.bfloat16):
        under_autocast = token_divergence(*inputs, kind="jsd")
    assert_close(under_autocast, token_divergence(*inputs, kind="jsd"), atol=0, rtol=0)


def test_no_tokens_still_backpropagate(make_inputs):
    student, teacher, weight, _, _ = make_inputs(0)
    token_divergence(student, teacher, weight, kind="jsd").sum().backward()
    assert student.grad.shape == student.shape


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"teacher_hidden": torch.zeros(1, 4)}, "same completion positions"),
        ({"teacher_hidden": torch.zeros(2, 5)}, "teacher_hidden must be"),
        ({"kind": "kl"}, "forward_kl, reverse_kl, jsd"),
        ({"beta": 0.0}, "beta"),
        ({"beta": 1.0}, "beta"),
        ({"entry_clip": 0.0}, "entry_clip"),
        ({"entry_clip": math.nan}, "entry_clip"),
    ],
)
def test_bad_input_is_refused(change, message):
    hidden = torch.zeros(2, 4)
    good = {"teacher_hidden": hidden, "weight": torch.zeros(7, 4), "kind": "jsd"}
    with pytest.raises(UserError, match=message):
        token_divergence(hidden, **good | change)


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@every_kind
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.bfloat16, 4e-2)])
def test_matches_fp64_on_cuda(check, make_inputs, kind, dtype, tolerance):
    check(*make_inputs(300, 50_257, 64, dtype=dtype, device="cuda")[:3], tolerance, kind=kind)


@pytest.mark.parametrize("kind", ["forward_kl", "reverse_kl", "jsd"])
def test_a_close_teacher_in_bfloat16_is_held_to_fp64_on_the_same_inputs(kind):
    """Logits of about 20, which bf16 would round by more than the two sides differ."""
    generator = torch.Generator().manual_seed(0)
    student, noise, weight = (torch.randn(n, 64, generator=generator) for n in (50, 50, 3000))
    teacher, weight = (student + 0.01 * noise).bfloat16(), (0.7 * weight).bfloat16()
    student = student.bfloat16().requires_grad_()
    exact = student.detach().double().requires_grad_()
    logs = ((x @ weight.double().T).log_softmax(-1) for x in (exact, teacher.double()))
    expected = divergence_terms(*logs, kind).sum()
    found = token_divergence(student, teacher, weight, kind=kind).sum()
    (found + expected).backward()
    assert found.item() == pytest.approx(expected.item(), rel=1e-3)
    assert (student.grad - exact.grad).norm() < 2**-8 * exact.grad.norm()  # it is itself bf16
