"""What learning adds to a `Navigator`, at a door and in a maze.

python -m benchmarks.navigators

Jobs that the folder holds are not run again.
"""

import argparse
import multiprocessing
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from . import jobs
from .harness import publish, table

TUNING_SEED, SEEDS = 10, range(200, 203)
SECONDS, SECONDS_OF_A_TRIAL = 300, 40
HEADER = ("task", "controller", "cost", "arrived", "collisions", "updates", "tuned to")

UNTRAINED = jobs.Method(
    ["policy=navigator", "policy.haste=1.5", "policy.groups=2", "policy.decades=4"],
    [
        {"layer.sidestep": ["false", "agents"]},
        {"policy.groups": ["null"]},
        {"policy.decades": [0, 2]},
        {"policy.haste": [1, 2]},
    ],
)
TRAINED = [
    "policy=brisk_navigator",
    "trainer.max_steps=100000",
    "training.decay_steps=100000",
    "training.validate_every=null",
    "training.swarms=8",
]
RATES = [{"training.lr": [0.003, 0.006, 0.012]}]
PENALTY = [
    "mode=penalty_filtered",
    "training.penalty_reach=1.5",
    "training.clip_agents=null",
    "training.clip_growth=null",
]
METHODS = {
    "untrained": UNTRAINED,
    "through the filter": jobs.Method(TRAINED, RATES),
    "the same, no learned priority": jobs.Method([*TRAINED, "policy.learns_priority=false"], RATES),
    "penalty, then filter": jobs.Method(
        [*TRAINED, *PENALTY], [{"training.barrier_penalty": [0.3, 1, 3]}]
    ),
}


class Row(NamedTuple):
    folder: Path
    task: str
    controller: str


def measured(row: Row) -> tuple[object, ...]:
    method = METHODS[row.controller]
    torch.set_num_threads(1)

    def score(settings: jobs.Settings, seed: int, seconds: int) -> dict[str, float]:
        common = [f"task={row.task}", "evaluation.swarms=48", f"training.seconds={seconds}"]
        return jobs.score(row.folder, [*common, *method.overrides(settings, seed)])

    best = method.tuned(lambda settings: score(settings, TUNING_SEED, SECONDS_OF_A_TRIAL)["cost"])
    runs = [score(best, seed, SECONDS) for seed in SEEDS]
    costs = [run["cost"] for run in runs]
    found = (
        row.task,
        row.controller,
        f"{np.mean(costs):.2f} ± {np.std(costs, ddof=1):.2f}",
        f"{np.mean([run['arrived_fraction'] for run in runs]):.1%}",
        sum(run["collisions"] for run in runs),
        round(np.mean([run["training_steps"] for run in runs])) or "–",
        jobs.described(best),
    )
    print(*found, sep=" | ", flush=True)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("multirun/navigators"))
    parser.add_argument("--processes", type=int, default=2)
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    wanted = [Row(arguments.folder, task, name) for task in ("door", "maze") for name in METHODS]
    with multiprocessing.get_context("spawn").Pool(arguments.processes) as pool:
        rows = pool.map(measured, wanted, chunksize=1)
    publish("navigation.md", "learning", table(HEADER, rows))


if __name__ == "__main__":
    main()
