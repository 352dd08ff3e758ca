"""The exact solver for a box or a ball: u_i = project(q_i + Σ_k λ_k a_ki / w_i)."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._numerics import compiled_module, runs_fused
from .._shards import Shards
from ..limits import Ball, Box
from ._dual_torch import TorchDual
from .base import Problem, Solution, Solver


class DualSolver(Solver):
    """Finds the k multipliers by a safeguarded Newton method, in float64.

    A whole swarm on the CPU goes through compiled loops. The same method, batched in torch,
    serves other devices, sharded swarms and higher derivatives.
    """

    tolerance = 1e-12

    def __init__(self, limits: Box | Ball, shards: Shards) -> None:
        self.limits, self.shards = limits, shards

    def clip(self, controls: Tensor) -> Tensor:
        return self.limits._project(controls)

    def attempt(self, problem: Problem, give: np.ndarray) -> Solution:
        nominal, _, rows, bounds = problem
        tracked = torch.is_grad_enabled() and any(part.requires_grad for part in problem)
        if self.shards.active or not runs_fused(nominal):
            with torch.no_grad():
                multipliers, met = TorchDual(problem, give, self.limits, self.shards).maximise()
            control = self._implicit(problem, give, multipliers, tracked)
            return Solution(control, multipliers.numpy(force=True), met.numpy(force=True))

        solution = compiled_module("solvers._dual_fused").solve(problem, give, self.limits)
        if not tracked:
            return solution
        control = _Attach.apply(nominal, rows, bounds, problem.weights, self, give, solution)
        return solution._replace(control=control)

    def _implicit(
        self, problem: Problem, give: np.ndarray, multipliers: Tensor, tracked: bool
    ) -> Tensor:
        return TorchDual(problem, give, self.limits, self.shards).control(multipliers, tracked)


class _Attach(torch.autograd.Function):
    """Gives a compiled solution its derivative: a k × k solve for each swarm."""

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Tensor:
        nominal, rows, bounds, weights, ctx.solver, ctx.give, solution = arguments
        ctx.multipliers = solution.multipliers
        ctx.save_for_backward(nominal, weights, rows, bounds)
        return solution.control.detach()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        problem = Problem(*ctx.saved_tensors)
        if not torch.is_grad_enabled():
            pull_back = compiled_module("solvers._dual_fused").pull_back
            gradients = pull_back(problem, ctx.give, ctx.solver.limits, ctx.multipliers, cotangent)
            return (*gradients, None, None, None, None)

        # A higher derivative is coming. The copies keep the parts' own links out of this one.
        nominal, weights, rows, bounds = (part.clone() for part in problem)
        parts = tuple(part.requires_grad_() for part in (nominal, rows, bounds))
        multipliers = torch.from_numpy(ctx.multipliers)
        control = ctx.solver._implicit(
            Problem(nominal, weights, rows, bounds), ctx.give, multipliers, tracked=True
        )
        higher = torch.autograd.grad(control, parts, cotangent, create_graph=True)
        return (*higher, None, None, None, None)
