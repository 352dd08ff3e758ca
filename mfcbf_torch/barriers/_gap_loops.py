"""The geometry of `_gaps`, pair by pair, as compiled loops in float64.

`g` is a `Geometry`. An instant is (own, theirs): the motions of the agents and of their partners.
"""

from typing import Any

import numpy as np

from .._compiled import Array, compiled, helper
from .._rows import KEPT, SOFT, WANTED

# Below this share of its corners' distance, a closest point has no direction: rounding decides it.
_NO_DIRECTION = 1e-9
# The step adds a change to the state. The sum rounds by half an epsilon of the result, and the
# change, which takes up to eight operations, by four of its own size. Both count twice: in the step
# that is checked, and in the one that the user takes.
_CHANGE_ROUNDING = 8.0


@compiled
def measure(g: Any, now: Any, pairs: Array, least: Array) -> Any:
    """Each pair's gap, normal and face, and for each swarm its pair below `least`, or −1."""
    count, dim = len(pairs), len(g.axes)
    gaps, normals, faces = np.empty(count), np.empty((count, dim)), np.empty((count, 4), np.int8)
    corners, worst = np.empty((3, dim)), np.full(len(least), -1)
    for t in range(count):
        i, j = pairs[t, 0], pairs[t, 1]
        times = _times(g, now, i, j)
        faces[t, 3] = g.mutual and times[1] < times[0]
        _aim(g, now, i, j, times, corners, normals[t], faces[t])
        gaps[t] = _gap(g, now, i, j, times, normals[t], 0.0, 0.0)
        swarm = i // g.count
        if gaps[t] < least[swarm]:
            least[swarm], worst[swarm] = gaps[t], t
    return gaps, normals, faces, worst


@compiled
def rows(
    g: Any, now: Any, after: Any, gain: Array, control: Array, near: Any, turning: Array, soft: bool
) -> Any:
    """For each corner of each pair, n·corner ≥ width + level at the next state, linearised.

    For an agent that is `turning`, a moving obstacle's second row is the next gap itself.
    """
    pairs, gaps, normals, faces, levels = near
    dim, controls = len(g.axes), control.shape[1]
    per_pair = 1 + g.momentum * (1 + g.mutual)
    count = len(pairs) * per_pair
    ends, slopes = np.empty((count, 2), np.int64), np.zeros((count, 2, controls))
    bounds, tolerances = np.empty(count), np.empty(count)
    ranks, keys = np.empty(count, np.int8), np.empty(count, np.int64)
    corners, turned, face = np.empty((3, dim)), np.empty(dim), np.empty(4, np.int8)
    effects = np.zeros((2, 3, controls))
    for t in range(len(pairs)):
        i, j = pairs[t, 0], pairs[t, 1]
        times = _times(g, after, i, j)
        margin, (shift, loss, on_own, on_theirs) = (
            _margin(g, now, after, i, j, times),
            _loss(g, i, j, times),
        )
        level = min(levels[t] + g.parting, 0.0) if gaps[t] < 0 else levels[t]
        passing = not g.mutual and times[3] > 0
        turns = passing and turning[i]
        distance, own_speed, their_speed = _along(g, after, i, j, normals[t])
        _effects(g, after, i, j, normals[t], gain, effects)
        # τ grows by this with |v|²/2.
        own_growth = g.slowness[i] ** 2 / times[0]
        their_growth = g.slowness[j] ** 2 / times[1] if g.mutual else 0.0
        for corner in range(per_pair):
            own_time = their_time = own_bend = their_bend = 0.0
            if corner == 1:
                share = 1.0
                if turns:
                    share = _aim(g, after, i, j, times, corners, turned, face)
                    distance, own_speed, their_speed = _along(g, after, i, j, turned)
                    _effects(g, after, i, j, turned, gain, effects)
                own_time = their_time = share * (times[1] if faces[t, 3] else times[0] + times[4])
                own_bend = 0.0 if faces[t, 3] else share * own_growth * (own_speed - their_speed)
                their_bend = their_growth * (own_speed - their_speed) if faces[t, 3] else 0.0
            elif corner == 2:
                own_time, their_time = times[0], times[1]
                own_bend, their_bend = own_growth * own_speed, -their_growth * their_speed
            height = distance + own_time * own_speed - their_time * their_speed - shift
            if corner > 0:
                height, own_bend, their_bend = (
                    height - loss,
                    own_bend - on_own,
                    their_bend - on_theirs,
                )

            r, reached, size = t * per_pair + corner, 0.0, 0.0
            for end in range(1 + g.mutual):
                sign, time = (1.0, own_time) if end == 0 else (-1.0, their_time)
                bend = own_bend if end == 0 else their_bend
                for c in range(controls):
                    slope = sign * (effects[end, 0, c] + time * effects[end, 1, c])
                    slopes[r, end, c] = slope + bend * effects[end, 2, c]
                    reached += slopes[r, end, c] * control[pairs[t, end], c]
                    size += abs(slopes[r, end, c] * control[pairs[t, end], c])
            ends[r, 0], ends[r, 1] = i, j if g.mutual else i
            tolerances[r] = margin + g.accuracy * (g.cap + size)
            wanted = g.widths[j] + (min(level, 0.0) if turns and corner == 0 else level)
            bounds[r] = reached + wanted + margin + tolerances[r] - height
            ranks[r] = SOFT if soft else WANTED if gaps[t] < 0 or passing else KEPT
            keys[r] = (i * len(g.widths) + j) * 3 + corner
            if not abs(bounds[r]) < np.inf:  # the step overflows; the check will say so
                bounds[r], tolerances[r], slopes[r] = -np.inf, 0.0, 0.0
    return ends, slopes, bounds, tolerances, ranks, keys


@helper
def _effects(g: Any, after: Any, i: int, j: int, normal: Array, gain: Array, out: Array) -> None:
    """For each end, how each control moves n·p, n·v and |v|²/2."""
    dim = len(g.axes)
    for end in range(1 + g.mutual):
        agent = j if end else i
        which = agent if len(gain) > 1 else 0
        for c in range(out.shape[2]):
            on_position = on_velocity = on_speed = 0.0
            for k in range(dim):
                on_position += normal[k] * gain[which, k, c]
                if g.momentum:
                    velocity = after[0][agent, dim + k] - (0 if g.mutual else after[1][j, dim + k])
                    on_velocity += normal[k] * gain[which, dim + k, c]
                    on_speed += velocity * gain[which, dim + k, c]
            out[end, 0, c], out[end, 1, c], out[end, 2, c] = on_position, on_velocity, on_speed


@compiled
def check(g: Any, now: Any, after: Any, near: Any, huge: float, slack: Array) -> Any:
    """Which pairs miss their level at the next state, and which are broken now; fills in `slack`.

    Any unit normal gives a lower bound on a gap. Within the step an integrator's relative position
    stays in the hull of two corners of today's triangle and of the next position, so the distance
    holds throughout if that one is beyond today's plane too.
    """
    pairs, gaps, normals, _, levels = near
    dim = len(g.axes)
    corners, normal, face = np.empty((3, dim)), np.empty(dim), np.empty(4, np.int8)
    missed, broken = np.empty(len(pairs), np.int64), np.empty(len(pairs), np.int64)
    misses = breaks = 0
    for t in range(len(pairs)):
        i, j = pairs[t, 0], pairs[t, 1]
        times = _times(g, after, i, j)
        shift, loss, _, _ = _loss(g, i, j, times)
        if g.exact and _is_still(now[0][i], after[0][i]) and _is_still(now[1][j], after[1][j]):
            miss = levels[t] - gaps[t] + shift + loss
        else:
            margin = _margin(g, now, after, i, j, times)
            miss = levels[t] + margin - _gap(g, after, i, j, times, normals[t], shift, loss)
            if not miss <= 0:
                _aim(g, after, i, j, times, corners, normal, face)
                miss = levels[t] + margin - _gap(g, after, i, j, times, normal, shift, loss)
                crossing = g.widths[j] + margin - _along(g, after, i, j, normals[t])[0]
                if gaps[t] >= 0 and crossing > miss:
                    miss = crossing
        if not miss <= 0:
            slack[i // g.count] = max(slack[i // g.count], miss if miss < huge else huge)
            missed[misses], misses = t, misses + 1
        if gaps[t] < 0:
            broken[breaks], breaks = t, breaks + 1
    return missed[:misses], broken[:breaks]


@compiled
def ranges(g: Any, now: Array, after: Array, weights: Array, bounds: Array, searched: Array) -> Any:
    """How far each agent must look for partners, or nothing if `searched` already covers that.

    No corner, now or after the step, is further than this from the agent's share of Δp. `bounds`
    (B, 2) has the largest speed and width among a swarm's obstacles. Among agents, only motion
    relative to the flock counts, if that is less.
    """
    dim, count = len(g.axes), g.count
    needed, frames, covered = np.empty(len(now)), np.zeros((2, dim + 1)), len(searched) > 0
    skins = np.empty(len(bounds))
    for swarm in range(len(bounds)):
        first, fastest = swarm * count, bounds[swarm, 0]
        if g.momentum and g.mutual:
            _frame(g, now, weights, first, frames[0])
            _frame(g, after, weights, first, frames[1])
        total = 0.0
        for i in range(first, first + count):
            travel = _change(now[i], after[i], 0, dim)
            spread = time = speed = 0.0
            if g.momentum:
                speed = _size(after[i], dim, 2 * dim) + fastest
                aside = _delay(g.slowness[i], bounds[swarm, 1], fastest)
                time = _time(g, i, speed * speed) + aside
                spread = _spread(g, now[i], i, frames[0], fastest, aside)
                growth = _spread(g, after[i], i, frames[1], fastest, aside) - spread
                travel, spread = travel + max(growth, 0.0), 2 * spread
            total += travel if weights[i] > 0 and travel < np.inf else 0.0
            worst = g.shift + _boosted(g, speed * speed, time, fastest)[0]
            reach = travel + spread + worst + 3 * _rounding(g, now[i], after[i], time, i)
            needed[i] = -1.0 if weights[i] == 0 else reach if reach < 1e150 else 1e150
            covered = covered and needed[i] <= searched[i]
        # Room for the corrections, which are of the size of the swarm's typical move.
        skins[swarm] = total / count
    if covered:
        return needed[:0]
    for swarm in range(len(bounds)):
        for i in range(swarm * count, (swarm + 1) * count):
            if needed[i] >= 0:
                needed[i] = max(needed[i] + skins[swarm], searched[i] if len(searched) else 0.0)
    return needed


@helper
def _time(g: Any, i: int, square: float) -> float:
    """τ, for the squared speed."""
    return np.sqrt(g.slowness[i] ** 2 * square + g.lag**2)


@helper
def _delay(slowness: float, width: float, speed: float) -> float:
    return min(2 * np.sqrt(width * slowness), 4 * slowness * speed)


@helper
def _times(g: Any, instant: Any, i: int, j: int) -> tuple[float, float, float, float, float]:
    """Both ends' τ and squared speeds, and the delay. Against an obstacle, in its frame."""
    if not g.momentum:
        return 1.0, 1.0, 0.0, 0.0, 0.0
    dim, own, theirs = len(g.axes), 0.0, 0.0
    for k in range(dim, 2 * dim):
        own += (instant[0][i, k] - (0 if g.mutual else instant[1][j, k])) ** 2
        theirs += instant[1][j, k] ** 2
    if g.mutual:
        return _time(g, i, own), _time(g, j, theirs), own, theirs, 0.0
    return _time(g, i, own), 0.0, own, theirs, _delay(g.slowness[i], g.widths[j], np.sqrt(theirs))


@helper
def _along(g: Any, instant: Any, i: int, j: int, normal: Array) -> tuple[float, float, float]:
    """n·Δp, and n·v of both ends."""
    dim, distance, own, theirs = len(g.axes), 0.0, 0.0, 0.0
    for k in range(dim):
        distance += normal[k] * (instant[0][i, k] - instant[1][j, k])
        if g.momentum:
            own += normal[k] * instant[0][i, dim + k]
            theirs += normal[k] * instant[1][j, dim + k]
    return distance, own, theirs


@helper
def _corner_times(g: Any, times: Any) -> tuple[float, float, float]:
    """The time of both ends at the second corner, and of each at the third."""
    if g.mutual:
        return min(times[0], times[1]), times[0], times[1]
    return times[0] + times[4], times[0] + times[4], times[0] + times[4]


@helper
def _gap(
    g: Any, instant: Any, i: int, j: int, times: Any, normal: Array, shift: float, loss: float
) -> float:
    """The gap along `normal`, if all corners lose `shift`, and the later ones `loss` too."""
    distance, own, theirs = _along(g, instant, i, j, normal)
    shared, own_time, their_time = _corner_times(g, times)
    closing = min(shared * (own - theirs), own_time * own - their_time * theirs) - loss
    height = distance - shift + (0.0 if closing > 0 else closing)
    return (0.0 if height < 0 and len(g.walls) == 0 else height) - g.widths[j]


@helper
def _aim(
    g: Any, instant: Any, i: int, j: int, times: Any, corners: Array, normal: Array, face: Array
) -> float:
    """Point `normal` at the triangle's closest point, and put the corners of its face in `face`.

    On a segment, returns how far along it that point is, from 0 to 1.
    """
    dim, own, theirs = len(g.axes), instant[0][i], instant[1][j]
    shared, own_time, their_time = _corner_times(g, times)
    for k in range(dim):
        corners[0, k] = normal[k] = own[k] - theirs[k]
        if g.momentum:
            corners[1, k] = corners[0, k] + shared * (own[dim + k] - theirs[dim + k])
            corners[2, k] = corners[0, k] + own_time * own[dim + k] - their_time * theirs[dim + k]
    face[0] = face[1] = face[2] = 0
    if len(g.walls):
        for k in range(dim):
            normal[k] = g.walls[j, k]
        face[0] = face[1] = face[2] = _along(g, instant, i, j, normal)[1] < 0
        return face[0]
    share = _closest(g, corners, normal, face) if g.momentum else 0.0
    if share < 0:
        # The paths cross, and only braking along the line between the two can help.
        face[0], face[1], face[2], share = 0, 0, 0, 1.0
        for k in range(dim):
            normal[k] = corners[0, k]
    size = _size(normal, 0, dim)
    if size == 0:
        # On one spot, each moves to its own place in an irregular pattern, so that all can part.
        for k in range(dim):
            step = np.sqrt(2.0 + k + (k + 2) // 4 + np.sqrt(5.0))
            normal[k] = (i % g.count + 1) * step % 1 - (
                (j % g.count + 1) * step % 1 if g.mutual else 0.5
            )
        size = _size(normal, 0, dim)
    for k in range(dim):
        normal[k] /= size
    return share


@helper
def _closest(g: Any, corners: Array, point: Array, face: Array) -> float:
    """Find the point closest to 0; return its share of the last edge, or −1 without a direction."""
    dim, best, largest, share = len(g.axes), np.inf, 0.0, 0.0
    for a in range(3 if g.mutual else 1):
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
    if g.mutual and face[0] != face[1]:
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
def _margin(g: Any, now: Any, after: Any, i: int, j: int, times: Any) -> float:
    """What rounding can do to a gap: at both ends, in the width, and in the reported level."""
    own = _rounding(g, now[0][i], after[0][i], times[0] + times[4], i)
    theirs = _rounding(g, now[1][j], after[1][j], times[1], j if g.mutual else i)
    return own + theirs + 4 * g.eps * (g.widths[j] + g.cap)


@helper
def _rounding(g: Any, now: Array, after: Array, time: float, agent: int) -> float:
    """One end's part. An error in v moves the reach τ·v by at most 2τ times itself."""
    dim = len(g.axes)
    error = _size(after, 0, dim) + _CHANGE_ROUNDING * _change(now, after, 0, dim)
    if g.momentum:
        own = 2 * _size(after, dim, 2 * dim) + _CHANGE_ROUNDING * _change(now, after, dim, 2 * dim)
        error += 2 * time * (own + (g.derived[agent] if len(g.derived) else 0.0))
    return g.eps * error


@helper
def _loss(g: Any, i: int, j: int, times: Any) -> tuple[float, float, float, float]:
    """What disturbances can take from all corners, and from later ones, with its slopes in |v|²/2."""
    shift = g.shift * (1 + g.mutual) + g.their_shift
    if g.boost + g.boost_per_speed == 0:
        return shift, 0.0, 0.0, 0.0
    frame = 0.0 if g.mutual else np.sqrt(times[3])
    own, on_time, on_own = _boosted(g, times[2], times[0] + times[4], frame)
    on_own += on_time * g.slowness[i] ** 2 / times[0]
    if not g.mutual:
        return shift, own, on_own, 0.0
    theirs, on_time, on_theirs = _boosted(g, times[3], times[1], 0.0)
    return shift, own + theirs, on_own, on_theirs + on_time * g.slowness[j] ** 2 / times[1]


@helper
def _boosted(g: Any, square: float, time: float, frame: float) -> tuple[float, float, float]:
    """One end's `Pairs.loss`, with its slopes in τ and in |v|²/2."""
    if g.boost + g.boost_per_speed == 0:
        return 0.0, 0.0, 0.0
    speed = np.sqrt(square + (g.boost + g.boost_per_speed * g.cap / g.lag) ** 2)
    boost = g.boost + 2 * g.boost_per_speed * (speed + frame)
    longer = time + g.most_slowness * (speed + boost)
    on_speed = 2 * g.boost_per_speed * (longer + g.most_slowness * boost) + g.most_slowness * boost
    return boost * longer, boost, on_speed / speed


@helper
def _frame(g: Any, motions: Array, weights: Array, first: int, frame: Array) -> None:
    """The flock's mean velocity, then its τ; or zeros, if its agents are nearer to rest."""
    dim, present, moving, apart = len(g.axes), 0, 0.0, 0.0
    frame[:] = 0.0
    for i in range(first, first + g.count):
        if weights[i] > 0:
            present, moving = present + 1, moving + _size(motions[i], dim, 2 * dim) ** 2
            frame[dim] += g.slowness[i]
            for k in range(dim):
                frame[k] += motions[i, dim + k]
    for k in range(dim + 1):
        frame[k] /= present
    square = _size(frame, 0, dim) ** 2
    frame[dim], apart = np.sqrt(frame[dim] ** 2 * square + g.lag**2), moving - present * square
    if not apart < moving / 2:
        frame[:] = 0.0


@helper
def _spread(g: Any, motion: Array, i: int, frame: Array, fastest: float, aside: float) -> float:
    """An agent's share of how far a later corner can be from the first."""
    dim, slip, stop = len(g.axes), 0.0, 0.0
    time = _time(g, i, (_size(motion, dim, 2 * dim) + fastest) ** 2) + aside
    for k in range(dim):
        slip += (time * (motion[dim + k] - frame[k])) ** 2
        stop += (time * motion[dim + k] - frame[dim] * frame[k]) ** 2
    return np.sqrt(max(slip, stop)) + time * fastest


@helper
def _size(vector: Array, first: int, last: int) -> float:
    square = 0.0
    for k in range(first, last):
        square += vector[k] ** 2
    return np.sqrt(square)


@helper
def _change(before: Array, after: Array, first: int, last: int) -> float:
    square = 0.0
    for k in range(first, last):
        square += (after[k] - before[k]) ** 2
    return np.sqrt(square)


@helper
def _is_still(before: Array, after: Array) -> bool:
    still = True
    for k in range(len(before)):
        still &= before[k] == after[k]
    return still
