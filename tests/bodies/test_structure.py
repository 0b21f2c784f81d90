import itertools

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from convexnet import GaugeBody, hull_of
from convexnet.bodies.structure import corners_and_sides, structure
from convexnet.bodies.symmetry import symmetries, symmetrised
from convexnet.search.driver.optima import in_words
from tests.oracles import circle, directions, ellipsoid, lumpy

CUBE = np.array(list(itertools.product((-1.0, 1.0), repeat=3)))
TURN = Rotation.random(random_state=1).as_matrix()


def test_a_triangle_in_words():
    words = in_words({"structure": structure(hull_of(circle(3) + 5))})
    assert words == [
        "shape: equilateral triangle, 3 corners of 60.000°, 3 equal sides of length 1.73205; "
        "symmetry: dihedral3"
    ]


def test_arcs_are_told_from_sides():
    points = 2 * circle(12_000)
    found = structure(hull_of(points[np.abs(points[:, 1]) <= 1 + 1e-9]))
    assert (found["corners"], found["sides"], found["arcs"]) == (4, 2, 2)
    assert found["radii"] == pytest.approx([2, 2], rel=1e-4)
    assert found["angles"] == pytest.approx([120] * 4, abs=0.01)
    assert found["symmetry"] == "dihedral2" and "vertices" not in found


@pytest.mark.parametrize(
    ("points", "vertices", "facets", "order"),
    [(CUBE, 8, 6, 48), (CUBE * [1, 2, 3], 8, 6, 8), (CUBE[CUBE.prod(1) > 0], 4, 4, 24)],
)
def test_polytopes_are_counted(points, vertices, facets, order):
    found = structure(hull_of(points @ TURN))
    assert (found["vertices"], found["facets"]) == (vertices, facets)
    assert found["symmetry"] == f"group of order {order}"


def test_smooth_bodies():
    assert structure(ellipsoid(GaugeBody, [2.0, 2, 2]))["radius"] == pytest.approx(2)
    assert structure(ellipsoid(GaugeBody, [2.0, 1, 1]))["symmetry"] == "revolution"
    found = structure(lumpy(GaugeBody, 2))
    assert [piece["kind"] for piece in found.pop("pieces")] == ["curve"]
    assert found.pop("distance") < 1e-4
    assert found == {
        "smooth": True, "corners": 0, "sides": 0, "arcs": 0, "symmetry": "none", "curves": 1,
        "angles": [], "lengths": [], "radii": [], "arc_angles": [],
    }  # fmt: skip


def test_an_almost_symmetric_polytope_is_made_symmetric():
    noisy = CUBE @ TURN + 0.01 * directions(8, 3)
    assert len(symmetries(noisy, 1e-4)[0]) == 1
    exact, group = symmetrised(noisy, 0.05)
    assert len(group) == len(symmetries(exact, 1e-10)[0]) == 48
    assert np.abs(exact - noisy).max() < 0.02


@pytest.mark.parametrize(("corners", "order"), [(CUBE, 48), (CUBE[CUBE.prod(1) > 0], 24)])
def test_a_rounded_solid_has_the_symmetry_of_the_solid(corners, order):
    points = (corners[:, None] + 0.5 * directions(3000, 3)).reshape(-1, 3)
    assert structure(hull_of(points @ TURN))["symmetry"] == f"group of order {order}"


def test_an_ellipse_is_no_arc():
    points = circle(3000) * [2, 1]
    found = structure(hull_of(points[points[:, 1] >= -1e-9]))
    assert (found["corners"], found["sides"], found["arcs"], found["curves"]) == (2, 1, 0, 1)


@pytest.mark.parametrize(("count", "marked"), [(40, 40), (185, 0)])
def test_a_polygon_that_may_follow_a_curve_is_drawn_without_corners(count, marked):
    angles = 2 * np.pi * np.arange(count) / count
    points = np.column_stack([np.cos(angles), np.sin(angles)])
    assert [len(part) for part in corners_and_sides(points)] == [marked, marked]
