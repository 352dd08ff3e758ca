"""Times training steps in a jam, here and at another commit: python -m benchmarks.jam COMMIT."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

import mfcbf_torch as mf

from .harness import DOCS, duration, table, timings

CASES = {"32 swarms of 24, forward and backward": (24, True), "32 swarms of 8, forward": (8, False)}
DT = 0.15


def jam(count: int, backward: bool) -> Callable[[], object]:
    """Double integrators that cross a circle, at the step when they meet in the middle."""
    torch.manual_seed(1)
    parts = mf.DoubleIntegrator(2), [mf.Separation(0.3)], mf.Box(-3, 3)
    layer = mf.MFCBFLayer(*parts, dt=DT, on_infeasible="ignore")
    angles = 2 * torch.pi * torch.arange(count) / count
    ring = max(1, 0.3 * count / torch.pi) * torch.stack([angles.cos(), angles.sin()], 1)
    starts = ring + 0.05 * torch.randn(32, count, 2)

    def nominal(x: torch.Tensor) -> torch.Tensor:
        offsets = -starts - x[..., :2]
        return 3 * (offsets / offsets.norm(dim=-1, keepdim=True).clamp_min(1) - x[..., 2:])

    x = torch.cat([starts, torch.zeros_like(starts)], -1)
    for _ in range(24):
        x = layer.dynamics.step(0.0, x, layer(0.0, x, nominal(x)), DT)
    inputs = x.requires_grad_(backward), nominal(x).detach().requires_grad_(backward)
    if backward:
        return lambda: torch.autograd.grad(layer(0.0, *inputs).square().sum(), inputs)
    return lambda: layer(0.0, *inputs)


def medians() -> list[float]:
    return [float(np.median(timings(jam(*case), 0, least=40))) for case in CASES.values()]


def with_package(folder: Path | str) -> list[float]:
    """`medians` in a process that imports the package from `folder`."""
    code = "from benchmarks.jam import medians; print(medians())"
    environment = os.environ | {"PYTHONPATH": str(DOCS.parent)}
    return json.loads(
        subprocess.check_output([sys.executable, "-c", code], cwd=folder, env=environment)
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    with tempfile.TemporaryDirectory() as other:
        command = ["git", "archive", parser.parse_args().commit, "mfcbf_torch"]
        archive = subprocess.check_output(command, cwd=DOCS.parent)
        subprocess.run(["tar", "-x", "-C", other], input=archive, check=True)
        turns = [[with_package(folder) for folder in (DOCS.parent, other)] for _ in range(3)]
    rows = [
        (name, duration(here), duration(there), f"{there / here:.1f}×")
        for name, here, there in zip(CASES, *np.median(turns, 0), strict=True)
    ]
    print(table(("work", "here", "there", "ratio"), rows))
