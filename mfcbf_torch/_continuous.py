"""With `dt=None`: one projection onto the paper's half-spaces, and a check of the answer."""

import numpy as np
import torch
from torch import Tensor

from ._outcome import Outcome, as_float64, stack
from .barriers._scene import Scene
from .barriers.base import Barrier
from .solvers.base import Problem, Solver, choose


def filter_continuously(
    barriers: list[Barrier], scenes: list[Scene], nominal: Tensor, solver: Solver
) -> Outcome:
    tangents = [barrier._tangent(scene) for barrier, scene in zip(barriers, scenes, strict=True)]
    values, rows, bounds, sizes = (stack(parts) for parts in zip(*tangents, strict=True))
    weights, shards = scenes[0].weights, scenes[0].setting.shards
    rounding = 16 * torch.finfo(nominal.dtype).eps
    bound_array, size_array = as_float64(bounds), as_float64(sizes)

    def check(control: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """The slack with a margin for rounding, and the size of its terms."""
        terms = rows.detach() * control.detach().unsqueeze(1)
        total = as_float64(shards.sum(terms.sum((2, 3))))
        size = as_float64(shards.sum(terms.abs().sum((2, 3)))) + size_array
        return np.nan_to_num(bound_array - total + rounding * size, nan=np.inf), size

    control, changed = solver.admit(nominal, weights)
    slack, size = check(control)
    multipliers, unmet = np.zeros_like(slack), (slack > 0).any(1)
    if unmet.any():
        # Aim past the bound by the errors of the check and of the solver. The size of the terms
        # at the solution is not known yet, so the aim is widened if it proves too small.
        soft = np.array([barrier.soft for barrier in barriers])
        changed, size = changed | unmet, size + np.abs(bound_array)
        for widening in (2, 8):
            cushion = bounds.new_tensor(widening * (rounding + solver.tolerance) * size)
            problem = Problem(nominal, weights, rows, bounds + cushion)
            solution = solver.project(problem, np.broadcast_to(unmet[:, None], size.shape), soft)
            control = choose(unmet, solution.control, control)
            multipliers[unmet] = solution.multipliers[unmet]
            slack, size = check(control)
            unmet = unmet & (slack[:, ~soft] > 0).any(1) & (solution.multipliers > 0).any(1)
            if not unmet.any():
                break
    return Outcome(control, values, multipliers, np.maximum(slack, 0), changed)
