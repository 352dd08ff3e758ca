"""Every agent stays inside a box."""

import numpy as np
import torch
from torch import Tensor

from .._checks import Numbers, interval, per_coordinate, summary
from ._gaps import GapBarrier, Gaps, Motion, Terms
from ._scene import Scene, Setting
from .base import Alpha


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
        lower, upper = interval(low, high, max_ndim=1)
        width = float(np.min(upper - lower))
        if width == 0:
            raise ValueError(f"low must be below high, got low={low!r} and high={high!r}")
        super().__init__(width / 10 if width < np.inf else 1.0, alpha, None, soft, braking)
        self.low, self.high = lower, upper

    def extra_repr(self) -> str:
        walls = f"low={summary(self.low)}, high={summary(self.high)}"
        return ", ".join(filter(None, (walls, super().extra_repr())))

    def _check_setting(self, setting: Setting) -> None:
        per_coordinate("Geofence: low and high", self.low.shape, self._require_position(setting))

    def _walls(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """Inward normals (2p, p) and offsets (2p,): a gap is normal·position − offset."""
        dim = positions.shape[1]
        axes = torch.eye(dim, dtype=positions.dtype, device=positions.device)
        offsets = np.r_[np.broadcast_to(self.low, dim), -np.broadcast_to(self.high, dim)]
        return torch.cat([axes, -axes]), positions.new_tensor(offsets)

    def _near(self, scene: Scene, motion: Motion, within: Tensor) -> Terms:
        room = (
            torch.cat([motion.positions, -motion.positions], 1) - self._walls(motion.positions)[1]
        )
        ranges = motion.reach().view_as(scene.weights) + within.unsqueeze(1)
        ranges = torch.where(scene.weights > 0, ranges, -torch.inf)
        return Terms(*(room < ranges.view(-1, 1)).nonzero().unbind(1))

    def _gaps(self, scene: Scene, motion: Motion, terms: Terms, *reaches: Tensor) -> Gaps:
        normals, offsets = (part[terms.partners] for part in self._walls(motion.positions))
        values = (normals * motion.positions.index_select(0, terms.agents)).sum(1) - offsets
        if not reaches:
            return Gaps(values, normals)
        closing = (normals * reaches[0]).sum(1)
        return Gaps(values + closing.clamp_max(0), normals, (normals * (closing < 0).unsqueeze(1),))
