"""A run's metrics in words: the verdict and the rows of the metrics table."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from .findings import Arrivals, Findings, Protection

Metrics = Mapping[str, float | None]

# So many stalled agents are listed in a report, and so many in a terminal.
_MOST_IN_A_REPORT = 20
_MOST_IN_A_TERMINAL = 3
MEANINGS = {
    "cost": "the task's cost; lower is better",
    "min_barrier": "lowest H of the hard barriers, or else of the soft ones; must be at least 0",
    "violations": "steps with a hard barrier's H < 0",
    "infeasible_steps": "steps where no control met every constraint",
    "active_fraction": "share of steps where the filter acted",
    "arrived_fraction": "share of agents that arrived",
    "arrival_time": "mean time from which those agents stayed at their targets",
    "last_arrival": "latest of those times",
    "stalled": "agents that did not arrive, and stayed put for the last fifth of the episode",
    "final_mmd2": "MMD² between the final swarm and a sample of the target, at task.detail",
    "sampling_mmd2": "the same between two samples of the target, of those sizes",
    "collisions": "steps below a distance that a barrier requires; no other distance is counted",
    "closest_pair": "least distance between two agents, less their radii",
    "closest_other": "least distance from an agent to the others that a barrier names, or else all",
    "protected_pair": "distance that the filter had to keep between agents",
    "protected_other": "distance that it had to keep from all of those others",
    "highest_density": "largest share of a swarm per unit volume, on a DensityCap's grid",
    "validation": "the last weights' score on the validation episodes",
    "training_flown_steps": "steps of all training episodes",
    "training_violations": "those with a hard barrier's H < 0",
    "training_flagged_steps": "those that the filter did not call safe",
    "training_infeasible_steps": "those where no control met every constraint",
    "training_active_fraction": "share of them where the filter acted",
    "training_mean_correction": "mean length of the filter's change to a control, in training",
    "training_max_correction": "largest such change",
    "training_min_barrier": "lowest H in training",
    "swarms": "swarms evaluated",
    "agents": "agents in a swarm",
    "steps": "time steps in a rollout",
}


@dataclass(frozen=True)
class Verdict:
    level: Literal["good", "warning", "bad"]
    headline: str
    detail: str


class MetricRow(NamedTuple):
    name: str
    value: str
    meaning: str


class Stalled(NamedTuple):
    headline: str
    agents: list[str]


def judge(metrics: Metrics, findings: Findings) -> Verdict:
    """The worst that can be said of the run."""
    violations = metrics["violations"] or 0
    infeasible = metrics["infeasible_steps"] or 0
    lowest = metrics["min_barrier"] or 0
    stuck = f"No control met every constraint at {_steps(infeasible)}." if infeasible else ""

    if violations > 0:
        detail = f"The lowest H was {format_number(lowest)}. {stuck}"
        return Verdict("bad", f"Unsafe: H < 0 at {_steps(violations)}", detail.strip())
    if not findings.path.states.isfinite().all():
        return Verdict("bad", "Diverged", "Some positions are not finite numbers.")
    if math.isnan(lowest):
        return Verdict("warning", "Safety unknown", "A barrier's value is NaN.")
    if infeasible:
        return Verdict("warning", "No violations, but the filter was infeasible", stuck)
    detail = f"The lowest H was {format_number(lowest)}."
    states = {protection.state for protection in findings.protections}
    if "broken" in states:
        return Verdict("bad", "Unsafe: a required density or distance was not kept", detail)
    if states == {"not protected"}:
        return Verdict("warning", "Nothing was protected", detail)
    return Verdict("good", "No hard barrier was violated", detail)


def protection_rows(findings: Findings) -> list[Protection]:
    """With the failures first and the gaps last."""
    return [
        protection
        for state in ("broken", "protected", "not protected")
        for protection in findings.protections
        if protection.state == state
    ]


def verdict_lines(metrics: Metrics, findings: Findings) -> list[str]:
    """The verdict for a terminal."""
    verdict = judge(metrics, findings)
    rows = [f"  {row.state:<18}{row.text}" for row in protection_rows(findings)]
    lines = [f"{verdict.headline}. {verdict.detail}", *rows]
    if stalled := stalled_agents(findings.arrivals, _MOST_IN_A_TERMINAL):
        lines += [stalled.headline, *(f"  {each}" for each in stalled.agents)]
    return lines


def stalled_agents(arrivals: Arrivals | None, most: int = _MOST_IN_A_REPORT) -> Stalled | None:
    """Those who have stood longest come first. None if nobody is stalled."""
    if arrivals is None or np.isnan(arrivals.stalled_since).all():
        return None
    since = arrivals.stalled_since
    count = np.count_nonzero(~np.isnan(since))
    agents = []
    for index in since.argsort(axis=None, kind="stable")[: min(count, most)]:
        swarm, agent = np.unravel_index(index, since.shape)
        agents.append(
            f"agent {agent} of swarm {swarm}, at {_point(arrivals.ends[swarm, agent])} since time "
            f"{since[swarm, agent]:.4g}, bound for {_point(arrivals.goals[swarm, agent])}"
        )
    if count > most:
        agents.append(f"and {count - most:,} more")
    return Stalled(f"Stalled: {count:,} of {since.size:,} agents.", agents)


def metric_rows(metrics: Metrics) -> list[MetricRow]:
    return [
        MetricRow(name, format_number(value), _meaning(name)) for name, value in metrics.items()
    ]


def _meaning(metric: str) -> str:
    return "one term of the cost" if metric.startswith("cost_") else MEANINGS.get(metric, "")


def format_number(value: float | None) -> str:
    if value is None:
        return "–"
    is_count = abs(value) < 1e9 and float(value).is_integer()
    return str(int(value)) if is_count else f"{value:.4g}"


def _point(coordinates: np.ndarray) -> str:
    return f"({', '.join(f'{value:.2f}' for value in coordinates)})"


def _steps(count: float) -> str:
    return f"{format_number(count)} step{'' if count == 1 else 's'}"
