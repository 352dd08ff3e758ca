"""Every task × training mode × 3 seeds, and a policy on 100 times the agents that it trained on.

python -m benchmarks.training
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

from mfcbf_train._report.sweep import Group, read_groups

from .harness import publish, table

TASKS = ("obstacle", "leader", "formation", "circle", "crowd")
MODES = ("through", "detached", "unfiltered", "penalty")
METRICS = {"cost": ".3g", "arrived_fraction": ".1%", "violations": ".1f", "infeasible_steps": ".1f"}


def run(command: str, *arguments: str) -> None:
    subprocess.run([Path(sys.executable).with_name(command), *arguments], check=True)


def sweep(command: str, folder: Path, *arguments: str) -> dict[tuple[str, str], Group]:
    """Finished groups by (task, mode). A folder that exists is read, not run again."""
    if not folder.exists():
        common = (f"task={','.join(TASKS)}", "seed=0,1,2", "evaluation.seed=${seed}")
        run(
            command, "-m", "hydra/launcher=joblib", f"hydra.sweep.dir={folder}", *arguments, *common
        )
    return {(g.settings["task"], g.settings.get("mode", "")): g for g in read_groups(folder)}


def spread(group: Group, metric: str) -> str:
    return f"{group.mean(metric):{METRICS[metric]}} ± {group.deviation(metric):{METRICS[metric]}}"


def comparison(
    trained: dict[tuple[str, str], Group], straight: dict[tuple[str, str], Group]
) -> str:
    rows = []
    for task in TASKS:
        groups = {mode: trained[task, mode] for mode in MODES} | {
            "straight, filtered": straight[task, ""]
        }
        rows += [(task, name, *(spread(g, m) for m in METRICS)) for name, g in groups.items()]
    return table(("task", "controller", "cost", "arrived", "violations", "infeasible steps"), rows)


def transfer(folder: Path) -> str:
    rows = []
    for agents in (50, 5000):
        # The sweep's first job is obstacle, through, seed 0.
        checkpoint, output = (
            folder / "trained/0/checkpoints/last.ckpt",
            folder / f"transfer{agents}",
        )
        run(
            "mfcbf-eval",
            f"checkpoint={checkpoint}",
            f"task.num_agents={agents}",
            f"hydra.run.dir={output}",
        )
        metrics = json.loads((output / "metrics.json").read_text())
        rows.append(
            (f"{agents:,}", *(f"{metrics[name]:{style}}" for name, style in METRICS.items()))
        )
    return table(("agents", "cost per agent", "arrived", "violations", "infeasible steps"), rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("multirun/comparison"))
    folder = parser.parse_args().folder.absolute()
    trained = sweep("mfcbf-train", folder / "trained", f"mode={','.join(MODES)}")
    straight = sweep("mfcbf-eval", folder / "straight", "policy=straight")
    publish("results.md", "comparison", comparison(trained, straight))
    publish("results.md", "transfer", transfer(folder))
