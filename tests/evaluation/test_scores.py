import itertools

import numpy as np
import pytest

from egrsd_ds.evaluation.metrics import PerProblem, paired_difference, pass_at_k, score

# Qwen3-4B in the paper: the six accuracies, then Avg, AvgLen and Eff.
PAPER = {
    "base": ([73.02, 65.00, 41.56, 86.93, 33.09, 93.96], 65.59, 11008, 5.96),
    "sft": ([58.61, 42.50, 30.83, 83.65, 26.47, 87.19], 54.88, 9070, 6.05),
    "grpo": ([73.06, 63.33, 45.00, 87.15, 32.90, 93.95], 65.90, 11809, 5.58),
    "opsd": ([74.48, 67.92, 43.12, 87.02, 33.23, 93.89], 66.61, 11787, 5.65),
    "crisp": ([74.06, 63.33, 40.94, 86.94, 32.84, 94.01], 65.35, 11157, 5.86),
    "egrsd": ([77.92, 68.75, 42.92, 87.17, 32.81, 93.88], 67.24, 11064, 6.08),
    "cl-egrsd": ([77.08, 67.08, 44.58, 86.92, 32.90, 94.26], 67.14, 11085, 6.06),
}
SIZES = [30, 30, 30, 500, 272, 1319]


@pytest.mark.parametrize("method", PAPER)
def test_the_papers_scores_give_its_avg_and_eff(method):
    accuracies, avg, avg_len, eff = PAPER[method]
    # Unequal lengths with the paper's mean, so that weighting by size would show.
    lengths = avg_len + np.array([6000, 7000, 8000, -6000, -7000, -8000])
    scores = score(
        [
            PerProblem((accuracy / 100,) * n, (length,) * n)
            for accuracy, length, n in zip(accuracies, lengths, SIZES, strict=True)
        ],
        draws=20,
    )
    assert scores.avg.value == pytest.approx(avg, abs=0.0051)
    assert scores.avg_len.value == pytest.approx(avg_len)
    assert scores.eff.value == pytest.approx(eff, abs=0.0051)


@pytest.mark.parametrize("correct", range(7))
def test_pass_at_k_is_the_share_of_subsets_with_a_correct_sample(correct):
    subsets = list(itertools.combinations([True] * correct + [False] * (6 - correct), 3))
    assert pass_at_k(6, correct, 3) == pytest.approx(np.mean([any(s) for s in subsets]))


def test_an_interval_keeps_its_width_at_none_and_at_all_correct():
    none = score([PerProblem((0.0,) * 30, (9.0,) * 30)]).avg
    every = score([PerProblem((1.0,) * 30, (9.0,) * 30)]).avg
    assert none.low == 0 and 6 < none.high < 12
    assert every.high == 100 and 88 < every.low < 94


def test_a_problem_that_was_not_sampled_does_not_shorten_the_mean():
    assert score([PerProblem((1, 0, 0), (10, 30, None))]).avg_len.value == 20
    assert score([PerProblem((1, 0), (None, None))]).eff is None


def simulated(rng, accuracy, samples, problems=30, gain=0.0):
    """Two runs on the same problems. Most are nearly always or nearly never solved."""
    chance = rng.beta(accuracy, 1 - accuracy, problems)
    # Skewed, and longer where harder; the mean is 4000 * (2 - accuracy).
    typical = 4000 * (2 - chance) * rng.gamma(3, 1 / 3, problems)
    return [
        PerProblem(
            tuple(rng.binomial(samples, p, problems) / samples),
            tuple(typical * rng.gamma(8 * samples, 1 / (8 * samples), problems)),
        )
        for p in (chance + gain * (1 - chance), chance)
    ]


def coverage(accuracies, samples, gain=None, trials=500):
    rng = np.random.default_rng(1)
    avg, length = 100 * np.mean(accuracies), 4000 * (2 - np.mean(accuracies))
    if gain is not None:
        avg *= gain * (100 / avg - 1)
    truths = {"avg": avg, "avg_len": length * (gain is None), "eff": 1000 * avg / length}
    hits = dict.fromkeys(truths, 0)
    for _ in range(trials):
        pairs = [simulated(rng, accuracy, samples, gain=gain or 0) for accuracy in accuracies]
        run, base = zip(*pairs, strict=True)
        scores = score(run, 1000) if gain is None else paired_difference(run, base, 1000)
        for name, truth in truths.items():
            hits[name] += getattr(scores, name).low <= truth <= getattr(scores, name).high
    return {name: count / trials for name, count in hits.items()}


CASES = [
    ([0.5], 4, None),
    ([0.5], 1, None),
    ([0.75], 20, None),
    ([0.1], 4, None),
    ([0.95], 4, None),
    ([0.73, 0.65, 0.42], 4, None),
    ([0.6], 4, 0.05),
    ([0.73, 0.65, 0.42], 4, 0.05),
]


@pytest.mark.parametrize(("accuracies", "samples", "gain"), CASES)
def test_intervals_cover_the_truth_about_95_times_in_100(accuracies, samples, gain):
    for name, share in coverage(accuracies, samples, gain).items():
        assert 0.92 <= share <= 0.99, name
