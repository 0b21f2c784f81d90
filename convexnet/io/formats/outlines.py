"""Polygons from maps: WKT and GeoJSON."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from convexnet.errors import InputError
from convexnet.io.formats.source import Cloud, Source

_WKT = re.compile(r"\b(?:MULTI)?(?:POLYGON|POINT|LINESTRING) ?(Z?M?)\s*(\([-+\d\s.,()eE]*\))", re.I)


def is_wkt(source: Source) -> bool:
    return bool(
        re.search(r"\b(MULTI)?(POLYGON|POINT|LINESTRING) ?Z?M?\s*\([(\s]*[-+\d]", source.head, re.I)
    )


def read_wkt(source: Source) -> Cloud:
    rings = []
    for extras, text in _WKT.findall(" ".join(source.lines)):
        if text.count("(") != text.count(")"):
            raise ValueError("a bracket is missing")
        for ring in re.findall(r"\(([^()]*)\)", text):
            rows = np.array([point.split() for point in ring.split(",")], float)
            rings.append(rows[:, : 2 if extras.upper() == "M" else 3])
    return _figure(rings, source, "WKT")


def read_geojson(source: Source) -> Cloud:
    def rings(item: Any) -> Iterator[np.ndarray]:
        if isinstance(item, dict):
            for key in ("features", "geometry", "geometries", "coordinates"):
                yield from rings(item.get(key))
        elif item and _flat(item):
            yield np.atleast_2d(np.array(item, float))[:, :3]
        else:
            yield from (ring for part in item or () for ring in rings(part))

    found = list(rings(whole := json.loads("\n".join(source.lines))))
    if not (found and isinstance(whole, dict)):
        raise InputError(f"{source.path} is JSON, but no GeoJSON; save the points as a CSV table")
    return _figure(found, source, "GeoJSON")


def _flat(item: list[Any]) -> bool:
    """Tell whether it is a position, or a list of positions."""
    first = item[0][0] if isinstance(item[0], list) and item[0] else item[0]
    return isinstance(first, int | float)


def _figure(rings: list[np.ndarray], source: Source, name: str) -> Cloud:
    points = np.vstack([r[:-1] if len(r) > 1 and (r[0] == r[-1]).all() else r for r in rings])
    lines = sum(len(ring) > 1 for ring in rings)
    notes = [f"{source.path}: took its {lines} rings or lines together"] * (lines > 1)
    if points.shape[1] == 3 and lines == 1:
        extents = np.linalg.svd(points - points.mean(0), compute_uv=False)
        if extents[-1] > 1e-5 * extents[0]:
            points = points[:, :2]
            notes.append(f"{source.path}: the outline is not plane, so its heights are left out")
    if (np.abs(points[:, :2]) <= [180, 90]).all() and (
        name == "GeoJSON" or np.ptp(points[:, 0]) < 1
    ):
        notes.append(
            f"{source.path}: if these are longitudes and latitudes, the results are in degrees and "
            "distorted; project them to metres first"
        )
    return Cloud(points, None, notes, f"{len(points)} vertices, {name}")
