"""The checkpoint format: Lightning's, with a version and the config as plain containers."""

import os
import pickle
from pathlib import Path
from typing import Any

import torch

from mfcbf_torch import SafePolicy

from ._experiment import Experiment, RunError
from ._trust import leaves, refuse_foreign_code

FORMAT_VERSION = 1
_PREFIX = "experiment."


def load_policy(path: str | os.PathLike[str], trust: bool = False) -> SafePolicy:
    """The trained policy behind its layer, ready to call as `policy(s, x, others)`.

    Args:
        path: a checkpoint of `mfcbf-train`.
        trust: allow the checkpoint to name code from outside this project, which is then run.
    """
    try:
        checkpoint = read(path)
        if not trust:
            refuse_foreign_code(checkpoint["config"], "trust=True")
        # Building draws weights that are overwritten; keep that from the caller's generator.
        with torch.random.fork_rng(devices=[]):
            experiment = Experiment(checkpoint["config"])
        restore(experiment, checkpoint)
    except RunError as error:
        raise ValueError(str(error)) from error
    return experiment.layer.wrap(experiment.policy).eval()


def write(checkpoint: dict[str, Any], path: Path) -> None:
    """Whenever the process dies, `path` holds the old checkpoint or the new one, whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    try:
        with partial.open("wb") as file:
            torch.save(checkpoint, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    if not Path(path).is_file():
        raise RunError(f"checkpoint must be a file such as RUN/checkpoints/last.ckpt, got {path}")
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except (
        pickle.UnpicklingError,
        RuntimeError,
        OSError,
        EOFError,
        LookupError,
        ValueError,
    ) as error:
        raise RunError(f"checkpoint {path} is damaged, or holds more than plain data") from error
    version = checkpoint.get("format_version") if isinstance(checkpoint, dict) else None
    if version != FORMAT_VERSION:
        advice = "it is not from mfcbf-train" if version is None else "upgrade mfcbf-torch"
        raise RunError(
            f"checkpoint {path} must have format version {FORMAT_VERSION}, got {version}; {advice}"
        )
    # Saved configs are resolved. An interpolation could compute a `_target_` out of our sight.
    for key, value in leaves(checkpoint["config"]):
        if isinstance(value, str) and "${" in value:
            raise RunError(f"checkpoint {path} must hold no interpolation, got {key}={value!r}")
    return checkpoint


def restore(experiment: Experiment, checkpoint: dict[str, Any]) -> None:
    state = {key.removeprefix(_PREFIX): value for key, value in checkpoint["state_dict"].items()}
    if any(value.dtype == torch.float64 for value in state.values()):
        experiment.double()
    try:
        experiment.load_state_dict(state)
    except RuntimeError as error:
        raise RunError(
            f"checkpoint does not fit the configured policy and layer: {error}"
        ) from error
