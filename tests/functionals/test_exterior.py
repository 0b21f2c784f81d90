"""Capacity and drag, against closed forms, each other's method, and random walks."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy.special import elliprd, elliprf, gamma

import convexnet as cn
from convexnet.bodies.coordinates import Coordinates
from convexnet.solvers import catalogue
from convexnet.solvers.exterior.bem import BEM
from convexnet.solvers.exterior.sources import InnerSources
from experiments.walks import capacity_by_walks
from tests import closed_forms as known
from tests.oracles import box, circle, lumpy

slow = pytest.mark.slow
CUBE = 0.66067815410


def of_an_ellipsoid(a, b, c):
    """The capacity, and Oberbeck's drag along the first axis."""
    whole = elliprf(a * a, b * b, c * c)
    return 1 / whole, 4 / (3 * whole + a * a * elliprd(b * b, c * c, a * a))


def assert_holds(found, truth, accuracy, widest):
    assert abs(found.value - truth) <= min(found.error, accuracy * truth)
    assert found.error <= widest * truth


def test_the_closed_forms_give_the_published_values():
    assert of_an_ellipsoid(2, 1, 1) == pytest.approx((1.3151907222, 1.2039409898), rel=1e-10)
    assert of_an_ellipsoid(1, 2, 1)[1] == pytest.approx(1.3788990569, rel=1e-10)


@pytest.mark.parametrize("kind", [cn.GaugeBody, cn.SupportBody])
def test_the_logarithmic_capacity(kind):
    assert_holds(*cn.measure(box(kind, [1.0, 1.0]), "capacity"), 0.5901702995, 1e-9, 1e-8)
    assert_holds(*cn.measure(known.ellipsoid_body(kind, (9, 1), 1), "capacity"), 5, 1e-9, 1e-7)


@pytest.mark.parametrize("sides", [3, pytest.param(500, marks=slow)])
def test_the_capacity_of_a_regular_polygon(sides):
    truth = gamma(1 / sides) / gamma(0.5 + 1 / sides) / math.pi**0.5 / 2 ** (1 + 2 / sides)
    side = 2 * math.sin(math.pi / sides)
    assert_holds(*cn.measure(cn.hull_of(circle(sides)), "capacity"), side * truth, 1e-7, 1e-6)


@pytest.mark.ci
def test_the_capacity_of_the_cube():
    assert_holds(*cn.measure(box(cn.GaugeBody, [1.0] * 3), "capacity"), CUBE, 1e-6, 1e-5)


@pytest.mark.ci
@pytest.mark.parametrize("solver", [InnerSources(), BEM()], ids=lambda solver: solver.name)
@torch.no_grad()
def test_both_methods_on_a_spheroid(solver):
    body = known.ellipsoid_body(cn.GaugeBody, (2, 1, 1), 1)
    pde, axes = (
        solver.discretize(body, 1 if solver.name == "sources" else 2),
        torch.linalg.svd(body.transform)[0].mT.tolist(),
    )
    found = [pde.capacity(body), pde.drag(body, axes[0]), pde.drag(body, axes[1])]
    truths = [1.3151907222, 1.2039409898, 1.3788990569]
    accuracy = 1e-6 if solver.name == "sources" else 1e-4
    assert [each.value.item() for each in found] == pytest.approx(truths, rel=accuracy)


@slow
@pytest.mark.parametrize(
    ("axes", "accuracy"),
    [((2, 1, 1), 1e-6), ((1, 6, 1), 1e-6), ((1, 1, 0.4), 1e-6), ((0.05, 1, 1), 1e-3)],
)
def test_the_error_bars_hold_on_spheroids(axes, accuracy):
    body = cn.GaugeBody(known.ellipsoid_body(cn.GaugeBody, axes, 1).network)
    body = body.replace(transform=torch.tensor(axes, dtype=torch.float64).diag())
    found = cn.measure(body, "capacity", "drag(3, 0, 0)")
    for each, truth in zip(found, of_an_ellipsoid(*axes), strict=True):
        assert_holds(each, truth, accuracy, min(30 * accuracy, 6e-3))


@slow
def test_the_error_bars_hold_on_a_cylinder_and_on_a_plate():
    cylinder = [[*point, height] for point in circle(200) for height in (-1, 1)]
    plate = list(itertools.product((0, 1), (0, 1), (0, 0.01)))
    for corners in (cylinder, plate):
        body = cn.hull_of(corners)
        (found,), (walked, scatter) = cn.measure(body, "capacity"), capacity_by_walks(body, 10**6)
        assert abs(found.value - walked) < found.error + 3 * scatter < 1e-2 * walked


def test_random_walks_find_the_capacity_of_the_cube():
    value, error = capacity_by_walks(box(cn.GaugeBody, [1.0] * 3), 30_000)
    assert abs(value - CUBE) < 3 * error < 0.02


@pytest.mark.parametrize(
    ("dim", "formula"), [(2, ("capacity",)), (3, ("capacity",)), (3, ("drag", 1.0, 2.0, 0.5))]
)
@pytest.mark.parametrize("kind", ["curved", "polytope"])
def test_the_gradient_and_the_power(dim, formula, kind):
    body, solver = lumpy(cn.GaugeBody, dim), InnerSources(0.7)
    if kind == "polytope":
        body, solver = cn.hull_of(np.random.default_rng(0).standard_normal((6, dim))), BEM()
    coordinates = Coordinates(body, stretch=True, scale=True, shift=True)
    pde = solver.discretize(coordinates.origin)

    def value(body):
        return cn.Measurements(body, None, lambda: pde)(*formula)

    assert cn.check_gradient(lambda x: value(coordinates(x)), coordinates.start, 1e-5) < 2e-3
    assert value(body.scaled(1e3)).item() == pytest.approx(1e3 * value(body).item(), rel=1e-8)


@pytest.mark.ci
def test_a_formula_may_need_a_solver_inside_and_one_outside():
    solution = cn.solve(cn.Custom(minimize="capacity^2 * dirichlet(1)"), restarts=1)
    assert solution.status.ok and solution.value == pytest.approx(5.783185963, rel=1e-6)
    assert solution.metrics["second_method"] == "fem and bem"


@pytest.mark.ci
def test_a_solver_of_the_users_brings_an_ability_of_its_own(monkeypatch):
    from convexnet.functionals.functional import FUNCTIONALS

    monkeypatch.setattr(catalogue, "_SECOND_METHODS", dict(catalogue._SECOND_METHODS))
    monkeypatch.setitem(catalogue.SOLVERS, "rings", None)  # so that both are removed again
    monkeypatch.setitem(FUNCTIONALS, "spread", None)

    @cn.functional(2, per_dim=1, needs="spread", batched=False)
    def spread(shape):
        return shape.solved("spread")

    class Rings(cn.Discretization):
        def __init__(self, count):
            self.count = count

        def spread(self, body):
            middle = body.centroid()
            return body.integrate(lambda x: (x - middle).square().sum(-1), radial=self.count)

    @dataclass
    class Integrator(cn.Solver):
        name, abilities, dims = "rings", ("spread",), (2,)

        def discretize(self, body, level=0, variant=0):
            return Rings(3 + math.ceil(level))

    del catalogue.SOLVERS["rings"]
    with pytest.raises(cn.InputError, match="register_solver"):
        cn.Custom(minimize="spread")
    cn.register_solver(Integrator)
    (found,) = cn.measure(box(cn.GaugeBody, [1.0, 1.0]), "spread * dirichlet(1)")
    assert found.value == pytest.approx(math.pi**2 / 3, rel=1e-8)
    solution = cn.solve(cn.Custom(minimize="spread / torsion"), restarts=1)
    assert solution.status.ok and solution.value == pytest.approx(4, rel=1e-6)
