"""What a run shows of a body of revolution: the figure of its section, and `meridian.csv`."""

from __future__ import annotations

import numpy as np
import torch

from convexnet.bodies.axis import Axis
from convexnet.bodies.meshing import hull_mesh
from convexnet.bodies.outline import SHORT_ON_A_MERIDIAN
from convexnet.bodies.revolved import Revolved
from convexnet.bodies.structure import corners_and_sides
from convexnet.io.sheets import as_csv
from convexnet.problems.energies import Values, main_solution
from convexnet.problems.picture import Panel, outline, plain
from convexnet.quadrature.rule import array, unit
from convexnet.search.revolution.section import OnSection, Section
from convexnet.solvers.solver import Solver

_RAYS, _RADII = 360, 41
_OVERHANG = 0.08
"""By this share of the body's length the axis stands out at each end."""


def meridian_csv(body: Revolved) -> str:
    return as_csv([("radius", "height"), *body.rows().tolist()])


@torch.no_grad()
def section_panel(
    body: Revolved,
    title: str,
    curves: dict[str, np.ndarray] | None = None,
    values: Values | None = None,
    signed: bool = False,
) -> Panel:
    """Return the section through the axis, with its corners and flat sides marked. A function is
    given as `Field.values`."""
    assert body.meridian is not None
    middle = np.array([0, body.rows()[0, 1] - float(body.meridian.points[0, 1])])
    points, (low, high) = array(body.meridian.section.points), body.rows()[[0, -1], 1]
    mesh = hull_mesh(middle + points, points)
    axis = np.array([[0, low], [0, high]]) + _OVERHANG * (high - low) * np.array([[0, -1], [0, 1]])
    panel = Panel(title, mesh, axes=("radius", "height"), curves={"axis": axis} | (curves or {}))
    panel.corners, panel.sides = corners_and_sides(mesh.vertices, shortest=SHORT_ON_A_MERIDIAN)
    if values is not None:
        # The rays pass through the corners too, so that the colours fill the section.
        angles = np.linspace(-np.pi, np.pi, _RAYS + 1)
        angles = np.union1d(angles, np.arctan2(*(panel.corners - middle).T[::-1]))
        rays = np.zeros((len(angles), body.dim))
        rays[:, 0], rays[:, -1] = np.cos(angles), np.sin(angles)
        u = unit(body.center.new_tensor(rays) / body.transform.norm(dim=0))
        ends = array((body(u) - body.center) @ body.axes[[0, -1]].mT)
        radii = np.linspace(0.01, 1, _RADII)
        panel.field_points = middle + np.append(0, radii[1:])[:, None, None] * ends
        panel.field_values = array(values(u.new_tensor(radii), u))
        panel.label, panel.signed = "u", signed
    return panel


@torch.no_grad()
def revolution_panels(body: Revolved, problem: Section) -> list[Panel]:
    """Return the body, if it is in space, and its section with the regions and a PDE's solution."""
    curves = {
        each.text.replace("$", "")[:40]: outline(each.plane.region.support, body.center[:2])
        for each in problem.constraints
        if isinstance(each, OnSection) and _same_axis(body, problem.axis)
    }
    title = section_title(body)
    name, values, signed = main_solution(body, problem, Solver())
    panel = section_panel(body, f"{name}\n{title}" if values else title, curves, values, signed)
    return beside_the_body(body, panel)


def section_title(body: Revolved) -> str:
    return "Section through the axis" + (f" of the {body.dim}D body" if body.dim > 3 else "")


def beside_the_body(body: Revolved, section: Panel) -> list[Panel]:
    """Above three dimensions the section is the whole picture."""
    return [plain(body), section] if body.dim == 3 else [section]


def _same_axis(body: Revolved, axis: Axis) -> bool:
    return axis.passes(array(body.center), float(body.transform.norm()))
