"""The `LightningModule`: one step of training, and what a checkpoint holds."""

import math
import time
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from mfcbf_torch import InfeasibleError

from .._checkpoints import FORMAT_VERSION, Curve, Safety
from .._checks import RunError
from .._config import UNSAVED
from .._experiment import MODES, Experiment, seed_of
from .loss import fly_batch
from .safety import of_all_processes
from .saving import save_last
from .validation import Validation

# The learning rate ends at this share of its start, so that a run which is extended still learns.
_FINAL_LR_SHARE = 0.03
# Adam's usual 0.999 remembers 1,000 steps, and a run has a few hundred.
_ADAM_BETAS = (0.9, 0.99)


class SwarmModule(LightningModule):
    """Each step draws new episodes from (seed, step, rank), so a resumed run repeats exactly.

    Attributes:
        curve: (step, loss), from the run's first step on.
        safety: of the episodes of those steps, in all processes.
    """

    def __init__(self, experiment: Experiment) -> None:
        super().__init__()
        self.experiment = experiment
        self.settings = experiment.config["training"]
        self.validation = Validation(experiment)
        self.curve: Curve = []
        self.safety = Safety()
        self.last_loss = math.nan
        self._last_safety = Safety()
        self._started = math.nan
        self._budget_started: float | None = None

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), betas=_ADAM_BETAS)

    def on_train_start(self) -> None:
        self._started = time.monotonic()

    def training_step(self, _batch: Tensor) -> Tensor:
        self._set_learning_rate()
        try:
            terms, safety = fly_batch(self.experiment, self.global_step, self.global_rank)
        except (ValueError, InfeasibleError) as error:
            raise RunError(f"training stopped at step {self.global_step}: {error}") from error
        for name, value in terms.items():
            self._require_finite(f"the loss term {name!r}", value)
        loss = torch.stack(list(terms.values())).sum()
        # DDP needs every parameter in the graph, also that of a barrier which did not bind.
        loss = loss + sum(0 * parameter.sum() for parameter in self.parameters())
        self.last_loss = loss.item()
        self._last_safety = of_all_processes(safety, self.trainer.world_size)
        if self.logger is not None:
            self.log_dict({"loss": loss, **terms, **self._tracked_numbers()})
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for name, parameter in self.experiment.named_parameters():
            if parameter.grad is not None:
                self._require_finite(f"the gradient of {name}", parameter.grad)
        # Save here, where these weights have just given a finite loss and gradient.
        if self.validation.is_due(self.global_step):
            self.validation.run(self.trainer)
        if self.global_step % self.settings["save_every"] == 0:
            save_last(self.trainer)
        # Only now, since a run that resumes from that checkpoint flies this step again.
        self.curve.append((self.global_step, self.last_loss))
        self.safety = self.safety.joined(self._last_safety)

    def on_train_batch_end(self, *_arguments: object) -> None:
        if not self.settings.get("seconds"):
            return
        if self._budget_started is None:
            self._warm_up()
            self._budget_started = time.monotonic()
        if self._agreed_time_spent() >= 1:
            self.trainer.should_stop = True

    def on_save_checkpoint(self, checkpoint: dict[str, object]) -> None:
        config = self.experiment.config
        checkpoint["format_version"] = FORMAT_VERSION
        checkpoint["config"] = {key: config[key] for key in config if key not in UNSAVED}
        checkpoint["curve"] = self.curve
        checkpoint["validation"] = self.validation.curve
        checkpoint["safety"] = self.safety.stored()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.curve = list(checkpoint["curve"])
        self.validation.curve = [(step, score) for step, score in checkpoint["validation"]]
        self.safety = Safety(**checkpoint["safety"])

    def time_spent(self) -> float:
        """The share of `training.seconds` that is used. They start when all is compiled."""
        if self._budget_started is None:
            return 0.0
        return (time.monotonic() - self._budget_started) / self.settings["seconds"]

    def _warm_up(self) -> None:
        """Agents may first meet late in a run, and compiling then would use up its seconds."""
        config = self.experiment.config
        if MODES[config["mode"]].training_filter != "off":
            seed = seed_of(config["seed"], self.global_step, self.global_rank)
            self.experiment.warm_up(self.experiment.draw(1, seed))

    def _tracked_numbers(self) -> dict[str, float]:
        """With running totals, which miss no violation when `log_every_n_steps` skips steps."""
        so_far = self.safety.joined(self._last_safety)
        numbers = self._last_safety.metrics("train/") | so_far.metrics("total/")
        numbers["train/seconds"] = time.monotonic() - self._started
        return {name: float(value) for name, value in numbers.items()}

    def _agreed_time_spent(self) -> float:
        """By the first process's clock, so that all take the same rate and stop together."""
        return self.trainer.strategy.broadcast(self.time_spent())

    def _set_learning_rate(self) -> None:
        """A cosine decay. It does not depend on max_steps, so that a run can be extended."""
        progress = self.global_step / self.settings["decay_steps"]
        if self.settings.get("seconds"):
            progress = max(progress, self._agreed_time_spent())
        cosine = (1 + math.cos(math.pi * min(progress, 1))) / 2
        share = _FINAL_LR_SHARE + (1 - _FINAL_LR_SHARE) * cosine
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = share * self.settings["lr"]

    def _require_finite(self, what: str, values: Tensor) -> None:
        if not values.isfinite().all():
            raise RunError(f"training stopped at step {self.global_step}: {what} is not finite")
