"""Trains and evaluates in this process, as the commands do, but without their reports."""

import copy
import functools
import hashlib
import json
import logging
import math
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import hydra
import torch

import mfcbf_torch as mf
from mfcbf_train import _config, _evaluation, _training
from mfcbf_train._checks import RunError
from mfcbf_train._experiment import experiment as _experiment

Settings = dict[str, float | str]


class Method(NamedTuple):
    """Each of the `stages` tries its settings on top of the best so far."""

    fixed: list[str]
    stages: list[dict[str, list[float | str]]]

    def tuned(self, cost: Callable[[Settings], float]) -> Settings:
        best: Settings = {}
        for stage in self.stages:
            trials = [best | {key: value} for key, values in stage.items() for value in values]
            so_far = [best] if best else []
            best = min(so_far + trials, key=cost)
        return best

    def overrides(self, settings: Settings, seed: int) -> list[str]:
        chosen = [f"{key}={_shown(value)}" for key, value in settings.items()]
        return [*self.fixed, *chosen, f"seed={seed}", f"evaluation.seed={seed}"]


def described(settings: Settings) -> str:
    return ", ".join(f"{key.partition('.')[2]} {_shown(value)}" for key, value in settings.items())


def _shown(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:.3g}"


def build(overrides: Sequence[str]) -> _experiment.Experiment:
    with hydra.initialize_config_module("mfcbf_train.configs", version_base="1.3"):
        config = _config.resolve(hydra.compose("config", [*overrides, "logger=csv"]), [])[0]
    torch.manual_seed(config["seed"])
    return _experiment.Experiment(config | {"logger": None})


class Training(NamedTuple):
    """What a training took."""

    steps: int = 0  # updates of the weights
    flown_steps: int = 0  # time steps of single swarms
    violations: int = 0  # those of them with a hard barrier's H below 0


def train(experiment: _experiment.Experiment) -> Training:
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    postponed = _PostponedBarriers()
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(_experiment, "rollout", postponed.rollout),
    ):
        trainer = _training.make_trainer(experiment, Path(folder), in_sweep=True)
        safety = _training.fit(experiment, trainer, None).safety
    violations = safety.violations + postponed.violations()
    return Training(trainer.global_step, safety.flown_steps, violations)


def score(folder: Path, overrides: Sequence[str]) -> dict[str, float]:
    """The held-out metrics, or an infinite cost alone if the training diverges.

    A job that `folder` holds is not run again.
    """
    file = folder / f"{hashlib.sha256(' '.join(overrides).encode()).hexdigest()[:16]}.json"
    if not file.exists():
        file.write_text(json.dumps({"overrides": overrides, **_metrics(build(overrides))}))
    return json.loads(file.read_text())


def _metrics(experiment: _experiment.Experiment) -> dict[str, float]:
    try:
        training = train(experiment) if list(experiment.parameters()) else Training()
    except RunError as error:
        if "is not finite" not in str(error):
            raise
        return {"cost": math.inf}
    counts = {f"training_{name}": count for name, count in training._asdict().items()}
    return _evaluation.evaluate(experiment)[0] | counts


class _PostponedBarriers:
    """Without the filter, nobody would spend training time on an H that no penalty reads.

    So such an H is 0 while the clock runs, and is worked out afterwards.
    """

    def __init__(self) -> None:
        self._violated: list[Callable[[], torch.Tensor]] = []

    def rollout(self, layer: mf.MFCBFLayer, *arguments: object, **options: object) -> mf.Trajectory:
        by_pairs = all(isinstance(each, mf.Separation | mf.Clearance) for each in layer.barriers)
        if options["filter"] != "off" or not by_pairs:
            return mf.rollout(layer, *arguments, **options)
        unwatched = copy.copy(layer)
        unwatched.barrier_values = functools.partial(self._postpone, layer)
        return mf.rollout(unwatched, *arguments, **options)

    def violations(self) -> int:
        return sum(int(violated().sum()) for violated in self._violated)

    def _postpone(
        self, layer: mf.MFCBFLayer, s: float, x: torch.Tensor, *arguments: object, **options: object
    ) -> torch.Tensor:
        states = x.detach()
        is_hard = [not barrier.soft for barrier in layer.barriers]

        def violated() -> torch.Tensor:
            values = layer.barrier_values(s, states, *arguments, **options)
            return (values[..., is_hard] < 0).any(-1)

        self._violated.append(violated)
        return x.new_zeros(*x.shape[:-2], len(layer.barriers))
