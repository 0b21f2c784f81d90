"""Bodies made from bodies, and inner searches, against closed forms and brute force."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.spatial import ConvexHull, HalfspaceIntersection

import convexnet as cn
from convexnet.bodies.derived import polygons
from convexnet.bodies.derived.polyhedron import polygon_areas
from convexnet.bodies.polytope import polytope
from convexnet.functionals.derived.sets import CONSTRUCTIONS
from convexnet.functionals.invariance import invariances
from convexnet.functionals.measurements import shape_function
from convexnet.functionals.names import checked_formula
from tests.oracles import circle, directions, ellipsoid, lumpy

PI, ROOT3 = math.pi, math.sqrt(3)
TRIANGLE = cn.hull_of([[-1, -1], [3, -1], [0, 2]])
SQUARE = cn.hull_of(list(itertools.product((-1.0, 1.0), repeat=2)))
CUBE = cn.hull_of(list(itertools.product((-0.5, 0.5), repeat=3)))
TETRAHEDRON = cn.hull_of(np.eye(4, 3))
ELLIPSE = ellipsoid(cn.GaugeBody, [2.0, 1.0])
OVERLAP = "max(area(intersection(K, p - K)), p=point) / area"
AXIALITY = "max(area(intersection(K, mirrored(K, u) + t * u)), u=direction, t=number) / area"


def on_all(function, shape):
    return shape_function(function, "test")(shape)


@pytest.mark.parametrize(
    ("body", "formula", "value"),
    [
        (TRIANGLE, "area(K - K) / area", 6),
        (TRIANGLE, "area(K + K) / area(K / 2)", 16),
        (TRIANGLE, "area(hull(K - centroid, centroid(K) - K)) / area", 2),
        (TRIANGLE, "area(hull(K, (0, -3)))", 10),
        (TRIANGLE, "area * area(polar(K - centroid))", 6.75),
        (TRIANGLE, "area / area(john(K))", 3 * ROOT3 / PI),
        (TRIANGLE, "area(loewner(K)) / area", 4 * PI / (3 * ROOT3)),
        (TRIANGLE, "norm(centroid(john(K)) - (2/3, 0)) + 1", 1),
        (TRIANGLE, "support(1, 0, mirrored(K, (2, 0))) + support((0, 1), turned(K, pi/2))", 4),
        (TRIANGLE, "volume(shadow(K, (0, 1))) * volume(section(K, (0, 1)))", 4 * 8 / 3),
        (SQUARE, "area(inscribed(K, 3)) * area(circumscribed(K, 3))", 16),
        (SQUARE, "area(inscribed(K, 5)) + area(circumscribed(K, 6))", 8),
        (SQUARE, "area(intersection(K, turned(K, pi/4)))", 8 * (math.sqrt(2) - 1)),
        (SQUARE, "cheeger(K + box(2, 2)) + inradius(polar(K))", (2 + PI**0.5) / 4 + 0.5**0.5),
        (SQUARE, "dirichlet(1, 2 * K) + integral(x^2, K + (1, 0))", PI**2 / 8 + 16 / 3),
        (TETRAHEDRON, "volume(K - K) / volume", 20),
        (CUBE, "volume(polar(K)) * volume(john(K)) / volume(loewner(K))", 32 / 3 / 27**0.5),
        (CUBE, "area(section(K, (1, 1, 1))) / area(shadow(K, (1, 1, 1)))", 0.75),
        (TRIANGLE, OVERLAP, 2 / 3),
        (TRIANGLE, "min(area(polar(K - p)), p=point) * area", 6.75),
        (TRIANGLE, "min(support(u) + support(-u), u=direction) / min_width", 1),
        (TRIANGLE, "max(area(intersection(K, turned(K, r))), r=rotation)", 6),
        (TRIANGLE, "min(integral((x - a)^2), a=number)", 13 / 3),
        (SQUARE, "min(area(hull(K + p, box(4, 4) + (100, 0))), p=point)", 16),
        (SQUARE, "min(1000 + (t - 300)^2 / 1000, t=number) + area", 1004),
        (cn.hull_of(np.eye(3, 2) / 100), "min(area(t * K) + 1 / area(t * K), t=number)", 2),
        (SQUARE, "max(area(intersection(K + p, box(3, 3) + (7, 0))), p=point)", 4),
        pytest.param(CUBE, "min(area(shadow(K, u)), u=direction)", 1, marks=pytest.mark.ci),
        (CUBE, "max(area(shadow(K, u)), u=direction)", ROOT3),
    ],
)
def test_values_are_exact_on_polytopes(body, formula, value):
    (found,) = cn.measure(body, formula)
    assert (
        abs(found.value - value)
        <= found.error + 1e-14
        < (1e-6 if "dirichlet" in formula else 1e-8 * value)
    )


@pytest.mark.parametrize(
    ("body", "formula", "value", "accuracy"),
    [
        (ELLIPSE, "area(K - K) * area(polar(K))", 4 * PI**2, 1e-7),
        (ELLIPSE, "area(inscribed(K, 3)) / area(john(K))", 3 * ROOT3 / (4 * PI), 1e-5),
        (ELLIPSE, "area(circumscribed(K, 4))", 8, 1e-5),
        (ELLIPSE, "willmore(2 * K) / willmore", 0.5, 1e-9),
        (ELLIPSE, "min(volume(shadow(K, u)), u=direction)", 2, 1e-3),
        (SQUARE, "area(K + ball(1))", 12 + PI, 1e-4),
        (CUBE, "volume(intersection(K, cylinder(0.5, 3)))", PI / 4, 1e-4),
        (CUBE, "area(intersection(shadow(K, (0, 0, 1)), -ball(1) / 2))", PI / 4, 1e-4),
        (ellipsoid(cn.SupportBody, [2.0, 1.0, 1.0]), "volume(polar(K))", 2 * PI / 3, 1e-3),
    ],
)
def test_the_error_covers_what_polytopes_lose_of_a_curved_body(body, formula, value, accuracy):
    (found,) = cn.measure(body, formula)
    assert abs(found.value - value) <= found.error < accuracy * value


@pytest.mark.ci
def test_the_thin_triangle_of_least_axiality():
    """Triangles come down to 2√2 − 2, with a vertex at √2 on a side of length 2."""
    (found,) = cn.measure(cn.hull_of([[0, 0], [2**0.5, 0], [1, 0.01]]), AXIALITY)
    assert found.value == pytest.approx(2 * 2**0.5 - 2, abs=1e-3)


@pytest.mark.ci
def test_a_search_inside_a_search():
    formula = "min(max(support(u) - dot(p, u), u=direction), p=point) / circumradius"
    value = on_all(formula, cn.Measurements(cn.hull_of(circle(3) + 0.1)))
    assert value.item() == pytest.approx(1, abs=1e-7)


def polygon(count, seed):
    random = np.random.default_rng(seed)
    u = directions(count, 2, seed)
    points = u / np.linalg.norm(u, 1.3 + seed % 4, axis=1, keepdims=True)
    return cn.Polyhedron.of_points(torch.tensor(points @ random.standard_normal((2, 2)) + 3))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("corners", [12, 45])
def test_the_polygon_inside_is_the_best_of_all(corners, seed):
    given, count = polygon(corners, seed), 3 + seed % 2
    subsets = list(itertools.combinations(range(len(given.corners)), count))
    best = polygon_areas(given.corners[torch.tensor(subsets)]).max().item()
    assert polygon_areas(polygons.inscribed(given, count)[0]).item() == pytest.approx(
        best, rel=1e-12
    )


@pytest.mark.parametrize("seed", range(6))
def test_no_search_finds_a_smaller_polygon_around(seed):
    given, count = polygon(7 + seed, seed), 3 + seed % 3
    v = given.corners.numpy() - given.inside

    def area(angles):
        turns = np.diff(np.sort(angles % (2 * PI)), append=(angles % (2 * PI)).min() + 2 * PI)
        if turns.max() > PI - 1e-3:
            return 1e9
        u = np.column_stack([np.cos(angles), np.sin(angles)])
        planes = np.column_stack([u, -(u @ v.T).max(1)])
        return ConvexHull(HalfspaceIntersection(planes, np.zeros(2)).intersections).volume

    starts = sorted(np.random.default_rng(0).uniform(0, 2 * PI, (300, count)), key=area)[:3]
    searched = min(minimize(area, start, method="Nelder-Mead").fun for start in starts)
    around = ConvexHull(polygons.circumscribed(given, count, 64)[0][0].numpy() - given.inside)
    assert (around.equations @ np.column_stack([v, np.ones(len(v))]).T).max() < 1e-12
    assert 0.9 * searched < around.volume <= searched * (1 + 1e-12)


def test_a_selection_of_many_sides_finds_the_same_polygon_around():
    given = polygon(150, 1)
    few, doubt = polygons.circumscribed(given, 4, 40)[:2]
    every = polygons.circumscribed(given, 4, 150)[0]
    assert abs(polygon_areas(few[0]) / polygon_areas(every[0]) - 1) <= doubt + 1e-12 < 0.02


def test_a_large_sum_in_space_has_all_its_corners():
    points = directions(90, 3) * [3, 2, 1]
    differences = (points[:, None] - points).reshape(-1, 3)
    (found,) = cn.measure(cn.hull_of(points), "volume(K - K)")
    assert found.value == pytest.approx(ConvexHull(differences).volume, rel=1e-12)


@pytest.mark.parametrize(
    ("dim", "formula"),
    [
        (2, "area(K - 2 * K) * perimeter(hull(K, mirrored(K, (1, 2))))"),
        (2, "inertia(intersection(polar(K), turned(K, area)))"),
        (2, "perimeter(john(K)) + support(1, 2, loewner(K))"),
        (2, "perimeter(inscribed(K, 4)) + perimeter(circumscribed(K, 3))"),
        (2, "area(circumscribed(K, 4)) + area(K + ball(inradius))"),
        (2, OVERLAP),
        pytest.param(2, AXIALITY, marks=pytest.mark.ci),
        (2, "min(support(u) + support(-u), u=direction)"),
        (3, "volume(K - K) * area(polar(K)) * volume(john(K))"),
        (3, "area(section(K, (1, 2, 3))) + volume(intersection(K, -K))"),
        pytest.param(3, "min(area(shadow(K, u)), u=direction)", marks=pytest.mark.ci),
    ],
)
def test_gradients_agree_with_differences(dim, formula):
    """The least width and the least shadow are attained at kinks."""
    corners = np.vstack([np.eye(dim), -np.eye(dim), np.full((1, dim), 0.6)])
    corners = torch.tensor(corners + 0.15 * np.random.default_rng(3).standard_normal(corners.shape))

    def value(x):
        return on_all(formula, cn.Measurements(polytope("support", x, torch.zeros(dim).to(x))))

    assert cn.check_gradient(value, corners) < 1e-4


def test_the_gradient_reaches_a_network():
    coordinates = cn.Coordinates(lumpy(cn.GaugeBody, 2), stretch=True)

    def value(x):
        return on_all(f"{OVERLAP} + area(K - K)", cn.Measurements(coordinates(x), softness=1e-4))

    assert cn.check_gradient(value, coordinates.start) < 1e-4


@pytest.mark.parametrize(
    ("function", "ignored"),
    [
        ("area(circumscribed(K, 3)) / area(john(K - K))", (True, True, True)),
        ("area(K + ball(inradius)) / area", (True, True, True)),
        ("area * area(polar(K))", (True, False, True)),
        ("area(K + ball(1))", (False, True, True)),
        ("area(K + mirrored(K, (1, 0))) / area", (True, True, False)),
        pytest.param(OVERLAP, (True, True, True), marks=pytest.mark.ci),
        (lambda shape: shape.K.inscribed(3).area / shape.K.loewner().area, (True, True, True)),
    ],
)
def test_invariances_are_detected(function, ignored):
    assert invariances([shape_function(function, "test")], 2) == ignored


def test_the_devices_serve_a_user_s_own_constructions(monkeypatch):
    for name in ("symmetral", "midpoints"):
        monkeypatch.setitem(CONSTRUCTIONS, name, None)  # so that it is removed again

    @cn.construction
    def symmetral(A, t: float):
        return t * A - (1 - t) * A

    @cn.construction
    def midpoints(A):
        return A.derived(lambda p: cn.Polyhedron.of_points((p.corners + p.corners.roll(1, 0)) / 2))

    def overlap(shape):
        K = shape.K
        return shape.max(lambda p: K.intersection(p - K).area, p="point") / K.midpoints().area

    found = cn.measure(TRIANGLE, "area(symmetral(K, 1/2)) / area(midpoints(K))", overlap)
    assert [value for value, _ in found] == pytest.approx([6, 8 / 3], rel=1e-10)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("K - K", r"body where a number belongs; .* volume\(K - K\)"),
        ("sqrt(K)", "body where a number belongs"),
        ("area(K + 1)", "body where a number belongs"),
        ("area(centroid)", "point where a body belongs"),
        ("area(p - K)", "p is not bound"),
        ("max(support(u), u=direction) + support(u)", "u is not bound"),
        ("max(area, p=point)", "not used"),
        ("max(area(K + p), p=place)", "cannot range over place"),
        ("max(area(K + area), area=point)", "has a meaning already"),
        ("min(integral((x - y)^2), y=number)", "meaning of its own"),
        ("dirichlet(K - K)", r"dirichlet\(1, K - K\)"),
        ("sqrt(area, p=point)", "only min, max, .* bind variables"),
        ("area(K * K)", "no meaning"),
        ("area(jon(K))", "did you mean john"),
        ("area(hull(K))", r"written as hull\(A, B\)"),
        ("area(inscribed(K, 3.5))", "where a whole number belongs"),
        ("min(max(min(a*b*c, a=number), b=number), c=number)", "more than 2 searches"),
        ("area(" + "polar(" * 9 + "K" + ")" * 10, "more than 8 constructions"),
        ("area(" + "-" * 300 + "K)", "nested too deeply"),
    ],
)
def test_a_mistake_is_refused_before_any_number_is_computed(formula, words):
    with pytest.raises(cn.InputError, match=words):
        checked_formula(formula, "test")


@pytest.mark.parametrize(
    ("body", "formula", "words"),
    [
        (SQUARE, "area(intersection(K, K + (3, 0)))", r"of K and K \+ \(3, 0\) is empty"),
        (SQUARE, "area(intersection(K, K + (2, 0)))", "empty, or flat"),
        (SQUARE, "area(polar(K + (1, 0)))", "origin is not inside"),
        (SQUARE, "volume(section(K + (0, 2), (0, 1)))", "section of .* is empty"),
        (SQUARE, "max(area(t * K), t=number)", "not attained"),
        (SQUARE, "min(t * area, t=number)", "runs away"),
        pytest.param(SQUARE, "min(area / (1 + t^2), t=number)", "runs away", marks=pytest.mark.ci),
        (SQUARE, "max(area(polar(K - p)), p=point)", "up to where the formula has none"),
        (SQUARE, "area(K / 0)", "not finite"),
        (SQUARE, "area(john(0 * john(K)))", "scaled by 0"),
        (SQUARE, "area(shadow(K, (1, 0)))", "is a segment"),
        (SQUARE, "area(K + (1, 0, 0))", "dimension 2"),
        (SQUARE, "area(ball(-1))", "not positive"),
        (ELLIPSE, "willmore(K - K)", "needs the curvature"),
        (CUBE, "area(inscribed(K, 3))", "in the plane"),
        (CUBE, "volume(K + shadow(K, (0, 0, 1)))", "different dimensions"),
        (CUBE, "max(volume(turned(K, r) + p) + norm(q), r=rotation, p=point, q=point)", "freedom"),
    ],
)
def test_what_has_no_value_gets_one_message(body, formula, words):
    with pytest.raises(cn.InputError, match=words):
        cn.measure(body, formula)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_the_narrow_basin_of_a_slender_body_is_within_the_error(seed):
    """The best mirror line of this quadrilateral lies along it, in a basin 0.002 radians wide."""
    corners = np.array([[-3.4074673, -4.6439957], [0.40567751, 0.73419988]])
    corners = np.vstack([corners, [[2.10807969, 2.87307076], [2.19314683, 2.80770695]]])
    random = np.random.default_rng([seed, 1])
    turn = np.linalg.qr(random.standard_normal((2, 2)))[0]
    body = cn.hull_of(corners @ turn.T + random.standard_normal(2))
    x, y = turn @ [-0.80755963, 0.58978593]
    line = f"mirrored(K, ({x}, {y})) + t * ({x}, {y})"
    known, found = cn.measure(
        body, f"max(area(intersection(K, {line})), t=number) / area", AXIALITY
    )
    assert known.value > 0.80481
    assert known.value - 1e-9 < found.value + found.error < known.value + 1e-4
