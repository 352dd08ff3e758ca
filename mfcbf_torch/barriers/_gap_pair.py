"""The geometry of `_gaps` for one pair (i, j), for the compiled loops.

`g` is a `Geometry`. An instant is (own, theirs): the motions of the agents and of their partners.
"""

from typing import Any

import numpy as np

from .._compiled import Array, helper

# Below this share of its corners' distance, a closest point has no direction: rounding decides it.
_NO_DIRECTION = 1e-9
# The step adds a change to the state. The sum rounds by half an epsilon of the result, and the
# change, which takes up to eight operations, by four of its own size. Both count twice: in the step
# that is checked, and in the one that the user takes.
_CHANGE_ROUNDING = 8.0


@helper
def stopping_time(g: Any, i: int, square: float) -> float:
    """τ, for the squared speed."""
    return np.sqrt(g.slowness[i] ** 2 * square + g.lag**2)


@helper
def delay(slowness: float, width: float, speed: float) -> float:
    return min(2 * np.sqrt(width * slowness), 4 * slowness * speed)


@helper
def pair_times(g: Any, instant: Any, i: int, j: int) -> tuple[float, float, float, float, float]:
    """Both ends' τ and squared speeds, and the delay. Against an obstacle, in its frame."""
    if not g.momentum:
        return 1.0, 1.0, 0.0, 0.0, 0.0
    dim, own, theirs = len(g.axes), 0.0, 0.0
    for k in range(dim, 2 * dim):
        own += (instant[0][i, k] - (0 if g.mutual else instant[1][j, k])) ** 2
        theirs += instant[1][j, k] ** 2
    if g.mutual:
        return stopping_time(g, i, own), stopping_time(g, j, theirs), own, theirs, 0.0
    return (
        stopping_time(g, i, own),
        0.0,
        own,
        theirs,
        delay(g.slowness[i], g.widths[j], np.sqrt(theirs)),
    )


@helper
def along(g: Any, instant: Any, i: int, j: int, normal: Array) -> tuple[float, float, float]:
    """n·Δp, and n·v of both ends."""
    dim, distance, own, theirs = len(g.axes), 0.0, 0.0, 0.0
    for k in range(dim):
        distance += normal[k] * (instant[0][i, k] - instant[1][j, k])
        if g.momentum:
            own += normal[k] * instant[0][i, dim + k]
            theirs += normal[k] * instant[1][j, dim + k]
    return distance, own, theirs


@helper
def corner_times(g: Any, times: Any) -> tuple[float, float, float]:
    """The time of both ends at the second corner, and of each at the third."""
    if g.mutual:
        return min(times[0], times[1]), times[0], times[1]
    return times[0] + times[4], times[0] + times[4], times[0] + times[4]


@helper
def gap_along(
    g: Any, instant: Any, i: int, j: int, times: Any, normal: Array, shift: float, loss: float
) -> float:
    """The gap along `normal`, if all corners lose `shift`, and the later ones `loss` too."""
    distance, own, theirs = along(g, instant, i, j, normal)
    shared, own_time, their_time = corner_times(g, times)
    closing = min(shared * (own - theirs), own_time * own - their_time * theirs) - loss
    height = distance - shift + (0.0 if closing > 0 else closing)
    return (0.0 if height < 0 and len(g.walls) == 0 else height) - g.widths[j]


@helper
def aim(
    g: Any, instant: Any, i: int, j: int, times: Any, corners: Array, normal: Array, face: Array
) -> float:
    """Point `normal` at the triangle's closest point, and put the corners of its face in `face`.

    On a segment, returns how far along it that point is, from 0 to 1.
    """
    dim, own, theirs = len(g.axes), instant[0][i], instant[1][j]
    shared, own_time, their_time = corner_times(g, times)
    for k in range(dim):
        corners[0, k] = normal[k] = own[k] - theirs[k]
        if g.momentum:
            corners[1, k] = corners[0, k] + shared * (own[dim + k] - theirs[dim + k])
            corners[2, k] = corners[0, k] + own_time * own[dim + k] - their_time * theirs[dim + k]
    face[0] = face[1] = face[2] = 0
    if len(g.walls):
        for k in range(dim):
            normal[k] = g.walls[j, k]
        face[0] = face[1] = face[2] = along(g, instant, i, j, normal)[1] < 0
        return face[0]
    # At equal speeds the last two corners are one, and only the third has the gap's derivative.
    is_triangle = g.mutual and abs(own_time - their_time) > _NO_DIRECTION * shared
    share = _closest(g, corners, normal, face, is_triangle) if g.momentum else 0.0
    for k in range(3 if g.mutual and not is_triangle else 0):
        face[k] *= 2
    if share < 0:
        # The paths cross, and only braking along the line between the two can help.
        face[0], face[1], face[2], share = 0, 0, 0, 1.0
        for k in range(dim):
            normal[k] = corners[0, k]
    size = norm(normal, 0, dim)
    if size == 0:
        # On one spot, each moves to its own place in an irregular pattern, so that all can part.
        for k in range(dim):
            step = np.sqrt(2.0 + k + (k + 2) // 4 + np.sqrt(5.0))
            normal[k] = (i % g.count + 1) * step % 1 - (
                (j % g.count + 1) * step % 1 if g.mutual else 0.5
            )
        size = norm(normal, 0, dim)
    for k in range(dim):
        normal[k] /= size
    return share


@helper
def _closest(g: Any, corners: Array, point: Array, face: Array, is_triangle: bool) -> float:
    """Find the point closest to 0; return its share of the last edge, or −1 without a direction."""
    dim, best, largest, share = len(g.axes), np.inf, 0.0, 0.0
    for a in range(3 if is_triangle else 1):
        b, start, slope, length = (a + 1) % 3, 0.0, 0.0, 0.0
        for k in range(dim):
            start += corners[a, k] ** 2
            slope += corners[a, k] * (corners[b, k] - corners[a, k])
            length += (corners[b, k] - corners[a, k]) ** 2
        share = 0.0 if slope >= 0 else 1.0 if -slope >= length else -slope / length
        square, largest = 0.0, max(largest, start + length)
        for k in range(dim):
            square += (corners[a, k] + share * (corners[b, k] - corners[a, k])) ** 2
        if square < best:
            best, face[0], face[1] = square, b if share == 1 else a, a if share == 0 else b
            face[2] = face[0]
            for k in range(dim):
                point[k] = corners[a, k] + share * (corners[b, k] - corners[a, k])

    # If the third corner is nearer along that point's direction, the closest point is inside.
    if is_triangle and face[0] != face[1]:
        a, b, c = face[0], face[1], 3 - face[0] - face[1]
        nearer = along = length = square = 0.0
        for k in range(dim):
            nearer += point[k] * (corners[c, k] - point[k])
            along += (corners[b, k] - corners[a, k]) * (corners[c, k] - point[k])
            length += (corners[b, k] - corners[a, k]) ** 2
            square += (corners[c, k] - point[k]) ** 2
        if nearer < -_NO_DIRECTION * np.sqrt(best * largest):
            slant, square, best, face[2] = along / length, square - along**2 / length, 0.0, c
            for k in range(dim if dim > 2 else 0):
                across = corners[c, k] - point[k] - slant * (corners[b, k] - corners[a, k])
                point[k] -= across * nearer / square
                best += point[k] ** 2
    return share if best > _NO_DIRECTION**2 * largest else -1.0


@helper
def rounding_margin(g: Any, now: Any, after: Any, i: int, j: int, times: Any) -> float:
    """What rounding can do to a gap: at both ends, in the width, and in the reported level."""
    own = end_rounding(g, now[0][i], after[0][i], times[0] + times[4], i)
    theirs = end_rounding(g, now[1][j], after[1][j], times[1], j if g.mutual else i)
    return own + theirs + 4 * g.eps * (g.widths[j] + g.cap)


@helper
def end_rounding(g: Any, now: Array, after: Array, time: float, agent: int) -> float:
    """One end's part. An error in v moves the reach τ·v by at most 2τ times itself."""
    dim, position, velocity = len(g.axes), 0.0, g.derived[agent] if len(g.derived) else 0.0
    for k in range(dim):
        position += abs(after[k]) + _CHANGE_ROUNDING * abs(after[k] - now[k])
        if g.momentum:
            velocity += 2 * abs(after[dim + k]) + _CHANGE_ROUNDING * abs(
                after[dim + k] - now[dim + k]
            )
    return g.eps * (position + 2 * time * velocity)


@helper
def disturbed_loss(g: Any, i: int, j: int, times: Any) -> tuple[float, float, float, float]:
    """What disturbances can take from all corners, and from later ones, with slopes in |v|²/2."""
    shift = g.shift * (1 + g.mutual) + g.their_shift
    if g.boost + g.boost_per_speed == 0:
        return shift, 0.0, 0.0, 0.0
    frame = 0.0 if g.mutual else np.sqrt(times[3])
    own, on_time, on_own = boosted(g, times[2], times[0] + times[4], frame)
    on_own += on_time * g.slowness[i] ** 2 / times[0]
    if not g.mutual:
        return shift, own, on_own, 0.0
    theirs, on_time, on_theirs = boosted(g, times[3], times[1], 0.0)
    return shift, own + theirs, on_own, on_theirs + on_time * g.slowness[j] ** 2 / times[1]


@helper
def boosted(g: Any, square: float, time: float, frame: float) -> tuple[float, float, float]:
    """One end's `Pairs.loss`, with its slopes in τ and in |v|²/2."""
    if g.boost + g.boost_per_speed == 0:
        return 0.0, 0.0, 0.0
    speed = np.sqrt(square + (g.boost + g.boost_per_speed * g.cap / g.lag) ** 2)
    boost = g.boost + 2 * g.boost_per_speed * (speed + frame)
    longer = time + g.most_slowness * (speed + boost)
    on_speed = 2 * g.boost_per_speed * (longer + g.most_slowness * boost) + g.most_slowness * boost
    return boost * longer, boost, on_speed / speed


@helper
def norm(vector: Array, first: int, last: int) -> float:
    square = 0.0
    for k in range(first, last):
        square += vector[k] ** 2
    return np.sqrt(square)


@helper
def distance_between(before: Array, after: Array, first: int, last: int) -> float:
    square = 0.0
    for k in range(first, last):
        square += (after[k] - before[k]) ** 2
    return np.sqrt(square)
