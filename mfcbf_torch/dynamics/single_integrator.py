"""Agents whose control is their velocity."""

import torch
from torch import Tensor

from .._checks import positive_integer
from .._parts import overrides
from .._time import Time
from .base import Dynamics
from .plant import Plant


class SingleIntegrator(Dynamics):
    """dx/ds = u: the state is the position, and the control its velocity."""

    _fixed = ("dim",)

    def __init__(self, dim: int) -> None:
        self.dim = positive_integer("dim", dim)
        super().__init__(dim, dim, dim)

    def drift(self, s: Time, x: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def actuation(self, s: Time, x: Tensor) -> Tensor:
        return torch.eye(self.dim, dtype=x.dtype, device=x.device).expand(*x.shape, self.dim)

    def _step(self, s: Time, x: Tensor, u: Tensor, dt: float) -> Tensor:
        if overrides(self, SingleIntegrator, "drift", "actuation"):
            return super()._step(s, x, u, dt)
        return x.add(u, alpha=dt)

    def extra_repr(self) -> str:
        return f"dim={self.dim}"


class SingleIntegratorPlant(Plant):
    momentum = False

    @property
    def linear(self) -> bool:
        return self.exact

    def rate_slope(self, s: Time, x: Tensor, gradient: Tensor) -> Tensor:
        return gradient

    def step_slope(self, s: Time, x: Tensor, u: Tensor, dt: float, gradient: Tensor) -> Tensor:
        return gradient * dt if self.exact else super().step_slope(s, x, u, dt, gradient)

    def motion(self, s: Time, x: Tensor, momentum: bool) -> Tensor:
        return x if self.position_dim == x.shape[-1] else x[..., : self.position_dim]

    def next_motion(
        self, s: Time, x: Tensor, u: Tensor, dt: float, momentum: bool
    ) -> tuple[Tensor, Tensor]:
        if not self.exact:
            return super().next_motion(s, x, u, dt, momentum)
        gain = torch.eye(self.position_dim or 0, u.shape[-1], dtype=x.dtype, device=x.device)
        return self.motion(s, self.step(s, x, u, dt), momentum), gain.mul_(dt)
