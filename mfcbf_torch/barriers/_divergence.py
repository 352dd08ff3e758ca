"""Barriers that bound a divergence D between the swarm and the others: H = ±(D − ε)."""

from abc import abstractmethod

import numpy as np
from torch import Tensor, nn

from .._checks import one_of
from .._numerics import to_host
from ..kernels.base import Cloud, Discrepancy
from ..parameters import Learnable, Positive
from . import _degree
from ._scene import Scene, Setting, Slopes
from .base import Alpha, BuiltIn

Epsilon = float | Tensor | Learnable


class DivergenceBarrier(BuiltIn):
    _needs_others = True
    _avoids: bool

    def __init__(
        self,
        epsilon: Epsilon,
        alpha: Alpha,
        on: str,
        against: str | None,
        soft: bool,
        lookahead: float | None,
    ) -> None:
        checked = Positive("epsilon", epsilon)
        scale = float(checked.initial)
        super().__init__(alpha, against=against, soft=soft, lookahead=lookahead, scale=scale)
        self.epsilon = checked
        self.on = one_of("on", on, ("state", "position"))

    @abstractmethod
    def _divergence(self, scene: Scene, slopes: bool) -> Discrepancy:
        """D between the two `_clouds`."""

    def extra_repr(self) -> str:
        return ", ".join(filter(None, (f"on={self.on!r}", super().extra_repr())))

    def _check_setting(self, setting: Setting) -> None:
        if self.on == "position":
            self._require_position(setting)

    def _check_scene(self, scene: Scene) -> None:
        states = scene.population.states
        if self.on == "position":
            self._check_positions(scene)
        elif states.shape[-1] != scene.x.shape[-1]:
            raise ValueError(
                f"others.states must have {scene.x.shape[-1]} coordinates like x for "
                f'{self._get_name()}(on="state"), got {states.shape[-1]}. To compare positions '
                'alone, use on="position"'
            )
        weights = to_host(scene.others_weights)
        if not (0 < weights.size == np.count_nonzero(weights) or weights.any(1).all()):
            raise ValueError(
                f"others.weights must have a positive entry for {self._get_name()} in every "
                "swarm, got a population that is empty or all zero"
            )

    def _needs_lift(self, scene: Scene) -> bool:
        on_position = self.on == "position"
        needs = _degree.position_needs_lift if on_position else _degree.state_needs_lift
        return needs(self._get_name(), scene)

    def _clouds(self, scene: Scene) -> tuple[Cloud, Cloud]:
        own, theirs = scene.x, scene.population.states
        if self.on == "position":
            dim = scene.setting.dynamics.position_dim
            own, theirs = own[..., :dim], theirs[..., :dim]
        return Cloud(own, scene.weights), Cloud(theirs, scene.others_weights)

    def _signed(self, divergence: Tensor) -> Tensor:
        epsilon = self.epsilon.like(divergence)
        return divergence - epsilon if self._avoids else epsilon - divergence

    def _value(self, scene: Scene) -> Tensor:
        return self._signed(self._divergence(scene, slopes=False).value)

    def _slopes(self, scene: Scene) -> Slopes:
        value, on_swarm, on_others = self._divergence(scene, slopes=True)
        assert on_swarm is not None and on_others is not None
        if not self._avoids:
            on_swarm, on_others = -on_swarm, -on_others
        return Slopes(
            self._signed(value),
            _widened(on_swarm, scene.x),
            _widened(on_others, scene.population.states),
        )


def _widened(gradient: Tensor, states: Tensor) -> Tensor:
    unread = states.shape[-1] - gradient.shape[-1]
    return nn.functional.pad(gradient, (0, unread)) if unread else gradient
