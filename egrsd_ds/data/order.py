"""Which problems make each batch, and how sequences are shared among ranks and passes."""

import functools
import heapq
from collections import defaultdict
from collections.abc import Sequence

import numpy as np


def batch_indices(count: int, position: int, size: int, seed: int | None) -> list[int]:
    """The `size` problems that follow `position` in an endless walk over `count` problems.

    Each pass has its own order, drawn from `seed`; with None, it is the file's order.
    """
    places = (divmod(place, count) for place in range(position, position + size))
    return [at if seed is None else int(_order(count, seed, epoch)[at]) for epoch, at in places]


@functools.lru_cache(maxsize=64)  # one or two for each set of a mixture
def _order(count: int, seed: int, epoch: int) -> np.ndarray:
    # Raw bits, because NumPy does not promise that `permutation` stays the same between versions.
    return np.argsort(np.random.PCG64([seed, epoch]).random_raw(count), kind="stable")


def balance(lengths: Sequence[int], ranks: int) -> list[list[int]]:
    """Indices for each rank: the longest sequence left goes to the rank with the fewest tokens."""
    shares: list[list[int]] = [[] for _ in range(ranks)]
    loads = [(0, rank) for rank in range(ranks)]
    for index in sorted(range(len(lengths)), key=lambda index: -lengths[index]):
        load, rank = loads[0]
        shares[rank].append(index)
        heapq.heapreplace(loads, (load + lengths[index], rank))
    return shares


def micro_batches(
    indices: Sequence[int],
    lengths: Sequence[int],
    tokens: int,
    sequences: int | None = None,
    *,
    padded: bool = False,
    prompts: Sequence[tuple[int, ...]] | None = None,
) -> list[list[int]]:
    """Pack `indices`, first fit, into groups of at most `tokens` tokens and `sequences` members.

    A sequence longer than `tokens` gets a group to itself. With `padded`, each member counts as
    the longest of its group. With `prompts`, each that a group has twice counts once.
    """
    groups: list[list[int]] = []
    totals: list[int] = []
    holders: dict[tuple[int, ...], list[int]] = defaultdict(list)  # the groups with each prompt
    for index in indices:
        own = prompts[index] if prompts else ()
        having = holders[own] if prompts else []
        for at in (*having, *range(len(groups))):
            group = groups[at]
            total = totals[at] + lengths[index] - (len(own) - 1 if at in having else 0)
            if padded:
                total = (len(group) + 1) * max(totals[at] // len(group), lengths[index])
            if total <= tokens and len(group) != sequences:
                group.append(index)
                totals[at] = total
                break
        else:
            at = len(groups)
            groups.append([index])
            totals.append(lengths[index])
        if at not in having:
            having.append(at)
    return groups
