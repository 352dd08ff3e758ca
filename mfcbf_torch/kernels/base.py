"""What a kernel is, and the maximum mean discrepancy that follows from it."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._numerics import pullback
from .._shards import WHOLE, Shards
from ._tiled import Tiled


class Cloud(NamedTuple):
    """Weighted points: (B, n, d) and (B, n)."""

    points: Tensor
    weights: Tensor


class Discrepancy(NamedTuple):
    """MMD²/2 (B,), and its gradients in the swarm's and in the others' points if asked for."""

    value: Tensor
    on_swarm: Tensor | None = None
    on_others: Tensor | None = None


class Kernel(nn.Module, ABC):
    """A symmetric positive-definite kernel K(x, y). A subclass implements `forward`.

    Sums over a subclass run in tiles, with memory linear in n. Anything that it learns must be
    one of its parameters.
    """

    @abstractmethod
    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        """K(x_i, y_j), (..., n, m), for x (..., n, d) and y (..., m, d)."""

    def squared_mmd(self, x: Tensor, y: Tensor | None = None) -> Tensor:
        """MMD² (...) between equally weighted x (..., n, d) and y (..., m, d), in linear memory.

        Without y it is the mean of K(x_i, x_j), which measures how crowded x is.
        """
        if y is not None and y.shape[-1] != x.shape[-1]:
            raise ValueError(f"y must have {x.shape[-1]} coordinates like x, got {y.shape[-1]}")

        def cloud(points: Tensor, mass: float) -> Cloud:
            flat = points.to(x).expand(*x.shape[:-2], -1, -1).reshape(-1, *points.shape[-2:])
            return Cloud(flat, flat.new_full(flat.shape[:2], mass / flat.shape[1]))

        others = cloud(x[..., :1, :], 0.0) if y is None else cloud(y, 1.0)
        return 2 * self._discrepancy(cloud(x, 1.0), others, WHOLE, False).value.view(x.shape[:-2])

    def _discrepancy(
        self, swarm: Cloud, others: Cloud, shards: Shards, slopes: bool
    ) -> Discrepancy:
        value, field = self._sums(swarm, others)
        if not slopes:
            return Discrepancy(value)
        sizes = (swarm.points.shape[1], others.points.shape[1])
        return Discrepancy(value, *field.split_with_sizes(sizes, 1))

    def _sums(self, swarm: Cloud, others: Cloud) -> tuple[Tensor, ...]:
        """MMD²/2 (B,) and its gradient (B, n + m, d).

        Over all points z = (x, y), with the charges c = (w, −w†), it is ½ Σ_ij c_i c_j K(z_i, z_j).
        """
        points = torch.cat([swarm.points, others.points], 1)
        charges = torch.cat([swarm.weights, -others.weights], 1)
        state = {**dict(self.named_parameters()), **dict(self.named_buffers())}

        def tile(rows: slice, z: Tensor, c: Tensor, *values: Tensor) -> tuple[Tensor, Tensor]:
            def potential(own: Tensor) -> tuple[Tensor]:
                current = dict(zip(state, values, strict=True))
                gram = torch.func.functional_call(self, current, (own, z))
                if gram.shape != (*own.shape[:2], z.shape[1]):
                    raise ValueError(
                        f"{self._get_name()}.forward must return (..., n, m) = "
                        f"{(*own.shape[:2], z.shape[1])}, got {tuple(gram.shape)}"
                    )
                return (((gram * c[:, None]).sum(2) * c[:, rows]).sum(1),)

            (total,), (field,) = pullback(potential, (z[:, rows],))
            return total / 2, field

        shared = (False,) * (2 + len(state))
        sums = Tiled(tile, shared, (False, True), points.shape[1], points.numel())
        return sums(points, charges, *state.values())

    def _rounding(self, swarm: Cloud, others: Cloud, shards: Shards) -> Tensor | float:
        """The error of `_discrepancy` at exact points, in units of the machine epsilon."""
        total: Tensor | float = 0.0
        for points, weights in (swarm, others):
            single = points.flatten(0, 1).unsqueeze(1)
            total = total + (self(single, single).view_as(weights) * weights).sum(1)
        return 16 * total

    def _smoothness(self, dim: int) -> tuple[float, float, float]:
        """Bounds on the first three derivatives of the feature map, for `_scaled` points."""
        raise NotImplementedError

    def _scaled(self, vectors: Tensor) -> Tensor:
        """Vectors in units of the kernel's length scale."""
        raise NotImplementedError
