"""Solves one group of sparse rows to rounding, by the method of multipliers.

In the variables y = √w·u, with rows of length 1, each stage minimises

    ½|y − q|² + Σ_r (δλ_r + b_r − a_r·y)₊² / 2(δ + give_r) + Σ_i dist²(y_i + δμ_i, U_i) / 2δ

by Newton's method with a line search, and then takes the pulls of the rows and of the limits as
the new λ and μ. Repeated rows and overdetermined jams need no special care.
"""

from typing import Any

import numpy as np

from .._compiled import Array, compiled, helper
from ._skyline import arrange, factorise, substitute

# δ starts here, and falls by this factor after each stage that does not gain as much.
_SOFTNESS = 1e-2
# Below this, the matrix has no digits left for its identity part. The rows then cannot be met.
_LEAST_SOFTNESS = 1e-13
_ITERATIONS = 300
# A group whose factorisation takes more operations than this, about ten seconds, is not solved.
MOST_WORK = 4e10


@compiled
def converge(axes: Any, group: Any, point: Array, pulls: Array, walls: Array) -> bool:
    """Improve y, λ and μ in place, and say whether all rows are within their tolerance."""
    nominal, _, _, _, ends, slopes, _, gives, tolerances = group
    count, width = nominal.shape
    shape, work = arrange(ends, count, width)
    if work > MOST_WORK:
        return False
    values, scratch = np.empty(shape[2][-1]), np.empty(count * width)
    blocks, step = np.empty((count, width, width)), np.empty((count, width))
    weights, rises, slants = np.empty(len(ends)), np.empty(len(ends)), np.empty(len(ends))
    state = point, pulls, walls, rises, slants, step, scratch
    softness, error, finest = _SOFTNESS, np.inf, tolerances.min()
    for _ in range(_ITERATIONS):
        _derivatives(axes, group, state, softness, blocks, weights)
        factorise(axes, shape, blocks, ends, slopes, weights, values)
        substitute(axes, shape, values, step, scratch)
        if not _advance(axes, group, state, softness, finest):
            continue
        earlier, error = error, _update(axes, group, state, softness, finest)
        if error <= 1:
            return True
        if not error < _SOFTNESS * earlier or earlier == np.inf:
            softness *= _SOFTNESS
            if softness < _LEAST_SOFTNESS * _SOFTNESS:
                return False
    return False


@helper
def _derivatives(
    axes: Any, group: Any, state: Any, softness: float, blocks: Array, weights: Array
) -> None:
    """Put the negated gradient in the step, and the Hessian in `blocks` and `weights`."""
    nominal, low, high, radii, ends, slopes, bounds, gives, _ = group
    point, pulls, walls, rises, _, step, shifted = state
    width = len(axes)
    for i in range(len(nominal)):
        square = 0.0
        for k in range(width):
            shifted[k] = point[i, k] + softness * walls[i, k]
            square += shifted[k] ** 2
        shrink = radii[i] / np.sqrt(square) if square > radii[i] ** 2 else 1.0
        for k in range(width):
            inside = min(max(shifted[k] * shrink, low[i, k]), high[i, k])
            step[i, k] = nominal[i, k] - point[i, k] - (shifted[k] - inside) / softness
            for other in range(k + 1):
                outward = shrink * shifted[k] * shifted[other] / square if shrink < 1 else 0.0
                blocks[i, k, other] = outward / softness
            clamped = not low[i, k] < shifted[k] < high[i, k]
            blocks[i, k, k] += 1 + (1.0 if clamped else 1 - shrink) / softness
    for r in range(len(ends)):
        rise = softness * pulls[r] + bounds[r]
        for end in range(2):
            for k in range(width):
                rise -= slopes[r, end, k] * point[ends[r, end], k]
        rises[r], weights[r] = rise, 1 / (softness + gives[r]) if rise > 0 else 0.0
        for end in range(2 if rise > 0 else 0):
            for k in range(width):
                step[ends[r, end], k] += slopes[r, end, k] * rise * weights[r]


@helper
def _advance(axes: Any, group: Any, state: Any, softness: float, finest: float) -> bool:
    """Move to the least value along the step, and say whether that ends the stage."""
    _, _, _, _, ends, slopes, _, _, _ = group
    point, _, _, rises, slants, step, _ = state
    width, longest = len(axes), 0.0
    for r in range(len(ends)):
        slants[r] = 0.0
        for end in range(2):
            for k in range(width):
                slants[r] += slopes[r, end, k] * step[ends[r, end], k]
    first = _slope(axes, group, state, softness, 0.0)[0]
    slope, bend = _slope(axes, group, state, softness, 1.0)
    # On one quadratic piece the step lands on the minimum, where the slope is rounding alone.
    landed, low, high, length = abs(slope) <= 1e-6 * -first, 0.0, 1.0, 1.0
    for _ in range(0 if slope <= 0 else 30):
        if abs(slope) <= 0.01 * -first:
            break
        low, high = (low, length) if slope > 0 else (length, high)
        length -= slope / bend
        length = length if low < length < high else (low + high) / 2
        slope, bend = _slope(axes, group, state, softness, length)
    for i in range(len(point)):
        for k in range(width):
            point[i, k] += length * step[i, k]
            longest = max(longest, abs(step[i, k]))
    for r in range(len(ends)):
        rises[r] -= length * slants[r]
    return landed or longest <= finest or not first < 0


@helper
def _slope(axes: Any, group: Any, state: Any, softness: float, length: float) -> Any:
    """The first and second derivative along the step, at `length` times it."""
    nominal, low, high, radii, _, _, _, gives, _ = group
    point, _, walls, rises, slants, step, shifted = state
    width, slope, bend = len(axes), 0.0, 0.0
    for i in range(len(nominal)):
        square = outward = 0.0
        for k in range(width):
            shifted[k] = point[i, k] + length * step[i, k] + softness * walls[i, k]
            square, outward = square + shifted[k] ** 2, outward + shifted[k] * step[i, k]
        shrink = radii[i] / np.sqrt(square) if square > radii[i] ** 2 else 1.0
        bend += shrink * outward**2 / (square * softness) if shrink < 1 else 0.0
        for k in range(width):
            excess = shifted[k] - min(max(shifted[k] * shrink, low[i, k]), high[i, k])
            moved = point[i, k] + length * step[i, k] - nominal[i, k]
            slope += (moved + excess / softness) * step[i, k]
            clamped = not low[i, k] < shifted[k] < high[i, k]
            bend += (1 + (1.0 if clamped else 1 - shrink) / softness) * step[i, k] ** 2
    for r in range(len(rises)):
        rise = rises[r] - length * slants[r]
        share = slants[r] / (softness + gives[r]) if rise > 0 else 0.0
        slope, bend = slope - rise * share, bend + slants[r] * share
    return slope, bend


@helper
def _update(axes: Any, group: Any, state: Any, softness: float, finest: float) -> float:
    """Take the new multipliers, and return the largest miss in units of its tolerance."""
    nominal, low, high, radii, _, _, _, gives, tolerances = group
    point, pulls, walls, rises, _, _, shifted = state
    width, error = len(axes), 0.0
    for r in range(len(rises)):
        pull = max(rises[r], 0.0) / (softness + gives[r])
        error, pulls[r] = max(error, softness * abs(pull - pulls[r]) / tolerances[r]), pull
    for i in range(len(nominal)):
        square = 0.0
        for k in range(width):
            shifted[k] = point[i, k] + softness * walls[i, k]
            square += shifted[k] ** 2
        shrink = radii[i] / np.sqrt(square) if square > radii[i] ** 2 else 1.0
        for k in range(width):
            inside = min(max(shifted[k] * shrink, low[i, k]), high[i, k])
            error = max(error, abs(point[i, k] - inside) / finest)
            walls[i, k] = (shifted[k] - inside) / softness
    return error
