"""The simplices at which a diagram's coordinates are extreme. They are often its corners."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from convexnet.bodies.body import Body
from convexnet.functionals.measurements import Measurements, ShapeFunction
from convexnet.search.description import Description, Limit
from convexnet.search.polytopes.descent import Descents
from convexnet.search.polytopes.roundness import ball
from convexnet.search.polytopes.starts import PolytopeStarts
from convexnet.search.setup import Setup

_FLATTEST = 6.0
"""A simplex that is longer than so many times its thickness is on its way to a segment."""


def extreme_simplices(functions: Sequence[ShapeFunction], setup: Setup) -> list[Body]:
    """Return the simplices at which each scale-free function is least or greatest, if any."""
    if len(setup.group) > 1:
        return []
    bodies, sample, limit = [], ball(setup), Limit("support", setup.dim + 1)
    for function, sense in itertools.product(functions, (1, -1)):
        description = Description(setup.dim, function, sense, limit=limit)
        descents = Descents(description, setup, sample, size=1.0)
        start = PolytopeStarts(descents).random(0)
        assert start is not None
        descents.size = abs(float(function(Measurements(start.body(setup.exact))))) or 1.0
        effort = descents.tuning.final._replace(steps=descents.tuning.careful.steps)
        optimum = descents.tasks([start], effort)[0]()
        if optimum and optimum.flatness < _FLATTEST:
            bodies.append(optimum.form.body(setup.exact))
    return bodies
