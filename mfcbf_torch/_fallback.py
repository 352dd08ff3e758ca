"""Braking, for agents for whom the search found no safe control."""

import numpy as np
import torch
from torch import Tensor

from ._numerics import by_agent, compiled_module
from .barriers.condition import Condition, Verdict
from .barriers.scene import Move, Scene
from .solvers.base import Solver


@torch.no_grad()
def checked(scene: Scene, conditions: list[Condition], control: Tensor) -> list[Verdict]:
    move = Move(scene, by_agent(control))
    return [condition.check(move) for condition in conditions]


def braking_control(
    scene: Scene, conditions: list[Condition], solver: Solver, clipped: Tensor
) -> Tensor:
    """Every present agent brakes, or stands still if it has no momentum."""
    offers = [offer for c in conditions if not c.soft and (offer := c.braking()) is not None]
    control = (
        min(offers, key=lambda offer: offer.order).control if offers else torch.zeros_like(clipped)
    )
    return torch.where(scene.weights.unsqueeze(2) > 0, solver.clip(control), clipped)


def brake_locally(
    scene: Scene,
    conditions: list[Condition],
    control: Tensor,
    braking: Tensor,
    verdicts: list[Verdict],
) -> tuple[Tensor, list[Verdict]]:
    """Let the agents of missed gaps brake, then those whom that puts at fault, and so on.

    A group for which that does not mend every gap keeps its control, which misses them least.
    """
    shards, device, count = scene.setting.shards, control.device, scene.weights.numel()
    brakes, links, latest = np.zeros(count, bool), [], verdicts

    def mixed() -> tuple[Tensor, list[Verdict]]:
        mask = torch.as_tensor(brakes, device=device).view(*scene.weights.shape, 1)
        chosen = torch.where(mask, braking, control)
        return chosen, checked(scene, conditions, chosen)

    while True:
        pairs = zip(conditions, latest, strict=True)
        missed = [v.missed for c, v in pairs if not c.soft and v.missed is not None]
        links.append(np.concatenate([np.zeros((0, 2), np.int64), *missed]))
        if not shards.any(not brakes[links[-1]].all(), device):
            break
        brakes[links[-1]] = True
        latest = mixed()[1]

    ends = np.concatenate(links)
    groups = compiled_module("_search_loops").link(ends, np.ones(len(ends)), count)
    brakes &= ~np.isin(groups, groups[links[-1]])
    return mixed() if shards.any(brakes.any(), device) else (control, verdicts)
