"""Measurements of a shape: points on its boundary, or values of its support function."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from convexnet.errors import InputError
from convexnet.io.angles import by_angle, polar_angle
from convexnet.io.columns import (
    COORDINATES,
    DIRECTIONS,
    SUPPORT,
    WIDTH,
    ambiguous,
    chosen,
    directed,
    measured,
    named,
)
from convexnet.io.facets import Directed, is_damit, normalised
from convexnet.io.figures import flattened
from convexnet.io.formats.arrays import of_array
from convexnet.io.formats.catalogue import opened, read_source
from convexnet.io.formats.source import Cloud
from convexnet.io.planes import are_planes, read_planes
from convexnet.io.tables import Table, on_host
from convexnet.settings import Array, FilePath

HIGHEST_DIM = 12


class NotPoints(InputError):
    """A table seems to hold directions with a number each, and does not say which."""


def read_measurements(
    source: FilePath | Array,
    measurement: str | None = None,
    dim: int | None = None,
    columns: Sequence[Any] | None = None,
    decimal: str | None = None,
    skip_nan: bool = False,
) -> Cloud | Directed:
    """Read `points`, a `radius`, `support` value or `width` in each direction, or `planes`. None
    leaves it to the header and the numbers."""
    path, read = name_of(source), _read(source, decimal)
    found: Cloud | Directed
    if isinstance(read, Table):
        read.skip_nan = skip_nan
        found = _interpreted(read, measurement, dim, columns)
    elif columns or measurement not in (None, "points"):
        raise InputError(
            f"{path} holds {read.what}; leave out problem.columns and problem.measurement"
        )
    else:
        found = _finite(read, path, skip_nan)
    if isinstance(found, Cloud) and dim != 3:
        found = flattened(found)
    if dim not in (None, found[0].shape[1]):
        raise InputError(
            f"{path} holds {found[0].shape[1]}D data but problem.dim is {dim}; leave it out, "
            "or choose coordinates with problem.columns"
        )
    return found


def name_of(source: FilePath | Array) -> FilePath:
    return "the array" if isinstance(source, Array) else source


def _read(given: FilePath | Array, decimal: str | None) -> Table | Cloud:
    if isinstance(given, Array):
        return of_array(np.asarray(on_host(given)), name_of(given))
    source = opened(given, decimal)
    try:
        return read_source(source)
    except InputError:
        if not is_damit(source):
            raise
    raise InputError(f"{given} holds facet areas; use problem=minkowski problem.data={given}")


def _finite(cloud: Cloud, path: FilePath, skip_nan: bool) -> Cloud:
    good = np.isfinite(cloud.points).all(1)
    if good.all():
        return cloud
    if not skip_nan:
        raise InputError(
            f"{path}: vertex {good.argmin() + 1} is NaN or infinite ({np.count_nonzero(~good)} in "
            "all); correct or delete them, or set problem.skip_nan=true"
        )
    faces = cloud.faces if cloud.faces is None else cloud.faces[good[cloud.faces].all(1)]
    faces = (np.cumsum(good) - 1)[faces] if faces is not None and len(faces) else None
    note = f"{path}: left out {np.count_nonzero(~good)} point(s) with NaN"
    return Cloud(cloud.points[good], faces, [*cloud.notes, note], cloud.what)


def _interpreted(
    table: Table, measurement: str | None, dim: int | None, columns: Sequence[Any] | None
) -> Cloud | Directed:
    if measurement == "planes" or (not (measurement or columns) and are_planes(table)):
        return read_planes(table, columns)
    cartesian = max(len(named(table, names)) for names in (COORDINATES, DIRECTIONS)) > 1
    open_ = measurement == "radius" or not (measurement == "points" or (cartesian and not columns))
    if open_ and (found := by_angle(table, measurement, columns)):
        measurement, directions, values, layout = found
        if measurement == "radius":
            return Cloud(
                directions * values[:, None], None, table.notes, f"{len(values)} radii {layout}"
            )
        return _by_direction(Directed(directions, values, table.notes, f" {layout}"), measurement)
    if measurement == "radius":
        raise ambiguous(table, measured(table, 2), "the angles and the radius")
    said, measurement = measurement, measurement or _kind(table, dim, columns)
    if measurement != "points":
        return _directed(table, measurement, columns)
    used = chosen(table, columns) if columns else _coordinates(table, dim)
    if not 2 <= len(used) <= HIGHEST_DIM:
        raise ambiguous(table, used, f"2 to {HIGHEST_DIM} coordinates")
    points = table.take(used)
    if (
        not (said or columns or cartesian)
        and len(points) > 7
        and (np.diff(points[:, 0]) == 1).all()
    ):
        raise ambiguous(table, used, "coordinates, since the first one counts the rows")
    return Cloud(points, None, table.notes, f"{len(points)} points in {len(used)}D, from a table")


def _is_unit(table: Table, columns: Sequence[int], slack: float = 2e-3) -> bool:
    lengths = np.linalg.norm(table.values[:, list(columns)], axis=1)
    return bool(np.mean(np.abs(lengths - 1) < slack) > 0.9)


def _kind(table: Table, dim: int | None, choice: Sequence[Any] | None) -> str:
    plain = [names[-1:] for names in DIRECTIONS]
    directions = named(table, [names[:-1] for names in DIRECTIONS])
    coordinates = named(table, COORDINATES)
    if len(coordinates) >= 2 and not _is_unit(table, named(table, plain)):
        return "points"
    if len(directions) >= 2 or len(coordinates) >= 2:
        for kind, names in (("width", WIDTH), ("support", SUPPORT)):
            if named(table, [names]):
                return kind
        if coordinates:
            return "points"
    columns = chosen(table, choice) if choice else measured(table, 2)
    if len(columns) in (3, 4) and dim != len(columns) and _is_unit(table, columns[:-1]):
        raise NotPoints(
            f"{table.path} holds unit vectors and one more number; set problem.measurement=support "
            "if that is the support value in their direction, planes if they bound a polytope, "
            "or points"
        )
    return "points"


def _directed(table: Table, measurement: str, choice: Sequence[Any] | None) -> Directed:
    names = SUPPORT if measurement == "support" else WIDTH
    rows = directed(table, (measurement, *names), choice)
    if not np.allclose(np.linalg.norm(rows[:, :-1], axis=1), 1, atol=2e-2):
        table.notes.append(f"{table.path}: took each value for that of the unit direction")
    return _by_direction(normalised(table, rows), measurement)


def _by_direction(found: Directed, measurement: str) -> Directed:
    directions, values, notes, layout, _ = found
    if measurement == "support":
        return found._replace(what=f"{len(values)} support values{layout}")
    notes.append("widths leave a body open; this is the one that is symmetric about the origin")
    what = f"{len(values)} widths{layout}"
    return Directed(np.vstack([directions, -directions]), np.tile(values / 2, 2), notes, what)


def _coordinates(table: Table, dim: int | None) -> list[int]:
    by_name, columns = named(table, COORDINATES), measured(table, dim or 2)
    if len(by_name) >= 2:
        others = [column for column in columns if column not in by_name]
        if len(by_name) == 2 and len(others) == 1 and not dim:
            table.notes.append(
                f"{table.path}: took the data for plane, and left column {others[0] + 1} out; "
                "problem.columns chooses otherwise"
            )
        return by_name
    constant = [
        c for c in columns[3:] if np.nanmin(table.values[:, c]) == np.nanmax(table.values[:, c])
    ]
    used = [column for column in columns if column not in constant]
    every = measured(table, 3)
    if polar_angle(table, every):
        used = every[1:]
    elif dim:
        used = used[:dim]
    elif len(used) > 3 and _on_a_surface(table.take(used[:3])):
        used = used[:3]
    elif len(used) > 3 and not _on_a_surface(table.take(used)):
        raise ambiguous(table, columns, "the coordinates")
    if len(used) < table.values.shape[1]:
        listing = ", ".join(str(column + 1) for column in used)
        table.notes.append(
            f"{table.path}: took column(s) {listing} for the coordinates; "
            "problem.columns chooses others"
        )
    return used


def _on_a_surface(points: np.ndarray) -> bool:
    """Tell whether points stay near their hull. The shadow of a boundary is solid, so this tells
    a further coordinate from an extra column such as an intensity."""
    x = points[:: len(points) // 2000 + 1]
    x = np.linalg.svd(x - x.mean(0), full_matrices=False)[0]
    heights = x @ np.random.default_rng(0).standard_normal((x.shape[1], 500))
    return bool(np.quantile((heights / heights.max(0)).max(1), 0.05) > 0.68)


def refuse_degenerate(points: np.ndarray, path: FilePath, least: int) -> None:
    """Refuse fewer than `least` different points, or points that span no volume."""
    dim = points.shape[1]
    count = len(np.unique(points[:1000], axis=0))
    count = count if count >= least else len(np.unique(points, axis=0))
    if count < least:
        raise InputError(
            f"{path} holds only {count} different point(s), too few for a {dim}D shape; "
            f"give at least {least}"
        )
    extents = np.linalg.svd(points - points.mean(0), compute_uv=False)
    rounding = 1e-14 * np.abs(points).max() * np.sqrt(len(points))
    if not extents[-1] > max(2e-6 * extents[0], rounding):
        remedy = "give points all around the body"
        if dim == 3 and extents[1] > 2e-6 * extents[0]:
            remedy += ", or read them as a plane figure: fit them without problem.dim=3"
        raise InputError(f"{path}: the points are flat, so they enclose no volume; {remedy}")
