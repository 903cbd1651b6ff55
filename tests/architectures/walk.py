"""Trains every decoder-only architecture in the installed transformers, built tiny, for one step.

    python -m tests.architectures.walk [--tuning full] [--deepspeed zero3] [NAMES]

It fails on a traceback or on wrong numbers.
"""

import argparse
import gc
import importlib
import multiprocessing
import os
import sys
import tempfile
from pathlib import Path

SECONDS = 300  # for one architecture
FAULTS = ("wrong numbers", "traceback")
_SLOW_IMPORTS = (  # made once, before the forks
    "egrsd_ds.training.trainer",
    "egrsd_ds.training.loop",
    "deepspeed.runtime.zero.muon.muon_optimizer",
    "peft.utils.transformers_weight_conversion",
)


def walk(names, settings):
    """Yields each name with its result. Each trial has a process of its own."""
    from tests.architectures.trial import Result

    for module in _SLOW_IMPORTS:
        importlib.import_module(module)
    gc.freeze()  # or each process would copy all of that while it collects garbage
    context = multiprocessing.get_context("fork")
    for name in names:
        receiver, sender = context.Pipe(duplex=False)
        with tempfile.TemporaryDirectory() as folder, receiver:
            process = context.Process(target=_isolated, args=(name, Path(folder), settings, sender))
            process.start()
            sender.close()
            try:
                hung = Result("traceback", f"No result in {SECONDS} seconds.")
                result = receiver.recv() if receiver.poll(SECONDS) else hung
            except EOFError:
                result = Result("traceback", "Its process died.")
            finally:
                process.kill()
                process.join()
        yield name, result


def _isolated(name, folder, settings, sender):
    from tests.architectures.trial import trial

    with open(folder / "log", "w") as log:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(log.fileno(), stream.fileno())
        sender.send(trial(name, folder, **settings))


def summary(results):
    def named(outcome):
        return [name for name, result in results.items() if result.outcome == outcome]

    trained = [results[name].detail for name in named("trains")]
    built = len(results) - len(named("not built")) - len(named("encoder-decoder"))
    packed = sum(detail.startswith("Packed") for detail in trained)
    lines = [f"{len(trained)} of the {built} that can be built train, {packed} on the packed path."]
    groups = {kind: named(kind) for kind in ("refused", *FAULTS, "not built", "encoder-decoder")}
    groups["transformers cannot generate on text alone"] = [
        name for name, result in results.items() if not result.generates
    ]
    lines += [f"{kind} ({len(names)}): {' '.join(names)}" for kind, names in groups.items()]
    return "\n".join(lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="model types, such as qwen3; by default all")
    parser.add_argument("--verbose", action="store_true", help="show why one cannot be built")
    parser.add_argument("--tuning", default="lora")
    parser.add_argument("--deepspeed", default="zero2")
    given = parser.parse_args()
    os.environ.update(HF_HUB_OFFLINE="1", OMP_NUM_THREADS="1", CUDA_VISIBLE_DEVICES="")
    from tests.architectures.tiny import CLASSES

    if unknown := [name for name in given.names if name not in CLASSES]:
        parser.error(f"transformers generates text from no model of the type {unknown[0]}")
    results, settings = {}, {"tuning": given.tuning, "deepspeed": given.deepspeed}
    for name, result in walk(given.names or sorted(CLASSES), settings):
        results[name], detail = result, result.detail.strip()
        if result.outcome == "not built" and not given.verbose:
            detail = detail.splitlines()[-1]
        print(f"{name}: {result.outcome}. {detail}", flush=True)
    print(f"\n{summary(results)}")
    return any(result.outcome in FAULTS for result in results.values())


if __name__ == "__main__":
    sys.exit(main())
