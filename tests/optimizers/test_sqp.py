import numpy as np
import pytest
import torch

from convexnet.optimizers.driver import minimize
from convexnet.optimizers.sqp import LOSS, SQP, VIOLATION, Model, Piecewise


def solved(pieces, limits, start, lower=-np.inf):
    """Minimise the maximum of the pieces where the limits are at most 0. Each gives its values and
    their slopes."""

    def model(x):
        (values, slopes), (excess, pulls) = pieces(x), limits(x)
        levels = np.array([values.max(), max(excess.max(), 0)])
        owners = np.repeat([LOSS, VIOLATION], [len(values), len(excess)])
        gaps = np.append(values, excess) - levels[owners]
        return Model(
            *levels, levels, owners, gaps, np.vstack([slopes, pulls]), np.zeros((len(gaps), 2))
        )

    objective = Piecewise(model, 10.0, np.full(len(start), lower))
    start = torch.tensor(start, dtype=torch.float64)
    return minimize(objective, start, SQP(least_gain=1e-15), steps=100, tolerance=0).x.numpy()


def no_limit(x):
    return np.array([-1.0]), 0 * x[None]


def test_a_kink_is_reached_to_rounding():
    points = np.array([[1.0, 0], [-1, 0], [0, 1.5], [0.2, 0.1]])
    x = solved(lambda x: (((x - points) ** 2).sum(1), 2 * (x - points)), no_limit, [0.7, -0.4])
    assert x == pytest.approx([0, 5 / 12], abs=1e-10)


def test_a_curved_constraint_is_followed():
    def disc(x):
        return np.array([x @ x - 1]), 2 * x[None]

    x = solved(lambda x: (x[:1] + x[1:], np.ones((1, 2))), disc, [0.9, 0.3])
    assert x == pytest.approx([-(0.5**0.5)] * 2, abs=1e-6) and x @ x < 1 + 1e-10


def test_lower_bounds_hold():
    x = solved(
        lambda x: (np.array([(x + 1) @ (x + 1)]), 2 * (x + 1)[None]), no_limit, [1.0, 2.0], 0
    )
    assert (x >= 0).all() and x == pytest.approx([0, 0], abs=1e-9)
