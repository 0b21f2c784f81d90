"""A polytope's capacity by random walks: a check that shares nothing with the solvers."""

import numpy as np

from convexnet.bodies.body import Body
from convexnet.quadrature.rule import array

_SHELL = 1e-6
"""A walk that comes this near, in radii, has hit the body."""


def capacity_by_walks(body: Body, count: int, seed: int = 0) -> tuple[float, float]:
    """Return the capacity in space, and its standard error.

    It is R times the chance that Brownian motion from a sphere of radius R about the body ever hits
    the body. A walk jumps on spheres that stay outside the plane of one facet. From a distance r
    beyond the sphere it comes back with the chance R/r, at a place with a known law.
    """
    assert body.faces is not None
    random, (normals, heights) = np.random.default_rng(seed), map(array, body.faces.supports())
    radius = float(np.linalg.norm(array(body.faces.points), axis=1).max())

    def directions(number: int) -> np.ndarray:
        vectors = random.standard_normal((number, 3))
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)

    def returned(x: np.ndarray, r: np.ndarray) -> np.ndarray:
        """The inverse of the distance from x is uniformly distributed."""
        inverse = random.uniform(1 / (r + 1), 1 / (r - 1))
        cosine = np.clip((r**2 + 1 - inverse**-2) / (2 * r), -1, 1)
        across = np.cross(x, directions(len(x)))
        across /= np.linalg.norm(across, axis=1, keepdims=True)
        return cosine * x / r + np.sqrt(1 - cosine**2) * across

    hits = 0
    for batch in np.array_split(np.arange(count), 1 + count // 20_000):
        x = directions(len(batch))
        while len(x):
            room = (x @ normals.T - heights / radius).max(1, keepdims=True)
            free = room[:, 0] > _SHELL
            hits += int((~free).sum())
            x = x[free] + room[free] * directions(int(free.sum()))
            r = np.linalg.norm(x, axis=1, keepdims=True)
            stays = random.random(len(x)) * r[:, 0] < 1
            x, r = x[stays], r[stays]
            outside = r[:, 0] > 1
            x[outside] = returned(x[outside], r[outside])
    share = hits / count
    return radius * share, radius * (share * (1 - share) / count) ** 0.5
