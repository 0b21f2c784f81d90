"""Where a polytope gets new planes: around a given body, and between the facets that it has."""

from __future__ import annotations

import numpy as np

from convexnet.bodies.body import Body
from convexnet.bodies.fan import Fan
from convexnet.bodies.symmetry import symmetries
from convexnet.quadrature.rule import array
from convexnet.quadrature.sphere import spread
from convexnet.search.refinement.planes import Planes, orbits_of
from convexnet.search.tuning import Tuning

_CURVED_DEPTH = 0.25
"""A cut of this depth, in width times angle, halves the facets of a polygon around a circle."""
_TRIAL_DEPTHS = 2e-5, 0.005
"""A cut at a corner or beside a flat side is shallow, so that it can vanish in one step. Steps get
shorter with each level, and so do these cuts, within this range."""
_SAMPLED_FACETS, _EXACT = 30, 1e-8
_RATIO = 4.0
"""Neighbours whose widths or angles differ by more are not parts of one curved patch."""


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def own_planes(body: Body, group: np.ndarray, tuning: Tuning) -> Planes:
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
    largest = poles[areas > np.sort(areas)[-_SAMPLED_FACETS:][0] * (1 - _EXACT**0.5)]
    if len(largest) > 8 * _SAMPLED_FACETS:
        return np.eye(body.dim)[None]
    maps, tree = symmetries(largest, _EXACT)[0], KDTree(poles)
    # Rounding may have cost a sliver its images, so only the larger half is compared.
    near, larger = _EXACT * np.abs(poles).max(), poles[areas >= np.median(areas)]
    return maps[[tree.query(larger @ g, distance_upper_bound=near)[0].max() < near for g in maps]]


def circumscribed(body: Body, count: int, group: np.ndarray, tuning: Tuning) -> Planes:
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
        if excess.max() < 1e-9 or (len(planes) >= count and excess.max() < 0.5):
            break
        # Of two neighbours only the higher is cut off, since one plane may do for both.
        ranks = excess.argsort().argsort()
        chosen = (ranks > ranks[planes.fan.neighbours].max(1)) & (excess > excess.max() / 2)
        planes = planes.cut(normals[chosen], heights[chosen])
    return planes.centred()


def _radii(body: Body) -> np.ndarray:
    return array((body(spread(body.dim, 40 * body.dim)) - body.center).norm(dim=1))


def _box(body: Body, scale: float, group: np.ndarray, tuning: Tuning) -> Planes:
    """Return the images of a box that is much larger than the body."""
    axes = np.vstack([np.eye(body.dim), -np.eye(body.dim)])
    heights = np.full(len(axes), 3 * _radii(body).max() / scale)
    normals, heights, orbits = orbits_of(axes, heights, group)
    fan, kept = Fan.of(normals, heights)
    return Planes(fan, orbits[kept], array(body.center), scale, group, tuning.wide, axes[:0])


def defects(fan: Fan) -> np.ndarray:
    """Return about the volume that each ridge would have too much, if the body were curved."""
    ridges = fan.ridges
    return ridges.sizes * ridges.angles * ridges.widths.mean(1) ** 2


def sliver_depths(planes: Planes) -> np.ndarray:
    """Return for each number how deep its facet would lie as part of a curved patch, if it is a
    sliver beside its neighbours; else 0."""
    ridges, count = planes.fan.ridges, planes.orbits.max() + 1
    orbits, angles = planes.orbits[ridges.facets], np.repeat(ridges.angles, 2)
    own, beside, least_angle = np.zeros(count), np.zeros(count), np.full(count, np.inf)
    np.maximum.at(own, orbits, ridges.widths)
    np.maximum.at(beside, orbits, ridges.widths[:, ::-1])
    np.minimum.at(least_angle, orbits.ravel(), angles)
    beside, depths = np.minimum(beside, planes.stride**0.5), np.zeros(count)
    slivers = _RATIO**2 * own < beside
    depths[slivers] = _CURVED_DEPTH * beside[slivers] * least_angle[slivers]
    pushes = (planes.keys >= 0) & ~planes.tilting
    return np.where(pushes, depths[planes.keys.clip(0) // planes.fan.dim], 0.0)


def subdivided(planes: Planes, marked: np.ndarray, tuning: Tuning) -> Planes:
    """Return the polytope with the marked ridges cut off.

    A ridge within a curved patch is halved. Any other gets a ladder of cuts, ever closer to the
    planes of its two facets, so that a corner can become round and a flat side can bend.
    """
    fan, trial_depth = planes.fan, float(np.clip(planes.stride / 40, *_TRIAL_DEPTHS))
    facets, angles, sizes, points, widths = (part[marked] for part in fan.ridges)
    usual = _usual_angles(fan)[facets]
    curved = (angles < 2.5 * usual.min(1)) & (widths.max(1) < _RATIO * widths.min(1))
    flat = widths > np.maximum(tuning.wide, _RATIO * widths[:, ::-1])
    if fan.dim == 3 and len(planes) > tuning.race_planes:
        # Where long narrow facets meet end to end, the angle is large beside that to their sides.
        curved |= (angles < np.minimum(tuning.wide, _RATIO * widths.min(1))) & ~flat.any(1)
    if len(planes) <= tuning.first_planes:
        # Among so few facets, a curved patch cannot be told from flat sides.
        flat, curved = flat | (widths > tuning.wide), curved & (widths.max(1) <= tuning.wide)
    slightest = np.where(flat, tuning.least_angle, 0.7 * usual)
    slightest[curved] = np.inf
    ridge, share = _ladders(angles, slightest)
    mixtures = np.sin(np.column_stack([1 - share, share]) * angles[ridge, None])
    normals = _unit(np.einsum("nk,nkd->nd", mixtures, fan.normals[facets[ridge]]))
    narrower = widths[ridge].min(1)
    depths = narrower * np.sin(angles[ridge]) * np.sqrt(share * (1 - share))
    depths *= np.where(curved[ridge], _CURVED_DEPTH, trial_depth)
    if fan.dim == 3:
        long = curved[ridge] & (sizes[ridge] > 2 * narrower)
        edges = np.flatnonzero(marked)[ridge[long]]
        normals[long] += depths[long, None] * _taper(fan, edges, narrower[long])
    heights = (normals * points[ridge]).sum(1) - depths
    lengths = np.linalg.norm(normals, axis=1)
    normals, heights = normals / lengths[:, None], heights / lengths
    if fan.dim == 3:
        # A tip may carry a constraint, so cuts that are meant for the facets around it spare it.
        least = max(tuning.wide / 2, _RATIO**2 * fan.solid_angles.mean())
        pointed = _joint_solid_angles(fan, planes.stride**0.5 / _RATIO) > least
        for tips in np.array_split(fan.vertices[pointed], 1 + pointed.sum() // 100):
            heights = np.maximum(heights, (normals @ tips.T).max(1, initial=0.0) - trial_depth)
        tips, levels = _tips(fan, trial_depth, tuning)
        normals, heights = np.vstack([normals, tips]), np.append(heights, levels)
    return planes.cut(normals, heights)


def _joint_solid_angles(fan: Fan, shortest: float) -> np.ndarray:
    """Return the solid angle of each vertex's normals, together with those of the vertices that
    shorter edges join to it. A tip on many facets is such a cluster."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    ends = fan.edges.ends[fan.edges.lengths < shortest]
    links = coo_array((np.ones(len(ends)), ends.T), (len(fan.vertices),) * 2)
    clusters = connected_components(links, directed=False)[1]
    return np.bincount(clusters, fan.solid_angles)[clusters]


def _usual_angles(fan: Fan) -> np.ndarray:
    """Return the angle from each facet to its neighbours: in the plane the smaller one, and in
    space the geometric mean along its boundary."""
    facets, angles = fan.ridges.facets.ravel(), np.repeat(fan.ridges.angles, 2)
    if fan.dim == 2:
        usual = np.full(len(fan.normals), np.inf)
        np.minimum.at(usual, facets, angles)
        return usual
    weights = np.repeat(fan.ridges.sizes + 1e-12, 2)
    return np.exp(np.bincount(facets, weights * np.log(angles)) / np.bincount(facets, weights))


def _ladders(angles: np.ndarray, slightest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return for each cut its ridge, and the share of the ridge's angle at which its normal lies.
    `slightest` (r, 2) is the least angle to each of the two facets."""
    ridges, shares, share = [np.arange(len(angles))], [np.full(len(angles), 0.5)], 0.5
    while share * np.pi > slightest.min(initial=np.pi):
        share /= _RATIO
        for side, place in enumerate((share, 1 - share)):
            ridges.append(np.flatnonzero(share * angles > slightest[:, side]))
            shares.append(np.full(len(ridges[-1]), place))
    return np.concatenate(ridges), np.concatenate(shares)


def _taper(fan: Fan, edges: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return the relative gradient of the facets' width along each edge. On a cone they narrow
    towards the apex, and so must a cut between them."""
    ends, directions = fan.edges.ends[edges], fan.edges.directions[edges]
    branches = fan.vertices[fan.neighbours[ends]] - fan.vertices[ends][:, :, None]
    across = np.linalg.norm(np.cross(branches, directions[:, None, None]), axis=3).sum(2) / 2
    across = np.minimum(across / widths[:, None], 2) + 0.02
    slopes = (across[:, 1] - across[:, 0]) / across.mean(1) / fan.edges.lengths[edges]
    return slopes[:, None] * directions


def _tips(fan: Fan, depth: float, tuning: Tuning) -> tuple[np.ndarray, np.ndarray]:
    """Return planes that cut off the pointed vertices, a little deeper than their edges are cut."""
    pointed = np.flatnonzero(fan.solid_angles > tuning.wide)
    normals = _unit(fan.normals[fan.corners[pointed]].sum(1))
    depths = 2 * depth * np.sqrt(fan.areas[fan.corners[pointed]].min(1))
    return normals, (normals * fan.vertices[pointed]).sum(1) - depths
