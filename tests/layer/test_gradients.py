import cases
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import mfcbf_torch as mf


def inputs():
    x, y = 0.4 * torch.randn(4, 4).double(), 0.2 * torch.randn(2, 4).double()
    numbers = [torch.tensor(value).double() for value in ([1.0, 1.2, 0.9, 1.1], 0.15, 2.0)]
    tensors = [x, 12 * x[:, 2:] + 6 * x[:, :2], y, 0.2 * torch.randn_like(y), *numbers]
    return [tensor.requires_grad_() for tensor in tensors]


def layer_of(bandwidth, epsilon, alpha, dt, solver="dual", kernel=mf.GaussianKernel):
    barrier = mf.MMDTracking(kernel(bandwidth), epsilon, alpha)
    return mf.MFCBFLayer(mf.DoubleIntegrator(2), [barrier], mf.Box(-5, 5), dt=dt, solver=solver)


def control(dt, solver="dual", kernel=mf.GaussianKernel):
    def function(x, q, y, rates, *numbers):
        result = layer_of(*numbers, dt, solver, kernel).solve(0.0, x, q, mf.Population(y, rates))
        assert result.status == mf.Status.CORRECTED
        return result.control

    return function


@pytest.mark.parametrize(
    "kernel",
    [
        mf.GaussianKernel,
        mf.InverseMultiquadricKernel,
        lambda b: mf.RandomFeatures(mf.GaussianKernel(b), 64),
    ],
)
def test_gradients_reach_every_input_and_are_right(dt, kernel):
    function, arguments = control(dt, kernel=kernel), inputs()
    assert all(g.any() for g in torch.autograd.grad(function(*arguments).square().sum(), arguments))
    assert gradcheck(function, arguments)


def test_second_derivatives_are_right(dt):
    assert gradgradcheck(control(dt), inputs(), fast_mode=True)


def test_solvers_agree_on_gradients(dt):
    arguments, cotangent = inputs(), torch.randn(4, 2).double()
    dual, conic = (
        torch.autograd.grad(control(dt, solver)(*arguments), arguments, cotangent)
        for solver in ("dual", "cvxpylayers")
    )
    assert_close(conic, dual, atol=1e-3, rtol=1e-3)


def test_gradients_through_a_rollout_are_right(dt):
    def final_state(x, q, y, rates, *numbers):
        layer = layer_of(*numbers, dt)
        path = mf.rollout(layer, lambda s, x: q + x[:, :2], x, 4, mf.Population(y, rates), dt=0.1)
        assert (path.status > 0).sum() >= 3
        return path.states[-1], path.barriers

    assert gradcheck(final_state, inputs(), fast_mode=True)


@pytest.mark.parametrize("name", ["tracking_position", "separation", "function"])
def test_checkpointing_changes_no_gradient(name, solver):
    case, _ = cases.binding_case(name, "unicycle", "box", solver, swarms=2)
    gain = torch.ones(2, dtype=torch.float64, requires_grad=True)

    def gradient(checkpoint):
        path = mf.rollout(
            case.layer, lambda s, x: gain * case.q, case.x, 3, case.others,
            start=case.s, weights=case.weights, checkpoint=checkpoint,
        )  # fmt: skip
        assert (path.status > 0).any()
        return torch.autograd.grad(path.states.square().sum(), gain)

    assert_close(gradient(True), gradient(False))


def test_a_detached_filter_acts_but_passes_gradients_straight_through():
    x, q, y, rates, *numbers = inputs()
    layer, others = layer_of(*numbers, 0.1), mf.Population(y, rates)
    path = mf.rollout(layer, lambda s, x: q, x, 1, others, filter="detached")
    assert torch.equal(path.controls[0], layer(0.0, x, q, others))
    assert torch.equal(torch.autograd.grad(path.controls.sum(), q)[0], (q.abs() < 5).double())
    unfiltered = mf.rollout(layer, lambda s, x: q, x, 1, others, filter="off")
    assert torch.equal(unfiltered.controls[0], q.clamp(-5, 5)) and not unfiltered.safe.any()


@pytest.mark.parametrize(
    "make", [mf.Learnable, lambda value: torch.nn.Parameter(torch.tensor(value))]
)
@pytest.mark.parametrize("jump", [-1e4, -3.0, 1e4])
def test_learned_parts_stay_in_range(make, jump, dt):
    x, q, y, rates = (tensor.detach().float() for tensor in inputs()[:4])
    layer = layer_of(make(1.0), make(0.15), make(2.0), dt)
    layer.on_infeasible = "ignore"
    layer(0.0, x, q, mf.Population(y, rates)).square().sum().backward()
    assert [bool(parameter.grad) for parameter in layer.parameters()] == [True] * 3
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter += jump
        barrier = layer.barriers[0]
        parts = (barrier.kernel.bandwidth, barrier.epsilon, barrier.alpha.rate)
        assert all(0 < part.like(x) < torch.inf for part in parts)
        assert layer(0.0, x, q, mf.Population(y, rates)).isfinite().all()


def test_a_learned_alpha_module_cannot_allow_a_negative_barrier():
    class Gain(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.line = torch.nn.Parameter(torch.tensor([2.0, 0.0]))

        def forward(self, values):
            return self.line[0] * values + self.line[1]

    alpha, x = Gain(), torch.tensor([[0.01]]).double()
    barrier = mf.FunctionBarrier(lambda s, x, w: x[:, 0, 0], alpha)
    layer = mf.MFCBFLayer(mf.SingleIntegrator(1), [barrier], dt=0.1)
    layer(0.0, x, x - 1).backward()
    assert alpha.line.grad[0] < 0
    alpha.line.data = torch.tensor([-7.0, 30.0])
    assert 0 < x + 0.1 * layer(0.0, x, x - 1) < x
