"""A policy that gives a swarm a shape."""

import math

import torch
from torch import Tensor, nn

from mfcbf_torch import Dynamics

from ._checks import FixedArguments, flag, positive_integer, positive_number
from ._steering import steer, tracking_gain
from .policies import network
from .tasks.base import Task


class FieldPolicy(FixedArguments):
    """q(s, x) that follows a learned field of velocities, over time and position.

    A network that reads only those is smooth, and moves a blob to a blob. This one also reads the
    sines and cosines of learned waves in them. No agent sees another, so it runs at any n.

    Args:
        waves: how many there are.
        wavelength: about what they have at first. Take the size of the shape.
        width, depth, length: as for `MLPPolicy`.
        potential: whether the field is ∇φ, the gradient of a learned number φ(s, x). A transport of
            least effort has that form. Any other field can also learn a needless swirl.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        task: Task,
        waves: int = 32,
        wavelength: float = 3.0,
        width: int = 64,
        depth: int = 2,
        length: float = 2.0,
        potential: bool = False,
    ) -> None:
        super().__init__(
            waves=waves, wavelength=wavelength, width=width, depth=depth, potential=potential
        )
        flag("potential", potential)
        if task.personal_targets:
            raise ValueError(
                f"task must let any agent take any place, since a field knows nobody's goal, got "
                f"{type(task).__name__}; use MLPPolicy"
            )
        self.dynamics = dynamics
        self.dim = dynamics.position_dim or 0
        self.duration = task.duration
        self.dt = task.dt
        self.gain = tracking_gain(task.dt, task.control_delay)
        self.length = positive_number("length", length)
        self.phases = nn.Linear(1 + self.dim, positive_integer("waves", waves), bias=False)
        wavenumber = math.tau * self.length / positive_number("wavelength", wavelength)
        nn.init.normal_(self.phases.weight, std=wavenumber / self.dim**0.5)
        self.potential = potential
        self.network = network(1 + self.dim + 2 * waves, width, depth, 1 if potential else self.dim)
        if potential:
            # A constant has no gradient, so it would never learn.
            self.network[-1].register_parameter("bias", None)

    def forward(self, s: Tensor | float, x: Tensor) -> Tensor:
        time = 2 * torch.as_tensor(s).to(x) / self.duration - 1
        positions = x[..., : self.dim] / self.length
        own = torch.cat([time[..., None, None].expand_as(x[..., :1]), positions], -1)
        own = own.to(self.phases.weight.dtype)
        phases = self.phases(own)
        inputs = torch.cat([own, phases.sin(), phases.cos()], -1)
        wanted = self._slope(inputs) if self.potential else self.network(inputs)
        return steer(self.dynamics, s, x, wanted.to(x.dtype), self.gain, self.dt)

    def _slope(self, inputs: Tensor) -> Tensor:
        """(..., n, dim): the gradient of the network's output by the scaled position."""
        waves = self.phases.out_features
        sizes = [1 + self.dim, waves, waves]
        _, sines, cosines = inputs.split(sizes, -1)
        by_own, by_sines, by_cosines = _input_gradient(self.network, inputs).split(sizes, -1)
        by_phases = by_sines * cosines - by_cosines * sines
        by_time_and_position = by_own + by_phases @ self.phases.weight
        return by_time_and_position[..., 1:]


def _input_gradient(layers: nn.Sequential, inputs: Tensor) -> Tensor:
    """∂output/∂inputs, in the shape of `inputs`, of a `network` with one output.

    Its hidden layers are SiLU(z) = z·sigmoid(z), with the slope sigmoid + SiLU·(1 - sigmoid).
    The chain rule is written out, since autograd is off in inference mode and in an exported graph.
    """
    *hidden, last = (each for each in layers if isinstance(each, nn.Linear))
    values = inputs
    slopes = []
    for linear in hidden:
        sums = linear(values)
        gates = sums.sigmoid()
        values = sums * gates  # SiLU
        slopes.append(gates + values * (1 - gates))

    gradient = last.weight[0]
    for linear, slope in zip(reversed(hidden), reversed(slopes), strict=True):
        gradient = (gradient * slope) @ linear.weight
    return gradient
