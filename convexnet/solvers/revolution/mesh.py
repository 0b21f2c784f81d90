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
    many `layers`, each `ratio` times the one before.

    At the scale of a layer, a singularity's strength is about the angle by which the meridian turns
    within that distance. Where that is small, the finest layer is larger by its inverse.
    """
    lengths, depths = array(meridian.lengths), longest * ratio ** np.arange(layers, 0, -1)
    places, turns = (np.append(0, x.cumsum()) for x in (lengths, exterior_angles(meridian)))
    ahead = np.searchsorted(places, places[:, None] + depths, "right")
    angles = turns[ahead] - turns[np.searchsorted(places, places[:, None] - depths)]
    wanted, parts = depths * angles > longest * ratio**layers, np.ceil(lengths / longest)
    # A short side needs only the layers that are finer than itself.
    fitting = depths < 0.4 * (lengths / parts)[:, None]
    first, last, cuts = fitting & wanted[:-1], fitting & wanted[1:], [np.zeros(1)] * len(lengths)
    for side in np.flatnonzero((parts > 1) | (first | last).any(1)):
        near, even = depths / lengths[side], np.arange(1, parts[side]) / parts[side]
        cuts[side] = np.concatenate([[0], near[first[side]], even, 1 - near[last[side]][::-1]])
    return divided(meridian, cuts)
