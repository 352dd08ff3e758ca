"""The exact solver for a box or a ball: u_i = project(q_i + Σ_r λ_r a_ri / w_i)."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._modes import refuse_batched
from .._numerics import compiled_module, runs_fused
from .._regions import SimpleRegion
from .._rows import Graph
from .._shards import Shards
from ._dual_torch import TorchDual
from ._local import LimitsAlone, WithRows
from ._newton import TOLERANCE
from ._optimum import Optimum
from .base import Forces, Problem, Solution, Solver, stiffened


class DualSolver(Solver):
    """Finds the few dense multipliers by Newton's method, around the projection onto the rest.

    Dense rows alone, for a whole swarm on the CPU, go through compiled loops. The same method,
    batched in torch, serves sparse rows beside them, other devices and sharded swarms.
    """

    limits: SimpleRegion
    accuracy, order = 1e-10, 2

    def __init__(self, limits: SimpleRegion, shards: Shards) -> None:
        self.limits, self.shards = limits, shards

    def clip(self, controls: Tensor) -> Tensor:
        return self.limits.project(controls)

    def attempt(
        self, problem: Problem, gives: np.ndarray, stages: np.ndarray, start: Solution | None
    ) -> tuple[Solution, np.ndarray]:
        nominal, weights, dense, sparse, _ = problem
        rows = None
        if sparse is not None:
            rows = WithRows(self.limits, problem, sparse, stages > 0, start and start.sparse)
            if dense is None:
                control = rows.improve(nominal, self.clip(nominal))
                return Solution(control, None, rows.forces), stages == 0
        assert dense is not None
        give = stiffened(gives, problem)
        if self.is_fused(problem):
            parts = nominal, weights, dense.slopes, dense.bounds
            solve = compiled_module("solvers._dual_fused").solve
            control, multipliers, met = solve(parts, give, self.limits)
            return Solution(control, Forces(multipliers, gives), None), met

        # The dense rows cannot be met more closely than the sparse ones beneath them are.
        tolerance = (
            TOLERANCE
            if rows is None
            else max(self.accuracy / 10, torch.finfo(nominal.dtype).eps / 10)
        )
        dual = TorchDual(
            problem, give, rows or LimitsAlone(self.limits, nominal), self.shards, tolerance
        )
        found, done = dual.maximise()
        control, forces = (
            dual.control(found).to(nominal.dtype),
            Forces(found.numpy(force=True), gives),
        )
        return Solution(control, forces, rows and rows.forces), done.numpy(force=True)

    def is_fused(self, problem: Problem) -> bool:
        return problem.sparse is None and runs_fused(problem.nominal) and not self.shards.active

    def needed(self, solution: Solution) -> np.ndarray | None:
        return None if solution.sparse is None else np.flatnonzero(solution.sparse.multipliers)

    def attach(
        self, problem: Problem, solution: Solution, dense: Graph | None, sparse: Graph | None
    ) -> Tensor:
        nominal = problem.nominal
        swarms, count, width = nominal.shape
        dense = dense or Graph(
            nominal.new_zeros(swarms, 0, count, width), nominal.new_zeros(swarms, 0)
        )
        sparse = sparse or Graph(nominal.new_zeros(0, 2, width), nominal.new_zeros(0))
        constant = problem._replace(nominal=nominal.detach())
        return _Attach.apply(self, constant, solution, nominal, *dense, *sparse)


class _Attach(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, solver: DualSolver, problem: Problem, solution: Solution, *parts: Tensor
    ) -> Tensor:
        # The rows' numbers come with the parts, which a checkpoint is free to drop.
        ctx.solver, ctx.problem = solver, problem._replace(dense=None)
        ctx.solution, ctx.optimum = solution._replace(control=None), None
        ctx.save_for_backward(*parts)
        ctx.set_materialize_grads(False)
        return solution.control.detach().clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor | None) -> tuple[Tensor | None, ...]:
        if cotangent is None:
            return (None,) * len(ctx.needs_input_grad)
        refuse_batched(cotangent)
        solver, problem, solution, given = ctx.solver, ctx.problem, ctx.solution, ctx.saved_tensors
        if solver.is_fused(problem) and not torch.is_grad_enabled():
            pull_back = compiled_module("solvers._dual_fused").pull_back
            fused, (multipliers, gives) = (given[0], problem.weights, *given[1:3]), solution.dense
            return (
                None,
                None,
                None,
                *pull_back(fused, gives, solver.limits, multipliers, cotangent),
                None,
                None,
            )

        # The copies keep the parts' own links to each other out of a higher derivative.
        parts = tuple(
            part.to(cotangent.device, torch.float64, copy=torch.is_grad_enabled()) for part in given
        )
        if ctx.optimum is None:
            with torch.no_grad():
                ctx.optimum = Optimum(problem, solution, solver.limits, solver.shards, parts)
        if torch.is_grad_enabled():
            control = ctx.optimum.differentiable(tuple(part.requires_grad_() for part in parts))
            gradients = torch.autograd.grad(control, parts, cotangent.double(), create_graph=True)
        else:
            gradients = ctx.optimum.gradients(parts, cotangent.double())
        return (
            None,
            None,
            None,
            *(gradient.to(part) for gradient, part in zip(gradients, given, strict=True)),
        )
