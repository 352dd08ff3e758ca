"""The dual Newton method of `_newton`, batched in torch."""

import numpy as np
import torch
from torch import Tensor

from .._numerics import length
from .._shards import Shards
from ..limits import Ball, Box
from ._newton import DIVERGENCE, GROWTH, ITERATIONS, OVERSHOOT, RIDGE, TOLERANCE
from .base import LONGEST_CORRECTION, Problem, least_row_norm, mobility


class TorchDual:
    """One batch of problems in float64, with its rows normalised and unusable ones zeroed."""

    def __init__(self, problem: Problem, give: np.ndarray, limits: Box | Ball, shards: Shards):
        self.limits, self.shards, self.dtype = limits, shards, problem.nominal.dtype
        self.nominal, weights, rows, bounds = (part.double() for part in problem)
        per_agent = mobility(weights)[:, None, :, None]
        gives = torch.as_tensor(give, device=rows.device)

        with torch.no_grad():
            norms = self._total(rows * rows * per_agent).sqrt()
            missing = bounds - self._total(rows * self._project(self.nominal).unsqueeze(1))
            usable = (norms > least_row_norm(self.dtype)) & (missing < LONGEST_CORRECTION * norms)
            self.used = usable & gives.isfinite() & norms.isfinite()
        rows = torch.where(self.used[..., None, None], rows, 0)
        self.norms = torch.where(self.used, self._total(rows * rows * per_agent), 1).sqrt()
        self.rows = rows / self.norms[..., None, None]
        self.pushes = self.rows * per_agent
        self.bounds = torch.where(self.used, bounds, 0) / self.norms
        self.give = torch.where(self.used, gives, 0)

    def maximise(self) -> tuple[Tensor, Tensor]:
        """The multipliers (B, k) of the rows as given, and whether they are met (B,)."""
        accepted = step = torch.zeros_like(self.bounds)
        first_slope = torch.zeros_like(self.bounds[:, :1])
        running = torch.ones_like(first_slope, dtype=torch.bool)
        met = ~running
        for iteration in range(ITERATIONS):
            trial = (accepted + step).clamp_min(0)
            residual, hessian, size = self._evaluate(trial)
            if iteration == 0:
                ceiling = DIVERGENCE * size.amax(1, keepdim=True)
            error = torch.where(trial > 0, residual.abs(), residual)
            noise = TOLERANCE * (size + trial.sum(1, keepdim=True))
            converged = (error <= noise).all(1, keepdim=True)
            slope = (residual * step).sum(1, keepdim=True)
            accept = converged | (slope >= -OVERSHOOT * first_slope)
            accepted = torch.where(running & accept, trial, accepted)
            met = met | (running & converged)
            running = running & ~converged & (accepted <= ceiling).all(1, keepdim=True)
            if not running.any():
                break

            bend = (step.unsqueeze(1) @ hessian @ step.unsqueeze(2)).squeeze(2)
            shorter = 1 + slope / bend
            shorter = torch.where((shorter > 0.05) & (shorter < 1), shorter, 0.4)
            newton = self._newton_step(trial, residual, hessian)
            step = torch.where(running, torch.where(accept, newton, step * shorter), 0)
            new_slope = (residual * newton).sum(1, keepdim=True)
            first_slope = torch.where(accept, new_slope, first_slope * shorter)
        return torch.where(met, accepted / self.norms, 0), met.squeeze(1)

    def control(self, multipliers: Tensor, tracked: bool) -> Tensor:
        """The control at the optimal `multipliers`, with true derivatives if `tracked`."""
        optimum = current = multipliers * self.norms.detach()
        # Newton steps from the optimum go nowhere, and each doubles the order of true derivatives.
        for _ in range(2 if tracked else 0):
            residual, hessian, _ = self._evaluate(current)
            current = current + _solve_free(hessian, residual, optimum > 0)
            current = optimum + (current - current.detach())
        return self._project(self._pushed(current)).to(self.dtype)

    def _newton_step(self, multipliers: Tensor, residual: Tensor, hessian: Tensor) -> Tensor:
        free = (multipliers > 0) | (residual > 0)
        for _ in range(multipliers.shape[1]):
            step = _solve_free(hessian, residual, free)
            free = free & ((multipliers > 0) | (step >= 0))
        longest = GROWTH * torch.maximum(multipliers, residual).amax(1, keepdim=True)
        share = (longest / step.abs().amax(1, keepdim=True)).nan_to_num(1).clamp_max(1)
        # A hair beyond zero, so that the clamp lands on it exactly.
        to_zero = torch.where(step < 0, multipliers / -step * (1 + 1e-12), 1)
        return step * torch.minimum(share, to_zero.amin(1, keepdim=True))

    def _evaluate(self, multipliers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The residual (B, k), the negated Hessian (B, k, k) and the residual's scale (B, k)."""
        pushed = self._pushed(multipliers)
        terms = self.rows * self._project(pushed).unsqueeze(1)
        curvature = self.rows.flatten(2) @ self._follow(pushed, self.pushes).flatten(2).mT
        sums = torch.stack([terms.sum((2, 3)), terms.detach().abs().sum((2, 3))], -1)
        totals = self.shards.sum(torch.cat([sums, curvature], -1))
        residual = self.bounds - totals[..., 0] - self.give * multipliers
        hessian = totals[..., 2:] + torch.diag_embed(self.give + RIDGE)
        return residual, hessian, totals[..., 1] + self.bounds.abs()

    def _total(self, terms: Tensor) -> Tensor:
        return self.shards.sum(terms.sum((2, 3)))

    def _pushed(self, multipliers: Tensor) -> Tensor:
        return self.nominal + (multipliers[..., None, None] * self.pushes).sum(1)

    def _box(self, box: Box) -> tuple[Tensor, ...]:
        device = self.nominal.device
        return tuple(torch.as_tensor(b, device=device).double() for b in box._bounds[self.dtype])

    def _project(self, controls: Tensor) -> Tensor:
        if isinstance(self.limits, Box):
            low, high = self._box(self.limits)
            return torch.where(low == high, low, controls.clamp(low, high))
        radius = self.limits._inner_radius(self.dtype)
        return controls * (radius / length(controls).clamp_min(radius))

    def _follow(self, controls: Tensor, pushes: Tensor) -> Tensor:
        """The projection's Jacobian at `controls` (B, n, m), times `pushes` (B, k, n, m)."""
        controls = controls.unsqueeze(1)
        if isinstance(self.limits, Box):
            low, high = self._box(self.limits)
            return pushes * ((low <= controls) & (controls <= high) & (low < high))
        radius = self.limits._inner_radius(self.dtype)
        size = length(controls).clamp_min(radius)
        outward = controls / size * (size > radius)
        return (pushes - outward * (outward * pushes).sum(-1, keepdim=True)) * (radius / size)


def _solve_free(hessian: Tensor, residual: Tensor, free: Tensor) -> Tensor:
    """Solve hessian·step = residual over the `free` multipliers, and hold the others."""
    identity = torch.eye(free.shape[1], dtype=hessian.dtype, device=hessian.device)
    reduced = torch.where(free.unsqueeze(1) & free.unsqueeze(2), hessian, identity)
    return torch.linalg.solve(reduced, torch.where(free, residual, 0).unsqueeze(2)).squeeze(2)
