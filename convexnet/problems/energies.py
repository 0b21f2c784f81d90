"""The picture of a shape with the solutions of its equations."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable

import torch

from convexnet.bodies.body import Body
from convexnet.errors import Inadmissible
from convexnet.functionals.functional import index_in, used_in
from convexnet.functionals.measurements import Measurements
from convexnet.problems.picture import Panel, field_panel, solved
from convexnet.quadrature.sphere import spread
from convexnet.search.description import Description
from convexnet.solvers.revolution.frusta import INSIDE
from convexnet.solvers.solver import Solver

Values = Callable[[torch.Tensor, torch.Tensor], torch.Tensor]

_MOST_PANELS = 3
_SPECTRA = ("dirichlet", "neumann", "steklov", "robin")


def main_solution(
    body: Body, problem: Description, solver: Solver
) -> tuple[str, Values | None, bool]:
    """Return the name of the highest mode in use, or else of the torsion function, with its values
    and whether it changes its sign."""
    inside = [t for t in problem.terms if any(each.needs in INSIDE for each in used_in([t]))]
    if not inside:
        return "", None, False
    shape = Measurements(body, None, lambda: solved(body, solver, problem.abilities))
    term = max(inside, key=lambda term: (index_in(term), term[0]))
    boundary, k = used_in([term])[0].needs, index_in(term)
    if boundary not in _SPECTRA or not k:
        return "Torsion function", shape.torsion_function.values, False
    spectrum = shape.spectrum(boundary, k, term[1][1] if isinstance(term[1], tuple) else None)
    return f"{boundary.title()} mode {k}", functools.partial(spectrum.mode, k - 1), True


@torch.no_grad()
def solution_panels(body: Body, description: Description, solver: Solver) -> list[Panel]:
    """Return a panel for each function that an energy binds: its minimiser, or its mode. In
    space, a built-in eigenvalue of the body itself gets one too."""
    if "energy" not in description.abilities:
        if body.dim != 3 or description.derived or description.abilities.isdisjoint(_SPECTRA):
            return []
        title, mode, signed = main_solution(body, description, solver)
        if mode is None:
            return []
        sign = mode(*_probes(body)).sum().sign()
        return [field_panel(body, title, "u", lambda *at: sign * mode(*at), signed)]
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
