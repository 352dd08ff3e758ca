"""The geometry of `_gaps` in torch, for the few gaps whose derivatives are needed."""

import numpy as np
import torch
from torch import Tensor

from .._numerics import length
from ._gaps import Geometry


class Pairs:
    """T pairs. The `ends` that the methods take are both ends' motions, (T, 2, p or 2p).

    Args:
        pairs, normals, faces: as measured by the compiled loops.
        theirs, widths: all partners' motions and widths, or None if they are the agents.
    """

    def __init__(
        self,
        g: Geometry,
        pairs: np.ndarray,
        normals: np.ndarray,
        faces: np.ndarray,
        theirs: Tensor | None,
        widths: Tensor | None,
    ) -> None:
        self.g, self.dim, self.pairs, self.faces = g, len(g.axes), pairs, faces
        self.indices, self.measured_normals = torch.from_numpy(pairs), torch.from_numpy(normals)
        self.slowness = torch.from_numpy(g.slowness[pairs if g.mutual else pairs[:, :1]])
        self.widths = g.cap if widths is None else widths.index_select(0, self.indices[:, 1])
        self.frame_speed: Tensor | float = 0.0
        self.delay: Tensor | float = 0.0
        if g.momentum and theirs is not None and not len(g.walls):
            self.frame_speed = length(theirs.index_select(0, self.indices[:, 1])[:, self.dim :])
            aside = 2 * self.widths[:, None].sqrt() * self.slowness.sqrt()  # type: ignore[index]
            self.delay = torch.minimum(aside, 4 * self.slowness * self.frame_speed)

    def ends(self, own: Tensor, theirs: Tensor | None) -> Tensor:
        if theirs is None:
            return own.index_select(0, self.indices.flatten()).unflatten(0, (-1, 2))
        agents, partners = self.indices.unbind(1)
        return torch.stack([own.index_select(0, agents), theirs.index_select(0, partners)], 1)

    def gaps(self, ends: Tensor) -> tuple[Tensor, Tensor]:
        """The gaps (T,) and their normals (T, p)."""
        offset, velocities = self.relative(ends)
        corners = offset.unsqueeze(1)
        if self.faces[:, :3].any():
            times = self._times(_dot(velocities, velocities))
            named = self.faces[:, :3] + 2 * (self.faces[:, :3] == 1) * self.faces[:, 3:]
            mix = torch.from_numpy(self._mix(named))
            corners = corners + (mix * times[:, None, None]).sum(3) @ velocities
        point = first = corners[:, 0]
        if len(self.g.walls):
            return _dot(point, self.measured_normals), self.measured_normals

        # The closest point is the first corner, less its parts along the edges of its face.
        edges: list[tuple[Tensor, Tensor]] = []
        for corner in (1, 2):
            used = self.faces[:, corner] != self.faces[:, 0]
            if used.any():
                edge = (corners[:, corner] - first) * torch.from_numpy(used[:, None])
                for earlier, inverse in edges:
                    edge = edge - earlier * (_dot(edge, earlier) * inverse)[:, None]
                edges.append((edge, 1 / (_dot(edge, edge) + torch.from_numpy(~used))))
                point = point - edge * (_dot(point, edge) * edges[-1][1])[:, None]
        distances = length(point)
        normals = torch.where(distances > 1e-80, point / distances, self.measured_normals)
        return distances[:, 0] - self.widths, normals

    def heights(self, ends: Tensor, normals: Tensor, corners: np.ndarray) -> Tensor:
        """n·corner less the width (T,), for the given corner of each."""
        offset, velocities = self.relative(ends)
        heights = _dot(offset, normals) - self.widths
        if not self.g.momentum:
            return heights
        times = self._times(_dot(velocities, velocities))
        mix = torch.from_numpy(self._mix(corners[:, None])[:, 0])
        return heights + _dot(_dot(mix, times[:, None]), _dot(velocities, normals[:, None]))

    def loss(self, ends: Tensor, corners: np.ndarray) -> Tensor | float:
        """How far errors b in the ends' velocities can move a corner: Σ b·(τ + (|v| + b)/2a).

        The slower end's τ also multiplies the faster end's velocity, which doubles the part of b
        that grows with speed. |v| is rounded upwards at rest, so that it has a slope.
        """
        g = self.g
        if g.boost + g.boost_per_speed == 0:
            return 0.0
        squares = self.relative(ends)[1].square().sum(2)
        speeds = (squares + (g.boost + g.boost_per_speed * g.cap / g.lag) ** 2).sqrt()
        boosts = g.boost + 2 * g.boost_per_speed * (speeds + self.frame_speed)
        losses = boosts * (self._times(squares) + g.most_slowness * (speeds + boosts))
        return losses.sum(1) * torch.from_numpy(corners > 0)

    def relative(self, ends: Tensor) -> tuple[Tensor, Tensor]:
        """Δp, and the velocities that brake, (T, 1 or 2, p), signed as they enter Δv."""
        difference = ends[:, 0] - ends[:, 1]
        if not self.g.mutual:
            return difference[:, : self.dim], difference[:, None, self.dim :]
        return difference[:, : self.dim], ends[..., self.dim :] * ends.new_tensor([[1], [-1]])

    def _times(self, squares: Tensor) -> Tensor:
        return (self.slowness**2 * squares + self.g.lag**2).sqrt() + self.delay

    def _mix(self, corners: np.ndarray) -> np.ndarray:
        """For corners (T, c), as in slots: whose τ each velocity takes, (T, c, ends, ends)."""
        if not self.g.mutual:
            return (corners > 0).astype(float)[..., None, None]
        table = np.array([np.zeros((2, 2)), [[1, 0], [1, 0]], np.eye(2), [[0, 1], [0, 1]]])
        return table[corners]


def kept_share(squares: Tensor, slowness: Tensor, dt: float) -> Tensor:
    """The share β of its velocity that an agent keeps over a step, if its stopping point stays.

    With t = |v|/(a·dt), τ = dt·(1 + β)/2 + β·τ(βv) reads √(1 + t²) = 1 + β + β·√(1 + β²t²). The
    right side is convex and nearly straight, so Newton's method from 1 needs only a few steps.
    """
    steps = squares * (2 * slowness / dt) ** 2
    share, wanted = torch.ones_like(squares), (1 + steps).sqrt() - 1
    for _ in range(6):
        root = (1 + share**2 * steps).sqrt()
        share = share - (share * (1 + root) - wanted) / (1 + 2 * root - 1 / root)
    return share


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1)
