"""The division of a meridian's sides into elements."""

from __future__ import annotations

import numpy as np

from convexnet.bodies.body import Body
from convexnet.bodies.hull import rows_of
from convexnet.bodies.meridian import Meridian
from convexnet.errors import Inadmissible
from convexnet.quadrature.rule import array

_TWINS = 2e-8
"""A shorter side, relative to the body, is left out, as it would make the matrices singular."""


def meridian_of(body: Body) -> Meridian:
    """Return a body's meridian without its shortest sides."""
    meridian = body.meridian
    if meridian is None:
        raise Inadmissible("this solver is for bodies of revolution")
    lengths = array(meridian.lengths)
    short = np.flatnonzero(lengths < _TWINS * lengths.sum())
    if not len(short):
        return meridian
    kept = np.delete(np.arange(len(lengths) + 1), short.clip(1))
    return Meridian(rows_of(meridian.points, kept), meridian.dim)


def merged_share(meridian: Meridian) -> float:
    """Return how far `meridian_of` moves the boundary at most, relative to the body's size."""
    lengths = array(meridian.lengths)
    longest = lengths[lengths < _TWINS * lengths.sum()].max(initial=0.0)
    return float(longest / np.abs(array(meridian.points)).max())


def exterior_angles(meridian: Meridian) -> np.ndarray:
    """Return by how much the whole section turns at each vertex of the meridian."""
    angles = np.diff(meridian.latitudes)
    angles[[0, -1]] *= 2
    return angles


def divided(meridian: Meridian, cuts: list[np.ndarray]) -> Meridian:
    """Return the meridian with further vertices. Each side has its `cuts`, which rise from 0 and
    stay below 1."""
    sides = np.repeat(np.arange(len(cuts)), [len(each) for each in cuts])
    shares = meridian.points.new_tensor(np.append(np.concatenate(cuts), 1))[:, None]
    sides = np.append(sides, sides[-1])
    starts, ends = rows_of(meridian.points, sides), rows_of(meridian.points, sides + 1)
    return Meridian((1 - shares) * starts + shares * ends, meridian.dim)


def graded(meridian: Meridian, longest: float, layers: int, ratio: float) -> Meridian:
    """Cut the sides into pieces of at most the `longest` length. Those at a sharp corner get so
    many `layers`, each `ratio` times the one before. A singularity's strength is about the exterior
    angle, so at a gentler corner the finest layer is larger by its inverse."""
    lengths, angles = array(meridian.lengths), exterior_angles(meridian)
    depths, cuts = longest * ratio ** np.arange(layers, 0, -1), [np.zeros(1)] * len(lengths)
    finest = longest * ratio**layers / angles.clip(1e-300)
    resolved = lengths < np.minimum(longest, np.minimum(finest[:-1], finest[1:]))
    for side in np.flatnonzero(~resolved):
        parts = int(np.ceil(lengths[side] / longest))
        # A short side needs only the layers that are finer than itself.
        near = depths[depths < 0.4 * lengths[side] / parts]
        first, last = (near[near > finest[end]] / lengths[side] for end in (side, side + 1))
        cuts[side] = np.concatenate([[0], first, np.arange(1, parts) / parts, 1 - last[::-1]])
    return divided(meridian, cuts)
