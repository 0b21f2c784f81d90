"""Polygons from maps: WKT and GeoJSON, through Shapely. Each feature is an object."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from convexnet.errors import InputError
from convexnet.io import geography
from convexnet.io.formats.source import AS_OBJECTS, Source
from convexnet.io.found import Cloud, Objects, Reading, taken_together

_STRAIGHT = r"(?:MULTI)?(?:POLYGON|POINT|LINESTRING)|LINEARRING|GEOMETRYCOLLECTION"
_OTHER = (
    r"CIRCULARSTRING|COMPOUNDCURVE|CURVEPOLYGON|MULTICURVE|MULTISURFACE|POLYHEDRALSURFACE|"
    r"TRIANGLE|TIN|CIRCLE|BOX(?:2D|3D)?|ENVELOPE"
)
_GEOMETRY = re.compile(
    rf"\b({_STRAIGHT}|{_OTHER}) ?Z?M?\s*"
    r"(?=\([(\s]*(?:[-+.\d][-+.\deE]*\s+[-+.\d]|[A-Z]+ ?Z?M?\s*\())",
    re.IGNORECASE,
)
"""The start of a WKT geometry: a keyword, followed by two numbers with a blank between them or by
another geometry."""
_GEOGRAPHIC = r"CRS:?84|(?<!\d)4\d{3}(?!\d)"
"""Reference systems in degrees. Most of EPSG's codes for them lie between 4000 and 4999."""
_NAMES = ("name", "id", "label", "fid")


def is_wkt(source: Source) -> bool:
    return bool(_GEOMETRY.search(_without_comments(source.head.splitlines())))


def _without_comments(lines: list[str]) -> str:
    """Join the lines that are no comments. Only a whole line is a comment, since a feature's name
    may have a # in it."""
    return "\n".join(line for line in lines if not re.match(r"\s*(#(?!\d+[,;\t])|//|%)", line))


def read_wkt(source: Source) -> Cloud | Objects:
    """Read WKT geometries, which may stand alone or in the cells of a table."""
    import shapely

    source.claim(AS_OBJECTS)
    text = _without_comments(source.lines)
    for keyword in _GEOMETRY.finditer(text):
        if re.fullmatch(_OTHER, keyword[1], re.IGNORECASE):
            remedy = "convert it to polygons, as ogr2ogr -nlt CONVERT_TO_LINEAR does"
            raise source.unread(f"a {keyword[1].upper()}", remedy)
    geometries, end = [], 0
    while found := _GEOMETRY.search(text, end):
        _refuse_remains(text[end : found.start()], source)
        end = _closing(text, found.end())
        geometries.append(shapely.from_wkt(text[found.start() : end], on_invalid="fix"))
    _refuse_remains(text[end:], source)
    if any(geometry is None for geometry in geometries):
        raise ValueError("a geometry is damaged")
    srid = re.search(r"(?i)\bSRID=(\d+);\s*[A-Z]", text)
    system = srid[1] if srid else None
    return _objects({str(n): x for n, x in enumerate(geometries, 1)}, source, "WKT", system)


def _closing(text: str, start: int) -> int:
    """Return the end of the bracket that opens at `start`."""
    depth = 0
    for bracket in re.compile(r"[()]").finditer(text, start):
        depth += 1 if bracket[0] == "(" else -1
        if not depth:
            return bracket.end()
    raise ValueError("a bracket is missing")


def _refuse_remains(between: str, source: Source) -> None:
    """Refuse coordinates between the geometries, as they belong to one that is mistyped."""
    if found := re.search(r"\w*\s*\([(\s]*[-+.\d]+ +[-+.\d]+", between):
        raise source.unread(f"the geometry {found[0].strip()!r}…", "correct or delete it")


def read_json(source: Source) -> Cloud | Objects:
    from shapely.geometry import shape

    source.claim(AS_OBJECTS)
    tree = json.loads("\n".join(source.lines))
    if (
        isinstance(tree, list)
        and tree
        and all(isinstance(f, dict) and "geometry" in f for f in tree)
    ):
        tree = {"features": tree}
    keys = tree.keys() if isinstance(tree, dict) else set()
    if "asset" in keys and "type" not in keys:
        raise InputError(f"{source.path} is in a format that is not read (glTF); export it as GLB")
    if "arcs" in keys:
        raise source.unread("the arcs of TopoJSON", "export it as GeoJSON")
    if not {"features", "geometry", "geometries", "coordinates"} & keys:
        raise InputError(f"{source.path} is JSON, but no GeoJSON; save the points as a CSV table")
    features = tree.get("features", [tree if "geometry" in keys else {"geometry": tree}])
    features = [feature for feature in features if feature["geometry"]]
    geometries = (shape(_without_measures(feature["geometry"])) for feature in features)
    # The standard has degrees, but many programs write pixels or metres and do not say so.
    system = json.dumps(tree.get("crs"))
    named = dict(zip(_names(features), geometries, strict=True))
    return _objects(named, source, "GeoJSON", system)


def _without_measures(tree: Any) -> Any:
    """Cut each position of a geometry to three numbers. A fourth is a time or another measure."""
    if isinstance(tree, dict):
        return {key: _without_measures(part) for key, part in tree.items()}
    if not isinstance(tree, list):
        return tree
    return (
        tree[:3] if tree and isinstance(tree[0], int | float) else [*map(_without_measures, tree)]
    )


def _names(features: list[dict[str, Any]]) -> list[str]:
    """Name the features by a property that tells them all apart, or else by their numbers."""
    properties = [
        {"id": feature.get("id")}
        | {key.lower(): value for key, value in (feature.get("properties") or {}).items()}
        for feature in features
    ]
    for key in _NAMES:
        names = [str(own[key]) for own in properties if own.get(key) is not None]
        if len(set(names)) == len(features):
            return names
    return [str(number) for number in range(1, len(features) + 1)]


def _pieces(geometry: Any) -> Iterator[Any]:
    """Yield the polygons, lines and points of a geometry."""
    if hasattr(geometry, "geoms"):
        for part in geometry.geoms:
            yield from _pieces(part)
    elif not geometry.is_empty:
        yield geometry


def _objects(
    geometries: dict[str, Any], source: Source, name: str, system: str | None
) -> Cloud | Objects:
    """Return the features as a cloud or as objects. Points are the data if there is nothing else;
    beside lines or polygons they are markers. `system` is what the file says of its reference
    system; it is None if the file need not be a map."""
    features = {key: list(_pieces(geometry)) for key, geometry in geometries.items()}
    kinds = Counter(piece.geom_type for pieces in features.values() for piece in pieces)
    if not kinds:
        raise InputError(f"{source.path} holds no geometry; export the features again")
    notes = []
    if kinds["Point"] == kinds.total():
        if all(len(pieces) <= 2 for pieces in features.values()):
            features = {"1": [piece for pieces in features.values() for piece in pieces]}
    elif kinds["Point"]:
        notes.append(f"{source.path}: left out {kinds['Point']} marker point(s)")
        for key, pieces in features.items():
            features[key] = [piece for piece in pieces if piece.geom_type != "Point"]
    features = {key: pieces for key, pieces in features.items() if pieces}
    every = [piece for pieces in features.values() for piece in pieces]
    figure = partial(_figure, source=source, name=name, notes=notes, system=system)

    def parts() -> dict[str, Reading]:
        return {f"part{n}": partial(figure, [piece]) for n, piece in enumerate(every, 1)}

    def members() -> dict[str, Reading]:
        return {key: partial(figure, pieces) for key, pieces in features.items()}

    if len(features) > 1:
        return Objects(partial(figure, every), members, "features")
    if len(every) > 1 and every[0].geom_type != "Point":
        return Objects(partial(figure, every), parts)
    return figure(every)


def _figure(
    pieces: list[Any], source: Source, name: str, notes: list[str], system: str | None
) -> Cloud:
    """Return the cloud of the vertices of these pieces, without those of holes."""
    import shapely

    notes, rings = list(notes), []
    heights = all(piece.has_z for piece in pieces)
    for piece in pieces:
        ring = shapely.get_coordinates(getattr(piece, "exterior", piece), include_z=heights)
        closed = len(ring) > 1 and (ring[0] == ring[-1]).all()
        rings.append(ring[:-1] if closed else ring)
    points, lines = np.vstack(rings), sum(len(ring) > 1 for ring in rings)
    if lines > 1:
        notes.append(taken_together(source.path, f"{lines} polygons or lines"))
    if holes := sum(len(getattr(piece, "interiors", ())) for piece in pieces):
        notes.append(f"{source.path}: filled {holes} hole(s)")
    degrees = system is not None and geography.in_range(points)
    degrees = degrees and bool(
        re.search(_GEOGRAPHIC, str(system)) or geography.look_like_degrees(points)
    )
    if degrees:
        points, _, notes = geography.projected(Cloud(points, None, notes), source.path)[:3]
    if not heights and any(piece.has_z for piece in pieces):
        notes.append(f"{source.path}: only some points have heights, so those are left out")
    if heights and lines == 1:
        extents = np.linalg.svd(points - points.mean(0), compute_uv=False)
        if extents[-1] > 1e-5 * extents[0]:
            points = points[:, :2]
            notes.append(f"{source.path}: the outline is not plane, so its heights are left out")
    doubtful = not degrees and (system is not None or np.ptp(points[:, 0]) < 1)
    if doubtful and (np.abs(points[:, :2]) <= [180, 90]).all():
        notes.append(
            f"{source.path}: if these are longitudes and latitudes, the results are in degrees and "
            "distorted; project them to metres first"
        )
    return Cloud(
        points, None, notes, f"{len(points)} vertices, {name}", gaps=holes + max(lines - 1, 0)
    )
