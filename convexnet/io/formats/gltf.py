"""Binary glTF. trimesh reads it, but passes over parts of the specification that move vertices,
so the file's own description is searched for those first."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

from convexnet.io.formats.source import Source
from convexnet.io.formats.surfaces import by_trimesh, joined
from convexnet.io.found import Cloud, Objects
from convexnet.io.memory import claim

_FLOAT = 5126
_POINTS, _TRIANGLES, _STRIP = 0, 4, 5
_MODES = {1: "lines", 2: "a loop of lines", 3: "a strip of lines", 6: "a fan of triangles"}
_APPEARANCE = ("material", "texture", "light", "xmp", "variants")
"""An extension with one of these words in its name does not bear on the geometry."""
_PER_CORNER = 400
"""The bytes of memory for each vertex or index that the scene places."""
_REMEDY = "export it as STL, OBJ or PLY"


def read_glb(source: Source) -> Cloud | Objects:
    size = int.from_bytes(source.content[12:16], "little")
    claim(40 * size, source.path, _REMEDY)
    tree = json.loads(source.content[20 : 20 + size])
    for feature in _unread(tree):
        raise source.unread(feature, _REMEDY)
    accessors = tree["accessors"]
    counts = [
        sum(
            accessors[p["attributes"]["POSITION"]]["count"]
            + (accessors[p["indices"]]["count"] if "indices" in p else 0)
            for p in each["primitives"]
        )
        for each in tree["meshes"]
    ]
    placed = sum(counts[node["mesh"]] for node in tree.get("nodes", ()) if "mesh" in node)
    listed = sum(accessor["count"] for accessor in accessors)
    claim(_PER_CORNER * placed + 64 * listed, source.path, "simplify the mesh")
    return joined(by_trimesh(source.content, "glb"), "GLB", source)


def _unread(tree: dict[str, Any]) -> Iterator[str]:
    """Yield the file's features that bear on the geometry, and that trimesh would pass over."""
    for name in (*tree.get("extensionsRequired", ()), *tree.get("extensionsUsed", ())):
        if not any(word in name.lower() for word in _APPEARANCE):
            yield f"the extension {name}"
    if len(tree.get("scenes", ())) > 1:
        yield "several scenes"
    if any(not b.get("uri", "data:").startswith("data:") for b in tree.get("buffers", ())):
        yield "a buffer in another file"
    weighted = False
    for node in tree.get("nodes", ()):
        weighted = weighted or any(node.get("weights", ()))
        if "skin" in node:
            yield "a skin"
        if "camera" in node and ("mesh" in node or "children" in node):
            yield "a mesh that hangs on a camera"
    for each in tree["meshes"]:
        for primitive in each["primitives"]:
            if primitive.get("targets") and (weighted or any(each.get("weights", ()))):
                yield "morph targets"
            yield from _unread_of_primitive(primitive, tree["accessors"])


def _unread_of_primitive(primitive: dict[str, Any], accessors: list[Any]) -> Iterator[str]:
    mode, positions = primitive.get("mode", _TRIANGLES), primitive["attributes"]["POSITION"]
    if mode not in (_POINTS, _TRIANGLES, _STRIP):
        yield _MODES.get(mode, f"primitives of mode {mode}")
    if mode == _POINTS and "indices" in primitive:
        yield "points chosen by indices"
    if mode == _STRIP and "indices" not in primitive:
        yield "a strip of triangles without indices"
    if accessors[positions]["componentType"] != _FLOAT:
        yield "positions that are quantised to integers"
    for accessor in (accessors[positions], accessors[primitive.get("indices", positions)]):
        if "sparse" in accessor or "bufferView" not in accessor:
            yield "a sparse accessor"
