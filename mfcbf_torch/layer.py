"""The layer: inputs → constraint rows → projection → step check → result."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from . import _inputs
from ._checks import (
    Numbers,
    disturbance_bound,
    instance_of,
    one_of,
    per_coordinate,
    positive_number,
    summary,
)
from ._continuous import filter_continuously
from ._numerics import from_host, to_host
from ._outcome import Outcome, stack
from ._shards import Shards
from ._step_search import filter_step
from .barriers._scene import Scene, Setting
from .barriers.base import Barrier
from .dynamics import Dynamics
from .limits import UNBOUNDED, Ball, Box, Limits
from .population import Others
from .result import InfeasibleError, InfeasibleWarning, Result, Status
from .safe_policy import SafePolicy
from .solvers.base import Solver
from .solvers.conic import ConicSolver, Constraints
from .solvers.dual import DualSolver


class MFCBFLayer(nn.Module):
    """Projects a swarm's nominal control q onto the controls that its barriers allow.

    It minimises Σ_i w_i |u_i − q_i|² within the limits. With `dt` set and `result.safe`, every
    hard barrier at `dynamics.step` is at least exp(−alpha·dt) times its value now. With `dt=None`,
    `safe` says only that dH/ds ≥ −α(H), which does not keep H ≥ 0 in a sampled loop.

    Args:
        dynamics: how every agent moves.
        barriers: what is safe, one constraint each.
        limits: a `Box`, `Ball` or `Polytope` for each agent's control; None is unbounded.
        dt: how long the control is held, or None for the paper's continuous-time condition.
        solver: "dual" (exact and fast; no limits, `Box` or `Ball`), "cvxpylayers" (anything), or
            "auto", which picks "dual" where it applies.
        on_infeasible: "warn", "raise" or "ignore", for when no safe control is found.
        constraints: maps the present agents' controls, a cvxpy expression (n, m), to a list of
            convex constraints, such as `lambda u: [cvxpy.sum_squares(u) <= 10]`.
        disturbance: the promise also holds if each coordinate of the next state is off by up to
            `disturbance`·dt. One number, or one per coordinate.
        sharded: whether x is this process's share of a swarm that is spread over the default
            `torch.distributed` group.

    Attributes:
        solver: the solver in use, "dual" or "cvxpylayers".
    """

    def __init__(
        self,
        dynamics: Dynamics,
        barriers: Sequence[Barrier],
        limits: Limits | None = None,
        *,
        dt: float | None,
        solver: str = "auto",
        on_infeasible: str = "warn",
        constraints: Constraints | None = None,
        disturbance: Numbers = 0.0,
        sharded: bool = False,
    ) -> None:
        super().__init__()
        instance_of("dynamics", dynamics, Dynamics, "DoubleIntegrator(dim=3)")
        if not isinstance(barriers, Sequence | nn.ModuleList) or len(barriers) == 0:
            raise TypeError(f"barriers must be a list of at least one Barrier, got {barriers!r}")
        for index, barrier in enumerate(barriers):
            instance_of(f"barriers[{index}]", barrier, Barrier, "Separation(0.1)")
        if limits is not None:
            instance_of("limits", limits, Limits, "Box(-1.0, 1.0)")
            if dynamics.control_dim is not None:
                limits._check(None, dynamics.control_dim)
        if constraints is not None and not callable(constraints):
            raise TypeError(f"constraints must be a function of the controls, got {constraints!r}")

        self.dynamics, self.barriers = dynamics, nn.ModuleList(barriers)
        self.on_infeasible = one_of("on_infeasible", on_infeasible, ("warn", "raise", "ignore"))
        self._setting = Setting(
            dynamics,
            limits or UNBOUNDED,
            None if dt is None else positive_number("dt", dt),
            disturbance_bound("disturbance", disturbance),
            Shards(sharded),
        )
        self._solver = _make_solver(solver, self._setting, constraints)
        for barrier in barriers:
            barrier._check_setting(self._setting)
        # Each barrier's setting, once its relative degree is known.
        self._settings: dict[Barrier, Setting] = {}

    @property
    def dt(self) -> float | None:
        return self._setting.dt

    @property
    def limits(self) -> Limits:
        return self._setting.limits

    @property
    def solver(self) -> str:
        return "dual" if isinstance(self._solver, DualSolver) else "cvxpylayers"

    def forward(
        self,
        s: Tensor | float,
        x: Tensor,
        q: Tensor,
        others: Others = None,
        *,
        weights: Tensor | None = None,
    ) -> Tensor:
        """The filtered control (..., n, m). The arguments are those of `solve`."""
        return self.solve(s, x, q, others, weights=weights).control

    def solve(
        self,
        s: Tensor | float,
        x: Tensor,
        q: Tensor,
        others: Others = None,
        *,
        weights: Tensor | None = None,
    ) -> Result:
        """The filtered control with its evidence, in float64 if x or q is, and else in float32.

        Args:
            s: the time, a number or (...).
            x: states (..., n, d). Leading axes are independent swarms.
            q: nominal controls (..., n, m).
            others: one `Population`, or a dict of them that barriers pick from with `against`.
            weights: (..., n), normalised here. An agent of weight 0 is absent: it affects
                nothing, and gets its nominal control within the limits.
        """
        return _eagerly(self._solve)(s, x, q, others, weights)

    def barrier_values(
        self, s: Tensor | float, x: Tensor, others: Others = None, *, weights: Tensor | None = None
    ) -> Tensor:
        """Each H, (..., k), as `solve` reports it. The start is safe if none is negative."""
        return _eagerly(self._barrier_values)(s, x, others, weights)

    def clip(self, q: Tensor) -> Tensor:
        """The nearest controls (..., n, m) within the limits, with no regard to the barriers."""
        _inputs.require_float("q", q, "(..., n, m)", 2)
        self.limits._check(*q.shape[-2:])
        return self._solver.clip(q if q.dtype == torch.float64 else q.float())

    def wrap(self, policy: Callable[..., Tensor]) -> SafePolicy:
        """A module that filters `policy(s, x)`; call it as `safe_policy(s, x, others)`."""
        return SafePolicy(policy, self)

    def extra_repr(self) -> str:
        text = f"limits={self.limits}, dt={self.dt}, solver={self.solver!r}"
        if self._setting.disturbance is not None:
            text += f", disturbance={summary(self._setting.disturbance)}"
        return f"{text}, on_infeasible={self.on_infeasible!r}"

    def _barriers(self) -> list[Barrier]:
        return cast(list[Barrier], list(self.barriers))

    def _solve(self, s: Any, x: Any, q: Any, others: Others, weights: Any) -> Result:
        _inputs.require_float("q", q, "(..., n, m)", 2)
        frame = _inputs.frame_of(x, q)
        barriers, solver, setting = self._barriers(), self._solver, self._setting
        x = x if x.dtype == frame.dtype else x.to(frame.dtype)
        agents, controls = q.shape[-2:]
        with _full_precision(x):
            setting.dynamics._check_shapes(0.0, x, q, "q")
            setting.limits._check(agents, controls)
            solver.check(agents, controls, len(barriers))
            nominal = frame.flatten("q", q, (agents, controls))
            scenes = self._scenes(frame, barriers, s, x, others, weights)
            apply_filter = filter_continuously if setting.dt is None else filter_step
            outcome = apply_filter(barriers, scenes, nominal, solver)
        broken = solver.breaks_constraints(outcome.control, scenes[0].weights)
        return self._result(frame, barriers, outcome, broken)

    def _barrier_values(self, s: Any, x: Any, others: Others, weights: Any) -> Tensor:
        frame, barriers = _inputs.frame_of(x), self._barriers()
        self.dynamics._check_states(x)
        with _full_precision(x):
            scenes = self._scenes(frame, barriers, s, x, others, weights)
            values = [barrier._current(at) for barrier, at in zip(barriers, scenes, strict=True)]
        return frame.unflatten(stack(values))

    def _scenes(
        self,
        frame: _inputs.Frame,
        barriers: list[Barrier],
        s: Any,
        x: Tensor,
        others: Others,
        weights: Any,
    ) -> list[Scene]:
        setting = self._setting
        if setting.disturbance is not None:
            per_coordinate("disturbance", setting.disturbance.shape, x.shape[-1])
        time = _inputs.read_time(frame, s)
        states = frame.flatten("x", x, tuple(x.shape[-2:]))
        masses = _inputs.read_weights(frame, weights, x.shape[-2], setting.shards)
        scenes, populations = [], _inputs.read_others(frame, others, barriers)
        for barrier, population in zip(barriers, populations, strict=True):
            scene = Scene(time, states, masses, population, self._settings.get(barrier, setting))
            barrier._check_scene(scene)
            if barrier not in self._settings:
                with torch.no_grad():
                    lifted = barrier._needs_lift(scene)
                if lifted is not None:
                    self._settings[barrier] = setting._replace(lifted=lifted)
                    scene = scene._replace(setting=self._settings[barrier])
            scenes.append(scene)
        return scenes

    def _result(
        self, frame: _inputs.Frame, barriers: list[Barrier], outcome: Outcome, broken: np.ndarray
    ) -> Result:
        """`broken` (B,) says where the user's constraints do not hold."""
        values = to_host(outcome.values)
        if np.count_nonzero(np.isfinite(values)) < values.size:
            swarm, index = np.argwhere(~np.isfinite(values))[0]
            raise ValueError(
                f"barriers[{index}], {barriers[index]._get_name()}, must have a finite value, "
                f"got {values[swarm, index]}{frame.where(swarm)}"
            )
        hard = np.array([not barrier.soft for barrier in barriers])
        missed = outcome.slack > 0
        infeasible = missed @ hard | broken
        status = np.where((values < 0) @ hard, Status.RECOVERING.value, outcome.changed)
        if np.count_nonzero(infeasible):
            status[infeasible] = Status.INFEASIBLE
            names = [barriers[index]._get_name() for index in np.flatnonzero(missed.any(0) & hard)]
            self._report(names + ["constraints"] * bool(broken.any()), frame, infeasible)

        control, shape = outcome.control, (*frame.batch, len(barriers))
        return Result(
            frame.unflatten(control),
            torch.from_numpy(status.reshape(shape[:-1])).to(frame.device),
            frame.unflatten(outcome.values),
            from_host(outcome.multipliers.reshape(shape), control),
            from_host(outcome.slack.reshape(shape), control),
        )

    def _report(self, names: list[str], frame: _inputs.Frame, infeasible: np.ndarray) -> None:
        found = f"no control within the limits was found that keeps {', '.join(names)}"
        advice = "Widen the limits, raise alpha, or mark a barrier soft"
        if self.on_infeasible == "raise":
            raise InfeasibleError(f"{found}{frame.where(int(infeasible.argmax()))}. {advice}")
        if self.on_infeasible == "warn":
            # The text stays the same from call to call, so that Python shows and stores it once.
            message = f"{found}; result.status says where. {advice}"
            warnings.warn(message, InfeasibleWarning, stacklevel=5)


def _make_solver(name: str, setting: Setting, constraints: Constraints | None) -> Solver:
    one_of("solver", name, ("auto", "dual", "cvxpylayers"))
    limits = setting.limits
    if name != "cvxpylayers" and isinstance(limits, Box | Ball) and constraints is None:
        return DualSolver(limits, setting.shards)
    need = "constraints" if constraints else f"{type(limits).__name__} limits"
    if name == "dual":
        raise ValueError(f'solver="dual" cannot take {need}; use solver="cvxpylayers" or "auto"')
    if setting.shards.active:
        raise ValueError(
            'sharded=True needs solver="dual", with Box or Ball limits and no constraints, '
            f"got solver={name!r} and {need}"
        )
    return ConicSolver(limits, constraints)


def _eagerly(method: Callable[..., Any]) -> Callable[..., Any]:
    """Keeps `torch.compile` out: the search branches on values, and the check is exact."""
    return torch.compiler.disable(method) if torch.compiler.is_compiling() else method


def _full_precision(x: Tensor) -> AbstractContextManager[Any]:
    kind = "cpu" if x.is_cpu else x.device.type
    return torch.autocast(kind, enabled=False) if torch.is_autocast_enabled(kind) else nullcontext()
