"""What the head allocates, multiplies and waits for. Meta tensors make real sizes free."""

import weakref

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from egrsd_ds.head.divergence import token_divergence
from egrsd_ds.head.logprobs import token_logprobs, token_stats
from egrsd_ds.head.masked import masked_logprobs
from egrsd_ds.head.tiles import MB, workspace_bytes

CALLS = {
    "stats": lambda s, t, w, y, **options: token_stats(s, w, y, **options)[0],
    "logprobs": lambda s, t, w, y, **options: token_logprobs(s, w, y, **options),
    "forward_kl": lambda s, t, w, y, **more: token_divergence(s, t, w, kind="forward_kl", **more),
    "reverse_kl": lambda s, t, w, y, **more: token_divergence(s, t, w, kind="reverse_kl", **more),
    "clipped jsd": lambda s, t, w, y, **options: token_divergence(
        s, t, w, kind="jsd", entry_clip=0.05, **options
    ),
}
TRAINED = {
    "logprobs": CALLS["logprobs"],
    "clipped jsd": CALLS["clipped jsd"],
    "masked": lambda s, t, w, y, **more: masked_logprobs(s, w, y, _kept(y), **more),
    "own teacher": lambda s, t, w, y, **more: token_divergence(
        s, t, w, kind="jsd", teacher_layer=(w.detach(), more["bias"], None), **more
    ),
}


def _kept(tokens):
    return torch.arange(8, device=tokens.device).expand(len(tokens), 8)


class Meter(TorchDispatchMode):
    """Counts live bytes in new tensors and the multiplications in products; notes devices."""

    def __init__(self, *inputs):
        super().__init__()
        self.known = weakref.WeakSet(x.untyped_storage() for x in inputs)
        self.live = self.peak = self.multiplications = 0
        self.devices = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if function.overloadpacket is torch.ops.aten.mm:
            self.multiplications += result.numel() * args[0].shape[1]
        if torch.is_tensor(result):
            self.devices.add(result.device.type)
            storage = result.untyped_storage()
            if storage not in self.known:
                self.known.add(storage)
                self.add(storage.nbytes())
                weakref.finalize(storage, self.add, -storage.nbytes())
        return result

    def add(self, size):
        self.live += size
        self.peak = max(self.peak, self.live)


def measure(name, student, teacher, weight, bias, tokens, **options):
    with Meter(student, teacher, weight, bias, tokens) as meter:
        result = (CALLS | TRAINED)[name](student, teacher, weight, tokens, bias=bias, **options)
        if result.requires_grad:
            result.sum().backward()
    return meter


def bytes_beyond_outputs(meter, student):
    gradient = 0 if student.grad is None else student.grad.nbytes
    return meter.peak - gradient - 2 * 8 * len(student)


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_never_reads_a_value_or_leaves_the_device(make_inputs, forced_tile, name, dtype):
    # A meta tensor has no values, so anything that would wait for a GPU raises.
    with forced_tile(8, 64):
        meter = measure(name, *make_inputs(dtype=dtype, device="meta"), softcap=30.0)
    assert meter.devices == {"meta"}


@pytest.mark.parametrize("name", ["stats", "logprobs", "clipped jsd"])
def test_qwen3_fits_the_default_gpu_workspace(name):
    n, v, d = 5000, 151_936, 4096
    shapes = (n, d), (n, d), (v, d), (v,)
    student, *rest = (torch.empty(shape, dtype=torch.bfloat16, device="meta") for shape in shapes)
    tokens = torch.empty(n, dtype=torch.long, device="meta")
    meter = measure(name, student.requires_grad_(), *rest, tokens)
    assert 0.2 < bytes_beyond_outputs(meter, student) / workspace_bytes("cuda") <= 1


@pytest.mark.parametrize("name", ["stats", "logprobs", "clipped jsd"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
@pytest.mark.parametrize(("v", "d"), [(1500, 16), (100, 400)])
def test_stays_within_a_given_budget(make_inputs, name, dtype, v, d):
    inputs = make_inputs(300, v, d, dtype=dtype)
    meter = measure(name, *inputs, softcap=30.0, memory_mb=0.6)
    assert 0 < bytes_beyond_outputs(meter, inputs[0]) <= workspace_bytes("cpu", 0.6) <= 0.6 * MB


@pytest.mark.parametrize("name", ["logprobs", "forward_kl"])
def test_memory_does_not_grow_with_the_tokens(make_inputs, forced_tile, name):
    def extra(n):
        inputs = make_inputs(n, 50, 64)
        with forced_tile(100, 25):
            return bytes_beyond_outputs(measure(name, *inputs), inputs[0])

    assert extra(2000) <= extra(200)


@pytest.mark.parametrize("name", CALLS)
def test_the_tiniest_budget_gives_the_same_result(make_inputs, name):
    student, teacher, weight, _, tokens = make_inputs(3, 20)
    small, default = (
        CALLS[name](student, teacher, weight, tokens, memory_mb=x) for x in (1e-6, None)
    )
    torch.testing.assert_close(small, default)


@pytest.mark.parametrize(
    ("name", "with_gradient", "without"),
    [("stats", 1, 1), ("logprobs", 2, 1), ("clipped jsd", 3, 2)],
)
def test_no_product_is_spare(make_inputs, forced_tile, name, with_gradient, without):
    student, *rest = make_inputs(13, 97, 16)
    one = 13 * 97 * 16
    with forced_tile(5, 32):
        assert measure(name, student, *rest).multiplications == with_gradient * one
        assert measure(name, student.detach(), *rest).multiplications == without * one
        with torch.no_grad():
            assert measure(name, student, *rest).multiplications == without * one


@pytest.mark.parametrize("name", ["logprobs", "reverse_kl"])
def test_backward_runs_after_the_output_matrix_is_gone(make_inputs, name):
    student, teacher, weight, _, tokens = make_inputs()
    (expected,) = torch.autograd.grad(CALLS[name](student, teacher, weight, tokens).sum(), student)
    loss = CALLS[name](student, teacher, weight, tokens).sum()
    storage = weakref.ref(weight.untyped_storage())
    assert storage() is not None
    del weight
    assert storage() is None
    assert torch.equal(torch.autograd.grad(loss, student)[0], expected)


def measure_trained(name, student, teacher, weight, bias, tokens, **options):
    """The meter, and its peak beyond the results, the gradients and a few numbers a token."""
    inputs = student, teacher, weight.requires_grad_(), bias.requires_grad_(), tokens
    meter = measure(name, *inputs, **options)
    held = weight.grad.nbytes + bias.grad.nbytes + 10 * 8 * len(student)
    return meter, bytes_beyond_outputs(meter, student) - held


@pytest.mark.parametrize("name", TRAINED)
def test_a_trainable_qwen3_fits_the_gpu_workspace_and_reads_no_value(name):
    n, v, d = 5000, 151_936, 4096
    shapes = (n, d), (n, d), (v, d), (v,)
    student, *rest = (torch.empty(shape, dtype=torch.bfloat16, device="meta") for shape in shapes)
    tokens = torch.empty(n, dtype=torch.long, device="meta")
    meter, extra = measure_trained(name, student.requires_grad_(), *rest, tokens)
    assert 0.2 < extra / workspace_bytes("cuda") <= 1 and meter.devices == {"meta"}


@pytest.mark.parametrize("name", TRAINED)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(("v", "d"), [(1500, 16), (300, 400)])
def test_a_trainable_layer_stays_within_a_given_budget(make_inputs, name, dtype, v, d):
    inputs = make_inputs(150, v, d, dtype=dtype)
    assert 0 < measure_trained(name, *inputs, softcap=30.0, memory_mb=0.6)[1] <= 0.6 * MB


@pytest.mark.parametrize("name", TRAINED)
def test_a_trainable_layer_needs_no_more_memory_for_more_tokens(make_inputs, forced_tile, name):
    def extra(n):
        with forced_tile(100, 25):
            return measure_trained(name, *make_inputs(n, 50, 64), memory_mb=0.2)[1]

    assert extra(2000) <= extra(200)


@pytest.mark.parametrize(("name", "products"), [("logprobs", 4), ("clipped jsd", 6), ("masked", 1)])
def test_the_products_of_a_trainable_layer(make_inputs, forced_tile, name, products):
    student, *rest = make_inputs(13, 97, 16)
    with forced_tile(5, 32):
        assert measure_trained(name, student, *rest)[0].multiplications == products * 13 * 97 * 16


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("name", CALLS | TRAINED)
@pytest.mark.parametrize("trainable", [False, True])
def test_never_waits_for_cuda(make_inputs, name, trainable):
    inputs = make_inputs(300, 5000, 64, dtype=torch.bfloat16, device="cuda")
    inputs[2].requires_grad_(trainable)
    torch.cuda.set_sync_debug_mode("error")
    try:
        meter = measure(name, *inputs, memory_mb=2)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert meter.devices == {"cuda"}
