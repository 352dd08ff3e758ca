"""With dt=None the layer solves the paper's programme."""

from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import reference
import torch
from reference import array

import mfcbf_torch as mf

ACCURACY = {"dual": 1e-6, "cvxpylayers": 1e-3}
KERNELS = [
    (mf.GaussianKernel, reference.gaussian),
    (mf.InverseMultiquadricKernel, reference.inverse_multiquadric),
]


def scene(agents=40, others=3):
    x, y = 0.5 * torch.randn(agents, 6).double(), 0.5 * torch.randn(others, 6).double() + 0.4
    population = mf.Population(y, torch.randn_like(y) / 4, torch.rand(others).double() + 0.2)
    return x, torch.rand(agents).double() + 0.2, population


def compare(solver, kernels, sign, bandwidth, limit, x, weights, others, room=0.01):
    w, v = array(weights / weights.sum()), array(others.weights / others.weights.sum())
    plain = partial(kernels[1], bandwidth=np.array(bandwidth))
    epsilon = reference.half_mmd(plain, array(x), array(others.states), w, v) - sign * room
    row, bound = reference.paper_constraint(
        plain, array(x), w, array(others.states), v, array(others.rates), epsilon, 2.0, sign
    )
    push = row / w[:, None]
    q = torch.randn(row.shape).double() - 2 * torch.from_numpy(push / np.abs(push).mean())
    barrier = (mf.MMDAvoidance if sign > 0 else mf.MMDTracking)(kernels[0](bandwidth), epsilon, 2.0)
    limits = limit and mf.Box(-limit, limit)
    layer = mf.MFCBFLayer(mf.DoubleIntegrator(3), [barrier], limits, dt=None, solver=solver)
    result = layer.solve(0.0, x, q, others, weights=weights)

    box = (lambda u: [cp.abs(u) <= limit]) if limit else (lambda u: [])
    expected = reference.project(array(q), w, [row], [bound], box)
    assert result.status == mf.Status.CORRECTED
    assert np.abs(array(result.control) - expected).max() < ACCURACY[solver]
    assert result.barriers.item() == pytest.approx(room)
    stationary = array(q) + result.multipliers.item() * push
    stationary = stationary.clip(-limit, limit) if limit else stationary
    assert np.abs(stationary - expected).max() < 10 * ACCURACY[solver]
    return row


@pytest.mark.parametrize("limit", [None, 1.5])
@pytest.mark.parametrize("bandwidth", [0.9, [1.0, 0.7, 1.3, 2.0, 1.1, 0.8]])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("kernels", KERNELS)
def test_control_is_the_papers(solver, kernels, sign, bandwidth, limit):
    compare(solver, kernels, sign, bandwidth, limit, *scene())


def test_control_is_the_papers_for_200_agents(solver):
    compare(solver, KERNELS[0], 1, 1.0, 1.5, *scene(200, 1))


def test_control_is_the_papers_when_the_kernel_has_nearly_vanished(solver):
    x, weights, others = scene(1, 1)
    x[0], others.states[0] = 0.0, torch.tensor([3.0, 0, 0, 3.0, 3.0, 2.0])
    row = compare(solver, KERNELS[0], 1, 1.0, None, x, weights, others, room=1e-8)
    assert np.abs(row).max() < 1e-6


@pytest.mark.parametrize("factor", [1e-6, 1.0, 1e6])
def test_scaling_a_row_changes_nothing(solver, factor):
    normals, q = torch.randn(30, 2).double(), torch.randn(30, 2).double()
    barrier = mf.FunctionBarrier(lambda s, x, w: factor * ((x * normals).sum((1, 2)) + 0.1))
    layer = mf.MFCBFLayer(mf.SingleIntegrator(2), [barrier], mf.Box(-1, 1), dt=None, solver=solver)
    control = layer(0.0, torch.zeros_like(q), q - normals)
    expected = reference.project(
        array(q - normals), np.ones(30), [array(normals)], [-0.2], lambda u: [cp.abs(u) <= 1]
    )
    assert np.abs(array(control) - expected).max() < ACCURACY[solver]
