"""The truth lies within the error bar, and the bar is of use."""

import numpy as np
import pytest
import torch
from scipy.optimize import linprog, minimize
from scipy.spatial import ConvexHull
from scipy.spatial.distance import pdist

from convexnet import FEM, MFS, RBF, GaugeBody, Spectral, SupportBody, hull_of, measure
from convexnet.functionals.estimates import estimated, ladder
from convexnet.functionals.functional import FUNCTIONALS
from convexnet.quadrature.sphere import unseen_rules
from convexnet.solvers.cones.solver import Cones
from tests import closed_forms as known
from tests.oracles import KINDS, box, directions, lumpy

POLYTOPES = {
    "rectangle": known.box(1, 2),
    "strip": known.box(20, 1),
    "equilateral": known.equilateral(),
    "half square": known.half_square(),
    "obtuse": known.triangle([0, 0], [9, 0], [4, 0.3]),
    "cube": known.box(1, 1, 1),
    "box": known.box(1, 2, 3),
    "rod": known.box(1, 1, 10),
    "slab": known.box(10, 5, 1),
    "prism": known.prism(1),
    "long prism": known.prism(6),
    **{f"simplex {d}": known.simplex(d) for d in range(3, 8)},
    "box 4": known.box(1, 2, 3, 4),
    "long box 5": known.box(1, 2, 3, 4, 50),
    "box 6": known.box(1, 1, 1, 2, 3, 4),
}
ELLIPSOIDS = [(1, 1), (1, 12), (2, 2, 2), (1, 2, 3), (1, 1, 8), (1, 2, 3, 4), (1, 1, 2, 2, 2, 3)]


def case(*values, quick):
    return pytest.param(*values, marks=[] if quick else [pytest.mark.slow])


def part(values, solved):
    return {f: x for f, x in values.items() if bool(FUNCTIONALS[f.split("(")[0]].needs) == solved}


def assert_calibrated(body, values, worst, widest):
    for (formula, truth), found in zip(values.items(), measure(body, *values), strict=True):
        assert abs(found.value - truth) <= min(found.error, worst * truth), formula
        assert found.error <= widest * truth, formula


def test_every_functional_has_a_closed_form_here():
    values = known.box(1, 2)[1] | known.ellipsoid(1, 1)[1]
    elsewhere = {
        "area",
        "surface_area",
        "integral",
        "boundary_integral",
        "support",
    }  # test_weighted
    elsewhere |= {"steklov", "robin"}  # test_spectra
    elsewhere |= {"_composite", "_derived"}  # test_derived
    elsewhere |= {"_fixed_energy", "_free_energy"}  # test_energies
    elsewhere |= {"capacity", "drag"}  # test_exterior
    elsewhere |= {"inertia_x", "inertia_y", "inertia_z", "inertia_xy"}  # test_description
    assert {formula.split("(")[0] for formula in values} == set(FUNCTIONALS) - elsewhere


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", POLYTOPES)
def test_the_geometry_of_a_polytope_is_exact(name, kind):
    vertices, values = POLYTOPES[name]
    assert_calibrated(known.polytope(kind, vertices, 1), part(values, False), 1e-11, 1e-10)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        case(
            name,
            kind,
            quick=(name, kind) in [("rectangle", GaugeBody), ("equilateral", SupportBody)],
        )
        for name, (_, values) in POLYTOPES.items()
        for kind in KINDS
        if part(values, True)
    ],
)
def test_solutions_on_a_polytope(name, kind):
    vertices, values = POLYTOPES[name]
    limits = (1e-7, 1e-5) if len(vertices[0]) == 2 else (1e-5, 2e-4)
    assert_calibrated(known.polytope(kind, vertices, 2), part(values, True), *limits)


@pytest.mark.ci
@pytest.mark.parametrize(("name", "formula"), [("cube", "dirichlet(1)"), ("prism", "torsion")])
def test_a_solution_on_a_hull_in_space(name, formula):
    vertices, values = POLYTOPES[name]
    assert_calibrated(hull_of(vertices), {formula: values[formula]}, 1e-5, 2e-4)


@pytest.mark.parametrize(
    ("axes", "kind"),
    [
        case(axes, kind, quick=axes == (1, 1) or (axes, kind) == ((1, 12), SupportBody))
        for axes in ELLIPSOIDS
        for kind in KINDS
    ],
    ids=str,
)
def test_an_ellipsoid(axes, kind):
    axes, values = known.ellipsoid(*axes)
    assert_calibrated(known.ellipsoid_body(kind, axes, 3), values, 1e-5, 1e-3)


@pytest.mark.parametrize(("dim", "count"), [(2, 40), (3, 25), (4, 14), (6, 10)])
@pytest.mark.parametrize("seed", range(2))
def test_a_random_hull_against_brute_force(dim, count, seed):
    points = np.random.default_rng(seed).standard_normal((count, dim)) * np.arange(1, dim + 1)
    own, both = ConvexHull(points), ConvexHull((points[:, None] - points).reshape(-1, dim))
    rows, cost = np.insert(own.equations[:, :-1], dim, 1, axis=1), np.eye(dim + 1)[-1]
    inner = linprog(-cost, rows, -own.equations[:, -1], bounds=(None, None))
    around = {"type": "ineq", "fun": lambda x: x[-1] - np.linalg.norm(points - x[:-1], axis=1)}
    outer = minimize(lambda x: x[-1], 50 * cost, constraints=around, tol=1e-14)
    values = {"volume": own.volume, "perimeter": own.area, "diameter": pdist(points).max()}
    values |= {"min_width": -both.equations[:, -1].max(), "inradius": -inner.fun}
    assert_calibrated(hull_of(points), values, 1e-11, 1e-10)
    widths = np.ptp(points @ directions(200_000, dim).T, axis=0)
    radius, width = measure(hull_of(points), "circumradius", "mean_width")
    assert radius.value == pytest.approx(outer.fun, rel=1e-8) and width.error < 1e-10 * width.value
    assert width.value == pytest.approx(widths.mean(), abs=5 * widths.std() / len(widths) ** 0.5)


def test_a_mean_width_of_too_many_angles_is_integrated_with_its_error():
    vertices, values = known.simplex(10)
    assert_calibrated(hull_of(vertices), {"mean_width": values["mean_width"]}, 1e-3, 1e-2)


@pytest.mark.parametrize("level", [-9, 0, 2, 30])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("solver", [Spectral, MFS, FEM, RBF, Cones])
def test_no_two_rungs_are_alike_even_at_a_limit(solver, dim, level, monkeypatch):
    monkeypatch.setattr(solver, "discretize", lambda self, body, at, _: self.sizes(body, at))
    for body in [box(GaugeBody, [1.0] * dim), *[lumpy(GaugeBody, dim)] * (solver is not Cones)]:
        for resolution in (0.1, 1, 10):
            sizes = np.array([make() for make in solver(resolution).ladder(body, level, 3, 0.6)])
            assert len(sizes) == 3 and (np.diff(sizes, axis=0) > 0).all()


def test_a_tolerance_does_not_make_the_rungs_alike():
    rungs = MFS(tolerance=1e-9).ladder(lumpy(GaugeBody, 2), 0)
    coarse, fine = (len(make().layout.spacing) for make in rungs)
    assert coarse < fine and fine > MFS().sizes(lumpy(GaugeBody, 2), 0)[0]


@pytest.mark.parametrize("dim", [2, 3, 5, 6, 9])
@pytest.mark.parametrize("count", [8, 500, 60_000])
def test_no_two_rules_are_alike(dim, count):
    sizes = [len(rule) for rule in unseen_rules(dim, count, torch.zeros(()).double(), 3)]
    assert sizes[0] < sizes[1] < sizes[2]


@torch.no_grad()
def test_errors_that_cancel_between_functionals_still_count():
    rungs = ladder(lumpy(GaugeBody, 2, sharpness=20.0), 64, Spectral(), 0, ())
    coarse, fine = ((float(shape.volume), float(shape.inertia)) for shape in rungs)
    weight = (fine[0] - coarse[0]) / (fine[1] - coarse[1])
    found = estimated(lambda shape: shape.volume - weight * shape.inertia, rungs)
    assert found.error > abs(fine[0] - coarse[0]) > 1e-9
