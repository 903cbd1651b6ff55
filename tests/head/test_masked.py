import pytest
import torch

from egrsd_ds.head.masked import masked_logprobs


@pytest.mark.parametrize("softcap", [None, 3.0])
def test_it_is_the_softmax_of_full_logits_with_the_rest_struck_out(softcap):
    generator = torch.Generator().manual_seed(0)
    hidden, weight, bias = (
        torch.randn(*s, generator=generator) for s in ((90, 16), (70, 16), (70,))
    )
    tokens = torch.randint(70, (90,), generator=generator)  # most are not among the kept
    kept = torch.rand(90, 70, generator=generator).topk(9).indices
    kept[torch.rand(90, 9, generator=generator) < 0.4] = -1

    exact = hidden.double().requires_grad_()
    logits = exact @ weight.double().T + bias
    logits = logits if softcap is None else softcap * (logits / softcap).tanh()
    ids = torch.arange(70)
    allowed = (kept[:, :, None] == ids).any(1) | (tokens[:, None] == ids)
    expected = (logits / 1.3).masked_fill(~allowed, -torch.inf).log_softmax(-1)[range(90), tokens]
    options = {"temperature": 1.3, "bias": bias, "softcap": softcap, "memory_mb": 0.01}
    found = masked_logprobs(hidden.requires_grad_(), weight, tokens, kept, **options)
    ((found + expected) * torch.arange(90)).sum().backward()
    torch.testing.assert_close(found, expected.float())
    assert (hidden.grad - exact.grad).norm() < 1e-5 * exact.grad.norm()
