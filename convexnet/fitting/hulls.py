"""The gauge function of a convex hull, in any dimension and without finding its facets."""

import numpy as np

_PULL = 1e-4  # Weight of Σλ against the constraint; the gauge comes out right to about its square.


def hull_gauge(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the least Σλ with λ ≥ 0 and λ · corners = x for each point x, or inf if none.

    Corners and points should be of about unit size.
    """
    from scipy.optimize import nnls

    matrix = np.vstack([corners.T, np.full(len(corners), _PULL)])
    gauges = np.full(len(points), np.inf)
    for index, x in enumerate(points):
        try:
            weights = nnls(matrix, np.append(x, 0.0))[0]
        except RuntimeError:
            continue
        if np.linalg.norm(weights @ corners - x) <= _PULL**0.5 * np.linalg.norm(x):
            gauges[index] = weights.sum()
    return gauges
