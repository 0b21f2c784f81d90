"""Points that move in orbits of a finite group, which acts on rows from the right."""

import numpy as np

from convexnet.quadrature.sphere import spread

_SAME = 1e-7
"""Points that are closer, relative to the body, are one."""
_DIRECTIONS = 200
"""The directions, for each dimension of the sphere, in which points are compared."""


def without_twins(points: np.ndarray) -> np.ndarray:
    """Return the indices of the points, but only the first of those that coincide."""
    from scipy.spatial import KDTree

    twins = KDTree(points).query_pairs(_SAME * np.abs(points).max(), output_type="ndarray")
    return np.delete(np.arange(len(points)), twins[:, 1])


def orbits(points: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Return all images of the points, each once."""
    points = (points @ group).reshape(-1, points.shape[1])
    return points[without_twins(points)]


def images(points: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Return the index (g, n) of the point to which each element of the group takes each point."""
    from scipy.spatial import KDTree

    if len(group) == 1:
        return np.arange(len(points))[None]
    return KDTree(points).query(points @ group)[1]


def symmetric_basis(points: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Return an orthogonal basis (n, d, p) of the motions that keep the points' symmetry."""
    count, dim = points.shape
    if len(group) == 1:
        return np.eye(count * dim).reshape(count, dim, -1)
    targets, columns = images(points, group), []
    for seed in np.unique(targets.min(0)):
        values, axes = np.linalg.eigh(group[targets[:, seed] == seed].mean(0))
        for motion in axes.T[values > 0.5]:
            columns.append(np.zeros((count, dim)))
            columns[-1][targets[:, seed]] = motion @ group
    return np.stack(columns, -1)


def coefficients(points: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Return the variables that give the points in such a basis."""
    columns = basis.reshape(points.size, -1)
    return points.ravel() @ columns / np.einsum("ij,ij->j", columns, columns)


def fixed_spaces(group: np.ndarray) -> np.ndarray:
    """Return the projection (g, d, d) onto what each element leaves in place."""
    _, sizes, rows = np.linalg.svd(group - np.eye(group.shape[-1]))
    fixed = rows * (sizes < 1e-6)[..., None]
    return fixed.mT @ fixed


def prominent(points: np.ndarray, group: np.ndarray, count: int) -> list[int]:
    """Return points one by one, each that which stands out most from the orbits of those before."""
    directions = spread(points.shape[1], _DIRECTIONS * (points.shape[1] - 1)).T
    heights, chosen = points @ directions, []
    floor = np.zeros(heights.shape[1])
    for _ in range(min(count, len(points))):
        chosen.append(int((heights - floor).max(1).argmax()))
        floor = np.maximum(floor, (points[chosen[-1]] @ group @ directions).max(0))
    return list(dict.fromkeys(chosen))
