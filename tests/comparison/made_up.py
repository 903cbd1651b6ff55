"""Result folders with chosen scores, written by the real summariser."""

import hashlib

import numpy as np

from egrsd_ds.config.resolve import resolve_training
from egrsd_ds.evaluation.aggregation import summarise
from egrsd_ds.evaluation.metrics import PerProblem
from egrsd_ds.evaluation.resume import write_state
from egrsd_ds.evaluation.samples_file import Sample, append_samples
from egrsd_ds.evaluation.summary_file import Subject

UNTRAINED = Subject(model="demo")


def trained(step=100, **settings):
    saved = resolve_training(**settings).params()
    return Subject(
        model=saved["model"],
        adapter=f"run/checkpoint-{step}",
        adapter_sha256=hashlib.sha256(repr((step, saved)).encode()).hexdigest(),
        step=step,
        training_settings=saved,
    )


def write_result(folder, subject=UNTRAINED, right=10, length=1000, seed=0, **protocol):
    """Of 20 problems the first `right` are solved; a mapping gives several benchmarks."""
    right = right if isinstance(right, dict) else {"maths": right}
    protocol = {"samples": 1, "benchmarks": {name: f"of-{name}" for name in right}} | protocol
    samples = [
        Sample(
            benchmark=name,
            problem_index=index,
            sample_index=0,
            problem="",
            gold="",
            completion="",
            length=length,
            correct=index < solved,
            status="graded",
        )
        for name, solved in right.items()
        for index in range(20)
    ]
    append_samples(folder, samples)
    write_state(folder, {}, logged=True)
    return summarise(folder, subject, protocol, seed, {})


def simulated_gain(rng, *, seeds, baseline_seeds, seed_sd, problems=30, k=4, gain=0.05):
    """Two configurations' seeds on one draw of problems. Avg differs by 100 × `gain` in truth.

    A problem's chance is near 0.15 or 0.8, so that pairing matters. A seed moves every
    problem alike, and its length too: by 10% for each 0.05.
    """
    chance = rng.choice([0.15, 0.8], problems) + rng.uniform(-0.05, 0.05, problems)
    tokens = rng.lognormal(8, 0.5, problems)

    def run(shift, sd):
        luck = np.clip(rng.normal(0, sd), -0.1, 0.1)
        correct = rng.binomial(k, np.clip(chance + shift + luck, 0, 1)) / k
        lengths = tokens * (1 + 2 * luck) * rng.gamma(20, 1 / 20, problems)
        return [PerProblem(tuple(correct), tuple(lengths))]

    runs = [run(gain, seed_sd) for _ in range(seeds)]
    return runs, [run(0, seed_sd if baseline_seeds > 1 else 0) for _ in range(baseline_seeds)]
