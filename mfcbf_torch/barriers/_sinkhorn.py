"""The Sinkhorn divergence with its gradients, converged, and differentiable to third order.

GeomLoss anneals to approximate potentials, but stops short of convergence, and holds them
constant when it differentiates, which is right only for the first derivative. Training
differentiates the gradient. So its potentials are refined to rounding, and Newton steps that
autograd records give them their true derivatives.

Costs and potentials are in units of blur².
"""

from typing import Any

import torch
from torch import Tensor

from ..kernels.sums import Cloud, Discrepancy

_TOLERANCE = 1e-13
_ITERATIONS = 200
# Below this error in the marginals, the recorded Newton steps finish the job.
_ACCEPTABLE = 1e-8


def sinkhorn_divergence(swarm: Cloud, others: Cloud, blur: float) -> Discrepancy:
    """S = OT(ρ, ρ†) − OT(ρ, ρ)/2 − OT(ρ†, ρ†)/2 (B,), NaN where it did not converge."""
    a, b = (_normalised(cloud.weights) for cloud in (swarm, others))
    x, y = swarm.points.double(), others.points.double()
    # Moving one side changes S only by a closed form. Far apart, potentials would lose digits.
    mean_x, mean_y = a.unsqueeze(1) @ x, b.unsqueeze(1) @ y
    x, y, shift = (x - mean_x) / blur, (y - mean_y) / blur, (mean_x - mean_y) / blur

    cross, plan = _transport(x, a, y, b)
    own, own_plan = _self_transport(x, a)
    theirs, their_plan = _self_transport(y, b)
    value = cross - (own + theirs) / 2 + shift.square().sum((1, 2)) / 2
    on_swarm = own_plan @ x - plan @ y + a.unsqueeze(2) * shift
    on_others = their_plan @ y - plan.mT @ x - b.unsqueeze(2) * shift
    parts = (value * blur**2, on_swarm * blur, on_others * blur)
    return Discrepancy(*(part.to(swarm.points.dtype) for part in parts))


def _transport(x: Tensor, a: Tensor, y: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """The entropic transport cost (B,) and its plan (B, n, m)."""
    if y.shape[1] > x.shape[1]:
        value, plan = _transport(y, b, x, a)
        return value, plan.mT
    cost = _cost(x, y)
    potential = _Converged.apply(_solve_cross, x, a, y, b)
    for _ in range(2 if torch.is_grad_enabled() else 1):
        potential = potential + _newton_step(_semi_dual(cost, a, b, potential)[1], a, b, 1e-13)
    value, shares = _semi_dual(cost, a, b, potential)
    plan = a.unsqueeze(2) * shares
    return torch.where((plan.sum(1) - b).abs().sum(1) < _ACCEPTABLE, value, torch.nan), plan


def _semi_dual(cost: Tensor, a: Tensor, b: Tensor, potential: Tensor) -> tuple[Tensor, Tensor]:
    """The dual objective at y's `potential`, and how each x shares its mass out, (B, n, m)."""
    logits = (potential + b.log()).unsqueeze(1) - cost
    return (b * potential).sum(1) - (a * logits.logsumexp(2)).sum(1), logits.softmax(2)


def _newton_step(shares: Tensor, a: Tensor, b: Tensor, damping: Any) -> Tensor:
    plan = a.unsqueeze(2) * shares
    received = plan.sum(1)
    # A constant added to the potential changes nothing; b·bᵀ pins it down.
    hessian = torch.diag_embed(received + damping * b + (b == 0)) - plan.mT @ shares
    return _solve(hessian + b.unsqueeze(2) * b.unsqueeze(1), b - received)


def _solve_cross(x: Tensor, a: Tensor, y: Tensor, b: Tensor) -> Tensor:
    """y's potential: from GeomLoss, then by Newton's method with Levenberg's damping."""
    if y.shape[1] == 1:
        return torch.zeros_like(b)
    from geomloss import SamplesLoss

    x, y = (points * (weights > 0).unsqueeze(2) for points, weights in ((x, a), (y, b)))
    diameter = max(2 * float(torch.cat([x, y], 1).norm(dim=2).max().nan_to_num(1, 1)), 2.0)
    annealing = SamplesLoss(
        blur=1.0, diameter=diameter, debias=False, potentials=True, backend="tensorized"
    )
    # GeomLoss switches gradients back on as it ends; leaving this block undoes that.
    with torch.no_grad():
        potential = annealing(a, x, b, y)[1].view_as(b) * (b > 0)
    cost, damping = _cost(x, y), torch.ones_like(b[:, :1])
    value, shares = _semi_dual(cost, a, b, potential)
    for _ in range(_ITERATIONS):
        error = ((a.unsqueeze(2) * shares).sum(1) - b).abs().sum(1, keepdim=True)
        if not (error > _TOLERANCE * diameter**2).any():
            break
        trial = potential + _newton_step(shares, a, b, damping * error + 1e-13)
        trial_value, trial_shares = _semi_dual(cost, a, b, trial)
        better = (trial_value >= value - 1e-15 * diameter**2).unsqueeze(1)
        potential = torch.where(better, trial, potential)
        value = torch.where(better[:, 0], trial_value, value)
        shares = torch.where(better.unsqueeze(2), trial_shares, shares)
        damping = torch.where(better, damping / 2, damping * 8)
    return potential


def _self_transport(x: Tensor, a: Tensor) -> tuple[Tensor, Tensor]:
    """The same from a cloud to itself, where one potential f = T(f) serves both sides."""
    cost = _cost(x, x)
    potential = _Converged.apply(_solve_self, cost, a)
    identity = torch.eye(a.shape[1], dtype=a.dtype, device=a.device)
    for _ in range(2 if torch.is_grad_enabled() else 0):
        logits = (potential + a.log()).unsqueeze(1) - cost
        residual = potential + logits.logsumexp(2)
        potential = potential - _solve(identity + logits.softmax(2), residual)
    value, shares = _semi_dual(cost, a, a, potential)
    return value, a.unsqueeze(2) * shares


def _solve_self(cost: Tensor, a: Tensor) -> Tensor:
    """Averaging f with T(f) at least halves the error near the solution."""
    potential, log_mass = torch.zeros_like(a), a.log()
    for _ in range(_ITERATIONS):
        residual = potential + ((potential + log_mass).unsqueeze(1) - cost).logsumexp(2)
        potential = potential - residual / 2
        if not ((residual * (a > 0)).abs() > _TOLERANCE).any():
            break
    return potential


class _Converged(torch.autograd.Function):
    """Runs an iteration on plain tensors, out of sight of autograd and of `torch.func`."""

    @staticmethod
    def forward(*arguments: Any) -> Tensor:
        iteration, *tensors = arguments
        return iteration(*(tensor.detach() for tensor in tensors))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)


def _solve(matrix: Tensor, vector: Tensor) -> Tensor:
    return torch.linalg.solve_ex(matrix, vector.unsqueeze(2))[0].squeeze(2)


def _cost(x: Tensor, y: Tensor) -> Tensor:
    return (x.unsqueeze(2) - y.unsqueeze(1)).square().sum(3) / 2


def _normalised(weights: Tensor) -> Tensor:
    precise = weights.detach().double()
    return precise / precise.sum(1, keepdim=True)
