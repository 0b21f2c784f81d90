"""Tables by angle: a radius or a width in each direction, or latitude, longitude and radius."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from convexnet.errors import InputError
from convexnet.io.columns import SUPPORT, WIDTH, chosen, measured, named, with_deviations
from convexnet.io.found import Directed
from convexnet.io.tables import Table

_LONGITUDES = (
    "longitude",
    "lon",
    "long",
    "lng",
    "azimuth",
    "az",
    "angle",
    "phi",
    "φ",
    "theta",
    "θ",
    "direction",
)
_LATITUDES = ("latitude", "lat", "elevation", "el", "colatitude", "inclination", "theta", "θ")
RADIUS = ("radius", "r", "rho", "ρ", "range", "distance")
_KINDS = {"radius": RADIUS, "width": WIDTH, "support": SUPPORT}


def by_angle(
    table: Table, measurement: str | None, choice: Sequence[Any] | None
) -> tuple[str, Directed] | None:
    """Return the kind of the values, and the rows with their layout in words; or None for a table
    that is not by angle."""
    columns = _columns(table, measurement, choice)
    if columns is None:
        return None
    *turns, last = columns
    kinds = (kind for kind, names in _KINDS.items() if named(table, [names]) == [last])
    measurement = measurement or next(kinds, "radius" if len(turns) == 2 else None)
    if measurement is None:
        raise InputError(
            f"{table.path} gives a number for each angle; say what it is, with "
            "problem.measurement=radius, width or support, or set problem.measurement=points"
        )
    taken, deviations = with_deviations(table, columns)
    *_, values = rows = taken.T
    headers = " ".join((table.header or [""] * (max(columns) + 1))[c] for c in turns).lower()
    said = re.search(r"(deg|°)|(?<![a-z])rad", headers)
    degrees = bool(said[1]) if said else np.abs(rows[:-1]).max() > 2 * np.pi + 0.01
    angles = np.radians(rows[:-1]) if degrees else rows[:-1]
    if measurement != "support" and (values < 0).any():
        raise InputError(
            f"{table.path}, line {table.rows[values.argmin()]}: the {measurement} is negative; "
            "correct it"
        )
    unit = "degrees" if degrees else "radians"
    if len(turns) == 1:
        u, layout = np.column_stack([np.cos(angles[0]), np.sin(angles[0])]), f" by angle in {unit}"
        return measurement, Directed(u, values, table.notes, layout, deviations=deviations)
    around, across = (
        angles[::-1] if np.ptp(angles[1]) > np.pi + 0.01 > np.ptp(angles[0]) else angles
    )
    polar = across.min() >= 0 and across.max() > np.pi / 2 + 0.01
    across = np.pi / 2 - across if polar else across
    u = np.column_stack(
        [np.cos(across) * np.cos(around), np.cos(across) * np.sin(around), np.sin(across)]
    )
    layout = f" by longitude and {'colatitude' if polar else 'latitude'} in {unit}"
    return measurement, Directed(u, values, table.notes, layout, deviations=deviations)


def _columns(
    table: Table, measurement: str | None, choice: Sequence[Any] | None
) -> list[int] | None:
    """Return the angles' columns, the longitude first, and then the value's."""
    numbers = chosen(table, choice) if choice else measured(table, 2)
    turns = list(dict.fromkeys(named(table, [_LONGITUDES]) + named(table, [_LATITUDES])))
    turns = [c for c in turns if c in numbers] if named(table, [_LONGITUDES]) else []
    values = [c for c in numbers if c not in turns]
    if turns:
        if len(turns) == 1 and polar_angle(table, [*turns, *values]):
            return None
        known = [c for names in _KINDS.values() for c in named(table, [names]) if c in values]
        if known or (len(values) == 1 and (len(turns) == 1 or measurement)):
            return [*turns, (known or values)[0]]
        raise InputError(
            f"{table.path} gives angles, but no column radius, width or support; name it so, or "
            "choose the longitude and the latitude of a map with problem.columns"
        )
    wanted = measurement == "radius" or (measurement and len(numbers) == 2)
    if len(numbers) in (2, 3) and (
        wanted or (not (choice or measurement) and _sweep(table, numbers))
    ):
        return numbers
    return None


def _sweep(table: Table, columns: list[int]) -> bool:
    """Tell whether the first columns go round in equal steps, and the last one is positive."""
    rows = table.values[:, columns]
    *angles, values = rows[np.isfinite(rows).all(1)].T
    if len(values) < 8 or values.min() <= 0:
        return False
    turns = []
    for levels in map(np.unique, angles):
        steps = np.diff(levels)
        if len(steps) < 3 or np.ptp(steps) > 0.02 * steps.mean() or np.abs(levels).max() > 360:
            return False
        spans = np.ptp(levels) + np.array([0, 1, 2])[:, None] * steps.mean()
        near = np.abs(spans / [180, np.pi, 360, 2 * np.pi] - 1).min(0) < 2e-3
        turns.append(set(np.flatnonzero(near) // 2))
    if len(angles) == 1:
        return bool(turns[0]) and len(np.unique(angles[0])) == len(values)
    single = len(np.unique(np.transpose(angles), axis=0)) == len(values)
    return single and any(a + b == 1 for a in turns[0] for b in turns[1])


def polar_angle(table: Table, columns: Sequence[int]) -> bool:
    """Tell whether the first of three columns is only the angle of the other two."""
    if len(columns) != 3:
        return False
    angle, x, y = table.values[:, list(columns)].T
    own = np.exp(-1j * np.arctan2(y, x))
    gaps = (np.abs(np.exp(1j * angle * unit) * own - 1) for unit in (1, np.pi / 180))
    return bool(
        np.nanmax(angle) - np.nanmin(angle) > 3 and any(np.mean(gap < 0.02) > 0.9 for gap in gaps)
    )
