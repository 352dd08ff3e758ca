"""Projects q onto the controls that the conditions allow.

Linear conditions take one projection. Curved ones take rounds: linearise at the latest control u,
and project again, until the optimality condition w·(u − q) = Σ λ a(u) holds for the rows at u. The
rows leave out their own curvature, so each round also pulls towards u, with a stiffness that the
last round's secant has measured. All of this goes group by group, where a group is the agents that
active rows link, so that groups do not affect each other.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._numerics import by_agent, compiled_module, filled, from_host, to_host
from ._retreat import Retreat
from ._rows import DenseRows, SparseRows
from .barriers.condition import Condition, Verdict
from .barriers.scene import Move, Scene
from .solvers.base import Forces, Problem, Solution, Solver

# After half of these, a group gives up the least correction, and stiffens until its rows hold.
ROUNDS = 48
# Curved rows change so much in the first round that projecting onto them exactly would be wasted.
_ROUGH_ROUNDS = 1
# Beside sparse rows, an agent weighs at least this share of the mean: to pass on a much heavier
# one's push would take more digits than float64 has.
_LEAST_WEIGHT = 1e-8
_NOTHING = np.zeros(0)
_NO_ROWS = np.zeros((0, 2), np.int64), np.zeros((0, 2, 1)), _NOTHING, _NOTHING


class Linearised(NamedTuple):
    """All conditions' rows at one move, joined, with each condition's own."""

    dense: DenseRows | None
    sparse: SparseRows | None
    parts: list[DenseRows | SparseRows]

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """The sparse rows, as the compiled loops take them."""
        return _NO_ROWS if self.sparse is None else self.sparse[:4]


class Search:
    """Runs when it is made, for all swarms or for those `among` (B,).

    Attributes:
        start: the nearest controls to q within the limits, (B·n, m).
        move: the control that was found, and `verdicts`, each condition's check of it.
        rows: the rows, at that move if any is curved.
        solution: the last projection, or None if q was left alone.
        rough: (B·n,), the agents whose control did not converge.
        precision: the square of the relative error at which a control has converged. What the rows
            leave out is of the second order, so they are then right to rounding.
    """

    verdicts: list[Verdict]

    def __init__(
        self, scene: Scene, conditions: list[Condition], nominal: Tensor, clipped: Tensor,
        solver: Solver, among: np.ndarray | None = None,
    ) -> None:  # fmt: skip
        self.scene, self.conditions, self.solver, self.shards = (
            scene,
            conditions,
            solver,
            scene.setting.shards,
        )
        self.curved = any(condition.curved for condition in conditions)
        self.precision = max(torch.finfo(clipped.dtype).eps, 1e-4 * solver.accuracy)
        self._like, self._loops = clipped.detach(), compiled_module("_search_loops")
        self._swarms, self._count, _ = clipped.shape
        self.move, self.solution = Move(scene, by_agent(clipped), self._like), None
        self.start = self.move.array
        self.rows, self.rough = self._linearise(), np.zeros(len(self.move.array), bool)
        self._coupled, self._excused = np.full(self._swarms, solver.couples), (0.0, _NOTHING)
        self._among, self.verdicts = among, []

        restless = self._missed(self.rough.copy())
        if solver.couples:
            restless |= solver.breaks_constraints(self.start, self.start, scene.weights).repeat(
                self._count
            )
        if self._anyone(restless):
            self._nominal, self._weights = by_agent(nominal), by_agent(scene.weights)
            if self.rows.sparse is not None and self._weights.min() < _LEAST_WEIGHT / self._count:
                self._weights = np.maximum(
                    self._weights, _LEAST_WEIGHT / self._count * (self._weights > 0)
                )
            self._run(restless)
        self.verdicts = self.verdicts or self._check()

    def problem(self) -> Problem:
        """The projection of q itself onto the latest rows."""
        ones = filled(1, len(self._weights))
        return Problem(self._like, self._nominal, self._weights, ones, *self.rows[:2])

    def multipliers(self) -> np.ndarray:
        """(B, k), each condition's multipliers summed, for rows in units of dH/ds."""
        totals, dt = np.zeros((len(self.conditions), self._swarms)), self.scene.setting.dt or 1.0
        solution: Any = self.solution
        dense = sparse = 0
        for total, part in zip(totals, self.rows.parts if solution else (), strict=False):
            if isinstance(part, DenseRows):
                own, dense = solution.dense.multipliers[:, dense:], dense + len(part.soft)
                total += dt * own[:, : len(part.soft)].sum(1)
            else:
                own, sparse = solution.sparse.multipliers[sparse:], sparse + len(part.ends)
                self._loops.totals(part.ends, own, self._count, dt, total)
                total[:] = self.shards.total(total, self._like.device)
        return totals.T

    def _run(self, restless: np.ndarray) -> None:
        problem, retreat = self.problem(), self._retreat()
        solution = Solution(self.move.array, restless, None, None)
        for round_ in range(ROUNDS):
            patient, before, rows = round_ < ROUNDS // 2, self.move.array, self.rows
            solution = self.solver.project(
                problem, solution, self.curved and round_ < _ROUGH_ROUNDS
            )
            control, groups, moving = self._accept(solution, restless, retreat)
            self.move, self.solution = Move(self.scene, control), solution._replace(control=control)
            if not self.curved and self._is_done():
                return

            restless = solution.restless
            self._loosen(restless)
            self._relinearise()
            restless = self._missed(restless)
            if self.curved:
                then, now = (
                    (before, self._forces(rows, solution)),
                    (control, self._forces(self.rows, self.solution)),
                )
                sums, loads = self._loops.tally(
                    groups, self._coupled, self._weights, problem.stiffness, then, now
                )
                if self.shards.active:
                    whole = self._count * np.flatnonzero(self._coupled)
                    sums[whole] = self.shards.total(sums[whole], self._like.device)
                least, unsettled = (
                    (0.0, restless) if patient else (2.0 ** (round_ - ROUNDS // 2), self.rough)
                )
                arguments = self.precision, least, self._nominal, self._weights, control, unsettled
                problem = Problem(
                    self._like, *self._loops.stiffen(groups, sums, loads, moving, *arguments)
                )
            if retreat is not None and self.rows.dense is not None:
                restless |= retreat.review(control, self.rows.dense, self._dense_missed).repeat(
                    self._count
                )
            if not self._anyone(restless):
                return
            problem = problem._replace(dense=self.rows.dense, sparse=self.rows.sparse)
            solution = self.solution._replace(restless=restless)
        self.rough |= restless

    def _anyone(self, restless: np.ndarray) -> bool:
        if self._among is not None:
            restless &= self._among.repeat(self._count)
        return self.shards.any(np.count_nonzero(restless) > 0, self._like.device)

    def _check(self) -> list[Verdict]:
        return [condition.check(self.move) for condition in self.conditions]

    def _is_done(self) -> bool:
        """Linear rows need another round only if more are near now, or their margins have grown."""
        verdicts = self._check()
        again = not all(condition.covers(self.move) for condition in self.conditions)
        again = again or any(np.count_nonzero(verdict.slack) for verdict in verdicts)
        self.verdicts = [] if self.shards.any(again, self._like.device) else verdicts
        return bool(self.verdicts)

    def _linearise(self) -> Linearised:
        parts = [condition.rows(self.move) for condition in self.conditions]
        dense = [part for part in parts if isinstance(part, DenseRows)]
        sparse = [part for part in parts if isinstance(part, SparseRows)]
        if len(dense) > 1:
            slopes, *arrays = zip(*dense, strict=True)
            dense = [DenseRows(torch.cat(slopes, 1), *map(np.hstack, arrays))]
        if len(sparse) > 1:
            keyed = (
                part._replace(keys=part.keys * len(sparse) + k) for k, part in enumerate(sparse)
            )
            sparse = [SparseRows(*map(np.concatenate, zip(*keyed, strict=True)))]
        return Linearised(dense[0] if dense else None, sparse[0] if sparse else None, parts)

    def _relinearise(self) -> None:
        """More rows may have come near, and what is known of the others moves with them."""
        earlier, self.rows = self.rows.sparse, self._linearise()
        solution: Any = self.solution
        if earlier is None or (sparse := self.rows.sparse) is None:
            return
        old: Any = slice(None)
        new = self._loops.places(earlier.keys, sparse.keys)
        if len(new) < len(earlier.keys):
            _, old, new = np.intersect1d(earlier.keys, sparse.keys, True, True)
        elif len(new) == len(sparse.keys):
            return
        carried = np.zeros((3, len(sparse.keys)))
        for row, known in zip(carried, (*solution.sparse, self._excused[1]), strict=True):
            row[new] = known[old]
        self.solution = solution._replace(sparse=Forces(carried[0], carried[1]))
        self._excused = self._excused[0], carried[2]

    def _missed(self, agents: np.ndarray) -> np.ndarray:
        """Mark the agents (B·n,) of rows that the move misses."""
        if self.rows.sparse is not None:
            self._loops.missed(self.rows.arrays, self._excused[1], self.move.array, agents)
        if (dense := self.rows.dense) is not None:
            self._dense_missed = (dense.misses > dense.tolerances / 2 + self._excused[0]).any(1)
            self._coupled |= self._dense_missed
            agents |= self._dense_missed.repeat(self._count)
        return agents

    def _accept(
        self, solution: Solution, restless: np.ndarray, retreat: Retreat | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The next control, each agent's group, and who has moved.

        It also notes by how much the projection has missed its own rows, which no round can mend.
        """
        proposal, dense, excused = solution.control, self.rows.dense, 0.0
        if dense is not None and solution.dense is not None:
            self._coupled |= solution.dense.multipliers.any(1)
            if self.shards.active:
                whole = self.shards.any(
                    restless.reshape(self._swarms, -1).any(1), self._like.device
                )
                restless = restless | (whole & self._coupled).repeat(self._count)
            if solution.dense.gives.any() or not solution.dense.multipliers.any(1).all():
                reached = self.shards.dot(
                    dense.slopes, from_host(proposal.reshape(self._like.shape), self._like)
                )[0]
                excused = self._loops.EXCUSE * np.fmax(dense.bounds - reached, 0)
        if retreat is not None:
            proposal = retreat.guard(self.move.array, proposal)
        pulls = _NOTHING if solution.sparse is None else solution.sparse.multipliers
        arguments = (
            self._coupled,
            restless,
            self.move.array,
            proposal,
            self._like.dtype == torch.float32,
        )
        control, groups, moving, own = self._loops.accept(self.rows.arrays, pulls, *arguments)
        self._excused = excused, own
        return control, groups, moving

    def _loosen(self, restless: np.ndarray) -> None:
        """Let conditions offer weaker rows for the agents whose rows have given way."""
        sparse, forces = self.rows.sparse, self.solution and self.solution.sparse
        if sparse is not None and forces is not None and np.count_nonzero(forces.gives):
            agents = sparse.ends[forces.gives * forces.multipliers > 0, 0]
            for condition in self.conditions:
                restless[condition.loosen(agents)] = True

    def _forces(self, rows: Linearised, solution: Any) -> np.ndarray:
        """Σ λ a, (B·n, m)."""
        if rows.dense is None:
            forces = np.zeros(self._nominal.shape)
        else:
            slopes = to_host(rows.dense.slopes).reshape(*rows.dense.bounds.shape, -1)
            forces = np.einsum("bk,bki->bi", solution.dense.multipliers, slopes).reshape(
                self._nominal.shape
            )
        if rows.sparse is not None:
            self._loops.add_forces(rows.arrays, solution.sparse.multipliers, forces)
        return forces

    def _retreat(self) -> Retreat | None:
        if self.rows.dense is None or not self.curved:
            return None
        applies, device = self._dense_missed, self._like.device
        if self.rows.sparse is not None:
            agents = np.zeros(len(self._weights), bool)
            self._loops.missed(self.rows.arrays, _NOTHING, self.move.array, agents)
            applies = applies & ~self.shards.any(agents.reshape(self._swarms, -1).any(1), device)

        def cost(control: np.ndarray) -> np.ndarray:
            squares = self._weights * np.square(control - self._nominal).sum(1)
            return self.shards.total(squares.reshape(self._swarms, -1).sum(1), device)

        return Retreat(self.move.array, self.rows.dense, cost, applies)
