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
    ("z", "x3", "elevation", "elev", "height", "altitude", "alt", "depth", "rl"),
    ("w", "x4"),
    *((f"x{i}",) for i in range(5, 13)),
)
DIRECTIONS = tuple(
    (f"n{a}", f"normal{a}", f"u{a}", f"d{a}", f"direction{a}", f"n{i}", f"u{i}", a)
    for i, a in enumerate("xyzw", 1)
)
SUPPORT = ("h", "support", "supportvalue", "value", "offset", "distance")
WIDTH = ("width", "caliper", "calliper", "feret", "caliperwidth", "feretdiameter", "diameter")
_DEVIATION = ("sigma", "error", "σ", "err", "sd", "std", "stdev", "stderr", "uncertainty")
_AXIS_DEVIATION = re.compile(
    rf"(?:{'|'.join(_DEVIATION)}|s|e)[xyz]|[xyz](?:{'|'.join(_DEVIATION)})"
)
_LABELS = {"id", "index", "idx", "no", "nr", "label", "name", "time", "intensity", "class"}
_LABELS |= {"pointid", "unnamed0"}
_COLOURS = ((("r", "g", "b"), ("a", "alpha")), (("red", "green", "blue"), ("alpha",)))
"""Sets of names that mean a colour only if all are present, each with the names of its opacity."""
_ANGLES = {"angle", "theta", "phi", "θ", "φ", "azimuth", "lon", "longitude"}
_UNIT = re.compile(r"[(\[]\s*([^\W\d]+)\s*[)\]]\s*$|[_/ ](nm|[uµμ]m|mm|cm|dm|m|km|ft|px)\s*$")
_SPELLINGS = {"um": "µm", "μm": "µm", "micron": "µm", "microns": "µm", "pixels": "px"}


def key_of(name: str) -> str:
    """Reduce "Pos_X [mm]" to "x"."""
    words = re.findall(r"[^\W_]+", re.sub(r"[(\[/].*", "", name.lstrip("/").lower()))
    filler = {"pos", "position", "coord", "coordinate", "point", "points", "mm", "cm", "m", "km"}
    filler |= {"um", "µm", "μm", "nm", "px", "deg", "degree", "degrees", "rad", "radians"}
    return "".join([word for word in words if word not in filler] or words)


def named(table: Table, wanted: Names) -> list[int]:
    """Return the columns of the wanted names, up to the first that the header lacks."""
    keys = [key_of(name) for name in table.header or []]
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


def keys_of(table: Table) -> list[str]:
    return [key_of(name) for name in table.header or [""] * table.values.shape[1]]


def numeric(table: Table) -> list[int]:
    """Return the columns of numbers, among them those in which many cells are damaged."""
    return np.flatnonzero(np.isfinite(table.values).mean(0) > 0.15).tolist()


def is_whole(table: Table, column: int) -> bool:
    values = table.values[:, column]
    return not (values[np.isfinite(values)] % 1).any()


def is_unit(table: Table, columns: Sequence[int], slack: float = 2e-3) -> bool:
    """Tell whether these columns are a unit vector in over 90% of the rows."""
    lengths = np.linalg.norm(table.values[:, list(columns)], axis=1)
    return bool(np.mean(np.abs(lengths - 1) < slack) > 0.9)


def measured(table: Table, least: int) -> list[int]:
    """Return the columns that hold measurements, leaving out text, labels, row numbers, colours
    and standard deviations, as long as `least` remain."""
    keys = keys_of(table)
    columns = [column for column in numeric(table) if keys[column] not in _LABELS]
    for reason in (deviations_among, _named_colours, _counters, _unnamed_colours):
        dropped = reason(table, columns)
        if len(columns) - len(dropped) >= least:
            columns = [column for column in columns if column not in dropped]
    return columns


def deviations_among(table: Table, columns: Sequence[int]) -> list[int]:
    keys = keys_of(table)
    return [column for column in columns if keys[column] in _DEVIATION]


def _named_colours(table: Table, columns: Sequence[int]) -> list[int]:
    keys = keys_of(table)
    for colours, opacity in _COLOURS:
        if set(colours) <= set(keys):
            return [column for column in columns if keys[column] in (*colours, *opacity)]
    return []


def _counters(table: Table, columns: Sequence[int]) -> list[int]:
    """Return the first or the last column if it numbers the rows. One that skips numbers could as
    well be a sorted coordinate, unless three others remain."""
    keys, whole = keys_of(table), {column for column in columns if is_whole(table, column)}
    for column in (*columns[:1], *columns[-1:]):
        steps = np.diff(table.values[:, column])
        if column not in whole or keys[column] in _ANGLES:
            continue
        if (steps == 1).all() and (whole == {column} or len(steps) >= 8):
            return [column]
        if len(steps) >= 8 and (steps > 0).all() and len(columns) > 3:
            return [column]
    return []


def _unnamed_colours(table: Table, columns: Sequence[int]) -> list[int]:
    """Return the columns of a colour in a table without a header.

    Three or four last columns of bytes are a colour, unless all the table's numbers are small and
    whole, as the vertices of a polytope may be.
    """
    if table.header:
        return []
    for size in (4, 3):
        colours, others = list(columns[-size:]), columns[:-size]
        values = table.values[:, colours]
        if len(others) < size - 1 or not all(is_whole(table, column) for column in colours):
            continue
        lattice = all(is_whole(table, column) for column in others) and np.nanmax(values) < 64
        if (np.abs(values - 127.5) < 128).all() and not lattice:
            return colours
    return []


def with_deviations(table: Table, used: Sequence[int]) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the columns `used`, and each row's standard deviation if another column gives it."""
    rows, keys = table.take(used), keys_of(table)
    others = [column for column in numeric(table) if column not in used]
    found = deviations_among(table, others)
    header = table.header or []
    if not found:
        if names := [header[c] for c in others if _AXIS_DEVIATION.fullmatch(keys[c])]:
            table.notes.append(
                f"{table.path}: left {', '.join(names)} out; a fit is weighted only by one column "
                "sigma, which holds for all directions"
            )
        return rows, None
    name = header[found[0]]
    if len(found) > 1 or "%" in name or len(length_units(table, [used[-1], found[0]])) > 1:
        table.notes.append(
            f"{table.path}: left {', '.join(header[c] for c in found)} out; a fit is weighted "
            "only by one column sigma, in the unit of the data"
        )
        return rows, None
    return rows, table.values[:, found[0]]


def length_units(table: Table, columns: Sequence[int]) -> set[str]:
    """Return the units of length that these columns' names end in."""
    if not table.header:
        return set()
    found = (_UNIT.search(table.header[column].lower()) for column in columns)
    return {_SPELLINGS.get(name, name) for name in (unit[1] or unit[2] for unit in found if unit)}


def ambiguous(table: Table, columns: Sequence[int], what: str) -> InputError:
    listing = ", ".join(str(column + 1) for column in columns) or "none"
    return InputError(
        f"{table.path}: cannot tell which columns hold {what} (those with numbers: {listing}); "
        "add a header, or list them in order, counting from 1, as in 'problem.columns=[1,2,3]'"
    )


def inequalities(table: Table) -> list[int]:
    """Return the columns a1, a2, … and b of a system A x ≤ b, or none. They may begin with a0."""
    keys = keys_of(table)
    matrix = named(table, [(f"a{index}",) for index in range(0 if "a0" in keys else 1, 13)])
    bound = named(table, [("b", "rhs")]) if len(matrix) > 1 else []
    if not bound:
        return []
    for column, key in enumerate(keys):
        if key and key not in _LABELS and column not in matrix + bound:
            raise InputError(
                f"{table.path}: cannot tell what the column {key!r} means beside A x ≤ b; write "
                "every row as ≤, and delete that column"
            )
    return matrix + bound


def directed(table: Table, value_names: Sequence[str], choice: Sequence[Any] | None) -> list[int]:
    """Return the columns of the direction, and then that of the value."""
    what = f"the direction and the {value_names[0]}"
    value, direction = named(table, [value_names]), named(table, DIRECTIONS)
    if choice:
        columns = chosen(table, choice)
    elif inequalities(table):
        columns = inequalities(table)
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
    return columns
