"""One swarm's projection as a cvxpy problem, scaled so that its numbers are near 1."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

from ..limits import Ball, Box, Limits, Polytope
from .conic import Constraints

_SOLVER_ARGUMENTS = {
    "solve_method": "Clarabel",
    **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11),
}
# diffcp's default, LSQR with few iterations, gave gradients that were wrong by up to 20%.
_DERIVATIVE_ARGUMENTS = {"mode": "lsmr"}
# Scaled limits beyond this never bind, and would spoil the conditioning.
_FAR = 1e4
# Clarabel reports no failure through cvxpylayers, so a solution is judged by its scaled residuals.
_RESIDUAL = 1e-6
# How far the user's constraints may be missed, relative to the size of their two sides.
_CONSTRAINT_TOLERANCE = 1e-6


class Programme:
    """Minimise |(√w·δ, e)| over the scaled change δ = (u − q)/unit and the scaled slack e.

    The norm has the same minimiser as its square, and the solver finds it more accurately.
    """

    def __init__(
        self, agents: int, controls: int, count: int, limits: Limits, extra: Constraints | None
    ) -> None:
        self.limits, self.extra = limits, extra
        shape, count = (agents, controls), max(count, 1)
        change, slack = cp.Variable(shape), cp.Variable(count)
        shapes: dict[str, Any] = {"root": shape, "rows": (count, agents * controls)}
        shapes |= {"rise": count, "give": count}
        boxed = isinstance(limits, Box) and np.isfinite([limits.low, limits.high]).any()
        if boxed:
            shapes |= {"low": shape, "high": shape}
        if isinstance(limits, Ball):
            shapes |= {"start": shape, "radius": ()}
        if isinstance(limits, Polytope):
            shapes |= {"room": (agents, len(limits.bound))}
        if extra is not None:
            shapes |= {"nominal": shape, "unit": ()}
        given = {name: cp.Parameter(size) for name, size in shapes.items()}

        flat = cp.vec(change, order="C")
        barriers = given["rows"] @ flat + cp.multiply(given["give"], slack) >= given["rise"]
        constraints = [barriers]
        if boxed:
            constraints += [change >= given["low"], change <= given["high"]]
        if isinstance(limits, Ball):
            constraints.append(cp.norm(given["start"] + change, axis=1) <= given["radius"])
        if isinstance(limits, Polytope):
            constraints.append(change @ limits._normals.T <= given["room"])
        if extra is not None:
            constraints += extra(given["nominal"] + given["unit"] * change)
        weighted = cp.vec(cp.multiply(given["root"], change), order="C")
        problem = cp.Problem(cp.Minimize(cp.norm(cp.hstack([weighted, slack]))), constraints)
        self.names = list(given)
        # The layer is cached, and must not keep tensors that autograd refuses.
        with torch.inference_mode(False), torch.device("cpu"):
            self.layer = CvxpyLayer(
                problem, list(given.values()), [change, slack, barriers.dual_variables[0]]
            )

    def solve(
        self,
        nominal: Tensor,
        weights: Tensor,
        rows: Tensor,
        bounds: Tensor,
        give: np.ndarray,
        box: tuple[Tensor, ...],
    ) -> tuple[Tensor, np.ndarray] | None:
        """The control and the multipliers of the normalised rows, or None without a solution."""
        count = len(give)
        if count == 0:
            rows, bounds, give = torch.zeros_like(nominal)[None], -weights[:1], np.zeros(1)
        rise = bounds - (rows * nominal).sum((1, 2))
        unit = self._unit(nominal.detach(), rise.detach(), box)
        values = {
            "root": weights.sqrt().unsqueeze(1).expand_as(nominal),
            "rows": rows.flatten(1),
            "rise": (rise / unit).clamp(-_FAR, _FAR),
            "give": torch.from_numpy(np.sqrt(give)),
            "low": ((box[0] - nominal) / unit).clamp_min(-_FAR),
            "high": ((box[1] - nominal) / unit).clamp_max(_FAR),
            "start": nominal / unit,
            "nominal": nominal,
            "unit": nominal.new_tensor(unit),
        }
        if isinstance(self.limits, Ball):
            values["radius"] = nominal.new_tensor(min(self.limits.radius / unit, _FAR))
        if isinstance(self.limits, Polytope):
            normals = torch.from_numpy(self.limits._normals)
            offsets = torch.from_numpy(self.limits._inner_offsets)
            values["room"] = ((offsets - nominal @ normals.T) / unit).clamp_max(_FAR)

        inputs = [values[name] for name in self.names]
        tracked = torch.is_grad_enabled() and any(value.requires_grad for value in inputs)
        with _quietly():
            if tracked:
                change, slack, duals = _UnitBackward.apply(self.layer, *inputs)
            else:
                change, slack, duals = self.layer(*inputs, solver_args=_SOLVER_ARGUMENTS)
        control = nominal + unit * change
        with torch.no_grad():
            if not self._is_solution(values, change, slack, control):
                return None
            size = torch.cat([(values["root"] * change).flatten(), slack]).norm()
            return control, (unit * size * duals).clamp_min(0).numpy()[:count]

    def _unit(self, nominal: Tensor, rise: Tensor, box: tuple[Tensor, ...]) -> float:
        """The size of the controls: that of q, or of the correction that the limits allow."""
        extent = float(torch.maximum(-box[0], box[1]).max())
        if isinstance(self.limits, Ball):
            extent = self.limits.radius
        if isinstance(self.limits, Polytope):
            extent = float(np.abs(self.limits._offsets).max()) or extent
        outside = (nominal - nominal.clamp(*box)).abs().max()
        correction = min(float(rise.max()), extent)
        return max(float(nominal.square().mean().sqrt()), float(outside), correction) or 1.0

    def _is_solution(
        self, values: dict[str, Tensor], change: Tensor, slack: Tensor, control: Tensor
    ) -> bool:
        reached = values["rows"] @ change.flatten() + values["give"] * slack
        misses = [
            (values["rise"] - reached) / values["rise"].abs().clamp_min(1),
            values["low"] - change,
            change - values["high"],
        ]
        if isinstance(self.limits, Ball):
            misses.append((values["start"] + change).norm(dim=1) - values["radius"])
        if isinstance(self.limits, Polytope):
            misses.append(change @ torch.from_numpy(self.limits._normals.T) - values["room"])
        return all(bool(miss.max() <= _RESIDUAL) for miss in misses) and (
            self.extra is None or constraints_hold(self.extra, control.numpy(force=True))
        )


class _UnitBackward(torch.autograd.Function):
    """Runs the layer's backward pass on a cotangent of size 1: diffcp takes 1e-8 for zero."""

    @staticmethod
    def forward(ctx: Any, layer: CvxpyLayer, *values: Tensor) -> tuple[Tensor, ...]:
        # A checkpoint must not replay the solver to recover this inner graph.
        hidden = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved)
        with torch.enable_grad(), hidden:
            ctx.leaves = [value.detach().clone().requires_grad_() for value in values]
            arguments = _SOLVER_ARGUMENTS | _DERIVATIVE_ARGUMENTS
            ctx.change, slack, duals = layer(*ctx.leaves, solver_args=arguments)
        return ctx.change.detach(), slack.detach(), duals.detach()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor, *_unused: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError('cvxpylayers has no second derivative; use solver="dual"')
        size = cotangent.abs().max()
        if size == 0:
            return (None, *map(torch.zeros_like, ctx.leaves))
        with _quietly():
            gradients = torch.autograd.grad(
                ctx.change, ctx.leaves, cotangent / size, retain_graph=True
            )
        return (None, *(gradient * size for gradient in gradients))


@contextmanager
def _quietly() -> Iterator[None]:
    """cvxpylayers converts tensors in a way that NumPy 2 warns about, which users cannot mend."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "__array__ implementation", DeprecationWarning)
        yield


def constraints_hold(constraints: Constraints, control: np.ndarray) -> bool:
    """Whether each constraint holds, to within the solver's accuracy."""
    if not np.isfinite(control).all():
        return False
    for constraint in constraints(cp.Constant(control)):
        sides = [np.abs(side.value).max() for side in constraint.args]
        # A side that should be 0 has no size of its own, and borrows the control's.
        size = max(sides) if min(sides) > 0 else max(*sides, np.abs(control).max())
        if not np.max(constraint.violation()) <= _CONSTRAINT_TOLERANCE * size:
            return False
    return True


def check_constraints(constraints: Constraints, agents: int, controls: int) -> None:
    control = cp.Variable((agents, controls), "u")
    stated = constraints(control)
    if not isinstance(stated, list | tuple) or not all(
        isinstance(constraint, cp.Constraint) for constraint in stated
    ):
        raise TypeError(f"constraints must return a list of cvxpy constraints, got {stated!r}")
    for constraint in stated:
        leaves = [*constraint.variables(), *constraint.parameters()]
        if not constraint.is_dcp() or any(leaf.id != control.id for leaf in leaves):
            raise ValueError(
                "constraints must be convex by cvxpy's rules, with u as their only Variable or "
                f"Parameter, got {str(constraint)[:200]}"
            )
