"""Facet normals and areas: DAMIT's layout, or a table nx, ny[, nz], area."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from convexnet.errors import InputError
from convexnet.io.columns import directed
from convexnet.io.dialect import detect, uncommented
from convexnet.io.formats.catalogue import opened, read_source, recognised
from convexnet.io.formats.source import AS_OBJECTS, Source
from convexnet.io.found import Directed
from convexnet.io.grouping import refuse_several
from convexnet.io.tables import Table
from convexnet.settings import FilePath


def read_facets(
    path: FilePath, columns: Sequence[Any] | None = None, decimal: str | None = None
) -> Directed:
    source = opened(path, decimal)
    table = recognised(source) or _damit(source) or read_source(source)
    if not isinstance(table, Table):
        raise InputError(f"{path} is no table, so it holds no facet areas; use problem=fit")
    if not columns:
        table.refuse_strays()
    refuse_several(table)
    rows = table.take(directed(table, ("area", "areas", "length", "facetarea", "a"), columns))
    if (rows[:, -1] < 0).any():
        line = table.rows[np.argmax(rows[:, -1] < 0)]
        raise InputError(f"{path}, line {line}: the area is negative; correct or delete the facet")
    return normalised(table, rows)._replace(what=f"{len(rows)} facets")


def normalised(
    table: Table, rows: np.ndarray, deviations: np.ndarray | None = None, offsets: bool = False
) -> Directed:
    """Scale the directions of rows (direction, value) to length 1. If the values are `offsets`, as
    b is in A x ≤ b, they are scaled with them."""
    lengths = np.linalg.norm(rows[:, :-1], axis=1)
    if not lengths.all():
        line = table.rows[np.argmin(lengths)]
        raise InputError(f"{table.path}, line {line}: the direction is zero; correct or delete it")
    if not np.allclose(lengths, 1, atol=2e-2):
        values = "their offsets with them, as in A x ≤ b" if offsets else "left the values alone"
        table.notes.append(f"{table.path}: scaled the directions to length 1, and {values}")
    divisors = lengths if offsets else 1.0
    found = Directed(rows[:, :-1] / lengths[:, None], rows[:, -1] / divisors, table.notes)
    return found if deviations is None else found._replace(deviations=deviations / divisors)


def is_damit(source: Source) -> bool:
    try:
        return _damit(source) is not None
    except InputError:
        return False


def _damit(source: Source) -> Table | None:
    """Read a count, then an area line and a normal line for each facet; None for another layout."""
    path, lines = source.path, [uncommented(line) for line in source.lines]
    dialect = detect(lines, path, source.decimal)
    filled = [(n, line.strip(" \t,;")) for n, line in enumerate(lines, 1) if line.strip(" \t,;")]
    widths = [len(dialect.cells(line)) for _, line in filled[:60]]
    if not len(widths) / 3 <= widths.count(1) <= 2 * len(widths) / 3:
        return None
    source.claim(AS_OBJECTS)
    rows = [(number, dialect.numbers(line)) for number, line in filled]
    first = next((i for i, (_, row) in enumerate(rows) if np.isfinite(row).all()), len(rows))
    notes = [f"{path}: took the first {first} line(s) for text, not data"] if first else []
    rows = rows[first:]
    if len(rows) < 4 or len(rows[0][1]) != 1:
        return None
    count = rows.pop(0)[1][0] if len(rows[1][1]) == 1 else len(rows) / 2
    dim = len(rows[1][1])
    for place, (number, row) in enumerate(rows):
        if len(row) != (1, dim)[place % 2] or not np.isfinite(row).all():
            expected = ("one area", f"a normal of {dim} numbers")[place % 2]
            if place < 3 and dim > 3:
                return None
            raise InputError(f"{path}, line {number}: expected {expected}; correct the line")
    if len(rows) != 2 * count or len(rows) % 2:
        raise InputError(
            f"{path} announces {count:g} facets but holds {len(rows) / 2:g}; "
            "it may be cut short, so copy it again or correct the count"
        )
    values = np.array([n + a for (_, a), (_, n) in zip(rows[::2], rows[1::2], strict=True)])
    header = [*("nx", "ny", "nz", "nw")[:dim], "area"]
    return Table(path, values, np.array([number for number, _ in rows[::2]]), header, notes)
