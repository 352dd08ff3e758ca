"""Transport against a closed form and against sampling error: python -m benchmarks.transport.

Errors are recomputed with the exact kernel, from fresh samples of the target.
"""

import argparse
import itertools
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import sqrtm

import mfcbf_torch as mf
from mfcbf_train._evaluation import density
from mfcbf_train._experiment import Experiment

from . import jobs
from .harness import publish, table

Row = tuple[object, ...]
# No setting was chosen on these.
SEEDS = (200, 201, 202)
LARGE = 100_000
SAMPLES = 500
GAUSSIANS_HEADER = (
    "recipe",
    "between",
    "seed",
    "least effort",
    "effort",
    "ratio",
    "W₂ left, of all",
)
MOONS_HEADER = (
    "added to `task=transport`",
    "seed",
    "training",
    "agents",
    "effort",
    "final MMD² × 1,000",
    "between two samples",
    "violations",
    "highest density",
)


class Gaussian(NamedTuple):
    centre: tuple[float, float]
    size: tuple[float, float]
    angle: float

    @property
    def covariance(self) -> np.ndarray:
        cos, sin = np.cos(np.radians(self.angle)), np.sin(np.radians(self.angle))
        turn = np.array([[cos, -sin], [sin, cos]])
        return turn @ np.diag(self.size) ** 2 @ turn.T

    def overrides(self, name: str) -> list[str]:
        return [
            f"task.{name}.shape=gaussian",
            f"task.{name}.centre={list(self.centre)}",
            f"task.{name}.size={list(self.size)}",
            f"task.{name}.angle={self.angle}",
        ]


TARGET = Gaussian((0.0, 0.0), (1.2, 0.4), 30.0)
SOURCES = {
    "5 apart": Gaussian((-5.0, 0.0), (0.4, 0.9), 0.0),
    "1 apart": Gaussian((-1.0, 0.0), (0.4, 0.9), 0.0),
}
NO_OBSTACLE = ("task.predator=null", "barrier=geofence", "barrier.low=-20", "barrier.high=20")
RECIPES = {
    "smooth": ("experiment=smooth_transport",),
    "default": (),
}
VARIANTS = (
    "barrier=predator_capped",
    "cost=transport_sinkhorn",
    "dynamics=double_integrator",
    "dynamics.dim=3",
)


def squared_w2(shift: np.ndarray, first: np.ndarray, second: np.ndarray) -> float:
    """Between Gaussians with these covariances, whose means differ by `shift`."""
    root = sqrtm(first)
    return shift @ shift + np.trace(first + second - 2 * sqrtm(root @ second @ root)).real


def trained(overrides: list[str], seed: int) -> tuple[Experiment, float]:
    """With the seconds of processor time that it took."""
    experiment = jobs.build(
        ["task=transport", *overrides, f"seed={seed}", "training.validate_every=null"]
    )
    experiment.warm_up(experiment.draw(1, seed))
    start = time.process_time()
    jobs.train(experiment)
    return experiment, time.process_time() - start


@torch.no_grad()
def flown(experiment: Experiment, swarms: int, seed: int) -> mf.Trajectory:
    return experiment.fly(experiment.draw(swarms, seed), "through")


def effort_of(path: mf.Trajectory, dt: float) -> float:
    return dt * path.controls.square().sum(-1).mean((1, 2)).sum().item() / 2


def gaussians(seeds: list[int]) -> Iterator[Row]:
    for recipe, (name, source) in itertools.product(RECIPES, SOURCES.items()):
        shapes = [*source.overrides("source"), *TARGET.overrides("target")]
        whole = squared_w2(
            np.subtract(source.centre, TARGET.centre), source.covariance, TARGET.covariance
        )
        for seed in seeds:
            experiment, _ = trained([*shapes, *NO_OBSTACLE, *RECIPES[recipe]], seed)
            path = flown(experiment, 100, seed)
            ends = path.states[-1].flatten(0, 1).double().numpy()
            left = squared_w2(ends.mean(0) - TARGET.centre, np.cov(ends.T), TARGET.covariance)
            least = whole / (2 * experiment.task.duration)
            effort = effort_of(path, experiment.task.dt)
            figures = f"{least:.4f}", f"{effort:.4f}", f"{effort / least:.3f}"
            yield recipe, name, seed, *figures, f"{(left / whole) ** 0.5:.1%}"


def outcome(experiment: Experiment, swarms: int, seed: int) -> Row:
    task = experiment.task
    dim = experiment.layer.dynamics.position_dim
    path = flown(experiment, swarms, seed)
    positions = path.states[..., :dim].double().numpy()
    generator = torch.Generator().manual_seed(seed + 1)

    def sample() -> torch.Tensor:
        return task.target.sample(SAMPLES, dim, generator)

    def error(points: torch.Tensor) -> float:
        return mf.GaussianKernel(task.detail).squared_mmd(points, sample()).item()

    return (
        f"{swarms} × {task.num_agents:,}",
        f"{effort_of(path, task.dt):.2f}",
        f"{1000 * np.mean([error(each) for each in path.states[-1, ..., :dim]]):.2f}",
        f"{1000 * np.mean([error(sample()) for _ in range(64)]):.2f}",
        int((path.barriers < 0).any(-1).sum()),
        f"{density.highest(positions, cell=0.3):.2f}",
    )


def moons(seeds: list[int]) -> Iterator[Row]:
    for seed in seeds:
        experiment, seconds = trained([], seed)
        yield "nothing", seed, f"{seconds:.0f} s", *outcome(experiment, 32, seed)
        large = jobs.build(["task=transport", "barrier=predator_mesh", f"task.num_agents={LARGE}"])
        large.policy.load_state_dict(experiment.policy.state_dict())
        yield "the same policy, on the mesh", seed, "–", *outcome(large, 1, seed)


def variants(seeds: list[int]) -> Iterator[Row]:
    for override in VARIANTS:
        experiment, seconds = trained([override], seeds[0])
        yield f"`{override}`", seeds[0], f"{seconds:.0f} s", *outcome(experiment, 32, seeds[0])


def shown(rows: Iterator[Row]) -> Iterator[Row]:
    for row in rows:
        print(*row, sep=" | ", flush=True)
        yield row


def main() -> None:
    sections = {
        "gaussians": (GAUSSIANS_HEADER, gaussians),
        "moons": (MOONS_HEADER, moons),
        "variants": (MOONS_HEADER, variants),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--seeds", type=int, nargs="+", default=list(SEEDS))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for name in arguments.only:
        header, rows = sections[name]
        publish("transport.md", name, table(header, shown(rows(arguments.seeds))))


if __name__ == "__main__":
    main()
