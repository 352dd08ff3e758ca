"""Solves (D + Σ_r ρ_r a_r a_rᵀ) x = y, for a block diagonal D and rows a over two agents each.

Agents are put in the reverse Cuthill-McKee order, which keeps the matrix near its diagonal. Its
Cholesky factor then fits between each row's first entry and the diagonal.
"""

from typing import Any

import numpy as np

from .._compiled import Array, compiled, helper


@compiled
def arrange(ends: Array, count: int, width: int) -> Any:
    """For `count` agents with `width` unknowns each: where each agent's unknowns start, each
    matrix row's first column and its offset in storage, and the operations that factorising takes.
    """
    heads, links = np.full(count, -1), np.empty(2 * len(ends), np.int64)
    for r in range(len(ends)):
        for end in range(2):
            links[2 * r + end], heads[ends[r, end]] = heads[ends[r, end]], 2 * r + end
    order, visits, done = np.empty(count, np.int64), np.zeros(count, np.int8), 0
    for seed in range(count):
        if visits[seed] == 0:
            # The first walk ends at the rim of the group, where the second starts.
            start = seed
            for visit in range(1, 3):
                order[done], visits[start], stop = start, visit, done + 1
                for place in range(done, count):
                    if place == stop:
                        break
                    link = heads[order[place]]
                    while link >= 0:
                        other = ends[link // 2, 1 - link % 2]
                        if visits[other] < visit:
                            order[stop], visits[other], stop = other, visit, stop + 1
                        link = links[link]
                start = order[stop - 1]
            done = stop

    places, firsts = np.empty(count, np.int64), np.empty(count * width, np.int64)
    for place in range(count):
        places[order[count - 1 - place]] = place * width
        for k in range(width):
            firsts[place * width + k] = place * width
    for r in range(len(ends)):
        low, high = places[ends[r, 0]], places[ends[r, 1]]
        for row in range(max(low, high), max(low, high) + width):
            firsts[row] = min(firsts[row], low, high)
    offsets, size, work = np.empty(count * width + 1, np.int64), 0, 0.0
    for row in range(count * width):
        offsets[row], size = size - firsts[row], size + row - firsts[row] + 1
        work += float(row - firsts[row]) ** 2
    offsets[-1] = size
    return (places, firsts, offsets), work


@helper
def factorise(
    axes: Any, shape: Any, blocks: Array, ends: Array, slopes: Array, weights: Array, values: Array
) -> None:
    """Put the factor in `values`, with its diagonal inverted. All `blocks` must be at least I."""
    places, firsts, offsets = shape
    width = len(axes)
    for index in range(len(values)):
        values[index] = 0.0
    for agent in range(len(places)):
        for a in range(width):
            for b in range(a + 1):
                values[offsets[places[agent] + a] + places[agent] + b] = blocks[agent, a, b]
    for r in range(len(ends)):
        if weights[r] > 0:
            for one in range(2):
                for other in range(2):
                    row, column = places[ends[r, one]], places[ends[r, other]]
                    for a in range(width if column <= row else 0):
                        scaled = weights[r] * slopes[r, one, a]
                        for b in range(width if column < row else a + 1):
                            values[offsets[row + a] + column + b] += scaled * slopes[r, other, b]

    at = np.uint64  # an unsigned index skips the test for wrapping around
    for row in range(len(firsts)):
        own = offsets[row]
        for column in range(firsts[row], row + 1):
            theirs = offsets[column]
            total = values[at(own + column)]
            for k in range(max(firsts[row], firsts[column]), column):
                total -= values[at(own + k)] * values[at(theirs + k)]
            if column < row:
                values[at(own + column)] = total * values[at(theirs + column)]
            else:
                # No exact pivot is below 1, whatever rounding has done to this one.
                values[at(own + row)] = 1 / np.sqrt(total if total > 1 else 1.0)


@helper
def substitute(axes: Any, shape: Any, values: Array, vectors: Array, scratch: Array) -> None:
    """Replace `vectors` (count, width) by the solution for them."""
    places, firsts, offsets = shape
    width, at = len(axes), np.uint64
    for agent in range(len(places)):
        for k in range(width):
            scratch[places[agent] + k] = vectors[agent, k]
    for row in range(len(firsts)):
        total = scratch[row]
        for k in range(firsts[row], row):
            total -= values[at(offsets[row] + k)] * scratch[at(k)]
        scratch[row] = total * values[offsets[row] + row]
    for row in range(len(firsts) - 1, -1, -1):
        value = scratch[row] = scratch[row] * values[offsets[row] + row]
        for k in range(firsts[row], row):
            scratch[at(k)] -= values[at(offsets[row] + k)] * value
    for agent in range(len(places)):
        for k in range(width):
            vectors[agent, k] = scratch[places[agent] + k]
