"""Seconds for one token of four rows, beside the bare matrix products that it needs.

python -m benchmarks.decoding MODEL ours|products

`ours` leaves out the prefill and includes recording the step. `products` takes the fastest of
plain `linear`, the transposed product and oneDNN's layout, with the adapter folded in.
"""

import argparse
import time

from benchmarks.products import body_matrices, product_seconds
from benchmarks.workload import INSTRUCTION, clock, math500, peak_mb, report
from egrsd_ds.config.model import LoraSettings, ModelSettings
from egrsd_ds.models.loading import load_policy
from egrsd_ds.models.lora import LoraAdapter, new_lora_config
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.source import open_source
from egrsd_ds.rollout.hybrid import HybridSampler
from egrsd_ds.rollout.protocol import Request, SamplingParams
from egrsd_ds.world import World, join_world

ROWS, TOKENS = 4, 256


def ours(policy: Policy, world: World, prompts: list[list[int]]) -> float:
    adapters = LoraAdapter(policy, new_lora_config(policy, LoraSettings(lora_rank=16)))
    sampler, looks = HybridSampler(policy, adapters, world, end_tokens=(), max_rows=ROWS), []

    def stop() -> bool:
        looks.append(time.perf_counter())
        return False

    params = SamplingParams(1.1, 0.95, 20)
    requests = [Request(tuple(p), TOKENS, row, params) for row, p in enumerate(prompts)]
    sampler.submit(requests)
    sampler.wait(stop)
    return (clock() - looks[1]) / (TOKENS - TOKENS // len(looks))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("side", choices=("ours", "products"))
    args = parser.parse_args()

    world, settings = join_world(), ModelSettings(model=args.model, dtype="float32")
    source = open_source(settings)
    policy = load_policy(source, settings, world.device)
    if args.side == "products":
        found = product_seconds([*body_matrices(policy), policy.output.weight], ROWS, 20)
        report(seconds=[min(found.values())], phases=found)
        return
    prompts = [source.tokenizer.encode(row["problem"] + INSTRUCTION) for row in math500(ROWS)]
    report(seconds=[ours(policy, world, prompts)], peak_mb=peak_mb())


if __name__ == "__main__":
    main()
