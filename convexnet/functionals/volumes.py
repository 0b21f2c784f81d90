"""A body's volume in more dimensions than a rule on the sphere or a hull can serve."""

from __future__ import annotations

import math

import torch

from convexnet.bodies.body import Body
from convexnet.bodies.duality import has_small_hull
from convexnet.bodies.polytope import Polytope
from convexnet.quadrature.annealing import log_volume
from convexnet.quadrature.rule import ball_volume
from convexnet.quadrature.sphere import spread

STANDARD_ERRORS = 3.5
"""A sampled volume's error bar is so many standard errors. With an error that is estimated from 16
batches, three in a thousand values lie beyond it."""
_RULES, PRODUCT_RULES, _HULLS = 4, 6, 8
"""The highest dimension in which a rule resolves any body, in which it is a product rule, and in
which a polytope is always triangulated."""
_UNEVEN = 2.0
"""A rule is not trusted if its terms' mean square exceeds so many times their squared mean."""


@torch.no_grad()
def is_out_of_reach(body: Body) -> bool:
    """Tell whether the body's integrals can be had neither from a hull nor from a rule."""
    if body.dim <= _RULES or body.meridian:
        return False
    if isinstance(body, Polytope):
        if body.dim <= _HULLS:
            return False
        small = has_small_hull(*body.units.shape)
        return not (small and has_small_hull(*body.reference_vertices().shape))
    terms = -body.dim * body.jet(body.center.new_tensor(spread(body.dim, 4096)), 0).value.log()
    return float(len(terms) * terms.softmax(0).square().sum()) > _UNEVEN


def needs_sampling(body: Body) -> bool:
    """Tell whether the volume is to be sampled. Beyond the product rules, a part of a smooth body
    that holds most of its volume can hide between all nodes."""
    smooth = not (body.is_polytope or body.meridian)
    return (smooth and body.dim > PRODUCT_RULES) or is_out_of_reach(body)


@torch.no_grad()
def sampled_volume(
    body: Body, accuracy: float = 5e-3, work: int = 2_000_000, seed: int = 0
) -> tuple[float, float]:
    """Return the volume and its error bar, which is at most `accuracy`, relative, if about `work`
    evaluations of the gauge are enough for that. An ellipsoid's is exact."""
    oracles, size = body.oracles("the volume"), float(torch.linalg.slogdet(body.transform)[1])
    if not body.has_own_network and not body.sharpness:
        radius = float(oracles.gauge()(oracles.f.matrix[:1])[0]) ** -1
        volume = ball_volume(body.dim) * math.exp(size + body.dim * math.log(radius))
        return volume, 1e-12 * volume
    own, error = log_volume(oracles.gauge, oracles.frame, accuracy / STANDARD_ERRORS, work, seed)
    volume = math.exp(own + size)
    return volume, volume * (math.expm1(STANDARD_ERRORS * error) + 1e-12)
