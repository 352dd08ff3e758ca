"""Counts safe statuses with a broken promise over random cases: python tests/fuzz.py 100000."""

import argparse
import collections
import multiprocessing
import warnings
from dataclasses import replace

import cases
import numpy as np
import torch

import mfcbf_torch as mf

# Cases that share one layer and one call. cvxpylayers pays for each swarm, so it gets fewer.
SWARMS = {"dual": 50, "cvxpylayers": 3}


def run(seed):
    """Counts of the statuses, and of faults, among one seed's cases."""
    rng = np.random.default_rng(seed)
    name, dynamics, limits, solver = cases.COMBINATIONS[rng.integers(len(cases.COMBINATIONS))]
    if limits != "polytope" and rng.random() < 0.7:
        solver = "dual"
    names = [name, *map(str, rng.choice(cases.BARRIERS, rng.choice(3, p=[0.7, 0.2, 0.1])))]
    dtype = [torch.float32, torch.float64][rng.integers(2)]
    agents, dt = int(rng.integers(1, 13)), float(10 ** rng.uniform(-2, -0.6))
    bound = 0.02 * (rng.random() < 0.3 and takes_disturbance(names, dynamics))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*can never")
        case = cases.make_case(
            names,
            dynamics,
            limits,
            solver,
            seed,
            SWARMS[solver],
            agents,
            dtype,
            dt,
            disturbance=bound,
        )
        case = roughen(case, rng, bound)
        result = case.solve()
        pushes = [
            torch.from_numpy(bound * dt * rng.choice([-1.0, 1.0], states.shape))
            for states in (case.x, case.others.states)
        ]
        broken = cases.broken_promises(case, result, pushes)
    counts = collections.Counter(mf.Status(status).name for status in result.status.tolist())
    counts[solver] = SWARMS[solver]
    outside = not (
        result.control.isfinite().all() and cases.within_limits(case.layer.limits, result.control)
    )
    return counts + collections.Counter(broken=int(broken.sum()), outside_limits=int(outside))


def takes_disturbance(names, dynamics):
    allowed = {"avoidance", "tracking", "features"}
    allowed |= set(cases.GAPS) if dynamics != "affine" else set()
    allowed |= (
        {"avoidance_position", "tracking_position"} if dynamics in ("single", "double") else set()
    )
    return set(names) <= allowed | ({"function"} if dynamics == "single" else set())


def roughen(case, rng, bound):
    """Vary the controls' size, and now and then drop agents, stack two, or move far away."""
    x, weights, others = case.x.clone(), case.weights.clone(), case.others
    if rng.random() < 0.2:
        weights[:, 1:] *= torch.from_numpy(rng.random(weights[:, 1:].shape) < 0.7)
    if rng.random() < 0.05:
        x[0, -1] = x[0, 0]
    if rng.random() < 0.15 and not {"geofence", "function"} & set(case.names):
        shift = torch.zeros_like(x[0, 0])
        shift[:2] = 10 ** rng.uniform(1, 4)
        x, others = x + shift, replace(others, states=others.states + shift)
    q = case.q * 10 ** rng.uniform(-1, 1)
    return replace(case, x=x, q=q, weights=weights, others=replace(others, disturbance=bound))


def run_alone(seed):
    torch.set_num_threads(1)
    counts = run(seed)
    if counts["broken"] or counts["outside_limits"]:
        print(f"seed {seed}: {dict(counts)}", flush=True)
    return counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=int)
    parser.add_argument("--processes", type=int, default=None)
    arguments = parser.parse_args()
    with multiprocessing.get_context("spawn").Pool(arguments.processes) as pool:
        total = collections.Counter()
        for counts in pool.imap(run_alone, range(arguments.cases), 5):
            total.update(counts, layers=1)
            if total["layers"] % 100 == 0:
                print(dict(total), flush=True)
            if total["dual"] + total["cvxpylayers"] >= arguments.cases:
                break
    names = ("layers", *SWARMS, *mf.Status.__members__, "broken", "outside_limits")
    print({name: total[name] for name in names})
    raise SystemExit(total["broken"] + total["outside_limits"] > 0)
