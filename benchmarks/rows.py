"""Each benchmark's sides, as the commands that `python -m benchmarks` runs in turn."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

PRETRAINED = "HuggingFaceTB/SmolLM2-135M-Instruct"
TRL_MODES = ("sampled_token", "topk_logits", "full_logits", "grpo")
BASELINE = "baseline"  # the name of a side that runs the package as `--baseline` has it
Command = list[str]  # after `python`; FOLDER stands for a new empty folder


@dataclass(frozen=True)
class Benchmark:
    """The first side is the one that the others are divided by."""

    sides: dict[str, Command]
    environment: dict[str, str] = field(default_factory=dict)
    ranks: int = 1  # the most that a side starts


def benchmarks(
    model: Callable[[str], str], head_dtype: Callable[[], str], native_bf16: bool
) -> dict[str, Callable[[], Benchmark]]:
    def step(*words: str, size: str = "mini") -> Command:
        return ["-m", "benchmarks.step", model(size), "FOLDER", *words]

    def trl(mode: str, *words: str, size: str = "mini") -> Command:
        return ["-m", "benchmarks.trl_step", model(size), "FOLDER", mode, *words]

    def beside_trl(size: str, *words: str) -> Benchmark:
        ours = step(*words, "--products", size=size)
        return Benchmark({"ours": ours, "trl": trl("sampled_token", *words, size=size)})

    def evaluation(*words: str) -> Command:
        return ["-m", "benchmarks.evaluation", PRETRAINED, "FOLDER", *words]

    def head(*sides: str, options: str = "--repeats=1") -> dict[str, Command]:
        return {
            side: ["-m", "benchmarks.head", side, f"--dtype={head_dtype()}", *options.split()]
            for side in sides
        }

    def sampling(*sides: str, options: str) -> dict[str, Command]:
        start = ["-m", "benchmarks.sampling", model("mini")]
        return {side: [*start, side, *options.split()] for side in sides}

    def ranks(count: int, *words: str, size: str = "mini") -> Command:
        launcher = ["-m", "torch.distributed.run", "--standalone", f"--nproc-per-node={count}"]
        return launcher + step(*words, size=size)

    trainable = "--trainable --repeats=1 --tokens=1024 --hidden-size=512"
    once, small = "--steps=1", ("--steps=1", "--rows=4", "--new-tokens=64")
    deep = "--steps=2", "--rows=4", "--new-tokens=256", "--lora-rank=16"
    short = "--steps=2", "--rows=2", "--new-tokens=256", "--lora-rank=16", "--phase=sample", "--set"
    # Without bf16 instructions, a step takes many minutes.
    bf16 = deep[0] if native_bf16 else once, *deep[1:], "--dtype=bfloat16"
    full = *deep[:-1], "--lora-rank=0"
    group = once, "--rows=1", "--prompt-tokens=128", "--lora-rank=16", "--set", "method=grpo"
    group += (f"reward_function={Path(__file__).with_name('reward.py')}:arbitrary",)
    gsm8k = "--problems=gsm8k", "--new-tokens=192", "--lora-rank=16"
    return {
        "step-pretrained": lambda: beside_trl(PRETRAINED, *gsm8k, "--steps=3", "--rows=6"),
        "evaluation": lambda: Benchmark(
            {"ours": evaluation("ours")}
            | {f"generate, {n} rows": evaluation("generate", f"--rows={n}") for n in (16, 32, 64)}
        ),
        "step-deep": lambda: beside_trl("deep", *deep),
        "step-deep-bf16": lambda: beside_trl("deep", *bf16),
        "step-deep-full": lambda: beside_trl("deep", *full),
        "trl-caches": lambda: Benchmark(
            {
                kind: trl("sampled_token", *deep, f"--cache={kind}", size="deep")
                for kind in ("static", "dynamic")
            }
        ),
        "compiled": lambda: Benchmark(
            {s: ["-m", "benchmarks.compiled", model("deep"), s] for s in ("eager", "compiled")}
        ),
        "decoding": lambda: Benchmark(
            {s: ["-m", "benchmarks.decoding", model("deep"), s] for s in ("products", "ours")}
        ),
        "step-0.6b": lambda: beside_trl("0.6b", *small),
        "step": lambda: Benchmark(
            {"ours": step(), BASELINE: step()} | {f"trl {m}": trl(m) for m in TRL_MODES[:2]}
        ),
        "step-other-modes": lambda: Benchmark(
            {"ours": step(), "trl leanest": trl("sampled_token", "--checkpointing")}
            | {f"trl {mode}": trl(mode) for mode in TRL_MODES[2:]}
        ),
        "groups": lambda: Benchmark(dict.fromkeys(("ours", BASELINE), step(*group, size="deep"))),
        "head": lambda: Benchmark(head("products", "tiled", options="--repeats=2")),
        "head-20k": lambda: Benchmark(head("tiled", options="--tokens=20000 --repeats=0")),
        "head-trainable": lambda: Benchmark(
            head("products", "products-5", "tiled", options=trainable)
        ),
        "forward-kl-trainable": lambda: Benchmark(
            head("products", "products-6", "full-forward-kl", "tiled-forward-kl", options=trainable)
        ),
        "forward-kl": lambda: Benchmark(head("full-forward-kl", "tiled-forward-kl")),
        "reverse-kl": lambda: Benchmark(head("full-reverse-kl", "tiled-reverse-kl")),
        "sampling": lambda: Benchmark(
            sampling("ours", "transformers", "deepspeed", options="--repeats=1")
        ),
        "sampling-no-top-k": lambda: Benchmark(
            sampling("ours", "transformers", options="--top-k=0 --repeats=1")
        ),
        "gate": lambda: Benchmark(
            {
                "rlsd": step("--steps=4", "--set", "method=rlsd"),
                "cl-egrsd": step("--steps=4", "--set", "method=cl-egrsd"),
                "gate alone": ["-m", "benchmarks.gate"],
            }
        ),
        "window": lambda: Benchmark(
            {f"{size:,}": step(once, f"--fill={size}") for size in (2_000, 20_000)}
        ),
        "scaling": lambda: Benchmark(
            {"1 rank": ranks(1), "2 ranks": ranks(2)}, {"OMP_NUM_THREADS": "1"}, 2
        ),
        "zero3": lambda: Benchmark(
            {f"zero{n}": ranks(2, *short, f"deepspeed=zero{n}", size="deep") for n in (2, 3)},
            {"OMP_NUM_THREADS": "1"},
            2,
        ),
        "long-tail": lambda: Benchmark(
            {
                name: ranks(count, *gsm8k, "--steps=3", f"--rows={6 // count}", size=PRETRAINED)
                for name, count in (("1 rank", 1), ("3 ranks", 3))
            },
            {"OMP_NUM_THREADS": "1"},
            3,
        ),
        "help": lambda: Benchmark(
            {
                "--help": ["-m", "egrsd_ds", "--help"],
                "train --help": ["-m", "egrsd_ds", "train", "--help"],
                "refused flag": ["-m", "egrsd_ds", "train", "--gama=1"],
            }
        ),
    }
