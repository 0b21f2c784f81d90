"""The symmetries that a body turns out to have."""

import itertools

import numpy as np

_MOST = 1200
"""Symmetries that are looked for, as many as a group may have."""


def symmetries(points: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the orthogonal maps (g, d, d) that take the points, about their mean, to within a
    relative tolerance of each other, and the point (g, n) that each goes to."""
    v = points - points.mean(0)
    v, dim = v / np.linalg.norm(v, axis=1).max(), points.shape[1]
    if np.linalg.matrix_rank(v, 1e-9) < dim:
        return np.eye(dim)[None], np.arange(len(v))[None]
    gram, basis, rest = v @ v.T, [], v
    for _ in range(dim):
        basis.append(int(np.linalg.norm(rest, axis=1).argmax()))
        rest = (
            rest - np.outer(rest @ rest[basis[-1]], rest[basis[-1]]) / (rest[basis[-1]] ** 2).sum()
        )
    images: list[list[int]] = [[]]
    for count, index in enumerate(basis):
        alike = np.abs(gram.diagonal() - gram[index, index]) < 2 * tolerance
        longer = (
            [*chosen, int(other)]
            for chosen in images
            for other in np.flatnonzero(
                alike & (np.abs(gram[chosen].T - gram[index, basis[:count]]) < 2 * tolerance).all(1)
            )
        )
        images = list(itertools.islice(longer, 4 * _MOST))
    left, _, right = np.linalg.svd(v[basis].T @ v[np.array(images)])
    maps = left @ right
    distances = np.linalg.norm((v @ maps)[:, :, None] - v, axis=3)
    kept = (distances.min(2) < tolerance).all(1)
    orders, first = np.unique(distances.argmin(2)[kept], axis=0, return_index=True)
    whole = np.array([len(set(order)) == len(v) for order in orders])
    return maps[kept][first][whole], orders[whole]


def symmetrised(points: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the nearest points about the origin that have those symmetries exactly, and these."""
    v, orders = points - points.mean(0), symmetries(points, tolerance)[1]
    known = set(map(bytes, orders))
    if not all(bytes(a[b]) in known for a in orders for b in orders[:12]):
        return v, np.eye(v.shape[1])[None]
    values, axes = np.linalg.eigh(np.mean([v[order] @ v[order].T for order in orders], 0))
    exact = axes[:, -v.shape[1] :] * np.sqrt(values[-v.shape[1] :].clip(0))
    left, _, right = np.linalg.svd(exact.T @ v)
    exact = exact @ left @ right
    return exact, np.linalg.pinv(exact) @ exact[orders]


def plane_symmetry(heights: np.ndarray, tolerance: float) -> tuple[int, bool]:
    """Return the order of rotation, 0 for a disc, and whether there is a mirror, from the support
    function at equally spaced angles."""
    modes = np.fft.rfft(heights)[: len(heights) // 8]
    orders = np.flatnonzero(np.abs(modes) > tolerance * np.abs(modes[0]))
    orders = orders[orders > 1]
    if not len(orders):
        return 0, True
    first = orders[np.abs(modes[orders]).argmax()]
    axes = (np.pi * np.arange(first) - np.angle(modes[first])) / first
    odd = (modes[orders] * np.exp(1j * np.outer(axes, orders))).imag
    return int(np.gcd.reduce(orders)), bool(np.abs(odd).max(1).min() < tolerance * abs(modes[0]))
