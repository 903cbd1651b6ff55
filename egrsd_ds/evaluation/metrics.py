"""The paper's figures, with intervals: avg@K, pass@K, Avg, AvgLen, Eff, and paired differences."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from egrsd_ds.evaluation.intervals import DRAWS, Estimate, estimate, resample


@dataclass(frozen=True)
class PerProblem:
    """One benchmark's problems in order, each averaged over its samples."""

    correct: tuple[float, ...]  # from 0 to 1
    length: tuple[float | None, ...]  # tokens; None where nothing was sampled or counted


@dataclass(frozen=True)
class Scores:
    """Means over benchmarks. For a single benchmark, `avg` is its avg@K."""

    avg: Estimate  # percent
    avg_len: Estimate | None  # None where lengths are unknown
    eff: Estimate | None


def pass_at_k(samples: int, correct: int, k: int) -> float:
    """The unbiased estimate of the chance that at least one of `k` samples is correct."""
    return 1 - math.comb(samples - correct, k) / math.comb(samples, k)


def efficiency(avg: float, avg_len: float) -> float:
    """Eff: points of accuracy for each thousand tokens."""
    return avg / (avg_len / 1000)


def score(benchmarks: Sequence[PerProblem], draws: int = DRAWS) -> Scores:
    """Avg, AvgLen and Eff, in which every benchmark counts the same."""
    tables = [_table(benchmark) for benchmark in benchmarks]
    extremes = [np.array([[0, t[:, 1].max()], [100, t[:, 1].min()]]) for t in tables]
    avg, length = _means(tables)
    avgs, lengths = resample(tables, extremes, draws).T
    if math.isnan(length):
        return Scores(estimate(avg, avgs, 0, 100), None, None)
    return Scores(
        estimate(avg, avgs, 0, 100),
        estimate(length, lengths, 0),
        estimate(efficiency(avg, length), _efficiencies(avgs, lengths), 0),
    )


def paired_difference(
    run: Sequence[PerProblem], baseline: Sequence[PerProblem], draws: int = DRAWS
) -> Scores:
    """`run` minus `baseline`, which must hold the same benchmarks and problems in one order."""
    tables = [np.hstack([_table(a), _table(b)]) for a, b in zip(run, baseline, strict=True)]
    extremes = []
    for table in tables:
        # The largest gap seen, in either direction. Seeing none does not rule one out.
        gap = np.abs(table[:, :2] - table[:, 2:]).max(0)
        gap[0] = gap[0] or 100
        half = np.concatenate([gap, -gap]) / 2 * [1, -1, 1, -1]
        extremes.append(table.mean(0) + np.array([half, -half]))
    avg, length, base_avg, base_length = _means(tables)
    avgs, lengths, base_avgs, base_lengths = resample(tables, extremes, draws).T
    gain = estimate(avg - base_avg, avgs - base_avgs, -100, 100)
    if math.isnan(length - base_length):
        return Scores(gain, None, None)
    return Scores(
        gain,
        estimate(length - base_length, lengths - base_lengths),
        estimate(
            efficiency(avg, length) - efficiency(base_avg, base_length),
            _efficiencies(avgs, lengths) - _efficiencies(base_avgs, base_lengths),
        ),
    )


def _table(benchmark: PerProblem) -> np.ndarray:
    """[problems, 2]: percent correct and length. An unknown length leaves the mean as it is."""
    known = [length for length in benchmark.length if length is not None]
    mean = fmean(known) if known and any(known) else math.nan
    lengths = [mean if n is None or math.isnan(mean) else n for n in benchmark.length]
    return np.column_stack([100 * np.array(benchmark.correct), lengths])


def _means(tables: Sequence[np.ndarray]) -> list[float]:
    return np.mean([table.mean(0) for table in tables], axis=0).tolist()


def _efficiencies(avgs: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    return 1000 * avgs / np.maximum(lengths, 1)


def mean_reward(per_problem: Sequence[float], draws: int = DRAWS) -> Estimate:
    """The mean of the problems' mean rewards. The extremes are 0 and 1, or those seen beyond."""
    table = np.array(per_problem, dtype=float)[:, None]
    ends = min(table.min(), 0), max(table.max(), 1 if table.max() > 0 else 0)
    ends = ends if ends[0] < ends[1] else (0, 1)
    return estimate(table.mean(), resample([table], [np.array(ends)[:, None]], draws)[:, 0], *ends)
