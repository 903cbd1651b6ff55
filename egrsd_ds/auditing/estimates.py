"""Means, paired differences and ratios over problems, with an evaluation's 95% intervals."""

from collections.abc import Mapping

import numpy as np

from egrsd_ds.evaluation.intervals import Estimate, estimate, resample
from egrsd_ds.evaluation.metrics import mean_reward

ByProblem = Mapping[int, float]


def mean(values: ByProblem) -> Estimate | None:
    """Of shares or scores. Here and below, None means that no problem has a value."""
    return mean_reward(list(values.values())) if values else None


def difference(one: ByProblem, other: ByProblem) -> Estimate | None:
    """`one` less `other`, over the problems that both have."""
    gaps = np.array([[one[at] - other[at]] for at in one if at in other])
    if not len(gaps):
        return None
    # The largest gap seen could as well point the other way, and seeing none rules out none.
    extreme = np.abs(gaps).max() or 1.0
    draws = resample([gaps], [np.array([[-extreme], [extreme]])])[:, 0]
    return estimate(gaps.mean(), draws, -extreme, extreme)


def ratio(above: ByProblem, below: ByProblem) -> Estimate | None:
    """The sum of `above` over that of `below`, neither of which is ever negative."""
    table = np.array([[above[at], below[at]] for at in above if below.get(at)])
    if not len(table):
        return None
    each, typical = table[:, 0] / table[:, 1], table[:, 1].mean()
    extremes = typical * np.array([[each.min(), 1], [each.max(), 1]])
    tops, bottoms = resample([table], [extremes]).T
    return estimate(table[:, 0].sum() / table[:, 1].sum(), tops / np.maximum(bottoms, 1e-12), 0)
