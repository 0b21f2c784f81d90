"""Meshes in OBJ, OFF and STL."""

from __future__ import annotations

import io
import logging
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from convexnet.io.formats.source import AS_OBJECTS, Source
from convexnet.io.formats.triangles import mesh
from convexnet.io.found import Cloud, Objects
from convexnet.io.memory import claim

_PER_TRIANGLE = 900
"""The bytes of memory for each triangle, in trimesh and in merging the vertices."""
_HARMLESS = {"vt", "vn", "vp", "g", "s", "l", "p", "mg", "mtllib", "usemtl", "maplib", "usemap"}
_HARMLESS |= {"bevel", "c_interp", "d_interp", "lod", "shadow_obj", "trace_obj", "vc"}
"""Statements of OBJ that move no point of the hull."""
_FREE_FORM = {"cstype", "curv", "curv2", "surf", "call", "csh"}
_PADDING = b"\0 \t\r\n\x1a"
_NAME = re.compile(r"(?i)^((?:end)?solid)\b.*")
_FACET = re.compile(r"(?i)\bfacet normal( [-+.\dn]\S*){3}")
_NUMBER = re.compile(r"[-+]?[.,]?\d[-+\d.,/eE]*")


def _words(source: Source) -> Iterator[tuple[int, list[str]]]:
    """Yield the lines' numbers and words. A comma between digits is a decimal mark where blanks
    or semicolons already separate the numbers."""
    source.claim(AS_OBJECTS)
    carried = ""
    for number, line in enumerate(source.lines, 1):
        line = carried + line.partition("#")[0].strip()
        carried = line[:-1] + " " if line.endswith("\\") else ""
        if carried:
            continue
        words = line.replace(";", " ").split()
        if "," in line:
            numbers = [word for word in words if _NUMBER.fullmatch(word)]
            marks = all(re.fullmatch(r"[^,.]*(,\d[^,.]*)?", word) for word in numbers)
            decimal = len(numbers) > 2 and marks and source.decimal != "point"
            words = " ".join(words).replace(",", "." if decimal else " ").split()
        if words:
            yield number, words


def is_obj(source: Source) -> bool:
    lines = len(re.findall(r"^\s*v[ \t]+[-+.\d]", source.head, re.MULTILINE))
    return lines > 2 or (source.suffix == ".obj" and b"\nv " in source.content)


def read_obj(source: Source) -> Cloud | Objects:
    """Read an OBJ file, or a plate model of the PDS, whose lines may be numbered."""
    vertices: list[list[float]] = []
    faces: list[tuple[list[str], int]] = []
    owner, owners = "unnamed", []
    for number, (kind, *words) in _words(source):
        if kind in ("v", "V"):
            vertices.append(list(map(float, words)))
        elif kind in ("f", "F", "fo"):
            faces.append((words, len(vertices)))
            owners.append(owner)
        elif kind == "o":
            owner = "".join(source.lines[number - 1].split(None, 1)[1:]).strip()
        elif kind in _FREE_FORM:
            feature = f"free-form or included geometry ({kind!r} on line {number})"
            raise source.unread(feature, "export it as a mesh of polygons")
        elif kind not in _HARMLESS and len(words) > 1 and all(map(_NUMBER.fullmatch, words)):
            raise source.unread(f"the statement {kind!r} on line {number}", "correct or delete it")
    numbered = all(len(row) == 4 and row[0] == n for n, row in enumerate(vertices, 1))
    first = 1 if numbered else 0
    for index, row in enumerate(vertices, 1):
        # Three or four further numbers are a colour.
        if not numbered and len(row) not in (3, 6, 7) and row[3:] != [1]:
            feature = f"a vertex of {len(row)} numbers, or with a weight (vertex {index})"
            raise source.unread(feature, "give x, y and z")
    polygons = []
    for words, seen in faces:
        corners = (int(word.partition("/")[0]) for word in words[first:])
        polygons.append([c - 1 if c >= 0 else seen + c for c in corners])
    points = np.array([row[first : first + 3] for row in vertices]).reshape(len(vertices), 3)
    name = "OBJ" if source.suffix == ".obj" else "plate model"
    return mesh(points, polygons, name, source.path, owners)


def read_off(source: Source) -> Cloud | Objects:
    rows = [words for _, words in _words(source)]
    rows[0] = re.sub(r"^\w*?OFF", "", " ".join(rows[0])).split()
    counts, *rows = filter(None, rows)
    vertices, faces = int(counts[0]), int(counts[1])
    # Some writers list the edges after the faces.
    if any(len(row) != 2 and _NUMBER.fullmatch(row[0]) for row in rows[vertices + faces :]):
        raise ValueError("there are more rows than the counts announce")
    points = np.array([row[:3] for row in rows[:vertices]], float).reshape(vertices, 3)
    polygons = [
        [int(rows[i][j + 1]) for j in range(int(rows[i][0]))]
        for i in range(vertices, vertices + faces)
    ]
    return mesh(points, polygons, "OFF", source.path)


def _is_binary_stl(source: Source) -> bool:
    count = int.from_bytes(source.content[80:84], "little")
    end = 84 + 50 * count
    return count > 0 and len(source.content) >= end and not source.content[end:].strip(_PADDING)


def is_stl(source: Source) -> bool:
    return _is_binary_stl(source) or bool(
        re.match(r"solid.*\s+facet(\s+normal|\s*\n\s*outer)", source.head, re.IGNORECASE)
    )


def read_stl(source: Source) -> Cloud | Objects:
    if _is_binary_stl(source):
        count = int.from_bytes(source.content[80:84], "little")
        content, corners = bytes(80) + source.content[80 : 84 + 50 * count], 3 * count
    else:
        # The name of a solid is free text. Where a facet follows on its line, it has none.
        lines = [" ".join(words) for _, words in _words(source)]
        lines = [line if _FACET.search(line) else _NAME.sub(r"\1", line) for line in lines]
        content = "\n".join(lines).encode()
        corners = len(re.findall(rb"(?i)\bvertex [-+.\dn]", content))
    claim(_PER_TRIANGLE * corners / 3, source.path, "simplify the mesh")
    parts = by_trimesh(content, "stl")
    if sum(len(part.vertices) for part in parts) != corners:
        raise ValueError("some facets were passed over")
    return joined(parts, "STL", source)


def by_trimesh(content: bytes, kind: str) -> list[Any]:
    """Return the parts that trimesh finds. It reads from memory, so that no other file that the
    mesh names is opened."""
    import trimesh

    logging.getLogger("trimesh").setLevel(logging.CRITICAL)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        loaded = trimesh.load(io.BytesIO(content), kind, process=False, skip_materials=True)
        return list(loaded.dump()) if isinstance(loaded, trimesh.Scene) else [loaded]


def joined(parts: list[Any], name: str, source: Source) -> Cloud | Objects:
    """Join trimesh's meshes and clouds. Meshes may share vertices, and use only some of them."""
    points, faces, start = [], [np.empty((0, 3), int)], 0
    for part in parts:
        vertices = np.asarray(part.vertices, float)
        if len(getattr(part, "faces", ())):
            used, own = np.unique(part.faces, return_inverse=True)
            vertices = vertices[used]
            faces.append(own.reshape(-1, 3) + start)
        points.append(vertices)
        start += len(vertices)
    return mesh(np.vstack(points), np.vstack(faces), name, source.path)
