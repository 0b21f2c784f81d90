"""Bodies of revolution against closed forms, against polytopes, and through files."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull
from scipy.special import iv

import convexnet as cn
from convexnet.bodies.structure import structure
from convexnet.quadrature.rule import ball_volume
from convexnet.quadrature.sphere import rotation

LOPSIDED = np.array([[0.4, -0.7], [1.3, 0.1], [1.1, 0.9], [0.0, 2.2]])
GEOMETRIC = [
    "volume",
    "perimeter",
    "diameter",
    "min_width",
    "mean_width",
    "inradius",
    "circumradius",
    "inertia",
]
GEOMETRIC += ["polar_volume", "mean_curvature_integral"]


def values(body, *formulas):
    return [each.value for each in cn.measure(body, *formulas)]


def holds(measured, exact):
    return abs(measured.value - exact) <= measured.error


@pytest.mark.parametrize("dim", [3, 4, 7, 12])
def test_a_cylinder_and_a_cone_have_their_closed_forms(dim):
    r, h, base = 1.3, 0.9, ball_volume(dim - 1)
    volume = base * r ** (dim - 1) * h
    exact = {
        "volume": volume,
        "perimeter": volume * (2 / h + (dim - 1) / r),
        "diameter": math.hypot(2 * r, h),
        "min_width": h,
        "inradius": h / 2,
        "circumradius": math.hypot(r, h / 2),
        "inertia": volume * (r**2 * (dim - 1) / (dim + 1) + h**2 / 12),
        "polar_volume": 2 / h * base / r ** (dim - 1) * 2 / dim,
        f"integral(x1^2 + x{dim})": volume * (r**2 / (dim + 1) + 5 + h / 2),
        "support(" + "3, " + "0, " * (dim - 2) + "4)": 3 * r + 4 * (5 + h),
    }
    cylinder = cn.revolved([(r, 5), (r, 5 + h)], dim)
    for (name, value), measured in zip(exact.items(), cn.measure(cylinder, *exact), strict=True):
        assert holds(measured, value) and measured.error < 1e-9 * value, name
    cone = cn.revolved([(r, 0), (0, h)], dim)
    area = base * r ** (dim - 2) * (r + math.hypot(r, h))
    assert values(cone, "volume", "perimeter") == pytest.approx([volume / dim, area], rel=1e-13)
    assert float(cone.centroid()[-1]) == pytest.approx(h / (dim + 1))


@pytest.mark.parametrize("dim", [3, 5, 12])
def test_mean_width_and_mean_curvature_follow_from_steiners_formula(dim):
    """The volume of the parallel body is a polynomial in its distance, with these coefficients."""
    angles = np.linspace(-np.pi / 2, np.pi / 2, 20_001)
    arc, body = np.column_stack([np.cos(angles), np.sin(angles)]), cn.revolved(LOPSIDED, dim)
    touching = np.vstack([LOPSIDED, [[0, -0.7]]])

    def parallel(distance):
        return cn.revolved((touching[:, None] + distance * arc).reshape(-1, 2), dim)

    perimeter, curvature, width = values(body, "perimeter", "mean_curvature_integral", "mean_width")
    growth = (float(parallel(1e-6).perimeter()) - perimeter) / 1e-6
    assert growth == pytest.approx((dim - 1) * curvature, rel=1e-4)
    radius = (float(parallel(3e2).volume()) / ball_volume(dim)) ** (1 / dim)
    assert 2 * (radius - 3e2) == pytest.approx(width, rel=2e-3)


def test_in_space_it_is_the_limit_of_the_hulls_of_its_rims():
    angles = 2 * np.pi * np.arange(360) / 360
    rims = [(r * math.cos(a), r * math.sin(a), z) for r, z in LOPSIDED for a in angles]
    formulas = [*GEOMETRIC, "integral(exp(x + z))", "boundary_integral(abs(nx) + y^2)"]
    polytope = values(cn.hull_of(np.unique(rims, axis=0)), *formulas)
    assert values(cn.revolved(LOPSIDED), *formulas) == pytest.approx(polytope, rel=2e-4)


@given(st.integers(0, 2**31), st.sampled_from([1e-6, 1.0, 1e6]), st.integers(3, 8))
def test_values_keep_their_error_bars_under_similarities(seed, size, dim):
    random = np.random.default_rng(seed)
    rows = random.uniform([0, -1], [1, 1], (random.integers(3, 9), 2))
    body, other = cn.revolved(rows, dim), cn.revolved(size * np.vstack([rows, rows])[::-1], dim)
    turn, shift = torch.tensor(rotation(dim, seed)), torch.tensor(random.normal(0, 1e3 * size, dim))
    other = other.replace(center=shift, transform=turn @ other.transform)
    powers = [dim, dim - 1, 1, 1, 1, 1, 1, dim + 2, -dim, dim - 2]
    pairs = zip(cn.measure(body, *GEOMETRIC), cn.measure(other, *GEOMETRIC), powers, strict=True)
    for first, second, power in pairs:
        assert (
            abs(second.value / size**power - first.value)
            <= first.error + second.error / size**power
        )


def test_a_narrow_peak_is_found_on_the_axis_and_off_it():
    squares = " + ".join(f"x{i}^2" for i in range(1, 7))
    cylinder = cn.revolved([(1, -1), (1, 1)], 7)
    (peak,) = cn.measure(cylinder, f"integral(exp(-1e4 * ({squares} + (x7 - 0.3)^2)))")
    assert holds(peak, (math.pi / 1e4) ** 3.5) and peak.error < 1e-8 * peak.value
    # This one is 1 at every node of the usual rule, and so seems to ignore the azimuth.
    formula = "integral(1 + 1e6 * exp(-1e5 * ((x - 1/3)^2 + (y - 1/7)^2 + z^2)))"
    (peak,) = cn.measure(cn.revolved([(1, -1), (1, 1)]), formula)
    assert holds(peak, 2 * math.pi + 1e6 * (math.pi / 1e5) ** 1.5) and peak.error < 1e-2


@pytest.mark.parametrize("dim", [4, 7, 8, 12])
def test_an_integrand_that_depends_on_the_azimuth_keeps_its_error_bar(dim):
    """Along the diagonal it uses all the coordinates, so that no product rule serves."""
    cylinder, order = cn.revolved([(1, 0), (1, 2)], dim), (dim - 1) / 2
    diagonal = "(" + " + ".join(f"x{i}" for i in range(1, dim)) + f") / sqrt({dim - 1})"
    exact = 4 * ball_volume(dim - 2) / dim, 2 * math.pi**order * iv(order, 2)
    for x, within in (("x2", 1e-3), (diagonal, 0.3)):
        found = cn.measure(cylinder, f"integral(abs({x}))", f"integral(exp(2 * {x}))")
        assert all(holds(a, b) and a.error < within * b for a, b in zip(found, exact, strict=True))


@pytest.mark.ci
def test_a_derived_body_keeps_its_error_bar():
    (parallel,) = cn.measure(cn.revolved([(1, 0), (1, 2)]), "volume(K + ball(1))")
    assert holds(parallel, 2 * math.pi + 6 * math.pi + math.pi * (2 + math.pi) + 4 * math.pi / 3)


def test_a_sheared_one_is_measured_as_a_general_body():
    body = cn.revolved(LOPSIDED)
    shear = torch.tensor([[2, 0.3, 0], [0, 1, 0.5], [0, 0, 1]], dtype=torch.float64)
    sheared = body.replace(transform=shear @ body.transform)
    assert sheared.meridian is None
    points = sheared.mesh(1000).vertices
    volume, area = cn.measure(sheared, "volume", "perimeter")
    assert holds(volume, 2 * float(body.volume()))
    assert area.value == pytest.approx(ConvexHull(points).area, rel=1e-3)


def test_its_gauge_support_polar_and_mesh_agree():
    body, u = cn.revolved(LOPSIDED), np.random.default_rng(0).standard_normal((50, 3))
    radial, axial = np.hypot(*u[:, :2].T), u[:, 2]
    assert body.support(u).numpy() == pytest.approx((np.c_[radial, axial] @ LOPSIDED.T).max(1))
    heights = body.support(u) - torch.tensor(u) @ body.center
    assert body.polar().gauge(body.center + torch.tensor(u)).numpy() == pytest.approx(heights)
    mesh = body.mesh()
    assert body.gauge(mesh.vertices).numpy() == pytest.approx(1)
    assert ConvexHull(mesh.vertices).volume == pytest.approx(float(body.volume()), rel=1e-4)


def test_it_is_saved_in_format_2_and_other_bodies_in_format_1(tmp_path):
    body = cn.revolved(LOPSIDED, 6)
    body.save(tmp_path / "shape.npz")
    stored = np.load(tmp_path / "shape.npz")
    assert (stored["format"], stored["kind"]) == (2, "revolution")
    loaded = cn.load(tmp_path / "shape.npz")
    assert loaded.rows() == pytest.approx(np.vstack([[0, -0.7], LOPSIDED]), abs=1e-14)
    assert values(loaded, *GEOMETRIC) == values(body, *GEOMETRIC)
    cn.hull_of(np.vstack([np.eye(3), -np.ones(3)])).save(tmp_path / "shape.npz")
    assert np.load(tmp_path / "shape.npz")["format"] == 1


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format": 3}, "newer release"),
        ({"meridian": [[0, -1], [1, -1], [0.2, 0], [1, 1], [0, 1]]}, "must be convex"),
        ({"meridian": [[0, 1], [1, 0], [0, -1]]}, "must be convex"),
        ({"meridian": [[0, -1], [np.nan, 0], [0, 1]]}, "finite"),
        ({"meridian": [0, 1, 2]}, "sizes"),
        ({"center": np.zeros(2), "transform": np.eye(2)}, "3 to 12"),
        ({"transform": np.zeros((3, 3))}, "invertible"),
    ],
)
def test_a_damaged_file_is_refused(change, cause, tmp_path):
    np.savez(tmp_path / "shape.npz", **{"format": 2} | cn.revolved(LOPSIDED).arrays() | change)
    with pytest.raises(cn.InputError, match=cause):
        cn.load(tmp_path / "shape.npz")


@pytest.mark.parametrize(
    ("rows", "dim", "cause"),
    [
        (LOPSIDED, 2, "dim"),
        (LOPSIDED, 13, "dim"),
        ([(-1, 0), (1, 1)], 3, "negative radius"),
        ([(0, 0), (0, 1)], 3, "positive radius"),
        ([(1, 0), (2, 0)], 3, "different heights"),
        ([(1, 0, 0), (1, 1, 0)], 3, "two finite numbers"),
        ([(1, 0), (1, math.inf)], 3, "two finite numbers"),
        ("cone", 3, "real numbers"),
    ],
)
def test_a_wrong_meridian_is_refused(rows, dim, cause):
    with pytest.raises(cn.InputError, match=cause):
        cn.revolved(rows, dim)


def test_its_structure_is_that_of_the_meridian():
    angles = np.linspace(-np.pi / 2, np.pi / 6, 600)
    found = structure(cn.revolved([*np.c_[np.cos(angles), np.sin(angles)], (0, 2)], 5))
    assert (found["symmetry"], found["central"]) == ("revolution", False)
    assert (found["length"], found["radius"]) == pytest.approx((3, 1), rel=1e-5)
    parts = found["meridian"]
    assert (parts["corners"], parts["sides"], parts["arcs"]) == (1, 1, 1)
    assert found["tips"] + parts["lengths"] + parts["radii"] == pytest.approx([60, 3**0.5, 1], 1e-3)
    found = structure(cn.revolved([(1, 0), (1, 3)]))
    assert found["central"] and not found["tips"]
    assert sorted(found["meridian"]["lengths"]) == pytest.approx([1, 1, 3])
