"""The user's own integrals, against closed forms: the truth lies within a narrow bar."""

import itertools

import numpy as np
import pytest
import torch
from scipy.special import ellipe, erf

import convexnet as cn
from convexnet.quadrature.sphere import Gauss
from tests.oracles import KINDS, box, ellipsoid

PI = np.pi


def assert_within_bars(body, exact, width):
    for (formula, wanted), found in zip(exact.items(), cn.measure(body, *exact), strict=True):
        assert abs(found.value - wanted) <= found.error <= width * max(abs(wanted), 1), formula


@pytest.mark.parametrize("kind", KINDS)
def test_an_ellipse_off_the_origin(kind):
    exact = {"area": 2 * PI, "surface_area": 8 * ellipe(0.75), "integral(x)": 10 * PI}
    exact |= {
        "integral((x - 5)^2)": 2 * PI,
        "integral(y - 1)": 0,
        "boundary_integral(x*nx)": 2 * PI,
    }
    exact |= {"integral(exp(-(x-5)^2/4 - (y-1)^2))": 2 * PI * (1 - np.exp(-1))}
    exact |= {"boundary_integral(gauss_curvature)": 2 * PI, "support(3, -4)": 11 + 52**0.5}
    exact |= {"boundary_integral(sqrt(4*nx^2 + ny^2))": 4 * PI}
    assert_within_bars(ellipsoid(kind, [2.0, 1.0], [5.0, 1.0]), exact, 1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_a_ball(kind):
    exact = {"area": 16 * PI, "integral(z^2)": 128 * PI / 15, "support(0, 0, -1)": 2}
    exact |= {"boundary_integral(mean_curvature^2)": 4 * PI, "boundary_integral(nz^2)": 16 * PI / 3}
    exact |= {"boundary_integral(max(nz, 0)^3)": 2 * PI}
    assert_within_bars(ellipsoid(kind, [2.0] * 3), exact, 1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_a_rectangle(kind):
    exact = {"integral(x^2 * y^2)": 1 / 18, "boundary_integral(abs(nx) + 2*abs(ny))": 10}
    exact |= {"integral(exp(-x^2))": PI**0.5 * erf(1), "support(1, 1)": 1.5}
    exact |= {"boundary_integral(x^2 * mean_curvature)": 2 * PI}
    exact |= {"boundary_integral(1 + nx^2 * gauss_curvature)": 6 + PI}
    assert_within_bars(box(kind, [2.0, 1.0]), exact, 1e-8)
    assert_within_bars(box(kind, [2.0, 1.0]), {"integral(abs(x - 0.3))": 1.09}, 1e-2)


@pytest.mark.parametrize("kind", KINDS)
def test_a_box(kind):
    exact = {"integral(x^2 + y^2 + z^2)": 7, "boundary_integral(max(nz, 0)^3)": 2}
    exact |= {
        "boundary_integral(mean_curvature)": 6 * PI,
        "boundary_integral(cos(z) * nx^2)": 8 * np.sin(1.5),
    }
    exact |= {"boundary_integral(z^2 * gauss_curvature)": 9 * PI}
    exact |= {"boundary_integral(nz^2 * gauss_curvature)": 4 * PI / 3}
    assert_within_bars(box(kind, [1.0, 2.0, 3.0]), exact, 1e-7)


def test_an_infinite_curvature_integral_is_said_to_be_so(command):
    np.savetxt("cube.csv", list(itertools.product((0, 1), repeat=3)), delimiter=",")
    run = command("measure", "cube.csv", "boundary_integral(mean_curvature^2)", folder=None)
    assert run.code == 0 and "infinite on a polytope" in run.out


@pytest.mark.parametrize("dim", [2, 3])
def test_the_gradient_on_a_polytope(dim):
    points = torch.tensor(np.random.default_rng(0).standard_normal((9, dim)))
    points -= points.mean(0)

    def value(x):
        network = cn.SublinearNet.from_weights(x.view(-1, dim) * 2.0**42, 2.0**-42)
        shape = cn.Measurements(cn.SupportBody(network), Gauss().rule(dim, 900, x))
        curved = shape.boundary_integral("(x + ny^2) * (1 + mean_curvature + gauss_curvature)")
        return shape.integral("sin(x + y)") + curved + shape.support(*[1.0] * dim)

    assert cn.check_gradient(value, points.flatten(), 1e-5) < 1e-5


def test_a_symmetric_rule_serves_an_integrand_without_that_symmetry():
    group = cn.symmetry_group("dihedral4", 2)
    body = cn.GaugeBody(cn.SublinearNet(2, 16, group=group, sharpness=2.0))
    setup = cn.problems.solving.prepare(cn.Isoperimetric(), symmetry=group).setup
    shapes = cn.Measurements(body, setup.rule(800)), cn.Measurements(body)
    assert shapes[0].rule.group is not None
    first, second = (s.integral("exp(x)") + s.boundary_integral("exp(ny) * x^2") for s in shapes)
    assert first.item() == pytest.approx(second.item(), rel=1e-10)


def test_functions_serve_as_integrands():
    shape = cn.Measurements(box(cn.GaugeBody, [2.0, 1.0]))
    assert shape.integral(lambda x: x[..., 0] ** 2).item() == pytest.approx(2 / 3)
    assert shape.boundary_integral(lambda x, n: (x * n).sum(-1)).item() == pytest.approx(4)


@pytest.mark.parametrize(
    ("formula", "ignored"),
    [
        ("area / diameter^2", "size position rotation"),
        ("boundary_integral(abs(nx) + abs(ny))^2 / area", "size position"),
        ("integral(x^2 + y^2) / area^2", "size rotation"),
        (
            "(integral(x^2 + y^2) - (integral(x)^2 + integral(y)^2) / area) / area^2",
            "size position rotation",
        ),
        ("support(1, 0) + support(-1, 0)", "position"),
        ("perimeter^2 / area - integral(exp(-(x - 50)^2))", ""),
        ("robin(1, 1) * area", "position rotation"),
        ("robin(1, 1 / perimeter) * area", "size position rotation"),
    ],
)
def test_what_a_problem_ignores_is_detected(formula, ignored):
    told = cn.Custom(minimize=formula).description()
    flags = told.scale_free, told.translation_free, told.rotation_free
    assert list(itertools.compress(("size", "position", "rotation"), flags)) == ignored.split()


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("integral(z)", "does not exist in dimension 2"),
        ("integral(nx)", "unknown name 'nx'"),
        ("integral(volume)", "unknown name 'volume'"),
        ("integral(x, y)", "takes one formula"),
        ("integral", "needs arguments"),
        ("support(1)", "direction of 2 numbers"),
        ("support(0, 0)", "direction of 2 numbers"),
        ("robin(1)", "an index and a coefficient"),
        ("lambda1 * area", r"did you mean dirichlet\(1\)"),
        ("lambda(2)", r"did you mean dirichlet\(2\)"),
        ("mu_3", r"did you mean neumann\(3\)"),
        ("area / width", "min_width or mean_width or diameter"),
        ("radius", "inradius or circumradius"),
    ],
)
def test_mistakes_are_named(formula, words):
    with pytest.raises(cn.InputError, match=words):
        cn.Custom(minimize=formula)
