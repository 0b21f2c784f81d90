"""The parts that let polytopes follow curved bodies, against closed forms."""

import contextlib
import dataclasses
import itertools
import math

import numpy as np
import pytest
import torch
from scipy.spatial import ConvexHull

import convexnet as cn
from convexnet.bodies.structure import structure
from convexnet.errors import Inadmissible
from convexnet.problems.solving import prepare
from convexnet.quadrature.rule import array
from convexnet.search.driver.optima import in_words
from convexnet.search.polytopes.coordinates.constant_width import ConstantWidthBodies
from convexnet.search.polytopes.coordinates.units import Vertices
from convexnet.search.polytopes.moves import Enrichment
from convexnet.search.polytopes.refinement.insertion import facet_symmetries
from convexnet.search.polytopes.roundness import looks_smooth
from experiments.manufactured import manufactured
from experiments.optima import attempt
from tests.oracles import circle, directions

CUBE = np.array(list(itertools.product((-1.0, 1.0), repeat=3)))
TETRAHEDRON = CUBE[CUBE.prod(1) > 0]
MEISSNER = math.pi * (2 / 3 - math.sqrt(3) / 4 * math.acos(1 / 3))


@pytest.mark.parametrize(
    ("points", "count"), [(CUBE, 48), (CUBE * [1, 1, 2], 16), (TETRAHEDRON, 24)]
)
def test_the_symmetries_of_the_facets_are_counted(points, count):
    assert len(facet_symmetries(cn.hull_of(points))) == count


def test_a_symmetry_that_is_almost_there_is_none():
    disturbed = CUBE + 1e-4 * np.random.default_rng(0).standard_normal(CUBE.shape)
    assert len(facet_symmetries(cn.hull_of(disturbed))) == 1


def test_shaving_a_tetrahedrons_edges_gives_meissners_volume():
    form = ConstantWidthBodies.of(TETRAHEDRON, np.zeros(3), 1.0, np.eye(3)[None])
    like, volumes = torch.zeros((), dtype=torch.float64), {}
    for meissner in (True, False):
        body = dataclasses.replace(form, meissner=meissner, resolution=2).body(like)
        points = array(body.faces.points)
        widths = np.ptp(directions(500, 3) @ points.T, axis=1)
        assert widths == pytest.approx(1, abs=2e-4)
        volumes[meissner] = ConvexHull(points).volume
    assert volumes[True] == pytest.approx(MEISSNER, rel=5e-4)
    assert volumes[False] > 1.001 * MEISSNER


def test_a_polygon_that_may_be_misread_is_not_described():
    """The vertices of a disc's rim are fine, but a chord leaves two corners of about 174°."""
    angles = np.linspace(0.1, 2 * math.pi - 0.1, 2000)
    found = structure(cn.hull_of(np.column_stack([np.cos(angles), np.sin(angles)])))
    (line,) = in_words({"structure": found})
    assert found["ambiguous"] and "a polygon of 2000 vertices" in line


def test_a_polytope_with_a_unit_at_the_origin_can_get_more():
    corners = np.vstack([np.eye(3), -np.eye(3), np.ones(3)])
    form = Vertices.of(corners, np.zeros(3), 1.0, np.eye(3)[None])
    form = dataclasses.replace(form, x=np.vstack([corners[:6], np.zeros(3)]).ravel())
    for seed in range(40):
        with contextlib.suppress(Inadmissible):
            assert np.isfinite(Enrichment()(form, np.random.default_rng(seed)).units).all()


def gaps_by_level(known, most_facets):
    """Refine the best small polytope, and return the facets and the true gap of each level."""
    problem = cn.Custom(**known.keys)
    family = problem.engine.exact_forms._family(prepare(problem).setup, None)
    descents, levels = family.descents, []
    with torch.no_grad():
        best = descents.pool().run([descents.tasks(family.starts(1), descents.tuning.rough)]).best
        found = family._from_form(best)
        while len(found.planes) < most_facets and not found.ended:
            found = family.refiner.advanced(found)
            levels.append((len(found.planes), known.gap(family.refiner.feasible(found).value)))
    return np.array(levels).T


@pytest.mark.parametrize(
    ("dim", "number", "most_facets"),
    [
        (2, 101, 500),
        (2, 102, 500),
        pytest.param(2, 100, 500, marks=pytest.mark.ci),
        pytest.param(3, 101, 3000, marks=pytest.mark.ci),
        pytest.param(3, 102, 3000, marks=pytest.mark.ci),
    ],
)
def test_the_gap_falls_like_the_square_of_the_facets_size(dim, number, most_facets, tmp_path):
    facets, gaps = gaps_by_level(manufactured(dim, number, tmp_path)[1], most_facets)
    order = -np.polyfit(np.log(facets[-3:]) / (dim - 1), np.log(gaps[-3:]), 1)[0]
    assert 1.7 < order < 2.6


@pytest.mark.parametrize(
    ("dim", "number"),
    [
        *((2, number) for number in (103, 104)),
        pytest.param(3, 105, marks=pytest.mark.ci),
        *(pytest.param(2, number, marks=pytest.mark.slow) for number in range(105, 125)),
        *(pytest.param(3, number, marks=pytest.mark.slow) for number in range(106, 114)),
    ],
)
def test_a_manufactured_optimum_is_reached(dim, number, tmp_path):
    name, known = manufactured(dim, number, tmp_path)
    row = attempt(name, known=known)
    assert row["reached"] == "yes" and float(row["violation"]) < 1e-7, row


@pytest.mark.parametrize(
    ("points", "smooth"),
    [
        (circle(100) * [3, 1], True),
        (circle(12), False),
        (np.vstack([circle(100), [[1.5, 0]]]), False),
        (circle(100).clip(-0.8), False),
    ],
)
def test_corners_and_flat_sides_are_told_from_a_smooth_body(points, smooth):
    assert looks_smooth(cn.hull_of(points)) == smooth
