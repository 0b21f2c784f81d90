"""Point clouds from scanners: PCD, LAS and PTX."""

from __future__ import annotations

import re
import struct

import numpy as np

from convexnet.errors import InputError
from convexnet.io.formats.source import Cloud, Source


def is_pcd(source: Source) -> bool:
    return bool(re.search(rb"^FIELDS .*^DATA ", source.content[:4000], re.MULTILINE | re.DOTALL))


def read_pcd(source: Source) -> Cloud:
    header, mode, body = re.split(rb"(?m)^DATA +(\w+)[ \r]*\n", source.content, maxsplit=1)
    keys = {w[0]: w[1:] for w in map(str.split, header.decode("latin-1").splitlines()) if w}
    count, names = int(keys["WIDTH"][0]) * int(keys["HEIGHT"][0]), keys["FIELDS"]
    repeats = list(map(int, keys.get("COUNT", ["1"] * len(names))))
    if mode == b"ascii":
        columns = np.cumsum([0, *repeats])[[names.index(axis) for axis in "xyz"]]
        points = np.array(body.split(), float).reshape(count, sum(repeats))[:, columns]
    elif mode == b"binary":
        kinds = zip(keys["TYPE"], keys["SIZE"], repeats, strict=True)
        layout = [(f"f{n}", f"<{t.lower()}{size}", (r,)) for n, (t, size, r) in enumerate(kinds)]
        rows = np.frombuffer(body, layout, count)
        points = np.hstack([rows[f"f{names.index(axis)}"] for axis in "xyz"]).astype(float)
    else:
        raise InputError(
            f"{source.path} is a compressed PCD file; convert it, as with "
            "pcl_convert_pcd_ascii_binary in.pcd out.pcd 1"
        )
    return Cloud(points, None, [], f"{count} points, PCD")


def read_las(source: Source) -> Cloud:
    content = source.content
    start, _, kind, size, count = struct.unpack_from("<IIBHI", content, 96)
    if kind >= 64:
        raise InputError(
            f"{source.path} is a compressed LAZ file; unpack it to LAS, as with laszip"
        )
    if content[25] >= 4:
        (count,) = struct.unpack_from("<Q", content, 247)
    scales, offsets = np.frombuffer(content, "<f8", 6, 131).reshape(2, 3)
    rows = np.frombuffer(content, np.uint8, count * size, start).reshape(count, size)
    return Cloud(
        rows[:, :12].copy().view("<i4") * scales + offsets, None, [], f"{count} points, LAS"
    )


def is_ptx(source: Source) -> bool:
    widths = [len(line.split()) for line in source.head.splitlines()[:10]]
    return widths == [1, 1, 3, 3, 3, 3, 4, 4, 4, 4]


def read_ptx(source: Source) -> Cloud:
    """Each scan has its size and its pose, and 0 0 0 where a ray did not return."""
    rows, scans, missing = [row for row in map(str.split, source.lines) if row], [], 0
    while rows:
        count, pose = int(rows[0][0]) * int(rows[1][0]), np.array(rows[6:10], float)
        points = np.array([row[:3] for row in rows[10 : 10 + count]], float).reshape(count, 3)
        missing += int(np.count_nonzero(~points.any(1)))
        scans.append(points[points.any(1)] @ pose[:3, :3] + pose[3, :3])
        rows = rows[10 + count :]
    points, notes = np.vstack(scans), [f"{source.path}: left out {missing} ray(s) without a return"]
    return Cloud(
        points, None, notes[:missing], f"{len(points)} points in {len(scans)} scan(s), PTX"
    )
