"""Timing, and writing results into the docs."""

import re
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np

DOCS = Path(__file__).parents[1] / "docs"
TURNS = 5


def timings(work: Callable[[], object], seconds: float, least: int = 1) -> list[float]:
    """The durations of repeated calls, for about `seconds`."""
    durations: list[float] = []
    while len(durations) < least or sum(durations) < seconds:
        start = time.perf_counter()
        work()
        durations.append(time.perf_counter() - start)
    return durations


def race(contenders: dict[str, Callable[[], object]], seconds: float = 1.5) -> dict[str, float]:
    """Median warm times. Contenders take turns, so that a busy spell hits them all."""
    first = {name: timings(work, 0) for name, work in contenders.items()}
    # Warming up makes no difference to a call this long, so it is not repeated.
    slow = {name: times for name, times in first.items() if times[0] > 20}
    durations = {name: slow.get(name, []) for name in contenders}
    for _ in range(TURNS):
        for name, work in contenders.items():
            durations[name] += [] if name in slow else timings(work, seconds / TURNS)
    return {name: float(np.median(times)) for name, times in durations.items()}


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def publish(page: str, name: str, text: str) -> None:
    """Print `text`, and put it between the markers called `name` in a docs page."""
    print(f"\n{name}\n{text}", flush=True)
    path = DOCS / page
    section = re.compile(f"(<!-- {name} -->\n).*?(<!-- /{name} -->)", re.DOTALL)
    updated, count = section.subn(
        lambda match: f"{match[1]}{text}\n{match[2]}", path.read_text("utf-8")
    )
    if count != 1:
        raise ValueError(f"{path} must hold the markers <!-- {name} --> once, got {count}")
    path.write_text(updated, "utf-8")
