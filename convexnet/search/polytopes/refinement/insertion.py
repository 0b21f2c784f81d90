"""Where a polytope gets new planes: around a given body, and between the facets that it has."""

from __future__ import annotations

from typing import Any

import numpy as np

from convexnet.bodies.body import Body
from convexnet.bodies.fan import NormalFan
from convexnet.bodies.symmetry import symmetries
from convexnet.quadrature.rule import array
from convexnet.quadrature.sphere import spread
from convexnet.search.polytopes.coordinates.support_numbers import SupportNumbers, orbits_of
from convexnet.search.tuning import Levels

_LARGEST_FACETS, _MOST_ALIKE = 30, 240
"""Symmetries are sought among so many of the largest facets, unless more than the second number
have their size."""
_EXACT = 1e-8
"""The relative distance up to which facets count as images of each other."""
_BOX = 3.0
"""The size, in the body's greatest radius, of the box from which a polytope is cut."""
_DOUBLINGS, _REACH = 10, 8
"""A cut can be so many times twice as deep as usual. After a doubling, its ladder reaches along a
facet by the second number times its former depth, over the ridge's angle."""
_FARTHEST = 0.5
"""Even beyond the wanted number of planes, no vertex may stand out by more than so many radii."""


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def own_planes(body: Body, group: np.ndarray, tuning: Levels) -> SupportNumbers:
    """Return a polytope by its facets."""
    assert body.faces is not None
    scale = float(body.faces.points.norm(dim=1).mean())
    poles = scale * array(body.faces.facets[0])
    planes = orbits_of(_unit(poles), 1 / np.linalg.norm(poles, axis=1), group)
    return _box(body, scale, group, tuning).with_planes(*planes).centred()


def facet_symmetries(body: Body) -> np.ndarray:
    """Return the orthogonal maps about a polytope's centre that permute its facets exactly."""
    from scipy.spatial import KDTree

    assert body.faces is not None
    poles = array(body.faces.facets[0])
    areas = np.bincount(body.faces.facets[1], array(body.faces.cones))
    # The largest facets are permuted among themselves, and are few enough to try all their maps.
    largest = poles[areas > np.sort(areas)[-_LARGEST_FACETS:][0] * (1 - _EXACT**0.5)]
    if len(largest) > _MOST_ALIKE:
        return np.eye(body.dim)[None]
    maps, tree = symmetries(largest, _EXACT)[0], KDTree(poles)
    # Rounding may have cost a sliver its images, so only the larger half is compared.
    near, larger = _EXACT * np.abs(poles).max(), poles[areas >= np.median(areas)]
    return maps[[tree.query(larger @ g, distance_upper_bound=near)[0].max() < near for g in maps]]


def circumscribed(body: Body, count: int, group: np.ndarray, tuning: Levels) -> SupportNumbers:
    """Return a polytope of about so many planes that touch the body.

    Each round cuts off the vertices that stand out most, so flat sides get their own normals.
    """
    scale, inverse = float(_radii(body).mean()), array(body.inverse_transform)
    planes = _box(body, scale, group, tuning)
    for _ in range(count + 100):
        points = planes.fan.vertices
        rays = body.center.new_tensor(_unit(points @ inverse.T))
        poles = scale * array(body.reference_gauge(rays, 1).gradient) @ inverse
        normals, heights = _unit(poles), 1 / np.linalg.norm(poles, axis=1)
        excess = (normals * points).sum(1) - heights
        if excess.max() < 1e-9 or (len(planes) >= count and excess.max() < _FARTHEST):
            break
        # Of two neighbours only the higher is cut off, since one plane may do for both.
        ranks = excess.argsort().argsort()
        chosen = (ranks > ranks[planes.fan.neighbours].max(1)) & (excess > excess.max() / 2)
        planes = planes.cut(normals[chosen], heights[chosen])
    return planes.centred()


def _radii(body: Body) -> np.ndarray:
    return array((body(spread(body.dim, 40 * body.dim)) - body.center).norm(dim=1))


def _box(body: Body, scale: float, group: np.ndarray, tuning: Levels) -> SupportNumbers:
    """Return the images of a box that is much larger than the body."""
    axes = np.vstack([np.eye(body.dim), -np.eye(body.dim)])
    heights = np.full(len(axes), _BOX * _radii(body).max() / scale)
    normals, heights, labels = orbits_of(axes, heights, group)
    fan, kept = NormalFan.of(normals, heights)
    place: dict[str, Any] = {"origin": array(body.center), "scale": scale}
    return SupportNumbers(
        fan=fan,
        labels=labels.only(kept),
        group=group,
        shifts=axes[:0],
        tuning=tuning.facets,
        **place,
    )


def defects(planes: SupportNumbers) -> np.ndarray:
    """Return about the volume that a cut at each ridge would remove, if the body were curved. In
    space a short edge counts too, as it may be part of a tip that should be round."""
    facets, angles, sizes, _, widths = planes.fan.ridges
    if planes.fan.dim == 2:
        return angles * widths.mean(1) ** 2 * planes.weights[facets].mean(1)
    return (sizes + widths.min(1)) * angles * widths.min(1) ** 2


def subdivided(planes: SupportNumbers, marked: np.ndarray, tuning: Levels) -> SupportNumbers:
    """Return the polytope with the marked ridges cut off, and in space its pointed vertices.

    A ridge within a curved patch is halved. Any other gets a ladder of shallower cuts, ever closer
    to the planes of its two facets, so that a corner can become round and a flat side can bend. No
    corner is spared: where it should stay, the descent pushes the cuts out again.
    """
    fan, cuts, wide = planes.fan, tuning.cuts, tuning.facets.flat
    facets, angles, _, points, widths = (part[marked] for part in fan.ridges)
    usual, narrower = _usual_angles(fan)[facets], widths.min(1)
    curved = (angles < cuts.sharp * usual.min(1)) & (widths.max(1) < cuts.uneven * narrower)
    flat = widths > np.maximum(wide, cuts.uneven * widths[:, ::-1])
    if fan.dim == 3 and len(planes) > tuning.comparable_planes:
        # Where long narrow facets meet end to end, the angle is large beside that to their sides.
        curved |= (angles < np.minimum(wide, cuts.uneven * narrower)) & ~flat.any(1)
    if fan.dim == 2:
        # Two long sides at a large angle are no curve, even if their other corners are as sharp.
        curved &= (narrower <= wide) | (angles < wide)
    if len(planes) <= tuning.first_planes:
        # Among so few facets, a curved patch cannot be told from flat sides.
        flat, curved = flat | (widths > wide), curved & (widths.max(1) <= wide)
    slightest = np.where(flat, cuts.least_angle, cuts.least_share * usual)
    slightest[curved] = np.inf
    ridge, share = _ladders(angles, slightest, cuts.uneven)
    weights = np.sin(np.column_stack([1 - share, share]) * angles[ridge, None])
    normals = _unit(np.einsum("nk,nkd->nd", weights, fan.normals[facets[ridge]]))
    centrality, trial_depth = 4 * share * (1 - share), cuts.trial_depth * planes.sagitta
    depths = cuts.curved_depth * narrower[ridge] * np.sin(angles[ridge]) * np.sqrt(centrality) / 2
    trial_depths = _trial_depths(planes, marked, trial_depth)[ridge]
    depths = np.where(curved[ridge], depths, np.minimum(depths, trial_depths * centrality))
    heights = (normals * points[ridge]).sum(1) - depths
    if fan.dim == 3:
        # A tip is cut deeper than its edges, or their cuts would take its facet away.
        pointed = np.flatnonzero(fan.solid_angles > wide)
        tips = _unit(fan.normals[fan.corners[pointed]].sum(1))
        normals = np.vstack([normals, tips])
        heights = np.append(heights, (tips * fan.vertices[pointed]).sum(1) - 2 * trial_depth)
    return planes.cut(normals, heights)


def _trial_depths(planes: SupportNumbers, marked: np.ndarray, usual: float) -> np.ndarray:
    """Return the depth of the cuts at each marked ridge. Where the boundary weighs little, only a
    deep cut has a gradient. So it is the deepest that has the `usual` size in the weighted norm,
    with the weight at the far end of its ladder."""
    angles = planes.fan.ridges.angles[marked]
    depths = np.full(len(angles), usual)
    for _ in range(_DOUBLINGS if planes.tuning.axial_power else 0):
        weights = planes.weights_near_ridges(marked, _REACH * depths / angles)
        depths = np.where(2 * depths * np.sqrt(weights) < usual, 2 * depths, depths)
    return depths


def _usual_angles(fan: NormalFan) -> np.ndarray:
    """Return the angle from each facet to its neighbours: in the plane the smaller one, and in
    space the geometric mean along its boundary."""
    facets, angles = fan.ridges.facets.ravel(), np.repeat(fan.ridges.angles, 2)
    if fan.dim == 2:
        usual = np.full(len(fan.normals), np.inf)
        np.minimum.at(usual, facets, angles)
        return usual
    weights = np.repeat(fan.ridges.sizes + 1e-12, 2)
    return np.exp(np.bincount(facets, weights * np.log(angles)) / np.bincount(facets, weights))


def _ladders(
    angles: np.ndarray, slightest: np.ndarray, ratio: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return for each cut its ridge, and the share of the ridge's angle at which its normal lies.
    `slightest` (r, 2) is the least angle to each of the two facets."""
    ridges, shares, share = [np.arange(len(angles))], [np.full(len(angles), 0.5)], 0.5
    while share * np.pi > slightest.min(initial=np.pi):
        share /= ratio
        for side, place in enumerate((share, 1 - share)):
            ridges.append(np.flatnonzero(share * angles > slightest[:, side]))
            shares.append(np.full(len(ridges[-1]), place))
    return np.concatenate(ridges), np.concatenate(shares)
