"""The picture of a shape with the solutions of the user's own equations."""

from __future__ import annotations

import contextlib
import functools

import torch

from convexnet.bodies.body import Body
from convexnet.errors import Inadmissible
from convexnet.functionals.measurements import Measurements
from convexnet.problems.picture import Panel, field_panel, solved
from convexnet.quadrature.sphere import spread
from convexnet.search.description import Description
from convexnet.solvers.solver import Solver

_MOST_PANELS = 3


@torch.no_grad()
def solution_panels(body: Body, description: Description, solver: Solver) -> list[Panel]:
    """Return a panel for each function that an energy binds: its minimiser, or its mode."""
    if "energy" not in description.abilities:
        return []
    shape = Measurements(body, None, lambda: solved(body, solver, description.abilities))
    for function in description.functions:
        with contextlib.suppress(Inadmissible):
            function(shape)
    panels = []
    for title, (names, grid, row) in shape.scope.solutions.items():
        kind = "Mode" if title.startswith("eigenvalue") else "Solution"
        if (
            kind == "Mode"
            and sum(grid.at(row, n, *_probes(body)).sum() for n in range(len(names))) < 0
        ):
            row = -row
        for number, name in enumerate(names):
            values = functools.partial(grid.at, row, number)
            sample = values(*_probes(body))
            signed = bool(min(sample.max(), -sample.min()) > 1e-3 * sample.abs().max())
            panels.append(field_panel(body, f"{kind} {name}", name, values, signed))
    return panels[:_MOST_PANELS]


def _probes(body: Body) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the radii and the directions at which a solution is sampled to find its sign."""
    tensor = body.center.new_tensor
    return tensor([0.2, 0.5, 0.8, 1.0]), tensor(spread(body.dim, 60))
