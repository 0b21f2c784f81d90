"""Tell, before any fit, whether data has gross outliers, and which part of it can be trusted.

To be far from the rest is not enough, for so are the ends of a long body. An outlier contradicts
convexity, by more than the noise does. A dent does too, but it hangs together with the surface.
"""

from typing import NamedTuple

import numpy as np

from convexnet.fitting.hulls import hull_gauge
from convexnet.fitting.observations import GROSS

_SAMPLE = 1500  # Rows that stand for the data; the most extreme of the others join them.
_PROBES = 40  # The number of points of each sort to test; each costs a small linear program.
_NEIGHBOURS = 8  # The distance to this nearest neighbour varies little in a random sample.
_SPARSE = 1.5  # A point where that distance is this many medians may be off the surface.
_GOOD = 0.7  # The share of the rows that is taken to be good: room for a quarter of outliers.
_BULK = 0.6  # A piece with this share of the good rows is the surface, not a cluster of outliers.
_NOISE = 8  # Normal noise stays below this many median differences, even in a million rows.


class Screened(NamedTuple):
    """The result of screening: whether there are gross `outliers`, and a `core`, which is a sample
    of the rows that is free of them but may lack good rows."""

    core: np.ndarray
    outliers: bool


def screen_points(points: np.ndarray) -> Screened:
    """Find points that bury part of the surface in the hull, or lie deep behind an intact part."""
    sample = np.unique(points[:_SAMPLE], axis=0)
    central = _central(sample)
    if len(central) <= 2 * _NEIGHBOURS:
        return Screened(central, False)
    extremes = _extremes(points[_SAMPLE:], _lengths(_whitened(points[_SAMPLE:], central)))
    sample = np.vstack([sample, extremes])
    kept = _surface(_whitened(sample, central))
    kept = _surface(_whitened(sample, sample[kept]))
    x = _whitened(sample, sample[kept])
    core, others = x[kept], _extremes(x[~kept], _lengths(x[~kept]))
    gauges = hull_gauge(core, others)
    if (np.abs(gauges - 1) < GROSS).all():
        return Screened(central, False)
    # Noise of deviation σ puts the core's hull about 1.5 σ outside the surface, which is `depth`.
    # Its tails end within three such depths of the surface: two outside the hull, four inside.
    depth = 1 - np.quantile(hull_gauge(core, core[:: len(core) // _PROBES + 1]), 1 - _GOOD)
    margin = GROSS + 2 * depth
    outer, inner = others[gauges > 1 + margin], others[gauges < 1 - margin - 2 * depth]
    if _bury_surface(outer, core, margin) or _covered(inner, core):
        return Screened(sample[kept], True)
    return Screened(central, False)


def screen_supports(rows: np.ndarray) -> Screened:
    """Find values that jump: a support function changes by at most the radius per radian."""
    from scipy.spatial import KDTree

    sample = rows[:_SAMPLE]
    dim = rows.shape[1] - 1
    if len(sample) <= max(2 * _NEIGHBOURS, 2 * dim * (dim + 1)):
        return Screened(sample, False)
    center, matrix = _ellipsoid(sample[:, :-1], sample[:, -1])
    heights, reach = rows[:, -1] - rows[:, :-1] @ center, _lengths(rows[:, :-1] @ matrix)
    excess = np.abs(heights / reach - 1)
    later = _extremes(np.arange(_SAMPLE, len(rows)), excess[_SAMPLE:])
    chosen = np.concatenate([np.arange(len(sample)), later])
    normals, heights, excess = rows[chosen, :-1], heights[chosen], excess[chosen]
    angles, near = KDTree(normals).query(normals, _NEIGHBOURS)
    jumps = np.abs(heights[near] - heights[:, None])
    # A simplex, the extreme case, reaches √d times as far as its ellipsoid.
    slope = np.sqrt(dim) * np.linalg.norm(matrix, 2)
    smooth = heights - reach[chosen]
    noise = np.median(np.abs(smooth[near[:, 1:]] - smooth[:, None]))
    allowed = slope * angles + GROSS * np.median(reach) + _NOISE * noise
    core = rows[chosen][excess <= np.quantile(excess, _GOOD) + GROSS / 2]
    return Screened(core, bool((jumps > allowed).any()))


def _ellipsoid(normals: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return c and M with values ≈ n·c + |nM| for most rows: a ball by least absolute deviations,
    and from there least squares on the rows that fit best."""
    from scipy.optimize import least_squares

    dim = normals.shape[1]
    design, weights = np.column_stack([normals, np.ones(len(values))]), np.ones(len(values))
    for _ in range(30):
        ball = np.linalg.lstsq(design * weights[:, None], values * weights, rcond=None)[0]
        errors = np.abs(values - design @ ball)
        weights = np.maximum(errors, 1e-3 * np.median(errors) or 1.0) ** -0.5
    size = abs(ball[-1]) or 1.0
    heights = (values - normals @ ball[:-1]) / size

    def misfit(x: np.ndarray, part: np.ndarray | slice = slice(None)) -> np.ndarray:
        n = normals[part]
        return heights[part] - n @ x[:dim] - _lengths(n @ x[dim:].reshape(dim, dim))

    x = np.append(np.zeros(dim), np.eye(dim))
    for _ in range(6):
        errors = np.abs(misfit(x))
        x = least_squares(misfit, x, args=(errors <= 3 * np.median(errors),), max_nfev=5).x
    return ball[:-1] + size * x[:dim], size * x[dim:].reshape(dim, dim)


def _central(points: np.ndarray) -> np.ndarray:
    """Leave out the points that are far from the rest, in the metric of the rest."""
    distance = _lengths(points - np.median(points, axis=0))
    kept = distance <= np.quantile(distance, _GOOD)
    for _ in range(12):
        if kept.sum() <= 2 * points.shape[1]:
            return points
        distance = _lengths(_whitened(points, points[kept]))
        kept = distance < 1.3 * np.median(distance)
    return points[kept] if kept.sum() > 2 * points.shape[1] else points


def _surface(x: np.ndarray) -> np.ndarray:
    """Mark the points that lie densely and hang together with the bulk."""
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    spacing = KDTree(x).query(x, _NEIGHBOURS + 1)[0][:, -1]
    link = max(_SPARSE * np.median(spacing), np.quantile(spacing, _GOOD))
    # Points that are somewhat sparse are not trusted, but may join two dense parts.
    joining = np.flatnonzero(spacing <= 2 * link)
    dense, tree, link = spacing[joining] <= link, KDTree(x[joining]), max(link, GROSS)
    while True:
        graph = tree.sparse_distance_matrix(tree, link, output_type="coo_matrix")
        labels = connected_components(graph, directed=False)[1]
        largest = joining[dense & (labels == np.bincount(labels[dense]).argmax())]
        if len(largest) >= _BULK * dense.sum():
            return np.isin(np.arange(len(x)), largest)
        link *= 2


def _bury_surface(outer: np.ndarray, core: np.ndarray, margin: float) -> bool:
    """Tell whether outer points put the core's points in their directions deep inside the hull."""
    below = core[(outer @ _directions(core).T).argmax(1)]
    sunk = hull_gauge(core, below) - hull_gauge(np.vstack([core, outer]), below)
    return bool((sunk > margin).any())


def _covered(inner: np.ndarray, core: np.ndarray) -> bool:
    """Tell whether the core is as dense over the inner points as elsewhere, unlike over a dent.
    A few such points could be the rim of one; and they do little harm, being within the body."""
    from scipy.spatial import KDTree

    if len(inner) < _NEIGHBOURS:
        return False
    tree = KDTree(_directions(core))
    over, usual = (tree.query(_directions(x), _NEIGHBOURS)[0][:, -1] for x in (inner, core))
    return bool(np.median(over) < _SPARSE * np.median(usual))


def _extremes(rows: np.ndarray, score: np.ndarray) -> np.ndarray:
    """Return the rows of least and of greatest score."""
    order = np.argsort(score)
    return rows[np.union1d(order[:_PROBES], order[-_PROBES:])]


def _whitened(points: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """Return the points in a frame where the sample is round, with an RMS radius of 1."""
    values, axes = np.linalg.eigh(points.shape[1] * np.cov(sample.T))
    return (points - sample.mean(0)) @ axes / np.sqrt(np.maximum(values, 1e-12 * values[-1]))


def _lengths(x: np.ndarray) -> np.ndarray:
    return np.linalg.norm(x, axis=1)


def _directions(x: np.ndarray) -> np.ndarray:
    return x / np.maximum(_lengths(x), 1e-300)[:, None]
