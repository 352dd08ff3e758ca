"""With `dt` set: find a control near the nominal one whose next state keeps every barrier.

Each round evaluates the barriers at the next state, and projects onto their linearisation there,
aiming a little beyond it. If that is slow or fails, the agents at fault brake, and at last the
rounds start again from everyone braking. Autograd records it all, so gradients are those of the
control that is returned. Swarms advance together, and masks keep each one's path what it would be
alone.
"""

import numpy as np
import torch
from torch import Tensor

from ._numerics import from_host
from ._outcome import Outcome, stack
from ._step_check import StepCheck, Trial
from .barriers._scene import Scene
from .barriers.base import Barrier
from .solvers.base import Problem, Solver, choose

_ROUNDS = 40
# In a jam, rounds converge slowly and their derivatives grow, while braking costs little.
_ROUNDS_BEFORE_BRAKING = 8
# A swarm gives up after this many rounds in which its miss did not fall to this share.
_PATIENCE, _PROGRESS = 10, 0.98
# Soft barriers are pursued for this many rounds; then only the hard ones are mended.
_SOFT_ROUNDS = 8
# A linearisation falls short, so aim beyond the level by this share of the worst deficit. Gaps
# take less, since an agent that is wedged between two has little room.
_SMOOTH_CUSHION, _GAP_CUSHION = 0.03, 0.01
# Each round overshoots what is left by a larger share, up to a limit.
_RELAXATION_PER_ROUND, _MOST_RELAXATION = 0.15, 0.45
# A step that made things worse is cut to this share.
_RETREAT = 0.25
# A safe control that overshoots by this share of the first deficit is refined, in early rounds.
_WASTE, _REFINING_ROUNDS = 0.1, 4
_BRAKING_ROUNDS = 8


def filter_step(
    barriers: list[Barrier], scenes: list[Scene], nominal: Tensor, solver: Solver
) -> Outcome:
    check = StepCheck(barriers, scenes)
    first = check.begin(*solver.admit(nominal, check.weights))
    if not first.misses.any():
        return check.best
    descent = _Descent(check, solver, first, nominal, first.misses.sum(1) > 0)
    if any(probe.brakes for probe in first.probes):
        descent.run(_ROUNDS_BEFORE_BRAKING)
        _brake_locally(check, solver)
        descent.running = descent.running & check.unsafe
        descent.run(_ROUNDS)
        _brake_locally(check, solver)
    else:
        descent.run(_ROUNDS)
    if check.unsafe.any():
        stopping = check.evaluate(_braking(check, solver, check.weights > 0, None, first.control))
        check.offer(stopping, check.unsafe, np.zeros(first.slack.shape))
        _Descent(check, solver, stopping, stopping.control, check.unsafe).run(_ROUNDS)
    return check.best


class _Descent:
    """Rounds of projection from one starting control.

    Attributes:
        trial: the latest control, and `pushed` (B, k) the multipliers that led to it.
        base: the latest control that was accepted, with its `base_misses` and `base_pushed`.
        pursued: (B, k), the barriers that are still being met.
        worst: for each barrier (B,), its largest deficit so far.
        running: (B,), who goes on; of them, who `accepted` the trial, and who starts `afresh`.
        last_move: w·(the last projection's move), and `has_moved` (B,) where it was feasible.
    """

    def __init__(
        self, check: StepCheck, solver: Solver, start: Trial, nominal: Tensor, running: np.ndarray
    ) -> None:
        self.check, self.solver, self.start, self.nominal = check, solver, start, nominal
        self.smooth = np.array([probe.spread is None for probe in start.probes])
        self.trial, self.base, self.base_misses = start, start.control, start.misses
        self.pushed = self.base_pushed = np.zeros(start.misses.shape)
        self.pursued = np.ones(start.misses.shape, bool)
        self.worst = [probe.deficit.clamp_min(0) for probe in start.probes]
        self.last_move: Tensor | None = None
        self.has_moved = np.zeros(len(nominal), bool)
        self.round, self.running, self.accepted, self.afresh = 0, running, running, running
        self.idle_rounds, self.record = np.zeros(len(running), int), start.misses.sum(1)

    def run(self, last_round: int) -> None:
        while self.round < last_round and self.running.any():
            running, accepted = self.running, self.running & self.accepted
            control = self._retreat(running & ~accepted)
            if accepted.any():
                control = self._project(control, accepted, self.afresh)
            self.trial = self.check.evaluate(control)
            self.check.offer(self.trial, running, self.pushed)

            self.round += 1
            if self.round == _SOFT_ROUNDS:
                self.pursued &= ~self.check.soft
            miss = (self.trial.misses * self.pursued).sum(1)
            self.afresh = running & (miss == 0) & self._is_wasteful()
            self.idle_rounds = np.where(miss < _PROGRESS * self.record, 0, self.idle_rounds + 1)
            self.record = np.where(miss > 0, np.minimum(self.record, miss), self.record)
            self.running = running & ((miss > 0) | self.afresh) & (self.idle_rounds < _PATIENCE)
            if self.running.any():
                self.accepted = self._accept(self.running)

    def _project(self, control: Tensor, accepted: np.ndarray, afresh: np.ndarray) -> Tensor:
        """Project the `accepted` swarms' controls, or their nominal ones where `afresh`."""
        check, count = self.check, len(self.smooth)
        rows, rises = self._linearise(min(_RELAXATION_PER_ROUND * self.round, _MOST_RELAXATION))
        active, soft = self.pursued & accepted[:, None], check.soft
        if self.last_move is not None:
            # A row of gaps forgets those that were just mended. Not undoing the last move keeps
            # them, and stops the zigzag between two gaps, as in conjugate gradients.
            rows, rises = [*rows, self.last_move], [*rises, torch.zeros_like(rises[0])]
            active, soft = np.c_[active, accepted & self.has_moved], np.r_[soft, True]
        matrix, anchor = stack(rows), choose(afresh, self.nominal, control)
        reached = check.shards.sum((matrix * self.trial.control.unsqueeze(1)).sum((2, 3)))
        problem = Problem(anchor, check.weights, matrix, reached + stack(rises))
        solution = self.solver.project(problem, active, soft)

        earlier = self.pushed * ~afresh[:, None]
        self.pushed = earlier + check.dt * solution.multipliers[:, :count]
        self.pursued &= solution.met[:, None] | ~check.soft
        if not self.smooth.all():
            self.last_move = (solution.control - anchor) * check.weights.unsqueeze(2)
            self.has_moved = accepted & solution.met
        return choose(accepted, solution.control, control)

    def _linearise(self, relaxation: float) -> tuple[list[Tensor], list[Tensor]]:
        """For each barrier, a row on the control's change and the rise that it must give."""
        check, rows, rises = self.check, [], []
        for probe, worst, smooth in zip(self.trial.probes, self.worst, self.smooth, strict=True):
            cushion = _SMOOTH_CUSHION if smooth else _GAP_CUSHION
            gradient, rise = probe.cut(from_host(3 * probe.margin, worst).add(worst, alpha=cushion))
            row = check.dynamics._step_slope(
                check.s, check.x, self.trial.control, check.dt, gradient
            )
            rows.append(row)
            rises.append(rise.add(rise.clamp_min(0), alpha=relaxation) if relaxation else rise)
        return rows, rises

    def _accept(self, running: np.ndarray) -> np.ndarray:
        """Refuse a trial that overshot a smooth barrier. Gaps may get worse on their way."""
        trial, before = self.trial, (self.base_misses * self.pursued).sum(1)
        accepted = running & (
            (before == 0) | ((trial.misses * self.pursued) @ self.smooth <= before)
        )
        self.base = choose(accepted, trial.control, self.base)
        self.base_misses = np.where(accepted[:, None], trial.misses, self.base_misses)
        self.base_pushed = np.where(accepted[:, None], self.pushed, self.base_pushed)
        self.worst = [
            choose(accepted, torch.maximum(worst, probe.deficit), worst)
            for worst, probe in zip(self.worst, trial.probes, strict=True)
        ]
        return accepted

    def _retreat(self, refused: np.ndarray) -> Tensor:
        """The latest controls, with the `refused` ones moved back towards their base."""
        control = self.trial.control
        if not refused.any():
            return control
        shorter = self.base_pushed + _RETREAT * (self.pushed - self.base_pushed)
        self.pushed = np.where(refused[:, None], shorter, self.pushed)
        return choose(refused, self.solver.clip(torch.lerp(self.base, control, _RETREAT)), control)

    def _is_wasteful(self) -> np.ndarray | bool:
        """Where a convex barrier gave so much more than was asked that a new row is worth it."""
        if self.round > _REFINING_ROUNDS or not self.smooth.all():
            return False
        surplus = self.trial.excess < -_WASTE * np.abs(self.start.excess)
        return (surplus & (self.pushed > 0)).any(1) & self.pursued.all(1)


def _brake_locally(check: StepCheck, solver: Solver) -> None:
    """Let the agents at fault brake, then those whom that puts at fault, and so on."""
    start, running = check.best.control, check.unsafe
    if not running.any():
        return
    trial = check.evaluate(start)
    braking = torch.zeros_like(check.weights, dtype=torch.bool)
    velocities = torch.zeros_like(check.x[..., : check.dynamics.position_dim])
    for _ in range(_BRAKING_ROUNDS):
        before = braking
        for probe, soft in zip(trial.probes, check.soft, strict=True):
            if probe.brakes and not soft:
                at_fault, frames = probe.brakes()
                velocities = torch.where((at_fault & ~braking).unsqueeze(2), frames, velocities)
                braking = braking | at_fault
        joined = check.shards.sum((braking & ~before).sum(1))
        running = running & check.unsafe & (joined.numpy(force=True) > 0)
        if not running.any():
            return
        trial = check.evaluate(_braking(check, solver, braking, velocities, start))
        check.offer(trial, running, check.best.multipliers)


def _braking(
    check: StepCheck, solver: Solver, who: Tensor, velocities: Tensor | None, otherwise: Tensor
) -> Tensor:
    """The control with which `who` (B, n) brake in a straight line, to rest by default."""
    dynamics, control = check.dynamics, torch.zeros_like(otherwise)
    if dynamics.position_dim and any(scene.setting.lifted for scene in check.scenes):
        if velocities is None:
            velocities = torch.zeros_like(check.x[..., : dynamics.position_dim])
        control = dynamics._control_for(check.s, check.x, control, check.dt, velocities)
        control = check.scenes[0].setting.limits._shorten(control, dynamics._braking_axes)
    return solver.admit(torch.where(who.unsqueeze(2), control, otherwise), check.weights)[0]
