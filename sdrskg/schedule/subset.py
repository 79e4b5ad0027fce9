"""Choosing D: the subcarriers whose rates add up to as much as a budget allows (a subset-sum knapsack)."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sdrskg.errors import InputError
from sdrskg.jit import kernel
from sdrskg.schedule.setting import Floats, Mask, check_range, checked_array

RESOLUTION = 1e-4
_WEAKEST = 16
_WEAKEST_FILL = 0.25  # of their total rate is left open for them
_MAX_LINKS = 2**27  # of 8 bytes each


def greedy(rates: ArrayLike, share: float) -> Mask:
    """From the highest rate to the lowest, take each that keeps D within `share` of the frame's total.

    Equal rates go in index order. A subcarrier of rate zero is never in D.
    """
    checked = checked_array("the rates", rates)
    check_range("the share", share, 0, 1)
    frames = checked.reshape(-1, checked.shape[-1])
    chosen = np.zeros(frames.shape, np.bool_)
    _take_what_fits(frames, (-frames).argsort(kind="stable"), float(share), chosen)
    return chosen.reshape(checked.shape)


def knapsack(rates: ArrayLike, share: float, resolution: float = RESOLUTION) -> Mask:
    """The best D within `share` of the frame's total, by dynamic programming over the sums that can be reached.

    It never passes that budget, never gives less than `greedy`, and falls short of the true optimum by at most
    `resolution` times the budget.
    """
    check_range("the resolution", resolution, 1e-9, 0.1)
    checked = checked_array("the rates", rates)
    subcarriers = checked.shape[-1]
    most_sums = min(int(2 / resolution) + 4, 2**subcarriers)
    if subcarriers * most_sums > _MAX_LINKS:
        raise InputError(f"a resolution of {resolution:g} takes over 1 GiB for these rates; give a coarser one")

    frames = checked.reshape(-1, subcarriers)
    order = (-frames).argsort(kind="stable")
    falling = np.take_along_axis(frames, order, axis=1)
    taken = greedy(falling, share)
    running = falling.cumsum(axis=1)
    budgets = share * running[:, -1]
    sums, nodes = np.empty((2, most_sums + 1)), np.empty((2, most_sums + 1), np.int32)
    links = np.empty((subcarriers * most_sums + 1, 2), np.int32)

    # In a wide frame, the strongest subcarriers and some choice among the weakest nearly always fill the budget to
    # the resolution. The search over all of them then ends at once.
    if subcarriers > _WEAKEST:
        starts = np.maximum((falling > 0).sum(axis=1) - _WEAKEST, 0)
        weak_total = (falling * (np.arange(subcarriers) >= starts[:, None])).sum(axis=1)
        fixed = np.minimum((running <= (budgets - _WEAKEST_FILL * weak_total)[:, None]).sum(axis=1), starts)
        _improve(falling, fixed, starts, budgets, resolution, taken, sums, nodes, links)
    zeros = np.zeros(len(frames), np.intp)
    _improve(falling, zeros, zeros, budgets, resolution, taken, sums, nodes, links)

    chosen = np.empty_like(taken)
    np.put_along_axis(chosen, order, taken, axis=1)
    return chosen.reshape(checked.shape)


@kernel
def _take_what_fits(rates: Floats, order: NDArray[np.intp], share: float, chosen: Mask) -> None:
    for frame in range(len(rates)):
        # Summed in the order of taking, so that a share of 1 takes everything in spite of rounding.
        total = 0.0
        for index in order[frame]:
            total += rates[frame, index]
        taken = 0.0
        for index in order[frame]:
            rate = rates[frame, index]
            if rate > 0 and taken + rate <= share * total:
                taken += rate
                chosen[frame, index] = True


@kernel
def _improve(
    falling: Floats,
    fixed: NDArray[np.intp],
    starts: NDArray[np.intp],
    budgets: Floats,
    resolution: float,
    taken: Mask,
    sums: Floats,
    nodes: NDArray[np.int32],
    links: NDArray[np.int32],
) -> None:
    """Replace `taken` by a better set, if there is one: the first `fixed`, and some from `starts` on.

    `sums` holds the reachable sums in rising order, before and after one more subcarrier. A sum is dropped when
    its neighbours lie within the tolerance of each other. Every true sum stays bracketed by two such neighbours,
    so errors do not add up: when the upper one passes the budget, the lower one is good enough.
    The row `links[node]` is (parent node, subcarrier added), and node 0 is the set that we start from.
    """
    for frame in range(len(falling)):
        rates, budget = falling[frame], budgets[frame]
        tolerance = resolution * budget
        start = starts[frame]
        best, base, remaining = 0.0, 0.0, 0.0
        for index in range(len(rates)):
            best += rates[index] * taken[frame, index]
            if index < fixed[frame]:
                base += rates[index]
            elif index >= start:
                remaining += rates[index]

        sums[0, 0], nodes[0, 0] = base, 0
        old, count, last_node, best_node = 0, 1, 0, 0
        for index in range(start, len(rates)):
            rate = rates[index]
            if rate == 0 or budget - best <= tolerance:
                break
            new, kept, without, added = 1 - old, 0, 0, 0
            remaining -= rate
            while True:
                plain = sums[old, without] if without < count else np.inf
                grown = sums[old, added] + rate if added < count else np.inf
                value = min(plain, grown)
                if value > budget:
                    break
                if plain <= grown:
                    node = nodes[old, without]
                    without += 1
                else:
                    last_node += 1
                    node = last_node
                    links[node, 0], links[node, 1] = nodes[old, added], index
                    added += 1
                    if value > best:
                        best, best_node = value, node
                if value + remaining < best:
                    continue
                if kept >= 2 and value - sums[new, kept - 2] <= tolerance:
                    kept -= 1
                sums[new, kept], nodes[new, kept] = value, node
                kept += 1
            old, count = new, kept

        if best_node:
            for index in range(len(rates)):
                taken[frame, index] = index < fixed[frame]
            while best_node:
                taken[frame, links[best_node, 1]] = True
                best_node = links[best_node, 0]
