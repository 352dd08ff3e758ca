"""First derivatives of gaps' rows, for a linear step and no disturbance of the velocity.

A row is c = n·P − width − level, for a corner P = Δp + T_i v_i − T_j v_j at the next state. The
normal n and the level come from today's closest point. `_gap_formulas` is the same in torch.
"""

from typing import Any

import numpy as np

from .._compiled import Array, compiled, helper
from ._gap_pair import pair_times


@compiled
def pull_back(
    g: Any, now: Any, after: Any, gain: Array, near: Any, slots: Array, directions: Array,
    changes: Array, on_now: Array, on_after: Array,
) -> None:  # fmt: skip
    """Add the slopes of `Adjoint`'s S in the agents' motions. `on_now` may be empty."""
    pairs, gaps, normals, faces, levels = near
    dim, ends = len(g.axes), 1 + g.mutual
    moves, on_normal, work = np.zeros((2, after[0].shape[1])), np.empty(dim), np.empty((7, dim))
    for r in range(len(slots)):
        t, corner, shared = slots[r] // 4, (0, 1, 2, 1)[slots[r] % 4], int(slots[r] % 4 == 3)
        i, j, normal, change = pairs[t, 0], pairs[t, 1], normals[t], changes[r]
        for end in range(ends):
            for k in range(moves.shape[1]):
                moves[end, k] = 0.0
                for c in range(len(gain)):
                    moves[end, k] += directions[r, end, c] * gain[c, k]

        # S = n·(δP + change·P), where δP is how the corner follows the moves.
        times = pair_times(g, after, i, j)
        _corner(g, after, i, j, times, shared, corner, on_normal)
        _pull_corner(g, after, i, j, times, shared, corner, normal, change, on_after)
        for k in range(dim):
            on_normal[k] = change * on_normal[k] + moves[0, k] - moves[1, k]
        for end in range(ends if corner else 0):
            sign, clock = 1 - 2 * end, _clock(g, shared, corner, end)
            growth = g.slowness[pairs[t, clock]] ** 2 / times[clock]
            longer = speed = faster = 0.0
            for k in range(dim):
                longer += growth * _velocity(g, after, i, j, clock, k) * moves[clock, dim + k]
                speed += sign * normal[k] * _velocity(g, after, i, j, end, k)
                faster += sign * normal[k] * moves[end, dim + k]
            for k in range(dim):
                own, timed = _velocity(g, after, i, j, end, k), _velocity(g, after, i, j, clock, k)
                on_normal[k] += sign * (
                    (times[clock] + times[4]) * moves[end, dim + k] + longer * own
                )
                on_after[pairs[t, end], dim + k] += sign * longer * normal[k]
                turned = moves[clock, dim + k] - timed * longer / times[clock]
                on_after[pairs[t, clock], dim + k] += growth * (faster * timed + speed * turned)

        if len(on_now):
            follows = gaps[t] < g.cap and (gaps[t] >= 0 or levels[t] + g.parting < 0)
            follows &= len(g.walls) > 0 or gaps[t] > -g.widths[j]
            on_gap = -change * g.decay * follows
            _pull_closest(g, now, i, j, faces[t], normal, on_normal, on_gap, work, on_now)


@helper
def _pull_closest(
    g: Any, now: Any, i: int, j: int, face: Array, normal: Array, on_normal: Array, on_gap: float,
    work: Array, on_now: Array,
) -> None:  # fmt: skip
    """Pull slopes in the normal and in the gap back through today's closest point.

    That point is c = Σ β_k P_k over its face. With Π the projection off the face, and Σ η_k P_k
    the part of c̄ within it, P̄_k = β_k·Πc̄ − η_k·c.
    """
    dim, times = len(g.axes), pair_times(g, now, i, j)
    edges, point, slope, pulled = work[:3], work[3], work[4], work[5]
    for k in range(3):
        _corner(g, now, i, j, times, face[3], face[k], edges[k])
    for k in range(dim):
        edges[1, k], edges[2, k] = edges[1, k] - edges[0, k], edges[2, k] - edges[0, k]
    second, third = _within(g, edges, edges[0])
    square = outward = 0.0
    for k in range(dim):
        point[k] = edges[0, k] - second * edges[1, k] - third * edges[2, k]
        square, outward = square + point[k] ** 2, outward + on_normal[k] * normal[k]
    turns = 1 / np.sqrt(square) if square > 0 and len(g.walls) == 0 else 0.0
    for k in range(dim):
        slope[k] = (on_normal[k] - outward * normal[k]) * turns + on_gap * normal[k]
    along, across = _within(g, edges, slope)
    shares, tilts = (1 + second + third, -second, -third), (-along - across, along, across)
    for place in range(3):
        if place == 0 or face[place] != face[0]:
            for k in range(dim):
                off = slope[k] - along * edges[1, k] - across * edges[2, k]
                pulled[k] = shares[place] * off - tilts[place] * point[k]
            _pull_corner(g, now, i, j, times, face[3], face[place], pulled, 1.0, on_now)


@helper
def _within(g: Any, edges: Array, vector: Array) -> tuple[float, float]:
    """The multiples of edges 1 and 2, either of which may be zero, that are nearest to `vector`."""
    first = mixed = second = on_first = on_second = 0.0
    for k in range(len(g.axes)):
        first, second = first + edges[1, k] ** 2, second + edges[2, k] ** 2
        mixed += edges[1, k] * edges[2, k]
        on_first, on_second = (
            on_first + edges[1, k] * vector[k],
            on_second + edges[2, k] * vector[k],
        )
    first, second = first if first else 1.0, second if second else 1.0
    area = first * second - mixed**2
    return (second * on_first - mixed * on_second) / area, (
        first * on_second - mixed * on_first
    ) / area


@helper
def _corner(
    g: Any, instant: Any, i: int, j: int, times: Any, slower: int, corner: int, out: Array
) -> None:
    for k in range(len(g.axes)):
        out[k] = instant[0][i, k] - instant[1][j, k]
        for end in range(1 + g.mutual if corner else 0):
            time = times[_clock(g, slower, corner, end)] + times[4]
            out[k] += (1 - 2 * end) * time * _velocity(g, instant, i, j, end, k)


@helper
def _pull_corner(
    g: Any, instant: Any, i: int, j: int, times: Any, slower: int, corner: int, slope: Array,
    factor: float, out: Array,
) -> None:  # fmt: skip
    """Add `factor` times a slope in a corner, pulled back to the agents' motions."""
    dim = len(g.axes)
    for end in range(1 + g.mutual):
        agent, signed, clock = (
            j if end else i,
            (1 - 2 * end) * factor,
            _clock(g, slower, corner, end),
        )
        timed, speed = j if clock else i, 0.0
        for k in range(dim):
            out[agent, k] += signed * slope[k]
        for k in range(dim if corner else 0):
            out[agent, dim + k] += signed * (times[clock] + times[4]) * slope[k]
            speed += signed * slope[k] * _velocity(g, instant, i, j, end, k)
        for k in range(dim if corner else 0):
            growth = g.slowness[timed] ** 2 / times[clock]
            out[timed, dim + k] += speed * growth * _velocity(g, instant, i, j, clock, k)


@helper
def _clock(g: Any, slower: int, corner: int, end: int) -> int:
    """The end whose τ this end's velocity is taken for."""
    return end if corner == 2 else int(slower)


@helper
def _velocity(g: Any, instant: Any, i: int, j: int, end: int, k: int) -> float:
    column = len(g.axes) + k
    if end:
        return instant[1][j, column]
    return instant[0][i, column] - (0.0 if g.mutual else instant[1][j, column])
