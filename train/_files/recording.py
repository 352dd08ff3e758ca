"""Read recorded pedestrians."""

import math
from decimal import Decimal
from pathlib import Path

import numpy as np

from .columns import find_columns, read_numbers
from .table import NUMBER, Table, read_table
from .tracks import Tracks

_ORDER = ("frame", "id", "x", "y")


def read_tracks(path: str | Path, seconds_per_frame: float) -> Tracks:
    """Read rows of `frame id x y`, or a table whose header names those columns.

    Frame f is at f * seconds_per_frame seconds. Raises ValueError, naming the place and the
    cause, if the file is damaged or ambiguous.
    """
    if not 0 < seconds_per_frame < math.inf:
        raise ValueError(f"seconds_per_frame must be positive and finite, got {seconds_per_frame}")
    table = read_table(Path(path).expanduser())
    columns = _named_columns(table, seconds_per_frame)
    clock = columns.get("frame", columns.get("time", 0))
    values = read_numbers(table, [clock, columns["x"], columns["y"]])
    frames, positions = values[:, 0], values[:, 1:]
    if "frame" in columns:
        _check_whole_frames(table, frames, clock)
    people = _number_people(table, columns["id"])
    _check_duplicates(table, frames, people, clock, columns["id"])
    if len(set(people)) == len(people):
        raise ValueError(
            f"{table.path}: no id appears twice, so there are no tracks; check that the columns "
            "are frame, id, x, y and that a person keeps their id"
        )
    return Tracks.from_samples(frames * seconds_per_frame, np.array(people), positions)


def _named_columns(table: Table, seconds_per_frame: float) -> dict[str, int]:
    """The columns of id, x, y, and of frame or time."""
    expected = ", ".join(_ORDER)
    header = table.header
    if header is None:
        if table.width != len(_ORDER):
            first = table.rows[0]
            raise table.error(
                first, f"{first.cells!r:.100} has {table.width} value(s); expected {expected}"
            )
        return {role: column for column, role in enumerate(_ORDER)}
    ignored = ("index", "note", "velocity")
    columns = find_columns(table, header, (*_ORDER, "time"), ignored, expected)
    timed = "time" in columns and "frame" not in columns
    if missing := [role for role in _ORDER[1 if timed else 0 :] if role not in columns]:
        raise table.error(header, f"the header {header.cells} lacks {', '.join(missing)}")
    if timed and seconds_per_frame != 1:
        raise table.error(
            header,
            f"column {header.cells[columns['time']]!r} could hold seconds or frames; set "
            "seconds_per_frame=1 if it holds seconds, or else rename it to 'frame'",
        )
    return columns


def _check_whole_frames(table: Table, frames: np.ndarray, column: int) -> None:
    for index in np.flatnonzero(frames != np.round(frames)):
        row = table.rows[index]
        raise table.error(
            row,
            f"frame {row.cells[column]!r} is not a whole number; check the column order, or "
            "name the column 'time' in a header if it holds seconds",
        )


def _number_people(table: Table, column: int) -> list[int]:
    """Each row's person, numbered in order of id so that the order of rows does not matter."""
    cells = [row.cells[column] for row in table.rows]
    # A stray word among numeric ids is damage; taking it for a name would invent a person.
    named = table.header is not None and not any(NUMBER.fullmatch(cell) for cell in cells)
    ids = [cell if named else _whole_number(cell) for cell in cells]
    for row, cell, person in zip(table.rows, cells, ids, strict=True):
        if person in (None, ""):
            raise table.error(
                row, f"bad id {cell!r:.60}; use whole numbers, or names throughout under a header"
            )
    numbers = {person: number for number, person in enumerate(np.unique(np.array(ids, object)))}
    return [numbers[person] for person in ids]


def _whole_number(cell: str) -> Decimal | None:
    """`7` and `7.0` are one id. Decimal keeps long ids apart that floats would merge."""
    if not NUMBER.fullmatch(cell):
        return None
    value = Decimal(cell.replace(",", "."))
    return value if value == value.to_integral_value() else None


def _check_duplicates(
    table: Table, frames: np.ndarray, people: list[int], frame_column: int, id_column: int
) -> None:
    lines: dict[tuple[float, int], int] = {}
    for row, frame, person in zip(table.rows, frames.tolist(), people, strict=True):
        first = lines.setdefault((frame, person), row.line)
        if first != row.line:
            raise table.error(
                row,
                f"id {row.cells[id_column]} in frame {row.cells[frame_column]} is already on "
                f"line {first}; keep one of the two rows",
            )
