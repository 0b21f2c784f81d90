"""The paper's synthetic shapes, by their gauge functions."""

import numpy as np

NORMS = {"ball": 2, "cube": np.inf, "octahedron": 1}


def sample(
    target: str, dim: int, count: int, noise: float, random: np.random.Generator
) -> np.ndarray:
    """Return y = φ(x) + ε, with x uniform on the sphere and ε normal of deviation `noise`."""
    x = random.standard_normal((count, dim))
    points = x / np.linalg.norm(x, NORMS[target], axis=1, keepdims=True)
    return points + noise * random.standard_normal((count, dim))
