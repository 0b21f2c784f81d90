"""The search among exact forms: many cheap starts, of which the best distinct ones go further."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from convexnet.bodies.body import Body, body_of
from convexnet.networks.sublinear import round_network
from convexnet.quadrature.sphere import spread
from convexnet.search.driver.optima import same_value
from convexnet.search.driver.state import Record
from convexnet.search.exact.family import Family
from convexnet.search.exact.local_search import LocalOptimum, LocalSearch
from convexnet.search.method import Proposal
from convexnet.search.setup import Setup

_ALMOST_ROUND = 0.05
"""A body whose radius varies less, relative, is tried as a ball."""


def explored(
    family: Family, restarts: int, guides: Sequence[Record], near: Body | None
) -> tuple[list[Proposal], int]:
    """Return a family's best bodies, and the number of its starts. The forms that are `near` a
    given body are tried too, but count as no starts."""
    search, rough = family.search, family.start_effort
    search.setup.trainer.phase("polytopes")
    starts, nearby = list(family.starts(restarts)), list(family.near(near)) if near else []
    # Even a search without a budget tries one form, so that it has a shape to show.
    endings = [end for form in starts[:1] if (end := search.descended(form, rough))]
    endings += search.from_each(starts[1:], rough)
    guided = list(search.from_each(nearby, rough))
    if not (endings or guided):
        guided = [end for form in nearby[:1] if (end := search.descended(form, rough))]
    if not (endings or guided):
        return [], 0
    search.setup.trainer.phase("refinement")
    proposals = family.developed(family.leaders(endings + guided), guides)
    endings += family.later_endings
    return _counted(search, proposals, endings), len(endings)


def _counted(
    search: LocalSearch, proposals: list[Proposal], endings: list[LocalOptimum]
) -> list[Proposal]:
    """Return the proposals with the number of starts that ended at each one's value. No start
    counts twice."""
    left = [end.value for end in endings if end.violation <= search.tuning.rough.feasible]
    counted, close = [], (search.description.floor, search.tuning.same_value)
    for proposal in proposals:
        value = proposal.rough_value
        others = [x for x in left if value is None or not same_value(x, value, *close)]
        counted.append(dataclasses.replace(proposal, starts=len(left) - len(others)))
        left = others
    return counted


def ball(setup: Setup, radius: float = 1.0) -> Body:
    """Return the network's other limit: with all weights 0 it is exactly round."""
    return body_of(setup.kind, round_network(setup.dim, setup.like)).scaled(radius)


def _radii(body: Body) -> Tensor:
    return torch.linalg.vector_norm(body(spread(body.dim, 500)) - body.centroid(), dim=1)


def is_almost_round(body: Body) -> bool:
    radii = _radii(body)
    return bool(radii.max() - radii.min() < _ALMOST_ROUND * radii.mean())


def round_proposals(setup: Setup, bodies: Iterable[Body]) -> list[Proposal]:
    """Return the ball near the first of these bodies that is almost round, if there is one."""
    body = next(filter(is_almost_round, bodies), None)
    if body is None:
        return []
    found = ball(setup, float(_radii(body).mean()))
    return [Proposal(found.replace(center=body.centroid().to(found.center)), None)]
