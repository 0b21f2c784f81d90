"""Each coordinate map against finite differences, on irregular bodies off the origin."""

import itertools

import numpy as np
import pytest
import torch

import convexnet as cn
from convexnet.optimizers.sqp.hessians import BundleBFGS
from convexnet.optimizers.sqp.solvers import InteriorPoint, SparseInteriorPoint
from convexnet.problems.newton.anchored import Anchored
from convexnet.quadrature.sphere import spread
from convexnet.search.polytopes.coordinates.constant_width import ConstantWidthBodies
from convexnet.search.polytopes.coordinates.units import Planes, Vertices
from convexnet.search.polytopes.linearisation import Linearisation
from convexnet.search.polytopes.refinement.hessian import SobolevHessian
from convexnet.search.polytopes.refinement.insertion import own_planes
from convexnet.search.tuning import Levels

LIKE = torch.zeros((), dtype=torch.float64)
ORIGIN, SCALE = np.array([3.0, -1.7, 0.6, 2.2]), 2.3
CUBE = np.array(list(itertools.product((-1.0, 1.0), repeat=3)))


def units(kind, dim, symmetry, count=9):
    random = np.random.default_rng(1)
    points = spread(dim, count) * random.uniform(0.9, 1.1, (count, 1))
    points = (points + 0.1 * random.standard_normal((count, dim))) * [1.3, 0.8, 1, 1.1][:dim]
    return kind.of(points, ORIGIN[:dim], SCALE, cn.symmetry_group(symmetry, dim))


def support_numbers(dim, symmetry, count=14):
    form = units(Planes, dim, symmetry, count)
    return own_planes(form.body(LIKE), form.group, Levels()).unpinned()


def constant_width(dim):
    points = spread(dim, dim + 2) + 0.1 * np.random.default_rng(2).standard_normal((dim + 2, dim))
    return ConstantWidthBodies.of(points, ORIGIN[:dim], SCALE, np.eye(dim)[None])


def anchored():
    group, none = cn.symmetry_group("dihedral3", 3), np.zeros(0)
    empty = Anchored(x=none, basis=none, group=group, half=0.0, origin=ORIGIN[:3], scale=SCALE)
    return empty.with_vertices(np.array([[0.3, 0.1, 0.9], [0.65, 0.0, 0.6]]))


MAPS = {
    f"{name}-{dim}-{symmetry}": (make, dim, symmetry)
    for name, make in {
        "vertices": lambda *given: units(Vertices, *given),
        "planes": lambda *given: units(Planes, *given),
        "support numbers": support_numbers,
    }.items()
    for dim in (2, 3)
    for symmetry in ("none", "cyclic3", "mirror_x")
} | {
    "vertices-4": (units, Vertices, 4, "none"),
    "planes-4": (units, Planes, 4, "none"),
    "constant width-2": (constant_width, 2),
    "constant width-3": (constant_width, 3),
    "anchored": (anchored,),
}
SMOOTH = [
    "volume",
    "perimeter",
    "inertia * mean_width",
    "boundary_integral(2 + x * ny + sqrt(1 + nx^2))",
    "integral(x^2 * y)",
]


def linearised(coordinates, **keys):
    problem = cn.Custom(len(coordinates.origin), **keys).description()
    return Linearisation(problem, LIKE, 1.0, 0.0, 1e-10)(coordinates)


def predicted_and_actual(point, radius):
    if hasattr(point.coordinates, "x"):
        hessian, solver = BundleBFGS(), InteriorPoint()
    else:
        hessian, solver = SobolevHessian(), SparseInteriorPoint(1e-10, 1e-10)
    step = solver(hessian.subproblem(point, radius), 3.0, None)
    return step.predicted(3.0), point.model.merit(3.0) - point.moved(step.d).model.merit(3.0)


@pytest.mark.parametrize("name", MAPS)
def test_the_gradients_agree_with_differences(name):
    make, *arguments = MAPS[name]
    coordinates = make(*arguments)
    # A body of constant width knows its mean width, and an ungrouped formula is enough there.
    for formula in SMOOTH[:2] + SMOOTH[3:] if "width" in name else SMOOTH:
        point = linearised(coordinates, minimize=formula)
        d = 1e-6 * np.random.default_rng(3).standard_normal(point.model.jacobian.shape[1])
        changes, model = point.model.jacobian @ d, point.model
        # Each maximum has one piece here, so the rows are linear equations for its change.
        rows = model.owners != 1
        expected = np.linalg.lstsq(model.auxiliary[rows], -changes[rows])[0][0]
        ahead, behind = (point.moved(sign * d).model.loss for sign in (1, -1))
        assert (ahead - behind) / 2 == pytest.approx(expected, rel=2e-5, abs=1e-12), formula


@pytest.mark.parametrize("sense", ["minimize", "maximize"])
@pytest.mark.parametrize("name", [name for name in MAPS if name.endswith("-none")])
def test_the_model_of_a_kinked_functional_predicts_a_small_step(name, sense):
    make, *arguments = MAPS[name]
    coordinates = make(*arguments)
    direction = ", ".join(["0.3", "-1", "0.5"][: len(coordinates.origin)])
    for formula in ("diameter", "min_width", "inradius", "circumradius", f"support({direction})"):
        predicted, actual = predicted_and_actual(linearised(coordinates, **{sense: formula}), 1e-6)
        assert predicted > 1e-8 and actual == pytest.approx(predicted, rel=1e-2), formula


@pytest.mark.parametrize("kind", [Vertices, Planes])
def test_the_model_of_an_eigenvalue_predicts_a_small_step(kind):
    point = linearised(units(kind, 2, "none", 7), minimize="dirichlet(2)")
    predicted, actual = predicted_and_actual(point, 1e-5)
    assert predicted > 1e-7 and actual == pytest.approx(predicted, rel=1e-2)


@pytest.mark.parametrize("formula", ["perimeter", "mean_width", "boundary_integral(1 + z * nx)"])
def test_planes_that_meet_four_in_a_vertex_have_their_gradients(formula):
    """An octahedron's fan has edges of length 0, which grow to first order."""
    body = Planes.of(CUBE * [1, 1.2, 0.7], ORIGIN[:3], SCALE, np.eye(3)[None]).body(LIKE)
    point = linearised(own_planes(body, np.eye(3)[None], Levels()), maximize=formula)
    d = 1e-6 * np.random.default_rng(4).standard_normal(point.model.jacobian.shape[1])
    if formula == "mean_width":
        # It has a kink there, so only steps that keep the fan have this derivative.
        d = 1e-6 * (point.coordinates.fan.normals @ [1, 2, 3.0] + 1)
        d = np.append(d, np.zeros(point.coordinates.tilting.sum()))
    rows = point.model.owners != 1
    changes = -(point.model.jacobian @ d)[rows]
    expected = np.linalg.lstsq(point.model.auxiliary[rows], changes)[0][0]
    assert point.moved(d).model.loss - point.model.loss == pytest.approx(expected, rel=1e-4)


def test_a_box_has_as_many_columns_for_its_planes_as_for_its_points():
    planes = own_planes(cn.hull_of(CUBE * [1, 1.2, 0.7] + ORIGIN[:3]), np.eye(3)[None], Levels())
    predicted, actual = predicted_and_actual(linearised(planes, maximize="inradius"), 1e-6)
    assert predicted > 1e-7 and actual == pytest.approx(predicted, rel=1e-2)


def test_the_height_of_a_tip_on_many_planes_is_predicted():
    rim = np.column_stack([spread(2, 9), np.zeros(9)])
    cone = cn.hull_of(np.vstack([rim, [[0.1, 0.2, 3]]]) + ORIGIN[:3])
    planes = own_planes(cone, np.eye(3)[None], Levels())
    for formula in ("diameter", "support(0, 0, 1)"):
        predicted, actual = predicted_and_actual(linearised(planes, maximize=formula), 1e-6)
        assert predicted > 1e-7 and actual == pytest.approx(predicted, rel=1e-2), formula


@pytest.mark.parametrize(
    "formula",
    ["boundary_integral(1)", "perimeter", "boundary_integral(2 + nx * ny)", "polar_volume"],
)
def test_a_facet_of_four_corners_is_differentiated_through_all_of_them(formula):
    from convexnet.bodies.polytope import polytope
    from convexnet.functionals.measurements import shape_function

    def value(points):
        body = polytope("support", points, torch.tensor(ORIGIN[:3]))
        return shape_function(formula, "test")(cn.Measurements(body))

    points = torch.tensor(CUBE * [1, 1.3, 0.8] + [0.3, -0.2, 0.25], requires_grad=True)
    d = 1e-7 * torch.tensor(np.random.default_rng(5).standard_normal(CUBE.shape))
    (gradient,) = torch.autograd.grad(value(points), points)
    with torch.no_grad():
        difference = (value(points + d) - value(points - d)) / 2
    assert float((gradient * d).sum()) == pytest.approx(float(difference), rel=1e-5)
