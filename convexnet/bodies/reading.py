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
from convexnet.io.found import Cloud, Directed, Objects, Reading
from convexnet.io.layouts import NotPoints
from convexnet.io.points import Reader, refuse_degenerate
from convexnet.settings import FilePath

_NOTABLE_EXCESS = 0.02
"""A hull that is larger than its outline or mesh by this share gets a note."""
_VISIBLE = 0.005
"""A dent is visible if it has this share of the body's volume, or is so deep beside its radius."""
_MOST_PAIRS = 10**9
"""The most pairs of a point and a facet that the search for a dent compares."""


class Read(NamedTuple):
    """A body, with lines for the user: what was read, and notes."""

    body: Body
    lines: list[str]


class Several(dict[str, Callable[[], Read]]):
    """A function for each of a file's objects. `joinable` is whether they can be taken together."""

    joinable = True


def _never(dim: int) -> bool:
    return False


def read_body(path: Path, for_pde: Callable[[int], bool] = _never, **keys: Any) -> Read:
    """Return the one body of a file. `keys` are the keyword arguments of a `Reader`. `for_pde`
    tells by the dimension whether a PDE will be solved, for which the narrowest slit matters."""
    if saved := _saved(path, keys):
        return saved
    return _body_of(Reader(path, **keys).one, path, for_pde)


def read_bodies(path: Path, for_pde: Callable[[int], bool] = _never, **keys: Any) -> Read | Several:
    """Return the one body, or a function for each of the file's objects."""
    if saved := _saved(path, keys):
        return saved
    reader = Reader(path, **keys)
    members = reader.each()
    if members is None:
        return _body_of(reader.one, path, for_pde)
    several = Several(
        {name: partial(_body_of, each, path, for_pde) for name, each in members.items()}
    )
    several.joinable = isinstance(reader.found, Objects) and reader.found.joinable
    return several


def _saved(path: Path, keys: dict[str, Any]) -> Read | None:
    """Return the shape that a run has saved, or None if the path holds something else."""
    path = path / "shape.npz" if path.is_dir() else path
    if not _is_shape(path):
        return None
    for key in ("spacing", "object"):
        if keys.get(key) is not None:
            raise InputError(f"{path} is one saved shape; leave out problem.{key}")
    return Read(load(path).requires_grad_(False), [])


def _body_of(reading: Reading, path: Path, for_pde: Callable[[int], bool]) -> Read:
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
    lines += [f"note: {note}" for note in _notes_on_hull(found, body)]
    if for_pde(body.dim) and _is_dented(found, body):
        lines.append(
            "note: the input is not convex, and these are the values of its convex hull; a PDE's "
            "value on the input itself may be far from that"
        )
    return Read(body, lines)


def _is_dented(cloud: Cloud, body: Body) -> bool:
    """Tell whether the input has a hole or a dent, however narrow, that no note has told of."""
    own, volume = enclosed(cloud), float(body.volume())
    if own and own[1] < (1 - _NOTABLE_EXCESS) * volume:
        return False
    points, slack = cloud.points, 0.0
    if cloud.pixels:
        if cloud.pixels.hollow():
            return True
        outline = cloud.pixels.outline()
        points, slack = outline.points, float(np.max(outline.steps)) / 2  # type: ignore[arg-type]
    elif cloud.gaps or (own and own[1] < (1 - _VISIBLE) * volume):
        return True
    middle = cloud.points.mean(0)
    planes = hull(cloud.points - middle).equations
    points = points[:: len(points) * len(planes) // _MOST_PAIRS + 1] - middle
    parts = np.array_split(points, len(points) * len(planes) // 2**22 + 1)
    depths = [-(part @ planes[:, :-1].T + planes[:, -1]).max(1) for part in parts if len(part)]
    return bool(np.concatenate(depths).max() > slack - _VISIBLE * planes[:, -1].max())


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
