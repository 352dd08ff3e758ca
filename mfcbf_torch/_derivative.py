"""Gives the control that a search has found its true derivatives, whatever the search did.

The control is a fixed point u = T(u, θ), where T projects q onto the rows that are linearised at u.
For linear rows T does not depend on u, and the solver's own derivative is all there is. For curved
ones, du = (I − ∂T/∂u)⁻¹·∂T/∂θ·dθ, which brings in their curvature.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ._implicit import rooted
from ._numerics import choose
from ._rows import DenseRows, Graph
from ._search import ROUNDS, Search
from .barriers.scene import Move
from .solvers.base import Problem


def attach(search: Search, nominal: Tensor, clipped: Tensor) -> Tensor:
    found = search.move.control
    if search.solution is None:
        return clipped
    if not _is_tracked(search, nominal):
        return found
    if not search.curved:
        return _projected(search, nominal, found)

    def residual(control: Tensor) -> Tensor:
        return _projected(search, nominal, _held(search, control)) - control

    return rooted(found, residual, *_inverses(search), search.solver.order)


def _is_tracked(search: Search, nominal: Tensor) -> bool:
    if not torch.is_grad_enabled():
        return False
    scene = search.scene
    if (
        nominal.requires_grad
        or scene.x.requires_grad
        or any(c.differentiable() for c in search.conditions)
    ):
        return True
    return (
        search.curved and not scene.setting.plant.exact and Move(scene, nominal).after.requires_grad
    )


def _held(search: Search, control: Tensor) -> Tensor:
    """Where the search did not converge there is no fixed point, and the rows count as linear."""
    rough = search.rough.reshape(control.shape[:2])
    if not rough.any() and not search.shards.active:
        return control
    return torch.where(
        torch.as_tensor(rough[..., None], device=control.device), control.detach(), control
    )


def _projected(search: Search, nominal: Tensor, control: Tensor) -> Tensor:
    """T(u, θ), for a `control` with the value that was found."""
    assert search.solution is not None
    rows, move, solution = search.rows, Move(search.scene, control), search.solution
    needed, first = search.solver.needed(solution), 0
    dense: list[Graph] = []
    sparse: list[Graph] = []
    for condition, part in zip(search.conditions, rows.parts, strict=True):
        if isinstance(part, DenseRows):
            dense.append(condition.graph(move, None))
        else:
            assert needed is not None
            own = needed[(first <= needed) & (needed < first + len(part.ends))] - first
            sparse.append(condition.graph(move, own))
            first += len(part.ends)
    problem = Problem(nominal, search.scene.weights, rows.dense, rows.sparse)
    solution = solution._replace(control=search.move.control)
    return search.solver.attach(problem, solution, _joined(dense, 1), _joined(sparse, 0))


def _joined(graphs: list[Graph], axis: int) -> Graph | None:
    if len(graphs) < 2:
        return graphs[0] if graphs else None
    return Graph(*(torch.cat(parts, axis) for parts in zip(*graphs, strict=True)))


def _inverses(search: Search) -> tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]:
    """(I − ∂T/∂u)⁻¹ and its transpose. Each builds T's graph anew, so that none is kept."""

    def linearised() -> tuple[Tensor, Tensor]:
        control = search.move.control.clone().requires_grad_()
        return control, _projected(search, search.nominal, _held(search, control))

    def pulled(output: Tensor, point: Tensor, vector: Tensor, keep: bool = False) -> Tensor:
        if not output.requires_grad:
            return torch.zeros_like(point)
        return torch.autograd.grad(output, point, vector, True, keep, materialize_grads=True)[0]

    def transposed(vector: Tensor) -> Tensor:
        with torch.enable_grad():
            control, image = linearised()
        return _solve(search, lambda v: v - pulled(image, control, v), vector)

    def inverse(vector: Tensor) -> Tensor:
        with torch.enable_grad():
            (control, image), dummy = linearised(), torch.zeros_like(vector, requires_grad=True)
            back = pulled(image, control, dummy, keep=True)
        return _solve(search, lambda v: v - pulled(back, dummy, v), vector)

    return inverse, transposed


def _solve(search: Search, product: Callable[[Tensor], Tensor], target: Tensor) -> Tensor:
    """product(z) = target for each swarm, by generalised conjugate residuals."""

    def dot(left: Tensor, right: Tensor) -> Tensor:
        return search.shards.sum((left * right).sum((1, 2), keepdim=True))

    # Squares of a tiny or huge gradient would leave the range of float32.
    size = search.shards.max(target.abs().amax((1, 2), keepdim=True))
    size = torch.where(size > 0, size, 1)
    residual, solution, earlier = target / size, torch.zeros_like(target), []
    enough = max(torch.finfo(target.dtype).eps, search.solver.accuracy**2 * 100) * dot(
        residual, residual
    )
    for _ in range(ROUNDS):
        direction, image = residual, product(residual)
        for old_direction, old_image in earlier:
            overlap = dot(image, old_image)
            direction, image = direction - overlap * old_direction, image - overlap * old_image
        square = dot(image, image)
        scale = torch.where(square > 1e-6 * enough, square.rsqrt(), 0)
        earlier.append((direction := direction * scale, image := image * scale))
        length = dot(residual, image)
        solution, residual = solution + length * direction, residual - length * image
        if not (dot(residual, residual) > enough).any():
            break
    # The matrix is near the identity, so what is left is its own best correction.
    return (solution + residual) * size
