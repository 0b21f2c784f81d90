"""The standard position of a shape: isotropic, with its mirrors and axes along the coordinates."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

import numpy as np
import torch

from convexnet.bodies.body import Body
from convexnet.bodies.structure import covariance_of, vertices_of
from convexnet.quadrature.rule import array
from convexnet.quadrature.sphere import spread

_DISTINCT = 0.02
"""Principal axes are well defined if their variances differ by this share."""
_EXACT, _NEARLY = 2e-4, 4e-3
"""The relative departure from a mirror that counts as none. The second is for curved bodies."""
_FEW_VERTICES, _MOST_FRAMES = 300, 500
_PROBES, _CANDIDATES, _REFINED = 48, {2: 90, 3: 900}, 24
"""The directions in which a curved body is compared with its mirror image, the mirrors that are
tried, and how many of the best are refined."""
_SUPPORTING = {2: 360, 3: 2000}
"""The points that lie farthest in so many directions stand for the body."""


def mapped(body: Body, matrix: np.ndarray) -> Body:
    """Return the image of the body under a linear map about the origin."""
    linear = body.center.new_tensor(matrix)
    return body.replace(center=linear @ body.center, transform=linear @ body.transform)


@torch.no_grad()
def isotropic(body: Body) -> Body:
    """Return the image of the same volume whose covariance is a multiple of the identity."""
    values, axes = np.linalg.eigh(covariance_of(body))
    return mapped(body, axes * (np.exp(np.log(values).mean()) / values) ** 0.5 @ axes.T)


@torch.no_grad()
def upright_rotation(body: Body) -> np.ndarray:
    """Return the rotation that puts as many mirrors as can be on the coordinate planes, and the
    longer axes first. Along each axis the body's pointed end is the positive one."""
    covariance, middle, dim = covariance_of(body), array(body.centroid()), body.dim
    if body.faces:
        points = vertices_of(body) - middle
    else:
        points = array(body(spread(dim, 720 if dim == 2 else 3000))) - middle
    values = np.linalg.eigvalsh(covariance)
    radii = np.linalg.norm(points, axis=1)
    few = body.faces is not None and len(points) <= _FEW_VERTICES
    mirrors = np.zeros((0, dim))
    if not few and np.ptp(radii) < _EXACT * radii.max() and np.ptp(values) < _EXACT * values[-1]:
        return np.eye(dim)
    if (np.diff(values) < _DISTINCT * values[1:]).any():
        mirrors = _mirrors_of_vertices(points) if few else _mirrors_by_search(points)
    frames = [_completed(rows, covariance, points) for rows in _orthogonal_sets(mirrors)]

    def untidiness(frame: np.ndarray) -> tuple[float, float]:
        box = np.log(np.ptp(points @ frame.T, axis=0)).sum()
        return round(float(np.abs(mirrors @ frame.T).sum()), 1), round(float(box), 3)

    frame = min(frames, key=untidiness)
    variances = np.einsum("ij,jk,ik->i", frame, covariance, frame)
    longer = (variances[:, None] < (1 - 2 * _NEARLY) * variances).sum(1)
    frame = frame[longer.argsort(kind="stable")]
    lopsided = (points @ frame.T).max(0) + (points @ frame.T).min(0)
    frame[lopsided < 0] *= -1
    frame[np.abs(lopsided).argmin()] *= np.sign(np.linalg.det(frame))
    return frame


def _mirrors_of_vertices(points: np.ndarray) -> np.ndarray:
    """Return the normals of a polytope's mirrors. Each exchanges two vertices."""
    from scipy.spatial import KDTree

    radii, tree = np.linalg.norm(points, axis=1), KDTree(points)
    tolerance, (first, second) = _EXACT * radii.max(), np.triu_indices(len(points), 1)
    normals = (points[first] - points[second])[np.abs(radii[first] - radii[second]) < tolerance]
    lengths = np.linalg.norm(normals, axis=1)
    normals = (normals / lengths[:, None])[np.argsort(-lengths)[: (lengths > 50 * tolerance).sum()]]
    # Most candidates already fail at a few vertices.
    for some in (points[:: len(points) // 4 + 1], points):
        images = some - 2 * (normals @ some.T)[..., None] * normals[:, None]
        normals = normals[tree.query(images)[0].max(1, initial=0) < 2 * tolerance]
    return _distinct(normals)


def _mirrors_by_search(points: np.ndarray) -> np.ndarray:
    """Return the normals of a curved body's mirrors, by comparing its support function."""
    from scipy.optimize import least_squares

    dim = points.shape[1]
    if dim not in _CANDIDATES:
        return np.zeros((0, dim))
    probes = spread(dim, _PROBES)
    points = points[np.unique((spread(dim, _SUPPORTING[dim]) @ points.T).argmax(1))]
    heights = (probes @ points.T).max(1)

    def misses(normal: np.ndarray) -> np.ndarray:
        images = probes - 2 * np.outer(probes @ normal, normal) / (normal @ normal)
        return ((images @ points.T).max(1) - heights) / heights.mean()

    tried = spread(dim, 2 * _CANDIDATES[dim], 1)
    tried = tried[tried[:, -1] > 0]
    tried = _distinct(tried[np.argsort([np.square(misses(each)).sum() for each in tried])], 0.985)
    fits = [least_squares(misses, each, diff_step=1e-4, max_nfev=12) for each in tried[:_REFINED]]
    tolerance = _NEARLY if dim > 2 else 2 * _EXACT
    normals = np.reshape([x.x for x in fits if np.abs(x.fun).max() < tolerance], (-1, dim))
    return _distinct(normals / np.linalg.norm(normals, axis=1, keepdims=True))


def _distinct(normals: np.ndarray, cosine: float = 0.9999) -> np.ndarray:
    kept = []
    while len(normals):
        kept.append(normals[0])
        normals = normals[np.abs(normals @ normals[0]) < cosine]
    return np.reshape(kept, (-1, normals.shape[1]))


def _orthogonal_sets(mirrors: np.ndarray) -> list[np.ndarray]:
    """Return the largest sets of mirrors that stand at right angles to each other."""
    # Those that stand at right angles to most others come first, as a cube's middle planes do.
    mirrors = mirrors[(np.abs(mirrors @ mirrors.T) > 5 * _NEARLY).sum(1).argsort(kind="stable")]
    square = np.abs(mirrors @ mirrors.T) < 5 * _NEARLY

    def extended(chosen: list[int], free: np.ndarray) -> Iterator[list[int]]:
        if not len(free):
            yield chosen
        for place, index in enumerate(free):
            rest = free[place + 1 :]
            yield from extended([*chosen, index], rest[square[index, rest]])

    # Each mirror begins its own share of the sets, so that all kinds of mirror have their turn.
    share = _MOST_FRAMES // max(len(mirrors), 1) + 1
    starts = (extended([n], np.flatnonzero(square[n])) for n in range(len(mirrors)))
    sets = [chosen for start in starts for chosen in islice(start, share)] or [[]]
    return [mirrors[chosen] for chosen in sets if len(chosen) == max(map(len, sets))]


def _completed(rows: np.ndarray, covariance: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Complete the rows to an orthonormal frame: by the longest principal axis that is left, or
    where there are several, by the farthest point among them."""
    dim = len(covariance)
    while True:
        basis, triangle = np.linalg.qr(np.vstack([rows, np.eye(dim)]).T)
        if len(rows) == dim:
            return (basis * np.sign(triangle.diagonal())).T
        rest = basis[:, len(rows) :]
        values, axes = np.linalg.eigh(rest.T @ covariance @ rest)
        longest = rest @ axes[:, values > (1 - _EXACT) * values[-1]]
        shadows = points @ longest @ longest.T
        rows = np.vstack([rows, shadows[np.linalg.norm(shadows, axis=1).argmax()]])
