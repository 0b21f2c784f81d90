"""Which object handles a problem's constraints."""

from convexnet.search.constraints.lagrangian import Lagrangian
from convexnet.search.constraints.width import WidthLagrangian
from convexnet.search.description import Description

_HANDLINGS = (WidthLagrangian, Lagrangian)
"""The classes that handle constraints. Each can also do the work of those after it."""


def handling_of(description: Description) -> Lagrangian:
    wanted = {"lagrangian", *(constraint.handling for constraint in description.constraints)}
    return next(kind for kind in _HANDLINGS if kind.name in wanted)(description)
