"""What the release stored opens whole."""

import json

import pytest
import torch
from release import stored
from release.stored import FOLDER, RUNS
from runs import run, saved
from torch.testing import assert_close

from mfcbf_train import load_policy

OUTPUTS = torch.load(FOLDER / "outputs.pt")
METRICS = json.loads((FOLDER / "commands.json").read_text("utf-8"))["metrics"]


def assert_holds(state, old):
    assert_close({key: state[key] for key in old}, dict(old), rtol=0, atol=0)


@pytest.mark.parametrize("name", RUNS)
def test_a_policy_loads_with_its_weights_and_outputs(name):
    policy = load_policy(FOLDER / f"{name}.ckpt")
    old = torch.load(FOLDER / f"{name}.ckpt")["state_dict"]
    assert_holds(policy.state_dict(prefix="experiment."), old)
    assert_close(stored.outputs(policy), OUTPUTS[name])


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_is_evaluated(name, tmp_path):
    metrics = run(tmp_path, f"checkpoint='{FOLDER / name}.ckpt'", command="evaluate")
    assert set(METRICS) <= set(metrics)
    assert (metrics["agents"], metrics["violations"]) == (4, 0)


@pytest.mark.parametrize("name", RUNS)
def test_training_goes_on_from_the_stored_weights_and_moments(name, tmp_path):
    one_process = ("trainer.devices=1", "trainer.strategy=auto") if name == "ddp" else ()
    # At this rate a step leaves the weights as they were.
    more = ("trainer.max_steps=3", "training.lr=1e-30", *one_process)
    run(tmp_path, f"checkpoint='{FOLDER / name}.ckpt'", *more)
    old, new = torch.load(FOLDER / f"{name}.ckpt"), saved(tmp_path)
    assert new["global_step"] == 3 and new["curve"][:2] == old["curve"]
    assert_close({k: new["state_dict"][k] for k in old["state_dict"]}, dict(old["state_dict"]))
    before, after = (file["optimizer_states"][0]["state"] for file in (old, new))
    assert before.keys() == after.keys()
    for index, moments in after.items():
        assert moments["step"] == 3
        assert (moments["exp_avg_sq"] >= 0.989 * before[index]["exp_avg_sq"]).all()


def test_a_layers_state_dict_loads_and_takes_effect():
    layer, state = stored.plain_layer(scale=1.3, seed=1), torch.load(FOLDER / "layer.pt")
    layer.load_state_dict(state)
    assert_holds(layer.state_dict(), state)
    assert_close(stored.layer_outputs(layer), OUTPUTS["layer"])
