"""Longitudes and latitudes, which are no lengths. They are projected to metres."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from convexnet.errors import InputError
from convexnet.io.found import Cloud
from convexnet.settings import FilePath

_RADIUS, _FLATTENING = 6_378_137.0, 1 / 298.257223563
"""The ellipsoid WGS 84, in metres."""
_FARTHEST = 500e3
"""Within so many metres of its centre, the projection shortens lengths by at most 0.3 %."""
_LONGITUDE = re.compile(r"(?!along)\w*(?:longitud\w*|long?|lng)(?:dd|deg|wgs)?")
_LATITUDE = re.compile(r"\w*(?:latitud\w*|lat)(?:dd|deg|wgs)?")
_LENGTHS = {"nm", "um", "mm", "cm", "m", "km", "ft", "px"}
_DEGREES = re.compile(r"°|(?<![a-z])deg(?:rees?)?(?![a-z])", re.IGNORECASE)


def _words(name: str) -> list[str]:
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def on_a_map(names: Sequence[str]) -> list[int]:
    """Return the places of the longitude and the latitude among these names, or none."""
    words = [_words(name) for name in names]
    found = [
        [
            place
            for place, own in enumerate(words)
            if (any(map(kind.fullmatch, own)) or {axis, "wgs"} <= {*own}) and not _LENGTHS & {*own}
        ]
        for kind, axis in ((_LONGITUDE, "x"), (_LATITUDE, "y"))
    ]
    return [found[0][0], found[1][0]] if all(found) and found[0][0] != found[1][0] else []


def in_range(places: np.ndarray) -> bool:
    """Tell whether these rows can be longitudes and latitudes."""
    return bool((np.abs(places[:, :2]) <= [360, 90]).all())


def look_like_degrees(places: np.ndarray) -> bool:
    """Tell whether the rows lie as a site on a map does: within a degree, and far from (0, 0)."""
    extent, distance = np.ptp(places[:, :2], axis=0).max(), np.abs(places[:, :2]).max(0)
    return in_range(places) and bool(extent < min(1, 0.02 * distance.max()))


def in_lengths(cloud: Cloud, names: Sequence[str], path: FilePath) -> Cloud:
    """Return a table's points, whose columns have these names, in a unit of length."""
    points, pair = cloud.points, on_a_map(names)
    if pair:
        order = pair + [column for column in range(len(names)) if column not in pair]
        points, words = points[:, order], [{*_words(names[column])} for column in order]
        if words[0] & {"rad", "radians"}:
            points[:, :2] = np.degrees(points[:, :2])
        if not in_range(points):
            most = np.abs(points).max(0)
            raise InputError(
                f"{path}: {names[pair[0]]} and {names[pair[1]]} reach {most[0]:g} and {most[1]:g}, "
                "which no longitude and latitude in degrees "
                "do; correct those rows, or name the columns x and y if they are lengths"
            )
        if units := set().union(*words[2:]) & (_LENGTHS - {"m"}):
            raise InputError(f"{path}: its heights are in {units.pop()}; give them in metres")
        return projected(cloud._replace(points=points), path)
    sky = {"ra", "dec"} <= {word for name in names for word in _words(name)}
    if sky or (len(names) > 1 and all(map(_DEGREES.search, names[:2]))):
        raise InputError(
            f"{path}: the columns {names[0]} and {names[1]} hold angles, not lengths; name them "
            "longitude and latitude if they are places on the Earth, or project them to a plane"
        )
    if look_like_degrees(points) or look_like_degrees(points[:, 1::-1]):
        cloud.notes.append(
            f"{path}: if these are longitudes and latitudes, the results are in degrees and "
            "distorted; name the columns so in a header, and they are projected to metres"
        )
    return cloud


def projected(cloud: Cloud, path: FilePath) -> Cloud:
    """Project longitudes and latitudes, the first two coordinates, to the plane that touches the
    Earth in their middle. Any further coordinate is kept."""
    longitude, latitude = np.radians(cloud.points[:, :2]).T
    cos, squared = np.cos(latitude), _FLATTENING * (2 - _FLATTENING)
    normals = np.column_stack([cos * np.cos(longitude), cos * np.sin(longitude), np.sin(latitude)])
    places = normals * [1, 1, 1 - squared] * _RADIUS / np.sqrt(1 - squared * normals[:, 2:] ** 2)
    up = normals.mean(0)
    around, height = np.arctan2(up[1], up[0]), np.arctan2(up[2], np.hypot(*up[:2]))
    east = np.array([-np.sin(around), np.cos(around), 0])
    north = np.cos(height) * np.eye(3)[2] - np.sin(height) * np.cross(east, [0, 0, 1])
    places -= places.mean(0)
    if (reach := np.linalg.norm(places, axis=1).max()) > _FARTHEST:
        raise InputError(
            f"{path}: its longitudes and latitudes reach {reach / 1e3:.0f} km from their middle, "
            "too far for one plane; project them yourself, and name the columns x and y"
        )
    note = (
        f"{path}: projected longitudes and latitudes (WGS 84) to metres east and north of "
        f"({np.degrees(around):.6f}°, {np.degrees(height):.6f}°)"
        + (", and took the heights for metres" if cloud.points.shape[1] > 2 else "")
    )
    points = np.column_stack([places @ east, places @ north, cloud.points[:, 2:]])
    return cloud._replace(points=points, notes=[*cloud.notes, note])
