"""Barriers that protect every agent. H is the least of many gaps, and each keeps its own decay.

A *gap* is the room between an agent and a partner (another agent, an obstacle or a wall) that is
left if they brake. An agent at velocity v that brakes at the rate a stops at p + τv, with
τ = √((|v|/a)² + dt²)/2. Comparing two braking agents at equal times, their relative position stays
in the triangle with the corners

    Δp,    Δp + min(τ_i, τ_j)·Δv,    Δp + τ_i v_i − τ_j v_j,

and the gap is that triangle's distance from 0, less the width to keep. Against an obstacle the
triangle is a segment, and without momentum a point. Braking keeps each stopping point where it is,
so the next triangle lies within this one, and no gap shrinks.

Gaps count only up to a cap, which lets distant partners be ignored without any error.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._checks import optional, positive_number
from .._numerics import by_agent, compiled_module, filled
from ._degree import Degree
from .base import Alpha, BuiltIn
from .scene import Scene

# The share of the limits that braking counts on. The rest is left for steering and conflicts.
_BRAKING_SHARE = 0.5
# A broken gap decays towards this share of the cap, not towards 0, and so closes in finite time.
_PARTING_SHARE = 0.1
# A swarm may have this many near pairs, or this many for each agent if that is more.
MOST_PAIRS, MOST_PAIRS_PER_AGENT = 500_000, 50


class GapBarrier(BuiltIn):
    _checks: ClassVar = BuiltIn._checks | {"braking": optional(positive_number)}

    def __init__(
        self, scale: float, alpha: Alpha, against: str | None, soft: bool, braking: float | None
    ) -> None:
        super().__init__(alpha, against=against, soft=soft, scale=scale)
        self.braking = braking


class Partners(NamedTuple):
    """K things that agents keep away from, in float64 on the CPU.

    Attributes:
        motions: (K, p) or (K, 2p), like the agents'.
        widths: (K,), the distance to keep from each.
        weights: (K,), 0 for those who are absent. None for walls, which all swarms share.
        walls: (K, p), inward normals; empty for anything but walls.
    """

    motions: Tensor
    widths: Tensor
    weights: np.ndarray | None
    walls: np.ndarray


class Geometry(NamedTuple):
    """What the compiled loops need to know about one barrier in one call.

    Attributes:
        axes: one entry for each coordinate of position, so that their number is compiled in.
        mutual: whether the partners are the agents themselves.
        slowness: 1/2a, (B·n,).
        lag: τ at rest.
        exact, eps, derived: whether the step is taken in float64, the call's machine epsilon, and
            `Plant.velocity_rounding` or nothing.
        shift, their_shift: how far disturbances can move an agent, and an obstacle, in one step.
        boost, boost_per_speed: `Plant.velocity_error` over one step.
        decay: the share of a gap that must be left after a step, or 1 if that is not one number.
        parting: how much more than its decay a broken gap gains in one step.
        nearly: how near to its level a corner must be to get a row.
    """

    axes: tuple[int, ...]
    count: int  # type: ignore[assignment]  # hides tuple.count
    mutual: bool
    momentum: bool
    cap: float
    widths: np.ndarray
    walls: np.ndarray
    slowness: np.ndarray
    most_slowness: float
    lag: float
    exact: bool
    eps: float
    derived: np.ndarray
    accuracy: float
    shift: float
    their_shift: float
    boost: float
    boost_per_speed: float
    decay: float
    parting: float
    nearly: float


class Partnering(ABC):
    """Says who an agent's partners are. Without any of its own, they are the other agents."""

    def __init__(self, barrier: Any) -> None:
        self.barrier, self.name, self._degree = barrier, type(barrier).__name__, Degree()

    @abstractmethod
    def partners(self, scene: Scene, momentum: bool, elapsed: float) -> Partners | None:
        """The partners, `elapsed` after the scene."""

    def cap(self) -> float:
        return self.barrier.scale

    def has_momentum(self, scene: Scene) -> bool:
        return self._degree.momentum(self.name, scene)

    def geometry(self, scene: Scene, momentum: bool, partners: Partners | None) -> Geometry:
        plant, limits, dt, _, _, accuracy = scene.setting
        (swarms, count), dim, cap = scene.weights.shape, plant.position_dim or 0, self.cap()
        slowness, derived = filled(0, swarms * count), None
        shifts = boosts = 0.0, 0.0
        if momentum:
            braking = self.barrier.braking or _BRAKING_SHARE * limits.authority(plant.braking_axes)
            # Limits that allow no braking at all leave nothing to plan for; the check still holds.
            each = np.divide(
                0.5, braking, out=np.zeros((swarms, count)), where=np.greater(braking, 0)
            )
            slowness = each.ravel()
        if dt is not None:
            if momentum:
                with torch.no_grad():
                    derived = plant.velocity_rounding(scene.s, scene.x)
            if (bounds := scene.disturbances) is not None:
                own, theirs = (dt * float(np.linalg.norm(bound[:dim])) for bound in bounds)
                shifts = own, theirs
                if momentum and bounds[0].any():
                    boosts = plant.velocity_error(dt * bounds[0])
        alpha = self.barrier.alpha
        rate = alpha.constant_rate
        decay = math.exp(-(rate or alpha.initial_rate) * (dt or 0))
        return Geometry(
            (0,) * dim,
            count,
            partners is None,
            momentum,
            cap,
            filled(cap, swarms * count) if partners is None else partners.widths.detach().numpy(),
            filled(0, 0, dim) if partners is None else partners.walls,
            slowness,
            float(slowness.max()) if any(boosts) else 0.0,
            self.barrier.lookahead if dt is None else dt / 2,
            plant.exact,
            torch.finfo(scene.x.dtype).eps,
            filled(0, 0) if derived is None else by_agent(derived),
            accuracy,
            *shifts,
            *boosts,
            1.0 if rate is None else decay,
            _PARTING_SHARE * cap * (1 - decay),
            # Curved rows are made again in each round, which adds those that have come near.
            cap / 2 if momentum else math.inf,
        )

    def near_pairs(
        self, g: Geometry, own: np.ndarray, reach: np.ndarray, theirs: Partners | None, room: Any
    ) -> np.ndarray:
        """(T, 2), each agent and partner whose gap is below the agents' `reach` plus `room`.

        `reach` (B·n,) is negative for absent agents. `room` is a number or (K,).
        """
        if theirs is not None and theirs.weights is None:
            offsets = (theirs.motions.detach().numpy()[:, : len(g.axes)] * g.walls).sum(1) + room
            near = own[:, : len(g.axes)] @ g.walls.T - offsets <= reach[:, None]
            return np.ascontiguousarray(np.argwhere(near & (reach >= 0)[:, None]))
        if theirs is None:
            partners, their_reach, room = own, reach, g.cap + room
        else:
            partners = theirs.motions.detach().numpy()
            assert theirs.weights is not None
            their_reach = np.where(theirs.weights, g.widths + room, -1.0)
            room = 0.0
        threads, swarms = compiled_module("_compiled"), len(own) // g.count
        most = max(MOST_PAIRS, MOST_PAIRS_PER_AGENT * g.count)
        shares = threads.run_shares(
            compiled_module("barriers._neighbours").overlaps,
            min(swarms, threads.thread_count(100 * len(own))),
            *(g.axes, swarms, g.mutual, most, room, own, reach, partners, their_reach),
        )
        if (crowded := max(swarm for _, swarm in shares)) >= 0:
            raise ValueError(
                f"{self.name} takes at most {most:,} near pairs in a swarm of {g.count:,}, got more"
                f"{f' in swarm {crowded}' if swarms > 1 else ''}. Spread the agents out, or limit "
                "their speed and controls"
            )
        return shares[0][0] if len(shares) == 1 else np.concatenate([pairs for pairs, _ in shares])


def on_host(motions: Tensor) -> Tensor:
    """(B, n, ·) as (B·n, ·) in float64 on the CPU, differentiably."""
    return motions.flatten(0, 1).to("cpu", torch.float64)
