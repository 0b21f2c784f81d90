"""A file's body: a saved shape, the hull of its points, or what its planes bound."""

from __future__ import annotations

import contextlib
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from convexnet.bodies.body import Body
from convexnet.bodies.hull import hull
from convexnet.bodies.storage import hull_of, load
from convexnet.errors import Inadmissible, InputError
from convexnet.io.facets import Directed
from convexnet.io.figures import enclosed
from convexnet.io.points import NotPoints, read_measurements, refuse_degenerate
from convexnet.settings import FilePath

_MUCH = 0.02
"""A hull that is larger than its outline or mesh by this share gets a note."""


def read_body(path: Path, **keys: Any) -> tuple[Body, list[str]]:
    """Return it with lines for the user: what was read, and notes. `keys` are the reader's."""
    path = path / "shape.npz" if path.is_dir() else path
    if _is_shape(path):
        return load(path).requires_grad_(False), []
    found = read_measurements(path, **keys)
    lines = [f"read {found.what}", *(f"note: {note}" for note in found.notes)]
    if isinstance(found, Directed):
        if not found.planes:
            raise NotPoints(f"{path} holds {found.what}; solve problem=fit, and give that run")
        return bounded_by(found, path), lines
    refuse_degenerate(found.points, path, found.points.shape[1] + 1)
    body = hull_of(found.points)
    if (own := enclosed(found)) and own[1] < (1 - _MUCH) * float(body.volume()):
        lines.append(
            f"note: {own[0]} is not convex: it encloses {own[1]:.6g}, or "
            f"{own[1] / float(body.volume()):.1%} of its convex hull, whose values these are"
        )
    return body, lines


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
