"""Projects q onto the controls that the conditions allow.

Linear conditions take one projection. Curved ones take rounds: linearise at the latest control u,
and project again, until the optimality condition w·(u − q) = Σ λ a(u) holds for the rows at u. The
rows leave out their own curvature, so each round also pulls towards u, with a stiffness that the
last round's secant has measured. All of this goes group by group, where a group is the agents that
active rows link, so that groups do not affect each other.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._numerics import by_agent, choose, compiled_module, from_host
from ._rows import DenseRows, SparseRows
from .barriers.condition import Condition
from .barriers.scene import Move, Scene
from .solvers.base import Forces, Problem, Solution, Solver

# After half of these, a group gives up the least correction, and stiffens until its rows hold.
ROUNDS = 48
# A stiffness below 1 lengthens the step, which is safe only as far as the secant can be trusted.
_LEAST_STIFFNESS = 0.5


class Linearised(NamedTuple):
    """All conditions' rows at one move, joined, with each condition's own."""

    dense: DenseRows | None
    sparse: SparseRows | None
    parts: list[DenseRows | SparseRows]


class Search:
    """Runs when it is made, for all swarms or for those `among` (B,).

    Attributes:
        move: the control that was found.
        rows: the rows, at that move if any is curved.
        solution: the last projection, or None if q was left alone.
        rough: (B·n,), the agents whose control did not converge.
    """

    def __init__(
        self, scene: Scene, conditions: list[Condition], nominal: Tensor, clipped: Tensor,
        solver: Solver, among: np.ndarray | None = None,
    ) -> None:  # fmt: skip
        self.scene, self.conditions, self.nominal, self.solver = scene, conditions, nominal, solver
        self.curved = any(condition.curved for condition in conditions)
        self.move, self.solution = Move(scene, clipped), None
        self.rows, self._loops = self._linearise(), compiled_module("_search_loops")
        self.shards = scene.setting.shards
        self._shape, self._among = scene.weights.shape, among
        self.rough, self._coupled = (
            np.zeros(self._shape.numel(), bool),
            np.full(len(nominal), solver.couples),
        )
        self._excused: tuple[np.ndarray | float, np.ndarray | float] = 0.0, 0.0

        restless = self._missed()
        if solver.couples:
            restless |= solver.breaks_constraints(clipped, clipped, scene.weights).repeat(
                self._shape[1]
            )
        self._run(restless)

    def multipliers(self) -> np.ndarray:
        """(B, k), each condition's multipliers summed, for rows in units of dH/ds."""
        totals = np.zeros((len(self.conditions), len(self.nominal)))
        if self.solution is None:
            return totals.T
        for index, (part, own) in enumerate(zip(self.rows.parts, self.split(), strict=True)):
            if isinstance(part, DenseRows):
                totals[index] = own.sum(1)
            else:
                local = np.bincount(part.ends[:, 0] // self._shape[1], own, len(self.nominal))
                totals[index] = self.shards.total(local, self.nominal.device)
        return totals.T * (self.scene.setting.dt or 1.0)

    def split(self) -> list[np.ndarray]:
        """Each condition's multipliers."""
        assert self.solution is not None
        shares, dense, sparse = [], 0, 0
        for part in self.rows.parts:
            if isinstance(part, DenseRows):
                shares.append(
                    self.solution.dense.multipliers[:, dense : (dense := dense + len(part.soft))]
                )
            else:
                shares.append(
                    self.solution.sparse.multipliers[sparse : (sparse := sparse + len(part.ends))]
                )
        return shares

    def _run(self, restless: np.ndarray) -> None:
        stiffness, retreat = None, _Retreat(self)
        for round_ in range(ROUNDS):
            if self._among is not None:
                restless &= self._among.repeat(self._shape[1])
            if not self.shards.any(restless.any(), self.nominal.device):
                return
            before, solved = self.move.control, self.rows
            self.solution = solution = self.solver.project(self._problem(stiffness), self.solution)
            groups = self._groups(solution)
            moving = self._any_in_group(groups, restless).reshape(self._shape)
            self._excuse(solution)
            control = retreat.guard(before, choose(moving, solution.control, before))
            loosened = self._loosen(solution)
            self._move_to(control)
            restless = self._missed()
            restless[loosened] = True
            if self.curved:
                stiffness, unsettled = self._measure(groups, stiffness, solved, solution, before)
                if round_ < ROUNDS // 2:
                    restless |= unsettled & moving.ravel()
                else:
                    self.rough |= unsettled & moving.ravel()
                    stiffness = np.maximum(stiffness, 2.0 ** (round_ + 1 - ROUNDS // 2))
                restless |= retreat.review(before, solved).repeat(self._shape[1])
        self.rough |= restless

    def _loosen(self, solution: Solution) -> np.ndarray:
        if self.rows.sparse is None or solution.sparse is None or not solution.sparse.gives.any():
            return np.zeros(0, np.int64)
        agents = self.rows.sparse.ends[solution.sparse.gives * solution.sparse.multipliers > 0, 0]
        return np.concatenate([condition.loosen(agents) for condition in self.conditions])

    def _linearise(self) -> Linearised:
        parts = [condition.rows(self.move) for condition in self.conditions]
        dense = [part for part in parts if isinstance(part, DenseRows)]
        sparse = [part for part in parts if isinstance(part, SparseRows)]
        if len(dense) > 1:
            slopes, bounds, tolerances, misses, soft = zip(*dense, strict=True)
            joined = (
                torch.cat(slopes, 1),
                torch.cat(bounds, 1),
                np.hstack(tolerances),
                np.hstack(misses),
            )
            dense = [DenseRows(*joined, np.hstack(soft))]
        if len(sparse) > 1:
            keyed = (
                part._replace(keys=part.keys * len(sparse) + k) for k, part in enumerate(sparse)
            )
            sparse = [SparseRows(*map(np.concatenate, zip(*keyed, strict=True)))]
        return Linearised(dense[0] if dense else None, sparse[0] if sparse else None, parts)

    def _move_to(self, control: Tensor) -> None:
        """Linearise there. More pairs may be near, and what is known of the rows moves with them."""
        earlier, self.move = self.rows.sparse, Move(self.scene, control)
        self.rows = self._linearise()
        sparse, solution = self.rows.sparse, self.solution
        if earlier is None or sparse is None or np.array_equal(earlier.keys, sparse.keys):
            return
        assert solution is not None and solution.sparse is not None
        _, old, new = np.intersect1d(earlier.keys, sparse.keys, True, True)
        carried = np.zeros((3, len(sparse.keys)))
        known = (*solution.sparse, np.broadcast_to(self._excused[1], earlier.keys.shape))
        carried[:, new] = np.array(known)[:, old]
        self.solution = solution._replace(sparse=Forces(*carried[:2]))
        self._excused = self._excused[0], carried[2]

    def _problem(self, stiffness: np.ndarray | None) -> Problem:
        nominal, weights = self.nominal, self.scene.weights
        if stiffness is not None:
            factors = from_host(stiffness.reshape(self._shape), weights)
            nominal = torch.lerp(self.move.control, nominal, factors.reciprocal().unsqueeze(2))
            weights = weights * factors
        return Problem(nominal, weights, self.rows.dense, self.rows.sparse, stiffness)

    def _excuse(self, solution: Solution) -> None:
        """Note by how much the projection itself has missed its rows; no later round can mend that."""
        dense, sparse = self.rows.dense, self.rows.sparse
        own = [0.0, 0.0]
        if dense is not None:
            own[0] = (
                dense.bounds.numpy(force=True) - self.shards.dot(dense.slopes, solution.control)[0]
            )
        if sparse is not None:
            own[1] = self._loops.misses(*sparse[:3], by_agent(solution.control))
        self._excused = tuple(np.fmax(miss, 0) * 1.001 for miss in own)

    def _missed(self) -> np.ndarray:
        """(B·n,), the agents of rows that the move misses."""
        dense, sparse = self.rows.dense, self.rows.sparse
        missed = np.zeros(self._shape.numel(), bool)
        if sparse is not None:
            misses = self._loops.misses(*sparse[:3], by_agent(self.move.control))
            missed[sparse.ends[misses - self._excused[1] > sparse.tolerances / 2]] = True
        self.sparse_missed = missed.reshape(self._shape).any(1) if dense is not None else None
        if dense is not None:
            self.dense_missed = (dense.misses - self._excused[0] > dense.tolerances / 2).any(1)
            self._coupled |= self.dense_missed
            missed |= self.dense_missed.repeat(self._shape[1])
        return missed

    def _groups(self, solution: Solution) -> np.ndarray:
        """(B·n,), each agent's group, named by its lowest agent. A dense row links a whole swarm."""
        sparse, (swarms, count) = self.rows.sparse, self._shape
        if sparse is None or solution.sparse is None:
            groups = np.arange(swarms * count)
        else:
            groups = self._loops.link(sparse.ends, solution.sparse.multipliers, swarms * count)
        if solution.dense is not None:
            self._coupled |= solution.dense.multipliers.any(1)
        if self._coupled.any():
            groups.reshape(swarms, count)[self._coupled] = (
                count * np.flatnonzero(self._coupled)[:, None]
            )
        return groups

    def _any_in_group(self, groups: np.ndarray, flags: np.ndarray) -> np.ndarray:
        return self._completed(np.bincount(groups, flags, len(groups))[None])[0][groups] > 0

    def _completed(self, sums: np.ndarray) -> np.ndarray:
        """Sums (c, B·n) by group, over all ranks for the groups that are whole swarms."""
        if self.shards.active and self._coupled.any():
            whole = self._shape[1] * np.flatnonzero(self._coupled)
            sums[:, whole] = self.shards.total(sums[:, whole], self.nominal.device)
        return sums

    def _measure(
        self, groups: np.ndarray, stiffness: np.ndarray | None, solved: Linearised,
        solution: Solution, before: Tensor,
    ) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
        """Each agent's stiffness for the next round, and whether its group is not yet optimal."""
        assert self.solution is not None
        stiffness = np.ones(len(groups)) if stiffness is None else stiffness
        forces = self._forces(solved, solution), self._forces(self.rows, self.solution)
        steps = by_agent(self.move.control) - by_agent(before)
        sums = self._loops.tally(groups, by_agent(self.scene.weights), stiffness, steps, *forces)
        error, size, bend, length = self._completed(sums)
        # The rows' error is of the second order in a step, so this leaves them right to rounding.
        accuracy = max(torch.finfo(before.dtype).eps, self.solver.accuracy**2 * 100)
        measured = 1 - np.divide(bend, length, out=np.zeros(len(groups)), where=length > 0)
        return np.fmax(measured, _LEAST_STIFFNESS)[groups], (error > accuracy * size)[groups]

    def _forces(self, rows: Linearised, solution: Solution) -> np.ndarray:
        """Σ λ a, (B·n, m)."""
        forces = np.zeros((self._shape.numel(), self.nominal.shape[2]))
        if rows.dense is not None and solution.dense is not None:
            slopes = rows.dense.slopes.flatten(2).double()
            pulls = from_host(solution.dense.multipliers[:, None], slopes)
            forces = (pulls @ slopes).numpy(force=True).reshape(forces.shape)
        if rows.sparse is not None and solution.sparse is not None:
            self._loops.add_forces(*rows.sparse[:2], solution.sparse.multipliers, forces)
        return forces


class _Retreat:
    """Halves a step that has overshot a dense row, whose slope can vanish a little further on.

    A step is accepted if it misses the rows by less than the last accepted one did, or if it is
    nearer to q and misses them by less than the first.
    """

    def __init__(self, search: Search) -> None:
        self.search, self.refused = search, np.zeros(len(search.nominal), bool)
        self.base: tuple[Tensor, np.ndarray, np.ndarray] | None = None

    def guard(self, before: Tensor, proposal: Tensor) -> Tensor:
        """The next control: the `proposal`, or half way back from a step that was refused."""
        search = self.search
        if search.rows.dense is None or not search.curved:
            return proposal
        if self.base is None:
            self.scales = search.rows.dense.tolerances
            self.base = before, *self._merit()
            self.ceiling = np.where(
                search.shards.any(search.sparse_missed, before.device), np.inf, self.base[1]
            )
        if not self.refused.any():
            return proposal
        return choose(self.refused, search.solver.clip((self.base[0] + before) / 2), proposal)

    def review(self, before: Tensor, solved: Linearised) -> np.ndarray:
        """(B,), the swarms that must go on, whatever their rows say."""
        search, retreated = self.search, self.refused
        if self.base is None:
            return retreated
        (control, misses, costs), (miss, cost) = self.base, self._merit()
        gains = (miss < misses) | ((cost < costs) & (miss < self.ceiling))
        self.refused = search.dense_missed & ~gains & (self.ceiling < np.inf) & (self.ceiling > 0)
        kept = ~self.refused
        self.base = (
            choose(kept, search.move.control, control),
            np.where(kept, miss, misses),
            np.where(kept, cost, costs),
        )
        return retreated | self.refused

    def _merit(self) -> tuple[np.ndarray, np.ndarray]:
        search = self.search
        assert search.rows.dense is not None
        change = search.move.control - search.nominal
        cost = search.shards.dot(change * search.scene.weights.unsqueeze(2), change)[0]
        return (np.fmax(search.rows.dense.misses, 0) / self.scales).sum(1), cost
