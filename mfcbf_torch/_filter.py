"""One call of the filter: search, fall back where that failed, and judge what is returned."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._derivative import attach
from ._fallback import brake_locally, braking_control
from ._numerics import choose, stack, to_host
from ._search import Search
from .barriers.condition import Condition, Verdict
from .barriers.scene import Move, Scene
from .result import Status
from .solvers.base import Solver


class Outcome(NamedTuple):
    """The parts of a `Result`, with one leading axis, and what is missed besides barriers."""

    control: Tensor
    status: np.ndarray
    values: Tensor
    multipliers: np.ndarray
    slack: np.ndarray
    safe_agents: np.ndarray
    also_missed: list[str]


def apply_filter(
    scene: Scene, conditions: list[Condition], nominal: Tensor, solver: Solver
) -> Outcome:
    clipped = solver.clip(nominal)
    with torch.no_grad():
        search = Search(scene, conditions, nominal.detach(), clipped.detach(), solver)
        verdicts = [condition.check(search.move) for condition in conditions]
    values = stack([condition.value() for condition in conditions])
    control, multipliers = attach(search, nominal, clipped), search.multipliers()

    hard = np.array([not condition.soft for condition in conditions])
    if scene.setting.dt is not None and _slack(verdicts, hard).any():
        braking = braking_control(scene, conditions, solver, clipped)
        control, verdicts = brake_locally(scene, conditions, control, braking, verdicts)
        stuck = _slack(verdicts, hard) > 0
        if stuck.any() and (solver.couples or any(v.missed is None for v in verdicts)):
            # A smooth barrier can be flat where q leads, and then says nothing about the way back.
            with torch.no_grad():
                again = Search(scene, conditions, braking.detach(), braking.detach(), solver, stuck)
                second = [condition.check(again.move) for condition in conditions]
            better = stuck & (_slack(second, hard) < _slack(verdicts, hard))
            if better.any():
                control = choose(better, attach(again, braking, braking), control)
                multipliers = np.where(better[:, None], again.multipliers(), multipliers)
                with torch.no_grad():
                    move = Move(scene, control.detach())
                    verdicts = [condition.check(move) for condition in conditions]
    return _judge(scene, solver, hard, verdicts, control, clipped, values, multipliers)


def _slack(verdicts: list[Verdict], hard: np.ndarray) -> np.ndarray:
    return hard @ np.array([verdict.slack for verdict in verdicts])


def _judge(
    scene: Scene, solver: Solver, hard: np.ndarray, verdicts: list[Verdict], control: Tensor,
    clipped: Tensor, values: Tensor, multipliers: np.ndarray,
) -> Outcome:  # fmt: skip
    """The status, from checks of the very control that is returned."""
    shards, device, returned = scene.setting.shards, control.device, to_host(control)
    slack = np.array([verdict.slack for verdict in verdicts]).T
    infeasible, recovering = slack @ hard > 0, (to_host(values) < 0) @ hard
    safe, also_missed = np.ones(scene.weights.shape, bool), []
    for index in np.flatnonzero(hard):
        _, missed, broken = verdicts[index]
        if missed is not None:
            safe.flat[missed], safe.flat[broken] = False, False
        elif (whole := (slack[:, index] > 0) | (to_host(values)[:, index] < 0)).any():
            safe[whole] = to_host(scene.weights)[whole] == 0
    if (
        solver.couples
        and (whole := solver.breaks_constraints(control, clipped, scene.weights)).any()
    ):
        safe[whole], infeasible = to_host(scene.weights)[whole] == 0, infeasible | whole
        also_missed.append("constraints")
    inside = solver.limits.holds(returned)
    if shards.any(np.count_nonzero(inside) < inside.size, device):
        safe, infeasible = (
            safe & inside.all(2),
            infeasible | shards.any(~inside.all((1, 2)), device),
        )
        also_missed.append("the limits")

    changed = shards.any((returned != to_host(clipped)).any((1, 2)), device)
    status = np.where(recovering, Status.RECOVERING.value, changed)
    status[infeasible] = Status.INFEASIBLE.value
    return Outcome(control, status, values, multipliers, slack, safe, also_missed)
