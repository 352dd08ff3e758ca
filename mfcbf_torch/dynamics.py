"""Control-affine dynamics dx/ds = A(s, x) + B(s, x) u, the same for every agent."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from ._checks import positive_integer
from ._numerics import pullback

Time = Tensor | float


class Dynamics(nn.Module, ABC):
    """What all dynamics offer. For your own, use `ControlAffine`.

    States are (..., n, d) and start with the position, controls are (..., n, m), and the time s
    is a number or (...).

    Attributes:
        state_dim: d, or None if any is accepted.
        control_dim: m, or None if any is accepted.
        position_dim: how many leading coordinates are the position, or None if not stated.
    """

    # The controls that change the speed, whose limits say how hard an agent can brake.
    _braking_axes = slice(None)

    def __init__(
        self, state_dim: int | None, control_dim: int | None, position_dim: int | None
    ) -> None:
        super().__init__()
        self.state_dim, self.control_dim, self.position_dim = state_dim, control_dim, position_dim

    @abstractmethod
    def drift(self, s: Time, x: Tensor) -> Tensor:
        """A(s, x), (..., n, d)."""

    @abstractmethod
    def actuation(self, s: Time, x: Tensor) -> Tensor:
        """B(s, x), (..., n, d, m)."""

    def step(self, s: Time, x: Tensor, u: Tensor, dt: float) -> Tensor:
        """The state `dt` later, with the control held. It is computed in at least float32."""
        dtype = torch.promote_types(torch.promote_types(x.dtype, u.dtype), torch.float32)
        with torch.autocast(x.device.type, enabled=False):
            x, u = x.to(dtype), u.to(dtype)
            self._check_shapes(s, x, u, "u")
            return self._step(s, x, u, dt)

    def _check_states(self, x: Tensor) -> None:
        if x.ndim < 2 or self.state_dim not in (None, x.shape[-1]):
            raise ValueError(
                f"x must have shape (..., n, {self.state_dim or 'd'}) for {self._get_name()}, "
                f"got {tuple(x.shape)}"
            )

    def _check_shapes(self, s: Time, x: Tensor, controls: Tensor, name: str) -> None:
        self._check_states(x)
        width = self.control_dim or self.actuation(s, x.detach()).shape[-1]
        if controls.shape != (*x.shape[:-1], width):
            raise ValueError(
                f"{name} must have shape {(*x.shape[:-1], width)}, one control for each agent of "
                f"x, got {tuple(controls.shape)}"
            )

    def _step(self, s: Time, x: Tensor, u: Tensor, dt: float) -> Tensor:
        """The classical Runge-Kutta step."""

        def rate(time: Time, state: Tensor) -> Tensor:
            pushed = self.actuation(time, state) * u.unsqueeze(-2)
            return self.drift(time, state) + pushed.sum(-1)

        first = rate(s, x)
        second = rate(s + dt / 2, x + dt / 2 * first)
        third = rate(s + dt / 2, x + dt / 2 * second)
        fourth = rate(s + dt, x + dt * third)
        return x + dt / 6 * (first + 2 * (second + third) + fourth)

    def _rate_slope(self, s: Time, x: Tensor, gradient: Tensor) -> Tensor:
        """Bᵀ·gradient: how the control changes the rate of a function with this gradient."""
        return (self.actuation(s, x) * gradient.unsqueeze(-1)).sum(-2)

    def _step_slope(self, s: Time, x: Tensor, u: Tensor, dt: float, gradient: Tensor) -> Tensor:
        """A gradient at the next state, pulled back to the control."""
        return pullback(lambda held: (self._step(s, x, held, dt),), (u,), (gradient,))[1][0]

    def _velocity(self, s: Time, x: Tensor) -> Tensor:
        """The position's rate, for dynamics whose control acts on it only through the state."""
        return self.drift(s, x)[..., : self.position_dim]

    def _state_slope(self, s: Time, x: Tensor, on_position: Tensor, on_velocity: Tensor) -> Tensor:
        """Gradients in position and velocity, pulled back to the state."""

        def motion(state: Tensor) -> tuple[Tensor, Tensor]:
            return state[..., : self.position_dim], self._velocity(s, state)

        return pullback(motion, (x,), (on_position, on_velocity))[1][0]

    def _velocity_error(self, x: Tensor, error: np.ndarray) -> Tensor:
        """How far the velocity can be off (..., n, 1) if the state is off by `error` (d,)."""
        raise ValueError(
            f"{self._get_name()} under acceleration control cannot take a disturbance on the "
            "swarm: its effect on the braking distance is unknown"
        )

    def _control_for(self, s: Time, x: Tensor, idle: Tensor, dt: float, wanted: Tensor) -> Tensor:
        """The least control whose step ends nearest to the velocity `wanted`; `idle` is zeros."""
        coasted = self._step(s, x, idle, dt)
        axes = torch.eye(wanted.shape[-1], dtype=x.dtype, device=x.device)
        slopes = [
            self._state_slope(s + dt, coasted, torch.zeros_like(wanted), axis.expand_as(wanted))
            for axis in axes
        ]
        gain = torch.stack([self._step_slope(s, x, idle, dt, slope) for slope in slopes], -2)
        missing = wanted - self._velocity(s + dt, coasted)
        return (torch.linalg.pinv(gain) @ missing.unsqueeze(-1)).squeeze(-1)


class SingleIntegrator(Dynamics):
    """dx/ds = u: the state is the position, and the control its velocity."""

    def __init__(self, dim: int) -> None:
        self.dim = positive_integer("dim", dim)
        super().__init__(dim, dim, dim)

    def drift(self, s: Time, x: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def actuation(self, s: Time, x: Tensor) -> Tensor:
        return torch.eye(self.dim, dtype=x.dtype, device=x.device).expand(*x.shape, self.dim)

    def _step(self, s: Time, x: Tensor, u: Tensor, dt: float) -> Tensor:
        return x.add(u, alpha=dt)

    def _rate_slope(self, s: Time, x: Tensor, gradient: Tensor) -> Tensor:
        return gradient

    def _step_slope(self, s: Time, x: Tensor, u: Tensor, dt: float, gradient: Tensor) -> Tensor:
        return gradient * dt

    def extra_repr(self) -> str:
        return f"dim={self.dim}"


class DoubleIntegrator(Dynamics):
    """The state is (position, velocity), and the control the acceleration. Its step is exact."""

    def __init__(self, dim: int) -> None:
        self.dim = positive_integer("dim", dim)
        super().__init__(2 * dim, dim, dim)

    def drift(self, s: Time, x: Tensor) -> Tensor:
        return torch.constant_pad_nd(x, (-self.dim, self.dim))

    def actuation(self, s: Time, x: Tensor) -> Tensor:
        identity = torch.eye(2 * self.dim, dtype=x.dtype, device=x.device)
        return identity[:, self.dim :].expand(*x.shape, self.dim)

    def _step(self, s: Time, x: Tensor, u: Tensor, dt: float) -> Tensor:
        mean_velocity = x.narrow(-1, self.dim, self.dim).add(u, alpha=dt / 2)
        return x.add(torch.cat([mean_velocity, u], -1), alpha=dt)

    def _rate_slope(self, s: Time, x: Tensor, gradient: Tensor) -> Tensor:
        return gradient.narrow(-1, self.dim, self.dim)

    def _step_slope(self, s: Time, x: Tensor, u: Tensor, dt: float, gradient: Tensor) -> Tensor:
        on_position, on_velocity = gradient.chunk(2, -1)
        return on_velocity.add(on_position, alpha=dt / 2) * dt

    def _velocity(self, s: Time, x: Tensor) -> Tensor:
        return x[..., self.dim :]

    def _state_slope(self, s: Time, x: Tensor, on_position: Tensor, on_velocity: Tensor) -> Tensor:
        return torch.cat([on_position, on_velocity], -1)

    def _velocity_error(self, x: Tensor, error: np.ndarray) -> Tensor:
        return torch.full_like(x[..., :1], float(np.linalg.norm(error[self.dim :])))

    def _control_for(self, s: Time, x: Tensor, idle: Tensor, dt: float, wanted: Tensor) -> Tensor:
        return (wanted - x[..., self.dim :]) / dt

    def extra_repr(self) -> str:
        return f"dim={self.dim}"


class Unicycle(Dynamics):
    """The state is (x, y, heading, speed), and the control (turn rate, acceleration).

    The speed may be negative. The step is the classical Runge-Kutta step.
    """

    _braking_axes = slice(1, 2)

    def __init__(self) -> None:
        super().__init__(4, 2, 2)

    def drift(self, s: Time, x: Tensor) -> Tensor:
        return nn.functional.pad(self._velocity(s, x), (0, 2))

    def actuation(self, s: Time, x: Tensor) -> Tensor:
        return torch.eye(4, dtype=x.dtype, device=x.device)[:, 2:].expand(*x.shape, 2)

    def _step(self, s: Time, x: Tensor, u: Tensor, dt: float) -> Tensor:
        # Heading and speed are linear in time, so Runge-Kutta reduces to Simpson's rule.
        start = x[..., 2:]
        samples = torch.stack([start, start.add(u, alpha=dt / 2), start.add(u, alpha=dt)])
        first, middle, last = _planar_velocity(samples)
        return x.add(torch.cat([(first + 4 * middle + last) / 6, u], -1), alpha=dt)

    def _velocity(self, s: Time, x: Tensor) -> Tensor:
        return _planar_velocity(x[..., 2:])

    def _velocity_error(self, x: Tensor, error: np.ndarray) -> Tensor:
        return x[..., 3:].abs() * float(error[2]) + float(error[3])

    def _control_for(self, s: Time, x: Tensor, idle: Tensor, dt: float, wanted: Tensor) -> Tensor:
        heading, speed = x[..., 2], x[..., 3]
        forward = wanted[..., 0] * heading.cos() + wanted[..., 1] * heading.sin()
        return torch.stack([idle[..., 0], (forward - speed) / dt], -1)


class ControlAffine(Dynamics):
    """Your own dx/ds = drift(s, x) + actuation(s, x)·u, with the classical Runge-Kutta step.

    Both functions get s as a tensor with no axes and x (..., n, d), treat each agent on its own,
    and use torch operations. They may be modules, whose parameters are then learned.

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


def _planar_velocity(heading_and_speed: Tensor) -> Tensor:
    heading, speed = heading_and_speed.chunk(2, -1)
    return speed * torch.cat([heading.cos(), heading.sin()], -1)


def _stack_swarms(function: Callable[[Tensor, Tensor], Tensor], s: Time, x: Tensor) -> Tensor:
    """Call `function` swarm by swarm where times differ, so that it only meets a single time."""
    time = s.to(x) if isinstance(s, Tensor) else x.new_tensor(s)
    if time.ndim == 0:
        return function(time, x)
    swarms = zip(time.expand(x.shape[:-2]), x, strict=True)
    return torch.stack([_stack_swarms(function, *swarm) for swarm in swarms])


def _shape(value: object) -> str:
    return str(tuple(value.shape)) if isinstance(value, Tensor) else type(value).__name__
