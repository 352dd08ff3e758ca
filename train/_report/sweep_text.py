"""A sweep as a Markdown table and as CSV."""

import csv
import re
from pathlib import Path

from .summary import format_number
from .sweep_jobs import Group, Job, as_number, metric_names

USUAL_METRICS = (
    "cost",
    "arrived_fraction",
    "violations",
    "infeasible_steps",
    "active_fraction",
    "min_barrier",
)

DISTANCES = {"pair": "closest agents", "other": "closest to others"}

# An underscore inside a word is plain text already, and reads better unescaped in a terminal.
MARKUP = re.compile(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])")


def markdown(groups: list[Group], metric: str) -> str:
    metrics = list(dict.fromkeys([*USUAL_METRICS, metric]))
    header = [*groups[0].settings, "runs", *metrics]
    rows = [
        [*group.settings.values(), _runs(group), *(_spread(group, name) for name in metrics)]
        for group in groups
    ]
    notes = ["Mean ± sample standard deviation over the finished runs."]
    for kind, title in DISTANCES.items():
        if any(group.values(f"closest_{kind}") for group in groups):
            header.append(title)
            for row, group in zip(rows, groups, strict=True):
                row.append(_closest(group, kind))
    if header[-1] in DISTANCES.values():
        notes.append(
            "Distances are the least of any run. No violations means that the hard barriers held, "
            "and says nothing of a distance that was not protected."
        )
    parts = [_table(header, rows), " ".join(notes)]
    if missing := [job for group in groups for job in group.jobs if job.state != "finished"]:
        header = ["job", "overrides", "state", "cause"]
        parts += ["Jobs with no result:", _table(header, [_explain(job) for job in missing])]
    return "\n\n".join(parts) + "\n"


def write_csv(path: Path, groups: list[Group]) -> None:
    jobs = [job for group in groups for job in group.jobs]
    keys = list(dict.fromkeys(key for job in jobs for key in job.overrides))
    metrics = metric_names(groups)
    taken = {"job", "state", "cause", *metrics}
    key_columns = [f"override:{key}" if key in taken else key for key in keys]
    rows: list[list] = [["job", "state", *key_columns, *metrics, "cause"]]
    for job in jobs:
        settings, values = map(job.overrides.get, keys), map(job.metrics.get, metrics)
        rows.append([job.name, job.state, *settings, *values, job.cause])
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(map(_without_formula, row) for row in rows)


def _runs(group: Group) -> str:
    finished, total = len(group.finished), len(group.jobs)
    return str(total) if finished == total else f"{finished} of {total}"


def _spread(group: Group, metric: str) -> str:
    text = format_number(group.mean(metric))
    if (deviation := group.deviation(metric)) is not None:
        text += f" ± {format_number(float(f'{deviation:.2g}'))}"
    if 0 < (count := len(group.values(metric))) < len(group.finished):
        text += f" (n = {count})"
    return text


def _closest(group: Group, kind: str) -> str:
    least, key = min(group.values(f"closest_{kind}"), default=None), f"protected_{kind}"
    # Runs of earlier versions do not say what was protected.
    if least is None or any(key not in job.metrics for job in group.finished):
        return format_number(least)
    if len(kept := group.values(key)) < len(group.finished):
        return f"{format_number(least)} (not protected)"
    state = "required" if least >= min(kept) else "broken, required"
    return f"{format_number(least)} ({state} {format_number(min(kept))})"


def _explain(job: Job) -> list[str]:
    overrides = " ".join(f"{key}={value}" for key, value in job.overrides.items())
    return [job.name, overrides, job.state, job.cause]


def _table(header: list[str], rows: list[list[str]]) -> str:
    """Padded, so that the same text reads well in a terminal."""
    cells = [[_without_markup(cell) for cell in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells)


def _without_markup(text: str) -> str:
    one_line = "".join(character if character.isprintable() else " " for character in text)
    return MARKUP.sub(r"\\\g<0>", one_line)


def _without_formula(cell: str | float | None) -> str | float | None:
    """Quote text that a spreadsheet would run; negative numbers stay numbers."""
    if not isinstance(cell, str) or as_number(cell) is not None:
        return cell
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
