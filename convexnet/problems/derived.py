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
from convexnet.problems.picture import Panel, plain
from convexnet.quadrature.rule import array

_MOST_CURVES, _MOST_PANELS = 5, 2
_CORNERS = {2: 400, 3: 1500}


@torch.no_grad()
def with_derived_bodies(
    body: Body, functions: Sequence[ShapeFunction], curves: dict[str, np.ndarray]
) -> list[Panel]:
    """In the plane they are outlines on the shape's own panel, with the bodies that they are made
    of. Those of a shape in space have panels beside it. Each is at its inner optimiser."""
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
        return [plain(body, "Optimal shape"), *panels]
    sets += [operand for each in sets for operand in each.operands if operand is not shape.K]
    outlines = {_title(each): each for each in sets if each.dim == 2}
    for title, each in list(outlines.items())[:_MOST_CURVES]:
        corners = array(each.polyhedron(_CORNERS[2]).corners)
        curves = curves | {title: np.vstack([corners, corners[:1]])}
    return [plain(body, "Optimal shape", curves=curves)]


def _title(each: ConvexSet) -> str:
    name = each.name.replace("$", "")
    return name if len(name) <= 44 else name[:41] + "..."
