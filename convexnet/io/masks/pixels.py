"""The geometry of a set of pixels. Arrays have the axes [z], y, x, and rows run downwards."""

from __future__ import annotations

import numpy as np

from convexnet.io.memory import claim
from convexnet.settings import FilePath

_PER_POINT = 200
"""Bytes of memory for a point of an outline."""
_PROBED_ROWS, _PROBES = 200, 2000
_TIE = 0.05
"""Two shares of pixels that differ by no more than this count as equal."""
_REMEDY = "crop the mask, or remove its specks"


def row_ends(inside: np.ndarray, path: FilePath) -> np.ndarray:
    """Return the indices (n, d) of each row's first and last pixel, which span the hull of all."""
    filled = inside.any(-1)
    claim(2 * _PER_POINT * int(np.count_nonzero(filled)), path, _REMEDY)
    rows = np.argwhere(filled)
    first = inside.argmax(-1)[filled]
    last = inside.shape[-1] - 1 - inside[..., ::-1].argmax(-1)[filled]
    return np.vstack([np.column_stack([rows, first]), np.column_stack([rows, last])])


def components(inside: np.ndarray, diagonal: bool) -> tuple[np.ndarray, int]:
    """Number the connected parts from 1, and count them."""
    from scipy import ndimage

    structure = ndimage.generate_binary_structure(inside.ndim, inside.ndim if diagonal else 1)
    try:
        numbers = np.empty(inside.shape, np.uint16)
        return numbers, ndimage.label(inside, structure, numbers)
    except RuntimeError:  # There are too many parts for two bytes.
        del numbers
        return ndimage.label(inside, structure)


def has_holes(inside: np.ndarray) -> bool:
    return components(np.pad(~inside, 1, constant_values=True), False)[1] > 1


def crossings(inside: np.ndarray, path: FilePath) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices (n, d) halfway between each pixel and its neighbours outside, and the
    axis (n,) along which those lie. Holes count as inside.

    The boundary passes somewhere between the two centres, so the midpoint has no bias.
    """
    numbers = components(np.pad(~inside, 1, constant_values=True), False)[0]
    outside = numbers == numbers.flat[0]
    del numbers
    places, axes = [], []
    for axis in range(inside.ndim):
        changes = np.diff(outside, axis=axis)
        claim(inside.ndim * _PER_POINT * int(np.count_nonzero(changes)), path, _REMEDY)
        places.append(np.argwhere(changes) - 1 + np.eye(inside.ndim)[axis] / 2)
        axes.append(np.full(len(places[-1]), axis))
    return np.vstack(places), np.concatenate(axes)


def sides(values: np.ndarray) -> list[np.ndarray]:
    return [values.take(end, axis) for axis in range(values.ndim) for end in (0, -1)]


def object_number(numbers: np.ndarray, path: FilePath) -> int:
    """Tell which of 0 and 1 is the object: the one whose hull holds less of the other.

    Where that is a tie, the object is the one that the frame fits more closely, or else 1.
    """
    touched = [sum(bool((side == n).any()) for side in sides(numbers)) for n in (0, 1)]
    if not all(touched):
        return touched.index(0)
    held = [_share_in_hull(numbers != n, path) for n in (0, 1)]
    if abs(held[0] - held[1]) > _TIE:
        return int(np.argmin(held))
    both_convex = max(held) < 0.5
    if both_convex and touched[0] == 2 * numbers.ndim > touched[1]:
        return 0
    return 1


def _share_in_hull(others: np.ndarray, path: FilePath) -> float:
    """Return the share of the pixels `others` that lie in the hull of the remaining ones."""
    from scipy.spatial import ConvexHull, QhullError

    try:
        planes = ConvexHull(row_ends(~others, path)).equations
    except QhullError:
        return 1.0  # A flat set is no object.
    rows = np.argwhere(others.any(-1))
    rows = rows[:: len(rows) // _PROBED_ROWS + 1]
    row, column = np.nonzero(others[tuple(rows.T)])
    chosen = slice(None, None, len(row) // _PROBES + 1)
    probes = np.column_stack([rows[row[chosen]], column[chosen], np.ones(len(row[chosen]))])
    return float(np.mean([(planes @ probe).max() < 1e-9 for probe in probes]))
