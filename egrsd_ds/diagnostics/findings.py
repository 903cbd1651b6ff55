"""The statistics in a few sentences."""

from collections.abc import Mapping
from typing import Any

from egrsd_ds.diagnostics.statistics import MOVED
from egrsd_ds.objectives.weights import GATE_FLOOR
from egrsd_ds.reports.numbers import percent, significant

_NOTHING = 1e-4  # nats a token: the size of fp32 rounding in a log-probability

Numbers = Mapping[str, Any]


def findings(numbers: Numbers, subject: Numbers) -> list[str]:
    context = _context(numbers["context"]) if subject.get("teacher_prompt") != "none" else ""
    return [
        _gate(numbers),
        _magnitude(numbers),
        f"{context} {_adapter(numbers['adapter'], subject)}".lstrip(),
        _lookahead(numbers),
    ]


def _gate(n: Numbers) -> str:
    if n.get("token_weights"):
        ends = (1 - n["weight_removed"], n["deciles"][0]["gate"], n["deciles"][-1]["gate"])
        return (
            "Your gate's mean weight is {:.3f}: {:.3f} in the decile of lowest entropy, and {:.3f} "
            "in that of the highest."
        ).format(*ends)
    floor = f"{percent(n['at_floor'])} of the tokens sit at the floor of {GATE_FLOOR}"
    if not n["at_floor"]:
        floor = f"No token sits at the floor of {GATE_FLOOR}: the lowest gate is "
        floor += f"{n['lowest_gate']:.2f}"
    return (
        f"At γ = {n['gamma']:g} and W = {n['window']} the gate removes "
        f"{percent(n['weight_removed'])} of the weight, and "
        f"{percent(1 - n['deciles'][-1]['gate'])} in the decile of highest entropy. {floor}."
    )


def _magnitude(n: Numbers) -> str:
    low, high = (significant(n["deciles"][at]["abs_log_ratio"]) for at in (0, -1))
    top, peak = max(reversed(n["deciles"]), key=lambda row: row["abs_log_ratio"]), ""
    if top is not n["deciles"][-1]:
        peak = f"; it peaks at {significant(top['abs_log_ratio'])} in decile {top['decile']}"
    return (
        f"The magnitude is clipped to 1 ± {n['epsilon']:g} on {percent(n['clipped'])} of the "
        f"tokens. The mean |δ| is {low} nats in the lowest entropy decile and {high} in the "
        f"highest{peak}."
    )


def _context(effect: Numbers) -> str:
    if effect["mean_abs"] < _NOTHING:
        return (
            "The teacher's context changes nothing: with the same weights, log-probabilities move "
            f"by under {_NOTHING:g} nats a token. Check the references and the teacher's prompt."
        )
    sides = [
        f"{significant(change, sign=True)} in {name} completions"
        for name in ("correct", "wrong")
        if (change := effect[f"mean_if_{name}"]) is not None
    ]
    return (
        "The teacher's context, with the weights held fixed, moves a token's log-probability by "
        f"{significant(effect['mean_abs'])} nats on average, and by over {MOVED} on "
        f"{percent(effect['moved'])} of the tokens; the mean change is {' and '.join(sides)}."
    )


def _adapter(effect: Numbers, subject: Numbers) -> str:
    if subject.get("teacher_model"):
        gap = significant(effect["mean_abs"])
        return f"On the student's prompt, the two models differ by {gap} nats a token."
    if subject.get("trained_model"):
        gap = significant(effect["mean_abs"])
        return f"The difference between the student's weights and the teacher's moves it by {gap}."
    if not subject.get("adapter"):
        return "There is no adapter, so all of δ comes from the context."
    return f"The adapter alone moves it by {significant(effect['mean_abs'])}."


def _lookahead(n: Numbers) -> str:
    pivot, fork = n["regimes"]["pivot"], n["regimes"]["fork"]
    verb = "raises" if n["window"] and n["gamma"] else "would raise"
    start = f"With W = {n['regime_window']}"
    if not pivot["tokens"]:
        return f"{start} no token is a pivot: high entropy never falls to low that soon."
    forks = "no token is a fork"
    if fork["tokens"]:
        forks = f"forks are {percent(fork['share'])} and gain {fork['restored']:.3f}"
    return (
        f"{start}, {percent(pivot['share'])} of the tokens are pivots, and at γ = "
        f"{n['regime_gamma']:g} lookahead {verb} their gate by {pivot['restored']:.3f}; {forks}."
    )
