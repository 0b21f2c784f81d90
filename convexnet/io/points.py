"""Measurements of a shape: points on its boundary, or values of its support function."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from convexnet.errors import InputError
from convexnet.io.facets import is_damit
from convexnet.io.figures import flattened, stray
from convexnet.io.formats.arrays import of_array
from convexnet.io.formats.catalogue import Content, opened, read_source
from convexnet.io.found import ALL, EACH, Cloud, Directed, Objects, Reading
from convexnet.io.layouts import Layout
from convexnet.io.masks.objects import Mask, Spacing
from convexnet.io.tables import Table, on_host
from convexnet.settings import Array, FilePath

_MOST_ASPECT = 5e5
"""Points that are so many times as long as thick cannot be told from rounded flat ones."""


@dataclass
class Reader:
    """A file or an array, read according to the user's keys.

    `measurement` is `points`, a `radius`, `support` value or `width` in each direction, or
    `planes`; None leaves it to the header and the numbers.
    """

    source: FilePath | Array
    measurement: str | None = None
    dim: int | None = None
    columns: Sequence[Any] | None = None
    decimal: str | None = None
    skip_nan: bool = False
    spacing: Spacing = None
    object: str | int | None = None

    def __post_init__(self) -> None:
        self.path = name_of(self.source)
        self.choice = None if self.object is None else str(self.object)
        try:
            self.found = self._found(_content(self.source, self.decimal))
        except MemoryError:
            raise InputError(
                f"there is too little free memory to read {self.path}; keep a part of it"
            ) from None

    def one(self) -> Cloud | Directed:
        """Return the chosen object. Of several that the file declares, one must be chosen."""
        if isinstance(self.found, Objects):
            return self._finished(partial(self.found.one, self.choice, self.path))
        if self.choice not in (None, ALL, EACH):
            raise InputError(f"{self.path} holds only one object; leave out problem.object")
        found = self.found
        return self._finished(lambda: found)

    def each(self) -> dict[str, Reading] | None:
        """Return the objects by name, if they are to be read one by one."""
        members = self.found.each(self.choice) if isinstance(self.found, Objects) else None
        if members is None:
            return None
        return {name: partial(self._finished, reading) for name, reading in members.items()}

    def _found(self, content: Content) -> Cloud | Directed | Objects:
        if self.spacing is not None and not isinstance(content, Mask):
            raise InputError(
                f"{self.path} is no mask, and has no pixels; leave out problem.spacing"
            )
        if isinstance(content, Table):
            content.skip_nan = self.skip_nan
            return Layout(self.measurement, self.dim, self.columns).objects(content)
        if self.columns or self.measurement not in (None, "points"):
            raise InputError(
                f"{self.path} is no table; leave out problem.columns and problem.measurement"
            )
        return content.objects(self.spacing) if isinstance(content, Mask) else content

    def _finished(self, reading: Reading) -> Cloud | Directed:
        found = reading()
        if isinstance(found, Cloud):
            found = _finite(found, self.path, self.skip_nan)
            found = found if self.dim == 3 else flattened(found)
        if self.dim not in (None, found[0].shape[1]):
            raise InputError(
                f"{self.path} holds {found[0].shape[1]}D data but problem.dim is {self.dim}; "
                "leave it out, or choose coordinates with problem.columns"
            )
        return found


def read_measurements(source: FilePath | Array, *keys: Any, **named: Any) -> Cloud | Directed:
    """Read one object, with the keys of a `Reader`."""
    return Reader(source, *keys, **named).one()


def name_of(source: FilePath | Array) -> FilePath:
    return "the array" if isinstance(source, Array) else source


def _content(given: FilePath | Array, decimal: str | None) -> Content:
    if isinstance(given, Array):
        found = of_array(np.asarray(on_host(given)), name_of(given))
        # The columns of a data frame have names, as those of a file do.
        names = list(getattr(given, "columns", ()))
        if isinstance(found, Table) and names and all(isinstance(name, str) for name in names):
            found.header = names
        return found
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
    if not extents[-1] > max(extents[0] / _MOST_ASPECT, rounding):
        if (far := stray(points)).any():
            refuse_degenerate(points[~far], path, least)
            place = ", ".join(f"{coordinate:g}" for coordinate in points[far][0])
            raise InputError(
                f"{path}: {far.sum()} point(s), such as ({place}), lie so far from the rest that "
                "the whole is too thin to compute with; correct or delete them"
            )
        remedy = "give points all around the body"
        if extents[-1] > rounding:
            remedy = (
                f"they are {extents[0] / extents[-1]:.2g} times as long as thick, and the limit "
                f"for a body is {_MOST_ASPECT:.0e}. If they are meant to be thicker, {remedy}"
            )
        if dim == 3 and extents[1] > extents[0] / _MOST_ASPECT:
            remedy += ", or read them as a plane figure: fit them without problem.dim=3"
        raise InputError(f"{path}: the points are flat, so they enclose no volume; {remedy}")
