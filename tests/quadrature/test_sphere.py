import math

import pytest
import torch
from scipy.special import iv

from convexnet import InputError
from convexnet.quadrature import sphere
from convexnet.quadrature.extrema import peaks

LIKE = torch.zeros((), dtype=torch.float64)


@pytest.mark.parametrize(
    ("family", "dim", "tolerance"),
    [
        *((kind, 2, 1e-13) for kind in ("Fibonacci", "Gauss", "Lebedev", "Sobol")),
        ("Fibonacci", 3, 1e-5),
        ("Lebedev", 3, 1e-13),
        ("Gauss", 3, 1e-13),
        ("Gauss", 5, 1e-12),
        ("Sobol", 8, 1e-3),
        ("MonteCarlo", 2, 1e-2),
        ("MonteCarlo", 8, 1e-2),
    ],
)
def test_rules_integrate_an_exponential(family, dim, tolerance):
    rule = getattr(sphere, family)().rule(dim, 5000, LIKE)
    exact = (2 * math.pi) ** (dim / 2) * iv(dim / 2 - 1, 1.0)
    total = rule.integrate((rule.nodes.sum(1) / dim**0.5).exp())
    assert float(total) == pytest.approx(exact, rel=tolerance)


def test_a_family_says_where_it_ends():
    with pytest.raises(InputError, match="quadrature=gauss"):
        sphere.Lebedev().rule(4, 100, LIKE)


@pytest.mark.parametrize("dim", [2, 3, 4])
def test_a_peak_on_a_kink_is_found_between_the_nodes(dim):
    nodes = sphere.unseen_rule(dim, 300, LIKE).nodes
    values, _ = peaks(lambda u: u[:, 0] - 0.3 * u[:, 1].abs(), nodes)
    assert float(values[0]) == pytest.approx(1, abs=1e-7 if dim == 2 else 1e-4)
