"""A file's body: a saved shape, the hull of its points, or what its planes bound."""

from __future__ import annotations

import contextlib
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from convexnet.bodies.body import Body
from convexnet.bodies.hull import hull
from convexnet.bodies.storage import hull_of, load
from convexnet.errors import Inadmissible, InputError
from convexnet.io.figures import enclosed
from convexnet.io.found import Cloud, Directed, Reading
from convexnet.io.layouts import NotPoints
from convexnet.io.points import Reader, refuse_degenerate
from convexnet.settings import FilePath

_NOTABLE_EXCESS = 0.02
"""A hull that is larger than its outline or mesh by this share gets a note."""


class Read(NamedTuple):
    """A body, with lines for the user: what was read, and notes."""

    body: Body
    lines: list[str]


def read_body(path: Path, **keys: Any) -> Read:
    """Return the one body of a file. `keys` are the keyword arguments of a `Reader`."""
    if saved := _saved(path, keys):
        return saved
    return _body_of(Reader(path, **keys).one, path)


def read_bodies(path: Path, **keys: Any) -> Read | dict[str, Callable[[], Read]]:
    """Return the one body, or a function for each of the file's objects."""
    if saved := _saved(path, keys):
        return saved
    reader = Reader(path, **keys)
    members = reader.each()
    if members is None:
        return _body_of(reader.one, path)
    return {name: partial(_body_of, reading, path) for name, reading in members.items()}


def _saved(path: Path, keys: dict[str, Any]) -> Read | None:
    """Return the shape that a run has saved, or None if the path holds something else."""
    path = path / "shape.npz" if path.is_dir() else path
    if not _is_shape(path):
        return None
    for key in ("spacing", "object"):
        if keys.get(key) is not None:
            raise InputError(f"{path} is one saved shape; leave out problem.{key}")
    return Read(load(path).requires_grad_(False), [])


def _body_of(reading: Reading, path: Path) -> Read:
    found = reading()
    lines = [f"read {found.what}", *(f"note: {note}" for note in found.notes)]
    if isinstance(found, Directed):
        if not found.planes:
            raise NotPoints(f"{path} holds {found.what}; solve problem=fit, and give that run")
        return Read(bounded_by(found, path), lines)
    if path.name == "meridian.csv":
        lines.append("note: this is read as a plane figure; for the body, give the run's folder")
    refuse_degenerate(found.points, path, found.points.shape[1] + 1)
    body = hull_of(found.points)
    return Read(body, lines + [f"note: {note}" for note in _notes_on_hull(found, body)])


def _notes_on_hull(cloud: Cloud, body: Body) -> list[str]:
    """Say how the hull differs from the object."""
    notes = []
    if (own := enclosed(cloud)) and own[1] < (1 - _NOTABLE_EXCESS) * float(body.volume()):
        notes.append(
            f"{own[0]} is not convex: it encloses {own[1]:.6g}, or "
            f"{own[1] / float(body.volume()):.1%} of its convex hull, whose values these are"
        )
    if cloud.pixels:
        notes.append(
            "the values are those of the hull of the pixels' centres, which lies up to half a "
            "pixel inside a convex object; problem=fit estimates the object itself"
        )
    return notes


def _is_shape(path: Path) -> bool:
    with contextlib.suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return not {"format.npy", "beta.npy"}.isdisjoint(archive.namelist())
    return path.suffix.lower() == ".npz"


def bounded_by(planes: Directed, path: FilePath) -> Body:
    """Return the intersection of the half-spaces."""
    from scipy.optimize import linprog

    normals, heights = planes.directions, planes.values
    try:
        hull(normals)
    except Inadmissible:
        raise InputError(
            f"{path}: the planes leave the body open on one side; add the missing ones"
        ) from None
    design, size = np.column_stack([normals, np.ones(len(heights))]), np.abs(heights).max() or 1.0
    ball = linprog(-np.eye(design.shape[1])[-1], design, heights / size, bounds=(None, None))
    if not (ball.success and ball.x[-1] > 1e-12):
        raise InputError(
            f"{path}: no point lies behind all the planes; check the signs of the distances"
        )
    center = size * ball.x[:-1]
    polar = hull(normals / (heights - normals @ center)[:, None])
    corners = np.unique(polar.equations, axis=0)
    return hull_of(center - corners[:, :-1] / corners[:, -1:])
