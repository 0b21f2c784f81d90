"""PLY, in text or binary, with faces of any number of corners."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from convexnet.io.formats.source import AS_OBJECTS, Source
from convexnet.io.formats.triangles import mesh
from convexnet.io.found import Cloud, Objects
from convexnet.io.labels import labelled
from convexnet.io.memory import claim

_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
_TYPES |= {"float": "f4", "double": "f8"}
_CORNERS = ("vertex_indices", "vertex_index")
_HARMLESS = {"vertex", "face", "edge", "material", "camera", "range_grid", "multi_texture_vertex"}
_HARMLESS |= {"multi_texture_face", "texture"}
"""Elements that add no point to the hull."""
_PER_BYTE, _PER_ROW = 12, 600
"""The bytes of memory for each byte of a binary file, and for each row that holds a list."""


class Property(NamedTuple):
    """A property of a PLY element. If it is a list, `counter` is the type of its length."""

    name: str
    kind: np.dtype
    counter: np.dtype | None


def read_ply(source: Source) -> Cloud | Objects:
    text = (
        not (encoding := re.search(rb"(?m)^\s*format\s+(\w+)", source.content))
        or encoding[1] == b"ascii"
    )
    if text:
        source.claim(AS_OBJECTS)
    content = "\n".join(source.lines).encode() if text else source.content
    header, body = re.split(rb"(?m)^[ \t]*end_header[ \t]*\r?\n", content, maxsplit=1)
    order: Any = ">" if encoding and encoding[1] == b"binary_big_endian" else "<"
    elements: list[tuple[str, int, list[Property]]] = []
    for words in map(str.split, header.decode("latin-1").split("\n")):
        if words[:1] == ["element"]:
            elements.append((words[1], int(words[2]), []))
        elif words[:1] == ["property"]:
            kinds = [
                np.dtype(_TYPES.get(w, w)).newbyteorder(order) for w in words[1:-1] if w != "list"
            ]
            elements[-1][2].append(Property(words[-1], kinds[-1], kinds[0] if kinds[1:] else None))
    elements = [element for element in elements if element[1] and element[2]]
    for name, _, properties in elements:
        if name not in _HARMLESS and _places_something(properties):
            raise source.unread(f"the element {name!r}", "export it as vertices and faces")
    reader = _Text(body) if text else _Binary(body, source)
    found = {name: reader.element(count, properties) for name, count, properties in elements}
    if len(found) < len(elements) or not reader.finished():
        raise ValueError("there is more than the header announces")
    points = np.column_stack([found["vertex"][axis] for axis in "xyz"]).astype(float)
    polygons: Any = next(
        (found["face"][key] for key in _CORNERS if key in found.get("face", ())), []
    )
    if len(polygons):
        return mesh(points, polygons, "PLY", source.path)
    columns = {
        each.name: np.asarray(found["vertex"][each.name])
        for name, _, own in elements
        for each in own
        if name == "vertex" and not each.counter
    }
    return labelled(Cloud(points, None, [], f"{len(points)} points, PLY"), columns, source.path)


def _places_something(properties: list[Property]) -> bool:
    """Tell whether an element may hold geometry. An element that only lists vertices, or has only
    whole numbers, adds nothing to the hull."""
    if any(each.name in ("x", "y", "z", "radius") for each in properties):
        return True
    lists = any(each.counter and each.kind.kind != "f" for each in properties)
    return not lists and any(each.kind.kind == "f" for each in properties)


class _Text:
    """A reader of the elements of an ASCII body, one after the other."""

    def __init__(self, body: bytes) -> None:
        self.lines: Iterator[bytes] = filter(bytes.strip, body.splitlines())

    def element(self, count: int, properties: list[Property]) -> dict[str, Any]:
        columns: dict[str, Any] = {each.name: [] for each in properties}
        for _ in range(count):
            words = iter(next(self.lines).split())
            for name, _, counter in properties:
                word = next(words)
                first = int(word) if word.isdigit() and len(word) > 15 else float(word)
                row = [float(next(words)) for _ in range(int(first))] if counter else first
                columns[name].append(row)
            if next(words, None) is not None:
                raise ValueError("a row has more numbers than the header announces")
        return columns

    def finished(self) -> bool:
        return not any(re.match(rb"\s*[-+.\d]", line) for line in self.lines)


class _Binary:
    """A reader of the elements of a binary body, one after the other."""

    def __init__(self, body: bytes, source: Source) -> None:
        claim(_PER_BYTE * len(body), source.path)
        self.body, self.place, self.path = body, 0, source.path

    def finished(self) -> bool:
        return not self.body[self.place :].strip(b"\0 \t\r\n")

    def _take(self, kind: Any, count: int) -> np.ndarray:
        values = np.frombuffer(self.body, kind, max(count, 0), self.place)
        self.place += values.nbytes
        return values

    def _row(self, properties: list[Property]) -> list[Any]:
        return [
            self._take(kind, int(self._take(counter, 1)[0])) if counter else self._take(kind, 1)[0]
            for _, kind, counter in properties
        ]

    def element(self, count: int, properties: list[Property]) -> dict[str, Any]:
        """Return an element's columns. All rows are read at once if their lists are as long as the
        first row's."""
        if any(each.counter for each in properties):
            claim(_PER_ROW * min(count, len(self.body)), self.path, "simplify the mesh")
        start, first = self.place, self._row(properties)
        fields: list[Any] = []
        for (name, kind, counter), value in zip(properties, first, strict=True):
            fields += (
                [(f"#{name}", counter), (name, kind, value.shape)] if counter else [(name, kind)]
            )
        self.place = start
        if np.dtype(fields).itemsize * count <= len(self.body) - start:
            rows = self._take(fields, count)
            if not any(np.ptp(rows[f"#{each.name}"]) for each in properties if each.counter):
                return {each.name: rows[each.name] for each in properties}
        self.place = start
        columns = zip(*(self._row(properties) for _ in range(count)), strict=True)
        return {each.name: list(column) for each, column in zip(properties, columns, strict=True)}
