"""Point clouds from scanners: PCD, LAS and LAZ through laspy, and PTX."""

from __future__ import annotations

import io
import logging
import re

import numpy as np

from convexnet.errors import InputError
from convexnet.io.formats.source import AS_OBJECTS, Source
from convexnet.io.found import Cloud, Objects
from convexnet.io.labels import labelled
from convexnet.io.memory import claim

_PER_POINT = 100
"""The bytes of memory for each point, beside its own record."""
_NOISE_CLASSES = (7, 18)
_LAS_LABELS = ("user_data", "classification")
"""The standard dimensions in which programs put the labels of objects."""
_CHUNK = 2**18


def is_pcd(source: Source) -> bool:
    return bool(re.search(rb"^FIELDS .*^DATA ", source.content[:4000], re.MULTILINE | re.DOTALL))


def read_pcd(source: Source) -> Cloud | Objects:
    header, mode, body = re.split(rb"(?m)^DATA +(\w+)[ \r]*\n", source.content, maxsplit=1)
    keys = {w[0]: w[1:] for w in map(str.split, header.decode("latin-1").splitlines()) if w}
    count, names = int(keys["WIDTH"][0]) * int(keys["HEIGHT"][0]), keys["FIELDS"]
    repeats = list(map(int, keys.get("COUNT", ["1"] * len(names))))
    if int(keys.get("POINTS", [count])[0]) != count:
        raise ValueError("the header gives two numbers of points")
    if mode == b"ascii":
        source.claim(AS_OBJECTS)
        table = np.array(body.split(), float).reshape(count, sum(repeats))
        columns = dict(zip(names, table.T[np.cumsum([0, *repeats[:-1]])], strict=True))
    elif mode == b"binary":
        kinds = zip(keys["TYPE"], keys["SIZE"], repeats, strict=True)
        layout = [(f"f{n}", f"<{t.lower()}{size}", (r,)) for n, (t, size, r) in enumerate(kinds)]
        rows = np.frombuffer(body, layout, count)
        if body[rows.nbytes :].strip(b"\0\r\n"):
            raise ValueError("there are more points than the header announces")
        claim(len(body) + _PER_POINT * count, source.path)
        columns = {name: rows[f"f{n}"][:, 0] for n, name in enumerate(names)}
    else:
        raise InputError(
            f"{source.path} is a compressed PCD file; convert it, as with "
            "pcl_convert_pcd_ascii_binary in.pcd out.pcd 1"
        )
    points = np.column_stack([columns[axis] for axis in "xyz"]).astype(float)
    return labelled(Cloud(points, None, [], f"{count} points, PCD"), columns, source.path)


def read_las(source: Source) -> Cloud | Objects:
    """Read LAS or LAZ. Points that the survey has withheld, or classed as noise, are left out."""
    import laspy

    logging.getLogger("laspy").setLevel(logging.CRITICAL)
    blocks, withheld, noise = [], 0, 0
    # The parallel decoder would start threads, after which the process cannot safely fork.
    stream, backend = io.BytesIO(source.content), laspy.LazBackend.Lazrs
    with laspy.open(stream, laz_backend=backend, read_evlrs=False) as file:
        header = file.header
        extras: dict[str, list[np.ndarray]] = {
            name: [] for name in (*header.point_format.extra_dimension_names, *_LAS_LABELS)
        }
        each = _PER_POINT + 2 * header.point_format.num_extra_bytes
        claim(each * header.point_count + _CHUNK * header.point_format.size, source.path)
        for chunk in file.chunk_iterator(_CHUNK):
            hidden = np.asarray(chunk.withheld, bool)
            noisy = np.isin(chunk.classification, _NOISE_CLASSES) & ~hidden
            withheld, noise = withheld + hidden.sum(), noise + noisy.sum()
            blocks.append(np.column_stack([chunk.x, chunk.y, chunk.z])[~(hidden | noisy)])
            for name, parts in extras.items():
                parts.append(np.asarray(chunk[name])[~(hidden | noisy)])
    points = np.vstack(blocks)
    if len(points) + withheld + noise != header.point_count:
        raise ValueError("there are fewer points than the header announces")
    # Degrees need a far finer step than the height beside them.
    if header.scales[0] < 1e-3 * header.scales[2] and (np.abs(points[:, :2]) <= [360, 90]).all():
        raise source.unread("longitudes and latitudes", "project them to metres")
    if header.point_count and not len(points):
        raise InputError(f"{source.path}: all its points are withheld or noise; class them anew")
    notes, places = [], points[:, :2]
    distant = np.ptp(places, axis=0).max() < 0.1 * np.abs(places).max()
    if header.scales[0] <= 1e-6 and distant and (np.abs(places) <= [360, 90]).all():
        notes.append(f"{source.path}: if x and y are in degrees, project them to metres first")
    if withheld:
        notes.append(f"{source.path}: left out {withheld} point(s) that are marked as withheld")
    if noise:
        notes.append(f"{source.path}: left out {noise} point(s) that are classed as noise")
    name = "LAZ" if header.are_points_compressed else "LAS"
    cloud = Cloud(points, None, notes, f"{len(points)} points, {name}")
    return labelled(cloud, {key: np.concatenate(x) for key, x in extras.items()}, source.path)


def is_ptx(source: Source) -> bool:
    widths = [len(line.split()) for line in source.head.splitlines()[:10]]
    return widths == [1, 1, 3, 3, 3, 3, 4, 4, 4, 4]


def read_ptx(source: Source) -> Cloud:
    """Read PTX, where each scan has its size and its pose, and 0 0 0 where a ray did not return."""
    source.claim(AS_OBJECTS)
    rows, scans, missing = [row for row in map(str.split, source.lines) if row], [], 0
    while rows:
        count, pose = int(rows[0][0]) * int(rows[1][0]), np.array(rows[6:10], float)
        if pose[:3, 3].any() or pose[3, 3] != 1:
            raise source.unread("a pose whose last column is not 0 0 0 1", "export it as LAS")
        points = np.array([row[:3] for row in rows[10 : 10 + count]], float).reshape(count, 3)
        missing += int(np.count_nonzero(~points.any(1)))
        scans.append(points[points.any(1)] @ pose[:3, :3] + pose[3, :3])
        rows = rows[10 + count :]
    points = np.vstack(scans)
    notes = [f"{source.path}: left out {missing} ray(s) without a return"] if missing else []
    return Cloud(points, None, notes, f"{len(points)} points in {len(scans)} scan(s), PTX")
