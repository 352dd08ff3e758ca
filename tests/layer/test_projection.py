"""Per-agent barriers give the projection, locally, at every instant, with its true derivative."""

import math
import subprocess
import sys

import fuzz
import fuzz_gaps
import numpy as np
import projections
import pytest
import reference
import torch
from reference import array
from scipy.optimize import minimize
from torch.autograd import functional
from torch.testing import assert_close

import mfcbf_torch as mf

T = torch.tensor


def apart(dynamics, distance, limits, dt, **options):
    barriers = [mf.Separation(distance)]
    return mf.MFCBFLayer(dynamics, barriers, limits, dt=dt, on_infeasible="ignore", **options)


def ring(count, spacing):
    angles = 2 * math.pi * torch.arange(count).double() / count
    outward = torch.stack([angles.cos(), angles.sin()], 1)
    return outward * spacing / 2 / math.sin(math.pi / count) + 8e-4 * (
        torch.rand(count, 2) - 0.5
    ), outward


@pytest.mark.parametrize("seed", range(24))
def test_the_control_is_clarabels_and_its_gradient_is_true(seed):
    distance, gradient_error = projections.compare(seed)
    assert distance < 1e-4 and (gradient_error or 0) < 1e-3


@pytest.mark.parametrize("seed", [2, 3, 6, 11])
def test_both_solvers_and_both_derivatives_agree(seed):
    found = []
    for solver, rock_is_learned in (("dual", False), ("dual", True), ("cvxpylayers", False)):
        scene = projections.Scene(seed, solver)
        scene.rock.states.requires_grad_(rock_is_learned)
        control = scene.solve(scene.x.requires_grad_(), scene.q.requires_grad_()).control
        found.append((control, *torch.autograd.grad(control.square().sum(), (scene.x, scene.q))))
    assert_close(found[1], found[0], atol=1e-5, rtol=1e-5)
    for general, exact in zip(found[2], found[0], strict=True):
        assert (general - exact).norm() < 2e-3 * exact.norm()


@pytest.mark.parametrize("first", range(0, 40, 10))
def test_random_flights_keep_the_promise_between_samples(first):
    counts = [fuzz_gaps.run(seed, agents=60) for seed in range(first, first + 10)]
    assert not any(count[fault] for count in counts for fault in fuzz.FAULTS)
    assert sum(count["CORRECTED"] for count in counts) > 100


def test_the_random_flights_notice_an_unfiltered_control():
    worlds = [fuzz_gaps.World(seed, agents=60) for seed in range(10)]
    missed = [w.misses(50 * w.nominal(), np.ones(w.x.shape[:2], bool)).any() for w in worlds]
    assert sum(missed) >= 7


def test_the_derivative_in_q_never_expands():
    layer, x = apart(mf.SingleIntegrator(2), 0.2, mf.Box(-1, 1), 0.1), ring(32, 0.39)[0]
    path = mf.rollout(layer, lambda s, now: 0.8 * torch.nn.functional.normalize(-x - now), x, 24)
    for state, q in zip(path.states[7::8], path.nominal[7::8], strict=True):
        slope = functional.jacobian(lambda q, state=state: layer(0.0, state, q), q).view(64, 64)
        assert torch.linalg.matrix_norm(slope, 2).item() == pytest.approx(1, abs=1e-6)


TROUBLES = {
    "a resting pair": ([[0, 0, 0, 0], [0.301, 0, 0, 0]], True),
    "a fast agent": ([[0, 0, 200, 0]], True),
    "an overlap": ([[0, 0, 0, 0], [0.01, 0, 0, 0], [0, 0, 0, 0]], False),
    "a crash": ([[0, 0, 9, 0], [0.4, 0, -9, 0]], False),
    "an agent beyond the fence": ([[0, 900, 0, 0]], False),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("trouble", TROUBLES)
def test_trouble_elsewhere_changes_nothing(trouble, dtype, dt):
    barriers = [mf.Separation(0.3), mf.Geofence([-1e9, -50], [1e9, 50])]
    layer = mf.MFCBFLayer(
        mf.DoubleIntegrator(2), barriers, mf.Box(-3, 3), dt=dt, on_infeasible="ignore"
    )
    positions, outward = ring(8, 0.36)
    x, q = torch.cat([positions, -0.1 * outward], 1).to(dtype), (-2 * outward).to(dtype)
    states, is_safe = TROUBLES[trouble]
    far = T(states, dtype=dtype) + T([100, 0, 0, 0])
    together = layer.solve(0.0, torch.cat([x, far]), torch.cat([q, 0 * far[:, :2]]))
    alone = layer.solve(0.0, x, q)
    assert alone.status == mf.Status.CORRECTED and together.safe == is_safe
    assert together.safe_agents.tolist() == [True] * 8 + [is_safe] * len(far)
    assert_close(
        together.control[:8], alone.control, atol=2e-4 if dtype == torch.float32 else 1e-7, rtol=0
    )


def test_a_jammed_ring_turns_and_a_bystander_flies_on(solver):
    x, outward = ring(64, 0.102)
    along = outward.flip(1) * T([-1.0, 1.0])
    q = torch.cat([0.35 * (along - outward), T([[0.4, 0.0]])])
    layer = apart(mf.SingleIntegrator(2), 0.1, mf.Ball(0.5), 0.03, solver=solver)
    u = layer(0.0, torch.cat([x, T([[100.0, 0.0]])]), q)
    assert (u[:64] * along).sum(1).min() > 0.3 and torch.equal(u[64], q[64])


def test_a_robot_far_outside_the_fence_hurries_back_alone(solver):
    layer = mf.MFCBFLayer(
        mf.SingleIntegrator(2), [mf.Geofence(-50, 50)], mf.Box(-1, 1),
        dt=0.1, solver=solver, on_infeasible="ignore",
    )  # fmt: skip
    result = layer.solve(0.0, T([[0.0, 0], [65, 0], [49.9, 0]]), T([[0.0, 1], [0, 0], [1, 0]]))
    assert_close(result.control, T([[0, 1], [-1, 0], [1 - math.exp(-0.5), 0]]), atol=1e-3, rtol=0)
    assert result.safe_agents.tolist() == [True, False, True]


def test_an_overlap_is_not_mended_at_a_bystanders_cost():
    layer = apart(mf.SingleIntegrator(1), 1.0, mf.Box([[-0.1], [-9], [0]], [[0.1], [9], [0]]), 0.1)
    result = layer.solve(0.0, T([[0.0], [0.2], [1.21]]).double(), torch.zeros(3, 1))
    assert result.safe_agents.tolist() == [False, False, True]
    assert result.control[:2, 0].tolist() == pytest.approx(
        [-0.1, 0.1 * (1 - math.exp(-0.5))], abs=1e-6
    )


def test_a_barrier_on_the_whole_swarm_concerns_all_who_are_present():
    layer = mf.MFCBFLayer(
        mf.SingleIntegrator(1), [mf.FunctionBarrier(lambda s, x, w: x[:, 0, 0])], dt=0.1
    )
    x = T([[[1.0], [0], [0]], [[-1.0], [0], [0]]])
    result = layer.solve(0.0, x, 0 * x, weights=T([1, 1, 0]))
    assert result.safe_agents.tolist() == [[True] * 3, [False, False, True]]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("count", [2, 12])
@pytest.mark.parametrize("dynamics", [mf.SingleIntegrator(2), mf.DoubleIntegrator(2)], ids=repr)
def test_agents_on_one_spot_part_in_finite_time(dynamics, count, dtype):
    x, layer = (
        torch.zeros(count, dynamics.state_dim, dtype=dtype),
        apart(dynamics, 0.2, mf.Box(-1, 1), 0.1),
    )
    path = mf.rollout(layer, lambda s, x: 0.3 - x[:, -2:] * (x.shape[1] > 2), x, 30)
    assert torch.pdist(path.states[-1, :, :2]).min() >= 0.2 and path.safe[-1]


def test_nobody_tunnels_through_an_agent_or_an_obstacle(solver):
    barriers = [mf.Separation(0.1), mf.Clearance(0.1)]
    layer = mf.MFCBFLayer(mf.SingleIntegrator(1), barriers, dt=0.1, solver=solver)
    x = T([[-0.1], [0.1], [4.7]])
    after = x + 0.1 * layer(0.0, x, T([[2.0], [-2], [6]]), mf.Population(T([[5.0]])))
    assert after[1] - after[0] >= 0.1 and after[2] <= 4.9


@pytest.mark.parametrize("dynamics", [mf.DoubleIntegrator(2), mf.Unicycle()], ids=repr)
def test_a_formation_that_cruises_as_one_is_left_alone(dynamics, dt):
    grid = 0.31 * torch.cartesian_prod(*[torch.arange(30.0)] * 2)
    cruise = T([0.0, 30.0] if isinstance(dynamics, mf.Unicycle) else [30.0, 0.0])
    x = torch.cat([grid, cruise.expand(900, 2)], 1).double()
    assert (
        apart(dynamics, 0.3, mf.Ball(3.0), dt).solve(0.0, x, 0 * grid).status == mf.Status.NOMINAL
    )


def test_agents_that_touch_may_rest_even_when_wedged():
    barriers = [mf.Separation(0.25), mf.Geofence(0.0, 1.0)]
    layer, x = (
        mf.MFCBFLayer(mf.SingleIntegrator(1), barriers, dt=0.1),
        torch.arange(5.0)[:, None] / 4,
    )
    result = layer.solve(0.0, x, torch.randn(5, 1))
    assert result.safe and not result.control.any()


def test_a_gap_bounds_the_distance_while_braking_and_is_no_less_than_between_the_paths_balls():
    """The balls around the two braking paths are what release 0.1.0 kept apart."""
    x, strength = torch.randn(2000, 2, 4).double(), np.array([[1.0], [3.0]])
    gaps = (
        array(
            apart(mf.DoubleIntegrator(2), 9.0, mf.Box(-strength, strength), 0.1).barrier_values(
                0.0, x
            )
        )[:, 0]
        + 9
    )
    p, v = np.split(array(x), 2, 2)
    speeds = np.linalg.norm(v, axis=2, keepdims=True)
    reach = v * (speeds / strength + 0.05)
    centres = p + reach / 2
    balls = (
        np.linalg.norm(centres[:, 0] - centres[:, 1], axis=1)
        - np.linalg.norm(reach, axis=2).sum(1) / 2
    )
    times = np.minimum(np.linspace(0, 10, 500)[:, None, None, None], 2 * speeds / strength)
    paths = p + v * times * (1 - times * strength / (4 * speeds))
    closest = np.linalg.norm(paths[:, :, 0] - paths[:, :, 1], axis=2).min(0)
    assert (balls <= gaps + 1e-12).all() and (gaps <= closest + 0.1 * speeds.sum((1, 2))).all()
    assert gaps == pytest.approx(reference.pair_gaps(p, v, strength / 2, 0.1, 0)[:, 0], abs=1e-9)


def test_soft_gaps_give_way_to_hard_rows_of_either_kind(solver):
    x, q = T([[0.0], [0.3]]).double(), torch.zeros(2, 1).double()
    squeeze = mf.FunctionBarrier(lambda s, x, w: 0.31 - s - x[:, 1, 0] + x[:, 0, 0], 5.0)
    for hard, closing in ((squeeze, 1 - 0.1 * (1 - math.exp(-0.5))), (mf.Clearance(0.09), None)):
        layer = mf.MFCBFLayer(
            mf.SingleIntegrator(1), [mf.Separation(0.2, soft=True), hard], dt=0.1, solver=solver
        )
        result = layer.solve(0.0, x, q, mf.Population(T([[-0.1], [0.4]]), T([[0.5], [-0.5]])))
        assert result.safe and (result.slack > 0).tolist() == [True, False]
        expected = closing or 1 - 0.2 * (1 - math.exp(-0.5))
        assert (result.control[0] - result.control[1]).item() == pytest.approx(expected, abs=1e-3)


def test_dense_and_sparse_rows_are_differentiated_together(dt):
    barriers = [
        mf.MMDTracking(mf.GaussianKernel(1.0), 0.0105),
        mf.Separation(0.18, mf.Learnable(4.0)),
    ]
    layer = mf.MFCBFLayer(mf.DoubleIntegrator(2), barriers, mf.Ball(4.0), dt=dt).double()
    x = T([[-0.1, 0, 0, 0.05], [0.1, 0.01, 0, 0.04], [0, 0.2, 0.02, 0]]).double()
    q = T([[2.0, 3], [-2, 3], [0, 1]]).double()

    def control(x, q):
        result = layer.solve(0.0, x, q, mf.Population(torch.zeros(1, 4)))
        assert result.multipliers.all()
        return result.control

    inputs = x.requires_grad_(), q.requires_grad_()
    assert torch.autograd.gradcheck(control, inputs, atol=1e-4, fast_mode=True)
    assert torch.autograd.gradgradcheck(control, inputs, atol=1e-3, fast_mode=True)


@pytest.mark.parametrize("dynamics", [mf.DoubleIntegrator(2), mf.Unicycle()], ids=repr)
def test_gradients_are_right_under_a_disturbance(dynamics):
    barriers = [mf.Separation(0.3), mf.Clearance(0.3)]
    layer = mf.MFCBFLayer(dynamics, barriers, mf.Box(-4, 4), dt=0.1, disturbance=0.05)
    inputs = T([[0, 0, 0.3, 0.2], [0.45, 0.05, -0.1, -0.17]]), T([[0.1, 0.55]]), T([[0.05, -0.1]])

    def control(x, rock, rate):
        result = layer.solve(
            0.0, x, T([[3.0, 3], [-3, -3]]), mf.Population(rock, rate, disturbance=0.05)
        )
        assert result.safe and result.multipliers[0] > 0
        return result.control

    assert torch.autograd.gradcheck(
        control, [part.double().requires_grad_() for part in inputs], atol=1e-4
    )


def test_the_graph_does_not_grow_with_the_rounds(monkeypatch):
    x, leader = 0.3 * torch.randn(20, 4).double(), mf.Population(torch.zeros(1, 4))
    layer = mf.MFCBFLayer(
        mf.DoubleIntegrator(2), [mf.MMDTracking(mf.GaussianKernel(1.0), 0.05)], dt=0.1
    )

    def saved(gain):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: sizes.append(t.numel()) or t, lambda t: t
        ):
            assert layer.solve(0.0, x.requires_grad_(), gain * x[:, 2:], leader).status == 1
        return sum(sizes)

    assert saved(6.0) < 1.1 * saved(3.0)


def test_threads_change_no_control(monkeypatch):
    positions, outward = ring(16, 0.21)
    x = positions + 0.002 * torch.randn(6, 16, 2)
    layer = apart(mf.SingleIntegrator(2), 0.2, mf.Ball(1.0), 0.1)
    monkeypatch.setattr("mfcbf_torch._torch.threads._WORK_PER_THREAD", 1)
    controls = []
    for threads in (1, 4):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        controls.append(layer(0.0, x, -outward.expand_as(x)))
    assert torch.equal(*controls)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc, and caps the address space")
def test_a_clump_with_too_many_pairs_is_refused_within_little_memory_and_time():
    code = """
import resource, torch, mfcbf_torch as mf
layer = mf.MFCBFLayer(mf.SingleIntegrator(2), [mf.Separation(0.1)], dt=0.1)
layer(0.0, 9 * torch.rand(9, 2), torch.zeros(9, 2))
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize() + 2**28
seconds = int(sum(resource.getrusage(resource.RUSAGE_SELF)[:2])) + 5
resource.setrlimit(resource.RLIMIT_AS, (size, size))
resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
layer(0.0, 0.01 * torch.rand(20_000, 2), torch.zeros(20_000, 2))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300)
    assert "ValueError: Separation takes at most 1,000,000 near pairs" in done.stderr


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("room", [1e-4, -1e-3])
def test_a_curved_condition_that_barely_any_control_meets_is_met_or_missed_least(seed, room):
    torch.manual_seed(seed)
    x, leader, q = (0.3 * torch.randn(n, d).double() for n, d in ((20, 4), (30, 4), (20, 2)))
    kernel, dynamics, decay = mf.GaussianKernel(1.0), mf.DoubleIntegrator(2), np.exp(-0.3)

    def divergence(control):
        control = torch.from_numpy(control).requires_grad_()
        value = kernel.squared_mmd(dynamics.step(0.0, x, control.view(20, 2), 0.15), leader) / 2
        return value.item(), torch.autograd.grad(value, control)[0].numpy()

    options = {"ftol": 0, "gtol": 1e-9}
    least = minimize(divergence, np.zeros(40), jac=True, bounds=[(-4, 4)] * 40, options=options).fun
    now = kernel.squared_mmd(x, leader).item() / 2
    epsilon = (least + room - decay * now) / (1 - decay)
    barrier = mf.FunctionBarrier(lambda s, x, w: epsilon - kernel.squared_mmd(x, leader) / 2, 2.0)
    layer = mf.MFCBFLayer(dynamics, [barrier], mf.Box(-4, 4), dt=0.15, on_infeasible="ignore")
    result = layer.solve(0.0, x, q)
    # The descent has a limit of steps, and can end some per cent above the least miss.
    assert result.slack.item() == pytest.approx(max(-room, 0), rel=0.05, abs=2e-5)


@pytest.mark.parametrize("offset", [[0.45, 0.05], [0.35, 0.25]])
def test_the_gradient_is_true_between_agents_of_equal_speed(offset):
    layer = mf.MFCBFLayer(mf.DoubleIntegrator(2), [mf.Separation(0.2)], mf.Box(-2, 2), dt=0.1)
    x, q = T([[0, 0, 0.3, 0.1], [*offset, -0.3, 0.1]]).double(), T([[2, 1], [-2, -1]]).double()
    assert layer.solve(0.0, x, q).status == mf.Status.CORRECTED
    assert torch.autograd.gradcheck(lambda x: layer(0.0, x, q), x.requires_grad_(), atol=1e-3)


@pytest.mark.parametrize("offset", [0.01, 0.2])
def test_an_agent_at_rest_swerves_round_an_obstacle_that_comes_at_it(offset):
    layer = mf.MFCBFLayer(mf.DoubleIntegrator(2), [mf.Clearance(0.4)], mf.Box(-3, 3), dt=0.08)
    start, rate = np.array([-2.5, offset]), np.array([1.5, 0.0])
    car = mf.Population(torch.tensor(start[None]), torch.tensor(rate[None]))
    x = torch.zeros(1, 4, dtype=torch.float64)
    path = mf.rollout(layer, lambda s, x: -4 * x[:, :2] - 4 * x[:, 2:], x, 100, car)
    offsets = path.states[:, 0, :2].numpy() - start - path.times.numpy()[:, None] * rate
    assert path.safe.all() and np.linalg.norm(offsets, axis=1).min() >= 0.4
    assert offsets[-1, 0] < -1, "the obstacle has passed, and has not pushed the agent along"
