"""Barriers that protect every agent: H is the least of many gaps, and still one constraint.

A gap is the room left between an agent and a partner (another agent, an obstacle or a wall) if
they brake. An agent with velocity v that brakes at the rate a, its control held for dt at a time,
stops within its *reach* v·(|v|/2a + dt/2). Braking never shrinks a gap, so it stays available as
a safe control.

With `dt` set, H is the exact least gap. A soft minimum would lie log(count)/β below it, and so
need tuning to the swarm's size; and its gradient sees only the worst gap, so it mends one at a
time. Here the single row sums all gaps that fall short, each weighted by the correction that it
alone would need. With `dt=None` the condition needs a smooth H, and takes a sharp soft minimum.
"""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._checks import positive_number
from .._numerics import direction, length, to_host
from . import _degree
from ._scene import Probe, Scene, Setting, Slopes
from .base import Alpha, BuiltIn, differentiate

# The share of the limits that braking counts on. The rest is left for steering and conflicts.
_BRAKING_SHARE = 0.5
# The soft minimum's β, times the barrier's scale. Gaps beyond twice the scale weigh e^−30.
_SHARPNESS = 30.0
# The search may aim this far above the level, as a share of the barrier's scale.
_HEADROOM = 0.25


class Motion(NamedTuple):
    """All B·n agents along one axis.

    Attributes:
        positions: (B·n, p).
        velocities: (B·n, p), or None if the control sets them, so that there is nothing to brake.
        slowness: 1/2a, (B·n, 1).
        lag: the time that passes before braking counts.
        speeds: (B·n, 1), a bound on each agent's speed relative to its partners.
        longest_lag: a bound on the lag, with what `_delays` adds.
    """

    positions: Tensor
    velocities: Tensor | None
    slowness: Tensor
    lag: float
    speeds: Tensor
    longest_lag: Tensor | float

    def reach(self, speeds: Tensor | None = None) -> Tensor:
        """A bound (B·n, 1) on how far each agent goes before it stops."""
        if self.velocities is None:
            return torch.zeros_like(self.slowness)
        speeds = self.speeds if speeds is None else speeds
        return speeds * (speeds * self.slowness + self.longest_lag)


class Terms(NamedTuple):
    """T gaps: each one's agent among all B·n, and its partner, in the barrier's own numbering."""

    agents: Tensor
    partners: Tensor


class Side(NamedTuple):
    """One moving end of each gap: who it is (T,), and how it would brake."""

    agents: Tensor
    velocity: Tensor
    speed: Tensor
    slowness: Tensor
    duration: Tensor
    reach: Tensor


class Gaps(NamedTuple):
    """Gaps (T,), their slope in the agent's position (T, p), and in each side's reach (T, p)."""

    values: Tensor
    normals: Tensor
    on_reach: tuple[Tensor, ...] = ()


class GapBarrier(BuiltIn):
    """H = min(scale, least gap). The cap lets distant partners be ignored without any error."""

    # Whether partners are agents too, which move the other way along the normal.
    _mutual = False
    _takes_others = False

    def __init__(
        self, scale: float, alpha: Alpha, against: str | None, soft: bool, braking: float | None
    ) -> None:
        super().__init__(alpha, against=against, soft=soft, scale=scale)
        self.braking = None if braking is None else positive_number("braking", braking)

    @abstractmethod
    def _near(self, scene: Scene, motion: Motion, within: Tensor) -> Terms:
        """At least all gaps of present agents that are below `within` (B,)."""

    @abstractmethod
    def _gaps(self, scene: Scene, motion: Motion, terms: Terms, *reaches: Tensor) -> Gaps:
        """The gaps after braking over each side's reach (T, p), or as they are without any."""

    def _frames(self, scene: Scene, terms: Terms) -> Tensor | None:
        """The velocity (T, p) that the agent of each gap brakes to, or None for rest."""
        return None

    def _delays(self, scene: Scene, terms: Terms, frames: Tensor, slowness: Tensor) -> Tensor:
        """The time (T, 1) that is added to the lag of gaps with a moving frame."""
        raise NotImplementedError

    def _widest(self, scene: Scene) -> Tensor | float:
        """The largest distance that a gap is measured against, (B,)."""
        return self.scale

    def _check_setting(self, setting: Setting) -> None:
        self._require_position(setting)

    def _needs_lift(self, scene: Scene) -> bool:
        return _degree.position_needs_lift(self._get_name(), scene)

    def _current(self, scene: Scene) -> Tensor:
        if scene.setting.dt is None:
            return torch.minimum(*self._soft_and_plain(scene))
        motion = self._motion(scene)
        terms = self._find(scene, motion, scene.x.new_full(scene.x.shape[:1], self.scale))
        return self._least(scene, terms, self._braked(scene, motion, terms)[0].values)

    def _continuous_slopes(self, scene: Scene) -> tuple[Tensor, Slopes]:
        terms = self._soft_terms(scene)
        slopes, (plain,) = differentiate(lambda at: self._soft_and_plain(at, terms), scene)
        return torch.minimum(slopes.value, plain), slopes

    def _probe(self, before: Scene, after: Scene, value: Tensor, level: Tensor) -> Probe:
        motion, shards = self._motion(after), after.setting.shards
        with torch.no_grad():
            margin = self._gap_margin(before, after, motion)
        loss = self._gap_loss(after, motion)
        headroom = _HEADROOM * self.scale
        floor = level.clamp_min(0) + loss
        terms = self._find(after, motion, floor + 3 * margin + headroom)
        swarms = terms.agents // after.x.shape[1]
        gaps, sides = self._braked(after, motion, terms)
        shortfalls = floor[swarms] - gaps.values
        if (value < 0).any():
            # Each broken gap mends at its own pace: the worst one must not excuse the others.
            decay = level / torch.where(value < 0, value, torch.inf)
            earlier = self._braked(before, self._motion(before), terms)[0].values
            shortfalls = shortfalls + decay[swarms] * earlier.clamp_max(0)
        least = -3 * margin - headroom
        deficit = shards.max(least.scatter_reduce(0, swarms, shortfalls, "amax"))
        missed = (shortfalls.detach() + 2 * margin[swarms]).clamp_min(0)
        spread = shards.sum(torch.zeros_like(margin).index_add(0, swarms, missed**2)).sqrt()

        def cut(extra: Tensor) -> tuple[Tensor, Tensor]:
            needs = (shortfalls + torch.minimum(extra, -least)[swarms]).clamp_min(0)
            return self._joint_row(after, terms, gaps, sides, needs)

        def brakes() -> tuple[Tensor, Tensor]:
            return self._brakes(after, terms, sides, missed)

        return Probe(deficit, to_host(margin), cut, spread, brakes if sides else None)

    def _joint_row(
        self, scene: Scene, terms: Terms, gaps: Gaps, sides: list[Side], needs: Tensor
    ) -> tuple[Tensor, Tensor]:
        """One linear condition that raises each gap by its need, if no two share an agent."""
        swarms, count, _ = scene.x.shape
        dt, shards = scene.setting.dt or 0, scene.setting.shards
        ends = [(terms.agents, gaps.normals)] + [(terms.partners, -gaps.normals)] * self._mutual
        agents = torch.cat([index for index, _ in ends])
        slopes = effects = torch.cat([normals for _, normals in ends])
        if sides:
            on_velocity = torch.cat(list(map(_through_reach, sides, gaps.on_reach)))
            effects = on_velocity / dt + slopes / 2
            slopes = torch.cat([slopes, on_velocity], 1)
        # How far a unit of multiplier moves each gap. The floor is for gaps without a direction.
        gains = (effects.square().sum(1) + 1e-3) / scene.weights.flatten()[agents]
        shares = needs / gains.view(len(ends), -1).sum(0)
        owners = terms.agents // count
        totals = shares.new_zeros(swarms, 2).index_add(
            0, owners, torch.stack([shares, shares * needs], 1)
        )
        total, rise = shards.sum(totals).unbind(1)
        total = torch.where(total > 1e-30, total, 1)
        weighted = slopes * (shares / total[owners]).repeat(len(ends)).unsqueeze(1)
        summed = slopes.new_zeros(swarms * count, slopes.shape[1]).index_add(0, agents, weighted)
        summed = summed.view(swarms, count, -1)
        if sides:
            gradient = scene.setting.dynamics._state_slope(scene.s, scene.x, *summed.chunk(2, -1))
        else:
            gradient = nn.functional.pad(summed, (0, scene.x.shape[2] - summed.shape[2]))
        return gradient, rise / total

    def _brakes(
        self, scene: Scene, terms: Terms, sides: list[Side], missed: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Who is in a gap that falls short (B, n), and their worst gap's frame (B, n, p)."""
        shape, dim = scene.weights.shape, sides[0].velocity.shape[1]
        worst = missed.new_zeros(shape.numel())
        for side in sides:
            worst = worst.scatter_reduce(0, side.agents, missed, "amax")
        velocities = missed.new_zeros(shape.numel(), dim)
        if (frames := self._frames(scene, terms)) is not None:
            chosen = ((missed == worst[terms.agents]) & (missed > 0)).to(missed.dtype)
            ties = torch.zeros_like(worst).index_add(0, terms.agents, chosen).clamp_min(1)
            shares = (chosen / ties[terms.agents]).unsqueeze(1)
            velocities = velocities.index_add(0, terms.agents, frames * shares)
        return (worst > 0).view(shape), velocities.view(*shape, dim)

    def _motion(self, scene: Scene) -> Motion:
        setting, x = scene.setting, scene.x
        dynamics = setting.dynamics
        rate = self.braking or _BRAKING_SHARE * setting.limits._authority(dynamics._braking_axes)
        # Limits that allow no braking at all leave nothing to plan for; the check still holds.
        inverse = np.divide(0.5, rate, out=np.zeros(np.shape(rate)), where=np.greater(rate, 0))
        slowness = x.new_tensor(inverse).expand(x.shape[:2]).reshape(-1, 1)
        positions = x[..., : dynamics.position_dim].flatten(0, 1)
        lag = self.lookahead if setting.dt is None else setting.dt / 2
        if not setting.lifted:
            return Motion(positions, None, slowness, lag, torch.zeros_like(slowness), lag)
        velocities = dynamics._velocity(scene.s, x).flatten(0, 1)
        return Motion(positions, velocities, slowness, lag, length(velocities), lag)

    def _find(self, scene: Scene, motion: Motion, within: Tensor) -> Terms:
        with torch.no_grad():
            return self._near(scene, motion, within)

    def _sides(self, scene: Scene, motion: Motion, terms: Terms) -> list[Side]:
        if motion.velocities is None:
            return []
        sides, frames = [], self._frames(scene, terms)
        for agents in terms[: 1 + self._mutual]:
            velocity = motion.velocities.index_select(0, agents)
            velocity = velocity if frames is None else velocity - frames
            speed, slowness = length(velocity), motion.slowness.index_select(0, agents)
            duration = speed * slowness + motion.lag
            if frames is not None:
                duration = duration + self._delays(scene, terms, frames, slowness)
            sides.append(Side(agents, velocity, speed, slowness, duration, velocity * duration))
        return sides

    def _braked(self, scene: Scene, motion: Motion, terms: Terms) -> tuple[Gaps, list[Side]]:
        sides = self._sides(scene, motion, terms)
        return self._gaps(scene, motion, terms, *(side.reach for side in sides)), sides

    def _least(self, scene: Scene, terms: Terms, values: Tensor) -> Tensor:
        capped = scene.x.new_full(scene.x.shape[:1], self.scale)
        least = capped.scatter_reduce(0, terms.agents // scene.x.shape[1], values, "amin")
        return scene.setting.shards.min(least)

    def _soft_terms(self, scene: Scene) -> Terms:
        within = scene.x.new_full(scene.x.shape[:1], 2 * self.scale)
        return self._find(scene, self._motion(scene), within)

    def _soft_and_plain(self, scene: Scene, terms: Terms | None = None) -> tuple[Tensor, Tensor]:
        """The soft minimum of the gaps extrapolated along their normals, and the least gap."""
        terms = self._soft_terms(scene) if terms is None else terms
        motion, swarms = self._motion(scene), terms.agents // scene.x.shape[1]
        gaps = self._gaps(scene, motion, terms)
        ahead = gaps.values
        for sign, side in zip((1, -1), self._sides(scene, motion, terms), strict=False):
            ahead = ahead + sign * (gaps.normals * side.reach).sum(1)
        sharpness, least = _SHARPNESS / self.scale, self._least(scene, terms, ahead.detach())
        weights = torch.exp(sharpness * (least[swarms] - ahead))
        total = scene.setting.shards.sum(torch.zeros_like(least).index_add(0, swarms, weights))
        total = total + torch.exp(sharpness * (least - self.scale))
        return least - total.log() / sharpness, self._least(scene, terms, gaps.values)

    def _gap_margin(self, before: Scene, after: Scene, motion: Motion) -> Tensor:
        """What rounding can do to a gap: it grows with the coordinates and with the reach."""
        dt, dim = after.setting.dt or 0, motion.positions.shape[1]
        travel = (after.x - before.x)[..., :dim].abs().amax(2).view(-1, 1)
        # No speed on the way was above this, whichever way the velocity turned.
        speeds = motion.speeds + travel * (4 / dt) if motion.velocities is not None else None
        size = motion.positions.abs().amax(1, keepdim=True) + travel
        total = _largest(after, 5 * size + 16 * motion.reach(speeds)) + 16 * self._widest(after)
        return total * torch.finfo(total.dtype).eps

    def _gap_loss(self, scene: Scene, motion: Motion) -> Tensor | float:
        """The most that the stated disturbances can take from a gap in one step."""
        if (bounds := scene.disturbances) is None:
            return 0.0
        own, theirs = (bound * (scene.setting.dt or 0) for bound in bounds)
        dim, ends = motion.positions.shape[1], 1 + self._mutual
        shift = ends * float(np.linalg.norm(own[:dim])) + float(np.linalg.norm(theirs[:dim]))
        if motion.velocities is None or not own.any():
            return shift
        boost = scene.setting.dynamics._velocity_error(scene.x, own).flatten(0, 1)
        return shift + ends * _largest(scene, motion.reach(motion.speeds + boost) - motion.reach())


def _through_reach(side: Side, slope: Tensor) -> Tensor:
    """A slope in the reach v·(|v|/2a + lag), pulled back to v."""
    along = (side.velocity * slope).sum(1, keepdim=True)
    return slope * side.duration + direction(side.velocity, side.speed) * (along * side.slowness)


def _largest(scene: Scene, values: Tensor) -> Tensor:
    """The largest (B,) of non-negative `values` (B·n, 1) among the agents that are present."""
    present = torch.where(scene.weights > 0, values.view_as(scene.weights), 0)
    return scene.setting.shards.max(present.amax(1))
