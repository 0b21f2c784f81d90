"""What the rows of a table are: points, radii, support values, widths or planes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from convexnet.errors import InputError
from convexnet.io import geography, grouping
from convexnet.io.angles import RADIUS, by_angle
from convexnet.io.columns import (
    COORDINATES,
    DIRECTIONS,
    SUPPORT,
    WIDTH,
    ambiguous,
    chosen,
    deviations_among,
    directed,
    is_unit,
    keys_of,
    measured,
    named,
    numeric,
    with_deviations,
)
from convexnet.io.coordinates import coordinates
from convexnet.io.facets import normalised
from convexnet.io.found import Cloud, Directed, Objects, Reading, taken_together
from convexnet.io.planes import are_planes, read_planes
from convexnet.io.tables import Table

HIGHEST_DIM = 12


class NotPoints(InputError):
    """A table seems to hold directions with a number each, and does not say which."""


@dataclass
class Layout:
    """The interpreter of a table's rows. Its fields are what the user has said of the table; None
    leaves that to the header and the numbers."""

    measurement: str | None
    dim: int | None
    columns: Sequence[Any] | None

    def objects(self, table: Table) -> Cloud | Directed | Objects:
        """Read the table as one object, or as several if a column or empty lines group its rows."""
        if not self.columns:
            table.refuse_strays()
        spared = chosen(table, self.columns) if self.columns else named(table, COORDINATES)
        # Where the coordinates are named, any other column may mark objects; else only text does.
        taken = spared if len(spared) > 1 else measured(table, 2)
        taken = [*taken, *deviations_among(table, numeric(table))]
        unused = [column for column in range(table.values.shape[1]) if column not in taken]
        if groups := grouping.declared(table, spared):
            groups = grouping.refined(table, groups, unused)
            table.values[:, groups.columns] = np.nan
            members = partial(self._members, table.part(np.arange(len(table.rows))), groups)
            return Objects(partial(self.read, table), members, groups.title(table))
        if len(spared) < 2:
            unused = [column for column in unused if column not in numeric(table)]
        if groups := grouping.suspected(table, unused):
            groups = grouping.refined(table, groups, unused)
            members = partial(self._members, table.part(np.arange(len(table.rows))), groups)
            blocks = f"the {len(groups.rows)} groups of rows by {groups.title(table)}"
            table.notes.append(taken_together(table.path, blocks))
            return Objects(partial(self.read, table), members)
        return self.read(table)

    def _members(self, table: Table, groups: grouping.Groups) -> dict[str, Reading]:
        return {name: partial(self.read, table.part(rows)) for name, rows in groups.rows.items()}

    def read(self, table: Table) -> Cloud | Directed:
        measurement, columns = self.measurement, self.columns
        if not columns and {"ra", "dec"} <= set(keys_of(table)):
            raise InputError(
                f"{table.path} gives places on the sky; name its columns longitude and latitude, "
                "in degrees beside a radius, or project them to a plane"
            )
        if measurement == "planes" or (not (measurement or columns) and are_planes(table)):
            return read_planes(table, columns)
        cartesian = max(len(named(table, names)) for names in (COORDINATES, DIRECTIONS)) > 1
        settled = measurement == "points" or (cartesian and not columns)
        if not (measurement or settled) and table.header:
            names = [
                table.header[c] for c in (chosen(table, columns) if columns else measured(table, 2))
            ]
            settled = bool(geography.on_a_map(names)) and (
                len(names) == 2 or bool(columns and not named(table, [(*RADIUS, *WIDTH, *SUPPORT)]))
            )
        if (measurement == "radius" or not settled) and (
            angular := by_angle(table, measurement, columns)
        ):
            return _by_direction(*angular)
        if measurement == "radius":
            raise ambiguous(table, measured(table, 2), "the angles and the radius")
        kind = measurement or self._kind(table)
        if kind == "points":
            return self._points(table)
        used = directed(table, (kind, *(SUPPORT if kind == "support" else WIDTH)), columns)
        # A width or a distance is that of the body, whatever the length of its direction.
        offsets = kind == "support" and keys_of(table)[used[-1]] != "distance"
        return _by_direction(kind, normalised(table, *with_deviations(table, used), offsets))

    def _points(self, table: Table) -> Cloud:
        if self.columns:
            used = chosen(table, self.columns)
        else:
            used = coordinates(table, self.dim, said=self.measurement is not None)
        if not 2 <= len(used) <= HIGHEST_DIM:
            raise ambiguous(table, used, f"2 to {HIGHEST_DIM} coordinates")
        points, deviations = with_deviations(table, used)
        what = f"{len(points)} points in {len(used)}D, from a table"
        names = [table.header[column] for column in used] if table.header else []
        cloud = Cloud(points, None, table.notes, what, deviations)
        return geography.in_lengths(cloud, names, table.path)

    def _kind(self, table: Table) -> str:
        """Infer whether the rows are "points", "support" values or a "width" in each direction."""
        plain = [names[-1:] for names in DIRECTIONS]
        directions = named(table, [names[:-1] for names in DIRECTIONS])
        by_name = named(table, COORDINATES)
        if len(by_name) >= 2 and not is_unit(table, named(table, plain)):
            return "points"
        if len(directions) >= 2 or len(by_name) >= 2:
            for kind, names in (("width", WIDTH), ("support", SUPPORT)):
                if named(table, [names]):
                    return kind
            if by_name:
                return "points"
        columns = chosen(table, self.columns) if self.columns else measured(table, 2)
        if len(columns) in (3, 4) and self.dim != len(columns):
            valued = len(directions) >= 2 and columns[:-1] == directions
            if valued or is_unit(table, columns[:-1]):
                raise NotPoints(
                    f"{table.path} holds directions and one more number; set "
                    "problem.measurement=support if that is the support value in their direction, "
                    "planes if they bound a polytope, or points"
                )
        return "points"


def _by_direction(kind: str, found: Directed) -> Cloud | Directed:
    """Turn radii into points, and widths into support values.

    `found.what` is the layout in words.
    """
    directions, values, notes, layout = found[:4]
    deviations = found.deviations
    if kind == "radius":
        what = f"{len(values)} radii{layout}"
        return Cloud(directions * values[:, None], None, notes, what, deviations, directions)
    if kind == "support":
        return found._replace(what=f"{len(values)} support values{layout}")
    notes.append("widths leave a body open; this is the one that is symmetric about the origin")
    return Directed(
        np.vstack([directions, -directions]),
        np.tile(values / 2, 2),
        notes,
        f"{len(values)} widths{layout}",
        deviations=None if deviations is None else np.tile(deviations / 2, 2),
        copies=2,
    )
