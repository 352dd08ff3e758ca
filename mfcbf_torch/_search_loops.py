"""The search's bookkeeping over agents and sparse rows, as compiled loops."""

import numpy as np

from ._compiled import Array, compiled, helper


@compiled
def misses(ends: Array, slopes: Array, bounds: Array, control: Array) -> Array:
    """bound − slope·u for each row."""
    result = np.empty(len(ends))
    for r in range(len(ends)):
        miss = bounds[r]
        for end in range(2):
            for k in range(control.shape[1]):
                miss -= slopes[r, end, k] * control[ends[r, end], k]
        result[r] = miss
    return result


@compiled
def add_forces(ends: Array, slopes: Array, multipliers: Array, forces: Array) -> None:
    """Add Σ λ a to each agent's force."""
    for r in range(len(ends)):
        if multipliers[r] > 0:
            for end in range(2):
                for k in range(forces.shape[1]):
                    forces[ends[r, end], k] += multipliers[r] * slopes[r, end, k]


@compiled
def link(ends: Array, multipliers: Array, count: int) -> Array:
    """For each agent, the lowest one that rows with a positive multiplier link it to."""
    groups = np.arange(count)
    for r in range(len(ends)):
        if multipliers[r] > 0:
            one, other = _root(groups, ends[r, 0]), _root(groups, ends[r, 1])
            groups[max(one, other)] = min(one, other)
    for i in range(count):
        groups[i] = groups[groups[i]]
    return groups


@helper
def _root(groups: Array, i: int) -> int:
    while groups[i] != i:
        groups[i] = groups[groups[i]]
        i = groups[i]
    return i


@compiled
def tally(
    groups: Array, weights: Array, stiffness: Array, steps: Array, then: Array, now: Array
) -> Array:
    """For each group, over its agents' steps s and the change y of their forces f:
    Σ |y + (stiffness − 1)·w·s|²/w, Σ |f|²/w, Σ s·y and Σ w|s|².
    """
    sums = np.zeros((4, len(groups)))
    for i in range(len(groups)):
        if weights[i] > 0:
            for k in range(steps.shape[1]):
                step, change = steps[i, k], now[i, k] - then[i, k]
                sums[0, groups[i]] += (
                    change + (stiffness[i] - 1) * weights[i] * step
                ) ** 2 / weights[i]
                sums[1, groups[i]] += then[i, k] ** 2 / weights[i]
                sums[2, groups[i]] += step * change
                sums[3, groups[i]] += weights[i] * step**2
    return sums
