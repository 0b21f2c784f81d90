"""Meshes: OBJ, OFF, STL, GLB and legacy VTK."""

from __future__ import annotations

import io
import logging
import re
import warnings
from typing import Any

import numpy as np

from convexnet.errors import InputError
from convexnet.io.formats.source import Cloud, Source, mesh

_VTK_TYPES = {
    "float": ">f4",
    "double": ">f8",
    "int": ">i4",
    "vtktypeint32": ">i4",
    "vtktypeint64": ">i8",
}


def _words(source: Source) -> list[list[str]]:
    rows = (re.sub("[,;]", " ", line.partition("#")[0]).split() for line in source.lines)
    return [row for row in rows if row]


def is_obj(source: Source) -> bool:
    lines = len(re.findall(r"^\s*v[ \t]+[-+.\d]", source.head, re.MULTILINE))
    return lines > 2 or (source.suffix == ".obj" and b"\nv " in source.content)


def read_obj(source: Source) -> Cloud:
    """Also the plate models of the PDS, whose lines may be numbered."""
    rows = _words(source)
    own = [row[1:] for row in rows if row[0] == "v"]
    numbered = all(len(row) == 4 and row[0] == str(n) for n, row in enumerate(own, 1))
    polygons, seen = [], 0
    for kind, *words in rows:
        seen += kind == "v"
        if kind == "f":
            corners = (int(word.partition("/")[0]) for word in words[numbered:])
            polygons.append([c - 1 if c >= 0 else seen + c for c in corners])
    points = np.array([row[numbered:][:3] for row in own], float).reshape(len(own), 3)
    return mesh(points, polygons, "OBJ" if source.suffix == ".obj" else "plate model")


def read_off(source: Source) -> Cloud:
    rows = _words(source)
    rows[0] = re.sub(r"^\w*?OFF", "", " ".join(rows[0])).split()
    counts, *rows = filter(None, rows)
    vertices, faces = int(counts[0]), int(counts[1])
    points = np.array([row[:3] for row in rows[:vertices]], float).reshape(vertices, 3)
    polygons = [
        [int(rows[i][j + 1]) for j in range(int(rows[i][0]))]
        for i in range(vertices, vertices + faces)
    ]
    return mesh(points, polygons, "OFF")


def is_stl(source: Source) -> bool:
    count = int.from_bytes(source.content[80:84], "little")
    binary = count > 0 and len(source.content) == 84 + 50 * count
    return binary or bool(re.match(r"solid.*\s+facet", source.head, re.IGNORECASE))


def read_stl(source: Source) -> Cloud:
    text = re.match("solid", source.head, re.IGNORECASE)
    return _by_trimesh("\n".join(source.lines).encode() if text else source.content, "STL")


def read_glb(source: Source) -> Cloud:
    if b"KHR_draco_mesh_compression" in source.content:
        raise InputError(f"{source.path} is compressed with Draco; export it without compression")
    return _by_trimesh(source.content, "GLB")


def _by_trimesh(content: bytes, name: str) -> Cloud:
    """Read from memory, so that no other file that the mesh names is opened."""
    import trimesh

    logging.getLogger("trimesh").setLevel(logging.CRITICAL)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        loaded = trimesh.load(io.BytesIO(content), name.lower(), process=False, skip_materials=True)
        parts: Any = loaded.dump() if isinstance(loaded, trimesh.Scene) else [loaded]
    starts = np.cumsum([0, *(len(part.vertices) for part in parts)])
    faces = [
        getattr(p, "faces", np.empty((0, 3), int)) + s for p, s in zip(parts, starts, strict=False)
    ]
    return mesh(np.vstack([part.vertices for part in parts]).astype(float), np.vstack(faces), name)


def read_vtk(source: Source) -> Cloud:
    binary = re.search(rb"\n\s*BINARY\s", source.content[:400])
    content = source.content if binary else "\n".join(source.lines).encode()

    def numbers(line: re.Match[bytes], count: int, kind: bytes) -> np.ndarray:
        if binary:
            return np.frombuffer(content, _VTK_TYPES[kind.decode()], count, line.end())
        return np.array(content[line.end() :].split(None, count)[:count], float).reshape(count)

    def section(pattern: bytes) -> Any:
        return re.search(rb"\n" + pattern + rb"[ \t\r]*\n", content)

    if not (line := section(rb"POINTS +(\d+) +(\w+)")):
        raise InputError(
            f"{source.path} is a VTK grid without points; save a contour of it instead"
        )
    points, polygons = numbers(line, 3 * int(line[1]), line[2]).reshape(-1, 3), []
    if line := section(rb"POLYGONS +(\d+) +(\d+)"):
        if starts := section(rb"OFFSETS +(\w+)"):
            flat = section(rb"CONNECTIVITY +(\w+)")
            ends = numbers(starts, int(line[1]), starts[1]).astype(int)
            polygons = [
                part.tolist() for part in np.split(numbers(flat, int(line[2]), flat[1]), ends[1:-1])
            ]
        else:
            stream = iter(numbers(line, int(line[2]), b"int").astype(int).tolist())
            polygons = [[next(stream) for _ in range(size)] for size in stream]
    elif section(rb"CELLS +\d+ +\d+"):
        note = f"{source.path} is a mesh of cells, so some of its points may lie inside"
        return Cloud(points.astype(float), None, [note], f"{len(points)} points, VTK")
    return mesh(points.astype(float), polygons, "VTK")
