"""Derivatives of the root of an equation, with memory that does not depend on how it was found.

From the root, a step z ← z + M⁻¹·residual(z), with M held at the residual's negated Jacobian, goes
nowhere. But each such step makes one more order of the derivatives of z the true ones.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ._modes import refuse_batched

Linear = Callable[[Tensor], Tensor]


def rooted(
    root: Tensor, residual: Linear, inverse: Linear, transposed: Linear, order: int
) -> Tensor:
    """`root`, with its derivatives up to `order` in all that `residual` depends on.

    `inverse` applies M⁻¹ and `transposed` its transpose, when the backward pass needs them.
    """
    solves = _Solves(inverse, transposed, order)
    for step in range(order):
        root = root + _Step.apply(residual(root), solves, step == order - 1)
    return root


class _Solves:
    def __init__(self, inverse: Linear, transposed: Linear, order: int) -> None:
        self.maps, self.order, self.wants_higher = (inverse, transposed), order, False


class _Step(torch.autograd.Function):
    """M⁻¹ times a residual, which is zero."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, solves: _Solves, is_last: bool) -> Tensor:
        ctx.solves, ctx.is_last = solves, is_last
        ctx.save_for_backward(residual)
        ctx.set_materialize_grads(False)
        return torch.zeros_like(residual)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor | None) -> tuple[Tensor | None, ...]:
        ctx.solves.wants_higher |= torch.is_grad_enabled()
        # For a first derivative, the last step leaves nothing to the earlier ones.
        if cotangent is None or not (ctx.is_last or ctx.solves.wants_higher):
            return None, None, None
        return _solved(cotangent, ctx.saved_tensors[0], ctx.solves, 1), None, None


def _solved(vector: Tensor, residual: Tensor, solves: _Solves, depth: int) -> Tensor:
    """The solve of the `depth`-th derivative."""
    refuse_batched(vector)
    result = _Solve.apply(vector, [residual], solves, depth)
    if depth >= solves.order and torch.is_grad_enabled():
        result = result + _Refusal.apply(residual, depth)
    return result


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, vector: Tensor, kept: list[Tensor], solves: _Solves, depth: int
    ) -> Tensor:
        ctx.arguments = kept[0], solves, depth + 1
        return solves.maps[depth % 2](vector)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        return _solved(cotangent, *ctx.arguments), None, None, None


class _Refusal(torch.autograd.Function):
    """Zero, which autograd reaches only on its way to a derivative that would be wrong."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, order: int) -> Tensor:
        ctx.order = order
        return torch.zeros_like(residual)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> None:
        raise NotImplementedError(f"this filter has derivatives only up to order {ctx.order}")
