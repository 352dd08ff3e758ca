"""With `dt` set: evaluates a control at the next state, and remembers each swarm's best one."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from ._numerics import to_host
from ._outcome import Outcome, stack
from .barriers._scene import Probe, Scene
from .barriers.base import Barrier
from .solvers.base import choose


class Trial(NamedTuple):
    """A control with its check.

    Attributes:
        slack: (B, k), the deficit plus its margin for rounding, or 0: what the status goes by.
        excess: (B, k), the deficit plus two margins. The search aims for 0 or less, which leaves
            one margin to spare for a later step that can only hold H where it is.
        misses: (B, k), the squared excess in units of each barrier's scale, or 0.
    """

    control: Tensor
    probes: list[Probe]
    slack: np.ndarray
    excess: np.ndarray
    misses: np.ndarray


class StepCheck:
    """The promise for one call: each H at the next state is at least its decayed value now.

    Attributes:
        best: each swarm's best control so far, with the slack that its own check gave.
    """

    best: Outcome

    def __init__(self, barriers: list[Barrier], scenes: list[Scene]) -> None:
        self.barriers, self.scenes = barriers, scenes
        self.s, self.x, self.weights, _, setting = scenes[0]
        assert setting.dt is not None
        self.dynamics, self.dt, self.shards = setting.dynamics, setting.dt, setting.shards
        self.soft = np.array([barrier.soft for barrier in barriers])
        self._hard = ~self.soft
        self._scales = np.array([barrier.scale for barrier in barriers])
        self._values = [barrier._current(at) for barrier, at in zip(barriers, scenes, strict=True)]
        self._levels = [
            value * barrier.alpha.decay(value, self.dt)
            for barrier, value in zip(barriers, self._values, strict=True)
        ]
        self._next_others = [scene.others and scene.others.moved(self.dt) for scene in scenes]

    @property
    def unsafe(self) -> np.ndarray:
        """(B,), whose best control so far misses a hard barrier."""
        return self.best.slack @ self._hard > 0

    def begin(self, control: Tensor, changed: np.ndarray) -> Trial:
        """Check the first control, which is the best until another is offered."""
        trial = self.evaluate(control)
        no_push = np.zeros(trial.slack.shape)
        self.best = Outcome(control, stack(self._values), no_push, trial.slack, changed)
        self._best_misses = trial.misses
        return trial

    def evaluate(self, control: Tensor) -> Trial:
        s, x = self.s + self.dt, self.dynamics._step(self.s, self.x, control, self.dt)
        parts = zip(
            self.barriers, self.scenes, self._next_others, self._values, self._levels, strict=True
        )
        probes = [
            barrier._probe(scene, Scene(s, x, self.weights, others, scene.setting), value, level)
            for barrier, scene, others, value, level in parts
        ]
        deficit = np.array([probe.deficit.tolist() for probe in probes]).T
        margin = np.array([probe.margin for probe in probes], float).T
        # fmin turns a NaN into a huge miss, so that it can never pass.
        slack, excess = np.fmin(deficit + margin, 1e30), np.fmin(deficit + 2 * margin, 1e30)
        misses = np.maximum(excess, 0)
        for index, probe in enumerate(probes):
            if probe.spread is not None:
                misses[:, index] = np.fmax(misses[:, index], to_host(probe.spread))
        return Trial(control, probes, np.maximum(slack, 0), excess, (misses / self._scales) ** 2)

    def offer(self, trial: Trial, among: np.ndarray, multipliers: np.ndarray) -> None:
        """Keep the trial for those `among` (B,) where it is at least as good as the best."""
        best = self.best
        better = among & (
            self._rank(trial.slack, trial.misses) <= self._rank(best.slack, self._best_misses)
        )
        rows = better[:, None]
        self._best_misses = np.where(rows, trial.misses, self._best_misses)
        self.best = Outcome(
            choose(better, trial.control, best.control),
            best.values,
            np.where(rows, multipliers, best.multipliers),
            np.where(rows, trial.slack, best.slack),
            best.changed | better,
        )

    def _rank(self, slack: np.ndarray, misses: np.ndarray) -> np.ndarray:
        """Lower is better. NumPy orders complex numbers by real part, then imaginary part.

        The first key is the hard misses of an unsafe control, −1 for a safe one, and −2 if it has
        a margin to spare. The second is the soft misses.
        """
        hard = misses @ self._hard
        return np.where(slack @ self._hard > 0, hard, -1.0 - (hard == 0)) + 1j * (
            misses @ self.soft
        )
