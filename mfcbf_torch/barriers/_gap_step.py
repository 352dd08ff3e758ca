"""With `dt` set: each gap at the next state is at least its decayed value now.

The rows fix each gap's normal n now, and ask for every corner's distance along it. Since
|d| ≥ n·d, that is sufficient, and it also keeps the path between the samples on the safe side.
Between moving obstacles such rows can conflict although a swerve is safe. An agent in that
position gets the exact, non-convex condition instead.
"""

import copy
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._numerics import by_agent, compiled_module, deferred, filled, from_host, pullback
from .._rows import Graph, SparseRows
from ._gap_formulas import Pairs, kept_share
from ._gaps import Partnering, on_host
from .condition import HUGE_MISS, Adjoint, Braking, Condition, Verdict
from .scene import Move, Scene


class _Near(NamedTuple):
    """T near pairs, as measured now, with the level that each gap must keep."""

    pairs: np.ndarray
    gaps: np.ndarray
    normals: np.ndarray
    faces: np.ndarray
    levels: np.ndarray


class GapStep(Condition, Adjoint):
    def __init__(self, rule: Partnering, scene: Scene) -> None:
        plant, self.dt = scene.setting.plant, scene.setting.dt or 0.0
        self.rule, self.scene, self.soft = rule, scene, rule.barrier.soft
        momentum, self._loops = rule.has_momentum(scene), compiled_module("barriers._gap_loops")
        self._matrices = plant.matrices(self.dt)
        self.curved = momentum or self._matrices is None
        self._partners = self._next_partners = rule.partners(scene, momentum, 0.0)
        if scene.others is not None and scene.others.rates is not None:
            self._next_partners = rule.partners(scene, momentum, self.dt)
        self.g = rule.geometry(scene, momentum, self._partners)
        self._motion = scene.x
        if self._matrices is None:
            self._motion = plant.motion(
                scene.s, scene.x.double() if plant.exact else scene.x, momentum
            )
        own = by_agent(self._motion)
        self._now = own, own if self._partners is None else self._partners.motions.detach().numpy()
        self._coasted = own @ self._matrices[0] if self._matrices and momentum else own
        self._weights, self._searched = by_agent(scene.weights), filled(0, 0)
        self._latest: tuple[Move, tuple[np.ndarray, np.ndarray]] | None = None
        self._value: Tensor | None = None
        self._near: _Near
        self._listed: np.ndarray
        self._turning = np.zeros(len(own), bool)
        self._obstacle_bounds, self._room = self._bound_obstacles()

    def value(self) -> Tensor:
        if not len(self._searched):
            self._cover(self._now[0])
        near, worst, like = self._near, self._worst, self.scene.x

        def least(motion: Tensor, *partners: Tensor) -> Tensor:
            swarms = np.flatnonzero(worst >= 0)
            gaps = self._gaps(near, worst[swarms], motion, *partners)[1]
            capped = gaps.new_full((len(like),), self.g.cap)
            return capped.index_copy(0, torch.from_numpy(swarms), gaps).to(like)

        inputs = (self._motion, *(self._partners or ())[:2])
        own = deferred(least, from_host(self._least, like), *inputs)
        self._value = self.scene.setting.shards.min(own)
        return self._value

    def rows(self, move: Move) -> SparseRows:
        after = self._after(move)
        if self._matrices is None:
            gains = by_agent(move.motion(self.g.momentum)[1].mT)
        else:
            gains = self._matrices[1][None]
        marks = self._turning, self._listed
        arguments = self._now, after, gains, move.array, tuple(self._near), marks, self.soft
        rows, slots = self._loops.rows(self.g, *arguments)
        self._rowed = self._near, slots, after
        return SparseRows(*rows)

    def covers(self, move: Move) -> bool:
        self._rowed = *self._rowed[:2], self._after(move)
        return self._near is self._rowed[0]

    def loosen(self, agents: np.ndarray) -> np.ndarray:
        moving = self.g.momentum and self._obstacle_bounds[:, 0].any()
        agents = agents[~self._turning[agents]] if moving else agents[:0]
        self._turning[agents] = True
        return agents

    def check(self, move: Move) -> Verdict:
        after, shards = self._after(move), self.scene.setting.shards
        slack, *agents = self._loops.check(self.g, self._now, after, tuple(self._near), HUGE_MISS)
        if shards.active:
            slack = shards.max(torch.as_tensor(slack, device=self.scene.x.device)).numpy(force=True)
        return Verdict(slack, *agents)

    def differentiable(self) -> bool:
        inputs = (self._motion, *(self._next_partners or ())[:2])
        return self.g.decay == 1 or any(t.requires_grad for t in inputs)

    def graph(self, move: Move, chosen: np.ndarray | None) -> Graph:
        assert chosen is not None
        g, dim, (near, slots, _) = self.g, len(self.g.axes), self._rowed
        which, corners = np.divmod(slots[chosen], 4)
        pairs, gaps, normals = self._gaps(near, which, self._motion, *(self._partners or ())[:2])
        levels = self._levels(gaps, pairs.pairs)
        levels = torch.where(gaps < 0, (levels + g.parting).clamp_max(0), levels)

        control = on_host(move.control)
        if self._matrices is None:
            motion, gain = map(on_host, move.motion(g.momentum))
        else:
            coasting, gain = map(torch.from_numpy, self._matrices)
            motion = on_host(self._motion) @ coasting + control @ gain
        ends = pairs.ends(motion, self._next_partners and self._next_partners.motions)
        turned = self._turning[pairs.pairs[:, 0]] & self._now[1][pairs.pairs[:, 1], dim:].any(1)
        levels = torch.where(torch.from_numpy(turned & (corners == 0)), levels.clamp_max(0), levels)
        later = self._later(pairs, move) if turned.any() else None

        def next_heights(ends: Tensor) -> tuple[Tensor]:
            heights = pairs.heights(ends, normals, corners)
            if later is not None:
                heights = torch.where(
                    torch.from_numpy(turned & (corners > 0)), later.gaps(ends)[0], heights
                )
            return (heights - pairs.loss(ends, corners),)

        (heights,), (on_ends,) = pullback(next_heights, (ends,))
        agents = pairs.indices if g.mutual else pairs.indices[:, :1].expand(-1, 2)
        if not g.mutual:
            on_ends = on_ends * on_ends.new_tensor([[1], [0]])
        slopes = (
            on_ends @ gain.T if self._matrices else (on_ends.unsqueeze(3) * gain[agents]).sum(2)
        )
        return Graph(slopes, (slopes * control[agents]).sum((1, 2)) + levels - heights)

    def adjoint(self) -> Adjoint | None:
        plain = self._matrices and self.g.decay < 1
        plain = plain and not (self.g.boost or self._turning.any())
        return (
            self
            if plain and not any(t.requires_grad for t in (self._next_partners or ())[:2])
            else None
        )

    def on_control(self, chosen: np.ndarray, directions: np.ndarray) -> np.ndarray:
        assert self._matrices is not None
        on_after = self._pull_back(chosen, directions, np.zeros(len(chosen)), self._coasted[:0])
        return on_after @ self._matrices[1].T

    def on_state(
        self, chosen: np.ndarray, directions: np.ndarray, changes: np.ndarray
    ) -> np.ndarray:
        assert self._matrices is not None
        on_now = np.zeros_like(self._coasted)
        return self._pull_back(chosen, directions, changes, on_now) @ self._matrices[0].T + on_now

    def at(self, scene: Scene) -> Condition:
        twin = copy.copy(self)
        twin.scene, twin._motion = self.scene._replace(x=scene.x), scene.x
        return twin

    def _pull_back(
        self, chosen: np.ndarray, directions: np.ndarray, changes: np.ndarray, on_now: np.ndarray
    ) -> np.ndarray:
        assert self._matrices is not None
        (near, slots, after), on_after = self._rowed, np.zeros_like(self._coasted)
        arguments = self._now, after, self._matrices[1], tuple(near), slots[chosen], directions
        compiled_module("barriers._gap_adjoint").pull_back(
            self.g, *arguments, changes, on_now, on_after
        )
        return on_after

    def braking(self) -> Braking | None:
        """Two agents must both keep their stopping points; otherwise, harder is safe too."""
        if not self.g.momentum:
            return None
        s, x, weights, _, setting = self.scene
        squares = (
            self._motion.to(torch.float64 if self.g.exact else x.dtype)[..., len(self.g.axes) :]
            .square()
            .sum(-1, keepdim=True)
        )
        slowness = from_host(self.g.slowness, squares).view(*weights.shape, 1)
        share = kept_share(squares, slowness, self.dt)
        control = setting.plant.slowing(s, x.to(share.dtype), self.dt, share).to(x.dtype)
        return Braking(-math.inf if self.g.mutual else self.g.slowness.max(), control)

    def _after(self, move: Move) -> tuple[np.ndarray, np.ndarray]:
        """The next instant, with all pairs listed that it concerns."""
        if self._latest is None or self._latest[0] is not move:
            theirs = self._next_partners
            if self._matrices is None:
                own = by_agent(move.motion(self.g.momentum)[0])
            else:
                own = self._coasted + move.array @ self._matrices[1]
            self._cover(own)
            self._latest = move, (own, own if theirs is None else theirs.motions.detach().numpy())
        return self._latest[1]

    def _cover(self, after: np.ndarray) -> None:
        g, own = self.g, self._now[0]
        reach = self._loops.ranges(
            g, own, after, self._weights, self._obstacle_bounds, self._searched
        )
        if not len(reach):
            return
        pairs = self.rule.near_pairs(g, own, reach, self._partners, self._room)
        near, self._least, self._worst = self._loops.measure(g, self._now, pairs)
        listed = np.zeros((len(pairs), 3), bool)
        if len(self._searched) and g.momentum:
            before, now = (some @ [len(g.widths), 1] for some in (self._near.pairs, pairs))
            _, old, new = np.intersect1d(before, now, assume_unique=True, return_indices=True)
            listed[new] = self._listed[old]
        self._near, self._searched, self._listed = _Near(*near), reach, listed
        if g.decay == 1:
            if self._value is None:
                self._value = self.scene.setting.shards.min(from_host(self._least, self.scene.x))
            self._near.levels[:] = (
                self._levels(torch.from_numpy(self._near.gaps), pairs).detach().numpy()
            )

    def _bound_obstacles(self) -> tuple[np.ndarray, np.ndarray | float]:
        """Each swarm's largest speed and width of an obstacle, and the room to leave for each."""
        g, theirs, bounds = self.g, self._now[1], filled(0, self.scene.x.shape[0], 2)
        # A thousandth covers the width's share of the margin and of the aim.
        room = 0.001 * g.cap + g.their_shift
        if self._partners is None or self._next_partners is None:
            return bounds, room
        bounds = bounds.copy()
        dim, after = len(g.axes), self._next_partners.motions.detach().numpy()
        travel, size = (np.linalg.norm(part[:, :dim], axis=1) for part in (after - theirs, after))
        if (weights := self._partners.weights) is not None:
            for column, values in enumerate((np.linalg.norm(theirs[:, dim:], axis=1), g.widths)):
                present = np.where(weights, values, 0).reshape(len(bounds), -1)
                bounds[:, column] = present.max(1, initial=0)
        return bounds, room + 1.001 * travel + 0.001 * g.widths + 3 * g.eps * dim * size

    def _gaps(
        self, near: _Near, which: np.ndarray, motion: Tensor, *partners: Tensor
    ) -> tuple[Pairs, Tensor, Tensor]:
        theirs, widths = partners or (None, None)
        pairs = Pairs(
            self.g, near.pairs[which], near.normals[which], near.faces[which], theirs, widths
        )
        gaps, normals = pairs.gaps(pairs.ends(on_host(motion), theirs))
        # Where paths cross, the gap is minus the width, however the agents move.
        crossed = near.gaps[which] <= -self.g.widths[pairs.pairs[:, 1]]
        if crossed.any() and not len(self.g.walls):
            gaps = torch.where(torch.from_numpy(crossed), -pairs.widths, gaps)
        return pairs, gaps, normals

    def _later(self, pairs: Pairs, move: Move) -> Pairs:
        """The same pairs, as measured at the next state."""
        assert self._next_partners is not None
        _, _, normals, faces, _ = self._loops.measure(self.g, self._after(move), pairs.pairs)[0]
        return Pairs(self.g, pairs.pairs, normals, faces, *self._next_partners[:2])

    def _levels(self, gaps: Tensor, pairs: np.ndarray) -> Tensor:
        alpha, capped = self.rule.barrier.alpha, gaps.clamp_max(self.g.cap)
        if self.g.decay < 1:
            return capped * self.g.decay
        # A function may let a wide gap fall further than a narrow one, and H's own level must hold.
        assert self._value is not None
        least, own = (
            (values * alpha.decay(values, self.dt)).cpu()
            for values in (self._value.double(), capped.to(self.scene.x.device))
        )
        floor = least[pairs[:, 0] // self.g.count]
        # H is rounded to the call's precision, and must not lift its own gap's level by that.
        return torch.where(own < floor - 4 * self.g.eps * floor.abs(), floor, own)
