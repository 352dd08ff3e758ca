"""The paper's barriers, on the maximum mean discrepancy between the swarm and the others."""

import warnings

import numpy as np
import torch
from torch import Tensor

from .._checks import instance_of, positive_integer, positive_number
from .._numerics import length
from .._shards import WHOLE
from ..dynamics import DoubleIntegrator
from ..kernels.base import Discrepancy, Kernel
from ..kernels.features import RandomFeatures
from ..kernels.radial import RadialKernel
from ._divergence import DivergenceBarrier, Epsilon
from ._scene import Scene, Setting, Slopes
from .base import Alpha, Barrier, first_order


class MMDBarrier(DivergenceBarrier):
    def __init__(
        self,
        kernel: Kernel,
        epsilon: Epsilon,
        alpha: Alpha = 2.0,
        *,
        on: str = "state",
        against: str | None = None,
        soft: bool = False,
        lookahead: float | None = None,
    ) -> None:
        instance_of("kernel", kernel, Kernel, "GaussianKernel(1.0)")
        super().__init__(epsilon, alpha, on, against, soft, lookahead)
        self.kernel = kernel
        self._warn_if_beyond(1.0, "with this kernel")

    def _warn_if_beyond(self, ceiling: float, where: str) -> None:
        epsilon = float(self.epsilon.initial)
        if isinstance(self.kernel, RadialKernel | RandomFeatures) and epsilon >= ceiling:
            warnings.warn(
                f"{self._get_name()}: epsilon={epsilon:g} can never "
                f"{'be met' if self._avoids else 'bind'}, since MMD²/2 stays below {ceiling:.4g} "
                f"{where}. epsilon_for_distance turns a distance into an epsilon",
                stacklevel=3,
            )

    def _check_setting(self, setting: Setting) -> None:
        super()._check_setting(setting)
        if not isinstance(self.kernel, RandomFeatures):
            Barrier._check_setting(self, setting)

    def _needs_lift(self, scene: Scene) -> bool:
        # This runs once, at the first sight of the others. MMD²/2 is largest for a swarm that is
        # gathered in one far point, where only each side's own term is left.
        theirs = self._clouds(scene)[1]
        if float(self.epsilon.initial) < 1:
            nobody = theirs._replace(weights=torch.zeros_like(theirs.weights))
            own_term = self.kernel._discrepancy(theirs, nobody, WHOLE, slopes=False).value
            self._warn_if_beyond(0.5 + float(own_term.max()), "against this population")
        return super()._needs_lift(scene)

    def _divergence(self, scene: Scene, slopes: bool) -> Discrepancy:
        return self.kernel._discrepancy(*self._clouds(scene), scene.setting.shards, slopes)

    def _rounding(self, scene: Scene) -> Tensor | float:
        return self.kernel._rounding(*self._clouds(scene), scene.setting.shards)

    def _disturbed_loss(
        self, scene: Scene, slopes: Slopes, own: np.ndarray, theirs: np.ndarray
    ) -> Tensor:
        """The linear change, plus Taylor's bound on the rest.

        MMD is the norm of the gap Δ between the two mean embeddings, and |Δ| ≤ 2. If all points
        move by r bandwidths, the j-th derivative of Δ along the way is at most c_j·r^j.
        """
        if not isinstance(self.kernel, RadialKernel | RandomFeatures):
            raise ValueError(
                f"{self._get_name()} cannot keep its promise under a disturbance with the kernel "
                f"{self.kernel._get_name()}, whose smoothness is unknown; use a built-in kernel"
            )
        dim = self._clouds(scene)[0].points.shape[-1]
        errors = [scene.x.new_tensor(bound) for bound in (own, theirs)]
        first, second, third = self.kernel._smoothness(dim)
        shift = sum(self._bandwidths(error[:dim]) for error in errors)
        curvature = (first**2 + 2 * second) * shift**2
        if scene.setting.lifted:
            if not isinstance(scene.setting.dynamics, DoubleIntegrator):
                raise ValueError(
                    f'{self._get_name()}(on="position") keeps its promise under a disturbance '
                    f"with DoubleIntegrator, got {scene.setting.dynamics._get_name()}"
                )
            # dH/ds = <Δ, dΔ/ds>, differentiated twice by Leibniz's rule.
            boost = self._bandwidths(errors[0][dim:])
            speed = boost + self._mean_speed(scene, dim)
            mixed = (3 * first * second + 2 * third) * shift**2 * speed
            curvature = curvature + self.lookahead * (
                mixed + (2 * first**2 + 4 * second) * shift * boost
            )
        return first_order(scene, slopes, *errors) + curvature / 2

    def _bandwidths(self, vectors: Tensor) -> Tensor:
        return length(self.kernel._scaled(vectors)).squeeze(-1)

    def _mean_speed(self, scene: Scene, dim: int) -> Tensor:
        """The swarm's mean speed plus the others', in bandwidths per unit time."""
        speeds = self._bandwidths(scene.x[..., dim:])
        total = scene.setting.shards.sum((scene.weights * speeds).sum(1))
        if (rates := scene.population.rates) is None:
            return total
        return total + (scene.others_weights * self._bandwidths(rates[..., :dim])).sum(1)


class MMDAvoidance(MMDBarrier):
    """H = MMD²(ρ, ρ†)/2 − ε: the swarm, as a distribution, stays unlike the others.

    This is not a distance: an obstacle may still brush single agents. `Clearance` prevents that.

    Args:
        kernel: the kernel of the MMD.
        epsilon: ε; see `epsilon_for_distance`.
        on: "state", or "position" to compare positions alone.
        alpha, against, soft, lookahead: as for `Barrier`.
    """

    _avoids = True


class MMDTracking(MMDBarrier):
    """H = ε − MMD²(ρ, ρ†)/2: the swarm, as a distribution, stays like the others.

    Single agents may still fly off. The arguments are those of `MMDAvoidance`.
    """

    _avoids = False


def epsilon_for_distance(
    kernel: Kernel,
    distance: float,
    swarm: Tensor,
    others: Tensor | None = None,
    position_dim: int | None = None,
) -> float:
    """The ε at which a swarm of this shape has its centre `distance` from the others' centre.

    It is MMD²/2 at that offset, averaged over both ways along each axis of position. A swarm that
    changes shape, or velocity if that is compared, can come closer at the same ε.

    Args:
        kernel: the barrier's kernel.
        distance: between the two centres.
        swarm: a typical swarm (n, d), in the coordinates that the barrier compares.
        others: (m, d); a single point if left out.
        position_dim: how many leading coordinates are the position; all if left out.
    """
    instance_of("kernel", kernel, Kernel, "GaussianKernel(1.0)")
    distance = positive_number("distance", distance)
    own = _centred("swarm", swarm)
    theirs = torch.zeros_like(own[:1]) if others is None else _centred("others", others)
    dim = own.shape[1] if position_dim is None else positive_integer("position_dim", position_dim)
    axes = torch.eye(own.shape[1], dtype=own.dtype, device=own.device)[:dim]
    offsets = distance * torch.cat([axes, -axes]).unsqueeze(1)
    with torch.no_grad():
        return float(kernel.squared_mmd(own + offsets, theirs).mean()) / 2


def _centred(name: str, points: Tensor) -> Tensor:
    if not isinstance(points, Tensor) or not points.is_floating_point() or points.ndim != 2:
        got = (
            f"{points.dtype} {tuple(points.shape)}" if isinstance(points, Tensor) else type(points)
        )
        raise TypeError(f"{name} must be a floating-point tensor of shape (n, d), got {got}")
    return points - points.mean(0)
