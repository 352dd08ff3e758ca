"""Every agent keeps its distance from each of the others."""

import torch
from torch import Tensor

from .._checks import positive_number
from .._numerics import direction, length
from ._gaps import GapBarrier, Gaps, Motion, Terms
from ._scene import Scene
from .base import Alpha

_DISTANCES_AT_ONCE = 1 << 22


class Clearance(GapBarrier):
    """Every agent stays `radius`, plus the obstacle's own radius, from each of the others.

    H = min(radius, least gap). Under acceleration control, a gap is measured from the path on
    which the agent would brake to the obstacle's velocity; for a moving obstacle the path is
    longer by the time that it takes to step aside. With nobody to avoid, H = radius.

    Args:
        radius: the distance to keep, between centres.
        braking: the deceleration to count on; by default half of what the limits allow.
        alpha, against, soft: as for `Barrier`.
    """

    _takes_others = _needs_others = True

    def __init__(
        self,
        radius: float,
        alpha: Alpha = 5.0,
        *,
        against: str | None = None,
        soft: bool = False,
        braking: float | None = None,
    ) -> None:
        super().__init__(positive_number("radius", radius), alpha, against, soft, braking)
        self.radius = self.scale

    def extra_repr(self) -> str:
        return ", ".join(filter(None, (f"radius={self.radius}", super().extra_repr())))

    def _check_scene(self, scene: Scene) -> None:
        self._check_positions(scene)

    def _near(self, scene: Scene, motion: Motion, within: Tensor) -> Terms:
        others, (swarms, count) = scene.population, scene.weights.shape
        positions = motion.positions.view(swarms, count, -1)
        obstacles = others.states[..., : positions.shape[2]]
        reaches = motion.reach()
        own_range = torch.where(scene.weights > 0, reaches.view(swarms, count), -torch.inf)
        their_range = (within + self.radius).unsqueeze(1)
        if others.radii is not None:
            their_range = their_range + others.radii
        their_range = torch.where(scene.others_weights > 0, their_range, -torch.inf)

        found, width = [], max(1, _DISTANCES_AT_ONCE // (swarms * count))
        for first in range(0, max(obstacles.shape[1], 1), width):
            block = slice(first, first + width)
            distances = torch.cdist(
                positions, obstacles[:, block], compute_mode="donot_use_mm_for_euclid_dist"
            )
            near = distances < own_range.unsqueeze(2) + their_range[:, None, block]
            swarm, agent, obstacle = near.nonzero().unbind(1)
            found.append((swarm * count + agent, swarm * obstacles.shape[1] + first + obstacle))
        return Terms(*map(torch.cat, zip(*found, strict=True)))

    def _gaps(self, scene: Scene, motion: Motion, terms: Terms, *reaches: Tensor) -> Gaps:
        others, dim = scene.population, motion.positions.shape[1]
        obstacles = others.states[..., :dim].flatten(0, 1).index_select(0, terms.partners)
        offsets = motion.positions.index_select(0, terms.agents) - obstacles
        if reaches:
            # How far along the braking path it comes closest, from 0 to 1.
            closing = -(offsets * reaches[0]).sum(1, keepdim=True)
            squares = reaches[0].square().sum(1, keepdim=True)
            inside = (closing > 0) & (closing < squares)
            along = torch.where(inside, closing / torch.where(inside, squares, 1), closing > 0)
            offsets = offsets + along * reaches[0]
        distances = length(offsets)
        normals = direction(offsets, distances)
        values = distances.squeeze(1) - self.radius
        if isinstance(others.radii, Tensor):
            values = values - others.radii.flatten()[terms.partners]
        return Gaps(values, normals, (normals * along,) if reaches else ())

    def _frames(self, scene: Scene, terms: Terms) -> Tensor | None:
        if (rates := scene.population.rates) is None:
            return None
        velocities = rates[..., : scene.setting.dynamics.position_dim].flatten(0, 1)
        return velocities.index_select(0, terms.partners)

    def _delays(self, scene: Scene, terms: Terms, frames: Tensor, slowness: Tensor) -> Tensor:
        """The time √(2r/a) that it takes to step aside, fading out for an obstacle near rest.

        Without it, an agent would only match the obstacle's speed and be carried along in front,
        until it is pinched against another one.
        """
        radii = scene.population.radii
        own = radii.flatten()[terms.partners, None] if isinstance(radii, Tensor) else 0.0
        aside = 2 * (self.radius + own) ** 0.5 * slowness.sqrt()
        return torch.minimum(aside, 4 * slowness * length(frames))

    def _motion(self, scene: Scene) -> Motion:
        motion, rates = super()._motion(scene), scene.population.rates
        if motion.velocities is None or rates is None:
            return motion
        swarms, dim = len(rates), motion.positions.shape[1]
        fastest = _largest_other(scene, length(rates[..., :dim]).squeeze(2))
        widest = torch.as_tensor(self._widest(scene), dtype=rates.dtype, device=rates.device)
        aside = 2 * widest.sqrt().view(-1, 1) * motion.slowness.view(swarms, -1).sqrt()
        return motion._replace(
            speeds=(motion.speeds.view(swarms, -1) + fastest.unsqueeze(1)).view(-1, 1),
            longest_lag=motion.lag + aside.view(-1, 1),
        )

    def _widest(self, scene: Scene) -> Tensor | float:
        radii = scene.population.radii
        return self.radius + (_largest_other(scene, radii) if isinstance(radii, Tensor) else 0.0)


def _largest_other(scene: Scene, values: Tensor) -> Tensor:
    """The largest (B,) of non-negative `values` (B, m) among those present, or 0."""
    present = torch.where(scene.others_weights > 0, values, 0)
    return torch.nn.functional.pad(present, (0, 1)).amax(1)
