"""Validation, the best checkpoint, the budget in seconds, and the progress bar."""

import io
import itertools
import sys
from types import SimpleNamespace

import pytest
import torch
from runs import SMALL, checkpoint_of, run, saved

from mfcbf_torch import MFCBFLayer
from mfcbf_train import _training, load_policy
from mfcbf_train._checkpoints import Safety
from mfcbf_train._training.validation import Validated, Validation

QUICK = (*SMALL, "task.duration=0.5", "training.validate_every=2")


def best(folder):
    return torch.load(folder / "checkpoints/best.ckpt", weights_only=True)


def test_validation_changes_nothing_that_is_learned(tmp_path):
    steps = "trainer.max_steps=5"
    metrics = run(tmp_path / "with", *QUICK, steps)
    last_score = metrics.pop("validation")
    assert metrics == run(tmp_path / "none", *QUICK, steps, "training.validate_every=null")
    assert not (tmp_path / "none/checkpoints/best.ckpt").exists()
    at, scores = zip(*saved(tmp_path / "with")["validation"], strict=True)
    assert at == (0, 2, 4, 5) and list(scores) == sorted(scores, reverse=True)
    assert last_score == scores[-1]
    assert scores[-1] != metrics["cost"] and scores[-1] == pytest.approx(metrics["cost"], rel=0.2)
    assert "validation" in (tmp_path / "with/logs/metrics.csv").read_text()


def test_the_best_weights_are_kept_also_when_the_run_goes_on(tmp_path, monkeypatch):
    scores = {0: 5.0, 2: 1.0, 4: 3.0, 6: 2.0, 8: 0.5}
    monkeypatch.setattr(Validation, "_validate", lambda _, step: Validated(scores[step], Safety()))
    run(tmp_path / "two", *QUICK)
    run(folder := tmp_path / "run", *QUICK, "trainer.max_steps=4")
    torch.testing.assert_close(best(folder)["state_dict"], saved(tmp_path / "two")["state_dict"])
    load_policy(folder / "checkpoints/best.ckpt")

    resume = f"checkpoint={checkpoint_of(folder)}", "logger.version=again"
    run(folder, *resume, "trainer.max_steps=6")
    assert best(folder)["global_step"] == 2
    assert saved(folder)["validation"] == list(scores.items())[:4]
    # With another cost, the earlier score says nothing.
    scores[8] = 2.5
    run(folder, *resume, "logger.version=more", "trainer.max_steps=8", "cost.effort.weight=2")
    assert best(folder)["global_step"] == 6


def test_a_budget_in_seconds_ends_the_run_at_the_lowest_rate(tmp_path, monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(_training.module, "time", SimpleNamespace(monotonic=lambda: next(ticks)))
    run(tmp_path, *QUICK, "trainer.max_steps=999", "training.seconds=20")
    assert 3 < saved(tmp_path)["global_step"] < 10
    assert saved(tmp_path)["optimizer_states"][0]["param_groups"][0]["lr"] < 0.001


def test_compiling_takes_nothing_from_a_budget_in_seconds(tmp_path, monkeypatch):
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr(_training.module, "time", SimpleNamespace(monotonic=lambda: clock.now))

    def compile_for_a_minute(_layer, x, others, **_options):
        assert x.shape == (1, 6, 2) and "obstacle" in others
        clock.now += 60

    monkeypatch.setattr(MFCBFLayer, "warm_up", compile_for_a_minute)
    run(tmp_path, *QUICK, "trainer.max_steps=3", "training.seconds=20")
    assert clock.now == 60 and saved(tmp_path)["global_step"] == 3


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_terminal_gets_a_bar_and_a_log_gets_lines(is_terminal, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "stderr", screen := io.StringIO())
    screen.isatty = lambda: is_terminal
    run(tmp_path, *QUICK)
    assert ("100%" in screen.getvalue() and "validation" in screen.getvalue()) == is_terminal
    assert ("step 2/2" in capsys.readouterr().out) != is_terminal
