"""Time and memory of the tiled head, and of what it is compared with. One side a process:

    python -m benchmarks.head SIDE [--tokens N] [--dtype float32|bfloat16]

Compare `tiled` with `products`, and each `tiled-*-kl` with its `full-*-kl`. With `--trainable` the
output matrix gets a gradient too. `products` then does the four that full logits need,
`products-5` the five that `tiled` does, and `products-6` the six of a tiled divergence.

It prints a JSON line: `seconds` (after a warm-up) and `extra_mb` (the peak beyond inputs and
outputs, warm-up included).
"""

import argparse
import json
import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from egrsd_ds.head.divergence import Kind, token_divergence
from egrsd_ds.head.logprobs import token_logprobs, token_stats
from egrsd_ds.head.tiles import MB, spans

Outputs = tuple[Tensor, ...]


@dataclass(frozen=True)
class Inputs:
    student: Tensor  # [N, D]
    teacher: Tensor  # [N, D]
    weight: Tensor  # [V, D]
    tokens: Tensor  # [N]


def tiled_head(x: Inputs) -> Outputs:
    """What an EGRSD step asks of the head."""
    scores = token_stats(x.teacher, x.weight, x.tokens)
    return *scores, *_with_gradient(token_logprobs(x.student, x.weight, x.tokens), x)


def tiled_kl(x: Inputs, kind: Kind) -> Outputs:
    return _with_gradient(token_divergence(x.student, x.teacher, x.weight, kind=kind), x)


def full_kl(x: Inputs, kind: Kind) -> Outputs:
    sides = (x.student, x.weight), (x.teacher, x.weight.detach())
    s, t = ((h @ w.T).log_softmax(1, dtype=torch.float32) for h, w in sides)
    terms = (t - s) * t.exp() if kind == "forward_kl" else (s - t) * s.exp()
    values = terms.sum(1)
    del s, t, terms
    return _with_gradient(values, x)


@torch.no_grad()
def bare_products(x: Inputs, rows: int, columns: int, again: int = 0) -> Outputs:
    """The head's products and nothing else, not even the gradients' sums over tiles.

    They are both sides' logits, `again` more like those, and one for each gradient.
    """
    across = torch.empty_like(x.weight) if x.weight.requires_grad else None
    back = torch.empty_like(x.student)
    room = x.weight.new_empty(rows * columns)
    for block in spans(len(x.student), rows):
        student, teacher = x.student[block], x.teacher[block]
        for span in spans(len(x.weight), columns):
            weight = x.weight[span]
            logits = room[: len(student) * len(weight)].view(len(student), len(weight))
            for hidden in [teacher] + [student] * (1 + again):
                torch.mm(hidden, weight.T, out=logits)
            torch.mm(logits, weight, out=back[block])
            if across is not None:
                torch.mm(logits.T, student, out=across[span])
    return (back,) if across is None else (back, across)


def fastest_tiling(x: Inputs) -> dict[str, int]:
    """The best of a grid for `bare_products`. A CPU tries them on a corner of the problem."""
    heights, widths = [1024, 2048, 4096], [4096, 16384, 65536, len(x.weight)]
    if x.weight.is_cpu:
        heights, widths = [256, 512, 1024, 2048], [256, 512, 1024, 2048, 4096]
        x = Inputs(x.student[:2048], x.teacher[:2048], x.weight[:4096], x.tokens[:2048])
    grid = {(min(r, len(x.student)), min(c, len(x.weight))) for r, c in product(heights, widths)}
    trials = [(_timed(partial(bare_products, x, *tile))[0], tile) for tile in sorted(grid) * 3]
    _, (rows, columns) = min(trials)
    return {"rows": rows, "columns": columns}


SIDES: dict[str, Callable[..., Outputs]] = {
    "tiled": tiled_head,
    "products": bare_products,
    "products-5": partial(bare_products, again=1),
    "products-6": partial(bare_products, again=2),
    "tiled-forward-kl": partial(tiled_kl, kind="forward_kl"),
    "full-forward-kl": partial(full_kl, kind="forward_kl"),
    "tiled-reverse-kl": partial(tiled_kl, kind="reverse_kl"),
    "full-reverse-kl": partial(full_kl, kind="reverse_kl"),
}


def make_inputs(tokens: int, hidden_size: int, vocabulary: int, dtype: str) -> Inputs:
    """Random inputs whose logits have a standard deviation of 3, on the GPU if there is one."""
    torch.manual_seed(0)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    empty = partial(torch.empty, device=device, dtype=getattr(torch, dtype))
    return Inputs(
        student=empty(tokens, hidden_size).normal_().requires_grad_(),
        teacher=empty(tokens, hidden_size).normal_(),
        weight=empty(vocabulary, hidden_size).normal_(std=3 / hidden_size**0.5),
        tokens=torch.randint(vocabulary, (tokens,), device=device),
    )


def measure(side: str, x: Inputs, repeats: int) -> dict[str, Any]:
    """Runs one side in this process."""
    tiling = fastest_tiling(x) if side.startswith("products") else {}
    run = partial(SIDES[side], x, **tiling)
    _reset_peak()
    before = _peak_bytes()
    _, output_bytes = _timed(run)
    seconds = [_timed(run)[0] for _ in range(repeats)]
    extra_mb = max(0, _peak_bytes() - before - output_bytes) / MB
    return {"seconds": seconds, "extra_mb": round(extra_mb, 1), **tiling}


def _with_gradient(values: Tensor, x: Inputs) -> Outputs:
    leaves = [leaf for leaf in (x.student, x.weight) if leaf.requires_grad]
    return values.detach(), *torch.autograd.grad(values.mean(), leaves)


def _timed(run: Callable[[], Outputs]) -> tuple[float, int]:
    """Seconds taken and bytes returned."""
    wait = torch.cuda.synchronize if torch.cuda.is_available() else lambda: None
    wait()
    start = time.perf_counter()
    outputs = run()
    wait()
    return time.perf_counter() - start, sum(output.nbytes for output in outputs)


def _reset_peak() -> None:
    if torch.cuda.is_available():
        torch.cuda.reset_peak_memory_stats()
    else:
        Path("/proc/self/clear_refs").write_text("5")  # Linux: the peak becomes the present size


def _peak_bytes() -> int:
    if torch.cuda.is_available():
        return torch.cuda.max_memory_allocated()
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("side", choices=SIDES)
    parser.add_argument("--tokens", type=int, default=2048)
    parser.add_argument("--hidden-size", type=int, default=1024)
    parser.add_argument("--vocabulary", type=int, default=151_936)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--trainable", action="store_true")
    parser.add_argument(
        "--dtype",
        choices=["float32", "bfloat16"],
        default="bfloat16" if torch.cuda.is_available() else "float32",
    )
    args = parser.parse_args()
    x = make_inputs(args.tokens, args.hidden_size, args.vocabulary, args.dtype)
    x.weight.requires_grad_(args.trainable)
    machine = {"device": x.weight.device.type, "threads": torch.get_num_threads()}
    print(json.dumps(vars(args) | machine | measure(args.side, x, args.repeats)))


if __name__ == "__main__":
    main()
