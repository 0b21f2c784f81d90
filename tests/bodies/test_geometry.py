import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ellipe, elliprg

from convexnet import GaugeBody, SublinearNet
from convexnet.errors import Inadmissible
from convexnet.quadrature.rule import ball_volume
from convexnet.quadrature.sphere import unseen_rule
from experiments.bench import pullback
from tests.oracles import KINDS, Euclidean, box, directions, ellipsoid, lumpy

pytestmark = pytest.mark.parametrize("kind", KINDS)
close = torch.testing.assert_close


@pytest.mark.parametrize("dim", [2, 3, 4])
@pytest.mark.parametrize("own_module", [False, True])
def test_ellipsoids_are_exact(kind, dim, own_module):
    axes, center = np.array([1.3, 0.8, 1.0, 1.1][:dim]), [0.2, -0.1, 0.3, 0.5][:dim]
    body = ellipsoid(kind, axes, center)
    if own_module:
        body = kind(Euclidean(np.diag(axes ** (-1 if kind is GaugeBody else 1))), body.center)
    rule, u = unseen_rule(dim, 12_000, body.center), torch.tensor(directions(40, dim))
    x, squares = body(u) - body.center, torch.tensor(axes**2)
    volume, slope = ball_volume(dim) * axes.prod(), (x / squares).norm(dim=1)
    close((x**2 / squares).sum(1), torch.ones_like(slope))
    close(body.normals(u), x / squares / slope[:, None])
    close(body.gauss_curvature(u), slope ** -(dim + 1) / squares.prod())
    mean = (1 / squares).sum() / slope - (x**2 / squares**3).sum(1) / slope**3
    close(body.mean_curvature(u), mean / (dim - 1))
    close(body.principal_curvatures(u).prod(1), body.gauss_curvature(u))
    close(body.centroid(rule), body.center)
    assert body.volume(rule).item() == pytest.approx(volume, rel=1e-10)
    moment = body.integrate(lambda y: (y[:, 0] - center[0]) ** 2, rule)
    assert moment.item() == pytest.approx(volume * axes[0] ** 2 / (dim + 2), rel=1e-9)
    # By the divergence theorem, x·n integrates to d times the volume.
    flux = body.integrate_boundary(lambda y: 1 / ((y - body.center) / squares).norm(dim=1), rule)
    assert flux.item() == pytest.approx(dim * volume, rel=1e-9)
    if dim < 4:
        arc = 4 * axes[0] * ellipe(1 - (axes[1] / axes[0]) ** 2)
        exact = arc if dim == 2 else 3 * volume * elliprg(*axes**-2.0)
        assert body.perimeter(rule).item() == pytest.approx(exact, rel=1e-10)


@pytest.mark.parametrize("dim", [2, 3, 4])
def test_closed_forms_match_the_generic_pull_back(kind, dim):
    body, rule = lumpy(kind, dim), unseen_rule(dim, 24, torch.zeros((), dtype=torch.float64))
    reference, u = pullback.ball_map(body.network, body.kind), rule.nodes

    def phi(x):
        return body.center + body.transform @ reference(x)

    close(body(0.7 * u), torch.func.vmap(phi)(0.7 * u))
    close(body.jacobian(0.7 * u), pullback.jacobian(phi, 0.7 * u))
    close(body.normals(u), pullback.normals(phi, u))
    close(body.surface(rule).area, pullback.area_element(phi, u))
    close(body.weingarten(u), pullback.weingarten(phi, u))


@given(st.integers(2, 4), st.integers(0, 999), st.floats(0.5, 200))
def test_polarity(kind, dim, seed, sharpness):
    weight = torch.tensor(np.vstack([directions(6, dim, seed), np.eye(dim), -np.eye(dim)]))
    body = lumpy(kind, dim, seed).replace(SublinearNet.from_weights(sharpness * weight, 0.5))
    polar, u = body.polar(), torch.tensor(directions(30, dim, seed + 1))
    products = (body(u) - body.center) @ (polar(u) - body.center).mT
    assert products.max() < 1 + 1e-10
    close(products.diagonal(), torch.ones(30, dtype=torch.float64))
    close(body.support(u) - u @ body.center, polar.gauge(body.center + u))
    close(body.gauge(body(0.5 * u)), torch.full((30,), 0.5, dtype=torch.float64), rtol=1e-8, atol=0)


def test_containment_and_the_inverse_map(kind):
    body, u = lumpy(kind, 3), torch.tensor(directions(50, 3))
    assert body.contains(body(0.999 * u)).all() and not body.contains(body(1.001 * u)).any()
    assert body.contains(body.center)
    if kind is GaugeBody:
        close(body.inverse(body(0.3 * u)), 0.3 * u)


def test_the_sharp_limit_is_measured_as_a_polytope(kind):
    body = box(kind, [1, 2, 3])
    assert (body.volume().item(), body.perimeter().item()) == pytest.approx((6, 22), rel=1e-12)
    assert body.polar().volume().item() == pytest.approx(8 / math.factorial(3) * 8 / 6, rel=1e-12)


def test_a_function_that_is_not_positive_is_inadmissible(kind):
    weight = torch.tensor([[9.0, 0], [9, 1], [9, -1]], dtype=torch.float64)
    with pytest.raises(Inadmissible):
        kind(SublinearNet.from_weights(weight, 1.0)).volume()
