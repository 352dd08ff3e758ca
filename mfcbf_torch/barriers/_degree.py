"""Finds how directly the control reaches a barrier: its relative degree.

A slope can vanish at one state by accident, so these look at seeded states around the first one
that the layer is given, from very near to very far.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..dynamics import DoubleIntegrator, SingleIntegrator, Unicycle
from ._scene import Scene

if TYPE_CHECKING:
    from .base import Barrier

_SPREADS = (0.0, 1.0, 0.1, 10.0, 1e-2, 1e2, 1e-3, 1e3, 1e-4, 1e4)


def position_needs_lift(name: str, scene: Scene) -> bool:
    """Whether the control reaches the position only through the velocity."""
    dynamics = scene.setting.dynamics
    if isinstance(dynamics, SingleIntegrator | DoubleIntegrator | Unicycle):
        return not isinstance(dynamics, SingleIntegrator)
    scenes = list(_around(scene))
    pattern = torch.ones_like(scene.x[..., : dynamics.position_dim]).cumsum(-1).sqrt()
    padding = (0, scene.x.shape[-1] - pattern.shape[-1])
    if any(_steers(near, torch.nn.functional.pad(pattern, padding)) for near in scenes):
        return False
    for near in scenes:
        if _steers(near, dynamics._state_slope(near.s, near.x, 0 * pattern, pattern)):
            return True
    raise _beyond_control(name, scene)


def state_needs_lift(name: str, scene: Scene) -> bool:
    """A barrier on the whole state needs no lift, as long as the control does anything at all."""
    pattern = torch.ones_like(scene.x).cumsum(-1).sqrt()
    if any(_steers(near, pattern) for near in _around(scene)):
        return False
    raise _beyond_control(name, scene)


def probe_barrier(barrier: "Barrier", scene: Scene) -> bool | None:
    """The same question for a barrier that is known only by its values."""
    sloped = []
    for near in _around(scene):
        gradient = barrier._slopes(near).on_swarm.nan_to_num(0, 0, 0)
        if _steers(near, gradient):
            return False
        if gradient.any():
            sloped.append(near)
    if any(_steers(near, barrier._lifted_slopes(near)[1].on_swarm) for near in sloped):
        return True
    if not sloped:
        # H is flat wherever we looked. That is fine only if it reads the state somewhere else.
        nobody = scene.others is not None and not scene.others_weights.any()
        if nobody or barrier._value(scene._replace(x=scene.x * torch.nan)).isnan().any():
            return None
    raise _beyond_control(barrier._get_name(), scene)


def _around(scene: Scene) -> Iterator[Scene]:
    generator = torch.Generator().manual_seed(0)
    for spread in _SPREADS:
        noise = torch.randn(scene.x.shape, generator=generator, device="cpu").to(scene.x)
        yield scene._replace(s=scene.s + min(spread, 1.0), x=scene.x + spread * noise)


def _steers(scene: Scene, gradient: Tensor) -> bool:
    """Whether Bᵀ·gradient is anywhere more than the rounding of its terms."""
    terms = scene.setting.dynamics.actuation(scene.s, scene.x) * gradient.unsqueeze(-1)
    noise = 64 * torch.finfo(terms.dtype).eps * terms.abs().sum(-2)
    found = (terms.sum(-2).abs() > noise).any()
    return bool(scene.setting.shards.max(found.to(terms.dtype)))


def _beyond_control(name: str, scene: Scene) -> ValueError:
    return ValueError(
        f"the control of {scene.setting.dynamics._get_name()} cannot affect {name}: neither "
        "dH/ds nor d²H/ds² depends on it. H must be a differentiable function of coordinates "
        "that the control drives, directly or through their rates"
    )
