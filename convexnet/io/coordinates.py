"""Which columns of a table of points are the coordinates. One is left out only for a reason."""

from __future__ import annotations

import numpy as np

from convexnet.errors import InputError
from convexnet.io.angles import polar_angle
from convexnet.io.columns import (
    COORDINATES,
    DIRECTIONS,
    ambiguous,
    deviations_among,
    is_unit,
    is_whole,
    keys_of,
    length_units,
    measured,
    named,
    numeric,
)
from convexnet.io.grouping import looks_like_an_id
from convexnet.io.tables import Table

_FEWEST_FOR_A_SURFACE = 50
"""It takes this many different points to show whether they lie on a surface."""


def coordinates(table: Table, dim: int | None, said: bool) -> list[int]:
    """Return the coordinates' columns. `said` is whether the user has said that the rows are
    points."""
    by_name = named(table, COORDINATES)
    if len(by_name) >= 2:
        used = _by_name(table, by_name, dim)
    else:
        used = _by_content(table, dim, said)
        if len(used) + len(deviations_among(table, numeric(table))) < table.values.shape[1]:
            listing = ", ".join(str(column + 1) for column in used)
            table.notes.append(
                f"{table.path}: took column(s) {listing} for the coordinates; "
                "problem.columns chooses others"
            )
    if len(units := length_units(table, used)) > 1:
        raise InputError(
            f"{table.path} gives its coordinates in {' and '.join(sorted(units))}; convert them "
            "to one unit, or take the numbers as they are by naming them with problem.columns"
        )
    return used


def _by_name(table: Table, columns: list[int], dim: int | None) -> list[int]:
    keys, every = keys_of(table), measured(table, 2)
    if {"x1", "y1"} <= set(keys):
        raise ambiguous(table, every, "the coordinates, since each row has several points")
    others = [column for column in every if column not in columns]
    if len(columns) == 2 and others and not dim and not _are_normals(table, others):
        listing = ", ".join(str(column + 1) for column in others)
        table.notes.append(
            f"{table.path}: took the data for plane, and left column {listing} out; "
            "problem.columns chooses otherwise"
        )
    return columns


def _by_content(table: Table, dim: int | None, said: bool) -> list[int]:
    every = measured(table, 3)
    if polar_angle(table, every):
        return every[1:]
    columns = measured(table, dim or 2)
    if not (said or dim):
        _refuse_numbers_of_rows(table, columns)
    used = columns[:3] + [c for c in columns[3:] if _varies(table, c)]
    if dim:
        return used[:dim]
    normals = named(table, [names[:-1] for names in DIRECTIONS])
    if len(used) == 2 * len(normals) and _are_normals(table, normals):
        return [column for column in used if column not in normals]
    for size in (3, 2):
        if len(used) == 2 * size and _are_normals(table, used[size:]):
            return used[:size]
    if len(used) <= 3:
        return used
    first, whole = table.take(used[:3]), table.take(used)
    if _on_a_surface(first):
        # One further number, such as an intensity, is usual in a scan without a header.
        if (
            len(used) == 4
            and not table.header
            and len(np.unique(first[:5000], axis=0)) >= _FEWEST_FOR_A_SURFACE
        ):
            return used[:3]
    elif _on_a_surface(whole):
        return used
    raise ambiguous(table, columns, f"the coordinates, or whether all {len(used)} are")


def _refuse_numbers_of_rows(table: Table, columns: list[int]) -> None:
    """Refuse a first column of whole numbers that may count the rows or the objects. A last one is
    more often the height of a slice, and gets only a note."""
    if len(columns) < 2:
        return
    first = table.values[:, columns[0]]
    if len(first) > 7 and is_whole(table, columns[0]) and (np.diff(first) == 1).all():
        raise ambiguous(table, columns, "coordinates, since the first one counts the rows")
    if len(columns) == 2:
        return
    ids = [column for column in (columns[0], columns[-1]) if looks_like_an_id(table, column)]
    if columns[0] in ids and not any(is_whole(table, column) for column in columns[1:]):
        raise ambiguous(table, columns, "coordinates, since the first one may be an id of objects")
    if ids:
        table.notes.append(
            f"{table.path}: took column {ids[0] + 1} for a coordinate; if it tells objects apart, "
            "name it id in a header"
        )


def _varies(table: Table, column: int) -> bool:
    return bool(np.nanmin(table.values[:, column]) < np.nanmax(table.values[:, column]))


def _are_normals(table: Table, columns: list[int]) -> bool:
    return len(columns) > 1 and is_unit(table, columns)


def _on_a_surface(points: np.ndarray) -> bool:
    """Tell whether points stay near their hull. The shadow of a boundary is solid, so this tells
    a further coordinate from an extra column such as an intensity."""
    x = points[:: len(points) // 2000 + 1]
    x = np.linalg.svd(x - x.mean(0), full_matrices=False)[0]
    heights = x @ np.random.default_rng(0).standard_normal((x.shape[1], 500))
    return bool(np.quantile((heights / heights.max(0)).max(1), 0.05) > 0.68)
