"""What a stranger's checkpoint can and cannot decide."""

import collections
import re
from pathlib import Path

import pytest
import torch
from release.stored import FOLDER
from runs import resolved, run, saved

from mfcbf_train import _checkpoints, load_policy

FOREIGN = {"_target_": "os.mkdir", "path": "ran"}


@pytest.fixture
def checkpoint():
    return torch.load(FOLDER / "mlp.ckpt")


class Masked:
    """Unpickles as a mapping in which one method says that it is empty."""

    def __init__(self, entries, method="items"):
        self.entries, self.method = entries, method

    def __reduce__(self):
        return collections.OrderedDict, (), {self.method: set}, None, iter(self.entries.items())


@pytest.mark.parametrize("method", ["items", "keys", "values", "get"])
@pytest.mark.parametrize("depth", range(4))
def test_a_mapping_cannot_hide_a_target(method, depth, checkpoint):
    node = FOREIGN
    for level, (parent, key) in enumerate(
        [({}, "effort"), (checkpoint["config"], "cost"), (checkpoint, "config")]
    ):
        node = parent | {key: Masked(node, method) if level == depth else node}
    torch.save(Masked(node, method) if depth == 3 else node, "odd.ckpt")
    with pytest.raises(ValueError, match=r"outside this project, cost\.effort\._target_"):
        load_policy("odd.ckpt")
    assert not Path("ran").exists()


def endless():
    loop = []
    loop.append(loop)
    return loop


def doubling():
    tree = [0]
    for _ in range(30):
        tree = [tree, tree]
    return tree


DAMAGE = {
    "config.seed must be plain data, got a set": lambda c: c["config"].update(seed={1}),
    "config.seed must be plain data, got a Tensor": lambda c: c["config"].update(seed=torch.eye(1)),
    "config.seed must be plain data, got a Counter": lambda c: c["config"].update(
        seed=collections.Counter()
    ),
    "config must have plain keys, got a tuple": lambda c: c["config"].update({(1,): 1}),
    "config.seed.0 must be plain data, got a rep": lambda c: c["config"].update(seed=endless()),
    "got a repeated or endless branch": lambda c: c["config"].update(seed=doubling()),
    "config.layer must be a mapping, got None": lambda c: c["config"].pop("layer"),
    "state_dict must map names to tensors": lambda c: c["state_dict"].update(more=1),
    "curve must be a list of (step, loss), got ['a']": lambda c: c.update(curve=["a"]),
    "not from mfcbf-train": lambda c: c.update(format_version=torch.ones(2)),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_anything_but_plain_data_is_refused_by_name(message, checkpoint):
    DAMAGE[message](checkpoint)
    torch.save(checkpoint, "odd.ckpt")
    with pytest.raises(ValueError, match=re.escape(message)):
        load_policy("odd.ckpt", trust=True)


def test_a_tensor_brings_no_attributes(checkpoint):
    next(iter(checkpoint["state_dict"].values())).to = set
    torch.save(checkpoint, "odd.ckpt")
    assert [vars(v) for v in _checkpoints.read("odd.ckpt")["state_dict"].values()] == [{}] * 4


def test_only_the_user_chooses_processes_and_profilers(checkpoint, caplog):
    own = dict(checkpoint["config"]["trainer"])
    wanted = {"devices": 500, "strategy": "ddp", "num_nodes": 9, "profiler": "pytorch"}
    checkpoint["config"]["trainer"] |= wanted
    torch.save(checkpoint, "odd.ckpt")
    assert resolved("checkpoint=odd.ckpt")["trainer"] == own
    assert "trainer.devices is 1, and 500 in the checkpoint" in caplog.text
    assert caplog.text.count("trust_checkpoint=true") == len(wanted)
    assert resolved("checkpoint=odd.ckpt", "trainer.devices=3")["trainer"] == own | {"devices": 3}
    assert resolved("checkpoint=odd.ckpt", "trust_checkpoint=true")["trainer"] == own | wanted


def test_lightning_takes_only_counters_and_moments_from_the_file(checkpoint, tmp_path):
    torch.save(checkpoint, "plain.ckpt")
    checkpoint["pytorch-lightning_version"] = "0.1"
    checkpoint["callbacks"] = 3
    checkpoint["optimizer_states"][0]["param_groups"][0].update(maximize=True, capturable=True)
    checkpoint["loops"]["fit_loop"]["epoch_progress"]["total"]["reset"] = 1
    checkpoint["loops"]["fit_loop"]["epoch_loop.batch_progress"]["current"]["reset"] = 1
    torch.save(checkpoint, "odd.ckpt")
    for name in ("plain", "odd"):
        run(tmp_path / name, f"checkpoint={name}.ckpt", "trainer.max_steps=4")
    plain, odd = saved(tmp_path / "plain"), saved(tmp_path / "odd")
    torch.testing.assert_close(odd["state_dict"], plain["state_dict"], rtol=0, atol=0)
    assert odd["loops"] == plain["loops"]


def test_damaged_training_state_is_named_and_spares_the_policy(checkpoint, tmp_path):
    checkpoint["optimizer_states"][0]["state"][1]["exp_avg"] = torch.zeros(7)
    torch.save(checkpoint, "odd.ckpt")
    with pytest.raises(SystemExit, match=r"state\.1\.exp_avg must have shape \(3,\), got \(7,\)"):
        run(tmp_path, "checkpoint=odd.ckpt")
    del checkpoint["loops"]
    torch.save(checkpoint, "odd.ckpt")
    with pytest.raises(SystemExit, match=r"loops\.fit_loop must be of type dict"):
        run(tmp_path, "checkpoint=odd.ckpt")
    assert load_policy("odd.ckpt").layer.dt == 0.1
