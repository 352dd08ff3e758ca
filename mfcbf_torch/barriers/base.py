"""A barrier H(s, ρ) on the whole swarm, and the conditions on the control that follow from it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from .._checks import instance_of, positive_number
from .._numerics import pullback, to_host
from .._shards import WHOLE
from ..parameters import Learnable
from ..population import Population
from . import _degree
from ._alpha import make_alpha
from ._scene import Probe, Scene, Setting, Slopes, Tangent

Alpha = float | Tensor | Learnable | Callable[[Tensor], Tensor]


class Barrier(nn.Module, ABC):
    """One number H for each swarm, which is safe while H ≥ 0. A subclass implements `value`.

    If the control reaches H only through dH/ds, as it does a function of positions under
    acceleration control, the layer keeps and reports min(H, H + lookahead·dH/ds) in its place.

    Args:
        alpha: how fast H may fall: a rate in 1/time, a `Learnable`, or a class-K function or
            module that maps a tensor of values to their rates.
        against: the name of this barrier's population, when `others` is a dict.
        soft: whether it yields to the other barriers. It then shows in `slack`, not in `status`.
        lookahead: a time; 1/alpha by default, or 0.5 if alpha is a function.
        scale: the size of the terms that H is made of, which sets the margin for rounding.
        lipschitz: a bound on the change in H per unit distance that every agent, or every one of
            the others, is moved. The promise under a `disturbance` needs it.
    """

    # Whether the layer shows it a population, and whether one must be given.
    _takes_others = True
    _needs_others = False

    def __init__(
        self,
        alpha: Alpha = 2.0,
        *,
        against: str | None = None,
        soft: bool = False,
        lookahead: float | None = None,
        scale: float = 1.0,
        lipschitz: float | None = None,
    ) -> None:
        super().__init__()
        if against is not None:
            instance_of("against", against, str, '"obstacle"')
        instance_of("soft", soft, bool, "True")
        self.alpha = make_alpha(alpha)
        self.against, self.soft = against, soft
        default = 1 / self.alpha.initial_rate
        self.lookahead = positive_number("lookahead", default if lookahead is None else lookahead)
        self.scale = positive_number("scale", scale)
        self.lipschitz = None if lipschitz is None else positive_number("lipschitz", lipschitz)

    @abstractmethod
    def value(self, s: Tensor, x: Tensor, weights: Tensor, others: Population | None) -> Tensor:
        """H (B,), in torch operations, for B swarms that must not affect one another.

        Args:
            s: (B,).
            x: (B, n, d).
            weights: (B, n), summing to 1. An agent of weight 0 must not affect H.
            others: this barrier's population, with leading axis B and normalised weights.
        """

    def extra_repr(self) -> str:
        options = {"against": self.against, "soft": self.soft}
        return ", ".join(f"{name}={value!r}" for name, value in options.items() if value)

    # What the layer calls.

    def _check_setting(self, setting: Setting) -> None:
        """Refuse a layer that this barrier cannot work in."""
        if setting.shards.active:
            raise ValueError(
                f"{self._get_name()} couples all agents and cannot be sharded. With sharded=True, "
                "use Clearance, Geofence, or an MMD barrier on RandomFeatures"
            )

    def _check_scene(self, scene: Scene) -> None:
        """Refuse inputs that this barrier cannot work on."""

    def _needs_lift(self, scene: Scene) -> bool | None:
        """Whether the relative degree is two, or None if this scene cannot tell."""
        return _degree.probe_barrier(self, scene)

    def _current(self, scene: Scene) -> Tensor:
        """The value that is kept and reported, (B,)."""
        if not scene.setting.lifted:
            return self._value(scene)
        return torch.minimum(*self._ahead(scene))

    def _tangent(self, scene: Scene) -> Tangent:
        """The paper's condition dH/ds ≥ −α(H), under the worst disturbance."""
        reported, slopes = self._continuous_slopes(scene)
        dynamics, shards = scene.setting.dynamics, scene.setting.shards
        drift, alpha = dynamics.drift(scene.s, scene.x), self.alpha
        allowed = alpha.forward(slopes.value)
        rise = _rate(scene, slopes, drift) + allowed
        if (bounds := scene.disturbances) is not None:
            rise = rise - first_order(scene, slopes, *map(scene.x.new_tensor, bounds))
        size = shards.dot(slopes.on_swarm, drift)[1] + np.abs(to_host(allowed))
        size += alpha.initial_rate * self.scale
        row = dynamics._rate_slope(scene.s, scene.x, slopes.on_swarm)
        return Tangent(reported, row, rise, size)

    def _probe(self, before: Scene, after: Scene, value: Tensor, level: Tensor) -> Probe:
        """Compare the barrier at `after` with `level`; `value` is what it was at `before`."""
        parts = self._lifted_slopes(after) if after.setting.lifted else (self._slopes(after),)
        deficits = [level - slopes.value for slopes in parts]
        if (bounds := after.disturbances) is not None:
            errors = [bound * (after.setting.dt or 0) for bound in bounds]
            deficits = [
                deficit + self._disturbed_loss(after, slopes, *errors)
                for deficit, slopes in zip(deficits, parts, strict=True)
            ]
        margin = self._margin(after, parts, value)
        deficit, gradient = deficits[0], parts[0].on_swarm
        if len(parts) == 2:
            ahead_is_worse = deficits[1] >= deficit
            deficit = torch.where(ahead_is_worse, deficits[1], deficit)
            gradient = torch.where(ahead_is_worse[:, None, None], parts[1].on_swarm, gradient)
        return Probe(deficit, margin, lambda extra: (gradient, deficit + extra))

    # What a built-in barrier may know better.

    def _value(self, scene: Scene) -> Tensor:
        value = self.value(scene.times, scene.x, scene.weights, scene.others)
        if not isinstance(value, Tensor) or value.shape != scene.x.shape[:1]:
            got = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(
                f"{self._get_name()} must return one value for each swarm, a tensor of shape "
                f"({len(scene.x)},), got {got}"
            )
        return value.to(scene.x.dtype)

    def _slopes(self, scene: Scene) -> Slopes:
        return differentiate(lambda varied: (self._value(varied),), scene)[0]

    def _continuous_slopes(self, scene: Scene) -> tuple[Tensor, Slopes]:
        """The reported value, and the slopes of the function that the condition is put on."""
        if not scene.setting.lifted:
            slopes = self._slopes(scene)
            return slopes.value, slopes
        plain, ahead = self._lifted_slopes(scene)
        return torch.minimum(plain.value, ahead.value), ahead

    def _rounding(self, scene: Scene) -> Tensor | float:
        """The error of H at exact inputs, in units of the machine epsilon."""
        return 16 * self.scale

    def _disturbed_loss(
        self, scene: Scene, slopes: Slopes, own: np.ndarray, theirs: np.ndarray
    ) -> Tensor | float:
        """The most that H can lose when coordinates are off by `own` (d,) and `theirs` (d†,)."""
        if self.lipschitz is None or scene.setting.lifted:
            remedy = "under acceleration control" if scene.setting.lifted else "without lipschitz="
            raise ValueError(
                f"{self._get_name()} cannot keep its promise under a disturbance {remedy}"
            )
        return self.lipschitz * float(np.linalg.norm(own) + np.linalg.norm(theirs))

    # Lifting and rounding.

    def _ahead(self, scene: Scene) -> tuple[Tensor, Tensor]:
        """H, and ψ = H + lookahead·dH/ds."""
        slopes = self._slopes(scene)
        return slopes.value, self._extrapolate(scene, slopes)

    def _extrapolate(self, scene: Scene, slopes: Slopes) -> Tensor:
        drift = scene.setting.dynamics.drift(scene.s, scene.x)
        return slopes.value + self.lookahead * _rate(scene, slopes, drift)

    def _lifted_slopes(self, scene: Scene) -> tuple[Slopes, Slopes]:
        """The slopes of H and of ψ."""

        def both(varied: Scene) -> tuple[Tensor, ...]:
            slopes = self._slopes(varied)
            return (self._extrapolate(varied, slopes), *_filled(slopes))

        ahead, plain = differentiate(both, scene)
        return Slopes(*plain), ahead

    def _margin(self, scene: Scene, parts: tuple[Slopes, ...], value: Tensor) -> np.ndarray:
        """What rounding can do to the check: in the next state, in H there, and in H now."""
        moved, rounding = np.abs(to_host(value)), self._rounding(scene)
        for slopes in parts:
            moved = moved + scene.setting.shards.dot(slopes.on_swarm, scene.x)[1]
            if scene.others is not None and slopes.on_others is not None:
                moved += WHOLE.dot(slopes.on_others, scene.others.states)[1]
            if slopes.on_time is not None:
                moved += np.abs(to_host(slopes.on_time * scene.s))
        own = to_host(rounding) if isinstance(rounding, Tensor) else rounding
        return (3 * moved + len(parts) * own) * torch.finfo(value.dtype).eps


class BuiltIn(Barrier):
    """A barrier that also reads the dynamics and the limits, and so has a value only in a layer."""

    def value(self, s: Tensor, x: Tensor, weights: Tensor, others: Population | None) -> Tensor:
        raise TypeError(
            f"{self._get_name()} depends on its layer's dynamics: use layer.barrier_values"
        )

    def _require_position(self, setting: Setting) -> int:
        if setting.dynamics.position_dim is None:
            raise ValueError(
                f"{self._get_name()} acts on positions, so ControlAffine needs position_dim, "
                "got None"
            )
        return setting.dynamics.position_dim

    def _check_positions(self, scene: Scene) -> None:
        dim, width = self._require_position(scene.setting), scene.population.states.shape[-1]
        if width < dim:
            raise ValueError(
                f"others.states must start with {dim} coordinates of position for "
                f"{self._get_name()}, got {width}"
            )


def differentiate(
    function: Callable[[Scene], tuple[Tensor, ...]], scene: Scene
) -> tuple[Slopes, tuple[Tensor, ...]]:
    """The slopes of the first output of `function(scene)`, and its other outputs."""
    others, shards = scene.others, scene.setting.shards

    def of_tensors(s: Tensor, x: Tensor, *states: Tensor) -> tuple[Tensor, ...]:
        moved = others and replace(others, states=states[0])
        return function(scene._replace(s=s, x=x, others=moved))

    inputs = (scene.times, scene.x, *([others.states] if others else []))
    # Every rank holds the value, and the pullback sums over ranks: each counts for its share.
    seed = torch.full_like(inputs[0], 1 / shards.count)
    (value, *rest), (on_time, on_swarm, *on_others) = pullback(of_tensors, inputs, (seed,))
    shared = shards.sum(on_others[0]) if others else None
    return Slopes(value, on_swarm, shared, shards.sum(on_time)), tuple(rest)


def _filled(slopes: Slopes) -> tuple[Tensor, ...]:
    """The slopes as tensors alone, which is all that a pullback can pass on."""
    nothing = torch.zeros_like(slopes.value)
    on_others = nothing if slopes.on_others is None else slopes.on_others
    return (
        slopes.value,
        slopes.on_swarm,
        on_others,
        nothing if slopes.on_time is None else slopes.on_time,
    )


def _rate(scene: Scene, slopes: Slopes, drift: Tensor) -> Tensor:
    """dH/ds without any control: the swarm drifts, the others move, and time passes."""
    rate = scene.setting.shards.sum((slopes.on_swarm * drift).sum((1, 2)))
    others = scene.others
    if others is not None and others.rates is not None and slopes.on_others is not None:
        rate = rate + (slopes.on_others * others.rates).sum((1, 2))
    return rate if slopes.on_time is None else rate + slopes.on_time


def first_order(scene: Scene, slopes: Slopes, own: Tensor, theirs: Tensor | None) -> Tensor:
    """The largest linear change in H when coordinates are off by at most `own` and `theirs`."""
    change = scene.setting.shards.sum((slopes.on_swarm.abs() * own).sum((1, 2)))
    if theirs is None or slopes.on_others is None:
        return change
    return change + (slopes.on_others.abs() * theirs).sum((1, 2))
