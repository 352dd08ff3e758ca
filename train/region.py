"""An example of a function for `FunctionBarrier`."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ._checks import positive_number


class RegionShare(nn.Module):
    """H = cap − (the share of the swarm inside a ball), with the ball's edge softened."""

    def __init__(self, centre: Sequence[float], radius: float, cap: float) -> None:
        super().__init__()
        self.centre = tuple(centre)
        self.radius, self.cap = positive_number("radius", radius), positive_number("cap", cap)

    def forward(self, s: Tensor, x: Tensor, weights: Tensor) -> Tensor:
        offsets = (x[..., : len(self.centre)] - x.new_tensor(self.centre)) / self.radius
        return self.cap - (weights * torch.sigmoid(3 * (1 - offsets.square().sum(-1)))).sum(-1)
