"""The set U that each agent's control must lie in."""

import math
from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from ._checks import Numbers, constant_array, interval, per_coordinate, positive_number, summary
from ._numerics import length


class Limits(ABC):
    """A convex set of controls, for each agent."""

    @abstractmethod
    def _check(self, agents: int | None, controls: int) -> None:
        """Refuse sizes that the limits were not made for. `agents` is None before a call."""

    @abstractmethod
    def _authority(self, axes: slice) -> np.ndarray:
        """The longest control along `axes` that is allowed in every direction: () or (n,)."""

    def _shorten(self, controls: Tensor, axes: slice) -> Tensor:
        """Scale controls down to the authority. Clipping would turn them off their line."""
        authority = self._authority(axes)
        longest = controls.new_tensor(np.where(authority > 0, np.minimum(authority, 1e18), 1e18))
        return controls * (
            longest.unsqueeze(-1) / torch.maximum(length(controls), longest.unsqueeze(-1))
        )


class Box(Limits):
    """low ≤ u ≤ high. Each is a number, (m,) by coordinate, or (n, m) or (n, 1) by agent.

    Bounds may be infinite. In float32 they are rounded inwards.
    """

    def __init__(self, low: Numbers, high: Numbers) -> None:
        self.low, self.high = interval(low, high, max_ndim=2)
        self._bounds = {
            torch.float64: (np.atleast_2d(self.low), np.atleast_2d(self.high)),
            torch.float32: _round_inwards(np.atleast_2d(self.low), np.atleast_2d(self.high)),
        }
        self._has_fixed = bool((self.low == self.high).any())

    def _check(self, agents: int | None, controls: int) -> None:
        if self.low.shape[-1:] != (1,):
            per_coordinate("limits: low and high", self.low.shape, controls)
        if self.low.ndim == 2 and agents not in (None, len(self.low)):
            raise ValueError(f"limits has rows for {len(self.low)} agents, got {agents} agents")

    def _authority(self, axes: slice) -> np.ndarray:
        # A coordinate that is held fixed, as in planar flight, does not need braking.
        room = np.where(self.low == self.high, np.inf, np.minimum(-self.low, self.high))
        room = np.atleast_1d(room)
        return np.asarray((room[..., axes] if room.shape[-1] > 1 else room).min(-1))

    def _tensors(self, like: Tensor) -> tuple[Tensor, Tensor]:
        low, high = self._bounds[like.dtype]
        return torch.as_tensor(low, device=like.device), torch.as_tensor(high, device=like.device)

    def _project(self, controls: Tensor) -> Tensor:
        if self.low.ndim == 0 and not self._has_fixed:
            lowest, highest = self._bounds[controls.dtype]
            return controls.clamp(lowest.item(), highest.item())
        low, high = self._tensors(controls)
        projected = controls.clamp(low, high)
        return torch.where(low == high, low, projected) if self._has_fixed else projected

    def __repr__(self) -> str:
        return f"Box({summary(self.low)}, {summary(self.high)})"


class Ball(Limits):
    """|u| ≤ radius."""

    def __init__(self, radius: float) -> None:
        self.radius = positive_number("radius", radius)

    def _check(self, agents: int | None, controls: int) -> None:
        """A ball fits every size."""

    def _authority(self, axes: slice) -> np.ndarray:
        return np.asarray(self.radius)

    def _inner_radius(self, dtype: torch.dtype) -> float:
        """Where projected controls land: rounding leaves them inside the ball."""
        return self.radius * (1 - 6 * torch.finfo(dtype).eps)

    def _project(self, controls: Tensor) -> Tensor:
        size = length(controls)
        outside = size > self.radius * (1 - 2 * torch.finfo(controls.dtype).eps)
        scale = self._inner_radius(controls.dtype) / torch.where(outside, size, self.radius)
        return torch.where(outside, controls * scale, controls)

    def __repr__(self) -> str:
        return f"Ball({self.radius})"


class Polytope(Limits):
    """matrix · u ≤ bound, for matrix (f, m) and bound (f,). It needs the cvxpylayers solver."""

    def __init__(self, matrix: Numbers, bound: Numbers) -> None:
        from scipy.optimize import linprog

        self.matrix = constant_array("matrix", matrix, max_ndim=2)
        self.bound = constant_array("bound", bound, max_ndim=1)
        if self.matrix.ndim != 2 or self.bound.shape != self.matrix.shape[:1]:
            raise ValueError(
                "matrix must be (faces, m) and bound (faces,), "
                f"got {self.matrix.shape} and {self.bound.shape}"
            )
        sizes = np.linalg.norm(self.matrix, axis=1)
        if not (np.isfinite(sizes).all() and sizes.all() and np.isfinite(self.bound).all()):
            raise ValueError(
                "matrix and bound must be finite and no row of matrix zero, "
                f"got {summary(self.matrix)} and {summary(self.bound)}"
            )
        self._normals, self._offsets = self.matrix / sizes[:, None], self.bound / sizes

        # The largest ball inside, in units of the polytope's own size.
        faces, controls = self.matrix.shape
        unit = float(np.abs(self._offsets).max()) or 1.0
        ball = linprog(
            c=[0] * controls + [-1],
            A_ub=np.c_[self._normals, np.ones(faces)],
            b_ub=self._offsets / unit,
            bounds=[(None, None)] * controls + [(0, 1)],
        )
        if not ball.success:
            raise ValueError(f"matrix and bound must allow some control, got the empty {self!r}")
        # Solvers aim at faces moved slightly inwards, so that rounding leaves controls inside.
        inradius = float(ball.x[-1]) * unit
        inset = np.minimum(inradius / 2, 1e-6 * np.maximum(np.abs(self._offsets), inradius))
        self._inner_offsets = self._offsets - inset

    def _check(self, agents: int | None, controls: int) -> None:
        if self.matrix.shape[1] != controls:
            raise ValueError(
                f"limits: matrix must have {controls} columns, one per control, "
                f"got {self.matrix.shape[1]}"
            )

    def _authority(self, axes: slice) -> np.ndarray:
        reach = np.linalg.norm(self._normals[:, axes], axis=1)
        return np.asarray(np.min(self._offsets[reach > 0] / reach[reach > 0], initial=math.inf))

    def __repr__(self) -> str:
        return f"Polytope({summary(self.matrix)}, {summary(self.bound)})"


def _round_inwards(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The widest float32 interval inside [low, high], or the nearest point if there is none."""
    with np.errstate(over="ignore"):
        near_low, near_high = low.astype(np.float32), high.astype(np.float32)
    inner_low = np.where(near_low < low, np.nextafter(near_low, np.float32(np.inf)), near_low)
    inner_high = np.where(near_high > high, np.nextafter(near_high, np.float32(-np.inf)), near_high)
    empty = inner_low > inner_high
    return np.where(empty, near_low, inner_low), np.where(empty, near_low, inner_high)


UNBOUNDED = Box(-math.inf, math.inf)
