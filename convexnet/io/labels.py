"""The labels of objects. A label is text: it is compared as written, and never rounded."""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import partial

import numpy as np

from convexnet.io.found import Cloud, Objects, Reading, taken_together
from convexnet.settings import FilePath

_OBJECT = re.compile(
    r"(?:id|fid|index|label|name|object|obj|particle|cell|grain|roi|feature|region|sample|specimen|"
    r"shape|polygon|body|group|cluster|instance)(?:id|no|nr|number|name|label|index)?"
)
_ID = re.compile(
    r"(?!(?i:point|vertex|node|scan|station|sensor|camera)).*"
    r"(?:[_ .-](?i:id|identifier)|[a-z]I[Dd])"
)
"""A name that ends in the word id, unless it is that of a point or of where it was seen from."""
_CONTINUOUS = re.compile(
    r"[xyz]|n[xyz]|normal.*|[rgbauvst]|red|green|blue|alpha|rgba?|_|"
    r".*(?:intensity|amplitude|reflectance|deviation|confidence|quality|curvature|time).*"
)
"""The properties of a scan's points that are measurements, however few values they take."""
FEWEST_ROWS = 3


def names_objects(name: str, key: str) -> bool:
    """Tell whether a column's `name`, or its reduced `key`, says that it tells objects apart."""
    return bool(_OBJECT.fullmatch(key) or _ID.fullmatch(name))


def label_of(number: float) -> str:
    """Write a number as a label. A whole one keeps all its digits."""
    return str(int(number)) if abs(number) < 2**64 and number % 1 == 0 else f"{number:.15g}"


def labelled(cloud: Cloud, properties: Mapping[str, np.ndarray], path: FilePath) -> Cloud | Objects:
    """Return a scan's points, as objects if further `properties` of them are labels. They are taken
    together by default, since the labels of a scan may also mark mere kinds of surface."""
    candidates = {}
    for name, values in properties.items():
        if values.ndim == 1 and not _CONTINUOUS.fullmatch(name.lower()):
            whole = not (values[np.isfinite(values)] % 1).any()
            if whole and 1 < len(np.unique(values)) <= len(values) / FEWEST_ROWS:
                candidates[name] = values
    if not candidates:
        return cloud
    said = [n for n in candidates if names_objects(n, n.lower().removeprefix("scalar_"))]
    used, notes = said or list(candidates)[:1], list(cloud.notes)
    if unused := [name for name in candidates if name not in used]:
        notes.append(f"{path}: left {', '.join(unused)} out, which may tell objects apart too")
    codes = [np.unique(candidates[name], return_inverse=True)[1] for name in used]
    owners = np.unique(np.column_stack(codes), axis=0, return_inverse=True)[1].ravel()
    parts = np.split(owners.argsort(kind="stable"), np.bincount(owners).cumsum()[:-1])
    kind = cloud.what.partition(" ")[2]

    def part(rows: np.ndarray) -> Cloud:
        return Cloud(cloud.points[rows], None, notes, f"{len(rows)} {kind}")

    def members() -> dict[str, Reading]:
        return {
            ":".join(label_of(candidates[name][rows[0]].item()) for name in used): partial(
                part, rows
            )
            for rows in parts
        }

    together = taken_together(path, f"the points of {len(parts)} labels ({':'.join(used)})")
    return Objects(lambda: cloud._replace(notes=[*notes, together]), members)
