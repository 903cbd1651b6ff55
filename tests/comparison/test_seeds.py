import math

import numpy as np
import pytest
from scipy import stats

from egrsd_ds.comparison.seeds import averaged, difference, mean_over_seeds, spread
from egrsd_ds.evaluation.metrics import PerProblem, paired_difference
from tests.comparison.made_up import simulated_gain

TRUTH = {"avg": 5, "avg_len": 0, "eff": 5 / (math.exp(8.125) / 1000)}


def coverage(measure, trials, **design):
    rng = np.random.default_rng(0)
    found = [measure(*simulated_gain(rng, **design), 400) for _ in range(trials)]
    return {
        name: np.mean([getattr(s, name).low <= truth <= getattr(s, name).high for s in found])
        for name, truth in TRUTH.items()
    }


def test_one_seed_on_thirty_problems_covers_the_truth_95_times_in_100():
    covered = coverage(difference, 600, seeds=1, baseline_seeds=1, seed_sd=0)
    assert all(0.925 <= share <= 0.98 for share in covered.values()), covered


@pytest.mark.parametrize(("baseline_seeds", "problems"), [(1, 30), (3, 30), (3, 200)])
def test_three_seeds_that_vary_still_cover_the_truth(baseline_seeds, problems):
    design = {"seeds": 3, "baseline_seeds": baseline_seeds, "problems": problems}
    covered = coverage(difference, 250, seed_sd=0.04, **design)
    assert min(covered.values()) >= 0.925, covered


def test_resampling_problems_alone_would_not():
    def blind(runs, baseline, draws):
        return paired_difference(averaged(runs), averaged(baseline), draws)

    assert coverage(blind, 100, seeds=3, baseline_seeds=3, seed_sd=0.04, problems=200)["avg"] < 0.7


def test_pairing_narrows_the_interval():
    runs, baseline = simulated_gain(np.random.default_rng(1), seeds=1, baseline_seeds=1, seed_sd=0)
    paired, alone = difference(runs, baseline).avg, mean_over_seeds(runs).avg
    assert paired.high - paired.low < 0.75 * math.sqrt(2) * (alone.high - alone.low)


def test_where_only_seeds_vary_the_interval_is_welchs():
    def flat(share):
        return [PerProblem((share,) * 400, (100.0,) * 400)]

    ours, theirs = [0.5, 0.56, 0.59], [0.40, 0.41, 0.45, 0.43]
    found = difference([*map(flat, ours)], [*map(flat, theirs)]).avg
    expected = stats.ttest_ind(ours, theirs, equal_var=False).confidence_interval()
    assert [found.low, found.high] == pytest.approx(100 * np.array(expected), abs=0.01)
    assert spread([*map(flat, ours)])[0] == pytest.approx(100 * np.std(ours, ddof=1))


def test_unknown_lengths_leave_accuracy_alone():
    runs = [[PerProblem((1.0, 0.0, share), (None,) * 3)] for share in (0.0, 1.0)]
    scores = mean_over_seeds(runs)
    assert (scores.avg.value, scores.avg_len, scores.eff) == (50, None, None)
    assert spread(runs) == [pytest.approx(np.std([100 / 3, 200 / 3], ddof=1)), None, None]
