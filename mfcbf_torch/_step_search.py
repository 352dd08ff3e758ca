"""With `dt` set: find a control near the nominal one whose next state keeps every barrier.

Each round evaluates the barriers at the next state, and projects onto their linearisation there,
aiming a little beyond it. A round that makes things much worse is shortened. If that fails, the
agents at fault brake, and then the search starts again from everyone braking. Autograd records
every round, so gradients are those of the control that is returned.

Swarms advance together, and masks keep each one's path what it would be alone.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._continuous import Outcome, as_float64, stack
from .barriers._scene import Probe, Scene
from .barriers.base import Barrier
from .solvers.base import Problem, Solver, choose

_ROUNDS = 24
# Rounds without progress after which a swarm gives up, and the progress that counts.
_PATIENCE, _PROGRESS = 5, 0.98
# Soft barriers are pursued for this many rounds; then only the hard ones are mended.
_SOFT_ROUNDS = 6
# Aim this share of the worst deficit beyond the level, since a linearisation falls short.
_CUSHION = 0.03
# Later rounds overshoot by a growing share of what is left, up to this.
_RELAXATION_PER_ROUND, _MOST_RELAXATION = 0.15, 0.9
# A safe control that overshoots by this share of the first deficit is refined, in early rounds.
_WASTE, _REFINING_ROUNDS = 0.1, 4
_BRAKING_ROUNDS = 8


class Trial(NamedTuple):
    """A control with its check.

    Attributes:
        excess: (B, k), the deficit plus twice its margin. The search aims for 0 or less, which
            leaves one margin to spare for a later step that can only hold H where it is.
        slack: (B, k), the deficit plus its margin, or 0: what the status goes by.
        misses: (B, k), a squared measure of the excess that barriers can be compared by.
    """

    control: Tensor
    probes: list[Probe]
    excess: np.ndarray
    slack: np.ndarray
    misses: np.ndarray


class StepSearch:
    """The search of one call, which keeps each swarm's best control so far."""

    def __init__(self, barriers: list[Barrier], scenes: list[Scene], solver: Solver) -> None:
        self.barriers, self.scenes, self.solver = barriers, scenes, solver
        self.s, self.x, self.weights, _, setting = scenes[0]
        assert setting.dt is not None
        self.dynamics, self.dt, self.shards = setting.dynamics, setting.dt, setting.shards
        self.soft = np.array([barrier.soft for barrier in barriers])
        self.scales = np.array([barrier.scale for barrier in barriers])
        pairs = list(zip(barriers, scenes, strict=True))
        self.values = [barrier._current(scene) for barrier, scene in pairs]
        self.levels = [
            value * barrier.alpha.decay(value, self.dt)
            for barrier, value in zip(barriers, self.values, strict=True)
        ]
        self.next_others = [scene.others and scene.others.moved(self.dt) for scene in scenes]

    def run(self, nominal: Tensor) -> Outcome:
        start, changed = self.solver.admit(nominal, self.weights)
        first = self._try(start)
        self.control, self.slack = start, first.slack
        self.multipliers, self.rank = np.zeros_like(first.slack), self._rank(first)
        self.changed = changed
        unmet = (first.excess > 0).any(1)
        if unmet.any():
            self._descend(first, nominal, unmet)
            if self._unsafe.any() and any(probe.brakes for probe in first.probes):
                self._brake_locally()
            if self._unsafe.any():
                everyone = self.weights > 0
                stopping = self._try(self._braking(everyone, None, start))
                unsafe = self._unsafe
                self._keep(stopping, unsafe, np.zeros_like(self.multipliers))
                self._descend(stopping, stopping.control, self._unsafe)
        return Outcome(self.control, stack(self.values), self.multipliers, self.slack, self.changed)

    @property
    def _unsafe(self) -> np.ndarray:
        return (self.slack[:, ~self.soft] > 0).any(1)

    def _try(self, control: Tensor) -> Trial:
        s, x = self.s + self.dt, self.dynamics._step(self.s, self.x, control, self.dt)
        probes = [
            barrier._probe(scene, Scene(s, x, self.weights, others, scene.setting), value, level)
            for barrier, scene, others, value, level in zip(
                self.barriers, self.scenes, self.next_others, self.values, self.levels, strict=True
            )
        ]
        deficit = as_float64(stack([probe.deficit for probe in probes]))
        margin = as_float64(stack([probe.margin for probe in probes]))
        # fmin turns a NaN into a huge miss, so that it can never pass.
        slack, excess = np.fmin(deficit + margin, 1e30), np.fmin(deficit + 2 * margin, 1e30)
        misses = np.maximum(excess, 0)
        for index, probe in enumerate(probes):
            if probe.spread is not None:
                misses[:, index] = np.fmax(misses[:, index], as_float64(probe.spread))
        return Trial(control, probes, excess, np.maximum(slack, 0), (misses / self.scales) ** 2)

    def _rank(self, trial: Trial) -> np.ndarray:
        """Complex, to sort by two keys: being unsafe and the hard misses, then the soft ones."""
        hard = trial.misses[:, ~self.soft].sum(1)
        unsafe = (trial.slack[:, ~self.soft] > 0).any(1)
        return np.where(unsafe, hard, -1 / (1 + (hard > 0))) + 1j * trial.misses[:, self.soft].sum(
            1
        )

    def _keep(self, trial: Trial, among: np.ndarray, multipliers: np.ndarray) -> None:
        rank = self._rank(trial)
        better = among & (rank <= self.rank)
        self.control = choose(better, trial.control, self.control)
        self.rank, self.changed = np.where(better, rank, self.rank), self.changed | better
        self.slack = np.where(better[:, None], trial.slack, self.slack)
        self.multipliers = np.where(better[:, None], multipliers, self.multipliers)

    def _descend(self, trial: Trial, nominal: Tensor, running: np.ndarray) -> None:
        """Project round after round, for the swarms that are `running`."""
        smooth = all(probe.spread is None for probe in trial.probes)
        first_excess = trial.excess
        pursued = np.ones_like(trial.excess, bool)
        base, base_misses = trial.control, trial.misses
        total = base_total = np.zeros_like(trial.excess)
        accepted = afresh = running
        idle_rounds, record = np.zeros(len(running), int), trial.misses.sum(1)
        worst = [torch.zeros_like(level) for level in self.levels]

        for round_ in range(_ROUNDS):
            if not running.any():
                return
            control = trial.control
            if not (accepted | ~running).all():
                control = choose(accepted | ~running, control, self._between(base, control))
                total = np.where(accepted[:, None], total, base_total + (total - base_total) / 4)
            if accepted.any():
                worst = [
                    choose(accepted, torch.maximum(most, probe.deficit), most)
                    for most, probe in zip(worst, trial.probes, strict=True)
                ]
                problem = self._linearise(trial, choose(afresh, nominal, control), worst, round_)
                solution = self.solver.project(problem, pursued & accepted[:, None], self.soft)
                control = choose(accepted, solution.control, control)
                total = np.where(afresh[:, None], 0, total) + self.dt * solution.multipliers
                pursued &= ~(self.soft & ~solution.met[:, None])

            trial = self._try(control)
            self._keep(trial, running, total)
            pursued &= ~(self.soft & (round_ + 1 >= _SOFT_ROUNDS))
            miss, base_miss = ((misses * pursued).sum(1) for misses in (trial.misses, base_misses))
            overshoots = np.where(total > 0, trial.excess, -np.inf).max(
                1
            ) < -_WASTE * first_excess.max(1)
            afresh = running & (miss == 0) & overshoots & (smooth and round_ < _REFINING_ROUNDS)
            afresh &= (total > 0).any(1) & pursued.all(1)
            idle_rounds = np.where(miss < _PROGRESS * record, 0, idle_rounds + 1)
            record = np.where(miss > 0, np.minimum(record, miss), record)
            running = running & ((miss > 0) | afresh) & (idle_rounds < _PATIENCE)
            accepted = running & ((base_miss == 0) | (miss <= (1 if smooth else 4) * base_miss))
            base = choose(accepted, control, base)
            base_misses = np.where(accepted[:, None], trial.misses, base_misses)
            base_total = np.where(accepted[:, None], total, base_total)

    def _between(self, near: Tensor, far: Tensor) -> Tensor:
        return self.solver.clip(torch.lerp(near, far, 0.25))

    def _linearise(self, trial: Trial, anchor: Tensor, worst: list[Tensor], round_: int) -> Problem:
        relaxation = min(_MOST_RELAXATION, _RELAXATION_PER_ROUND * round_)
        rows, rises = [], []
        for probe, most in zip(trial.probes, worst, strict=True):
            gradient, rise = probe.cut(torch.add(3 * probe.margin, most, alpha=_CUSHION))
            rows.append(self.dynamics._step_slope(self.s, self.x, trial.control, self.dt, gradient))
            rises.append(rise.add(rise.clamp_min(0), alpha=relaxation) if relaxation else rise)
        stacked = stack(rows)
        reached = self.shards.sum((stacked * trial.control.unsqueeze(1)).sum((2, 3)))
        return Problem(anchor, self.weights, stacked, reached + stack(rises))

    def _brake_locally(self) -> None:
        """Let the agents at fault brake, then those whom that puts at fault, and so on."""
        trial, start = self._try(self.control), self.control
        braking = torch.zeros_like(self.weights, dtype=torch.bool)
        velocities = torch.zeros_like(self.x[..., : self.dynamics.position_dim])
        running = self._unsafe
        for _ in range(_BRAKING_ROUNDS):
            before = braking
            for probe, soft in zip(trial.probes, self.soft, strict=True):
                if probe.brakes and not soft:
                    at_fault, frames = probe.brakes()
                    velocities = torch.where((at_fault & ~braking).unsqueeze(2), frames, velocities)
                    braking = braking | at_fault
            joined = self.shards.sum((braking & ~before).sum(1))
            running = running & (joined.numpy(force=True) > 0)
            if not running.any():
                return
            trial = self._try(self._braking(braking, velocities, start))
            self._keep(trial, running, self.multipliers)
            running = running & self._unsafe

    def _braking(self, who: Tensor, velocities: Tensor | None, otherwise: Tensor) -> Tensor:
        """The control with which `who` (B, n) brake in a straight line, to rest by default."""
        control = torch.zeros_like(otherwise)
        if any(scene.setting.lifted for scene in self.scenes) and self.dynamics.position_dim:
            if velocities is None:
                velocities = torch.zeros_like(self.x[..., : self.dynamics.position_dim])
            control = self.dynamics._control_for(self.s, self.x, control, self.dt, velocities)
            control = self.scenes[0].setting.limits._shorten(control, self.dynamics._braking_axes)
        mixed = torch.where(who.unsqueeze(2), control, otherwise)
        return self.solver.admit(mixed, self.weights)[0]
