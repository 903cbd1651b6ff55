import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from egrsd_ds import token_advantages
from egrsd_ds.diagnostics.findings import findings
from egrsd_ds.diagnostics.gating import REGIMES
from egrsd_ds.diagnostics.statistics import statistics
from egrsd_ds.reports.gate_figures import peaks
from tests.support.scores import gating_of

# The largest is 4, so Ĥ is 0 .5 .025 .25 1 | .1 .75 .95 .0125 .15.
ENTROPIES = [[0.0, 2.0, 0.1, 1.0, 4.0], [0.4, 3.0, 3.8, 0.05, 0.6]]
CONTEXT = [0.01, 0.5, 0.0, -0.15, 1.0, 0.05, -0.3, 0.15, 0.0, 0.0]
ADAPTER = [0.0, 0.0, 0.0, 0.0, 0.2, 0.0, 0.0, 0.0, 0.0, -0.3]
# So δ is .01 .5 0 −.15 .8 | .05 −.3 .15 0 .3.


def worked(**settings):
    return gating_of(ENTROPIES, context=CONTEXT, adapter=ADAPTER, **settings)


def test_a_case_worked_out_by_hand():
    gating = worked(gamma=1.0, window=1)
    numbers = statistics(gating)
    # Ĥ after lookahead: 0 .025 .025 .25 1 | .1 .75 .0125 .0125 .15. The 1 ends its trace.
    gates = [1, 0.975, 0.975, 0.75, 0.1, 0.9, 0.25, 0.9875, 0.9875, 0.85]
    assert gating.gate == approx(gates)
    assert numbers["weight_removed"] == approx(0.2225)
    assert numbers["at_floor"] == 0.1
    assert numbers["largest_entropy"] == 4

    up, down = math.exp(0.01), math.exp(-0.15)  # the second trace is wrong, so its sign flips
    assert gating.magnitude == approx([up, 1.2, 1, down, 1.2, math.exp(-0.05), 1.2, down, 1, 0.8])
    assert numbers["clipped"] == 0.4
    assert numbers["context"] == approx(
        {"mean_abs": 0.216, "moved": 0.5, "mean_if_correct": 0.272, "mean_if_wrong": -0.02},
        abs=1e-6,
    )
    assert numbers["adapter"]["mean_abs"] == approx(0.05)

    deciles = numbers["deciles"]  # one token each, in order of entropy
    gaps = [0.01, 0, 0, 0.05, 0.3, 0.15, 0.5, 0.3, 0.15, 0.8]
    assert [row["abs_log_ratio"] for row in deciles] == approx(gaps, abs=1e-6)
    assert [row["gate"] for row in deciles] == approx(
        [gates[t] for t in np.argsort(ENTROPIES, None)]
    )
    assert numbers["spread"] == approx(80, rel=1e-4)

    names = "lock pivot lock fork fork mid fork pivot lock mid"
    assert " ".join(REGIMES[at] for at in gating.regime) == names
    regimes = numbers["regimes"]
    assert [regimes[name]["share"] for name in REGIMES] == approx([0.3, 0.2, 0.3, 0.2])
    # The pivots go from .5 to .975, and from the floor to .9875.
    assert [regimes[name]["restored"] for name in REGIMES] == approx([0, 0, 0, 0.68125])

    said = " ".join(findings(numbers, {"adapter": "any"}))
    for phrase in (
        "removes 22.2% of the weight|removes 22.3% of the weight",
        "10.0% of the tokens sit at the floor",
        "clipped to 1 ± 0.2 on 40.0%",
        "by 0.216 nats",
        "The adapter alone moves it by 0.05.",
        "20.0% of the tokens are pivots",
    ):
        assert any(spelling in said for spelling in phrase.split("|")), said


def test_deciles_average_their_tokens_even_when_entropies_tie():
    numbers = statistics(gating_of([[1.0] * 20], context=np.arange(20) / 100))
    assert [row["tokens"] for row in numbers["deciles"]] == [2] * 10
    gaps = [row["abs_log_ratio"] for row in numbers["deciles"]]
    assert gaps == approx([0.005 + 0.02 * at for at in range(10)], abs=1e-6)


def test_without_a_gate_or_lookahead_the_regimes_use_the_papers_values():
    numbers = statistics(worked(gamma=0.0, window=0))
    assert (numbers["weight_removed"], numbers["regime_window"]) == (0, 5)
    # Tokens 1, 6 and 7 fall to .025, .0125 and .0125 within five tokens.
    assert numbers["regimes"]["pivot"]["restored"] == approx(0.3 * (0.475 + 0.7375 + 0.9375) / 3)


@pytest.mark.parametrize(
    ("settings", "largest"),
    [({}, 5), ({"entropy_max": "lookahead"}, 2), ({"largest_entropy": 2.5}, 2.5)],
)
def test_the_normaliser_follows_the_settings(settings, largest):
    gating = gating_of([[5.0, 2.0, 0.5]], gamma=0.5, window=1, **settings)
    assert gating.gate == approx([1 - 0.5 * h / largest for h in (2, 0.5, 0.5)])


def test_an_adapter_is_not_mistaken_for_the_context():
    numbers = statistics(gating_of([[0.5]], adapter=0.7))
    assert numbers["abs_log_ratio"] == approx(0.7)
    said = " ".join(findings(numbers, {"adapter": "any"}))
    assert "context changes nothing" in said and "adapter alone moves it by 0.7" in said


@given(
    st.lists(st.lists(st.floats(0, 9, width=32), min_size=1, max_size=12), min_size=1, max_size=4),
    st.floats(0, 3),
    st.integers(0, 14),
)
def test_the_weights_are_the_librarys_for_one_batch(entropies, gamma, window):
    gating = gating_of(entropies, context=0.15, gamma=gamma, window=window)
    padded = torch.nn.utils.rnn.pad_sequence(list(map(torch.tensor, entropies)), True, -1)
    signs = torch.tensor([(-1.0) ** at for at in range(len(entropies))])
    student, mask = torch.zeros_like(padded), padded >= 0
    expected = token_advantages(
        signs, student + 0.15, student, padded, mask, gamma=gamma, window=window
    )
    assert gating.gate * gating.magnitude == approx(expected[mask].abs().numpy(), abs=1e-6)


def test_peaks_are_the_highest_local_maxima_that_keep_their_distance():
    entropy = np.array([3, 1, 0, 5, 4.9, 4.95, 0, 0, 2, 0, 0, 0, 0.1, 0])
    assert peaks(entropy, 5, apart=3) == [0, 3, 8]
    assert peaks(entropy, 2, apart=1) == [3, 5]
