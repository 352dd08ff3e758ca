"""The distances that per-agent barriers keep: python -m benchmarks.distances."""

import numpy as np
import torch
from scipy.spatial import KDTree

import mfcbf_torch as mf

from . import workloads
from .harness import publish, table

CROSSINGS = {
    "at right angles, at the same time": ([[-4, 0.1], [0.2, -4]], [[1.0, 0], [0, 1]]),
    "head-on, overlapping as they pass": ([[-4, 0.3], [4, -0.3]], [[1.0, 0], [-1, 0]]),
}


def station(name: str) -> tuple[object, ...]:
    torch.manual_seed(0)
    stations, obstacles = (
        4 * torch.rand(5, 300, 2) - 2,
        mf.Population(*map(torch.tensor, CROSSINGS[name])),
    )
    layer = mf.MFCBFLayer(mf.DoubleIntegrator(2), [mf.Clearance(0.4)], mf.Box(-3, 3), dt=0.08)
    x = torch.cat([stations, torch.zeros_like(stations)], -1)
    path = mf.rollout(
        layer, lambda s, x: 4 * (stations - x[..., :2] - x[..., 2:]), x, 150, obstacles
    )
    places = obstacles.states + path.times.double().view(-1, 1, 1, 1, 1) * obstacles.rates
    closest = (path.states[..., None, :2] - places).norm(dim=-1).min()
    astray = (path.states[-1, ..., :2] - stations).norm(dim=-1).max()
    return name, f"{closest:.4f}", int((~path.safe).sum()), f"{astray:.4f}"


def traffic(seed: int) -> tuple[object, ...]:
    torch.manual_seed(seed)
    layer, starts, goals = (
        workloads.separation_layer(),
        workloads.scattered(1024),
        workloads.scattered(1024),
    )
    x = torch.cat([starts, torch.zeros_like(starts)], 1)
    path = mf.rollout(layer, workloads.cruise(goals), x, 1800)
    fractions = np.linspace(0, 0.03, 21)[:, None, None]
    at_samples = between = np.inf
    for state, control in zip(
        path.states.double().numpy(), path.controls.double().numpy(), strict=False
    ):
        first, second = KDTree(state[:, :2]).query_pairs(0.25, output_type="ndarray").T
        offset, push = state[first] - state[second], control[first] - control[second]
        along = offset[:, :2] + fractions * offset[:, 2:] + fractions**2 / 2 * push
        distances = np.linalg.norm(along, axis=2).min(1, initial=np.inf)
        at_samples, between = (
            min(at_samples, distances[0], distances[-1]),
            min(between, distances.min()),
        )
    arrived = ((path.states[-1, :, :2] - goals).norm(dim=1) < 0.1).float().mean()
    return seed, f"{at_samples:.5f}", f"{between:.5f}", f"{arrived:.1%}", int((~path.safe).sum())


if __name__ == "__main__":
    header = (
        "the obstacles cross",
        "closest approach",
        "flagged steps",
        "farthest from station at the end",
    )
    publish("results.md", "station", table(header, map(station, CROSSINGS)))
    header = ("seed", "closest pair", "between samples", "arrived", "flagged steps")
    publish("results.md", "traffic", table(header, map(traffic, range(5))))
