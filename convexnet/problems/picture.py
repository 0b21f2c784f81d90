"""What a problem wants drawn, as plain arrays."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.meshing import Mesh, hull_mesh
from convexnet.bodies.structure import corners_and_sides
from convexnet.quadrature.rule import array, unit
from convexnet.quadrature.sphere import spread, trapezoid
from convexnet.solvers.catalogue import exact_solver
from convexnet.solvers.polar import boundary
from convexnet.solvers.solver import Discretization, Solver

BEST = "Best shape found"
"""The title of an answer. Only a run that has converged changes it to "Optimal shape"."""


@dataclass
class Panel:
    """One plot of a mesh. At most one of the three kinds of values is coloured, under `label`.

    `colours` belong to the mesh's vertices (or faces), `point_values` to `points`, and
    `field_values` to `field_points`, a grid (rows, columns, 2) in the plane. `signed` values are
    coloured from −`reach` to `reach`. A panel with a `histogram` of residuals has no mesh.

    Args:
        title: The panel's title.
        mesh: The body's mesh.
        label: What the colours show.
        colours: A value for each vertex or face.
        points: Points to draw.
        point_values: A value for each of them.
        field_points: A grid in the plane.
        field_values: A value at each point of the grid.
        on_faces: Whether the colours belong to the faces.
        signed: Whether the colour scale is symmetric about 0.
        reach: The end of that scale.
        axes: The names of the axes.
        histogram: Residuals to show in place of a mesh.
        curves: Closed curves (n, 2) by name.
        corners: Points (n, 2) to mark.
        sides: Segments (n, 2, 2) to mark.
        groups: Samples (n, 2) by name.

    Example:
        >>> square = cn.hull_of([(0, 0), (2, 0), (2, 2), (0, 2)])
        >>> panel = cn.Panel("A square", square.mesh())
    """

    title: str
    mesh: Mesh | None
    label: str = ""
    colours: np.ndarray | None = None
    points: np.ndarray | None = None
    point_values: np.ndarray | None = None
    field_points: np.ndarray | None = None
    field_values: np.ndarray | None = None
    on_faces: bool = False
    signed: bool = False
    reach: float | None = None
    axes: tuple[str, ...] = ("x", "y", "z")
    histogram: np.ndarray | None = None
    curves: dict[str, np.ndarray] = field(default_factory=dict)
    corners: np.ndarray | None = None
    sides: np.ndarray | None = None
    """`corners` are points (n, 2) to mark, and `sides` are segments (n, 2, 2)."""
    groups: dict[str, np.ndarray] = field(default_factory=dict)
    """Named sets of samples (n, 2). Their columns have units of their own, so such a panel is not
    drawn to scale."""


class Marks(NamedTuple):
    """One series of a chart: dots, which may be `joined` by a line, `ringed`, or have `colours`."""

    label: str
    x: np.ndarray
    y: np.ndarray
    joined: bool = False
    ringed: bool = False
    colours: np.ndarray | None = None


class Chart(NamedTuple):
    """A plot of one or two sets of marks, with the labels of its axes."""

    title: str
    x: str
    y: str
    marks: list[Marks]
    limits: tuple[float, float, float, float] | None = None
    colour_label: str = ""


@torch.no_grad()
def visible_mesh(body: Body) -> Mesh:
    """Return the mesh; above three dimensions, that of the coordinates x, y and the last one.

    That is a section of a gauge body and a shadow of a support body.
    """
    if body.dim <= 3:
        return body.mesh(1500 if body.dim == 2 else 4000)
    directions = np.zeros((4000, body.dim))
    directions[:, [0, 1, -1]] = spread(3, 4000)
    frame = body.inverse_transform.mT if body.kind == "gauge" else body.transform
    u = torch.nn.functional.normalize(body.center.new_tensor(directions) @ frame, dim=1)
    return hull_mesh(array(body(u))[:, [0, 1, -1]], array(u))


@torch.no_grad()
def paintable_mesh(body: Body) -> Mesh:
    """Return `visible_mesh` with vertices inside flat sides too, which a hull leaves out."""
    mesh = visible_mesh(body)
    if body.dim > 3 or body.kind != "gauge":
        return mesh
    directions = np.vstack([mesh.directions, spread(body.dim, 400 * 10 ** (body.dim - 2), 1)])
    mesh = hull_mesh(directions, directions, bool(torch.linalg.det(body.transform) < 0))
    return Mesh(array(body(body.center.new_tensor(mesh.directions))), mesh.faces, mesh.directions)


def marked(panel: Panel, body: Body) -> Panel:
    """Return the panel with the corners and the flat sides of an exact form in the plane."""
    if body.faces is None or body.dim != 2 or panel.mesh is None or panel.colours is not None:
        return panel
    if panel.groups:
        return panel
    corners, sides = corners_and_sides(panel.mesh.vertices)
    return dataclasses.replace(panel, corners=corners, sides=sides)


def outline(support: Callable[[Tensor], Tensor], like: Tensor) -> np.ndarray:
    """Return the closed curve around a set in the plane, from its support function."""
    normals = like.new_tensor(trapezoid(720)[0]).requires_grad_()
    with torch.enable_grad():
        (points,) = torch.autograd.grad(support(normals).sum(), normals)
    return array(points)[np.arange(-1, 720)]


def plain(body: Body, title: str = "Shape", mesh: Mesh | None = None, **content: object) -> Panel:
    """Return a panel of the body, with the given fields of `Panel`."""
    axes = ("x", "y", "z")
    if body.dim > 3:
        title += f" ({'section' if body.kind == 'gauge' else 'shadow'} of the {body.dim}D body)"
        axes = ("x1", "x2", f"x{body.dim}")
    return Panel(title, mesh or visible_mesh(body), axes=axes, **content)  # type: ignore[arg-type]


def solved(body: Body, solver: Solver, abilities: Collection[str] = ()) -> Discretization:
    """Return a discretisation that is good enough for a picture."""
    if body.is_exact:
        return exact_solver(body, abilities).discretize(body, 1)
    return solver.checker().discretize(body, 3 if body.dim == 2 else 1)


def field_panels(
    body: Body, title: str, values: Callable[[Tensor, Tensor], Tensor], signed: bool = False
) -> list[Panel]:
    """Return a solution's panel; in space, beside one of the body."""
    panels = [plain(body)] if body.dim > 2 else []
    return [*panels, field_panel(body, title, "u", values, signed)]


@torch.no_grad()
def field_panel(
    body: Body,
    title: str,
    label: str,
    values: Callable[[Tensor, Tensor], Tensor],
    signed: bool = False,
) -> Panel:
    """Draw a function given as `Field.values`; in space, on the body's widest section."""
    angle, radii = np.linspace(0, 2 * np.pi, 241), body.center.new_tensor(np.linspace(0, 1, 41))
    rays = body.center.new_tensor(np.column_stack([np.cos(angle), np.sin(angle)]))
    origin, axes = array(body.center), np.eye(2)
    if body.dim > 2:
        along = torch.linalg.svd(body.transform)[0][:, [0, 1]].mT
        choices = [along, *(body.center.new_ones(body.dim).diag()[[i, -1]] for i in (0, 1))]
        cuts = [unit(rays @ plane @ body.inverse_transform.mT) for plane in choices]
        best = int(torch.stack([values(radii[::4], cut).std() for cut in cuts]).argmax())
        rays, origin, axes = cuts[best], np.zeros(2), array(choices[best])
        title += ", on a section"
    outline = array(boundary(body, rays)) @ axes.T
    mesh = hull_mesh(origin + outline[:-1], array(rays[:-1]))
    mesh = body.mesh() if body.faces and body.dim == 2 else mesh
    points, names = (
        origin + array(radii)[:, None, None] * outline,
        ("x", "y") if body.dim == 2 else ("", ""),
    )
    grid = array(values(radii, rays))
    return Panel(
        title, mesh, label, field_points=points, field_values=grid, signed=signed, axes=names
    )
