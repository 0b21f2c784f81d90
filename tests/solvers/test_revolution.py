"""The solvers on a meridian, against closed forms, differences and each other."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from scipy.special import jn_zeros, jv, jvp

import convexnet as cn
from convexnet.bodies.revolved import Revolved
from convexnet.functionals.measurements import shape_function
from convexnet.solvers.catalogue import meridian_solver
from convexnet.solvers.revolution.harmonics import multiplicity
from convexnet.solvers.revolution.triangles import Triangles

LOPSIDED = [[0.6, -0.7], [1.3, 0.1], [1.1, 0.9], [0.0, 2.2]]
HARMONICS = {3: [1, 2, 2, 2], 4: [1, 3, 5, 7], 7: [1, 6, 20, 50], 12: [1, 11, 65, 275]}


def roots(function, count=4):
    x = np.linspace(0.5, 30, 3000)
    changes = np.flatnonzero(function(x[:-1]) * function(x[1:]) < 0)
    return [brentq(function, x[i], x[i + 1], xtol=1e-14) for i in changes[:count]]


def of_ball(dim, degree, fixed):
    """Return the wave numbers of the unit ball's modes with harmonics of this degree."""
    order = degree + dim / 2 - 1
    if fixed:
        return roots(lambda x: jv(order, x))
    constant = [] if degree else [0.0]
    return constant + roots(lambda x: x * jvp(order, x) - (dim / 2 - 1) * jv(order, x))


def of_cylinder(dim, height, fixed):
    values = [
        k**2 + (n * math.pi / height) ** 2
        for degree, copies in enumerate(HARMONICS[dim])
        for k in of_ball(dim - 1, degree, fixed) * copies
        for n in range(fixed, 8)
    ]
    return sorted(values)[not fixed :]


def ball(dim, sides):
    """The polygon has the mean radius 1, which removes the leading error of most eigenvalues."""
    angles = np.linspace(-np.pi / 2, np.pi / 2, sides + 1)
    radius = 1 + (math.pi / sides) ** 2 / 12
    return cn.revolved(radius * np.column_stack([np.cos(angles), np.sin(angles)]), dim)


def agrees(measured, exact, within=1e-7):
    return abs(measured.value - exact) <= min(measured.error, within * abs(exact))


def test_the_harmonics_are_counted():
    for dim, counts in HARMONICS.items():
        assert [multiplicity(degree, dim) for degree in range(4)] == counts


@pytest.mark.parametrize("dim", [3, 4, 7, pytest.param(12, marks=pytest.mark.ci)])
@pytest.mark.parametrize("boundary", ["dirichlet", "neumann"])
def test_a_cylinder_has_its_eigenvalues_with_their_multiplicities(dim, boundary):
    exact, count = of_cylinder(dim, 1.7, boundary == "dirichlet"), dim + 3
    formulas = [f"{boundary}({k})" for k in range(1, count + 1)]
    found = cn.measure(cn.revolved([(1, 3), (1, 4.7)], dim), *formulas)
    assert all(map(agrees, found, exact))


@pytest.mark.ci
@pytest.mark.parametrize("dim", [3, 4, 7])
def test_a_ball_has_its_eigenvalues_and_its_torsion(dim):
    order = dim / 2 - 1
    robin = roots(lambda x: x * jvp(order, x) + (2 - order) * jv(order, x))[0]
    exact = {
        "dirichlet(1)": of_ball(dim, 0, True)[0] ** 2,
        f"dirichlet({dim + 1})": of_ball(dim, 1, True)[0] ** 2,
        f"dirichlet({dim + 2})": of_ball(dim, 2, True)[0] ** 2,
        f"neumann({dim})": of_ball(dim, 1, False)[0] ** 2,
        f"steklov({dim})": 1.0,
        "robin(1, 2)": robin**2,
        "torsion / volume": 1 / (dim * (dim + 2)),
        "torsion_max": 1 / (2 * dim),
    }
    body, solver = ball(dim, 3000), meridian_solver(["torsion"], dim)
    shape = cn.Measurements(body, None, lambda: solver.discretize(body, 2))
    with torch.no_grad():
        for formula, value in exact.items():
            assert float(shape_function(formula, "")(shape)) == pytest.approx(value, rel=1e-7)


@pytest.mark.parametrize("length", [16, 1000])
def test_a_long_cylinder_has_its_greatest_slope_in_the_middle_of_its_ends(length):
    """The series alternates, so the mean of two partial sums is taken."""
    zeros = jn_zeros(0, 20_000)
    exact = np.cumsum(2 / (zeros**2 * jv(1, zeros)))[-2:].mean()
    peak, slope = cn.measure(cn.revolved([(1, 0), (1, length)]), "torsion_max", "torsion_gradient")
    assert peak.value == pytest.approx(1 / 4, rel=1e-6)
    assert abs(slope.value - exact) <= slope.error < (1e-5 if length < 100 else 0.1)


def test_a_large_robin_coefficient_nears_dirichlets_condition():
    fixed, robin = cn.measure(cn.revolved([(1, 0), (1, 2)], 4), "dirichlet(1)", "robin(1, 1e6)")
    assert robin.value == pytest.approx(fixed.value * (1 - 2e-6), rel=1e-8)


@pytest.mark.parametrize("dim", [3, pytest.param(9, marks=pytest.mark.ci)])
@pytest.mark.parametrize(
    "formula",
    ["dirichlet(3)", "neumann(2)", "steklov(4)", "robin(2, -1.5)", "torsion", "torsion_max"],
)
@torch.no_grad()
def test_the_second_method_agrees_on_a_body_with_corners(dim, formula):
    body, function = (
        cn.revolved(np.array(LOPSIDED) * 1e3 ** (formula[0] != "r"), dim),
        shape_function,
    )
    (first,) = cn.measure(body, formula)

    def quantity(pde):
        return function(formula, "")(cn.Measurements(body, None, lambda: pde))

    second, error = map(float, Triangles().estimate(body, quantity, 1))
    assert abs(first.value - second) <= first.error + 3 * error < 1e-4 * abs(second)


@pytest.mark.ci
def test_capacity_and_drag_of_a_spheroid_a_disc_and_a_cone():
    angles = np.linspace(-np.pi / 2, np.pi / 2, 401)
    radius = 1 + (math.pi / 400) ** 2 / 12
    spheroid = cn.revolved(radius * np.column_stack([np.cos(angles), 2 * np.sin(angles)]))
    e = math.sqrt(3) / 2
    logarithm = math.log((1 + e) / (1 - e))
    exact = 4 * e / logarithm, 16 / 3 * e**3 / ((1 + e**2) * logarithm - 2 * e)
    found = cn.measure(spheroid, "capacity", "drag(0, 0, -3)")
    assert [each.value for each in found] == pytest.approx(exact, rel=2e-7)
    capacity, drag = cn.measure(cn.revolved([(1, 0), (1, 1e-6)]), "capacity", "drag(0, 0, 1)")
    assert capacity.value == pytest.approx(2 / math.pi, rel=1e-5)
    assert drag.value == pytest.approx(8 / (3 * math.pi), rel=1e-5)
    turns = 2 * np.pi * np.arange(24) / 24
    pyramid = cn.hull_of([*np.c_[np.cos(turns), np.sin(turns), 0 * turns], (0, 0, 1.5)])
    (cone,), (inside,) = (
        cn.measure(x, "capacity") for x in (cn.revolved([(1, 0), (0, 1.5)]), pyramid)
    )
    assert cone.error < 1e-6 and 0 < cone.value - inside.value < 1e-2 * cone.value


@pytest.mark.parametrize(
    ("formula", "dim"),
    [
        *((name, 5) for name in ("dirichlet(2)", "steklov(2)", "robin(3, 1)", "torsion")),
        *((name, 4) for name in ("torsion_max", "torsion_gradient", "mean_width", "polar_volume")),
        ("mean_curvature_integral * inertia * min_width / inradius", 6),
        ("integral(cos(x) * w) * boundary_integral(sqrt(nx^2 + ny^2 + nz^2))", 4),
        ("capacity", 3),
        ("drag(0, 0, 1)", 3),
    ],
)
def test_gradients_agree_with_differences(formula, dim):
    start = torch.tensor([[0.0, -0.7], *LOPSIDED], dtype=torch.float64)
    direction = torch.tensor([[0, 0.4], [0.7, 0.4], [-0.3, 0.9], [0.5, -0.2], [0, 0.6]]).double()
    solver = meridian_solver(["torsion", "capacity"], dim)

    def value(t):
        body = Revolved.of(start + t * direction, start.new_ones(dim), start.new_ones(dim).diag())
        shape = cn.Measurements(body, None, lambda: solver.discretize(body, 2))
        return shape_function(formula, "")(shape)

    t = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (exact,) = torch.autograd.grad(value(t), t)
    differences = (value(t + 1e-5) - value(t - 1e-5)).detach() / 2e-5
    assert float(exact) == pytest.approx(float(differences), rel=1e-4)
