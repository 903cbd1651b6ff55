"""A teacher's and a student's pass over one rollout, with and without `torch.compile`.

python -m benchmarks.compiled MODEL eager|compiled

The trainer compiles nothing, and this shows what that forgoes. All layers share their compiled
code, which starts from an empty cache. Attention stays outside it, as it has its own kernels.
"""

import argparse
import os
import tempfile

import torch

from benchmarks.workload import clock, peak_mb, report
from egrsd_ds.config.model import LoraSettings, ModelSettings
from egrsd_ds.models.loading import load_policy
from egrsd_ds.models.lora import LoraAdapter, new_lora_config
from egrsd_ds.models.packing import pack
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.source import open_source
from egrsd_ds.world import join_world

TOKENS = {"cpu": 256, "cuda": 4096}  # of the reply. The teacher's prompt has as many
REPEATS = 4


def compile_layers(policy: Policy) -> None:
    assert policy.packed_path is not None
    for module in policy.packed_path.layer_types.sliding_windows:
        vars(module)["egrsd_attend"] = torch.compiler.disable(vars(module)["egrsd_attend"])
    for layer in policy.layers():
        layer.forward = torch.compile(layer.forward, dynamic=True)


def both_passes(policy: Policy, adapter: LoraAdapter) -> float:
    reply = list(range(TOKENS[policy.device.type]))
    taught, own = (pack([(prompt, reply)], policy.device) for prompt in (reply, reply[:100]))
    start = clock()
    with torch.no_grad(), adapter.as_teacher():
        policy.run(taught, lambda head, hidden: head.stats(hidden, taught.tokens, 1.0))
    policy.run(own, lambda head, hidden: head.logprobs(hidden, own.tokens, 1.0)).sum().backward()
    return clock() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("side", choices=("eager", "compiled"))
    args = parser.parse_args()

    settings = ModelSettings(model=args.model)
    policy = load_policy(open_source(settings), settings, join_world().device)
    adapter = LoraAdapter(policy, new_lora_config(policy, LoraSettings(lora_rank=16)))
    with tempfile.TemporaryDirectory() as os.environ["TORCHINDUCTOR_CACHE_DIR"]:
        if args.side == "compiled":
            compile_layers(policy)
        first, *seconds = (both_passes(policy, adapter) for _ in range(1 + REPEATS))
    report(seconds=seconds, peak_mb=peak_mb(), phases={"first pass": first})


if __name__ == "__main__":
    main()
