"""The task, layer, policy and costs of a run, as one module."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from mfcbf_torch import (
    Dynamics,
    LocalFilter,
    MFCBFLayer,
    Population,
    Prioritised,
    Trajectory,
    rollout,
)

from .._checks import RunError
from .._geometry import Shapes
from ..tasks.base import Episode, Task
from .building import Config, build, build_named
from .episodes import draw, others_at
from .policy_inputs import parameter_names, policy_keywords
from .sensing import read_sensing


class Experiment(nn.Module):
    """All that is trained, saved and evaluated together."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.config = config
        dynamics = _build_dynamics(config)
        barriers = build_named("barrier", config["barrier"], dynamics=dynamics)
        self.barrier_names = list(barriers)
        self.layer: MFCBFLayer = build(
            "layer", config["layer"], dynamics=dynamics, barriers=list(barriers.values())
        )
        self.sensing = read_sensing(config, self.layer)
        self.task: Task = build("task", config["task"], barriers=list(barriers.values()))
        self.task.dt = self.layer.dt or self.task.dt
        self.task.control_delay = self.layer.delay
        self.policy = _build_policy(config, self.layer, self.task)
        self.costs = build_named("cost", config["cost"])
        # Follows the dtype and device, also where nothing has parameters.
        self.register_buffer("empty", torch.empty(0), persistent=False)
        if config["trainer"].get("precision") == "64-true":
            self.double()

    @property
    def like(self) -> Tensor:
        """A tensor with the dtype and device that episodes should have."""
        return next(self.parameters(), self.get_buffer("empty"))

    @property
    def filter(self) -> MFCBFLayer | LocalFilter:
        """What the policy flies behind: the layer, or a filter on each robot."""
        robot = self.sensing.robot
        return robot if robot is not None and self.sensing.enabled else self.layer

    def draw(self, swarms: int, seed: int) -> Episode:
        return draw(self.task, self.layer, swarms, seed, self.like)

    def warm_up(self, episode: Episode) -> None:
        """Compile all that the filter can need in such episodes. A robot's own has no loops."""
        if self.filter is self.layer:
            others = others_at(episode, 0)
            self.layer.warm_up(
                episode.starts, others, radii=episode.radii, priority=episode.priority
            )

    def fly(
        self,
        episode: Episode,
        filter: str,
        recompute: bool = False,
        on_step: Callable[[Tensor, Tensor], None] | None = None,
        tame_gradients: bool = False,
    ) -> Trajectory:
        """Roll the policy out. `on_step` is called with each state and its nominal control."""
        dt = self.task.dt
        wanted = parameter_names(self.policy)

        def policy(
            s: float, x: Tensor, others: dict[str, Population | Shapes]
        ) -> Tensor | Prioritised:
            keywords = policy_keywords(wanted, self.sensing, episode, x, others)
            nominal = self.policy(s, x, **keywords)
            if on_step is not None:
                on_step(x, nominal.control if isinstance(nominal, Prioritised) else nominal)
            return nominal

        return rollout(
            self.filter,
            policy,
            episode.starts,
            len(self.task.times) - 1,
            lambda s: others_at(episode, round(s / dt)),
            dt=dt,
            filter=filter,
            checkpoint=recompute,
            radii=episode.radii,
            tame_gradients=tame_gradients,
            priority=episode.priority,
        )

    def cost_terms(self, trajectory: Trajectory, episode: Episode) -> dict[str, Tensor]:
        """Each term's value for each swarm, (B,)."""
        terms = {name: cost(trajectory, episode, self.task) for name, cost in self.costs.items()}
        for name, values in terms.items():
            if values.shape != episode.starts.shape[:1]:
                raise RunError(
                    f"cost.{name} must return one value for each swarm, "
                    f"({len(episode.starts)},), got {tuple(values.shape)}"
                )
        return terms


def _build_dynamics(config: Config) -> Dynamics:
    dynamics = build("dynamics", config["dynamics"])
    if None in (dynamics.state_dim, dynamics.control_dim, dynamics.position_dim):
        raise RunError("dynamics: state_dim, control_dim and position_dim must all be set")
    return dynamics


def _build_policy(config: Config, layer: MFCBFLayer, task: Task) -> Callable[..., Tensor]:
    dynamics = layer.dynamics
    return build(
        "policy",
        config["policy"],
        dynamics=dynamics,
        layer=layer,
        task=task,
        state_dim=dynamics.state_dim,
        control_dim=dynamics.control_dim,
    )
