"""PPO in VMAS's `navigation`, with and without the filter: python -m benchmarks.ppo."""

import multiprocessing

import numpy as np
import torch

from examples import vmas_ppo

from .harness import publish, table

# The example's settings were chosen on the seed 0.
SEEDS, ROUNDS, LAST = range(100, 103), 20, 3
HEADER = ("filter", "return, by seed", "collisions in training", "flagged agents")


def rounds(filtered: bool, seed: int) -> list[dict[str, float]]:
    torch.set_num_threads(1)
    return list(vmas_ppo.train(filtered, seed, ROUNDS))


def total(runs: list[list[dict[str, float]]], key: str) -> str:
    """A dash for what these runs do not count."""
    counts = [one[key] for run in runs for one in run if key in one]
    return f"{sum(counts):,}" if counts else "–"


if __name__ == "__main__":
    rows = []
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        found = pool.starmap(rounds, [(on, seed) for on in (True, False) for seed in SEEDS], 1)
    for name, runs in (("`SafetyTransform`", found[: len(SEEDS)]), ("none", found[len(SEEDS) :])):
        returns = (np.mean([each["return"] for each in run[-LAST:]]) for run in runs)
        totals = total(runs, "collisions"), total(runs, "unsafe")
        rows.append((name, ", ".join(f"{each:.2f}" for each in returns), *totals))
    publish("results.md", "ppo", table(HEADER, rows))
