"""Planes with their distances, which bound a polytope; also by a crystal's Miller indices."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from convexnet.io.columns import DIRECTIONS, SUPPORT, ambiguous, directed, measured, named
from convexnet.io.facets import Directed, normalised
from convexnet.io.tables import Table

_MILLER = (("h",), ("k",), ("l",))
_ENERGIES = ("gamma", "γ", "energy", "surfaceenergy", "d", "sigma", "growthrate")
_MOST_FACES, _HIGHEST_INDEX = 200, 6
"""A longer table, or one with other directions, is taken for samples of a support function."""


def are_planes(table: Table) -> bool:
    if len(named(table, _MILLER)) == 3:
        return True
    normals = named(table, [names[:-1] for names in DIRECTIONS])
    if len(normals) >= 2 and named(table, [_ENERGIES]):
        return True
    if len(normals) != 3 or not named(table, [SUPPORT]) or len(table.values) > _MOST_FACES:
        return False
    u = table.values[:, normals]
    multiples = (
        np.arange(1, _HIGHEST_INDEX + 1)[:, None, None] * u / np.abs(u).max(1)[:, None].clip(1e-300)
    )
    return bool((np.abs(multiples - multiples.round()).max(2).min(0) < 2e-3).all())


def read_planes(table: Table, choice: Sequence[Any] | None) -> Directed:
    """Miller indices are those of a cubic crystal. If none is negative, each is a whole family."""
    indices = [] if choice else named(table, _MILLER)
    if len(indices) < 3:
        found = normalised(table, directed(table, ("distance", *_ENERGIES, *SUPPORT), choice))
        return found._replace(what=f"{len(found.values)} planes", planes=True)
    others = [column for column in measured(table, 1) if column not in indices]
    value = named(table, [(*_ENERGIES, "distance")]) or others
    if len(value) != 1:
        raise ambiguous(table, indices + others, "the indices and the distance")
    rows = table.take(indices + value)
    if (rows[:, :3] >= 0).all():
        table.notes.append(f"{table.path}: took each row for all planes of its cubic family")
        signs = np.array([(*sign, 1) for sign in itertools.product((1, -1), repeat=3)])
        images = [
            rows[:, [*order, 3]] * signs[:, None] for order in itertools.permutations(range(3))
        ]
        rows, first = np.unique(np.reshape(images, (-1, 4)) + 0.0, axis=0, return_index=True)
        table.rows = table.rows[first % len(table.rows)]
    rows[:, :3] /= np.linalg.norm(rows[:, :3], axis=1, keepdims=True).clip(1e-300)
    what = f"{len(rows)} planes, by the Miller indices of a cubic crystal"
    return normalised(table, rows)._replace(what=what, planes=True)
