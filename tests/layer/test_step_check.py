"""With dt set, a sampled loop stays safe, at the least correction."""

import numpy as np
import pytest
import reference
import torch
from reference import array
from scipy.optimize import minimize

import mfcbf_torch as mf

EPSILON = {1: 0.55, -1: 0.2}


def layer_for(sign, dt, epsilon=None, limits=None, dim=3):
    kind = mf.MMDAvoidance if sign > 0 else mf.MMDTracking
    barrier = kind(mf.GaussianKernel(1.0), epsilon or EPSILON[sign], alpha=2.0)
    return mf.MFCBFLayer(mf.DoubleIntegrator(dim), [barrier], limits, dt=dt)


def least_barrier(sign, behaviour, step, dt, dtype):
    """The least H along 3 s of flight, recomputed in float64."""
    x = torch.cat([0.4 * torch.randn(40, 3), torch.zeros(40, 3)], 1).to(dtype)
    y = x.new_tensor([[-2.5, 0, 0, 1, 0, 0] if sign > 0 else [0, 0, 0, 0.3, 0, 0]])
    rates = torch.cat([y[:, 3:], 0 * y[:, 3:]], 1)

    def policy(s, x):
        if behaviour == "random":
            return 8 * torch.randn_like(x[:, :3])
        offset = x - (y + s * rates)
        return -sign * (4 * offset[:, :3] + 2 * offset[:, 3:])

    layer = layer_for(sign, dt, limits=mf.Box(-10, 10))
    layer.on_infeasible = "raise" if dt else "ignore"
    path = mf.rollout(layer, policy, x, round(3 / step), mf.Population(y, rates), dt=step)
    assert (path.status == mf.Status.CORRECTED).any()
    return min(
        sign
        * (
            reference.half_mmd(reference.gaussian, array(state), array(y) + s * array(rates))
            - EPSILON[sign]
        )
        for s, state in zip(array(path.times), path.states, strict=True)
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("step", [0.01, 0.05, 0.2])
@pytest.mark.parametrize("behaviour", ["random", "pushing"])
@pytest.mark.parametrize("sign", [1, -1])
def test_no_step_is_unsafe(sign, behaviour, step, dtype):
    assert least_barrier(sign, behaviour, step, step, dtype) >= 0


@pytest.mark.parametrize("step", [0.01, 0.05, 0.2])
def test_the_continuous_condition_alone_is_not_safe(step):
    assert least_barrier(-1, "pushing", step, None, torch.float64) < 0


def correction_ratios(sign, dt, count=25):
    """The layer's correction over SLSQP's, on the exact next-step condition."""
    ratios = []
    while len(ratios) < count:
        x, y = 0.5 * torch.randn(5, 4).double(), 0.5 * torch.randn(2, 4).double()
        q, others = 3 * torch.randn(5, 2).double(), mf.Population(y, 0.3 * torch.randn_like(y))
        epsilon = reference.half_mmd(reference.gaussian, array(x), array(y)) - sign * 0.02
        layer = layer_for(sign, dt, epsilon, dim=2)
        layer.on_infeasible = "ignore"
        result = layer.solve(0.0, x, q, others)

        def room(u, x=x, others=others, epsilon=epsilon):
            after = reference.double_integrator_step(array(x), u.reshape(5, 2), dt)
            value = reference.half_mmd(reference.gaussian, after, array(others.moved(dt).states))
            return (sign * (value - epsilon) - np.exp(-2 * dt) * 0.02) / dt

        start = array(q).ravel()
        if room(start) < 0:
            condition = {"type": "ineq", "fun": room}
            best = minimize(
                lambda u, start=start: ((u - start) ** 2).sum(),
                start,
                method="SLSQP",
                constraints=condition,
            )
            if best.success:
                assert result.safe
                ratios.append((result.control - q).norm().item() / best.fun**0.5)
    return ratios


@pytest.mark.parametrize("dt", [0.02, 0.1, 0.2])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_correction_is_the_least(sign, dt):
    ratios = correction_ratios(sign, dt)
    assert 0.999 < np.median(ratios) <= max(ratios) < 1.001


@pytest.mark.parametrize("alpha", [torch.tanh, lambda h: 50 * h**3 + h, torch.nn.Softsign()])
def test_a_class_k_function_sets_the_rate(alpha, dt):
    barrier = mf.FunctionBarrier(lambda s, x, w: x[:, 0, 0], alpha)
    layer = mf.MFCBFLayer(mf.SingleIntegrator(1), [barrier], dt=dt)
    x = torch.tensor([[0.3]], dtype=torch.float64)
    rate = alpha(x).item()
    allowed = -rate if dt is None else 0.3 * np.expm1(-dt * rate / 0.3) / dt
    control = layer(0.0, x, 1.2 * allowed + 0 * x).item()
    assert allowed <= control < 0.99 * allowed
