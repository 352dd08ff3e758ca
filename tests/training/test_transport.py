"""The transport task, its distributions, costs and metrics, against plain formulas and SciPy."""

import numpy as np
import pursuit
import pytest
import torch
from PIL import Image
from reference import array
from runs import resolved, run
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import mfcbf_torch as mf
import mfcbf_train as mt
from mfcbf_train import _evaluation, divergences
from mfcbf_train._experiment import Experiment


def drawn(target, dim=2, samples=4000, **options):
    task = mt.TransportTask(5, 1.0, 0.25, "gaussian", target, samples=samples, **options)
    return task.sample(mf.SingleIntegrator(dim), torch.Generator().manual_seed(0))


def mean_kernel(points, others, bandwidth):
    return np.exp(-cdist(points, others, "sqeuclidean") / (2 * bandwidth**2)).mean()


def squared_mmd(points, others, bandwidth):
    own = mean_kernel(points, points, bandwidth) + mean_kernel(others, others, bandwidth)
    return own - 2 * mean_kernel(points, others, bandwidth)


def experiment_of(*overrides):
    return Experiment(resolved("task=transport", "task.num_agents=40", *overrides))


def test_a_shape_is_stretched_then_turned_then_moved():
    points = array(
        drawn({"shape": "gaussian", "size": [2, 0.5], "angle": 45, "centre": [3, 1]}).targets
    )
    assert np.allclose(points.mean(0), [3, 1], atol=0.1)
    assert np.allclose(np.cov(points.T), [[2.125, 1.875], [1.875, 2.125]], atol=0.15)


@pytest.mark.parametrize(
    ("shape", "dim", "mean_square"),
    [
        ("gaussian", 3, 3),
        ("ball", 3, 3 / 5),
        ("box", 2, 2 / 3),
        ("ring", 3, 1.03),
        ("spiral", 2, 1.145),
    ],
)
def test_built_in_shapes_have_their_spread(shape, dim, mean_square):
    points = array(drawn(shape, dim).targets)
    assert (points**2).sum(1).mean() == pytest.approx(mean_square, rel=0.04)


def test_the_moons_are_two_half_rings():
    points = array(drawn("moons").targets)
    misses = np.abs(cdist(points, [[-0.5, -0.25], [0.5, 0.25]]) - 1)
    assert misses.min(1).max() < 0.45
    assert (points[:, 1] > 0.6).sum() == pytest.approx((points[:, 1] < -0.6).sum(), rel=0.15)
    assert points[points[:, 1] > 0.6, 0].mean() == pytest.approx(-0.5, abs=0.05)


def test_a_file_of_points_is_used_whole_before_any_is_repeated(tmp_path):
    (file := tmp_path / "points.csv").write_text("x,y\n1,2\n3,4\n5,6\n")
    points, counts = drawn(str(file), dim=3, samples=7).targets.unique(dim=0, return_counts=True)
    assert points.tolist() == [[1, 2, 0], [3, 4, 0], [5, 6, 0]] and sorted(counts) == [2, 2, 3]


@pytest.mark.parametrize("is_turned", [False, True])
def test_a_picture_has_mass_where_it_shows_ink(tmp_path, is_turned):
    black, grey, paper, clear = [0, 0, 0, 255], [170] * 3 + [255], [245] * 3 + [255], [0] * 4
    picture = Image.fromarray(np.uint8([[black, paper, clear], [paper, paper, grey]]))
    notes = Image.Exif()
    if is_turned:
        picture = picture.transpose(Image.Transpose.ROTATE_90)
        notes[0x0112] = 6  # to be shown a quarter turn clockwise
    picture.save(file := tmp_path / "shape.PNG", exif=notes)
    points = array(drawn(str(file)).targets)
    counts = np.histogram2d(*points.T, [[-1.5, -0.5, 0.5, 1.5], [-1, 0, 1]])[0]
    assert np.allclose(counts / 4000, [[0, 0.75], [0, 0], [0.25, 0]], atol=0.02)


def test_the_predator_passes_its_waypoints_and_announces_its_steps():
    them = drawn("ring", predator=[[0, 0], [2, 0], [2, 4]], predator_jitter=0).others["predator"]
    assert them.states[:, 0].tolist() == [[0, 0], [1, 0], [2, 0], [2, 2], [2, 4]]
    assert torch.allclose(them.states[:-1] + 0.25 * them.rates[:-1], them.states[1:])


@pytest.mark.parametrize(
    ("target", "options", "words"),
    [
        ("moon", {}, "target.shape must be one of gaussian.*got 'moon'"),
        ({"shape": "ring", "center": [0, 0]}, {}, "target must have a shape, and may have centre"),
        ({"shape": "ring", "size": [1, 2, 3]}, {}, "target.size must be 1 or 2 numbers"),
        ({"shape": "ring", "size": 0}, {}, "target.size must be positive"),
        ({"shape": "ring", "centre": [0, 0, 1]}, {}, "target.centre must have at most.* 2 .*got 3"),
        ({"shape": "ring", "angle": "left"}, {}, "target.angle must be a finite number"),
        ("ring", {"predator": [[0, 0]]}, "two or more waypoints"),
        ("ring", {"predator": [0, 0]}, r"predator\[0\] must be a list of numbers"),
    ],
)
def test_bad_settings_are_named(target, options, words):
    with pytest.raises(ValueError, match=words):
        drawn(target, **options)


def test_a_picture_without_ink_is_refused(tmp_path):
    Image.new("L", (4, 4), 255).save(file := tmp_path / "blank.png")
    with pytest.raises(ValueError, match=r"blank\.png: has no dark"):
        drawn(str(file))


def test_terminal_costs_are_the_divergences_of_the_final_swarm(monkeypatch):
    experiment = experiment_of("task.samples=40")
    episode = experiment.draw(2, 0)
    path = experiment.fly(episode, "off")
    pairs = list(zip(array(path.states[-1]), array(episode.targets), strict=True))
    expected = [3 * (squared_mmd(*each, 0.5) + squared_mmd(*each, 2)) for each in pairs]
    cost = mt.TargetMMD(3, [0.5, 2])
    assert np.allclose(array(cost(path, episode, experiment.task)), expected, atol=1e-4)
    monkeypatch.setattr(divergences, "_MOST_WITHOUT_MESH", 10)
    assert np.allclose(array(cost(path, episode, experiment.task)), expected, atol=1e-3)

    squares = [cdist(*each, "sqeuclidean") for each in pairs]
    expected = [3 * each[linear_sum_assignment(each)].mean() / 2 for each in squares]
    found = mt.TargetSinkhorn(3, blur=0.05)(path, episode, experiment.task)
    assert np.allclose(array(found), expected, atol=0.03) and found.requires_grad
    squares = [each[::2, ::2] for each in squares]
    expected = [each[linear_sum_assignment(each)].mean() / 2 for each in squares]
    found = mt.TargetSinkhorn(blur=0.05, points=20)(path, episode, experiment.task)
    assert np.allclose(array(found), expected, atol=0.01)


def test_two_samples_of_all_the_points_of_a_file_do_not_differ(tmp_path):
    np.save(file := tmp_path / "points.npy", np.random.default_rng(0).normal(size=(40, 2)))
    overrides = f"task.target.shape={file}", "task.samples=40", "mode=penalty"
    metrics = _evaluation.evaluate(experiment_of(*overrides, "evaluation.swarms=1")).metrics
    assert metrics["sampling_mmd2"] == pytest.approx(0, abs=1e-6)


def test_the_metrics_give_the_final_error_and_that_of_sampling():
    experiment = experiment_of("task.samples=60", "evaluation.swarms=4", "mode=penalty")
    metrics = _evaluation.evaluate(experiment).metrics
    path, episode = _evaluation.fly_held_out(experiment)
    pairs = zip(array(path.states[-1]), array(episode.targets), strict=True)
    errors = [squared_mmd(*each, 0.3) for each in pairs]
    assert metrics["final_mmd2"] == pytest.approx(np.mean(errors), abs=1e-5)
    samples = array(drawn("moons", samples=30_000).targets).reshape(-1, 100, 2)
    floor = np.mean([squared_mmd(each[:40], each[40:], 0.3) for each in samples])
    assert metrics["sampling_mmd2"] == pytest.approx(floor, rel=0.15)


@pytest.mark.parametrize("choice", ["dynamics.dim=3", "dynamics=double_integrator"])
def test_it_learns_and_ends_up_safe(choice, tmp_path):
    small = "task.num_agents=40", "task.samples=40", "task.dt=0.4", "evaluation.swarms=2"
    short = "trainer.max_steps=20", "training.validate_every=null"
    before = run(
        tmp_path / "a", "task=transport", choice, *small, "policy=zero", command="evaluate"
    )
    after = run(tmp_path / "b", "task=transport", choice, *small, *short)
    assert after["cost"] < before["cost"] / 2
    assert after["violations"] == 0 < after["active_fraction"]


def test_a_field_refuses_agents_with_goals_of_their_own():
    with pytest.raises(ValueError, match="a field knows nobody's goal, got CircleTask"):
        mt.FieldPolicy(mf.SingleIntegrator(2), mt.CircleTask(4, 1.0, 0.1))


@pytest.mark.parametrize(("dim", "depth"), [(2, 1), (3, 3)])
def test_a_potential_field_is_the_gradient_of_its_network(dim, depth):
    torch.manual_seed(0)
    task = mt.TransportTask(5, 1.0, 0.25, "gaussian", "moons")
    policy = mt.FieldPolicy(mf.SingleIntegrator(dim), task, depth=depth, potential=True).double()
    x = torch.randn(2, 5, dim, dtype=torch.float64, requires_grad=True)

    middle = torch.zeros_like(x[..., :1])
    own = torch.cat([middle, x / policy.length], -1)
    phases = policy.phases(own)
    potential = policy.length * policy.network(torch.cat([own, phases.sin(), phases.cos()], -1))
    (expected,) = torch.autograd.grad(potential.sum(), x)

    with torch.inference_mode():
        torch.testing.assert_close(policy(0.5, x), expected)
    policy(0.5, x).square().sum().backward()
    assert all(each.grad.any() for each in policy.parameters())


def test_the_smooth_recipe_learns_a_potential_that_opens_again(tmp_path):
    smooth = "experiment=smooth_transport"
    small = "task.num_agents=40", "task.samples=40", "task.dt=0.4", "evaluation.swarms=2"
    short = "trainer.max_steps=40", "training.validate_every=null"
    before = run(tmp_path / "a", smooth, *small, "policy=zero", command="evaluate")
    after = run(tmp_path / "b", smooth, *small, *short)
    assert after["cost"] < before["cost"] / 2
    assert after["violations"] == 0
    assert mt.load_policy(tmp_path / "b/checkpoints/last.ckpt").policy.potential


def test_in_the_pursuit_each_side_learns_and_the_barrier_holds():
    sides = pursuit.train(iterations=1)
    game = pursuit.play(*sides, games=4)
    assert game.is_safe and all(each.network[0].weight.grad.any() for each in sides)
    sides = (array(each.flatten(0, 1)) for each in (game.evaders, game.pursuers))
    assert 0.6 <= min(squared_mmd(*each, 1.0) / 2 for each in zip(*sides, strict=True)) < 0.61
