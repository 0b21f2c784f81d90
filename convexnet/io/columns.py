"""Which columns of a table hold what: by the user's choice, by name, or by what they contain."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from convexnet.errors import InputError
from convexnet.io.tables import Table

Names = Sequence[Sequence[str]]
"""For each wanted column, the names that it may go by."""

COORDINATES = (
    ("x", "x1", "easting", "east"),
    ("y", "x2", "northing", "north"),
    ("z", "x3", "elevation", "height", "altitude"),
    ("w", "x4"),
    *((f"x{i}",) for i in range(5, 13)),
)
DIRECTIONS = tuple(
    (f"n{a}", f"normal{a}", f"u{a}", f"d{a}", f"direction{a}", f"n{i}", f"u{i}", a)
    for i, a in enumerate("xyzw", 1)
)
SUPPORT = ("h", "support", "supportvalue", "value", "offset", "distance")
WIDTH = ("width", "caliper", "calliper", "feret", "caliperwidth", "feretdiameter", "diameter")
_LABELS = {"id", "index", "idx", "no", "nr", "label", "name", "time", "intensity", "class"}
_LABELS |= {"r", "g", "b", "red", "green", "blue", "alpha", "pointid", "unnamed0"}
_ANGLES = {"angle", "theta", "phi", "θ", "φ", "azimuth", "lon", "longitude"}


def _key(name: str) -> str:
    """Reduce "Pos_X [mm]" to "x"."""
    words = re.findall(r"[^\W_]+", re.sub(r"[(\[/].*", "", name.lstrip("/").lower()))
    filler = {"pos", "position", "coord", "coordinate", "point", "points", "mm", "cm", "m", "km"}
    filler |= {"um", "µm", "μm", "nm", "px", "deg", "degree", "degrees", "rad", "radians"}
    return "".join([word for word in words if word not in filler] or words)


def named(table: Table, wanted: Names) -> list[int]:
    """Return the columns of the wanted names, up to the first that the header lacks."""
    keys = [_key(name) for name in table.header or []]
    columns = []
    for names in wanted:
        name = next((name for name in names if name in keys), None)
        if name is None:
            break
        if keys.count(name) > 1:
            raise InputError(f"{table.path} has two columns {name!r}; choose with problem.columns")
        columns.append(keys.index(name))
    return columns


def chosen(table: Table, choice: Sequence[Any]) -> list[int]:
    """Resolve `problem.columns`: names from the header, or numbers counted from 1."""
    names = [name.lower() for name in table.header or []]
    width, columns = table.values.shape[1], []
    for item in choice:
        if type(item) is int and 1 <= item <= width:
            columns.append(item - 1)
        elif str(item).lower() in names:
            columns.append(names.index(str(item).lower()))
        else:
            known = f" or one of {', '.join(names)}" if names else ""
            raise InputError(
                f"problem.columns: {table.path} has no column {item!r}; use 1 to {width}{known}"
            )
    if len(set(columns)) < len(columns):
        raise InputError("problem.columns names a column twice; name each once")
    return columns


def measured(table: Table, least: int, keep: Sequence[str] = ()) -> list[int]:
    """Return the columns that hold measurements, leaving out text, row numbers and colours."""
    values = table.values
    finite = np.isfinite(values)
    keys = [_key(name) for name in table.header or [""] * values.shape[1]]
    columns = [
        c
        for c in range(len(keys))
        if finite[:, c].mean() > 0.5 and keys[c] not in _LABELS - {*keep}
    ]
    whole = {c for c in columns if (values[finite[:, c], c] % 1 == 0).all()}
    for column in (*columns[:1], *columns[-1:]):
        if keys[column] in _ANGLES:
            continue
        steps = np.diff(values[:, column])
        lone = whole == {column} or len(steps) >= 8
        counts = (steps == 1).all() or (len(steps) >= 8 and (steps > 0).all())
        if len(columns) > least and column in whole and column in columns and lone and counts:
            columns.remove(column)
    for size in (4, 3):
        colours = columns[-size:]
        bytewise = set(colours) <= whole and (np.abs(values[:, colours] - 127.5) < 128).all()
        if len(columns) >= size + least + (size == 4) and bytewise:
            return columns[:-size]
    return columns


def ambiguous(table: Table, columns: Sequence[int], what: str) -> InputError:
    listing = ", ".join(str(column + 1) for column in columns) or "none"
    return InputError(
        f"{table.path}: cannot tell which columns hold {what} (those with numbers: {listing}); "
        "add a header, or list them in order, counting from 1, as in 'problem.columns=[1,2,3]'"
    )


def directed(table: Table, value_names: Sequence[str], choice: Sequence[Any] | None) -> np.ndarray:
    """Return rows (direction, value) from a table of unit vectors with one number each."""
    what = f"the direction and the {value_names[0]}"
    value, direction = named(table, [value_names]), named(table, DIRECTIONS)
    if choice:
        columns = chosen(table, choice)
    elif value and len(direction) >= 2:
        columns = direction + value
    else:
        columns = measured(table, 3)
        if len(columns) not in (3, 4):
            raise ambiguous(table, columns, what)
        lengths = [np.linalg.norm(table.take(part), axis=1) for part in (columns[:-1], columns[1:])]
        units = [np.allclose(length, 1, atol=2e-2) for length in lengths]
        if value and value[0] in columns:
            columns = [column for column in columns if column != value[0]] + value
        elif units == [False, True]:
            columns = columns[1:] + columns[:1]
            table.notes.append(f"{table.path}: took the first column for the {value_names[0]}")
    if len(columns) < 3:
        raise ambiguous(table, columns, what)
    return table.take(columns)
