"""Asteroid models of DAMIT and the PDS: a block of vertices, and then one of faces.

Nothing marks the blocks but their content. Either may have a count, and numbered rows.
"""

from __future__ import annotations

import numpy as np

from convexnet.errors import InputError
from convexnet.io.dialect import detect, uncommented
from convexnet.io.formats.source import AS_OBJECTS, Source
from convexnet.io.formats.triangles import mesh, shared_edges
from convexnet.io.found import Cloud, Objects

_TAIL = 4
"""How many rows at the end are tested for whole numbers, before the whole file is parsed."""


def _whole(row: list[float]) -> bool:
    return all(x >= 0 and x % 1 == 0 for x in row)


def read_plates(source: Source) -> Cloud | Objects | None:
    """Read a model's vertices and faces. Return None for a text that has no block of faces."""
    tail = [line for line in map(uncommented, source.lines[-200:]) if any(map(str.isdigit, line))]
    try:
        dialect = detect(tail, source.path, source.decimal)
    except InputError:
        return None

    def rows_of(lines: list[str]) -> list[list[float]]:
        rows = (dialect.numbers(line.strip(" \t,;")) for line in lines)
        return [row for row in rows if row and np.isfinite(row).all()]

    if sum(map(_whole, rows_of(tail[-_TAIL - 1 : -1]))) < _TAIL - 1:
        return None
    source.claim(AS_OBJECTS)
    lines = [uncommented(line) for line in source.lines]
    dialect = detect(lines, source.path, source.decimal)
    rows = rows_of(lines)
    if polyhedron := _polyhedron(rows, source):
        return polyhedron
    if not all(len(row) in (3, 4) for row in rows[-_TAIL:-1]):
        return None
    counts, rows = (
        [int(x) for row in rows if len(row) < 3 for x in row],
        [r for r in rows if len(r) > 2],
    )
    first = next((n + 1 for n in reversed(range(len(rows))) if not _whole(rows[n])), 0)
    for vertices in (*counts[:1], first, (len(rows) + 4) // 3):
        if max(first, 4) <= vertices <= len(rows) - 4 and (cloud := _model(rows, vertices, source)):
            if len(counts) > 1 and counts[0] == vertices and counts[1] != len(rows) - vertices:
                raise InputError(
                    f"{source.path} announces {counts[1]} faces but holds {len(rows) - vertices}; "
                    "it may be cut short, so copy it again"
                )
            return cloud
    block, above = (
        np.array([row[-3:] for row in rows[first:]]),
        np.array([r[-3:] for r in rows[:first]]),
    )
    if first > 3 and len(block) > max(first / 2, 7) and (above % 1 > 0).mean() > 0.5:
        raise InputError(
            f"{source.path} ends in {len(block)} rows of whole numbers, which seem to be faces "
            "but do not fit the vertices; copy the file again, or delete those rows"
        )
    return None


def _polyhedron(rows: list[list[float]], source: Source) -> Cloud | Objects | None:
    """Read two counts, the vertices, and for each face its number of corners and then their
    indices, on one line or two."""
    if len(rows) < 9 or len(rows[0]) != 2 or not _whole(rows[0]):
        return None
    vertices, faces = map(int, rows[0])
    points, rest = rows[1 : vertices + 1], rows[vertices + 1 :]
    if not rest or {len(row) for row in points} != {3} or not all(map(_whole, rest)):
        return None
    if len(rest[0]) == 1:
        rest = [size + corners for size, corners in zip(rest[::2], rest[1::2], strict=False)]
    elif not all(row[0] == len(row) - 1 > 2 for row in rest):
        return None
    if len(rest) != faces or not all(row[0] == len(row) - 1 > 2 for row in rest):
        raise InputError(
            f"{source.path} announces {faces} faces, which its rows do not match; "
            "it may be cut short, so copy it again"
        )
    base = min(1, *(min(row[1:]) for row in rest))
    polygons = [[int(corner - base) for corner in row[1:]] for row in rest]
    if max(map(max, polygons)) >= vertices:
        raise source.damaged("polyhedron")
    return mesh(np.array(points), polygons, "DAMIT polyhedron", source.path)


def _model(rows: list[list[float]], vertices: int, source: Source) -> Cloud | Objects | None:
    """Return the mesh whose vertices are the first `vertices` rows, or None if the other rows are
    not plausible as its faces."""
    if len({len(row) for row in rows[:vertices]}) > 1 or len({len(r) for r in rows[vertices:]}) > 1:
        return None
    points, faces = np.array(rows[:vertices]), np.array(rows[vertices:], int)
    numbered = points.shape[1] == 4 and (np.diff(points[:, 0]) == 1).all()
    if faces.shape[1] == 4 and ((np.diff(faces[:, 0]) == 1).all() or (faces[:, 0] == 3).all()):
        faces = faces[:, 1:]
    faces = faces - min(faces.min(), 1)
    distinct = np.diff(np.sort(faces, 1), axis=1).all(1).mean() > 0.99
    fits = faces.max() < vertices and len(np.unique(faces)) > 0.9 * vertices
    width = 4 if numbered else 3
    if not (distinct and fits and points.shape[1] == width and shared_edges(faces) > 0.7):
        return None
    return mesh(points[:, -3:], faces, "plate model" if numbered else "DAMIT model", source.path)
