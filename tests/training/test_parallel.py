"""Sweeps and several processes, through the installed commands."""

import gc
import sys
from unittest import mock

import pytest
import torch
from runs import SMALL, metrics_of, run, saved, shell

from mfcbf_train import _commands
from mfcbf_train._experiment import Experiment

QUICK = (*SMALL, "task.duration=1.0")


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_a_failed_job_does_not_lose_the_others(launcher, tmp_path):
    sweep = ("-m", f"hydra/launcher={launcher}", "hydra.sweep.dir=sweep", "barrier.epsilon=-1,0.6")
    done = shell(tmp_path, "mfcbf-train", *sweep, *QUICK)
    assert done.returncode != 0 and "epsilon must be positive" in done.stderr
    table = shell(tmp_path, "mfcbf-table", "sweep")
    assert table.returncode == 0 and "epsilon must be positive" in table.stdout
    assert metrics_of(tmp_path / "sweep/1")["violations"] == 0
    assert (tmp_path / "sweep/table.png").exists()


def test_jobs_return_the_objective_and_keep_nothing_alive(tmp_path, monkeypatch):
    returned, job = [], _commands.train_job

    def recorded(config):
        returned.append(job(config))

    monkeypatch.setattr(_commands, "train_job", recorded)
    arguments = [
        "train",
        "-m",
        "hydra.sweep.dir=sweep",
        "seed=0,1",
        "objective=min_barrier",
        *QUICK,
    ]

    def experiments():
        gc.collect()
        return sum(type(thing) is Experiment for thing in gc.get_objects())

    before = experiments()
    with mock.patch.object(sys, "argv", arguments):
        _commands.train()
    assert returned == [metrics_of(tmp_path / f"sweep/{job}")["min_barrier"] for job in (0, 1)]
    assert experiments() <= before


def test_two_processes_train_one_policy_on_different_swarms(tmp_path):
    common = (*QUICK, "experiment=learned_barrier", "trainer.max_steps=3")
    done = shell(tmp_path, "mfcbf-train", "trainer=ddp", "hydra.run.dir=two", *common)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("held-out") == 1
    run(tmp_path / "one", *common)
    two, one = saved(tmp_path / "two"), saved(tmp_path / "one")
    assert two["global_step"] == 3 and two["curve"][0] == pytest.approx(one["curve"][0])
    key = "experiment.policy.head.network.0.weight"
    assert not torch.equal(two["state_dict"][key], one["state_dict"][key])


def test_ddp_in_a_sweep_is_refused(tmp_path, capsys):
    with (
        mock.patch.object(sys, "argv", ["train", "-m", "trainer=ddp", *QUICK]),
        pytest.raises(SystemExit),
    ):
        _commands.train()
    assert "would start the whole sweep again" in capsys.readouterr().err
