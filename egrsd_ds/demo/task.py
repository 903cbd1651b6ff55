"""The demo's task: chains of additions and subtractions, worked one step a line."""

import functools
import itertools
import random
from typing import Literal

from egrsd_ds.data.problem import Problem

Split = Literal["pretrain", "train", "test"]

LARGEST = 19  # every running total lies between 0 and this
_TERMS = [term for term in range(-9, 10) if term]
_SIZES = {"test": 600, "train": 6400, "pretrain": 40000}


@functools.cache
def chains(split: Split) -> list[tuple[int, ...]]:
    """A start and the terms added to it. No chain occurs twice, within or across the splits."""
    rng = random.Random(0)
    found: dict[tuple[int, ...], None] = {}
    ends = dict(zip(_SIZES, itertools.accumulate(_SIZES.values()), strict=True))
    while len(found) < ends[split]:
        # Only `random()` is promised to give the same numbers in every version of Python.
        start = int(rng.random() * (LARGEST + 1))
        terms = [_TERMS[int(rng.random() * len(_TERMS))] for _ in range(3 + int(rng.random() * 2))]
        if all(0 <= total <= LARGEST for total in itertools.accumulate(terms, initial=start)):
            found[(start, *terms)] = None
    return list(found)[-_SIZES[split] :]


def step_line(total: int, term: int, result: int) -> str:
    return f"{total}{term:+d}={result}\n"


def as_problem(chain: tuple[int, ...]) -> Problem:
    start, *terms = chain
    totals = list(itertools.accumulate(terms, initial=start))
    steps = "".join(map(step_line, totals, terms, totals[1:]))
    return Problem(
        problem=f"{start}{''.join(f'{term:+d}' for term in terms)}",
        solution=f"{steps}\\boxed{{{totals[-1]}}}",
        answer=str(totals[-1]),
    )


def demo_problems(split: Split) -> list[Problem]:
    return list(_problems(split))


@functools.cache
def _problems(split: Split) -> tuple[Problem, ...]:
    return tuple(map(as_problem, chains(split)))
