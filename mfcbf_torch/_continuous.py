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
    values, rows, bounds, bound_sizes = map(stack, zip(*tangents, strict=True))
    weights, shards = scenes[0].weights, scenes[0].setting.shards
    rounding = 16 * torch.finfo(nominal.dtype).eps
    wanted, bound_margin = as_float64(bounds), rounding * as_float64(bound_sizes)

    def check(control: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """How far each row is missed, with a margin for rounding, and the size of its terms."""
        terms = (rows * control.unsqueeze(1)).detach().flatten(2)
        reached, size = (as_float64(shards.sum(part.sum(2))) for part in (terms, terms.abs()))
        # fmin turns a NaN into a huge miss, so that it can never pass.
        return np.fmin(wanted - reached + bound_margin + rounding * size, 1e30), size

    control, changed = solver.admit(nominal, weights)
    slack, size = check(control)
    multipliers, unmet = np.zeros(slack.shape), slack.max(1) > 0
    changed, soft = changed | unmet, np.array([barrier.soft for barrier in barriers])
    # Aim past the bound by the errors of the check and of the solver. The size of the terms at
    # the solution is not known in advance, so the aim is widened once if it proves too small.
    for widening in (2, 8):
        if not unmet.any():
            break
        error = bound_margin + (rounding + solver.tolerance) * (size + np.abs(wanted))
        problem = Problem(nominal, weights, rows, bounds + bounds.new_tensor(widening * error))
        solution = solver.project(problem, unmet[:, None].repeat(len(soft), 1), soft)
        control = choose(unmet, solution.control, control)
        multipliers[unmet] = solution.multipliers[unmet]
        slack, size = check(control)
        unmet = unmet & ((slack > 0) & (solution.met[:, None] | ~soft)).any(1)
    return Outcome(control, values, multipliers, np.maximum(slack, 0), changed)
