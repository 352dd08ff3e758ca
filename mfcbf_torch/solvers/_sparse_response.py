"""How the projection onto the limits and the active sparse rows responds to a small change.

With J the Jacobian of the projection onto the limits, B = A·√(J/w) and S = BBᵀ + give, the
multipliers change by S⁻¹ times the rows' misses. S is singular in an overdetermined jam, so it is
inverted with a ridge, over the agents by Woodbury's identity, and refinement takes the ridge out.
"""

from typing import Any

import numpy as np

from .._compiled import Array, compiled, helper
from ._skyline import arrange, factorise, substitute
from ._sparse_newton import MOST_WORK

# The root of the machine epsilon: the ridge's error, and that of rounding divided by it, are equal.
_RIDGE = 1e-8
_REFINEMENTS = 3


@compiled
def prepare(axes: Any, system: Any, pushed: Array, ends: Array, slopes: Array, gives: Array) -> Any:
    """Everything that `respond` needs, for the active rows at `pushed` = q + Σ λ a/w."""
    _, mobility, stiffness, low, high, radius = system
    width, places = len(axes), np.full(len(pushed), -1)
    agents, pairs, size = np.empty(ends.size, np.int64), np.empty_like(ends), 0
    for r in range(len(ends)):
        for end in range(2):
            if places[ends[r, end]] < 0:
                places[ends[r, end]], agents[size], size = size, ends[r, end], size + 1
            pairs[r, end] = places[ends[r, end]]

    roots = np.zeros((len(pushed), width, width))  # √J
    for i in range(len(pushed)):
        square, own = 0.0, i % len(low)
        for k in range(width):
            square += pushed[i, k] ** 2
        root = np.sqrt(radius / np.sqrt(square)) if square > radius**2 else 1.0
        for k in range(width):
            free = low[own, k] <= pushed[i, k] <= high[own, k] and low[own, k] < high[own, k]
            roots[i, k, k] = root * free
            for other in range(width if square > radius**2 else 0):
                roots[i, k, other] -= root * pushed[i, k] * pushed[i, other] / square

    unit, norms = np.zeros_like(slopes), np.zeros(len(ends))
    softened, weights = np.empty(len(ends)), np.empty(len(ends))
    for r in range(len(ends)):
        for end in range(2):
            for k in range(width):
                norms[r] += slopes[r, end, k] ** 2 * mobility[ends[r, end]]
        norms[r] = np.sqrt(norms[r])
        for end in range(2 if norms[r] > 0 else 0):
            scale = np.sqrt(mobility[ends[r, end]]) / norms[r]
            for k in range(width):
                for other in range(width):
                    unit[r, end, k] += roots[ends[r, end], k, other] * slopes[r, end, other] * scale
        softened[r] = gives[r] * stiffness[ends[r, 0]]
        weights[r] = 1 / (softened[r] + _RIDGE)
    shape, work = arrange(pairs, size, width)
    values = np.empty(shape[2][-1] if work <= MOST_WORK else 0)
    blocks = np.zeros((size, width, width))
    for k in range(width):
        blocks[:, k, k] = 1.0
    if work <= MOST_WORK:
        factorise(axes, shape, blocks, pairs, unit, weights, values)
    return (roots, agents[:size], pairs, unit, norms, softened, weights, shape, values), work


@compiled
def respond(axes: Any, mobility: Array, prepared: Any, push: Array, rise: Array) -> Any:
    """The changes of u and of λ, if q changes by `push` and the rows' bounds by `rise`."""
    roots, agents, pairs, unit, norms, softened, weights, shape, values = prepared
    width, size = len(axes), len(agents)
    inner, move = np.zeros_like(push), np.zeros_like(push)
    _multiply(axes, roots, push, inner)
    point, step, scratch = np.empty((size, width)), np.empty((size, width)), np.empty(size * width)
    for a in range(size):
        for k in range(width):
            point[a, k] = inner[agents[a], k] / np.sqrt(mobility[agents[a]])
    pulls, changes = np.zeros(len(pairs)), np.empty(len(pairs))
    for _ in range(_REFINEMENTS):
        step[:] = 0.0
        for r in range(len(pairs)):
            miss = (rise[r] / norms[r] if norms[r] > 0 else 0.0) - softened[r] * pulls[r]
            changes[r] = weights[r] * (miss - _along(axes, pairs, unit, point, r))
            _spread(axes, pairs, unit, step, r, changes[r])
        substitute(axes, shape, values, step, scratch)
        for r in range(len(pairs)):
            changes[r] -= weights[r] * _along(axes, pairs, unit, step, r)
            pulls[r] += changes[r]
            _spread(axes, pairs, unit, point, r, changes[r])
    for a in range(size):
        for k in range(width):
            inner[agents[a], k] = point[a, k] * np.sqrt(mobility[agents[a]])
    _multiply(axes, roots, inner, move)
    for r in range(len(pairs)):
        pulls[r] = pulls[r] / norms[r] if norms[r] > 0 else 0.0
    return move, pulls


@helper
def _multiply(axes: Any, matrices: Array, vectors: Array, out: Array) -> None:
    for i in range(len(vectors)):
        for k in range(len(axes)):
            for other in range(len(axes)):
                out[i, k] += matrices[i, k, other] * vectors[i, other]


@helper
def _along(axes: Any, pairs: Array, unit: Array, vectors: Array, r: int) -> float:
    total = 0.0
    for end in range(2):
        for k in range(len(axes)):
            total += unit[r, end, k] * vectors[pairs[r, end], k]
    return total


@helper
def _spread(axes: Any, pairs: Array, unit: Array, vectors: Array, r: int, factor: float) -> None:
    for end in range(2):
        for k in range(len(axes)):
            vectors[pairs[r, end], k] += factor * unit[r, end, k]
