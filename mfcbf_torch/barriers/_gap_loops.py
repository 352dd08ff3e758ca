"""Measures the gaps of all near pairs, makes their rows and checks them, in compiled loops."""

from typing import Any

import numpy as np

from .._compiled import Array, compiled, helper
from .._rows import KEPT, SOFT, WANTED
from ._gap_pair import (
    aim,
    along,
    boosted,
    delay,
    distance_between,
    disturbed_loss,
    end_rounding,
    gap_along,
    norm,
    pair_times,
    rounding_margin,
    stopping_time,
)


@compiled
def measure(g: Any, now: Any, pairs: Array) -> Any:
    """Each pair's gap, normal, face and level; and each swarm's H, with its pair or −1."""
    count, dim, swarms = len(pairs), len(g.axes), len(now[0]) // g.count
    gaps, normals, faces = np.empty(count), np.empty((count, dim)), np.empty((count, 4), np.int8)
    levels, corners = np.empty(count), np.empty((3, dim))
    least, worst = np.full(swarms, g.cap), np.full(swarms, -1)
    for t in range(count):
        i, j = pairs[t, 0], pairs[t, 1]
        times = pair_times(g, now, i, j)
        faces[t, 3] = g.mutual and times[1] < times[0]
        aim(g, now, i, j, times, corners, normals[t], faces[t])
        gaps[t] = gap_along(g, now, i, j, times, normals[t], 0.0, 0.0)
        levels[t], swarm = min(gaps[t], g.cap) * g.decay, i // g.count if swarms > 1 else 0
        if gaps[t] < least[swarm]:
            least[swarm], worst[swarm] = gaps[t], t
    return (pairs, gaps, normals, faces, levels), least, worst


@compiled
def rows(
    g: Any, now: Any, after: Any, gain: Array, control: Array, near: Any, marks: Any, soft: bool
) -> Any:
    """For each corner of each pair, n·corner ≥ width + level at the next state, linearised.

    `marks` says which agents are turning, and so get a moving obstacle's next gap itself as its
    second row, and which corners have a row. A pair's corners mostly move together, so one gets a
    row, for good, only once it is the lowest and within `g.nearly` of its level. The last result
    has each row's slot: 4·pair + corner, where corner 3 is the second one on the partner's τ.
    """
    (pairs, gaps, normals, _, levels), (turning, listed) = near, marks
    dim, controls = len(g.axes), control.shape[1]
    per_pair = 1 + g.momentum * (1 + g.mutual)
    count = len(pairs) * per_pair
    ends, slopes = np.empty((count, 2), np.int64), np.empty((count, 2, controls))
    bounds, tolerances = np.empty(count), np.empty(count)
    ranks, keys, slots = (
        np.empty(count, np.int8),
        np.empty(count, np.int64),
        np.empty(count, np.int64),
    )
    corners, turned, face = np.empty((3, dim)), np.empty(dim), np.empty(4, np.int8)
    effects, r = np.zeros((2, 3, controls)), 0
    for t in range(len(pairs)):
        i, j = pairs[t, 0], pairs[t, 1]
        times = pair_times(g, after, i, j)
        margin, (shift, loss, on_own, on_theirs) = (
            rounding_margin(g, now, after, i, j, times),
            disturbed_loss(g, i, j, times),
        )
        level = min(levels[t] + g.parting, 0.0) if gaps[t] < 0 else levels[t]
        passing = not g.mutual and times[3] > 0
        turns = passing and turning[i]
        distance, own_speed, their_speed = along(g, after, i, j, normals[t])
        has_effects = False
        # τ grows by this with |v|²/2.
        own_growth = g.slowness[i] ** 2 / times[0]
        their_growth = g.slowness[j] ** 2 / times[1] if g.mutual else 0.0
        # The second corner's τ may be either end's, as it is at least the smaller. It binds only if
        # one end chases the other and is the slower, so the chaser's keeps the row smooth.
        chased = g.mutual and own_speed * their_speed > 0
        clock = int(their_speed > 0 if chased else g.mutual and times[1] < times[0])
        third_is_lower = times[0] * own_speed - times[1] * their_speed <= times[clock] * (
            own_speed - their_speed
        )
        for corner in range(per_pair):
            own_time = their_time = own_bend = their_bend = 0.0
            if corner == 1:
                share = 1.0
                if turns:
                    share = aim(g, after, i, j, times, corners, turned, face)
                    distance, own_speed, their_speed = along(g, after, i, j, turned)
                    has_effects = False
                own_time = their_time = share * (times[clock] + times[4])
                own_bend = 0.0 if clock else share * own_growth * (own_speed - their_speed)
                their_bend = their_growth * (own_speed - their_speed) if clock else 0.0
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
            wanted = g.widths[j] + (min(level, 0.0) if turns and corner == 0 else level) + margin
            lowest = height - wanted <= (0.0 if corner == 0 and g.momentum else g.nearly)
            if corner and g.mutual:
                lowest &= (corner == 2) == third_is_lower
            if not (lowest or listed[t, corner]):
                continue
            if not has_effects:
                _effects(g, after, i, j, turned if turns and corner else normals[t], gain, effects)
            listed[t, corner], has_effects, reached, size = True, True, 0.0, 0.0
            ends[r, 0], ends[r, 1] = i, j if g.mutual else i
            for end in range(2):
                sign, time = (1.0, own_time) if end == 0 else (-1.0, their_time)
                bend = own_bend if end == 0 else their_bend
                for c in range(controls):
                    slope = sign * (effects[end, 0, c] + time * effects[end, 1, c])
                    slopes[r, end, c] = slope + bend * effects[end, 2, c]
                    reached += slopes[r, end, c] * control[ends[r, end], c]
                    size += abs(slopes[r, end, c] * control[ends[r, end], c])
            tolerances[r] = margin + g.accuracy * (g.cap + size)
            bounds[r] = reached + wanted + tolerances[r] - height
            ranks[r] = SOFT if soft else WANTED if gaps[t] < 0 or passing else KEPT
            keys[r], slots[r] = (
                (i * len(g.widths) + j) * 3 + corner,
                4 * t + (3 if corner == 1 and clock else corner),
            )
            r += abs(bounds[r]) < np.inf  # if the step overflows, the check will say so
    return (ends[:r], slopes[:r], bounds[:r], tolerances[:r], ranks[:r], keys[:r]), slots[:r]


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
                on_position += normal[k] * gain[which, c, k]
                if g.momentum:
                    velocity = after[0][agent, dim + k] - (0 if g.mutual else after[1][j, dim + k])
                    on_velocity += normal[k] * gain[which, c, dim + k]
                    on_speed += velocity * gain[which, c, dim + k]
            out[end, 0, c], out[end, 1, c], out[end, 2, c] = on_position, on_velocity, on_speed


@compiled
def check(g: Any, now: Any, after: Any, near: Any, huge: float) -> Any:
    """Each swarm's slack, the agents of gaps that miss their level, and those of broken ones.

    Any unit normal gives a lower bound on a gap. Within the step an integrator's relative position
    stays in the hull of two corners of today's triangle and of the next position, so the distance
    holds throughout if that one is beyond today's plane too.
    """
    pairs, gaps, normals, _, levels = near
    dim = len(g.axes)
    corners, normal, face = np.empty((3, dim)), np.empty(dim), np.empty(4, np.int8)
    slack, missed, broken = (
        np.zeros(len(now[0]) // g.count),
        np.empty_like(pairs),
        np.empty_like(pairs),
    )
    misses = breaks = 0
    for t in range(len(pairs)):
        i, j = pairs[t, 0], pairs[t, 1]
        times = pair_times(g, after, i, j)
        shift, loss, _, _ = disturbed_loss(g, i, j, times)
        if g.exact and _is_still(now[0][i], after[0][i]) and _is_still(now[1][j], after[1][j]):
            miss = levels[t] - gaps[t] + shift + loss
        else:
            margin = rounding_margin(g, now, after, i, j, times)
            miss = levels[t] + margin - gap_along(g, after, i, j, times, normals[t], shift, loss)
            if not miss <= 0:
                aim(g, after, i, j, times, corners, normal, face)
                miss = levels[t] + margin - gap_along(g, after, i, j, times, normal, shift, loss)
                crossing = g.widths[j] + margin - along(g, after, i, j, normals[t])[0]
                if gaps[t] >= 0 and crossing > miss:
                    miss = crossing
        if not miss <= 0:
            slack[i // g.count] = max(slack[i // g.count], miss if miss < huge else huge)
            missed[misses, 0], missed[misses, 1], misses = i, j if g.mutual else i, misses + 1
        if gaps[t] < 0:
            broken[breaks, 0], broken[breaks, 1], breaks = i, j if g.mutual else i, breaks + 1
    return slack, missed[:misses], broken[:breaks]


@compiled
def ranges(g: Any, now: Array, after: Array, weights: Array, bounds: Array, searched: Array) -> Any:
    """How far each agent must look for partners, or nothing if `searched` already covers that.

    A partner beyond that has a gap above the cap, and rows that the step cannot close. `bounds`
    (B, 2) has the largest speed and width among a swarm's obstacles. Among agents, each covers half
    of the way, and only motion relative to the flock counts, if that is less.
    """
    dim, count, share = len(g.axes), g.count, 0.5 if g.mutual else 1.0
    needed, travels, frames = np.empty(len(now)), np.empty(count), np.zeros((2, dim + 1))
    covered = len(searched) > 0
    for swarm in range(len(bounds)):
        first, fastest, total = swarm * count, bounds[swarm, 0], 0.0
        if g.momentum and g.mutual:
            _frame(g, now, weights, first, frames[0])
            _frame(g, after, weights, first, frames[1])
        for i in range(first, first + count):
            travel = distance_between(now[i], after[i], 0, dim)
            spread = time = speed = 0.0
            if g.momentum:
                speed = norm(after[i], dim, 2 * dim) + fastest
                aside = delay(g.slowness[i], bounds[swarm, 1], fastest)
                time = stopping_time(g, i, speed * speed) + aside
                spread = _spread(g, now[i], i, frames[0], fastest, aside)
                travel += _spread(g, after[i], i, frames[1], fastest, aside)
            worst = g.shift + boosted(g, speed * speed, time, fastest)[0]
            step = travel + worst + 3 * end_rounding(g, now[i], after[i], time, i)
            reach = spread + step + share * g.cap * g.decay
            reach = max(reach, spread + share * g.cap) if reach < 1e150 else 1e150
            needed[i], travels[i - first] = reach if weights[i] > 0 else -1.0, travel
            covered = covered and needed[i] <= searched[i]
            total += travel if weights[i] > 0 and travel < np.inf else 0.0
        # Leave room for a correction to push a slow agent as fast as the others go.
        for i in range(first, first + count):
            if needed[i] >= 0:
                spare = (
                    max(1.25 * total / count - travels[i - first], 0.0)
                    if needed[i] < 1e150
                    else 0.0
                )
                needed[i] = max(needed[i] + spare, searched[i] if len(searched) else 0.0)
    return needed[:0] if covered else needed


@helper
def _frame(g: Any, motions: Array, weights: Array, first: int, frame: Array) -> None:
    """The flock's mean velocity, then its τ; or zeros, if its agents are nearer to rest."""
    dim, present, moving, apart = len(g.axes), 0, 0.0, 0.0
    frame[:] = 0.0
    for i in range(first, first + g.count):
        if weights[i] > 0:
            present, moving = present + 1, moving + norm(motions[i], dim, 2 * dim) ** 2
            frame[dim] += g.slowness[i]
            for k in range(dim):
                frame[k] += motions[i, dim + k]
    for k in range(dim + 1):
        frame[k] /= present
    square = norm(frame, 0, dim) ** 2
    frame[dim], apart = np.sqrt(frame[dim] ** 2 * square + g.lag**2), moving - present * square
    if not apart < moving / 2:
        frame[:] = 0.0


@helper
def _spread(g: Any, motion: Array, i: int, frame: Array, fastest: float, aside: float) -> float:
    """An agent's share of how far a later corner can be from the first."""
    dim, slip, stop = len(g.axes), 0.0, 0.0
    time = stopping_time(g, i, (norm(motion, dim, 2 * dim) + fastest) ** 2) + aside
    for k in range(dim):
        slip += (time * (motion[dim + k] - frame[k])) ** 2
        stop += (time * motion[dim + k] - frame[dim] * frame[k]) ** 2
    return np.sqrt(max(slip, stop)) + time * fastest


@helper
def _is_still(before: Array, after: Array) -> bool:
    still = True
    for k in range(len(before)):
        still &= before[k] == after[k]
    return still
