"""Pick a table's columns by name and read them as numbers."""

import math
import re
from collections.abc import Sequence

import numpy as np

from .names import METRES, SECONDS, role_of, unit_of
from .table import NUMBER, Row, Table

_UNITS = {"x": METRES, "y": METRES, "z": METRES, "time": SECONDS}
_COULD_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def find_columns(
    table: Table, header: Row, used: Sequence[str], ignored: Sequence[str], expected: str
) -> dict[str, int]:
    """The column of each role in `used` that the header names.

    Any column that is neither used nor ignored is an error, which quotes `expected`.
    """
    roles = [role_of(name) for name in header.cells]
    if not header.cells[0] and _counts_rows(table):
        roles[0] = "index"  # pandas and R leave their index column unnamed.
    unknown = [
        name
        for name, role in zip(header.cells, roles, strict=True)
        if role not in (*used, *ignored)
    ]
    if unknown:
        raise table.error(
            header,
            f"unknown column(s) {', '.join(map(repr, unknown))}; expected {expected}. Rename or "
            "remove them, or start the line with '#' if it is a title",
        )
    columns: dict[str, int] = {}
    for column, role in enumerate(roles):
        if role in columns:
            first, second = header.cells[columns[role]], header.cells[column]
            raise table.error(header, f"{first!r} and {second!r} both name {role}; keep one")
        if role is not None and role in used:
            _check_unit(table, header, column, role)
            columns[role] = column
    return columns


def _counts_rows(table: Table) -> bool:
    cells = [row.cells[0] for row in table.rows]
    return all(cell.isdecimal() for cell in cells) and len(set(cells)) == len(cells)


def _check_unit(table: Table, header: Row, column: int, role: str) -> None:
    name = header.cells[column]
    unit = unit_of(name)
    if unit and unit not in _UNITS.get(role, (unit,)):
        raise table.error(
            header, f"column {name!r} is in {unit!r}; convert it to {_UNITS[role][0]!r}"
        )


def read_numbers(table: Table, columns: Sequence[int]) -> np.ndarray:
    """The given columns as finite float64 values, (rows, len(columns))."""
    cells = [(row, row.cells[column]) for row in table.rows for column in columns]
    values = [_to_number(table, row, cell) for row, cell in cells]
    _check_decimal_commas(table, cells)
    return np.array(values, dtype=np.float64).reshape(len(table.rows), len(columns))


def _to_number(table: Table, row: Row, cell: str) -> float:
    if NUMBER.fullmatch(cell) and math.isfinite(value := float(cell.replace(",", "."))):
        return value
    if not cell:
        raise table.error(row, f"{row.cells!r:.100} has an empty cell; fill it in")
    fix = "write a plain number such as -1234.5"
    if row is table.rows[0] and not table.header:
        fix += ", or start the line with '#' if it is a title"
    raise table.error(row, f"{cell!r:.60} is not a finite number; {fix}")


def _check_decimal_commas(table: Table, cells: list[tuple[Row, str]]) -> None:
    """Refuse commas that could as well group thousands."""
    commas = [(row, cell) for row, cell in cells if "," in cell]
    if not commas:
        return
    row, cell = commas[0]
    fix = "write decimal points and no thousands separators"
    for other_row, other in cells:
        if "." in other:
            raise table.error(
                row, f"{cell!r} has a comma but {other!r} on line {other_row.line} a point; {fix}"
            )
    if all(_COULD_BE_THOUSANDS.fullmatch(other) for _, other in commas):
        readings = f"{cell.replace(',', '.')} or {cell.replace(',', '')}"
        raise table.error(row, f"{cell!r} could mean {readings}; {fix}")
