"""The part of the problem that is local: the limits, and the sparse rows if there are any."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._numerics import by_agent, compiled_module, from_host, length
from .._regions import SimpleRegion
from .._rows import SparseRows
from .base import LEAST_WEIGHT, Forces, Problem

_SINGULAR = "the sparse rows link too many agents in one jam for their derivative to be found"


class Local(ABC):
    """A projection, in float64, that remembers where it was last taken."""

    @abstractmethod
    def project(self, pushed: Tensor) -> Tensor:
        """The nearest controls (B, n, m)."""

    @abstractmethod
    def respond(self, push: Tensor, rise: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The changes of the controls and of the active rows' multipliers, if the last input
        changes by `push` (B, n, m), and those rows' bounds by `rise`.
        """


class LimitsAlone(Local):
    """In torch, on any device."""

    def __init__(self, limits: SimpleRegion, like: Tensor) -> None:
        *bounds, self.radius = limits.arrays(like.dtype)
        self.low, self.high = (torch.as_tensor(side, device=like.device) for side in bounds)

    def project(self, pushed: Tensor) -> Tensor:
        self.pushed = pushed
        if self.radius == np.inf:
            return torch.where(self.low == self.high, self.low, pushed.clamp(self.low, self.high))
        return pushed * (self.radius / length(pushed).clamp_min(self.radius))

    def respond(self, push: Tensor, rise: Tensor | None = None) -> tuple[Tensor, Tensor]:
        pushed, nothing = self.pushed, push.new_zeros(0, device="cpu")
        if self.radius == np.inf:
            return push * (
                (self.low <= pushed) & (pushed <= self.high) & (self.low < self.high)
            ), nothing
        size = length(pushed).clamp_min(self.radius)
        outward = pushed / size * (size > self.radius)
        return (push - outward * (outward * push).sum(-1, keepdim=True)) * (
            self.radius / size
        ), nothing


class WithRows(Local):
    """In compiled loops, through the CPU.

    Attributes:
        forces: those of the last projection, from which the next one starts.
    """

    def __init__(
        self, limits: SimpleRegion, problem: Problem, rows: SparseRows, yielding: np.ndarray,
        forces: Forces | None,
    ) -> None:  # fmt: skip
        low, high, radius = limits.arrays(problem.nominal.dtype)
        width, weights = problem.nominal.shape[2], by_agent(problem.weights)
        self.rows, self.yielding, self.axes = rows, yielding, (0,) * width
        self.mobility = 1 / np.maximum(weights, LEAST_WEIGHT)
        stiffness = np.ones(len(weights)) if problem.stiffness is None else problem.stiffness
        sides = (side if side.shape[1] == width else side.repeat(width, 1) for side in (low, high))
        self._constants = self.mobility, stiffness, *sides, radius
        self._limits, self._like, self._prepared = limits, problem.nominal, None
        self.forces = forces or Forces(np.zeros(len(rows.ends)), np.zeros(len(rows.ends)))

    def project(self, pushed: Tensor) -> Tensor:
        return self.improve(pushed, LimitsAlone(self._limits, self._like).project(pushed.double()))

    def improve(self, nominal: Tensor, clipped: Tensor) -> Tensor:
        """`project`, given the nearest controls within the limits, and in their precision."""
        threads, loops = compiled_module("_compiled"), compiled_module("solvers._sparse_loops")
        anchor, control = by_agent(nominal), by_agent(clipped).copy()
        self._pushed, self._prepared = anchor.copy(), None
        self.forces = Forces(self.forces.multipliers.copy(), np.zeros(len(self.rows.ends)))
        threads.run_shares(
            loops.project,
            min(len(nominal), threads.thread_count(100 * len(self.rows.ends))),
            *(self.axes, self.yielding, (anchor, *self._constants), tuple(self.rows[:5])),
            (self._pushed, control, *self.forces),
        )
        return from_host(control.reshape(nominal.shape), clipped)

    def rest_at(self, pushed: Tensor) -> None:
        """Take `forces` as the answer, with `pushed` = q + Σ λ a/w over all rows."""
        self._pushed, self._prepared = by_agent(pushed), None

    def respond(self, push: Tensor, rise: Tensor | None = None) -> tuple[Tensor, Tensor]:
        loops = compiled_module("solvers._sparse_response")
        prepared: Any = self._prepared
        if prepared is None:
            active = np.flatnonzero(self.forces.multipliers)
            rows = self.rows.ends[active], self.rows.slopes[active], self.forces.gives[active]
            prepared, work = loops.prepare(
                self.axes, (self._pushed, *self._constants), self._pushed, *rows
            )
            if work > loops.MOST_WORK:
                raise RuntimeError(_SINGULAR)
            self._prepared = prepared
        rises = np.zeros(len(prepared[2])) if rise is None else rise.contiguous().numpy()
        move, pulls = loops.respond(self.axes, self.mobility, prepared, by_agent(push), rises)
        return torch.from_numpy(move).view(push.shape).to(push.device), torch.from_numpy(pulls)
