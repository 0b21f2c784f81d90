"""Text formats whose rows follow a count: the atoms of XYZ, and the polyhedra of cdd and lrs."""

from __future__ import annotations

import re
from fractions import Fraction
from functools import partial

import numpy as np

from convexnet.io.formats.source import AS_OBJECTS, Source
from convexnet.io.found import Cloud, Objects, Reading
from convexnet.io.tables import Table

_ATOM = r"[ \t]*[A-Za-z]\w*(?:[ \t]+[-+.\d]\S*){3}"


def is_xyz(source: Source) -> bool:
    """An XYZ file has a count, a line of free text, and a line for each atom."""
    found = re.match(rf"(\d+)[ \t]*\n[^\n]*\n{_ATOM}", source.head)
    if not found or int(found[1]) < 1:
        return False
    lines = _filled(source)
    rest = lines[int(found[1]) + 2 :]
    return len(lines) >= int(found[1]) + 2 and (not rest or rest[0].strip().isdecimal())


def _filled(source: Source) -> list[str]:
    return "\n".join(source.lines).strip().split("\n")


def read_xyz(source: Source) -> Table | Objects:
    """Read plain or extended XYZ. One frame is a table, whose species may group its rows."""
    source.claim(AS_OBJECTS)
    lines, place, frames = _filled(source), 0, []
    while place < len(lines):
        count, first = int(lines[place]), _first_coordinate(lines[place + 1])
        rows = [line.split() for line in lines[place + 2 : place + 2 + count]]
        points = np.array([row[first : first + 3] for row in rows], float).reshape(count, 3)
        frames.append(points)
        place += count + 2
    if len(frames) == 1:
        values = np.column_stack([np.full(count, np.nan), points])
        table = Table(source.path, values, np.arange(count) + 3, ["species", "x", "y", "z"])
        table.cells = lambda line: [rows[line - 3][0], *rows[line - 3][first : first + 3]]
        return table

    def cloud(points: np.ndarray) -> Cloud:
        return Cloud(points, None, [], f"{len(points)} atoms, XYZ")

    members: dict[str, Reading] = {f"frame{n}": partial(cloud, x) for n, x in enumerate(frames, 1)}
    return Objects(partial(cloud, np.vstack(frames)), lambda: members, "frames")


def _first_coordinate(comment: str) -> int:
    """Return the column of x. Extended XYZ lists its columns as name:type:count."""
    found = re.search(r'(?i)\bProperties="?((?:\w+:[SRIL]:\d+:)*?)pos:R:3', comment)
    return sum(map(int, found[1].split(":")[2::3])) if found else 1


def is_cdd(source: Source) -> bool:
    return bool(re.search(r"(?m)^\s*begin\s+[\d*]+\s+\d+\s+(integer|rational|real)", source.head))


def read_cdd(source: Source) -> Table | Cloud:
    """Read the rows (b, −a) of inequalities a·x ≤ b, or (1, v) of vertices."""
    source.claim(AS_OBJECTS)
    text = "\n".join(
        line for line in source.lines if not re.match(r"\s*(#|\*(?!\*{4}\s+\d))", line)
    )
    above, body, below = re.split(r"(?m)^\s*(?:begin|end)\s*$", text, maxsplit=2)
    if re.search(r"(?m)^\s*(linearity|equality|nonnegative)\b", above + below):
        raise source.unread("equations, lines or the option nonnegative", "list only inequalities")
    count, width, _, *words = body.split()
    rows = np.array([float(Fraction(word)) for word in words])
    rows = rows.reshape(int(count) if count.isdecimal() else -1, int(width))
    if re.search(r"(?m)^\s*V-representation\s*$", above):
        if not (rows[:, 0] > 0).all():
            raise source.unread("rays, so its polyhedron is unbounded", "give only vertices")
        return Cloud(rows[:, 1:] / rows[:, :1], None, [], f"{len(rows)} vertices, cdd")
    header = [*(f"a{n}" for n in range(1, int(width))), "b"]
    values = np.column_stack([-rows[:, 1:], rows[:, 0]])
    return Table(source.path, values, np.arange(1, len(rows) + 1), header)
