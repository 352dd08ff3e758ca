"""Step time against the number of agents, and the error of random features."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from matplotlib.figure import Figure

import mfcbf_torch as mf

from . import peers, workloads
from .harness import DOCS, duration, race, table
from .speed import paper_step


def features(count: int) -> workloads.Step:
    return workloads.avoidance(count, 0.05, mf.RandomFeatures(mf.GaussianKernel(1.0), 512, seed=0))


def pairwise(count: int, make_solver: Callable[[int], Callable]) -> Callable[[], object]:
    step = workloads.traffic(count)
    return partial(make_solver(count), step.x.double().numpy(), step.q.double().numpy())


def osqp(count: int) -> Callable:
    return partial(peers.all_pairs_qp, distance=0.1, limit=10.0)


CURVES = {
    "exact MMD": (partial(workloads.avoidance, dt=0.05), (20, 200, 2_000, 20_000)),
    "512 random features": (features, (200, 2_000, 10**4, 10**5, 10**6)),
    "Separation": (workloads.traffic, (20, 200, 1_000, 10**4, 10**5)),
    "the paper's method": (
        lambda n: paper_step(workloads.avoidance(n, None)),
        (20, 200, 2_000, 6_000),
    ),
    "all-pairs QP, OSQP": (partial(pairwise, make_solver=osqp), (20, 50, 200, 500)),
    "all pairs, cbfpy": (
        partial(pairwise, make_solver=partial(peers.cbfpy_filter, distance=0.1, limit=10.0)),
        (20, 50, 100),
    ),
}


def step_times() -> str:
    figure, rows = Figure(figsize=(7, 4.5), layout="constrained"), []
    axes = figure.subplots()
    for index, (name, (make, sizes)) in enumerate(CURVES.items()):
        times = list(race({str(count): make(count) for count in sizes}, seconds=1).values())
        axes.loglog(sizes, times, "o-" if index < 3 else "s--", label=name)
        listed = ", ".join(f"{n:,}: {duration(t)}" for n, t in zip(sizes, times, strict=True))
        growth = f"{times[-1] / times[-2]:.1f}× for {sizes[-1] / sizes[-2]:.3g}× the agents"
        rows.append((name, listed, growth))
        print(*rows[-1], flush=True)
    axes.set(xlabel="agents", ylabel="seconds per step")
    axes.grid(alpha=0.3)
    axes.legend(ncols=2, loc="lower right", fontsize="small")
    figure.savefig(DOCS / "scaling.png", dpi=110)
    return table(("method", "agents: time of a step", "last increase"), rows)


def feature_errors() -> str:
    step, rows = workloads.avoidance(2_000, None, dtype=torch.float64), []
    assert step.others is not None
    for count in (64, 256, 512, 2048, 8192):
        row = [f"{count:,}"]
        for kernel in (mf.GaussianKernel(1.0), mf.InverseMultiquadricKernel(1.0)):
            exact = kernel.squared_mmd(step.x, step.others.states)
            drawn = [mf.RandomFeatures(kernel, count, seed) for seed in range(20)]
            errors = [abs(k.squared_mmd(step.x, step.others.states) / exact - 1) for k in drawn]
            row.append(f"{np.mean(errors):.1%} ({max(errors):.1%})")
        rows.append(row)
    return table(("features", "Gaussian", "inverse multiquadric"), rows)
