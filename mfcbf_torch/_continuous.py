"""With `dt=None`: one projection onto the paper's half-spaces, and a check of the answer."""

import numpy as np
import torch
from torch import Tensor

from ._numerics import from_host, to_host
from ._outcome import Outcome, stack
from .barriers._scene import Scene
from .barriers.base import Barrier
from .solvers.base import Problem, Solver, choose


def filter_continuously(
    barriers: list[Barrier], scenes: list[Scene], nominal: Tensor, solver: Solver
) -> Outcome:
    tangents = [barrier._tangent(scene) for barrier, scene in zip(barriers, scenes, strict=True)]
    *tensors, sizes = zip(*tangents, strict=True)
    values, rows, rises = map(stack, tensors)
    weights, shards = scenes[0].weights, scenes[0].setting.shards
    rounding = 16 * torch.finfo(nominal.dtype).eps
    rise = to_host(rises).astype(float)
    rise_size = np.array(sizes).T + np.abs(rise)

    def check(control: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """How far each row is missed, with a margin for rounding, and the size of its terms."""
        reached, size = shards.dot(rows, control)
        # fmin turns a NaN into a huge miss, so that it can never pass.
        return np.fmin(rounding * (rise_size + size) - rise - reached, 1e30), size

    control, changed = solver.admit(nominal, weights)
    slack, size = check(control)
    soft = np.array([barrier.soft for barrier in barriers])
    every = soft | True
    multipliers, unmet = np.zeros(slack.shape), (slack > 0) @ every
    changed = changed | unmet
    # Aim past the bound by the errors of the check and of the solver. The size of the terms at
    # the solution is not known in advance, so the aim is widened once if it proves too small.
    for widening in (2, 8):
        if not np.count_nonzero(unmet):
            break
        error = rounding * (rise_size + size) + solver.tolerance * (size + np.abs(rise))
        problem = Problem(nominal, weights, rows, from_host(widening * error, rises) - rises)
        solution = solver.project(problem, unmet[:, None] & every, soft)
        control = choose(unmet, solution.control, control)
        multipliers = np.where(unmet[:, None], solution.multipliers, multipliers)
        slack, size = check(control)
        if not np.count_nonzero(slack > 0):
            break
        unmet = unmet & ((slack > 0) & (solution.met[:, None] | ~soft)).any(1)
    return Outcome(control, values, multipliers, np.maximum(slack, 0), changed)
