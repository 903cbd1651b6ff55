"""Intervals for a mean over seeds, and for the paired difference of two such means.

Problems are resampled as for one run, on each problem's mean over the seeds. That holds the noise
of sampling but not what a seed does to all problems alike, so Student's interval for the seeds'
spread is added in quadrature, less the part of that spread that sampling noise explains.
"""

import math
from collections.abc import Sequence
from statistics import fmean

import numpy as np
from scipy.special import ndtri, stdtrit

from egrsd_ds.evaluation.intervals import DRAWS, Estimate
from egrsd_ds.evaluation.metrics import PerProblem, Scores, paired_difference, score

Run = Sequence[PerProblem]  # one seed's benchmarks

_MEASURES = ("avg", "avg_len", "eff")


def averaged(runs: Sequence[Run]) -> list[PerProblem]:
    """Each problem's mean over runs of the same benchmarks."""
    means = []
    for benchmark in zip(*runs, strict=True):
        correct = zip(*(one.correct for one in benchmark), strict=True)
        lengths = zip(*(one.length for one in benchmark), strict=True)
        known = ([length for length in row if length is not None] for row in lengths)
        mean_lengths = tuple(fmean(row) if row else None for row in known)
        means.append(PerProblem(tuple(map(fmean, correct)), mean_lengths))
    return means


def mean_over_seeds(runs: Sequence[Run], draws: int = DRAWS) -> Scores:
    scores = score(averaged(runs), draws)
    return _widened(scores, [runs], lowest=(0, 0, 0))


def difference(runs: Sequence[Run], baseline: Sequence[Run], draws: int = DRAWS) -> Scores:
    """Paired over problems. The two sides' seeds are taken to be independent."""
    scores = paired_difference(averaged(runs), averaged(baseline), draws)
    return _widened(scores, [runs, baseline], lowest=(-100, -math.inf, -math.inf))


def spread(runs: Sequence[Run]) -> list[float | None]:
    """The standard deviation between seeds of Avg, AvgLen and Eff. One seed has none."""
    if len(runs) < 2:
        return [None] * len(_MEASURES)
    avg, length, _ = _per_seed(_tables(runs)).T
    deviations = np.std([avg, length, 1000 * avg / length], axis=1, ddof=1)
    return [None if math.isnan(each) else each for each in deviations.tolist()]


def _widened(scores: Scores, sides: Sequence[Sequence[Run]], lowest: Sequence[float]) -> Scores:
    parts = [(*_variances(runs), len(runs) - 1) for runs in sides if len(runs) > 1]
    widened = dict(vars(scores))
    for column, name in enumerate(_MEASURES):
        between = sum(part[0][column] for part in parts)
        if (old := widened[name]) is None or not between > 0:
            continue
        freedom = between**2 / sum(part[0][column] ** 2 / part[2] for part in parts)  # Welch's
        counted = sum(part[1][column] for part in parts)
        extra = max(stdtrit(freedom, 0.975) ** 2 * between - ndtri(0.975) ** 2 * counted, 0)
        low = old.value - math.sqrt((old.value - old.low) ** 2 + extra)
        high = old.value + math.sqrt((old.high - old.value) ** 2 + extra)
        highest = 100.0 if name == "avg" else math.inf
        widened[name] = Estimate(old.value, float(max(low, lowest[column])), min(high, highest))
    return Scores(**widened)


def _variances(runs: Sequence[Run]) -> tuple[np.ndarray, np.ndarray]:
    """Of the mean over seeds, [measures] each: from their spread, and from sampling noise alone."""
    tables, seeds = _tables(runs), len(runs)
    noise = np.zeros(len(_MEASURES))
    for table in tables:
        problems = table.shape[1]
        residual = table - table.mean(0) - table.mean(1, keepdims=True) + table.mean((0, 1))
        noise += (residual**2).sum((0, 1)) / ((seeds - 1) * max(problems - 1, 1) * problems)
    return _per_seed(tables).var(0, ddof=1) / seeds, noise / len(tables) ** 2 / seeds


def _tables(runs: Sequence[Run]) -> list[np.ndarray]:
    """Each benchmark's [seeds, problems, measures]. Eff, a ratio, enters by its tangent."""
    pairs = [np.stack([_columns(one) for one in each]) for each in zip(*runs, strict=True)]
    avg, length = _per_seed(pairs).mean(0)
    tangent = 1000 * np.array([1 / length, -avg / length**2])
    return [np.dstack([pair, pair @ tangent]) for pair in pairs]


def _columns(benchmark: PerProblem) -> np.ndarray:
    known = [length for length in benchmark.length if length is not None]
    usual = fmean(known) if any(known) else math.nan
    lengths = [usual if length is None or not any(known) else length for length in benchmark.length]
    return np.column_stack([100 * np.array(benchmark.correct), lengths])


def _per_seed(tables: Sequence[np.ndarray]) -> np.ndarray:
    return np.mean([table.mean(1) for table in tables], axis=0)
