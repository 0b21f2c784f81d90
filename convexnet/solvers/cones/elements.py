"""Continuous piecewise polynomials on simplices, in Bernstein's basis.

A basis function is named by a multiset of the mesh's points, so neighbours share it without any
care for orientation, in any dimension.
"""

import functools
import itertools
import math

import numpy as np


@functools.cache
def _multisets(corners: int, degree: int) -> np.ndarray:
    return np.array(list(itertools.combinations_with_replacement(range(corners), degree)))


def numbering(simplices: np.ndarray, degree: int) -> np.ndarray:
    """Return the numbers (f, m) of each simplex's functions, in the order of the mesh's points."""
    names = np.sort(simplices[:, _multisets(simplices.shape[1], degree)], 2).astype(">u4")
    numbers = np.unique(names.copy(order="C").view(f"V{4 * degree}"), return_inverse=True)[1]
    return numbers.reshape(len(simplices), -1)


@functools.cache
def _powers(corners: int, degree: int) -> np.ndarray:
    return (_multisets(corners, degree)[:, :, None] == np.arange(corners)).sum(1)


def _monomials(mixtures: np.ndarray, degree: int, exponents: np.ndarray) -> np.ndarray:
    factorials = np.cumprod([1.0, *range(1, degree + 1)])
    tables = (np.vander(column, degree + 1, True) / factorials for column in mixtures.T)
    factors = (t[:, e] * (e >= 0) for t, e in zip(tables, exponents.T, strict=True))
    return functools.reduce(np.multiply, factors, factorials[-1])


def bernstein(mixtures: np.ndarray, degree: int) -> np.ndarray:
    """Return the values (n, m) at barycentric points (n, k)."""
    return _monomials(mixtures, degree, _powers(mixtures.shape[1], degree))


def derivatives(mixtures: np.ndarray, degree: int) -> np.ndarray:
    """Return the derivatives (k − 1, n, m) along the edges that leave the first corner."""
    powers, lowered = _powers(mixtures.shape[1], degree), np.eye(mixtures.shape[1], dtype=int)
    slopes = np.stack([_monomials(mixtures, degree, powers - row) for row in lowered])
    return slopes[1:] - slopes[0]


def bisected(
    points: np.ndarray, simplices: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Halve the longest edges until there are `count` simplices, or just a few more.

    Return the simplices, and each point as a mixture of old ones: their indices and weights (n, k).
    """
    corners = simplices.shape[1]
    places, mixtures = list(points), [{i: 1.0} for i in range(len(points))]
    first, second = np.triu_indices(corners, 1)
    while len(simplices) < count:
        ends = np.array(places)[simplices]
        lengths = np.linalg.norm(ends[:, first] - ends[:, second], axis=2)
        cells, edges = np.nonzero(lengths > 0.95 * lengths.max())
        longest = np.column_stack([simplices[cells, first[edges]], simplices[cells, second[edges]]])
        for a, b in np.unique(np.sort(longest, 1), axis=0):
            if len(simplices) >= 1.3 * count:
                break
            cut = (simplices == a).any(1) & (simplices == b).any(1)
            halves = [
                np.where(simplices[cut] == end, len(places), simplices[cut]) for end in (a, b)
            ]
            simplices = np.vstack([simplices[~cut], *halves])
            places.append((places[a] + places[b]) / 2)
            parts = mixtures[a], mixtures[b]
            mixtures.append({i: sum(p.get(i, 0) for p in parts) / 2 for i in parts[0] | parts[1]})
    padded = np.array([[*m.items(), *[(0, 0.0)] * (corners - len(m))] for m in mixtures])
    return simplices, padded[..., 0].astype(int), padded[..., 1]


def graded(
    points: np.ndarray, sides: np.ndarray, longest: float, layers: int, ratio: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a graded mesh of a polygon's boundary, in the form that `bisected` returns. Cut the
    sides into pieces of at most the `longest` length, and those at a corner into `layers` more,
    each `ratio` times the one before."""
    index, shares = [np.repeat(np.arange(len(points))[:, None], 2, 1)], [np.zeros(len(points))]
    pieces: list[tuple[int, int]] = []
    count = len(points)
    for a, b in sides:
        relative = np.linalg.norm(points[a] - points[b]) / longest
        parts = math.ceil(relative)
        # A short side needs only the layers that are finer than itself.
        near = ratio ** np.arange(layers, 0, -1) / max(relative, 1e-300)
        near = near[near < 0.4 / parts]
        cuts = np.concatenate([near, np.arange(1, parts) / parts, 1 - near[::-1]])
        chain = [a, *range(count, count := count + len(cuts)), b]
        pieces += itertools.pairwise(chain)
        index.append(np.tile([a, b], (len(cuts), 1)))
        shares.append(cuts)
    share = np.concatenate(shares)
    return np.array(pieces), np.vstack(index), np.column_stack([1 - share, share])
