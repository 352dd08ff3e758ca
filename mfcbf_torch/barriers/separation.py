"""Every two agents keep their distance."""

import numpy as np
import torch
from torch import Tensor

from .._checks import positive_number
from .._numerics import direction, length
from ._gaps import GapBarrier, Gaps, Motion, Terms
from ._scene import Scene, Setting
from .base import Alpha, Barrier


class Separation(GapBarrier):
    """Every two agents stay `distance` apart.

    H = min(distance, least gap). Under acceleration control, a gap is measured between the balls
    around the two agents' braking paths. Pairs come from a k-d tree, so at a fixed density the
    cost is close to linear in n. A lone agent has H = distance.

    Args:
        distance: the distance to keep, between centres.
        braking: the deceleration to count on; by default half of what the limits allow.
        alpha, soft: as for `Barrier`.
    """

    _mutual = True

    def __init__(
        self,
        distance: float,
        alpha: Alpha = 5.0,
        *,
        soft: bool = False,
        braking: float | None = None,
    ) -> None:
        super().__init__(positive_number("distance", distance), alpha, None, soft, braking)
        self.distance = self.scale

    def extra_repr(self) -> str:
        return ", ".join(filter(None, (f"distance={self.distance}", super().extra_repr())))

    def _check_setting(self, setting: Setting) -> None:
        super()._check_setting(setting)
        Barrier._check_setting(self, setting)

    def _near(self, scene: Scene, motion: Motion, within: Tensor) -> Terms:
        count = scene.x.shape[1]
        centres, radii = motion.positions, motion.reach()
        if motion.velocities is not None and scene.setting.dt is not None:
            radii = radii / 2
            centres = centres + direction(motion.velocities, motion.speeds) * radii
        radii = radii.view(-1, count) + ((within + self.distance) / 2).unsqueeze(1)
        present = np.flatnonzero(scene.weights.numpy(force=True))
        pairs = overlapping_balls(
            centres.numpy(force=True)[present].astype(float),
            radii.numpy(force=True).ravel()[present].astype(float),
            present // count,
        )
        return Terms(*torch.as_tensor(present[pairs], device=scene.x.device))

    def _gaps(self, scene: Scene, motion: Motion, terms: Terms, *reaches: Tensor) -> Gaps:
        own, theirs = (motion.positions.index_select(0, agents) for agents in terms)
        offsets = own - theirs
        if reaches:
            offsets = offsets + (reaches[0] - reaches[1]) / 2
        distances = length(offsets)
        normals = direction(offsets, distances)
        on_reach = []
        for sign, reach in zip((1, -1), reaches, strict=False):
            diameter = length(reach)
            distances = distances - diameter / 2
            # The ball's size has a kink at rest. Its slope only steers the search, so round it.
            on_reach.append((sign * normals - reach / (diameter + 1e-3 * self.distance)) / 2)
        return Gaps(distances.squeeze(1) - self.distance, normals, tuple(on_reach))


def overlapping_balls(centres: np.ndarray, radii: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """(2, T), every pair of balls in one group that overlap, once."""
    from scipy.spatial import KDTree

    if not (np.isfinite(centres).all() and np.isfinite(radii).all()):
        raise ValueError("Separation needs finite states, got a step that overflows")
    if groups[-1] > 0:
        centres = np.column_stack([centres, groups * 4 * radii.max()])
    tree = KDTree(centres, balanced_tree=False, compact_nodes=False)
    # One query serves the ordinary balls. A few large ones would make it quadratic, so they look
    # around for themselves; the larger ball of a pair always finds the smaller.
    usual = min(radii.max(), 1.5 * np.median(radii))
    large = radii > usual
    first, second = tree.query_pairs(2 * usual, output_type="ndarray").T
    if large.any():
        ordinary = ~(large[first] | large[second])
        seekers = np.flatnonzero(large)
        found = tree.query_ball_point(centres[seekers], 2 * radii[seekers])
        big, small = np.repeat(seekers, list(map(len, found))), np.concatenate(found).astype(int)
        once = (radii[big] > radii[small]) | ((radii[big] == radii[small]) & (big < small))
        first, second = np.r_[first[ordinary], big[once]], np.r_[second[ordinary], small[once]]
    offsets = centres[first] - centres[second]
    overlap = np.einsum("ij,ij->i", offsets, offsets) <= (radii[first] + radii[second]) ** 2
    return np.stack([first[overlap], second[overlap]])
