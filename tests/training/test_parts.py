"""Tasks, policies, costs and metrics, against plain formulas."""

import numpy as np
import pytest
import reference
import torch
from reference import array
from runs import compose
from scipy.spatial.distance import cdist, pdist
from torch.testing import assert_close

import mfcbf_torch as mf
from mfcbf_train import CircleTask, MLPPolicy, SwarmPolicy, _config, _episodes, _evaluation
from mfcbf_train._clipping import Clipping
from mfcbf_train._experiment import Experiment


def experiment_of(*overrides):
    config = compose(*overrides)
    del_hydra = {key: value for key, value in config.items_ex(resolve=False) if key != "hydra"}
    return Experiment(_config.resolve(type(config)(del_hydra), [])[0])


@pytest.mark.parametrize("task", ["obstacle", "leader", "formation", "circle", "crowd"])
def test_starts_are_safe_seeded_and_varied(task):
    experiment = experiment_of(f"task={task}")
    first, again, other = (
        _episodes.draw(experiment.task, experiment.layer, 3, s) for s in (0, 0, 1)
    )
    assert (
        experiment.layer.barrier_values(0.0, first.starts, _episodes.others_at(first, 0)).min() >= 0
    )
    assert torch.equal(first.starts, again.starts)
    assert not torch.equal(first.starts, other.starts) and not torch.equal(*first.starts[:2])


def test_going_straight_deadlocks_on_the_circle():
    metrics, _ = _evaluation.evaluate(
        experiment_of("task=circle", "policy=straight", "evaluation.swarms=1")
    )
    assert metrics["arrived_fraction"] < 0.2 and metrics["collisions"] == 0


@pytest.mark.parametrize("guided", [False, True])
@pytest.mark.parametrize("kind", [MLPPolicy, SwarmPolicy])
def test_policies_are_equivariant_and_ignore_absent_agents(kind, guided):
    policy = kind(mf.DoubleIntegrator(2), CircleTask(4, 1.0, 0.1), guided=guided)
    x, targets, y, order = (
        torch.randn(7, 4),
        torch.randn(7, 2),
        torch.randn(3, 2),
        torch.randperm(7),
    )

    def control(rows, others, weights=None):
        seen = {"others": others, "weights": weights} if kind is SwarmPolicy else {}
        return policy(0.3, x[rows], targets=targets[rows], **seen)

    others = mf.Population(y[:2])
    assert_close(control(order, others), control(slice(None), others)[order])
    padded = control(
        slice(None), mf.Population(y, weights=torch.tensor([1, 1, 0])), torch.arange(7) < 5
    )
    assert_close(padded[:5], control(slice(5), others))
    if kind is SwarmPolicy:
        assert not torch.allclose(control(slice(5), None), control(slice(5), others))
        assert not torch.allclose(control(slice(7), others)[:5], control(slice(5), others))


def test_metrics_follow_from_the_trajectory():
    experiment = experiment_of(
        "task=formation", "policy=straight", "mode=penalty", "evaluation.swarms=1",
        "cost.target.running=0.2", "barrier.distance=0.2", "task.duration=2.4",
    )  # fmt: skip
    path, episode = _evaluation.fly_held_out(experiment)
    metrics, _ = _evaluation.evaluate(experiment)
    positions, places, dt = array(path.states[:, 0, :, :2]), array(episode.targets[0]), 0.15

    def chamfer(points):
        squares = cdist(points, places, "sqeuclidean")
        return squares.min(1).mean() + squares.min(0).mean()

    expected = {
        "cost_effort": 0.5 * dt * (array(path.controls) ** 2).sum() / 32 / 2,
        "cost_target": 0.2 * dt * sum(map(chamfer, positions[1:])) + 5 * chamfer(positions[-1]),
        "cost_congestion": 0.5
        * dt
        * sum(np.exp(-(pdist(p) ** 2) / 0.18).mean() for p in positions[1:]),
        "closest_pair": min(map(reference.closest_pair, positions)),
        "collisions": sum(reference.closest_pair(p) < 0.2 for p in positions),
        "arrived_fraction": (cdist(positions[-1], places).min(1) < 0.25).mean(),
        "violations": (array(path.barriers) < 0).sum(),
    }
    expected["cost"] = sum(value for name, value in expected.items() if name.startswith("cost_"))
    assert expected["violations"] > 0
    assert {name: metrics[name] for name in expected} == pytest.approx(expected, rel=1e-4)


def clipped(clipping, *gradients):
    """What is left of gradients that arrive at states in this order."""
    states = [torch.zeros_like(gradient, requires_grad=True) for gradient in gradients]
    for state, gradient in zip(states, gradients, strict=True):
        clipping.watch(state, torch.zeros(()))
        state.backward(gradient)
    return [state.grad for state in states]


def test_clipping_limits_only_the_outliers():
    gradient = torch.tensor([[[1.0, 0], [0, 2], [3e6, 4e6]], [[0, 0], [0, 0], [0, 9]]])
    expected = torch.tensor([[[1.0, 0], [0, 2], [2.4, 3.2]], [[0, 0], [0, 0], [0, 9]]])
    assert_close(clipped(Clipping(2.0, None), gradient), [expected])


def test_clipping_keeps_a_jammed_swarm_from_overflowing():
    jammed = torch.full((1, 3, 1), 1e18)
    assert_close(clipped(Clipping(2.0, None), jammed), [jammed / 1e12])


def test_clipping_limits_growth_from_step_to_step():
    gradients = torch.tensor([0.0, 1, 50, 900, 2]).view(5, 1, 1, 1)
    left = clipped(Clipping(None, 1.5), *gradients)
    assert [gradient.item() for gradient in left] == pytest.approx([0, 1, 1.5, 2.25, 2])
