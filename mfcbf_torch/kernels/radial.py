"""Kernels of the distance between two points."""

from abc import abstractmethod
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._checks import Numbers, per_coordinate
from .._numerics import compiled_module, runs_fused
from .._shards import Shards
from ..parameters import Learnable, Positive
from ._tiled import Tiled
from .base import Cloud, Kernel


class RadialKernel(Kernel):
    """K = φ(r²), with r the distance in units of the bandwidth and φ(0) = 1."""

    _fused_name: str

    def __init__(self, bandwidth: Numbers | Learnable) -> None:
        super().__init__()
        self.bandwidth = Positive("bandwidth", bandwidth, max_ndim=1)

    @abstractmethod
    def _profile(self, squares: Tensor) -> tuple[Tensor, Tensor]:
        """φ and −2φ' at r²."""

    @abstractmethod
    def _draw_frequencies(self, count: int, dim: int, generator: torch.Generator) -> Tensor:
        """(count, dim) draws of ω with K(x, y) = E cos(ω·(x − y)), at bandwidth 1."""

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        offsets = self._scaled(x.unsqueeze(-2) - y.unsqueeze(-3))
        return self._profile(offsets.square().sum(-1))[0]

    def _scaled(self, vectors: Tensor) -> Tensor:
        bandwidth = self.bandwidth
        per_coordinate("bandwidth", bandwidth.initial.shape, vectors.shape[-1])
        return vectors / bandwidth.like(vectors)

    def _sums(self, swarm: Cloud, others: Cloud) -> tuple[Tensor, ...]:
        bandwidth, dim = self.bandwidth, swarm.points.shape[2]
        if not bandwidth.learned:
            per_coordinate("bandwidth", bandwidth.initial.shape, dim)
            return self._sums_at(np.full(dim, bandwidth.initial), swarm, others)
        origin = _present_agent(swarm)
        scaled = (Cloud(self._scaled(z - origin), weights) for z, weights in (swarm, others))
        value, field = self._sums_at(np.ones(dim), *scaled)
        return value, self._scaled(field)

    def _sums_at(self, bandwidth: np.ndarray, swarm: Cloud, others: Cloud) -> tuple[Tensor, ...]:
        (x, w), (y, v), fused = swarm, others, []
        if runs_fused(x):
            loops = compiled_module("kernels._fused_pairs")
            fused = [
                partial(f, self._fused_name, bandwidth) for f in (loops.energy, loops.derivative)
            ]
        swarms, count, dim = x.shape
        count += y.shape[1]
        tile = partial(self._tile, bandwidth)
        return Tiled(tile, (False,) * 4, (False, True), count, swarms * count * dim, fused)(
            x, y, w, v
        )

    def _tile(
        self, bandwidth: np.ndarray, rows: slice, x: Tensor, y: Tensor, w: Tensor, v: Tensor
    ) -> tuple[Tensor, Tensor]:
        lengths, charges = x.new_tensor(bandwidth), torch.cat([w, -v], 1)
        points = (torch.cat([x, y], 1) - _present_agent(Cloud(x, w))) / lengths
        coordinates = points.mT.contiguous()
        offsets = coordinates[:, :, rows, None] - coordinates[:, :, None]
        value, slope = self._profile((offsets * offsets).sum(1))
        own, theirs = charges[:, rows], charges[:, None]
        field = (offsets * (slope * theirs).unsqueeze(1)).sum(-1).mT * -own.unsqueeze(-1)
        return ((value * theirs).sum(-1) * own).sum(-1) / 2, field / lengths

    def _rounding(self, swarm: Cloud, others: Cloud, shards: Shards) -> float:
        return 16.0


class GaussianKernel(RadialKernel):
    """K(x, y) = exp(−|x − y|² / 2ℓ²), with the bandwidth ℓ a number or one per coordinate."""

    _fused_name = "gaussian"

    def _profile(self, squares: Tensor) -> tuple[Tensor, Tensor]:
        # exp is several times slower where it underflows.
        cutoff = 110.0 if squares.dtype != torch.float64 else 1240.0
        value = torch.exp(squares.clamp_max(cutoff) * -0.5) * (squares < cutoff)
        return value, value

    def _draw_frequencies(self, count: int, dim: int, generator: torch.Generator) -> Tensor:
        return torch.randn(count, dim, generator=generator, dtype=torch.float32, device="cpu")

    def _smoothness(self, dim: int) -> tuple[float, float, float]:
        return 1.0, 3**0.5, 15**0.5


class InverseMultiquadricKernel(RadialKernel):
    """K(x, y) = (1 + |x − y|² / ℓ²)^(−1/2). Its heavy tail still feels distant points."""

    _fused_name = "inverse_multiquadric"

    def _profile(self, squares: Tensor) -> tuple[Tensor, Tensor]:
        value = (1 + squares).rsqrt()
        return value, value**3

    def _draw_frequencies(self, count: int, dim: int, generator: torch.Generator) -> Tensor:
        # This kernel is the mean of exp(−g²r²/2) over a standard normal g.
        draws = torch.randn(count, dim + 1, generator=generator, dtype=torch.float32, device="cpu")
        return draws[:, :1] * draws[:, 1:]

    def _smoothness(self, dim: int) -> tuple[float, float, float]:
        return 1.0, 3.0, 15.0


def _present_agent(swarm: Cloud) -> Tensor:
    """A point (B, 1, d) to measure from: scaling large coordinates rounds distances away."""
    return swarm.points.detach().take_along_dim(swarm.weights.argmax(1).view(-1, 1, 1), 1)
