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
from convexnet.quadrature.rule import array
from convexnet.search.driver.optima import in_words
from convexnet.search.exact.constant_width import ConstantWidthBodies
from convexnet.search.exact.polytopes import Polytopes
from convexnet.search.refinement.insertion import facet_symmetries
from tests.oracles import directions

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
    form = Polytopes.of("support", corners, np.zeros(3), 1.0, np.eye(3)[None])
    form = dataclasses.replace(form, x=np.vstack([corners[:6], np.zeros(3)]).ravel())
    for seed in range(40):
        with contextlib.suppress(Inadmissible):
            assert np.isfinite(form.richer(np.random.default_rng(seed)).own).all()
