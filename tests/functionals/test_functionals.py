import numpy as np
import pytest
import torch
from scipy.special import ellipe

from convexnet import GaugeBody, Measurements, Spectral, SublinearNet, check_gradient, measure
from convexnet.bodies.coordinates import Coordinates
from convexnet.functionals.functional import FUNCTIONALS
from convexnet.quadrature.rule import ball_volume
from convexnet.quadrature.sphere import Gauss
from convexnet.solvers.combined import Combined
from convexnet.solvers.exterior.sources import InnerSources
from tests.oracles import KINDS, box, ellipsoid, lumpy

PI = np.pi
ARGUMENTS = {
    "robin": [2, lambda shape: -3 / shape.perimeter],
    "integral": ["exp(x) * y**2"],
    "boundary_integral": ["sqrt(2 + x + ny) * mean_curvature + x * gauss_curvature"],
    "support": [1.0, -2.0, 0.5],
    "drag": [1.0, -2.0, 0.5],
}


def assert_measures(body, exact, tolerance):
    for (formula, wanted), found in zip(exact.items(), measure(body, *exact), strict=True):
        assert found.value == pytest.approx(wanted, rel=tolerance), formula
        assert abs(found.value - wanted) <= 3 * found.error + 1e-7 * wanted, formula


@pytest.mark.parametrize("kind", KINDS)
def test_an_ellipse(kind):
    length = 8 * ellipe(0.75)
    exact = {"volume": 2 * PI, "perimeter": length, "mean_width": length / PI, "diameter": 4}
    exact |= {"min_width": 2, "inradius": 1, "circumradius": 2, "inertia": 2.5 * PI}
    exact |= {"polar_volume": PI / 2, "mean_curvature_integral": 2 * PI, "torsion": 0.4 * PI}
    exact |= {"torsion_max": 0.4, "torsion_gradient": 0.8}
    assert_measures(ellipsoid(kind, [2.0, 1.0], [5.0, 1.0]), exact, 1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dim", [2, 3, 4])
def test_a_ball(kind, dim):
    volume = ball_volume(dim) * 2**dim
    area = dim * volume / 2
    exact = {"volume": volume, "perimeter": area, "mean_width": 4, "willmore": area / 4}
    exact |= {"mean_curvature_integral": area / 2, "inertia": 4 * volume * dim / (dim + 2)}
    exact |= {"polar_volume": volume / 4**dim, "diameter": 4, "min_width": 4}
    exact |= {"cheeger": 1, "dirichlet(1)": 1.4457964907} if dim == 2 else {}
    assert_measures(ellipsoid(kind, [2.0] * dim), exact, 1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_the_unit_square(kind):
    exact = {"volume": 1, "perimeter": 4, "diameter": 2**0.5, "min_width": 1, "inertia": 1 / 6}
    exact |= {"inradius": 0.5, "circumradius": 0.5**0.5, "polar_volume": 8, "cheeger": 2 + PI**0.5}
    exact |= {"dirichlet(2)": 5 * PI**2, "neumann(1)": PI**2, "torsion": 0.0351442537}
    assert_measures(box(kind, [1.0, 1.0]), exact, 1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_a_box(kind):
    exact = {"volume": 6, "perimeter": 22, "diameter": 14**0.5, "min_width": 1, "inertia": 7}
    exact |= {"mean_width": 3, "mean_curvature_integral": 6 * PI, "circumradius": 14**0.5 / 2}
    assert_measures(box(kind, [1.0, 2.0, 3.0]), exact | {"inradius": 0.5}, 1e-4)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("dim", "softness"), [(2, 0.0), (2, 1e-2), (3, 1e-2)])
def test_every_functional_has_its_gradient_and_its_power(kind, dim, softness):
    coordinates = Coordinates(lumpy(kind, dim), stretch=True, scale=True, shift=True)
    rule = Gauss().rule(dim, 256, coordinates.start)
    pde = Combined([Spectral(0.6), InnerSources(0.6)]).discretize(coordinates.origin)
    for name, functional in FUNCTIONALS.items():
        if name.startswith("_") or dim not in (functional.dims or [dim]):
            continue
        given = ARGUMENTS.get(name, [2] if functional.kind else [])
        given = given[:dim] if name == "support" else given

        def value(body, name=name, given=given):
            return Measurements(body, rule, lambda: pde, softness)(name, *given)

        gap = check_gradient(lambda x: value(coordinates(x)), coordinates.start, 1e-4)
        assert gap < 2e-3, name
        if functional.power is None:
            continue
        ratio = value(coordinates.origin.scaled(2.0)) / value(coordinates.origin)
        assert ratio.item() == pytest.approx(2.0 ** functional.degree(dim), rel=1e-6), name


def test_a_formula_shares_one_pass_and_one_solve(monkeypatch):
    body, calls = lumpy(GaugeBody, 2), []
    rule, pde = Gauss().rule(2, 256, body.center), Spectral().discretize(body)
    jet, spectrum = SublinearNet.jet, pde.spectrum
    monkeypatch.setattr(SublinearNet, "jet", lambda *given: calls.append("jet") or jet(*given))
    monkeypatch.setattr(pde, "spectrum", lambda *given: calls.append("solve") or spectrum(*given))
    terms = [("volume", None), ("perimeter", None), ("willmore", None), ("inertia", None)]
    shape = Measurements(body, rule, lambda: pde, terms=[*terms, ("dirichlet", 3)])
    assert all(shape(*term) > 0 for term in terms) and calls == ["jet"]
    assert shape.dirichlet(1) < shape.dirichlet(3) and calls.count("solve") == 1


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(2))
def test_classical_inequalities(kind, seed):
    with torch.no_grad():
        s = Measurements(lumpy(kind, 2, seed, sharpness=12.0))
        assert 2 * s.inradius <= s.min_width <= s.mean_width <= s.diameter <= 2 * s.circumradius
        assert s.min_width <= 3 * s.inradius and 3**0.5 * s.circumradius <= s.diameter
        assert 1 / s.inradius < s.cheeger < s.perimeter / s.volume
        assert s.cheeger**2 / 4 < s.dirichlet(1) < s.volume / s.torsion
