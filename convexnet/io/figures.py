"""What a cloud of points turns out to be: a plane figure in space, an outline, a closed mesh."""

from __future__ import annotations

import numpy as np

from convexnet.io.formats.triangles import shared_edges, sides_of
from convexnet.io.found import Cloud

_FLAT, _ROUNDED = 1e-5, 1e-3
"""A cloud is flat below the relative thickness `_FLAT`, or below `_ROUNDED` if the file's few
digits explain its thickness."""
_MOST_SIDES = 2000
"""An outline is thinned to this many sides, as every pair of them is tested for a crossing."""
_FAR = 100
"""A point is stray at this many times the distance within which three quarters of them lie."""


def stray(points: np.ndarray) -> np.ndarray:
    """Tell which points lie so far from the rest that beside them any body would look flat."""
    distances = np.linalg.norm(points - np.median(points, axis=0), axis=1)
    return distances > (_FAR * np.quantile(distances, 0.75) or np.inf)


def flattened(cloud: Cloud) -> Cloud:
    """Return a plane figure in space in coordinates of its plane, and any other cloud as it is."""
    points = cloud.points
    if points.shape[1] != 3 or len(points) < 3 or cloud.pixels:
        return cloud
    x = points - points.mean(0)
    normal = np.linalg.eigh(x.T @ x)[1][:, 0]
    thickness = np.ptp(x @ normal)
    if thickness > _ROUNDED * np.ptp(x, axis=0).max():
        return cloud
    size = np.ptp(x[~stray(x)], axis=0).max()
    steps = (10.0**-n for n in range(9) if (points[:999].round(n) == points[:999]).all())
    tilted = np.abs(normal).max() < 1 - 1e-9
    step = next(steps, 0.0) % 1 if tilted else 0.0
    if thickness > max(_FLAT * size, min(2 * step, _ROUNDED * size)):
        return cloud
    axis = int(np.abs(normal).argmax())
    if not np.ptp(points[:, axis]):
        flat, where = np.delete(points, axis, 1), f"{'xyz'[axis]} = {points[0, axis]:g}"
    else:
        level = np.cross([0, 0, 1], normal) if np.hypot(*normal[:2]) > 1e-6 else np.eye(3)[0]
        level = level / np.linalg.norm(level)
        flat = x @ np.column_stack([level, np.cross(normal, level)])
        where = (
            f"through ({', '.join(f'{c:.9g}' for c in points.mean(0))}), which becomes the origin"
        )
    if cloud.faces is not None:
        ends = np.sort(sides_of(cloud.faces), 1)
        edges, counts = np.unique(ends, axis=0, return_counts=True)
        flat = flat[np.unique(edges[counts == 1])] if (counts == 1).any() else flat
    what = f"{cloud.what}, a plane figure in the plane {where}"
    return Cloud(flat, None, cloud.notes, what, cloud.deviations, gaps=cloud.gaps)


def enclosed(cloud: Cloud) -> tuple[str, float] | None:
    """Return what the points bound in their own order, and its volume, if they bound anything."""
    if cloud.pixels:
        return "the object", cloud.pixels.volume
    x = cloud.points - cloud.points.mean(0)
    if cloud.faces is not None:
        sides = sides_of(cloud.faces) @ [len(x), 1]
        cones = np.linalg.det(x[cloud.faces]) / 6
        # Faces that are not all turned the same way give only an upper bound.
        volume = abs(cones.sum()) if len(np.unique(sides)) == len(sides) else np.abs(cones).sum()
        return ("the closed mesh", volume) if shared_edges(cloud.faces) == 1 else None
    if x.shape[1] != 2:
        return None
    z = x[:: len(x) // _MOST_SIDES + 1] @ [1, 1j]
    sides = np.roll(z, -1) - z
    left = (sides.conj()[:, None] * (z - z[:, None])).imag
    straddles = left * np.roll(left, -1, 1) < -1e-20 * np.abs(z).max() ** 4
    if (straddles & straddles.T).any():
        return None
    return "the outline through the points in their order", abs((z.conj() * sides).imag.sum()) / 2
