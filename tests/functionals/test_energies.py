"""The user's own energies, against closed forms, the built-in functionals and scikit-fem."""

import math

import numpy as np
import pytest
import torch
from scipy.special import i0, i1, jn_zeros

import convexnet as cn
from convexnet.bodies.coordinates import Coordinates
from convexnet.functionals.functional import FUNCTIONALS
from convexnet.functionals.invariance import invariances
from convexnet.functionals.measurements import shape_function
from convexnet.solvers.cones.solver import Cones
from tests.oracles import box, ellipsoid, lumpy

slow = pytest.mark.slow
PI = math.pi
SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
GRADIENT = {2: "(ux^2 + uy^2)", 3: "(ux^2 + uy^2 + uz^2)"}
G = GRADIENT[2]
STRAIN = {
    2: "2*(ux^2 + vy^2) + (uy + vx)^2 + {}*(ux + vy)^2",
    3: "2*(ux^2 + vy^2 + wz^2) + (uy + vx)^2 + (uz + wx)^2 + (vz + wy)^2 + {}*(ux + vy + wz)^2",
}


def lame(k, ratio, space="H10"):
    strain = STRAIN[2].format(ratio)
    return f"eigenvalue({k}, integral({strain}), integral(u^2 + v^2), u={space}, v={space})"


def disc():
    return ellipsoid(cn.GaugeBody, [1.0, 1.0])


def bodies(dim):
    corners = np.random.default_rng(1).standard_normal((3 * dim, dim))
    return {"smooth": lumpy(cn.GaugeBody, dim), "polytope": cn.hull_of(corners)}


def on(body, level=0):
    """Return a function that evaluates formulas on one discretisation."""
    pde = (Cones() if body.faces else cn.Spectral()).discretize(body, level)

    def value(formula, body=body, softness=0.0):
        return shape_function(formula, "test")(cn.Measurements(body, None, lambda: pde, softness))

    return value


def twins(dim):
    g = f"integral({GRADIENT[dim]})"
    return {
        f"min({g} / 2 - integral(u), u=H10)": "-torsion / 2",
        f"max(2 * integral(u) - {g}, u=H10)": "torsion",
        f"min({g} / integral(u)^2, u=H10)": "1 / torsion",
        f"at_minimum(integral(u), {g} / 2 - integral(u), u=H10)": "torsion",
        f"eigenvalue(2, {g}, integral(u^2), u=H10)": "dirichlet(2)",
        f"eigenvalue(2, {g}, integral(u^2), u=H1)": "neumann(1)",
        f"eigenvalue(3, {g}, boundary_integral(u^2), u=H1)": "steklov(2)",
        f"eigenvalue(1, {g} - 6 * boundary_integral(u^2) / perimeter, integral(u^2), u=H1)": (
            "robin(1, -6 / perimeter)"
        ),
        f"min({g} / (integral(u^2) - integral(u)^2 / volume), u=H1)": "neumann(1)",
    }


@pytest.mark.parametrize("kind", ["smooth", "polytope"])
@pytest.mark.parametrize(
    ("dim", "level", "gap"), [(2, 2, 1e-6), pytest.param(3, 1, 1e-4, marks=slow)]
)
def test_values_and_gradients_are_those_of_the_built_in_functionals(kind, dim, level, gap):
    body = bodies(dim)[kind]
    value = on(body, level)
    for general, special in twins(dim).items():
        transform = body.transform.clone().requires_grad_()
        values = [value(each, body.replace(transform=transform)) for each in (general, special)]
        slopes = [torch.autograd.grad(each, transform)[0] for each in values]
        assert values[0].item() == pytest.approx(values[1].item(), rel=gap), general
        assert (slopes[0] - slopes[1]).norm() < 30 * gap * slopes[1].norm(), general


CLOSED_FORMS = {
    "p = 3": (disc, f"min(integral({G}^1.5 / 3 - u), u=H10)", -0.4231317084),
    "Lamé": (disc, lame(1, 5), jn_zeros(1, 1)[0] ** 2),
    "screened": (disc, f"min(integral(({G} + u^2) / 2 - u), u=H10)", PI * (i1(1) / i0(1) - 0.5)),
    "anisotropic": (
        lambda: cn.hull_of(SQUARE),
        "eigenvalue(2, integral(4 * ux^2 + uy^2), integral(u^2), u=H10)",
        8 * PI**2,
    ),
    "weighted": (
        lambda: cn.hull_of(SQUARE),
        f"eigenvalue(1, integral(exp(6 * x) * {G}), integral(exp(6 * x) * u^2), u=H10)",
        2 * PI**2 + 9,
    ),
    "a zero": (disc, f"eigenvalue(1, integral({G}), integral(u^2), u=H1)", 0.0),
    "a least value of 0": (disc, f"min(integral({G} + (u - 1)^2), u=H1)", 0.0),
    "at rest": (lambda: cn.hull_of(SQUARE), f"min(integral({G} - 2 * u^2 + u^4), u=H10)", 0.0),
    "a tension": (
        lambda: cn.hull_of(SQUARE),
        f"min(integral({STRAIN[2].format(1)}) / 2 - boundary_integral(u*nx + v*ny), u=H1, v=H1)",
        -1 / 4,
    ),
    "a target": (
        disc,
        f"at_minimum(integral((u - 0.1)^2), integral({G} / 2 - u), u=H10)",
        PI * (1 / 48 - 1 / 40 + 1 / 100),
    ),
}
DEARER = {
    "p = 3/2": (disc, f"min(integral({G}^0.75 / 1.5 - u), u=H10)", -PI / 60),
    "a soap film": (
        disc,
        f"min(integral(sqrt(1 + {G}) - u), u=H10)",
        PI * (4 * (2 - 3**0.5) - (2 - 3**0.5) ** 2 * (4 + 3**0.5) / 3),
    ),
    "rigid motions": (disc, lame(3, 1, "H1"), 0.0),
    "p = 3 in space": (
        lambda: ellipsoid(cn.GaugeBody, [1.0] * 3),
        f"min(integral({GRADIENT[3]}^1.5 / 3 - u), u=H10)",
        -16 * PI / 27 / 3**1.5,
    ),
    "Lamé in space": (
        lambda: ellipsoid(cn.GaugeBody, [1.0] * 3),
        f"eigenvalue(1, integral({STRAIN[3].format(20)}), integral(u^2 + v^2 + w^2), "
        "u=H10, v=H10, w=H10)",
        4.493409457909064**2,
    ),
    "a box": (
        lambda: box(cn.GaugeBody, [1.0, 1.0, 2.0]),
        "eigenvalue(1, integral(ux^2 + 2 * uy^2 + 4 * uz^2), integral(u^2), u=H10)",
        4 * PI**2,
    ),
}


@pytest.mark.parametrize("name", [*CLOSED_FORMS, *(pytest.param(n, marks=slow) for n in DEARER)])
def test_the_error_bar_holds_against_a_closed_form(name):
    make, formula, truth = (CLOSED_FORMS | DEARER)[name]
    body = make()
    ((value, error),) = cn.measure(body, formula)
    assert abs(value - truth) <= error <= (1e-6 if body.dim == 2 else 1e-4) * max(abs(truth), 1)


NONLINEAR = [
    f"min(integral({G}^1.5) / integral(abs(u)^3), u=H10)",
    f"min(integral((2 + sin(x)) * {G} + u^4 - y * u) + boundary_integral((u - nx)^2), u=H1)",
    f"at_minimum(integral((u - x)^2) + boundary_integral(ux^2), integral({G} + exp(u)), u=H10)",
    f"min(integral({G} + wx^2 + wy^2 + (u - w)^2 - x * w - u), u=H10, w=H1)",
    lame(2, 1),
]


@pytest.mark.parametrize("formula", NONLINEAR)
@pytest.mark.parametrize("kind", ["smooth", "polytope"])
def test_the_gradient_is_that_of_the_value(formula, kind):
    coordinates = Coordinates(bodies(2)[kind], stretch=True, scale=True, shift=True)
    value = on(coordinates.origin)
    gap = cn.check_gradient(lambda x: value(formula, coordinates(x), 1e-2), coordinates.start, 1e-5)
    assert gap < 1e-4


@pytest.mark.ci
@pytest.mark.parametrize("formula", NONLINEAR)
@torch.no_grad()
def test_scikit_fem_agrees(formula):
    body, function = bodies(2)["smooth"], shape_function(formula, "test")
    second = cn.FEM().estimate(body, lambda pde: function(cn.Measurements(body, None, lambda: pde)))
    assert abs(second[0] - on(body, 2)(formula)) < 3 * second[1] < 1e-2 * abs(second[0])


def test_python_takes_the_same_energies_as_functions_of_tensors():
    def dirichlet(shape, u):
        return shape.integral(lambda x: u.gradient(x).square().sum(-1))

    def functions(shape):
        def energy(u):
            robin = shape.boundary_integral(lambda x, n: u(x) ** 2 + u(x) * n[..., 0])
            return dirichlet(shape, u) / 2 + robin - shape.integral(lambda x: x[..., 1] * u(x))

        def mass(u):
            return shape.integral(lambda x: u(x) ** 2)

        tone = shape.eigenvalue(2, lambda u: dirichlet(shape, u), mass, u="H10")
        return tone * shape.min(energy, u="H1") * shape.at_minimum(mass, energy, u="H1")

    energy = f"integral({G} / 2 - y * u) + boundary_integral(u^2 + u * nx)"
    formula = f"dirichlet(2) * min({energy}, u=H1) * at_minimum(integral(u^2), {energy}, u=H1)"
    value = on(bodies(2)["smooth"], 1)
    assert value(functions).item() == pytest.approx(value(formula).item(), rel=1e-7)


def test_a_number_may_be_bound_beside_a_function():
    value = on(cn.hull_of(SQUARE), 1)
    found = value(f"min(integral({G} / 2 - t * u) + (t - 1)^2, u=H10, t=number)")
    torsion = value("torsion")
    assert found.item() == pytest.approx((-torsion / (2 - torsion)).item(), rel=1e-6)


def test_an_energy_that_is_not_convex_says_how_many_starts_agree():
    body, found = cn.hull_of(SQUARE), {}
    for name, term in {"wells": "30 * (u^2 - 1)^2", "convex": "u^4 - u"}.items():
        shape = cn.Measurements(body, None, lambda: Cones().discretize(body))
        shape_function(f"min(integral({G} / 2 + {term}), u=H10)", "test")(shape)
        found[name] = list(shape.scope.optima.values())
    assert not found["convex"] and 1 <= found["wells"][0]["reached"] <= found["wells"][0]["starts"]


@pytest.mark.ci
def test_what_an_energy_ignores_is_found():
    def ignored(formula):
        return tuple(invariances([shape_function(formula, "test")], 2))

    assert ignored(f"min(integral({G}^1.5 / 3 - u), u=H10) / area^1.75") == (True, True, True)
    assert ignored("min(integral(2 * ux^2 + uy^2 - u), u=H10)") == (False, True, False)
    assert ignored(f"min(integral({G} - exp(-(x - 90)^2) * u), u=H10)") == (False, False, False)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        (f"min(integral({G} / 2 - 30 * u^2 - u), u=H10)", "unbounded below"),
        (f"min(integral({G} / 2 - u), u=H1)", "balanced loads"),
        (f"min(integral({G} / 2 - exp(u)), u=H10)", "unbounded below"),
        (f"max(integral({G} / 2 - u), u=H10)", "unbounded"),
        (f"min(integral((x - 0.3) * {G} - u), u=H10)", "unbounded below"),
        ("eigenvalue(1, integral(ux^2 - uy^2), integral(u^2), u=H10)", "unbounded below"),
        (f"eigenvalue(1, integral({G}^1.5), integral(u^2), u=H10)", "numerator .* not a quadratic"),
        (f"eigenvalue(1, integral({G} + u), integral(u^2), u=H10)", "not a quadratic"),
        (f"eigenvalue(1, integral({G}), integral(abs(u) * u), u=H10)", "mass .* not a quadratic"),
        (f"eigenvalue(1, integral({G}), integral((x - 0.5) * u^2), u=H10)", "not positive"),
        (f"eigenvalue(1, integral({G}), boundary_integral(u^2), u=H10)", "not positive"),
        (f"at_minimum(integral(u), integral({G} - ux), u=H1)", "not unique"),
        (f"at_minimum(integral(u), integral({G} + 100 * (u^2 - 1)^2), u=H10)", "several minim"),
        (f"min(integral({STRAIN[2].format(0)} - (y - 0.5) * u), u=H1, v=H1)", "unbounded"),
        ("min(u, u=H10)", "only inside integral"),
        ("min(integral(uz^2 - u), u=H10)", "does not exist in dimension 2"),
        ("min(integral(uxx^2 - u), u=H10)", "only first derivatives"),
        ("min(integral(x^2), x=H1)", "has a meaning already"),
        ("min(integral(u^2, K - K), u=H1)", "on K alone"),
        ("min(max(integral(u * t), t=number), u=H1)", "outer function"),
        ("eigenvalue(1, integral(ux^2), integral(u^2))", "must bind a function"),
        ("eigenvalue(0, integral(ux^2), integral(u^2), u=H10)", "from 1 to 50"),
        ("at_minimum(area, integral(ux^2 - u), u=H10)", "ignores its functions"),
    ],
)
def test_a_mistake_is_named(formula, words):
    with pytest.raises(cn.InputError, match=words):
        cn.measure(cn.hull_of(SQUARE), formula)


def test_a_function_has_values_only_at_the_points_of_its_integral():
    shape = cn.Measurements(cn.hull_of(SQUARE))
    with pytest.raises(cn.InputError, match="unchanged"):
        shape.min(lambda u: shape.integral(lambda x: u(2 * x) ** 2), u="H1")

    def variance(u):
        mean = shape.integral(u)
        return shape.integral(lambda x: (u(x) - mean) ** 2 + u.gradient(x).square().sum(-1))

    with pytest.raises(cn.InputError, match="expand it"):
        shape.min(variance, u="H10")


def test_a_functional_of_the_users_keeps_the_name_eigenvalue(monkeypatch):
    monkeypatch.setitem(FUNCTIONALS, "eigenvalue", None)  # so that it is removed again

    @cn.functional(2)
    def eigenvalue(shape):
        return 3 * shape.volume

    found = cn.measure(cn.hull_of(SQUARE), "eigenvalue", lambda shape: shape.eigenvalue)
    assert [each.value for each in found] == pytest.approx([3, 3])
