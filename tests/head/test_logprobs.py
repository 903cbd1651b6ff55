import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from egrsd_ds.errors import UserError
from egrsd_ds.head.logprobs import token_logprobs, token_stats

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


def picked(logprobs, tokens):
    return logprobs.gather(1, tokens[:, None])[:, 0]


@pytest.fixture(scope="module")
def check(plain_logprobs, assert_matches):
    """Compares both functions with full logits, and returns the log-probabilities and entropy."""

    def run(hidden, weight, tokens, tolerance, **options):
        full = plain_logprobs(hidden, weight, **options)
        logprobs, entropy = token_stats(hidden, weight, tokens, **options)
        expected = picked(full, tokens), torch.special.entr(full.exp()).sum(1)
        assert_close(
            (logprobs.double(), entropy.double()), expected, atol=tolerance, rtol=tolerance
        )
        ours = token_logprobs(hidden, weight, tokens, **options)
        assert_matches(ours, expected[0], hidden, tolerance)
        assert torch.equal(ours, logprobs)
        assert (logprobs <= 0).all() and (entropy >= 0).all()
        assert not logprobs.requires_grad and not entropy.requires_grad
        return logprobs, entropy

    return run


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 2e-5), (torch.float64, 1e-12)])
@given(
    shape=st.tuples(st.integers(1, 12), st.integers(1, 40), st.integers(1, 9)),
    tile=st.tuples(st.integers(1, 14), st.integers(1, 45)),
    temperature=st.sampled_from([1.0, 0.6, 1.1]),
    softcap=st.sampled_from([None, 2.0, 30.0]),
    biased=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_matches_fp64_for_any_tile(
    check,
    make_inputs,
    forced_tile,
    dtype,
    tolerance,
    shape,
    tile,
    temperature,
    softcap,
    biased,
    seed,
):
    hidden, _, weight, bias, tokens = make_inputs(*shape, dtype=dtype, seed=seed)
    options = {"temperature": temperature, "softcap": softcap, "bias": bias if biased else None}
    with forced_tile(*tile):
        logprobs, entropy = check(hidden, weight, tokens, tolerance, **options)
    assert logprobs.dtype == entropy.dtype == dtype


def test_matches_fp64_on_a_real_vocabulary(check, make_inputs):
    hidden, _, weight, _, tokens = make_inputs(6, 151_936, 8)
    tokens[:4] = torch.tensor([0, 2047, 2048, 151_935])
    check(hidden, weight, tokens, 1e-5)


def test_matches_fp64_on_more_tokens_than_a_tile(check, make_inputs):
    hidden, _, weight, _, tokens = make_inputs(1100)
    check(hidden, weight, tokens, 1e-5)


@pytest.mark.parametrize("softcap", [None, 5.0])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.bfloat16, 2e-2), (torch.float16, 3e-3)])
def test_half_inputs_give_fp32_results(check, make_inputs, forced_tile, dtype, tolerance, softcap):
    hidden, _, weight, bias, tokens = make_inputs(20, 600, dtype=dtype)
    with forced_tile(8, 64):
        results = check(
            hidden, weight, tokens, tolerance, temperature=1.1, bias=bias, softcap=softcap
        )
    assert {result.dtype for result in results} == {torch.float32}


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_a_nearly_certain_token_keeps_its_digits(make_inputs, plain_logprobs, dtype):
    _, _, weight, _, tokens = make_inputs(8, 300, 64, dtype=dtype, spread=1)
    own = weight[tokens].float()
    hidden = (20 * own / own.square().sum(1, keepdim=True)).to(dtype).requires_grad_()
    ours = token_logprobs(hidden, weight, tokens)
    expected = picked(plain_logprobs(hidden, weight), tokens)
    assert (expected > -1e-3).all()
    assert_close(ours.double(), expected, atol=0, rtol=0.03)
    got, want = (torch.autograd.grad(x.sum(), hidden)[0].double() for x in (ours, expected))
    assert (got - want).norm() < 0.03 * want.norm()


def test_mixed_dtypes_use_the_wider(check, make_inputs):
    hidden, _, weight, _, tokens = make_inputs()
    check(hidden, weight.bfloat16(), tokens, 1e-5)


def test_strided_inputs_and_narrow_ids_work(check, make_inputs):
    hidden, _, weight, _, tokens = make_inputs(26)
    logprobs, _ = check(hidden[::2], weight.T.contiguous().T, tokens[::2], 1e-5)
    assert_close(token_stats(hidden[::2], weight, tokens[::2].int())[0], logprobs)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_autocast_changes_nothing(make_inputs, dtype):
    hidden, _, weight, _, tokens = make_inputs(dtype=dtype)

    def run():
        logprobs = token_logprobs(hidden, weight, tokens)
        gradient = torch.autograd.grad(logprobs.sum(), hidden)
        return logprobs, gradient, token_stats(hidden, weight, tokens)

    with torch.autocast("cpu", dtype=torch.bfloat16):
        under_autocast = run()
    assert_close(under_autocast, run(), atol=0, rtol=0)


@pytest.mark.parametrize("spread", [1e3, 1e12])
def test_large_logits_do_not_overflow(check, make_inputs, forced_tile, spread):
    hidden, _, weight, _, tokens = make_inputs(spread=spread)
    tokens[::2] = (hidden @ weight.T).argmax(1)[::2]
    with forced_tile(5, 10):
        check(hidden, weight, tokens, 1e-3)


def test_a_bias_of_minus_infinity_bans_tokens(check, make_inputs, forced_tile):
    hidden, _, weight, bias, tokens = make_inputs()
    bias[:25] = -torch.inf
    with forced_tile(5, 10):
        check(hidden, weight, tokens.clamp(min=25), 1e-5, bias=bias)
        assert (token_stats(hidden, weight, tokens * 0, bias=bias)[0].exp() == 0).all()


def test_a_nan_stays_in_its_row(make_inputs):
    hidden, _, weight, _, tokens = make_inputs(3)
    hidden.data[1, 0] = torch.nan
    for result in token_stats(hidden, weight, tokens):
        assert result.isnan().tolist() == [False, True, False]


def test_no_tokens_still_backpropagate(make_inputs):
    hidden, _, weight, _, tokens = make_inputs(0)
    assert [x.shape for x in token_stats(hidden, weight, tokens)] == [(0,), (0,)]
    token_logprobs(hidden, weight, tokens).sum().backward()
    assert hidden.grad.shape == hidden.shape


def test_backward_can_run_twice_on_a_kept_graph(make_inputs):
    hidden, _, weight, _, tokens = make_inputs()
    loss = token_logprobs(hidden, weight, tokens).mul_(3).sum()
    first = torch.autograd.grad(loss, hidden, retain_graph=True)[0].clone()
    assert torch.equal(torch.autograd.grad(loss, hidden)[0], first)


@pytest.mark.parametrize("reentrant", [False, True])
def test_works_under_activation_checkpointing(make_inputs, reentrant):
    hidden, _, weight, _, tokens = make_inputs()
    (
        3 * checkpoint(token_logprobs, hidden, weight, tokens, use_reentrant=reentrant)
    ).sum().backward()
    (expected,) = torch.autograd.grad(3 * token_logprobs(hidden, weight, tokens).sum(), hidden)
    assert torch.equal(hidden.grad, expected)


@pytest.mark.parametrize("function", [token_stats, token_logprobs])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"hidden": torch.zeros(1, 2, 4)}, r"hidden must be \[tokens, 4\]"),
        ({"hidden": torch.zeros(2, 5)}, r"hidden must be \[tokens, 4\]"),
        ({"hidden": torch.zeros(2, 4, device="meta")}, "one device"),
        ({"weight": torch.zeros(0)}, "gather it"),
        ({"weight": torch.zeros(7, 4, dtype=torch.int8)}, "unquantised"),
        ({"bias": torch.zeros(1)}, r"bias must be \[7\]"),
        ({"tokens": torch.tensor([1])}, r"tokens must be \[2\]"),
        ({"tokens": torch.tensor([[1], [2]])}, r"tokens must be \[2\]"),
        ({"tokens": torch.tensor([1.0, 2.0])}, "integer ids"),
        ({"tokens": torch.tensor([1, 2], device="meta")}, "one device"),
        ({"tokens": torch.tensor([1, 7])}, "id 7 is outside"),
        ({"tokens": torch.tensor([-100, 1])}, "id -100 is outside"),
        ({"temperature": 0}, "temperature"),
        ({"temperature": float("nan")}, "temperature"),
        ({"softcap": 0.0}, "softcap"),
        ({"memory_mb": 0}, "memory_mb"),
    ],
)
def test_bad_input_is_refused(function, change, message):
    good = {"hidden": torch.zeros(2, 4), "weight": torch.zeros(7, 4), "tokens": torch.arange(2)}
    with pytest.raises(UserError, match=message):
        function(**good | change)


@pytest.mark.parametrize(
    "device", ["cpu", pytest.param("cuda", marks=[pytest.mark.gpu, needs_cuda])]
)
def test_an_unchecked_bad_id_gives_nan(make_inputs, monkeypatch, device):
    if device == "cpu":  # as on a GPU, where the ids are not looked at
        monkeypatch.setattr("egrsd_ds.head.logprobs._check_tokens", lambda *_: None)
    hidden, _, weight, _, _ = make_inputs(3, device=device)
    tokens = torch.tensor([-1, 5, len(weight)], device=device)
    logprobs = token_logprobs(hidden, weight, tokens)
    logprobs.sum().backward()
    for result in (logprobs, hidden.grad[:, 0], *token_stats(hidden, weight, tokens)):
        assert result.isnan().tolist() == [True, False, True]


@pytest.mark.gpu
@needs_cuda
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_matches_fp64_on_cuda(check, make_inputs, dtype):
    hidden, _, weight, bias, tokens = make_inputs(300, 50_257, 64, dtype=dtype, device="cuda")
    with torch.autocast("cuda"):
        check(hidden, weight, tokens, 1e-4 if dtype == torch.float32 else 2e-2, bias=bias)


@pytest.mark.gpu
@needs_cuda
def test_bf16_logits_are_not_rounded_on_cuda(make_inputs, plain_logprobs):
    if torch.cuda.get_device_capability() < (8, 0):
        pytest.skip("needs bf16 tensor cores")
    hidden, _, weight, _, tokens = make_inputs(
        64, 5000, dtype=torch.bfloat16, spread=8, device="cuda"
    )
    expected = picked(plain_logprobs(hidden, weight), tokens)
    assert_close(token_stats(hidden, weight, tokens)[0].double(), expected, atol=1e-3, rtol=0)
