"""`--datasets`: several data sets as one list of problems, and the order that mixes them."""

import bisect
import hashlib
import heapq
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction

from egrsd_ds.config.data import DataSettings
from egrsd_ds.config.descriptions import describe_dataset
from egrsd_ds.data.labels import free_label
from egrsd_ds.data.load import ProblemSet
from egrsd_ds.data.order import batch_indices
from egrsd_ds.data.problem import Problem, Source
from egrsd_ds.errors import UserError


def load_mixture(settings: DataSettings, load: Callable[[DataSettings], ProblemSet]) -> ProblemSet:
    """The problems of each set in turn. `load` reads one set."""
    parts: dict[str, ProblemSet] = {}
    for given in settings.datasets:
        name, one = describe_dataset(given, settings)
        parts[free_label(one.dataset, parts, name)] = load(one)
    problems: list[Problem] = []
    for number, (name, part) in enumerate(parts.items()):
        source = Source(number, name)
        problems += (replace(problem, source=source) for problem in part.problems)
    prints = " ".join(part.fingerprint for part in parts.values())
    return ProblemSet(
        problems,
        hashlib.sha256(prints.encode()).hexdigest(),
        "these sets:" + "".join(f"\n  {name}: {part.summary()}" for name, part in parts.items()),
        warnings=[f"{name}: {text}" for name, part in parts.items() for text in part.warnings],
    )


def mixture_indices(
    problems: Sequence[Problem],
    weights: Sequence[float],
    position: int,
    size: int,
    seed: int | None,
) -> list[int]:
    """As `batch_indices`, with each set's share of the draws in proportion to its weight.

    Each set is walked through in an order of its own, and starts again when it runs out.
    """
    starts = [_start(problems, number) for number in range(len(weights) + 1)]
    counts = [end - start for start, end in itertools.pairwise(starts)]
    if not all(counts):
        raise UserError(
            f"No prompt of set {counts.index(0) + 1} of --datasets fits the window, so it cannot "
            "have its weight. Raise --max-length."
        )
    return [
        starts[number] + batch_indices(counts[number], drawn, 1, seed)[0]
        for number, drawn in _draws(weights, position, size)
    ]


def _start(problems: Sequence[Problem], number: int) -> int:
    return bisect.bisect_left(problems, number, key=lambda x: x.source.number if x.source else 0)


def _draws(weights: Sequence[float], position: int, size: int) -> list[tuple[int, int]]:
    """The set of each of these draws, with how many it has had before.

    Draw k of a set with the share s is due at (k + ½) / s. That is Webster's apportionment, so the
    shares hold as closely as they can in every batch, and any position is found without a walk.
    """
    exact = [Fraction(str(weight)) for weight in weights]
    shares, half = [weight / sum(exact) for weight in exact], Fraction(1, 2)
    before = max(position - len(shares), 0)  # fewer than `position` draws are due before then
    counts = [math.ceil(before * share - half) for share in shares]
    due = [((k + half) / shares[number], number, k) for number, k in enumerate(counts)]
    heapq.heapify(due)
    draws = []
    for _ in range(sum(counts), position + size):
        _, number, k = due[0]
        draws.append((number, k))
        heapq.heapreplace(due, ((k + 1 + half) / shares[number], number, k + 1))
    return draws[-size:]
