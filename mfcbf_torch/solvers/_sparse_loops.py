"""Projects onto the limits and the sparse rows, group by group.

A row joins the working set when it is missed, and a group is the agents that working rows link.
Coordinate ascent on the multipliers settles small groups at once, and spreads the push through
large ones. Where it is slow, Newton's method takes over.

`system` is (q, 1/w, stiffness, low, high, radius), and `state` is (q + Σ λ a/w, u, λ, gives).
"""

from typing import Any

import numpy as np

from .._compiled import Array, compiled, helper
from .._rows import SOFT
from ._sparse_newton import converge
from .base import ELASTIC

# A row's tolerance covers the solver's error many times over, so that the control is smooth.
_PRECISION = 1e-2
# Sweeps go on while each leaves at most this share of the error; a Newton step costs about ten.
_CONTRACTION = 0.6
# Each rank that has given way earlier is this much softer.
_SOFTER = 1e2


@compiled
def project(
    share: int, shares: int, axes: Any, yielding: Array, system: Any, rows: Any, state: Any
) -> None:
    """Improve `state` for this share's swarms. In those `yielding` (B,), soft rows always give."""
    nominal, mobility, _, _, _, _ = system
    ends, slopes, bounds, tolerances, ranks = rows
    pushed, control, multipliers, gives = state
    count, width = len(nominal) // len(yielding), len(axes)
    first = len(yielding) * share // shares * count
    last = len(yielding) * (share + 1) // shares * count
    heads, links = np.full(last - first, -1), np.empty(2 * len(ends), np.int64)
    squares = np.zeros(len(ends))  # each working row's Σ |a|²/w
    marks, stages = np.zeros(last - first, np.int64), np.zeros(last - first, np.int8)
    seeds, agents = np.empty(len(ends), np.int64), np.empty(last - first, np.int64)
    members, slow, slows, visit = np.empty(len(ends), np.int64), np.empty(len(ends), np.int64), 0, 0

    while True:
        joined = 0
        for r in range(len(ends)):
            if squares[r] != 0 or not first <= ends[r, 0] < last:
                continue
            if multipliers[r] > 0 or _miss(axes, rows, control, r) > tolerances[r] / 2:
                for end in range(2):
                    for k in range(width):
                        squares[r] += slopes[r, end, k] ** 2 * mobility[ends[r, end]]
                if not 0 < squares[r] < np.inf:  # no control can change it
                    squares[r], multipliers[r] = -1.0, 0.0
                    continue
                for end in range(1 + (ends[r, 0] != ends[r, 1])):
                    agent = ends[r, end] - first
                    links[2 * r + end], heads[agent] = heads[agent], 2 * r + end
                if ranks[r] == SOFT and yielding[ends[r, 0] // count]:
                    gives[r], stages[ends[r, 0] - first] = ELASTIC, 1
                _push(axes, system, rows, state, r, multipliers[r])
                seeds[joined], joined = ends[r, 0], joined + 1
        if joined + slows == 0:
            return

        # Newton's method waits until the working set has stopped growing.
        visit += 1
        for index in range(joined or slows):
            seed = seeds[index] if joined else slow[index]
            if marks[seed - first] == visit:
                continue
            size, rank = _gather(ends, heads, links, first, seed, visit, marks, agents, members)
            if not joined:
                stage = stages[agents[:size] - first].max()
                stages[seed - first] = _settle(
                    axes, system, rows, state, squares, agents[:size], members[:rank], stage
                )
            elif not _sweep(axes, system, rows, state, squares, members[:rank]):
                slow[slows], slows = seed, slows + 1
        slows *= joined > 0


@helper
def _gather(
    ends: Array, heads: Array, links: Array, first: int, seed: int, visit: int, marks: Array,
    agents: Array, members: Array,
) -> tuple[int, int]:  # fmt: skip
    """List the agents and the rows of the group of `seed`, and count them."""
    agents[0], marks[seed - first], size, rank, place = seed, visit, 1, 0, 0
    while place < size:
        link = heads[agents[place] - first]
        while link >= 0:
            if link % 2 == 0:
                members[rank], rank = link // 2, rank + 1
            other = ends[link // 2, 1 - link % 2]
            if marks[other - first] != visit:
                agents[size], marks[other - first], size = other, visit, size + 1
            link = links[link]
        place += 1
    return size, rank


@helper
def _sweep(axes: Any, system: Any, rows: Any, state: Any, squares: Array, members: Array) -> bool:
    """Coordinate ascent, back and forth while it gains quickly. Says whether it has converged."""
    ends, _, _, tolerances, _ = rows
    _, control, multipliers, gives = state
    earlier = np.inf
    for sweep in range(1000):
        error = 0.0
        for place in range(len(members)):
            r = members[place if sweep % 2 == 0 else -1 - place]
            give = gives[r] * squares[r] * system[2][ends[r, 0]] if gives[r] else 0.0
            miss, steepest = (
                _miss(axes, rows, control, r) - give * multipliers[r],
                squares[r] + give,
            )
            if miss <= 0 and multipliers[r] == 0:
                continue
            error, slope = max(error, abs(miss) / tolerances[r]), steepest
            # The limits flatten the slope. Secant steps find it, within a factor of ten.
            for _ in range(4):
                if abs(miss) <= _PRECISION * tolerances[r]:
                    break
                change = max(miss / slope, -multipliers[r])
                multipliers[r] += change
                _push(axes, system, rows, state, r, change)
                before, miss = miss, _miss(axes, rows, control, r) - give * multipliers[r]
                if multipliers[r] == 0 or abs(miss) < 0.01 * abs(before):
                    break
                slope = max((before - miss) / change, steepest / 10)
        if error <= _PRECISION:
            return True
        if sweep % 2 == 0:
            if not error < _CONTRACTION**2 * earlier:
                return False
            earlier = error
    return False


@compiled
def _settle(
    axes: Any, system: Any, rows: Any, state: Any, squares: Array, agents: Array, members: Array,
    stage: int,
) -> int:  # fmt: skip
    """Solve a group by Newton's method, and return the stage: how many ranks had to give way."""
    nominal, mobility, stiffness, low, high, radius = system
    ends, slopes, bounds, tolerances, ranks = rows
    pushed, control, multipliers, gives = state
    size, rank, width = len(agents), len(members), len(axes)
    agents = np.sort(agents)
    per_agent, per_row = np.empty((5, size, width)), np.empty((4, rank))
    anchor, lowest, highest, point, walls = (
        per_agent[0], per_agent[1], per_agent[2], per_agent[3], per_agent[4]
    )  # fmt: skip
    levels, softened, finest, pulls = per_row[0], per_row[1], per_row[2], per_row[3]
    roots, pairs, unit = np.empty(size), np.empty((rank, 2), np.int64), np.empty((rank, 2, width))
    for a, i in enumerate(agents):
        roots[a] = 1 / np.sqrt(mobility[i])
        for k in range(width):
            anchor[a, k], point[a, k] = nominal[i, k] * roots[a], control[i, k] * roots[a]
            walls[a, k] = (pushed[i, k] - control[i, k]) * roots[a]
            lowest[a, k] = low[i % len(low), k] * roots[a]
            highest[a, k] = high[i % len(low), k] * roots[a]
    for s, r in enumerate(members):
        norm = np.sqrt(squares[r])
        levels[s], finest[s] = bounds[r] / norm, _PRECISION * tolerances[r] / norm
        pulls[s] = multipliers[r] * norm
        for end in range(2):
            pairs[s, end] = np.searchsorted(agents, ends[r, end])
            for k in range(width):
                unit[s, end, k] = slopes[r, end, k] / (norm * roots[pairs[s, end]])

    group = anchor, lowest, highest, radius * roots, pairs, unit, levels, softened, finest
    while True:
        for s, r in enumerate(members):
            beyond = ranks[r] + stage - (SOFT + 1)
            gives[r] = ELASTIC * _SOFTER**beyond if beyond >= 0 else 0.0
            softened[s] = gives[r] * stiffness[ends[r, 0]]
        if converge(axes, group, point, pulls, walls) or stage > SOFT:
            break
        stage += 1
        while stage <= SOFT and not (ranks[members] == SOFT + 1 - stage).any():
            stage += 1
        pulls[:], walls[:] = 0.0, 0.0

    pressed = np.zeros(size, np.bool_)
    for s, r in enumerate(members):
        multipliers[r] = pulls[s] / np.sqrt(squares[r]) if pulls[s] < np.inf else 0.0
        pressed[pairs[s, 0]] |= multipliers[r] > 0
        pressed[pairs[s, 1]] |= multipliers[r] > 0
    for a, i in enumerate(agents):
        for k in range(width):
            pushed[i, k] = (point[a, k] + walls[a, k]) / roots[a] if pressed[a] else nominal[i, k]
        _clip(axes, system, state, i)
    return stage


@helper
def _miss(axes: Any, rows: Any, control: Array, r: int) -> float:
    ends, slopes, bounds, _, _ = rows
    miss = bounds[r]
    for end in range(2):
        for k in range(len(axes)):
            miss -= slopes[r, end, k] * control[np.uint64(ends[r, end]), k]
    return miss


@helper
def _push(axes: Any, system: Any, rows: Any, state: Any, r: int, change: float) -> None:
    ends, slopes, _, _, _ = rows
    for end in range(2):
        i = np.uint64(ends[r, end])
        for k in range(len(axes)):
            state[0][i, k] += change * system[1][i] * slopes[r, end, k]
        _clip(axes, system, state, i)


@helper
def _clip(axes: Any, system: Any, state: Any, i: int) -> None:
    _, _, _, low, high, radius = system
    pushed, control, _, _ = state
    square, own = 0.0, np.int64(i) % len(low) if len(low) > 1 else 0
    for k in range(len(axes)):
        square += pushed[i, k] ** 2
    shrink = radius / np.sqrt(square) if square > radius**2 else 1.0
    for k in range(len(axes)):
        control[i, k] = min(max(pushed[i, k] * shrink, low[own, k]), high[own, k])
