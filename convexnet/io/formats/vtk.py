"""Legacy VTK, in text or binary, up to version 5.1."""

from __future__ import annotations

import re

import numpy as np

from convexnet.errors import InputError
from convexnet.io.formats.source import AS_OBJECTS, Source
from convexnet.io.formats.triangles import mesh
from convexnet.io.found import Cloud, Objects
from convexnet.io.memory import claim

_TYPES = {"float": ">f4", "double": ">f8", "short": ">i2", "int": ">i4"}
_TYPES |= {"vtktypeint32": ">i4", "vtktypeint64": ">i8"}
_LINEAR_CELLS = 16
"""The highest type number of a linear cell. Higher ones are curved, except for the convex point
sets and polyhedra of `_POLYHEDRA`."""
_POLYHEDRA = (41, 42)
_AS_SURFACE = "extract its surface, as ParaView does, and save that"


class _Sections:
    """A VTK file's content, in which sections are found by their first lines."""

    def __init__(self, source: Source) -> None:
        self.source = source
        # The second line is a title of free text. Some writers leave it out.
        header = re.match(
            rb"(?is)[^\r\n]*(?:\r?\n|\r).*?\b(ASCII|BINARY)\s+(?=DATASET\s+\w+\s)",
            source.content[:4000],
        )
        if not header:
            raise ValueError("the header names no encoding")
        self.binary = header[1].upper() == b"BINARY"
        self.content = b"\n" + source.content[header.end() :]
        if self.binary:
            claim(30 * len(source.content), source.path)
        else:
            source.claim(AS_OBJECTS)
            self.content = re.sub(rb"\r\n?", b"\n", self.content).replace("−".encode(), b"-")

    def find(self, pattern: bytes, start: int = 0) -> re.Match[bytes] | None:
        return re.compile(rb"(?i)\n[ \t]*" + pattern + rb"[ \t\r]*\n").search(self.content, start)

    def numbers(self, line: re.Match[bytes], count: int, kind: bytes = b"int") -> np.ndarray:
        """Return the `count` numbers below a section's first line."""
        if self.binary:
            name = kind.decode().lower()
            if name not in _TYPES:
                raise self.source.unread(f"binary numbers of type {name}", "save it as ASCII")
            return np.frombuffer(self.content, _TYPES[name], count, line.end())
        words = self.content[line.end() :].split(None, count + 1)
        if len(words) > count and re.fullmatch(rb"[-+.\d][-+.\deE]*", words[count]):
            raise ValueError("there are more numbers than the section announces")
        return np.array(words[:count], float).reshape(count)

    def cells(self, name: bytes) -> list[list[int]]:
        line = self.find(name + rb" +(\d+) +(\d+)")
        if not line:
            return []
        starts = re.compile(rb"\s*OFFSETS +(\w+)[ \t\r]*\n").match(self.content, line.end())
        if not starts:
            stream = iter(self.numbers(line, int(line[2])).astype(int).tolist())
            return [[next(stream) for _ in range(size)] for size in stream]
        flat = self.find(rb"CONNECTIVITY +(\w+)", starts.end())
        if not flat:
            raise ValueError("the offsets have no connectivity")
        ends = self.numbers(starts, int(line[1]), starts[1]).astype(int).tolist()
        corners = self.numbers(flat, int(line[2]), flat[1]).astype(int).tolist()
        return [corners[start:stop] for start, stop in zip(ends, ends[1:], strict=False)]


def read_vtk(source: Source) -> Cloud | Objects:
    sections = _Sections(source)
    line = sections.find(rb"POINTS +(\d+) +(\w+)")
    if not line and sections.find(rb"DATASET +(POLYDATA|UNSTRUCTURED_GRID)"):
        raise ValueError("the points have no line of their own")
    if not line:
        raise InputError(
            f"{source.path} is a VTK grid without points; save a contour of it instead"
        )
    points = sections.numbers(line, 3 * int(line[1]), line[2]).reshape(-1, 3).astype(float)
    if line := sections.find(rb"CELL_TYPES +(\d+)"):
        types = sections.numbers(line, int(line[1]))
        if ((types > _LINEAR_CELLS) & ~np.isin(types, _POLYHEDRA)).any():
            raise source.unread("curved cells", _AS_SURFACE)
    if not sections.find(rb"DATASET +POLYDATA"):
        note = f"{source.path} is a mesh of cells, so some of its points may lie inside"
        return Cloud(points, None, [note], f"{len(points)} points, VTK")
    polygons = sections.cells(b"POLYGONS")
    for strip in sections.cells(b"TRIANGLE_STRIPS"):
        # Every other triangle of a strip is turned the other way.
        polygons += [strip[i : i + 3][:: (-1) ** i] for i in range(len(strip) - 2)]
    return mesh(points, polygons, "VTK", source.path)
