"""The picture of a shape with the bodies that its formulas make from it."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import numpy as np
import torch

from convexnet.bodies.body import Body
from convexnet.errors import Inadmissible
from convexnet.functionals.derived.sets import ConvexSet
from convexnet.functionals.measurements import Measurements, ShapeFunction
from convexnet.problems.picture import BEST, Panel, plain
from convexnet.quadrature.rule import array

_MOST_CURVES, _MOST_PANELS = 5, 2
_CORNERS = {2: 400, 3: 1500}
"""The number of vertices with which a derived body is drawn, by its dimension."""


@torch.no_grad()
def with_derived_bodies(
    body: Body, functions: Sequence[ShapeFunction], curves: dict[str, np.ndarray]
) -> list[Panel]:
    """Return panels that show the body with the derived bodies that the functions measure.

    In the plane, the derived bodies and their operands are outlines on the body's own panel. In
    space, derived bodies have panels beside it. Each is drawn at the optimum of its inner problem.
    """
    shape = Measurements(body)
    for function in functions:
        with contextlib.suppress(Inadmissible):
            function(shape)
    sets: list[ConvexSet] = list(shape.scope.measured.values())
    if body.dim > 2:
        others = [each for each in sets if each.dim in _CORNERS][:_MOST_PANELS]
        panels = [
            plain(each.polyhedron(_CORNERS[each.dim]).body(), _title(each)) for each in others
        ]
        return [plain(body, BEST), *panels]
    sets += [operand for each in sets for operand in each.operands if operand is not shape.K]
    outlines = {_title(each): each for each in sets if each.dim == 2}
    for title, each in list(outlines.items())[:_MOST_CURVES]:
        corners = array(each.polyhedron(_CORNERS[2]).corners)
        curves = curves | {title: np.vstack([corners, corners[:1]])}
    return [plain(body, BEST, curves=curves)]


def _title(each: ConvexSet) -> str:
    name = each.name.replace("$", "")
    return name if len(name) <= 44 else name[:41] + "..."
