import math

import torch

from mfcbf_torch import Dynamics

from .base import Episode, Task, on_circle, uniform


class CircleTask(Task):
    """Swap sides across a circle, 0.5 apart along it. Going straight jams in the middle."""

    personal_targets = True

    def sample(self, dynamics: Dynamics, generator: torch.Generator) -> Episode:
        count = self.num_agents
        turns = torch.arange(count) / count + uniform(generator, 1)
        radius = max(1.0, 0.5 * count / (2 * math.pi))
        ring = radius * on_circle(2 * math.pi * turns) + 0.03 * uniform(generator, count, 2)
        starts = self._positions(dynamics, ring)
        return Episode(starts, 2 * starts.mean(0) - starts)
