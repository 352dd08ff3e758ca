"""What the layer shows a barrier, and what it gets back. Swarms lie along one leading axis, B."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._shards import Shards
from ..dynamics import Dynamics
from ..limits import Limits
from ..population import Population


class Setting(NamedTuple):
    """What stays the same from call to call.

    Attributes:
        disturbance: the bound on each coordinate of the swarm's rate, () or (d,), or None.
        lifted: whether the control reaches this barrier only through its rate of change.
    """

    dynamics: Dynamics
    limits: Limits
    dt: float | None
    disturbance: np.ndarray | None
    shards: Shards
    lifted: bool = False


class Scene(NamedTuple):
    """One instant, as one barrier sees it.

    Attributes:
        s: a number, or a tensor () or (B,).
        x: (B, n, d).
        weights: (B, n), summing to 1.
        others: with leading axis B, and weights that sum to 1, or to 0 if nobody is there.
    """

    s: Tensor | float
    x: Tensor
    weights: Tensor
    others: Population | None
    setting: Setting

    @property
    def times(self) -> Tensor:
        """s for each swarm, (B,)."""
        return torch.as_tensor(self.s, dtype=self.x.dtype, device=self.x.device).expand(len(self.x))

    @property
    def population(self) -> Population:
        """The others, for a barrier that needs them; the layer has checked that they are there."""
        assert self.others is not None
        return self.others

    @property
    def others_weights(self) -> Tensor:
        assert self.population.weights is not None
        return self.population.weights

    @property
    def disturbances(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Bounds on the swarm's and the others' rates, (d,) and (d†,), or None if both are 0."""
        own, others = self.setting.disturbance, self.others
        if own is None and (others is None or isinstance(others.disturbance, float)):
            return None
        own = np.broadcast_to(0.0 if own is None else own, self.x.shape[-1]).copy()
        if others is None:
            return own, np.zeros_like(own)
        return own, np.broadcast_to(np.asarray(others.disturbance), others.states.shape[-1]).copy()


class Slopes(NamedTuple):
    """A barrier's value (B,) with its derivatives in x, in the others' states and in s."""

    value: Tensor
    on_swarm: Tensor
    on_others: Tensor | None = None
    on_time: Tensor | None = None


class Tangent(NamedTuple):
    """The continuous-time condition `row`·u + `rise` ≥ 0, for the barrier whose value is `value`.

    `size` (B,) is the size of the terms that were summed into the rise, which sets its rounding.
    """

    value: Tensor
    row: Tensor
    rise: Tensor
    size: np.ndarray


class Probe(NamedTuple):
    """A barrier at a candidate next state, against the level that it must keep.

    Attributes:
        deficit: (B,), how far H is below that level, the disturbance's worst effect included.
        margin: (B,), how far rounding could move the deficit.
        cut: maps an extra rise (B,) to (g, r), where g·Δx ≥ r, with g (B, n, d), is the linear
            condition on the next state that would remove the deficit and gain that rise.
        spread: (B,), the deficits of a per-agent barrier as one Euclidean norm.
        brakes: for a per-agent barrier, gives who should brake (B, n) and to what velocity.
    """

    deficit: Tensor
    margin: np.ndarray
    cut: Callable[[Tensor], tuple[Tensor, Tensor]]
    spread: Tensor | None = None
    brakes: Callable[[], tuple[Tensor, Tensor]] | None = None
