import contextlib
from unittest import mock

import pytest
import torch

from egrsd_ds.head import tiles


@pytest.fixture(scope="session")
def forced_tile():
    """A context manager under which the head uses tiles of the given rows and columns."""

    @contextlib.contextmanager
    def force(rows, columns):
        spy = mock.Mock(return_value=tiles.Tile(rows, columns))
        with mock.patch.multiple(tiles, choose_tile=spy, choose_layer_tile=spy):
            yield
        assert spy.called

    return force


@pytest.fixture(scope="session")
def make_inputs():
    """Makes (student, teacher, weight, bias, tokens); `spread` is the deviation of logits."""

    def make(n=13, v=97, d=16, *, dtype=torch.float32, spread=3.0, seed=0, device="cpu"):
        generator = torch.Generator().manual_seed(seed)
        student, noise, weight, bias = (
            torch.randn(shape, generator=generator) for shape in ((n, d), (n, d), (v, d), (v,))
        )
        floats = (student, student + 0.5 * noise, weight * spread / d**0.5, bias)
        student, teacher, weight, bias = (x.to(device, dtype) for x in floats)
        tokens = torch.randint(v, (n,), generator=generator).to(device)
        return student.requires_grad_(), teacher, weight, bias, tokens

    return make


@pytest.fixture(scope="session")
def plain_logprobs():
    """The oracle: every log-probability [N, V], from full logits in fp64."""

    def plain(hidden, weight, *, temperature=1.0, bias=None, softcap=None):
        logits = hidden.double() @ weight.double().T
        if bias is not None:
            logits = logits + bias.double()
        if softcap is not None:
            logits = softcap * torch.tanh(logits / softcap)
        return (logits / temperature).log_softmax(1)

    return plain


@pytest.fixture(scope="session")
def assert_matches():
    """Compares two results [N], and their gradients under unequal weights of both signs."""

    def check(ours, expected, hidden, tolerance):
        torch.testing.assert_close(ours.double(), expected.double(), atol=tolerance, rtol=tolerance)
        upstream = torch.linspace(-1, 2, len(ours), device=ours.device)
        got, want = (
            torch.autograd.grad((x * upstream).sum(), hidden, retain_graph=keep)[0].double()
            for x, keep in ((ours, False), (expected, True))
        )
        assert (got - want).norm() <= tolerance * (want.norm() + 0.1)

    return check
