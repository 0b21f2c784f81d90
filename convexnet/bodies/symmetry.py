"""The symmetries that a body turns out to have."""

import itertools
from collections.abc import Callable

import numpy as np

from convexnet.quadrature.sphere import Gauss, spread

_MAX_ORDER = 1200
"""The most elements that a group may have, which limits the search for symmetries."""
_LOCAL = 20
"""At a single angle, a plane body may miss a symmetry by so many times the tolerance."""
_DEGREE = 12
"""The degree of the smoothing kernel that leaves a support function few peaks. The icosahedron's
symmetry first shows at degree 6."""


def symmetries(points: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the orthogonal maps (g, d, d) that take the points, about their mean, to within a
    relative tolerance of each other, and the point (g, n) that each goes to. Of a very large group
    these are only some."""
    return _searched(points, tolerance)[:2]


def group_order(points: np.ndarray, tolerance: float) -> tuple[int, bool]:
    """Return the number of those maps, and whether they are all that there are."""
    maps, _, complete = _searched(points, tolerance)
    return len(maps), complete


def _searched(points: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray, bool]:
    v = points - points.mean(0)
    v, dim = v / np.linalg.norm(v, axis=1).max(), points.shape[1]
    if np.linalg.matrix_rank(v, 1e-9) < dim:
        return np.eye(dim)[None], np.arange(len(v))[None], True
    gram, basis, rest = v @ v.T, [], v
    for _ in range(dim):
        basis.append(int(np.linalg.norm(rest, axis=1).argmax()))
        rest = (
            rest - np.outer(rest @ rest[basis[-1]], rest[basis[-1]]) / (rest[basis[-1]] ** 2).sum()
        )
    images: list[list[int]] = [[]]
    complete = True
    for count, index in enumerate(basis):
        alike = np.abs(gram.diagonal() - gram[index, index]) < 2 * tolerance
        longer = (
            [*chosen, int(other)]
            for chosen in images
            for other in np.flatnonzero(
                alike & (np.abs(gram[chosen].T - gram[index, basis[:count]]) < 2 * tolerance).all(1)
            )
        )
        images = list(itertools.islice(longer, 4 * _MAX_ORDER))
        complete &= len(images) < 4 * _MAX_ORDER
    left, _, right = np.linalg.svd(v[basis].T @ v[np.array(images)])
    maps = left @ right
    distances = np.linalg.norm((v @ maps)[:, :, None] - v, axis=3)
    kept = (distances.min(2) < tolerance).all(1)
    orders, first = np.unique(distances.argmin(2)[kept], axis=0, return_index=True)
    whole = np.array([len(set(order)) == len(v) for order in orders])
    return maps[kept][first][whole], orders[whole], complete


def symmetrised(points: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the nearest points about the origin that have the approximate `symmetries` exactly,
    and the matrices of that group."""
    v, orders = points - points.mean(0), symmetries(points, tolerance)[1]
    known = set(map(bytes, orders))
    if not all(bytes(a[b]) in known for a in orders for b in orders[:12]):
        return v, np.eye(v.shape[1])[None]
    values, axes = np.linalg.eigh(np.mean([v[order] @ v[order].T for order in orders], 0))
    exact = axes[:, -v.shape[1] :] * np.sqrt(values[-v.shape[1] :].clip(0))
    left, _, right = np.linalg.svd(exact.T @ v)
    exact = exact @ left @ right
    return exact, np.linalg.pinv(exact) @ exact[orders]


def polyhedral_order(support: Callable[[np.ndarray], np.ndarray], tolerance: float) -> int | None:
    """Return the number of a body's symmetries in space, if they keep no axis in place.

    Principal axes say nothing of such a body. But its symmetries permute the peaks of its smoothed
    support function, so those of the peaks are tried on the support function itself.
    """
    nodes, weights = Gauss().arrays(3, 20_000, 0, 1)
    heights = support(nodes)
    size = np.average(heights, weights=weights)
    loads = weights * (heights - size)
    peaks, steps = spread(3, 60), np.full(60, 0.1)

    def smoothed(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        kernel = (1 + u @ nodes.T) / 2
        steep = kernel ** (_DEGREE - 1) * loads
        return (steep * kernel).sum(1), steep @ nodes

    values, gradients = smoothed(peaks)
    for _ in range(40):
        along = gradients - (gradients * peaks).sum(1, keepdims=True) * peaks
        trials = peaks + steps[:, None] * along / (np.linalg.norm(along, axis=1)[:, None] + 1e-300)
        trials /= np.linalg.norm(trials, axis=1, keepdims=True)
        new_values, new_gradients = smoothed(trials)
        up = new_values > values
        peaks[up], values[up], gradients[up] = trials[up], new_values[up], new_gradients[up]
        steps[~up] /= 2
    peaks = peaks[values > values.max() - 0.05 * abs(values.max())]
    peaks = peaks[~np.triu(peaks @ peaks.T > 0.99, 1).any(0)]
    if len(peaks) < 4:
        return None
    u = spread(3, 400)
    own = support(u)
    maps = [g for g in symmetries(peaks, 0.1)[0] if np.ptp(support(u @ g) - own) < tolerance * size]
    # A group keeps no axis in place exactly if the mean square of its traces is 1.
    irreducible = bool(maps) and np.mean([np.trace(g) ** 2 for g in maps]) < 1.2
    return len(maps) if irreducible and len(maps) >= 12 else None


def polygon_symmetry(vertices: np.ndarray, tolerance: float) -> tuple[int, bool]:
    """Return the order of rotation, and whether there is a mirror. The vertices are complex."""
    z = vertices - vertices.mean()
    shifted = np.array([np.roll(z, shift) for shift in range(len(z))])

    def matches(image: np.ndarray) -> int:
        turns = np.exp(1j * np.angle(shifted @ image.conj()))
        misses = np.abs(shifted - turns[:, None] * image).max(1)
        return int((misses < tolerance * np.abs(z).max()).sum())

    return matches(z), matches(z[::-1].conj()) > 0


def plane_symmetry(heights: np.ndarray, tolerance: float) -> tuple[int, bool]:
    """Return the order of rotation, 0 for a disc, and whether there is a mirror, from the support
    function at equally spaced angles."""
    order, axis = plane_group(heights, tolerance)
    return order, axis is not None


def plane_group(heights: np.ndarray, tolerance: float) -> tuple[int, float | None]:
    """Return the same order, and the angle of a mirror line if there is one.

    The Fourier modes suggest the group. A small feature spreads over many weak modes, so the group
    must hold at every angle too; else weaker modes are heeded.
    """
    modes, count = np.fft.rfft(heights), len(heights)
    numbers, widths = np.arange(len(modes)), heights + np.roll(heights, count // 2)
    # A thin body's symmetry is judged beside its width.
    slack = tolerance * abs(modes[0]) * min(1, 2 * widths.min() / widths.mean())

    def negligible(rest: np.ndarray) -> bool:
        return bool(
            np.abs(np.fft.irfft(rest * (numbers > 1), count)).max() * count < _LOCAL * slack
        )

    for least in slack / 10.0 ** np.arange(4):
        orders = numbers[(np.abs(modes) > least) & (numbers > 1) & (numbers < count // 8)]
        order = int(np.gcd.reduce(orders))
        if negligible(modes * (numbers % order > 0 if order else 1)):
            break
    if not order:
        return 0, 0.0
    first = orders[np.abs(modes[orders]).argmax()]
    axes = (np.pi * np.arange(first) - np.angle(modes[first])) / first
    odd = (modes * np.exp(1j * np.outer(axes, numbers))).imag
    misses = np.abs(odd[:, orders]).max(1)
    mirrored = misses.min() < slack and negligible(1j * odd[misses.argmin()])
    return order, float(axes[misses.argmin()]) if mirrored else None
