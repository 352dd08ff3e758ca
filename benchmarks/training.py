"""Every task × way of training × 3 seeds, and a policy on 100 times the agents that it trained on.

python -m benchmarks.training [--tasks TASK ...]

Finished sweeps in the folder are not run again. The tables are published once it holds all tasks.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

from mfcbf_train._report.sweep_jobs import Group, read_groups

from .harness import publish, table

TASKS = ("obstacle", "leader", "formation", "circle", "crowd")
MODES = ("through", "unfiltered", "penalty")
SEEDS = (0, 1, 2)
SWEEPS = ("trained", "penalty_filtered", "straight")
METRICS = {"cost": ".3g", "arrived_fraction": ".1%", "violations": ".1f", "infeasible_steps": ".1f"}


def run(command: str, *arguments: str) -> None:
    subprocess.run([Path(sys.executable).with_name(command), *arguments], check=True)


def sweep(command: str, folder: Path, jobs: int, *arguments: str) -> list[Group]:
    """A folder that exists is read, not run again."""
    if not folder.exists():
        run(command, "-m", "hydra/launcher=joblib", f"hydra.sweep.dir={folder}", *arguments)
    groups = read_groups(folder)
    if (finished := sum(len(group.finished) for group in groups)) != jobs:
        raise SystemExit(f"{folder} must hold {jobs} finished jobs, got {finished}; delete it")
    return groups


def checkpoint(folder: Path, mode: str, seed: int) -> Path:
    """Hydra numbers the jobs by mode, and then by seed."""
    job = MODES.index(mode) * len(SEEDS) + SEEDS.index(seed)
    return folder / "trained" / str(job) / "checkpoints" / "last.ckpt"


def controllers(task: str, folder: Path) -> dict[str, Group]:
    """One task's rows, from the sweeps in its folder."""
    count, (training, refiltered, fixed) = len(SEEDS), (folder / name for name in SWEEPS)
    common = (f"task={task}", f"seed={','.join(map(str, SEEDS))}", "evaluation.seed=${seed}")
    groups = sweep("mfcbf-train", training, count * len(MODES), f"mode={','.join(MODES)}", *common)
    trained = {group.settings["mode"]: group for group in groups}
    files = ",".join(str(checkpoint(folder, "penalty", seed)) for seed in SEEDS)
    filtered = sweep("mfcbf-eval", refiltered, count, f"checkpoint={files}", "mode=through")
    (straight,) = sweep("mfcbf-eval", fixed, count, "policy=straight", *common)
    return {
        "through": trained["through"],
        "penalty, then filtered": Group({}, [job for group in filtered for job in group.jobs]),
        "unfiltered, then filtered": trained["unfiltered"],
        "penalty, no filter": trained["penalty"],
        "straight, filtered": straight,
    }


def spread(group: Group, metric: str) -> str:
    return f"{group.mean(metric):{METRICS[metric]}} ± {group.deviation(metric):{METRICS[metric]}}"


def comparison(tasks: dict[str, dict[str, Group]]) -> str:
    rows = [
        (task, name, *(spread(group, metric) for metric in METRICS))
        for task, groups in tasks.items()
        for name, group in groups.items()
    ]
    return table(("task", "controller", "cost", "arrived", "violations", "infeasible steps"), rows)


def transfer(folder: Path) -> str:
    rows = []
    for agents in (50, 5000):
        output = folder / f"transfer{agents}"
        if not (output / "metrics.json").exists():
            source = f"checkpoint={checkpoint(folder, 'through', 0)}"
            run("mfcbf-eval", source, f"task.num_agents={agents}", f"hydra.run.dir={output}")
        metrics = json.loads((output / "metrics.json").read_text())
        rows.append(
            (f"{agents:,}", *(f"{metrics[name]:{style}}" for name, style in METRICS.items()))
        )
    return table(("agents", "cost per agent", "arrived", "violations", "infeasible steps"), rows)


def is_finished(folder: Path) -> bool:
    """The last of a task's sweeps starts only when the others have finished."""
    return len(list((folder / SWEEPS[-1]).glob("*/metrics.json"))) == len(SEEDS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("multirun/comparison"))
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=TASKS, help="those to run")
    arguments = parser.parse_args()
    folder = arguments.folder.absolute()
    tasks = {
        task: controllers(task, folder / task)
        for task in TASKS
        if task in arguments.tasks or is_finished(folder / task)
    }
    if missing := [task for task in TASKS if task not in tasks]:
        print(f"\n{comparison(tasks)}\n\nTo publish, run --tasks {' '.join(missing)}")
        return
    publish("results.md", "comparison", comparison(tasks))
    publish("results.md", "transfer", transfer(folder / "obstacle"))


if __name__ == "__main__":
    main()
