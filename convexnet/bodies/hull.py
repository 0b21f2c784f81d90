"""Convex hulls. Qhull finds the combinatorics, and the numbers stay differentiable."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from convexnet.errors import Inadmissible

_MANY = 80
"""Above this number of points in the plane, it pays to test whether they are already in order."""


def hull(points: Tensor | np.ndarray, around_origin: bool = True, joggle: bool = False) -> Any:
    """Return SciPy's hull of the points, which by default must have the origin inside.

    Points that almost coincide can defeat Qhull's merging of facets, and forcing it on can crash
    the process. Then, or with `joggle`, they are moved by about 1e-11 to find the simplices.
    """
    from scipy.spatial import ConvexHull, QhullError

    array = points.detach().cpu().double().numpy() if isinstance(points, Tensor) else points
    flat = Inadmissible("the points are flat or not finite, so they span no body")
    if len(array) <= array.shape[1] or not np.abs(array).max() < 1e100:
        raise flat
    if array.shape[1] == 2 and len(array) > _MANY and (polygon := _polygon(array)):
        return _around(polygon, around_origin)
    try:
        options = "QJ" if joggle else "Qt Qx" if array.shape[1] > 4 else "Qt"
        result = ConvexHull(array, qhull_options=options)
    except QhullError:
        if joggle or np.linalg.matrix_rank(array - array[0], rtol=1e-11) < array.shape[1]:
            raise flat from None
        return hull(array, around_origin, True)
    return _around(result, around_origin)


def _around(result: Any, around_origin: bool) -> Any:
    if around_origin and not (result.equations[:, -1] < 0).all():
        raise Inadmissible("the polytope does not surround its centre, so its polar is unbounded")
    return result


def _polygon(points: np.ndarray) -> SimpleNamespace | None:
    """Return the hull as SciPy's would be, if the points already run around it counter-clockwise.
    Otherwise return None. Qhull is slowest on just such points."""
    index = np.arange(len(points))
    ahead, behind = np.roll(index, -1), np.roll(index, 1)
    sides = (points[ahead] - points).astype(float, "C").view(complex)[:, 0]
    turns, lengths = np.angle(sides * sides[behind].conj()), np.abs(sides)
    bulges = np.sin(turns) * np.minimum(lengths, lengths[behind])
    if bulges.min() < 1e-13 * np.abs(points).max() or turns.sum() > 3 * np.pi:
        return None
    normals = np.column_stack([sides.imag, -sides.real]) / lengths[:, None]
    return SimpleNamespace(
        points=points.astype(float),
        ndim=2,
        vertices=index,
        simplices=np.column_stack([index, ahead]),
        neighbors=np.column_stack([ahead, behind]),
        equations=np.column_stack([normals, -(normals * points).sum(1)]),
        volume=float(lengths @ (normals * (points - points[0])).sum(1)) / 2,
        area=float(lengths.sum()),
    )


def rows_of(tensor: Tensor, index: np.ndarray) -> Tensor:
    return tensor[torch.as_tensor(index, dtype=torch.long, device=tensor.device)]


def distinct(found: Any, sizes: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return one simplex in each facet of a hull, and the facet of each simplex. `sizes` are the
    volumes of the simplices' cones, if they are known."""
    if sizes is None:
        sizes = np.abs(np.linalg.det(found.points[found.simplices]))
    # Qhull triangulates a facet of many corners, sometimes with flat pieces: go by the largest.
    order = np.argsort(-sizes)
    rows = np.ascontiguousarray(found.equations[order]).view(f"V{8 * (found.ndim + 1)}")[:, 0]
    _, first, owners = np.unique(rows, return_index=True, return_inverse=True)
    # In the order of their corners, the facets keep their numbers when the points move a little.
    ranks = np.lexsort(np.sort(found.simplices[order[first]], 1).T)
    return order[first][ranks], ranks.argsort()[owners[order.argsort()]]


def poles(found: Any) -> np.ndarray:
    """Return the planes {x : pole · x = 1} of a hull's facets, which are the polar's vertices."""
    planes = found.equations[distinct(found)[0]]
    return planes[:, :-1] / -planes[:, -1:]


def ridges(found: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners (r, d − 1) of the ridges between the simplices of a hull that meet at an
    angle, and the two simplices (r, 2) of each."""
    own, corner = np.nonzero(found.neighbors > np.arange(len(found.simplices))[:, None])
    pairs = np.column_stack([own, found.neighbors[own, corner]])
    bent = (found.equations[pairs[:, 0]] != found.equations[pairs[:, 1]]).any(1)
    others = (corner[:, None] + np.arange(1, found.ndim)) % found.ndim
    return found.simplices[own[:, None], others][bent], pairs[bent]
