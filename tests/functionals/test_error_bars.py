"""Error bars hold wherever a body is, however large, and however its vertices are listed."""

import itertools
import math
import re

import numpy as np
import pytest
import torch

import convexnet as cn
from convexnet.functionals.derived.sets import CONSTRUCTIONS
from convexnet.functionals.functional import BUILT_IN
from convexnet.quadrature.sphere import rotation
from convexnet.solvers.exterior.panels import gauss_points, patches_of
from tests.oracles import ellipsoid

# Each formula ignores similarities. {u} is a direction that turns with the body, {r} a length
# that scales with it, and {x} and {y} are coordinates that move with it. {squares} is the sum of
# the squares of all of those.
GEOMETRIC = [
    "volume / diameter^{d}",
    "perimeter * min_width / volume",
    "area / inradius^2",
    "surface_area * circumradius / volume",
    "inertia / volume / mean_width^2",
    "polar_volume * volume",
    "mean_curvature_integral * {r}^(2 - {d})",
    "(support({u}) + support({minus_u})) / {r}",
    "integral(exp({x}) * {y}^2) / volume",
    "integral(exp(-400 * ({squares}))) / volume",
    "boundary_integral(cos({x} + {y})) / perimeter",
    "volume(K - K) / volume",
    "volume(hull(K, 2 * centroid(K) - K)) / volume",
    "volume(intersection(K, 2 * centroid(K) - K)) / volume",
    "volume(polar(K - centroid(K))) * volume",
    "volume(K + mirrored(K, ({u}))) / volume",
    "volume(shadow(K, ({u}))) / perimeter",
    "volume(section(K - centroid(K), ({u}))) / perimeter",
    "volume(john(K)) / volume",
    "volume(loewner(K)) / volume",
    "volume(K + ball({r})) / volume",
    "volume(box({r})) / volume(cylinder({r}, diameter))",
    "norm(centroid(john(K)) - centroid(K)) / {r}",
    "dot(centroid(loewner(K)) - centroid(K), ({u})) / {r}",
]
MOMENTS = ["(inertia_x + inertia_y + inertia_z) / volume^(5/3)"]
PLANE = [
    "cheeger * {r}",
    "(inertia_x * inertia_y - inertia_xy^2) / area^4",
    "area(K + turned(K, 1)) / area",
    "area(inscribed(K, 3)) / area",
    "area(circumscribed(K, 4)) / area",
    "max(area(intersection(K, p - K)), p=point) / area",
]
SOLVED = [
    "torsion / volume / {r}^2 + torsion_max / {r}^2 + torsion_gradient / {r}",
    "dirichlet(2) * {r}^2",
    "neumann(1) * {r}^2 + steklov(1) * {r} + robin(1, 1 / {r}) * {r}^2",
    "capacity / {r}",
    "min(integral(({grad}) / 2 - u), u=H10) / volume / {r}^2",
    "eigenvalue(2, integral({grad}), integral(u^2), u=H1) * {r}^2",
    "at_minimum(integral(u^2), integral(({grad}) / 2 - u), u=H10) / volume / {r}^4",
]
IN_SPACE = ["drag({u}) / {r}"]
MOVES = {
    "small": {"size": 1e-6},
    "large": {"size": 1e6},
    "turned": {"turned": True},
    "far": {"distance": 1e6},
    "doubled": {"doubled": True},
    "all, small": {"size": 1e-6, "turned": True, "distance": 1e5, "doubled": True},
    "all, large": {"size": 1e6, "turned": True, "distance": 1e5, "doubled": True},
}


def measured(formulas, dim, seed, size=1.0, turned=False, distance=0.0, doubled=False):
    random = np.random.default_rng([dim, seed])
    points, u = random.standard_normal((3 * dim + 1, dim)), random.standard_normal(dim)
    points -= points.mean(0)
    turn = rotation(dim, seed + 1) if turned else np.eye(dim)
    shift = size * distance * random.standard_normal(dim)
    if doubled:
        points = random.permutation(np.vstack([points, points]))
    axes = [f"({name} - {float(at)!r})" for name, at in zip("xyz", shift, strict=False)]
    x, y, *z = (
        "(" + " + ".join(f"{float(a) / size!r} * {b}" for a, b in zip(row, axes, strict=True)) + ")"
        for row in turn.T
    )
    names = {"d": dim, "r": repr(size), "x": x, "y": y}
    names["squares"] = " + ".join(f"{each}^2" for each in (x, y, *z))
    names["grad"] = " + ".join(f"u{axis}^2" for axis in "xyz"[:dim])
    for name, vector in (("u", turn @ u), ("minus_u", -turn @ u)):
        names[name] = ", ".join(map(repr, vector.tolist()))
    body = cn.hull_of(size * points @ turn.T + shift)
    return cn.measure(body, *(formula.format(**names) for formula in formulas))


def assert_invariant(formulas, dim, seed, moves):
    usual = measured(formulas, dim, seed)
    for move in moves:
        moved = measured(formulas, dim, seed, **MOVES[move])
        for formula, a, b in zip(formulas, usual, moved, strict=True):
            assert abs(a.value - b.value) <= a.error + b.error, (formula, move, a, b)
            assert b.error < 10 * a.error + 1e-4 * abs(a.value), (formula, move, a, b)


def test_every_functional_and_construction_is_listed():
    words = set(re.findall(r"\w+", " ".join(GEOMETRIC + MOMENTS + PLANE + SOLVED + IN_SPACE)))
    public = {name for name in (*BUILT_IN, *CONSTRUCTIONS) if not name.startswith("_")}
    own = {name for name, each in CONSTRUCTIONS.items() if "convexnet" not in each.__module__}
    assert public - own - words == {"willmore"}  # It is infinite on a polytope.


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.ci)])
def test_geometry_in_the_plane(seed):
    assert_invariant(GEOMETRIC + PLANE, 2, seed, MOVES if seed else ["all, small", "all, large"])


@pytest.mark.ci
def test_geometry_in_space():
    assert_invariant(GEOMETRIC + MOMENTS, 3, 0, ["all, small", "all, large"])


@pytest.mark.ci
def test_equations_in_the_plane():
    assert_invariant(SOLVED, 2, 0, ["all, small", "all, large"])


@pytest.mark.slow
def test_equations_in_space():
    assert_invariant(SOLVED + IN_SPACE, 3, 0, ["all, small", "all, large"])


def cube(side, dim=2, at=0.0):
    return cn.hull_of(side * np.array(list(itertools.product((-0.5, 0.5), repeat=dim))) + at)


def gaussian(shape):
    return shape.integral(lambda x: torch.exp(-x.square().sum(-1)))


@pytest.mark.parametrize(
    ("body", "formula", "value", "error"),
    [
        (cube(1000), "integral(exp(-x^2 - y^2))", math.pi, 1e-8),
        (cube(1000, at=123), gaussian, math.pi, 1e-8),
        (cube(1000, at=123), "integral(x / 1e9 + exp(-x^2 - y^2))", math.pi + 0.123, 1e-8),
        (cube(1000, at=123), "integral(max(0, 1 - x^2 - y^2))", math.pi / 2, 1e-4),
        (cube(1000, 3, 123), "integral(exp(-x^2 - y^2 - z^2))", math.pi**1.5, 1e-3),
        (cube(1000), "boundary_integral(exp(-(x - 500)^2 - (y - 7)^2))", math.pi**0.5, 1e-8),
        (ellipsoid(cn.GaugeBody, [900.0, 500]), "integral(exp(-(x - 300)^2 - y^2))", math.pi, 1e-8),
        (cube(1000), "integral(exp(-x^2 - y^2 + x * y))", 2 * math.pi / 3**0.5, 1e-8),
        (cube(1000), "integral(exp(-(x^2 - 2 * x + 1) - y^2))", math.pi, 1e-8),
        (
            cube(1, at=0.5),
            "integral(exp(-1e5 * (x^2 - 0.6 * x + 0.09 + (y - 0.5)^2)))",
            math.pi / 1e5,
            1e-12,
        ),
        (
            cube(1, 3, 0.2),
            "boundary_integral(1 / ((x - 0.2) * nx + (y - 0.2) * ny + (z - 0.2) * nz))",
            12,
            1e-9,
        ),
        (
            cube(1000, at=123),
            lambda s: s.integral(lambda x: torch.exp(-(torch.linalg.norm(x, dim=-1) ** 2))),
            math.pi,
            1e-8,
        ),
        (cube(1, at=0.5), lambda s: s.integral(lambda x: (x[..., 0] - 0.5).abs()), 0.25, 1e-4),
        (cube(2), "integral(1 / sqrt(x^2 + y^2))", 8 * math.asinh(1), 1e-7),
        (cube(1, at=0.5), "integral(log(x))", -1, 1e-4),
    ],
)
def test_a_narrow_integrand_is_resolved(body, formula, value, error):
    (found,) = cn.measure(body, formula)
    assert abs(found.value - value) <= found.error < error


def test_above_four_dimensions_a_narrow_peak_is_bounded():
    (found,) = cn.measure(cube(100, 5, 12), "integral(exp(-x1^2 - x2^2 - x3^2 - x4^2 - x5^2))")
    assert abs(found.value - math.pi**2.5) <= found.error


def test_the_adaptive_rule_has_the_gradient_of_the_integral():
    """A side through the middle of the peak gains √π for each unit that it moves."""
    body = cube(1000, at=np.array([-500, 77]))
    center = body.center.clone().requires_grad_()
    gaussian(cn.Measurements(body.replace(center=center))).backward()
    assert center.grad.tolist() == pytest.approx([math.pi**0.5, 0], abs=1e-6)


@pytest.mark.parametrize(
    ("body", "formula", "cause"),
    [
        (cube(2), "integral(1 / (x^2 + y^2))", "diverges"),
        (cube(2, at=1), "integral(1 / x)", "diverges"),
        (cube(2, at=0.3), "boundary_integral(1 / abs(x))", "diverges"),
        (cube(1000), "min(integral((ux^2 + uy^2)/2 - exp(-x^2 - y^2) * u), u=H10)", "not resolved"),
        (cube(1), "max(atan(t) * area, t=number)", "runs away"),
        (cube(1), "min(t^2 - 0.01 * t^3 + area, t=number)", "runs away"),
        (cube(1), "min(area / (1 + norm(p)), p=point)", "runs away"),
        (cube(1), "min(t * sin(t) + area, t=number)", "runs away"),
        (cube(1), "area * 10^400", "too large"),
    ],
)
def test_what_has_no_value_is_refused(body, formula, cause):
    with pytest.raises(cn.InputError, match=cause):
        cn.measure(body, formula)


def test_an_inner_optimum_far_from_the_body_is_found():
    (found,) = cn.measure(cube(1), "min(t^2 - 0.01 * t^3 + 1e-6 * t^4 + area, t=number)")
    t = np.roots([4e-6, -0.03, 2]).max()
    assert found.value == pytest.approx(t**2 - 0.01 * t**3 + 1e-6 * t**4 + 1, rel=1e-10)


@pytest.mark.parametrize("length", [1e-200, 1e200])
def test_the_length_of_a_direction_does_not_overflow(length):
    formulas = f"support({length}, 0) / {length}", f"volume(shadow(K, ({length}, 0)))"
    assert [each.value for each in cn.measure(cube(1), *formulas)] == pytest.approx([0.5, 1])


@pytest.mark.parametrize(
    ("dim", "apart", "formula", "value"),
    [
        (2, 1e-11, "dirichlet(1)", 2 * math.pi**2),
        pytest.param(3, 1e-9, "capacity", 0.6606781, marks=pytest.mark.ci),
        pytest.param(3, 1e-9, "drag(1e-200, 0, 0)", 0.674627, marks=pytest.mark.slow),
    ],
)
def test_vertices_that_almost_coincide_are_no_obstacle(dim, apart, formula, value):
    corners = np.array(list(itertools.product((0.0, 1.0), repeat=dim)))
    twins = corners + apart * np.random.default_rng(0).standard_normal(corners.shape)
    (found,) = cn.measure(cn.hull_of(np.vstack([corners, twins])), formula)
    assert abs(found.value - value) <= found.error + 1e-7 * value and found.error < 1e-4


@pytest.mark.ci
def test_facets_that_rounding_has_folded_cost_no_accuracy():
    corners = np.array(list(itertools.product((0.0, 1.0), repeat=3)))
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    (found,) = cn.measure(cn.hull_of((corners @ turn).astype(np.float32).tolist()), "capacity")
    assert abs(found.value - 0.6606781) <= found.error < 1e-5


def test_panels_tile_a_polytope_whose_facets_are_folded_in_part():
    corners = np.array(list(itertools.product((0.0, 1.0), repeat=3)))
    for seed in range(30):
        random = np.random.default_rng(seed)
        further = random.random((40, 3))
        further[np.arange(40), random.integers(3, size=40)] = random.integers(2, size=40)
        points = np.vstack([corners, further]) + 1e-6 * random.standard_normal((48, 3))
        patches = patches_of(cn.hull_of(points).faces)
        weights = gauss_points(patches.corners, 2)[1]
        assert float(weights.abs().sum()) == pytest.approx(6, rel=1e-4)


def test_an_energy_keeps_no_factorisation():
    shape = cn.Measurements(cube(1))
    shape.min(lambda u: shape.integral(lambda x: u.gradient(x).square().sum(-1) - u(x)), u="H10")
    (solved,) = shape.scope.solutions.values()
    assert not solved.grid._inverses


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("can't allocate memory: you tried")])
def test_running_out_of_memory_gives_one_message(error, command, monkeypatch, tmp_path):
    def exhausted(*arguments):
        raise error

    monkeypatch.setattr("convexnet.functionals.estimates.estimated", exhausted)
    cube(1).save(tmp_path / "square.npz")
    run = command("measure", "square.npz", "area", folder=None)
    assert run.code == 1 and run.err.count("\n") == 1 and "memory has run out" in run.err


def test_only_the_objects_without_a_value_get_empty_cells(command, tmp_path):
    rows = [f"r{w},{x * w},{y}" for w in (2, 3) for x in (0, 1) for y in (0, 1)]
    (tmp_path / "boxes.csv").write_text("\n".join(["id,x,y", *rows]))
    run = command("measure", "boxes.csv", "sqrt(2.25 - area)", "--csv", folder=None)
    first, second = (line.split(",") for line in run.out.splitlines()[1:])
    assert float(first[1]) == pytest.approx(0.5)
    assert second[1:3] == ["", ""] and "not defined" in second[3]


def test_an_infinite_value_blames_the_curvature_only_if_it_has_one(command, tmp_path):
    cube(1).save(tmp_path / "square.npz")
    overflow, bending = command(
        "measure", "square.npz", "exp(1000 * area)", "willmore", folder=None
    ).out.splitlines()
    assert "overflows" in overflow and "curvature" in bending
