"""Every agent stays inside a box."""

import numpy as np
import torch

from .._checks import Numbers, interval, per_coordinate, summary
from ._gap_rule import GapRule
from ._gaps import GapBarrier, Partners
from .base import Alpha
from .condition import Rule, require_position
from .scene import Scene, Setting


class Geofence(GapBarrier):
    """Every agent's position stays within low ≤ p ≤ high.

    H is the least gap between a wall and an agent's braking path, capped at a tenth of the box's
    least width, or at 1 if no coordinate has two walls.

    Args:
        low, high: a number, or one per coordinate of position; infinite where there is no wall.
        braking: the deceleration to count on; by default half of what the limits allow.
        alpha, soft: as for `Barrier`.
    """

    def __init__(
        self,
        low: Numbers,
        high: Numbers,
        alpha: Alpha = 5.0,
        *,
        soft: bool = False,
        braking: float | None = None,
    ) -> None:
        lower, upper, cap = _box(low, high)
        super().__init__(cap, alpha, None, soft, braking)
        self.low, self.high = lower, upper

    def extra_repr(self) -> str:
        walls = f"low={summary(self.low)}, high={summary(self.high)}"
        return ", ".join(filter(None, (walls, super().extra_repr())))

    def rule(self) -> Rule:
        return _GeofenceRule(self)


class _GeofenceRule(GapRule):
    def check_setting(self, setting: Setting) -> None:
        self._low, self._high, self._cap = _box(self.barrier.low, self.barrier.high)
        dim = require_position(self.name, setting)
        per_coordinate("Geofence: low and high", self._low.shape, dim)

    def cap(self) -> float:
        return self._cap

    def partners(self, scene: Scene, momentum: bool, elapsed: float) -> Partners:
        """Each wall, as its point nearest to the origin."""
        dim = require_position(self.name, scene.setting)
        offsets, normals = np.empty((2, dim)), np.concatenate([np.eye(dim), -np.eye(dim)])
        offsets[0], offsets[1] = self._low, -self._high
        finite = np.isfinite(offsets.ravel())
        motions = np.zeros((np.count_nonzero(finite), dim * (1 + momentum)))
        motions[:, :dim] = normals[finite] * offsets.ravel()[finite, None]
        widths = torch.from_numpy(np.zeros(len(motions)))
        return Partners(torch.from_numpy(motions), widths, None, normals[finite])


def _box(low: Numbers, high: Numbers) -> tuple[np.ndarray, np.ndarray, float]:
    """The checked walls, and the cap on H."""
    lower, upper = interval(low, high, max_ndim=1)
    width = float(np.min(upper - lower))
    if width == 0:
        raise ValueError(f"low must be below high, got low={low!r} and high={high!r}")
    return lower, upper, width / 10 if width < np.inf else 1.0
