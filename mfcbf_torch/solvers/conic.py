"""The general solver: any limits and constraints, stated in cvxpy and solved by cvxpylayers."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._shards import WHOLE
from ..limits import UNBOUNDED, Ball, Box, Limits, Polytope
from .base import LONGEST_CORRECTION, OFF, Problem, Solution, Solver, least_row_norm
from .dual import DualSolver

Constraints = Callable[[Any], Sequence[Any]]

# Agents × controls × barriers. Beyond it one call takes seconds and its set-up gigabytes.
MAX_ROW_ENTRIES = 20_000

_CACHED_PROGRAMMES = 8


class ConicSolver(Solver):
    """Solves swarm by swarm, so that one that has no solution cannot disturb the others."""

    tolerance = 1e-6

    def __init__(self, limits: Limits, constraints: Constraints | None) -> None:
        self.limits, self.constraints = limits, constraints
        self._programmes: dict[tuple, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        # cvxpylayers' layers cannot be copied or pickled; they are rebuilt on use.
        return {**vars(self), "_programmes": {}}

    def check(self, agents: int, controls: int, barriers: int) -> None:
        if agents * controls * barriers > MAX_ROW_ENTRIES:
            raise ValueError(
                f"the cvxpylayers solver takes at most {MAX_ROW_ENTRIES:,} agents × controls × "
                f"barriers, got {agents:,} × {controls} × {barriers}. The dual solver takes any "
                'size: use solver="dual" with Box or Ball limits and no constraints'
            )
        if self.constraints is not None:
            from ._programme import check_constraints

            check_constraints(self.constraints, agents, controls)

    def clip(self, controls: Tensor) -> Tensor:
        if isinstance(self.limits, Box | Ball):
            return self.limits._project(controls)
        assert isinstance(self.limits, Polytope)
        return _project_onto_polytope(self.limits, controls)

    def admit(self, controls: Tensor, weights: Tensor) -> tuple[Tensor, np.ndarray]:
        clipped = self.clip(controls)
        moved = self.breaks_constraints(clipped, weights)
        if not moved.any():
            return clipped, moved
        no_rows = torch.zeros_like(controls).unsqueeze(1), torch.zeros_like(weights[:, :1])
        solution = self._solve(
            Problem(controls, weights, *no_rows), np.full((len(controls), 1), OFF), moved
        )
        return solution.control, moved

    def breaks_constraints(self, controls: Tensor, weights: Tensor) -> np.ndarray:
        swarms = zip(controls.detach(), weights, strict=True)
        return np.array([not self._holds(control[weight > 0]) for control, weight in swarms])

    def attempt(self, problem: Problem, give: np.ndarray) -> Solution:
        return self._solve(problem, give, np.isfinite(give).any(1))

    def _solve(self, problem: Problem, give: np.ndarray, wanted: np.ndarray) -> Solution:
        clipped = self.clip(problem.nominal)
        controls, multipliers = list(clipped), np.zeros(give.shape)
        met = np.ones(len(give), bool)
        for swarm in np.flatnonzero(wanted):
            present = (problem.weights[swarm] > 0).nonzero()[:, 0]
            found = self._solve_swarm(problem, clipped[swarm], int(swarm), present, give[swarm])
            if found is None:
                met[swarm] = False
            else:
                controls[swarm] = clipped[swarm].index_copy(0, present, found[0].to(clipped))
                multipliers[swarm] = found[1]
        control = torch.stack(controls)
        # The solver may end a hair outside the limits. Mend the value and keep its derivative.
        return Solution(
            self.clip(control.detach()) + (control - control.detach()), multipliers, met
        )

    def _solve_swarm(
        self, problem: Problem, clipped: Tensor, swarm: int, present: Tensor, give: np.ndarray
    ) -> tuple[Tensor, np.ndarray] | None:
        """The present agents' controls and the multipliers, or None if there is no solution."""
        nominal, weights, start, rows, bounds = (
            tensor.to("cpu", torch.float64)
            for tensor in (
                problem.nominal[swarm, present],
                problem.weights[swarm, present],
                clipped[present],
                problem.rows[swarm][:, present],
                problem.bounds[swarm],
            )
        )
        # Rows shrink with 1/n and with distance. Unless they are normalised, the solver's
        # absolute tolerances accept wrong answers.
        squares = (rows.square().sum(2) / weights).sum(1)
        missing = (bounds - (rows * start).sum((1, 2))).numpy(force=True)
        sizes = squares.sqrt().numpy(force=True)
        used = np.isfinite(give) & np.isfinite(sizes) & (sizes > least_row_norm(clipped.dtype))
        used &= missing < LONGEST_CORRECTION * sizes
        multipliers = np.zeros(len(give))
        if (missing[used] <= 0).all() and self._holds(start):
            return start, multipliers

        mask = torch.from_numpy(used)
        norms = squares[mask].sqrt()
        programme = self._programme(len(nominal), nominal.shape[1], int(used.sum()))
        found = programme.solve(
            nominal,
            weights,
            rows[mask] / norms[:, None, None],
            bounds[mask] / norms,
            give[used],
            self._box(present, clipped),
        )
        if found is None:
            return None
        multipliers[used] = found[1] / sizes[used]
        return found[0], multipliers

    def _box(self, present: Tensor, like: Tensor) -> tuple[Tensor, ...]:
        box = self.limits if isinstance(self.limits, Box) else UNBOUNDED
        sides = (side.expand_as(like)[present] for side in box._tensors(like))
        return tuple(side.to("cpu", torch.float64) for side in sides)

    def _programme(self, agents: int, controls: int, count: int) -> Any:
        from ._programme import Programme

        sizes = (agents, controls, count)
        programme = self._programmes.pop(sizes, None)
        programme = programme or Programme(*sizes, self.limits, self.constraints)
        self._programmes[sizes] = programme
        for oldest in list(self._programmes)[:-_CACHED_PROGRAMMES]:
            self._programmes.pop(oldest, None)
        return programme

    def _holds(self, control: Tensor) -> bool:
        if self.constraints is None:
            return True
        from ._programme import constraints_hold

        return constraints_hold(self.constraints, control.double().numpy(force=True))


def _project_onto_polytope(polytope: Polytope, controls: Tensor) -> Tensor:
    """Each agent is a swarm of one for the dual solver, with the faces as its rows."""
    flat = controls.reshape(-1, 1, controls.shape[-1])
    normals, offsets, inner_offsets = (
        torch.as_tensor(array, device=flat.device)
        for array in (polytope._normals, polytope._offsets, polytope._inner_offsets)
    )
    outside = (flat.detach().double() * normals).sum(-1).gt(offsets).any(-1).numpy(force=True)
    if not outside.any():
        return controls
    problem = Problem(
        flat.double(),
        offsets.new_ones(len(flat), 1),
        -normals.unsqueeze(1).expand(len(flat), -1, -1, -1),
        -inner_offsets.expand(len(flat), -1),
    )
    active = np.repeat(outside[:, None], len(offsets), 1)
    solution = DualSolver(UNBOUNDED, WHOLE).project(problem, active, np.zeros(len(offsets), bool))
    return solution.control.to(controls.dtype).reshape(controls.shape)
