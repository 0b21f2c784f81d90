"""Planes with their distances, which bound a polytope; also by a crystal's Miller indices."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from convexnet.errors import InputError
from convexnet.io.columns import (
    DIRECTIONS,
    SUPPORT,
    directed,
    inequalities,
    is_unit,
    keys_of,
    measured,
    named,
    numeric,
)
from convexnet.io.facets import normalised
from convexnet.io.found import Directed
from convexnet.io.tables import Table

_MILLER = (("h",), ("k",), ("l",))
_ENERGIES = ("gamma", "γ", "energy", "surfaceenergy", "growthrate")
_OFFSETS = ("d", "b", "rhs")
_NO_VALUES = {"a", "b", "c", "alpha", "beta", "multiplicity", "id", "index", "no", "nr"}
_MOST_FACES, _HIGHEST_INDEX = 200, 6
"""A table with more rows, or with normals that are no multiples of such small Miller indices, is
taken for samples of a support function."""
_SIGNS = np.array(list(itertools.product((1, -1), repeat=3)))
_CUBIC = np.array([s * np.eye(3)[[*p]] for p in itertools.permutations(range(3)) for s in _SIGNS])
_TETRAHEDRAL = np.array(
    [s * np.roll(np.eye(3), shift, 0) for shift in range(3) for s in _SIGNS if s.prod() > 0]
)
"""The cube's 48 symmetries, and the 12 that every cubic crystal has."""


def are_planes(table: Table) -> bool:
    """Tell whether the rows seem to be the planes that bound a polytope."""
    if "hkl" in keys_of(table):
        raise InputError(f"{table.path}: write the Miller indices in three columns h, k and l")
    if len(named(table, _MILLER)) == 3 or inequalities(table):
        return True
    normals = named(table, [names[:-1] for names in DIRECTIONS])
    if len(normals) < 2 or len(measured(table, 1)) > 2 * len(normals):
        return False
    if named(table, [(*_ENERGIES, *_OFFSETS)]):
        return True
    if not named(table, [SUPPORT]):
        # Beside nothing but normals, sigma is a surface energy.
        return bool(named(table, [("sigma",)])) and len(measured(table, 1)) == len(normals)
    # In the plane, unit vectors at every 45° are as likely to be samples of a curve.
    if len(table.values) > _MOST_FACES or (len(normals) == 2 and is_unit(table, normals)):
        return False
    u = table.values[:, normals]
    multiples = (
        np.arange(1, _HIGHEST_INDEX + 1)[:, None, None] * u / np.abs(u).max(1)[:, None].clip(1e-300)
    )
    return bool((np.abs(multiples - multiples.round()).max(2).min(0) < 2e-3).all())


def read_planes(table: Table, choice: Sequence[Any] | None) -> Directed:
    indices = [] if choice else named(table, _MILLER)
    if len(indices) == 3:
        return _of_a_crystal(table, indices)
    columns = directed(table, ("distance", *_ENERGIES, *_OFFSETS, *SUPPORT, "sigma"), choice)
    # An energy or a distance belongs to the plane, whatever the length of its normal.
    offsets = keys_of(table)[columns[-1]] not in ("distance", "sigma", *_ENERGIES)
    found = normalised(table, table.take(columns), offsets=offsets)
    return found._replace(what=f"{len(found.values)} planes", planes=True)


def _of_a_crystal(table: Table, indices: list[int]) -> Directed:
    """Read planes by their Miller indices. The rows are all the planes of a cubic crystal if they
    bound a body; else each stands for its whole family."""
    keys = keys_of(table)
    _refuse_lattice(table)
    remaining = [c for c in numeric(table) if c not in indices and keys[c] not in _NO_VALUES]
    value = named(table, [(*_ENERGIES, "distance")])
    if not value:
        # Beside another number, d may be the planes' spacing, and sigma an error.
        value = [
            column for column in remaining if column in measured(table, 4) or len(remaining) > 1
        ]
        if len(value) != 1:
            raise InputError(
                f"{table.path}: cannot tell which column holds the planes' distances; name it "
                "gamma or distance"
            )
        table.notes.append(f"{table.path}: took the column {keys[value[0]]} for the distances")
    rows = table.take(indices + value)
    if (rows[:, :3] % 1).any():
        raise _not_cubic(table, "its indices are not whole numbers")
    rows[:, :3] /= np.linalg.norm(rows[:, :3], axis=1, keepdims=True).clip(1e-300)
    found = normalised(table, rows)
    normals, values = found.directions, found.values
    if not _surround(normals):
        _refuse_unequal(table, normals, values, _CUBIC)
        table.notes.append(f"{table.path}: took each row for all planes of its cubic family")
        images = (normals @ _CUBIC).reshape(-1, 3)
        first = np.unique(images.round(12) + 0.0, axis=0, return_index=True)[1]
        normals, values = images[first], values[first % len(values)]
    elif keys[value[0]] not in ("d", "distance"):
        # The faces of one family may have grown to different distances, but have one energy.
        _refuse_unequal(table, normals, values, _TETRAHEDRAL)
    what = f"{len(values)} planes, by the Miller indices of a cubic crystal"
    return Directed(normals, values, table.notes, what, planes=True)


def _refuse_lattice(table: Table) -> None:
    """Refuse a fourth index, and lattice constants that are not those of a cube."""
    columns = dict(zip(keys_of(table), table.values.T, strict=True))
    edges = [columns[key] for key in "abc" if key in columns]
    angles = [columns[key] for key in ("alpha", "beta") if key in columns]
    if "i" in columns:
        raise _not_cubic(table, "they have a fourth index i")
    if (edges and np.nanmax(edges) > np.nanmin(edges)) or not np.allclose(angles, 90):
        raise _not_cubic(table, "its lattice constants differ from a cube's")


def _surround(normals: np.ndarray) -> bool:
    """Tell whether the origin lies inside the normals' hull, so that their planes bound a body."""
    from scipy.spatial import ConvexHull, QhullError

    try:
        return bool(ConvexHull(normals).equations[:, -1].max() < -1e-9)
    except QhullError:
        return False


def _refuse_unequal(
    table: Table, normals: np.ndarray, values: np.ndarray, group: np.ndarray
) -> None:
    """Refuse two planes of different values that the group maps onto each other."""
    families: dict[tuple[float, ...], int] = {}
    for row, normal in enumerate(normals):
        first = families.setdefault(max(map(tuple, (normal @ group).round(9) + 0.0)), row)
        if not np.isclose(values[row], values[first], rtol=1e-3, atol=0):
            lines = f"lines {table.rows[first]} and {table.rows[row]}"
            raise _not_cubic(table, f"{lines} give different values to planes of one family")


def _not_cubic(table: Table, reason: str) -> InputError:
    return InputError(
        f"{table.path}: these Miller indices cannot be those of a cubic crystal, as {reason}; "
        "list every plane by its Cartesian normal, in columns nx, ny, nz, gamma"
    )
