"""Training through the filter against the alternatives, at equal wall time and equal tuning.

python -m benchmarks.training [--tasks TASK ...] [--controllers NAME ...]

Jobs that the folder holds are not run again. Only the rows that are chosen are rewritten.
"""

import argparse
import math
import multiprocessing
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from . import jobs
from .harness import DOCS, publish, table
from .jobs import Method

FIRST_TUNING_SEED = 10
SEEDS = range(300, 305)
HEADER = (
    "task",
    "controller",
    "cost",
    "arrived (worst seed)",
    "collisions",
    "unsafe while learning",
    "updates",
    "tuned to",
)


class Setup(NamedTuple):
    """A task's time for one training, and where the searches start."""

    seconds: float
    lr: float
    penalty: float
    speed: float | None = None
    by_pairs: bool = True
    has_orca: bool = False
    has_navigator: bool = False
    learned_only: tuple[str, ...] = ()  # the task's keys that a plain controller would refuse
    swarms: tuple[int, int, int] = (4, 2, 8)  # in an update: the first choice, and two others
    lr_ratio: float = 2  # the other rates that are tried lie this factor below and above
    tuning_seeds: int = 1  # a trial scores their mean cost


# In any mode, its policy sometimes diverges at a rate of 0.02.
TRANSPORT = Setup(60, 0.01, 100, by_pairs=False, swarms=(1, 2, 4), lr_ratio=1.4)
# By the task's name, and any overrides of it.
TASKS = {
    "door": Setup(90, 0.012, 1, 1.0, has_orca=True, has_navigator=True),
    "circle_swap": Setup(25, 0.02, 1, 1.0, has_orca=True),
    "traffic": Setup(30, 0.02, 1, 1.0, has_orca=True),
    "obstacle": Setup(15, 0.04, 100, by_pairs=False),
    # High rates diverge on some seeds only, which a trial on one would miss.
    "leader": Setup(15, 0.02, 100, by_pairs=False, tuning_seeds=3),
    "formation": Setup(6, 0.04, 1),
    "crowd_apart": Setup(25, 0.01, 1, 2.0, learned_only=("policy.sight", "policy.far_sight")),
    "transport": TRANSPORT,
    "transport barrier=predator_capped": TRANSPORT,
}


def methods(setup: Setup) -> dict[str, Method]:
    """Each has five trials, and the penalty a sixth, since three go to its weight."""
    swarms, *other_swarms = setup.swarms
    trained = [
        f"training.seconds={setup.seconds}",
        f"training.lr={setup.lr}",
        "trainer.max_steps=100000",
        "training.decay_steps=100000",
        "training.validate_every=null",
        "training.clip_agents=null",
        f"training.swarms={swarms}",
    ]
    lower, higher = setup.lr / setup.lr_ratio, setup.lr * setup.lr_ratio
    rates = {"training.lr": [lower, setup.lr, higher]}
    usual = [rates, {"training.swarms": other_swarms}]
    weights = {"training.barrier_penalty": [setup.penalty * each for each in (0.3, 1, 3)]}
    reach = [f"training.penalty_reach={1.5 if setup.by_pairs else 'null'}"]
    second = {"training.penalty_reach": [1.2]}
    if not setup.by_pairs:
        second = {"training.swarms": [2 * swarms]}
    pace = {"policy.spare": [0.0, 0.2, 0.4]}
    if setup.speed:
        pace = {"policy.speed": [setup.speed * each for each in (0.75, 1, 2)]}
    unlearned = ["~policy", *(f"~{key}" for key in setup.learned_only)]
    plain = "training.penalty_reach=null"
    tamed = f"training.tame_gradients={setup.by_pairs}"  # wherever agents come into contact
    straight = "+policy={_target_:benchmarks.baselines.Straight,spare:0.2,speed:null,haste:1}"
    orca = "+policy={_target_:benchmarks.baselines.Orca,radius:0.16,horizon:1,veer:0}"
    found = {
        "through the filter": Method([*trained, plain, "mode=through", tamed], usual),
        "penalty, then filter": Method(
            [*trained, *reach, "mode=penalty_filtered"],
            [weights, second, {"training.lr": [lower, higher]}],
        ),
        "no filter, then filter": Method([*trained, plain, "mode=unfiltered"], usual),
        "straight, `sidestep`": Method(
            [*unlearned, straight, "layer.sidestep=true"], [pace, {"policy.haste": [1.5, 2]}]
        ),
    }
    if setup.has_orca:
        stages = [{"policy.veer": [0, 0.15, 0.4]}, {"policy.horizon": [0.5, 2]}]
        found["ORCA, then filter"] = Method([*unlearned, orca], stages)
    if setup.has_navigator:
        # One group goes first. On a fine grid, the cost's routes are as good as exact.
        fixed = [
            "policy=navigator",
            "policy.groups=2",
            "layer.sidestep=false",
            "+cost.time.cell=0.05",
        ]
        stages = [{"policy.haste": [1, 1.5, 2]}, {"policy.decades": [2, 4]}]
        found["routes and right of way"] = Method(fixed, stages)
    return found


def row(job: tuple[Path, str, str]) -> tuple[object, ...]:
    folder, task, name = job
    method = methods(TASKS[task])[name]
    torch.set_num_threads(1)
    problem = f"task={task}".split()

    def score(settings: jobs.Settings, seed: int) -> dict[str, float]:
        return jobs.score(folder, [*problem, *method.overrides(settings, seed)])

    def trial(settings: jobs.Settings) -> float:
        seeds = range(FIRST_TUNING_SEED, FIRST_TUNING_SEED + TASKS[task].tuning_seeds)
        return float(np.mean([score(settings, seed)["cost"] for seed in seeds]))

    best = method.tuned(trial)
    attempts = [score(best, seed) for seed in SEEDS]
    runs = [run for run in attempts if math.isfinite(run["cost"])]
    diverged = f", and {len(SEEDS) - len(runs)} diverged" if len(runs) < len(SEEDS) else ""
    costs, arrived, collisions, steps = (
        [run[key] for run in runs]
        for key in ("cost", "arrived_fraction", "collisions", "training_steps")
    )
    found = (
        task,
        name,
        f"{np.mean(costs):.3f} ± {np.std(costs, ddof=1):.3f}{diverged}",
        f"{np.mean(arrived):.1%} ({min(arrived):.1%})",
        "–" if None in collisions else sum(collisions),
        unsafe_while_learning(runs),
        round(np.mean(steps)) or "–",
        jobs.described(best),
    )
    print(*found, sep=" | ", flush=True)
    return found


def unsafe_while_learning(runs: list[dict[str, float]]) -> str:
    flown = sum(run["training_flown_steps"] for run in runs)
    violations = sum(run["training_violations"] for run in runs)
    if not flown:
        return "–"
    return f"{100 * violations / flown:.2g}%" if violations else "never"


def published() -> list[list[str]]:
    text = (DOCS / "results.md").read_text("utf-8").partition("<!-- comparison -->")[2]
    lines = text.partition("<!-- /comparison -->")[0].splitlines()
    return [line.strip("| ").split(" | ") for line in lines if line]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("multirun/comparison"))
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--controllers", nargs="+", help="by their names in the table")
    parser.add_argument("--processes", type=int, default=2)
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    wanted = [
        (arguments.folder, task, name)
        for task in arguments.tasks
        for name in methods(TASKS[task])
        if name in (arguments.controllers or [name])
    ]
    with multiprocessing.get_context("spawn").Pool(arguments.processes) as pool:
        new = list(pool.imap_unordered(row, wanted))
    latest = {(one[0], one[1]): one for one in [*published(), *new]}
    names = [(task, name) for task, setup in TASKS.items() for name in methods(setup)]
    rows = [latest[name] for name in names if name in latest]
    publish("results.md", "comparison", table(HEADER, rows))


if __name__ == "__main__":
    main()
