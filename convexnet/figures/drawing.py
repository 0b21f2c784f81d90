"""One panel on one pair of axes.

A convex mesh needs no depth sorting: the faces that look at the camera never overlap. So space is
drawn by projecting those onto plain 2D axes, which is exact and many times faster than mplot3d.
"""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize, to_rgb

from convexnet.figures import style
from convexnet.figures.style import ACCENT, CAMERA, FILL, INK, SIDE, SOLID
from convexnet.io.meshes import face_normals
from convexnet.problems.picture import Panel

_LIGHT = np.array([-0.35, 0.5, 0.79]) @ CAMERA
_CURVES = (ACCENT, "#4c8c2b", "#7a4fa3", "#a08000", "#555555")


def draw(axes: Axes, panel: Panel) -> None:
    if panel.histogram is not None:
        axes.hist(panel.histogram.round(15), 40, color=FILL, edgecolor=INK, linewidth=0.5)
        axes.set(title=panel.title, xlabel=panel.label, ylabel="observations")
        axes.locator_params(nbins=5)
        return
    if panel.groups:
        _samples(axes, panel)
        return
    scale = _colour_scale(panel)
    spatial = panel.mesh is not None and panel.mesh.vertices.shape[1] == 3
    (_space if spatial else _plane)(axes, panel, scale)
    axes.set_title(panel.title, parse_math=False)
    if scale is not None:
        bar = axes.figure.colorbar(scale, ax=axes, shrink=0.75, pad=0.03)
        bar.set_label(panel.label, parse_math=False)


def _samples(axes: Axes, panel: Panel) -> None:
    """Draw a set over its samples. A few far ones would shrink all else, so they are cut off."""
    assert panel.mesh is not None
    outline, every = panel.mesh.vertices, np.vstack(list(panel.groups.values()))
    axes.fill(*outline.T, facecolor=FILL, edgecolor="none")
    axes.fill(*outline.T, facecolor="none", edgecolor=INK, linewidth=1.4, zorder=5)
    size = float(np.clip(6000 / len(every), 4, 22))
    for number, (name, points) in enumerate(panel.groups.items()):
        style: dict[str, Any] = {"color": (SIDE, ACCENT)[number % 2], "zorder": 3 - number / 10}
        axes.scatter(
            points[:, 0], points[:, 1], s=size, label=name, linewidths=0, rasterized=True, **style
        )
    shown = np.vstack([outline, np.quantile(every, (0.002, 0.998), axis=0, method="nearest")])
    low, high = shown.min(0), shown.max(0)
    limits = np.column_stack([low, high]) + 0.05 * np.outer(high - low, [-1, 1])
    axes.set(xlim=limits[0], ylim=limits[1])
    axes.set_xlabel(panel.axes[0], parse_math=False)
    axes.set_ylabel(panel.axes[1], parse_math=False)
    axes.locator_params(nbins=5)
    if panel.title:
        axes.set_title(panel.title)
        axes.legend(fontsize=8, markerscale=2, framealpha=0.7, loc="upper right")


def _colour_scale(panel: Panel) -> ScalarMappable | None:
    limits = style.colour_range(panel)
    colours = colormaps["RdBu_r" if panel.signed else "viridis"].with_extremes(bad=style.UNKNOWN)
    return None if limits is None else ScalarMappable(Normalize(*limits), colours)


def _plane(axes: Axes, panel: Panel, scale: Any) -> None:
    if panel.field_points is not None and panel.field_values is not None:
        x, y = np.moveaxis(panel.field_points, -1, 0)
        values = np.clip(panel.field_values, scale.norm.vmin, scale.norm.vmax)
        levels = np.linspace(scale.norm.vmin, scale.norm.vmax, 25)
        axes.contourf(x, y, values, levels, cmap=scale.cmap, norm=scale.norm).set_edgecolor("face")
        if panel.signed and values.min() < -1e-3 * np.ptp(values) < 0 < values.max():
            axes.contour(x, y, values, [0], colors=INK, linestyles="dotted", linewidths=1)
    if panel.mesh is not None:
        vertices = panel.mesh.vertices
        face = "none" if panel.field_values is not None else FILL
        axes.fill(*vertices.T, facecolor=face, edgecolor=INK, linewidth=1.4)
        if panel.colours is not None:
            colours = scale.to_rgba(panel.colours)
            edges: Any = vertices[panel.mesh.faces]
            axes.add_collection(
                LineCollection(edges, colors=colours, linewidths=4, capstyle="round", zorder=3)
            )
    if panel.sides is not None and panel.corners is not None:
        segments: Any = panel.sides
        label = "flat side" if len(segments) else None
        axes.add_collection(
            LineCollection(segments, colors=SIDE, linewidths=3, label=label, zorder=2)
        )
        label = "corner" if len(panel.corners) else None
        axes.plot(*panel.corners.T, "o", color=ACCENT, markersize=6, label=label, zorder=5)
    for number, (name, curve) in enumerate(panel.curves.items()):
        colour = _CURVES[number % len(_CURVES)]
        axes.plot(*curve.T, color=colour, linestyle="--", label=name, zorder=4 - number / 10)
    if axes.get_legend_handles_labels()[0]:
        below: Any = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 3.2}
        longest = max(map(len, axes.get_legend_handles_labels()[1]))
        axes.legend(ncols=3 if longest < 18 else 2 if longest < 28 else 1, frameon=False, **below)
    if panel.points is not None:
        _dots(axes, panel, panel.points, np.ones(len(panel.points), bool), scale)
    axes.set(xlabel=panel.axes[0], ylabel=panel.axes[1])
    axes.locator_params(nbins=5)
    if panel.mesh is not None:
        extent = np.ptp(panel.mesh.vertices, axis=0)
        if extent[1] > 1.5 * extent[0]:
            axes.locator_params("x", nbins=2)
        axes.set_aspect("equal", adjustable="box" if extent.min() > extent.max() / 3 else "datalim")


def _dots(axes: Axes, panel: Panel, places: np.ndarray, shown: np.ndarray, scale: Any) -> None:
    index = style.thinned(np.flatnonzero(shown))
    colour = ACCENT if panel.point_values is None else scale.to_rgba(panel.point_values[index])
    size = float(np.clip(5000 / max(len(index), 1), 3, 22))
    x, y = places[index].T
    axes.scatter(x, y, s=size, c=colour, edgecolors=INK, linewidths=0.1, zorder=4)


def _space(axes: Axes, panel: Panel, scale: Any) -> None:
    assert panel.mesh is not None
    vertices, faces = panel.mesh.vertices, panel.mesh.faces
    middle = (vertices.max(0) + vertices.min(0)) / 2
    vertices = vertices - middle
    normals = face_normals(vertices, faces)
    front = normals @ CAMERA[2] > 0
    light = 0.5 + 0.5 * np.clip(normals @ _LIGHT, 0, 1)[:, None]
    if panel.colours is None:
        colours = light * to_rgb(SOLID)
    else:
        values = panel.colours if panel.on_faces else panel.colours[faces].mean(1)
        colours = scale.to_rgba(values)[:, :3] * (0.55 + 0.45 * light)
    flat = vertices @ CAMERA[:2].T
    triangles: Any = flat[faces[front]]
    axes.add_collection(
        PolyCollection(
            triangles, facecolors=colours[front], edgecolors="face", linewidths=0.3, rasterized=True
        )
    )
    _creases(axes, flat, *style.creases(vertices, faces))
    if panel.points is not None:
        points = panel.points - middle
        outward = points @ np.linalg.inv(np.cov(vertices.T))
        _dots(axes, panel, points @ CAMERA[:2].T, outward @ CAMERA[2] > 0, scale)
    _triad(axes, panel, flat)
    axes.autoscale_view()
    axes.set_aspect("equal")
    axes.set_axis_off()


def _creases(axes: Axes, flat: np.ndarray, ends: np.ndarray, sides: np.ndarray) -> None:
    """Draw the edges of a body, the hidden ones dotted: shading alone can look flat."""
    seen = (sides @ CAMERA[2] > 0).any(1)
    for chosen, line in ((seen, "solid"), (~seen, "dotted")):
        segments: Any = flat[ends[chosen]]
        axes.add_collection(LineCollection(segments, colors=INK, linewidths=0.7, linestyles=line))


def _triad(axes: Axes, panel: Panel, flat: np.ndarray) -> None:
    """Show the axes' directions in one corner, and a scale bar in the other."""
    size = np.ptp(flat, axis=0).max()
    power = 10 ** np.floor(np.log10(size / 5))
    length = power * max(step for step in (1, 2, 5) if step * power <= size / 4.99)
    origin = flat.min(0) - [0.05 * size, 0.08 * size]
    for arm, name in zip(CAMERA[:2].T * size / 8, panel.axes, strict=True):
        axes.plot(*np.stack([origin, origin + arm], 1), color=INK, linewidth=1)
        x, y = origin + arm * (1 + 0.04 * size / np.linalg.norm(arm))
        axes.text(x, y, name, ha="center", va="center", fontsize=8, color=INK)
    right, y = max(flat[:, 0].max(), origin[0] + 0.3 * size + length), origin[1] - 0.04 * size
    axes.plot([right - length, right], [y, y], "|-", color=INK, linewidth=1.2, markersize=6)
    label: Any = {"xytext": (0, -5), "textcoords": "offset points", "ha": "center", "va": "top"}
    axes.annotate(f"length {length:g}", (right - length / 2, y), fontsize=9, color=INK, **label)
