"""Measurements of a shape: points on its boundary, or values of its support function."""

import io
import logging
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from convexnet.errors import InputError
from convexnet.io.columns import (
    COORDINATES,
    DIRECTIONS,
    ambiguous,
    chosen,
    directed,
    measured,
    named,
)
from convexnet.io.facets import Directed, is_damit, normalised
from convexnet.io.tables import Table, read_table, table_of
from convexnet.io.text import decode, read_bytes
from convexnet.settings import Array, FilePath

MESH_SUFFIXES = (".ply", ".obj", ".stl", ".off")
HIGHEST_DIM = 12
_SUPPORT = ("h", "support", "supportvalue", "value", "offset", "distance")
_WIDTH = ("width", "caliper", "feret")


class NotPoints(InputError):
    """A table seems to hold directions with a number each, and does not say which."""


class Cloud(NamedTuple):
    """Points (n, d), the triangles (f, 3) between them if the file has any, and remarks."""

    points: np.ndarray
    faces: np.ndarray | None
    notes: list[str]


def read_measurements(
    source: FilePath | Array,
    measurement: str | None = None,
    dim: int | None = None,
    columns: Sequence[Any] | None = None,
    decimal: str | None = None,
) -> Cloud | Directed:
    """Read `points`, `support` values or `width`s; None leaves it to the header and the numbers."""
    found: Cloud | Directed
    path = name_of(source)
    if Path(path).suffix.lower() in MESH_SUFFIXES:
        if columns or decimal or measurement not in (None, "points"):
            raise InputError(
                f"{path} is a mesh, which holds points; leave out problem.columns, "
                "problem.decimal and problem.measurement"
            )
        found = _mesh(path)
    else:
        table = table_of(source, path) if isinstance(source, Array) else _table(path, decimal)
        measurement = measurement or _kind(table, dim, columns)
        if measurement == "points":
            used = chosen(table, columns) if columns else _coordinates(table, dim)
            if not 2 <= len(used) <= HIGHEST_DIM:
                raise ambiguous(table, used, f"2 to {HIGHEST_DIM} coordinates")
            found = Cloud(table.take(used), None, table.notes)
        else:
            found = _directed(table, measurement, columns)
    if dim not in (None, found[0].shape[1]):
        raise InputError(
            f"{path} holds {found[0].shape[1]}D data but problem.dim is {dim}; leave it out, "
            "or choose coordinates with problem.columns"
        )
    return found


def name_of(source: FilePath | Array) -> FilePath:
    return "the array" if isinstance(source, Array) else source


def _table(path: FilePath, decimal: str | None) -> Table:
    try:
        return read_table(path, decimal)
    except InputError:
        if not is_damit(path, decimal):
            raise
    raise InputError(f"{path} holds facet areas; use problem=minkowski problem.data={path}")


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
        for kind, names in (("width", _WIDTH), ("support", _SUPPORT)):
            if named(table, [names]):
                return kind
        if coordinates:
            return "points"
    if not choice and named(table, [("angle", "theta", "phi", "azimuth", "θ", "φ")]):
        raise InputError(
            f"{table.path} gives angles; convert them to coordinates x, y, or to directions "
            "nx, ny with a support value h"
        )
    columns = chosen(table, choice) if choice else measured(table, 2)
    if len(columns) in (3, 4) and dim != len(columns) and _is_unit(table, columns[:-1]):
        raise NotPoints(
            f"{table.path} holds unit vectors and one more number; set problem.measurement=support "
            "if that is the support value in their direction, or problem.measurement=points"
        )
    return "points"


def _directed(table: Table, measurement: str, choice: Sequence[Any] | None) -> Directed:
    names = _SUPPORT if measurement == "support" else _WIDTH
    rows = directed(table, (measurement, *names), choice)
    if not np.allclose(np.linalg.norm(rows[:, :-1], axis=1), 1, atol=2e-2):
        table.notes.append(f"{table.path}: took each value for that of the unit direction")
    directions, values, notes = normalised(table, rows)
    if measurement == "support":
        return Directed(directions, values, notes)
    notes.append("widths leave a body open; this is the one that is symmetric about the origin")
    return Directed(np.vstack([directions, -directions]), np.tile(values / 2, 2), notes)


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
    if dim:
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


def _mesh(path: FilePath) -> Cloud:
    import trimesh

    kind, content = Path(path).suffix.lower()[1:], read_bytes(path)
    if kind in ("obj", "off") or content[:3] in (b"\xef\xbb\xbf", b"\xff\xfep", b"\xff\xfes"):
        lines = decode(content, path).splitlines()
        content = "\n".join(line.partition("#")[0].strip() for line in lines).encode() + b"\n"
    logging.getLogger("trimesh").setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            parts = _parts(trimesh, kind, content)
        starts = np.cumsum([0, *(len(part.vertices) for part in parts)])
        points = np.vstack([np.asarray(part.vertices, np.float64) for part in parts])
        triangles = [getattr(part, "faces", np.empty((0, 3), int)) for part in parts]
        faces = np.vstack([t.reshape(-1, 3) + s for t, s in zip(triangles, starts, strict=False)])
        readable = len(points) > 0 and points.shape[1] == 3 and (faces < len(points)).all()
    except Exception:  # trimesh raises errors of every kind on a damaged file.
        readable = False
    if not readable or len(points) < _announced(kind, content):
        raise InputError(
            f"{path} is damaged, cut short or no {kind.upper()} file; export the mesh again"
        )
    if not np.isfinite(points).all():
        bad = np.flatnonzero(~np.isfinite(points).all(1))
        raise InputError(f"{path}: vertex {bad[0] + 1} is NaN or infinite; correct or delete it")
    if len(faces):
        points, index = np.unique(points, axis=0, return_inverse=True)
        return Cloud(points, index.ravel()[faces], [])
    return Cloud(points, None, [])


def _parts(trimesh: Any, kind: str, content: bytes) -> list[Any]:
    """Read from memory, so that no material or texture file that the mesh names is opened."""
    if kind == "obj":
        kept = (b"v ", b"v\t", b"f ", b"f\t")
        lines = [line for line in content.splitlines() if line.startswith(kept)]
        words = (b" ".join(word.partition(b"/")[0] for word in line.split()) for line in lines)
        content = b"\n".join(words) + b"\n"
    options = {"process": False, "maintain_order": True, "skip_materials": True}
    loaded = trimesh.load(io.BytesIO(content), file_type=kind, **options)
    return list(loaded.geometry.values()) if isinstance(loaded, trimesh.Scene) else [loaded]


def _announced(kind: str, content: bytes) -> int:
    """Return the number of vertices that a PLY header promises."""
    words = content[:4000].partition(b"element vertex")[2].split() if kind == "ply" else []
    return int(words[0]) if words and words[0].isdigit() else 0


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
        if dim > 2:
            remedy += ", or choose the coordinates of their plane, as in 'problem.columns=[1,2]'"
        raise InputError(f"{path}: the points are flat, so they enclose no volume; {remedy}")
