"""The quadratic programme that both solvers solve, and what happens when it has no solution."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

# A row's `give` is the slack that one unit of multiplier buys, once the row is normalised.
FIRM, ELASTIC, OFF = 0.0, 1e-6, np.inf

# A row that asks for a longer correction than this has no usable gradient, and is left out.
LONGEST_CORRECTION = 1e9


def least_row_norm(dtype: torch.dtype) -> float:
    """Rows below this count as zero: derivatives through them would overflow."""
    return 1e-100 if dtype == torch.float64 else 1e-18


class Problem(NamedTuple):
    """Minimise ½ Σ_i w_i |u_i − q_i|² within the limits, such that Σ_i a_ki·u_i ≥ b_k.

    Attributes:
        nominal: q, (B, n, m).
        weights: w, (B, n). An agent of weight 0 is not moved by any row.
        rows: a, (B, k, n, m).
        bounds: b, (B, k).
    """

    nominal: Tensor
    weights: Tensor
    rows: Tensor
    bounds: Tensor


class Solution(NamedTuple):
    """The control (B, n, m), its multipliers (B, k), and whether every row is met (B,)."""

    control: Tensor
    multipliers: np.ndarray
    met: np.ndarray


class Solver(ABC):
    """Projects controls. The layer checks what comes back, and takes nothing on trust."""

    # How far a row may be missed, as a share of the size of its terms.
    tolerance: float

    @abstractmethod
    def clip(self, controls: Tensor) -> Tensor:
        """The nearest controls (B, n, m) within the limits."""

    @abstractmethod
    def attempt(self, problem: Problem, give: np.ndarray) -> Solution:
        """Solve with each row FIRM, ELASTIC or OFF, as `give` (B, k) says.

        An elastic row may be missed by σ at the cost σ² / (2·give·Σ_i |a_i|²/w_i).
        """

    def check(self, agents: int, controls: int, barriers: int) -> None:  # noqa: B027
        """Refuse a problem that this solver cannot take, before any work is done."""

    def admit(self, controls: Tensor, weights: Tensor) -> tuple[Tensor, np.ndarray]:
        """`clip`, with the user's constraints met too, and which swarms those moved (B,)."""
        return self.clip(controls), np.zeros(len(controls), bool)

    def breaks_constraints(self, controls: Tensor, weights: Tensor) -> np.ndarray:
        """(B,), where the user's constraints do not hold."""
        return np.zeros(len(controls), bool)

    def project(self, problem: Problem, active: np.ndarray, soft: np.ndarray) -> Solution:
        """Meet the `active` (B, k) rows. If they conflict, the `soft` (k,) ones give way first."""
        control, multipliers, met = self.attempt(problem, np.where(active, FIRM, OFF))
        settled = met
        for soft_give, hard_give in ((ELASTIC, FIRM), (OFF, ELASTIC)):
            if np.count_nonzero(settled) == len(settled):
                break
            if hard_give == ELASTIC or soft.any():
                give = np.where(soft, soft_give, hard_give)
                relaxed = self.attempt(problem, np.where(active & ~settled[:, None], give, OFF))
                control = choose(settled, control, relaxed.control)
                multipliers = np.where(settled[:, None], multipliers, relaxed.multipliers)
                settled = settled | relaxed.met
        return Solution(control, multipliers, met)


def choose(mask: np.ndarray, chosen: Tensor, otherwise: Tensor) -> Tensor:
    """Swarm by swarm, `chosen` where `mask` (B,) holds."""
    count = np.count_nonzero(mask)
    if count in (0, len(mask)):
        return chosen if count else otherwise
    shaped = torch.as_tensor(mask, device=chosen.device).view(-1, *[1] * (chosen.ndim - 1))
    return torch.where(shaped, chosen, otherwise)


def mobility(weights: Tensor) -> Tensor:
    """1/w, and 0 for absent agents."""
    return torch.where(weights > 0, weights.reciprocal(), 0)
