"""Seeded random problems over every barrier × dynamics × limits × solver, and their check."""

import copy
import itertools
from dataclasses import dataclass, replace
from functools import partial

import cvxpy as cp
import numpy as np
import reference
import torch
from reference import array

import mfcbf_torch as mf


def windy_drift(s, x):
    return torch.cat([x[..., 2:], 0.3 * torch.sin(s + x[..., :2].double()) - 0.2 * x[..., 2:]], -1)


def windy_actuation(s, x):
    gain = 1 + 0.2 * torch.cos(s + x[..., :1].double())
    return x.new_tensor([[0, 0], [0, 0], [1, 0.2], [0, 1]]) * gain.unsqueeze(-1)


def room_outside_disc(s, x, weights, cap=0.6):
    inside = torch.sigmoid(4 * (0.8 + 0.1 * s[:, None].sin() - x[..., :2].square().sum(-1)))
    return cap - (weights * inside).sum(-1)


def energy_budget(u):
    return [cp.sum_squares(u) <= 20.0]


DYNAMICS = {
    "single": partial(mf.SingleIntegrator, 2),
    "double": partial(mf.DoubleIntegrator, 2),
    "unicycle": mf.Unicycle,
    "affine": partial(mf.ControlAffine, windy_drift, windy_actuation, 4, 2, 2),
}
LIMITS = {
    "none": lambda: None,
    "box": lambda: mf.Box([-3.0, -2.1], [2.3, 3.0]),
    "ball": lambda: mf.Ball(2.7),
    "polytope": lambda: mf.Polytope([[1, 1], [1, -1], [-1, 1], [-2, -1]], [3.0, 3.3, 3.0, 5.0]),
}
KERNELS = {
    "avoidance": lambda: mf.GaussianKernel(1.2),
    "tracking": lambda: mf.InverseMultiquadricKernel(1.2),
    "avoidance_position": lambda: mf.InverseMultiquadricKernel([1.0, 1.5]),
    "tracking_position": lambda: mf.GaussianKernel([1.0, 1.5]),
    "features": lambda: mf.RandomFeatures(mf.GaussianKernel(1.2), 32, seed=1),
}
TRANSPORT = ["wasserstein_avoidance", "wasserstein_tracking"]
GAPS = ["clearance", "separation", "geofence"]
BARRIERS = [*KERNELS, *TRANSPORT, *GAPS, "function"]
COMBINATIONS = [
    combination
    for combination in itertools.product(BARRIERS, DYNAMICS, LIMITS, ["dual", "cvxpylayers"])
    if combination[2:] != ("polytope", "dual")
]


def make_barrier(name, size, alpha=3.0):
    """`size` is the barrier's epsilon or length."""
    if name in KERNELS:
        kind = mf.MMDTracking if "tracking" in name else mf.MMDAvoidance
        return kind(KERNELS[name](), size, alpha, on="position" if "position" in name else "state")
    return {
        "wasserstein_avoidance": lambda: mf.WassersteinAvoidance(size, alpha, blur=0.7),
        "wasserstein_tracking": lambda: mf.WassersteinTracking(
            size, alpha, blur=0.7, on="position"
        ),
        "clearance": lambda: mf.Clearance(size, alpha),
        "separation": lambda: mf.Separation(size, alpha),
        "geofence": lambda: mf.Geofence(-size, [size, size + 0.1], alpha),
        "function": lambda: mf.FunctionBarrier(
            partial(room_outside_disc, cap=size), alpha, lipschitz=3.0
        ),
    }[name]()


@dataclass
class Case:
    names: list
    layer: mf.MFCBFLayer
    s: float
    x: torch.Tensor
    q: torch.Tensor
    others: mf.Population
    weights: torch.Tensor

    def solve(self, **changes):
        case = replace(self, **changes)
        return case.layer.solve(case.s, case.x, case.q, case.others, weights=case.weights)


def make_case(
    names,
    dynamics,
    limits,
    solver,
    seed,
    swarms=3,
    agents=5,
    dtype=torch.float64,
    dt=0.1,
    **options,
):
    """Swarms near the edge of the safe set, with controls that often push over it."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")

    model = DYNAMICS[dynamics]()
    scale = normal(model.state_dim).fill_(0.3)
    scale[:2] = 0.9
    x = scale * (normal(agents, model.state_dim) + 0.03 * normal(swarms, agents, model.state_dim))
    y = scale * normal(2, model.state_dim)
    others = mf.Population(y, 0.3 * normal(*y.shape), normal(2).abs() + 0.1, normal(2).abs() / 20)
    weights = (normal(agents).abs() + 0.3).expand(swarms, agents)

    def layer_of(barriers, **more):
        return mf.MFCBFLayer(model, barriers, LIMITS[limits](), dt=dt, **more)

    barriers, room = [], 0.002 + 0.02 * float(normal().abs())
    for name in names:
        size = 0.3
        for _ in range(4 if name in GAPS else 1):
            barrier = make_barrier(name, size)
            least = layer_of([barrier]).barrier_values(0.3, x, others, weights=weights).min()
            loosens = 1 if "tracking" in name or name in ("geofence", "function") else -1
            size = max(size + loosens * (room - float(least)), 0.01)
        barriers.append(make_barrier(name, size))
    layer = layer_of(barriers, solver=solver, on_infeasible="ignore", **options)
    others = mf.Population(
        *(getattr(others, f).to(dtype) for f in ("states", "rates", "weights", "radii"))
    )
    q = 2 * normal(swarms, agents, 2)
    return Case(names, layer, 0.3, x.to(dtype), q.to(dtype), others, weights.to(dtype))


def binding_case(name, dynamics, limits, solver, dt=0.1, swarms=1, dtype=torch.float64):
    """The first seeded case whose control the layer clearly corrects, with its result."""
    for seed in range(40):
        case = make_case([name], dynamics, limits, solver, seed, swarms, dtype=dtype, dt=dt)
        for sign in (1, -1):
            result = case.solve(q=sign * case.q)
            correction = (result.control - case.layer.clip(sign * case.q)).abs().amax((1, 2))
            if ((result.status == mf.Status.CORRECTED) & (correction > 0.02)).any():
                return replace(case, q=sign * case.q), result
    raise AssertionError("the barrier never bound")


def in_float64(population):
    fields = ("states", "rates", "weights", "radii")
    return replace(population, **{name: getattr(population, name).double() for name in fields})


def plain_value(name, barrier, s, x, w, others, unicycle=False):
    """What the barrier is meant to keep non-negative, for one swarm, without the library."""
    y, v = array(others.states), array(others.weights)
    x, w, v = x[w > 0], w[w > 0] / w.sum(), v / v.sum()
    if name == "clearance":
        return reference.closest_other(x[:, :2], y[:, :2], array(others.radii)) - barrier.radius
    if name == "separation":
        return reference.closest_pair(x[:, :2]) - barrier.distance
    if name == "geofence":
        return min((x[:, :2] - barrier.low).min(), (barrier.high - x[:, :2]).min())
    if name == "function":
        return barrier.fn.keywords["cap"] - w @ (
            0.5 + 0.5 * np.tanh(2 * (0.8 + 0.1 * np.sin(s) - (x[:, :2] ** 2).sum(1)))
        )
    if barrier.on == "position":
        x, y = x[:, :2], y[:, :2]
    elif unicycle:
        x, y = (np.c_[z[:, :2], np.cos(z[:, 2]), z[:, 3], np.sin(z[:, 2])] for z in (x, y))
    if name in TRANSPORT:
        divergence = reference.sinkhorn_divergence(x, y, w, v, barrier.blur, sweeps=300)
    elif name == "features":
        omega = array(barrier.kernel.frequencies)[:, : x.shape[1]] / 1.2
        divergence = (
            np.mean(abs(w @ np.exp(1j * x @ omega.T) - v @ np.exp(1j * y @ omega.T)) ** 2) / 2
        )
    else:
        is_gaussian = isinstance(barrier.kernel, mf.GaussianKernel)
        kernel = reference.gaussian if is_gaussian else reference.inverse_multiquadric
        kernel = partial(kernel, bandwidth=barrier.kernel.bandwidth.initial)
        divergence = reference.half_mmd(kernel, x, y, w, v)
    return (divergence - barrier.epsilon.initial) * (-1 if "tracking" in name else 1)


def within_limits(limits, control):
    u = array(control)
    if isinstance(limits, mf.Ball):
        return (np.linalg.norm(u, axis=-1) <= limits.radius).all()
    if isinstance(limits, mf.Polytope):
        return (u @ limits.matrix.T <= limits.bound).all()
    return ((limits.low <= u) & (u <= limits.high)).all()


def broken_promises(case, result, pushes=(0.0, 0.0)):
    """For each swarm, whether it was called safe although a float64 check says otherwise.

    `pushes` are added to the next states of the swarm and of the others. The step is taken both
    in the input's precision and in float64.
    """
    layer, dt, s = copy.deepcopy(case.layer), case.layer.dt, case.s
    x, weights, control = case.x.double(), case.weights.double(), result.control.detach()
    before = layer.barrier_values(s, x, in_float64(case.others), weights=weights)
    rates = before.new_tensor([barrier.alpha.initial_rate for barrier in layer.barriers])
    others = in_float64(case.others).moved(dt)
    others = replace(others, states=others.states + pushes[1])

    broken = np.zeros(len(x), bool)
    for start in {case.x.dtype: case.x, torch.float64: x}.values():
        after = layer.dynamics.step(s, start, control, dt).double() + pushes[0]
        values = layer.barrier_values(s + dt, after, others, weights=weights)
        broken |= ~((values >= torch.exp(-rates * dt) * before) & (values >= 0)).all(1).numpy()
    for swarm in np.flatnonzero(result.safe.numpy()):
        for name, barrier in zip(case.names, layer.barriers, strict=True):
            state, weight = array(after[swarm]), array(weights[swarm])
            # The plain Sinkhorn iteration is itself only this accurate.
            tolerance = 1e-6 if name in TRANSPORT else 0
            unicycle = isinstance(layer.dynamics, mf.Unicycle)
            value = plain_value(name, barrier, s + dt, state, weight, others, unicycle)
            broken[swarm] |= not value >= -tolerance
        broken[swarm] |= not within_limits(layer.limits, control[swarm])
    return broken & result.safe.numpy()
