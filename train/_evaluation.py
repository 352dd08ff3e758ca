"""Metrics and a playback from held-out episodes. Distances are recomputed from the trajectory."""

from typing import cast

import numpy as np
import torch
from scipy.spatial import KDTree

from mfcbf_torch import Barrier, Status, Trajectory

from . import _episodes
from ._config import MODES
from ._experiment import Experiment
from ._protection import Guard, guard_of, kept_distance, protections
from ._report import Playback
from .costs import squared_distances
from .tasks.base import Episode

Metrics = dict[str, float | int | None]
_PAIRS = "between agents"


def fly_held_out(experiment: Experiment) -> tuple[Trajectory, Episode]:
    """The same episodes for every training seed and mode, and none that training draws."""
    config = experiment.config
    seed = _episodes.seed_of(config["evaluation"]["seed"])
    episode = experiment.draw(config["evaluation"]["swarms"], seed)
    torch.manual_seed(seed)
    with torch.no_grad():
        return experiment.eval().fly(episode, MODES[config["mode"]][1]), episode


@torch.no_grad()
def evaluate(experiment: Experiment) -> tuple[Metrics, Playback]:
    path, episode = fly_held_out(experiment)
    task, barriers = experiment.task, experiment.layer.barriers
    terms = {name: v.mean().item() for name, v in experiment.cost_terms(path, episode).items()}
    hard = path.barriers[..., [not barrier.soft for barrier in barriers]]
    status = torch.zeros_like(path.safe, dtype=torch.int64) if path.status is None else path.status
    correction = (path.controls - path.nominal).norm(dim=-1)
    guards, watched = _guards(experiment, path, episode), _watched(experiment, episode)
    closest = _closest(path, episode)
    required = {
        guard.population: guard.distance
        for guard in sorted(guards, key=lambda guard: guard.distance or 0)  # the widest counts
        if guard.distance
    }
    too_close = [closest[name] < distance for name, distance in required.items()]
    kept = [kept_distance(guards, name) or 0.0 for name in watched]
    arrived = None
    if episode.targets.shape[1]:
        squares = squared_distances(path.states[-1], episode.targets, task).amin(-1)
        arrived = (squares < task.arrival_radius**2).double().mean().item()

    metrics: Metrics = {
        "cost": sum(terms.values()),
        "min_barrier": (hard if hard.numel() else path.barriers).min().item(),
        "violations": int((hard < 0).any(-1).sum()),
        "infeasible_steps": int((status == Status.INFEASIBLE).sum()),
        "active_fraction": (correction > 0).any(-1).double().mean().item(),
        "arrived_fraction": arrived,
        "collisions": int(np.any(too_close, 0).sum()) if too_close else None,
        "closest_pair": _least([closest[None]]),
        "closest_other": _least([closest[name] for name in watched]),
        "protected_pair": kept_distance(guards, None),
        "protected_other": min(kept, default=0.0) or None,
        **{f"cost_{name}": value for name, value in terms.items()},
        **dict(zip(("steps", "swarms", "agents"), correction.shape, strict=True)),
    }

    # Show the swarm that came nearest to breaking a barrier, or broke it most.
    shown = int(path.barriers.amin((0, 2)).argmin())
    dim = min(episode.targets.shape[-1], 3)
    values = dict(zip(experiment.barrier_names, path.barriers[:, shown].T, strict=True))
    playback = Playback(
        times=path.times.numpy(),
        positions=path.states[:, shown, :, :dim].numpy(),
        others={name: _positions(episode, name, dim)[:, shown] for name in watched},
        targets=episode.targets[shown, :, :dim].numpy(),
        barriers={name: series.numpy() for name, series in values.items()},
        lower_bounds={
            name: _decayed(barrier, series, task.dt)
            for barrier, (name, series) in zip(barriers, values.items(), strict=True)
        },
        status=status[:, shown].numpy(),
        correction=correction[:, shown].numpy(),
        closest={name or _PAIRS: closest[name][:, shown] for name in (None, *watched)},
        required={name or _PAIRS: distance for name, distance in required.items()},
        protections=protections(guards, {name: _least([v]) for name, v in closest.items()}),
    )
    return metrics, playback


def _guards(experiment: Experiment, path: Trajectory, episode: Episode) -> list[Guard]:
    barriers = cast(list[Barrier], list(experiment.layer.barriers))
    lowest, filtered = path.barriers.amin((0, 1)).tolist(), path.status is not None
    return [
        guard_of(name, barrier, value, list(episode.others), filtered)
        for name, barrier, value in zip(experiment.barrier_names, barriers, lowest, strict=True)
    ]


def _watched(experiment: Experiment, episode: Episode) -> list[str]:
    """The populations that barriers name, or all of them."""
    named = {barrier.against for barrier in experiment.layer.barriers}
    return [name for name in episode.others if name in named] or list(episode.others)


def _positions(episode: Episode, name: str, dim: int) -> np.ndarray:
    """(T + 1, B, m, dim), NaN while absent."""
    others = episode.others[name]
    assert others.weights is not None
    return torch.where(
        others.weights.unsqueeze(-1) > 0, others.states[..., :dim], torch.nan
    ).numpy()


def _closest(path: Trajectory, episode: Episode) -> dict[str | None, np.ndarray]:
    """Least distances (T + 1, B) to each population, and under None between agents."""
    dim = episode.targets.shape[-1]
    positions = path.states[..., :dim].double().numpy()
    others = {name: _positions(episode, name, dim) for name in episode.others}
    closest = {name: np.full(positions.shape[:2], np.nan) for name in (None, *others)}
    for index in np.ndindex(positions.shape[:2]):
        tree = KDTree(positions[index])
        if tree.n > 1:
            closest[None][index] = tree.query(positions[index], 2)[0][:, 1].min()
        for name, places in others.items():
            present, radii = ~np.isnan(places[index][:, 0]), episode.others[name].radii
            own = radii[index].numpy()[present] if isinstance(radii, torch.Tensor) else 0.0
            if present.any():
                closest[name][index] = (tree.query(places[index][present])[0] - own).min()
    return closest


def _least(series: list[np.ndarray]) -> float | None:
    known = [value for values in series for value in values.ravel() if not np.isnan(value)]
    return float(min(known)) if known else None


def _decayed(barrier: torch.nn.Module, values: torch.Tensor, dt: float) -> np.ndarray:
    """The lowest that H may be at each time, given where it starts."""
    bounds, alpha = [values[:1]], barrier.get_submodule("alpha")
    for _ in values[1:]:
        bounds.append(bounds[-1] * alpha.decay(bounds[-1], dt))  # type: ignore[operator]
    return torch.cat(bounds).numpy()
