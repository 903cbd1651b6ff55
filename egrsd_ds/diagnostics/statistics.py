"""The numbers of `diagnostics.json`.

Shares are from 0 to 1, and a mean over no tokens is `null`.

- `format_version`, `subject`, `findings`, `notes`: 1; what was scored; the page's sentences.
- `completions`, `tokens`, `accuracy`: How many were scored, and the share of correct completions.
- `gamma`, `window`, `epsilon`, `tau_low`, `tau_high`, `entropy_max`, `largest_entropy`: The gate.
- `regime_gamma`, `regime_window`: The values behind `regimes`.
- `entropy`, `abs_log_ratio`: Means, in nats.
- `weight_removed`, `at_floor`, `lowest_gate`, `clipped`: Mean of 1 − ω; share at 0.1; least ω;
  share with w at 1 ± ε.
- `context`, `adapter`: The effects of the context and of the weights: each one's `mean_abs`, the
  share `moved` by over 0.1 nats, `mean_if_correct`, `mean_if_wrong`.
- `deciles`: By rank of entropy: `decile`, `tokens`, `entropy_from`, `entropy_to`, `abs_log_ratio`,
  `gate`.
- `spread`: The highest decile's `abs_log_ratio` over the lowest's.
- `regimes`: By name: `tokens`, `share`, `gate_without_lookahead`, `gate_with_lookahead`,
  `restored`.
- `grid`: `weight_removed` for each `gamma` and `window` of a sweep.
"""

from typing import Any

import numpy as np

from egrsd_ds.diagnostics.gating import REGIMES, Gating
from egrsd_ds.objectives.weights import GATE_FLOOR

GAMMAS, WINDOWS = (0.1, 0.3, 0.5, 1.0), (0, 1, 3, 5, 7)  # the paper's sweeps
MOVED = 0.1  # nats; a change of about a tenth in a token's probability


def statistics(gating: Gating) -> dict[str, Any]:
    scored, settings, w = gating.scored, gating.settings, gating.magnitude
    deciles = _deciles(gating)
    lowest, highest = deciles[0]["abs_log_ratio"], deciles[-1]["abs_log_ratio"]
    return {
        "completions": len(scored.traces),
        "tokens": len(scored.entropy),
        "accuracy": _mean(np.array([trace.correct for trace in scored.traces])),
        **vars(settings),
        "regime_gamma": settings.regime_gamma,
        "regime_window": settings.regime_window,
        "largest_entropy": gating.largest(settings.window),
        "entropy": _mean(scored.entropy),
        "weight_removed": _mean(1 - gating.gate),
        "at_floor": _mean(gating.gate <= GATE_FLOOR),
        "lowest_gate": float(gating.gate.min()),
        "clipped": _mean((w <= 1 - settings.epsilon) | (w >= 1 + settings.epsilon)),
        "abs_log_ratio": _mean(np.abs(gating.log_ratio)),
        "context": _effect(scored.teacher_logprob - scored.no_context_logprob, scored.correct),
        "adapter": _effect(scored.student_logprob - scored.no_context_logprob, scored.correct),
        "spread": highest / lowest if lowest else None,
        "deciles": deciles,
        "regimes": {name: _regime(gating, at) for at, name in enumerate(REGIMES)},
        "grid": [
            {"gamma": gamma, "window": w, "weight_removed": _mean(1 - gating.gate_at(gamma, w))}
            for gamma in sorted({*GAMMAS, settings.gamma})
            for w in sorted({*WINDOWS, settings.window})
        ],
    }


def _mean(values: np.ndarray) -> float | None:
    return float(values.mean(dtype=np.float64)) if len(values) else None


def _effect(change: np.ndarray, correct: np.ndarray) -> dict[str, float | None]:
    """What something does to the tokens' log-probabilities."""
    return {
        "mean_abs": _mean(np.abs(change)),
        "moved": _mean(np.abs(change) > MOVED),
        "mean_if_correct": _mean(change[correct]),
        "mean_if_wrong": _mean(change[~correct]),
    }


def _deciles(gating: Gating) -> list[dict[str, Any]]:
    """Tenths by rank, so that equal entropies cannot leave one empty."""
    entropy = gating.scored.entropy
    return [
        {
            "decile": number,
            "tokens": len(members),
            "entropy_from": float(entropy[members[0]]),
            "entropy_to": float(entropy[members[-1]]),
            "abs_log_ratio": _mean(np.abs(gating.log_ratio[members])),
            "gate": _mean(gating.gate[members]),
        }
        for number, members in enumerate(np.array_split(entropy.argsort(kind="stable"), 10), 1)
        if len(members)
    ]


def _regime(gating: Gating, index: int) -> dict[str, Any]:
    members = gating.regime == index
    before, after = gating.gate_before[members], gating.gate_after[members]
    return {
        "tokens": len(before),
        "share": _mean(members),
        "gate_without_lookahead": _mean(before),
        "gate_with_lookahead": _mean(after),
        "restored": _mean(after - before),
    }
