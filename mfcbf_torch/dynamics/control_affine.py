"""Dynamics from the user's own drift and actuation."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._checks import positive_integer
from .._time import Time, as_time, call_at
from .base import Dynamics


class ControlAffine(Dynamics):
    """Your own dx/ds = drift(s, x) + actuation(s, x)·u, with the classical Runge-Kutta step.

    Both functions get s as a float64 tensor with no axes and x (..., n, d), treat each agent on its
    own, and use torch operations. They may be modules, whose parameters are then learned.

    Args:
        drift: returns (..., n, d).
        actuation: returns (..., n, d, m), or (d, m) if it is the same for all agents.
        state_dim: d, checked if given. The training commands need it.
        control_dim: m, checked if given. The training commands need it.
        position_dim: how many leading coordinates are the position. Barriers on positions need it.
    """

    def __init__(
        self,
        drift: Callable[[Tensor, Tensor], Tensor],
        actuation: Callable[[Tensor, Tensor], Tensor],
        state_dim: int | None = None,
        control_dim: int | None = None,
        position_dim: int | None = None,
    ) -> None:
        sizes = {"state_dim": state_dim, "control_dim": control_dim, "position_dim": position_dim}
        super().__init__(*(None if n is None else positive_integer(k, n) for k, n in sizes.items()))
        for name, function in (("drift", drift), ("actuation", actuation)):
            if not callable(function):
                raise TypeError(f"{name} must be a function of (s, x), got {function!r}")
        self.drift_function, self.actuation_function = drift, actuation

    def drift(self, s: Time, x: Tensor) -> Tensor:
        return _stack_swarms(self._checked_drift, s, x)

    def actuation(self, s: Time, x: Tensor) -> Tensor:
        return _stack_swarms(self._checked_actuation, s, x)

    def _checked_drift(self, s: Tensor, x: Tensor) -> Tensor:
        rate = self.drift_function(s, x)
        if not isinstance(rate, Tensor) or rate.shape != x.shape:
            raise ValueError(
                f"drift must return a tensor shaped like x, {tuple(x.shape)}, got {_shape(rate)}"
            )
        return rate.to(x)

    def _checked_actuation(self, s: Tensor, x: Tensor) -> Tensor:
        matrix = self.actuation_function(s, x)
        if not isinstance(matrix, Tensor) or matrix.shape[:-1] not in (x.shape, x.shape[-1:]):
            raise ValueError(
                f"actuation must return a tensor of shape ({', '.join(map(str, x.shape))}, m) "
                f"or ({x.shape[-1]}, m), got {_shape(matrix)}"
            )
        if self.control_dim not in (None, matrix.shape[-1]):
            raise ValueError(
                f"actuation must have control_dim={self.control_dim} columns, got {_shape(matrix)}"
            )
        return matrix.to(x).expand(*x.shape, -1)

    def extra_repr(self) -> str:
        sizes = ("state_dim", "control_dim", "position_dim")
        return ", ".join(f"{size}={getattr(self, size)}" for size in sizes)


def _stack_swarms(function: Callable[[Tensor, Tensor], Tensor], s: Time, x: Tensor) -> Tensor:
    """Call `function` swarm by swarm where times differ, so that it only meets a single time."""
    time = as_time(s, x)
    if time.ndim == 0:
        return call_at(function, time, x)
    swarms = zip(time.expand(x.shape[:-2]), x, strict=True)
    return torch.stack([_stack_swarms(function, *swarm) for swarm in swarms])


def _shape(value: object) -> str:
    return str(tuple(value.shape)) if isinstance(value, Tensor) else type(value).__name__
