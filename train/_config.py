"""From Hydra's config to a checked, plain one, on top of a checkpoint's if there is one."""

from typing import Any, cast

from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf

from . import _checkpoints
from ._checks import checked_weight, flag, one_of, positive_integer, positive_number
from ._experiment import Config, RunError, blamed_on
from ._trust import refuse_foreign_code

# What the filter does while training, and while evaluating.
MODES = {
    "through": ("through", "through"),
    "detached": ("detached", "through"),
    "unfiltered": ("off", "through"),
    "penalty": ("off", "off"),
}
OBJECTIVES = (
    "cost", "min_barrier", "violations", "infeasible_steps", "active_fraction", "arrived_fraction",
)  # fmt: skip
_GROUPS = ("task", "policy", "dynamics", "barrier", "layer", "cost", "trainer")
# These belong to one invocation, so a checkpoint neither stores nor restores them.
UNSAVED = ("checkpoint", "trust_checkpoint", "logger")


def _seed(name: str, value: Any) -> None:
    if not isinstance(value, int) or value < 0:
        raise ValueError(f"{name} must be an integer of at least 0, got {value!r}")


def _optional_number(name: str, value: Any) -> None:
    if value is not None:
        positive_number(name, value)


_RULES: dict[str, Any] = {
    "seed": _seed,
    "mode": lambda name, value: one_of(name, value, tuple(MODES)),
    "objective": lambda name, value: one_of(name, value, OBJECTIVES),
    "trust_checkpoint": flag,
    "training.swarms": positive_integer,
    "training.lr": positive_number,
    "training.decay_steps": positive_integer,
    "training.correction_penalty": checked_weight,
    "training.barrier_penalty": checked_weight,
    "training.clip_agents": _optional_number,
    "training.clip_growth": _optional_number,
    "training.recompute": flag,
    "training.save_every": positive_integer,
    "evaluation.swarms": positive_integer,
    "evaluation.seed": _seed,
}


def resolve(composed: DictConfig, overrides: list[str]) -> tuple[Config, dict[str, Any] | None]:
    """The run's config, and the checkpoint that it names."""
    checkpoint = None
    with blamed_on("config"):
        config = cast(Config, OmegaConf.to_container(composed, resolve=True, throw_on_missing=True))
        flag("trust_checkpoint", config["trust_checkpoint"])
    if config["checkpoint"] is not None:
        checkpoint = _checkpoints.read(str(config["checkpoint"]))
        if not config["trust_checkpoint"]:
            refuse_foreign_code(checkpoint["config"], "trust_checkpoint=true")
        config = _overridden(checkpoint["config"], config, overrides)
    _check(config)
    return config, checkpoint


def _overridden(stored: Config, composed: Config, overrides: list[str]) -> Config:
    """The stored config, with what the command line sets taken from the composed one."""
    merged = OmegaConf.create(stored | {key: composed[key] for key in UNSAVED})
    source = OmegaConf.create(composed)
    parsed = OverridesParser.create().parse_overrides(overrides)
    # Whole groups first, so that single keys land on top of them.
    for override in sorted(parsed, key=lambda override: "." in override.key_or_group):
        key = override.key_or_group
        if key == "experiment":
            raise RunError(
                "experiment cannot be combined with checkpoint, which has its own config"
            )
        value = None if override.is_delete() else OmegaConf.select(source, key)
        missing = OmegaConf.select(merged, key, default=...) is ...
        if missing and not override.is_add() and key.split(".")[0] not in ("trainer", "logger"):
            raise RunError(f"{key} is not in the checkpoint's config; to add it, write +{key}=...")
        OmegaConf.update(merged, key, value, merge=False)
        # The layer follows the task's step, as it does in a config that is not yet resolved.
        if key in ("task", "task.dt") and merged.layer.dt is not None:
            follows = not any(other.key_or_group == "layer.dt" for other in parsed)
            merged.layer.dt = merged.task.dt if follows else composed["layer"]["dt"]
    return cast(Config, OmegaConf.to_container(merged))


def _check(config: Config) -> None:
    flat = {key: value for key, value in config.items() if key not in ("training", "evaluation")}
    for section in ("training", "evaluation"):
        flat |= {f"{section}.{key}": value for key, value in config[section].items()}
    known = {*_RULES, *_GROUPS, *UNSAVED}
    if unknown := sorted(flat.keys() - known):
        raise RunError(f"{unknown[0]} is not a config key; the keys are {', '.join(sorted(known))}")
    with blamed_on("config"):
        for key, rule in _RULES.items():
            rule(key, flat.get(key))
    if config["layer"].get("sharded"):
        raise RunError(
            "layer.sharded splits one swarm over processes, which the commands do not do; "
            "trainer=ddp gives each process its own swarms"
        )
