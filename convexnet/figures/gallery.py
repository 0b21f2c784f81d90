"""A diagram's files: the table, every shape, the figure, and a page that shows each dot's shape."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.offsetbox import AnnotationBbox, DrawingArea
from matplotlib.patches import Polygon
from matplotlib.ticker import MaxNLocator

from convexnet.bodies.body import Body
from convexnet.bodies.meshing import hull_mesh
from convexnet.figures import plots
from convexnet.figures.drawing import draw
from convexnet.figures.pages import Markup, data_url, tag, write_page, write_sheet
from convexnet.figures.style import FILL, INK
from convexnet.io.meshes import svg_outline
from convexnet.problems.picture import Panel

_SCRIPT = """
for (const dot of document.querySelectorAll("circle")) {
  dot.onpointerenter = dot.onfocus = () => {
    document.getElementById("shape").src = dot.dataset.picture;
    document.getElementById("caption").textContent = dot.dataset.caption;
  };
}
"""


def write_gallery(folder: Path, bodies: Sequence[Body], metrics: Mapping[str, Any]) -> None:
    points, labels = np.array(metrics["points"]), (metrics["x"], metrics["y"])
    files = [f"shapes/{number:04d}.npz" for number in range(len(bodies))]
    (folder / "shapes").mkdir(exist_ok=True)
    for body, file in zip(bodies, files, strict=True):
        body.save(folder / file)
    rows = zip(files, metrics["points"], metrics["point_errors"], strict=True)
    header = ["shape", "x", "y", "x_error", "y_error"]
    write_sheet(
        folder / "diagram.csv", [header, *([file, *xy, *errors] for file, xy, errors in rows)]
    )

    meshes = [body.mesh(160 if body.dim == 2 else 500) for body in bodies]
    shadows = [hull_mesh(mesh.vertices[:, :2], mesh.directions).vertices for mesh in meshes]
    plots.save(_figure(points, shadows, labels), folder / "diagram")
    pictures = [_picture(mesh) for mesh in meshes]
    captions = [
        f"{file}: x = {x:.6g}, y = {y:.6g}" for file, (x, y) in zip(files, points, strict=True)
    ]
    shown = tag("img", id="shape", src=pictures[0], alt="the shape of the chosen dot")
    side = tag("aside", shown, tag("p", captions[0], id="caption"))
    legend = tag("p", f"x = {labels[0]}; y = {labels[1]}. Point at a dot to see its shape.")
    content = tag("main", _plot(points, pictures, captions), side)
    write_page(folder / "diagram.html", "Blaschke–Santaló diagram", legend, content, script=_SCRIPT)


def _figure(points: np.ndarray, outlines: Sequence[np.ndarray], labels: Sequence[str]) -> Figure:
    figure = Figure(figsize=(7.2, 6), layout="constrained")
    axes = figure.add_subplot()
    size = float(np.clip(75 / len(points) ** 0.5, 2, 12))
    for (x, y), outline in zip(points, outlines, strict=True):
        area = DrawingArea(0, 0)
        scaled = size * outline / np.linalg.norm(outline, axis=1).max()
        area.add_artist(Polygon(scaled, facecolor=FILL, edgecolor=INK, linewidth=0.5))
        axes.add_artist(AnnotationBbox(area, (x, y), frameon=False, pad=0))
    axes.plot(*points.T, ".", color=INK, markersize=1.5, zorder=5)
    axes.set_xlabel(labels[0], parse_math=False)
    axes.set_ylabel(labels[1], parse_math=False)
    axes.grid(alpha=0.25)
    return figure


def _picture(mesh: Any) -> str:
    if mesh.vertices.shape[1] == 2:
        return data_url("svg+xml", svg_outline(mesh.vertices).encode())
    figure, buffer = Figure(figsize=(3.2, 3.2)), io.BytesIO()
    draw(figure.add_axes((0, 0, 1, 1)), Panel("", mesh))
    figure.savefig(buffer, format="jpeg", dpi=80)
    return data_url("jpeg", buffer.getvalue())


def _plot(points: np.ndarray, pictures: Sequence[str], captions: Sequence[str]) -> Markup:
    """Return the diagram as SVG, in which each dot carries its shape's picture and caption."""
    margin = 0.04 * np.ptp(points, axis=0) + 1e-12
    low, high = points.min(0) - margin, points.max(0) + margin

    def place(values: Any, axis: int) -> Any:
        return np.interp(values, (low[axis], high[axis]), ((70, 630), (520, 10))[axis]).round(1)

    parts = [tag("rect", x=70, y=10, width=560, height=510, fill="none", stroke=INK)]
    for axis in (0, 1):
        for tick in MaxNLocator(6).tick_values(low[axis], high[axis]):
            x, y = (62, place(tick, 1) + 5) if axis else (place(tick, 0), 540)
            if low[axis] <= tick <= high[axis]:
                parts.append(
                    tag("text", f"{tick:.4g}", x=x, y=y, text_anchor=("middle", "end")[axis])
                )
    parts += [tag("text", "x", x=350, y=560), tag("text", "y", x=4, y=270)]
    dots = zip(place(points[:, 0], 0), place(points[:, 1], 1), pictures, captions, strict=True)
    parts += [
        tag("circle", cx=x, cy=y, r=5, tabindex=0, data_picture=picture, data_caption=caption)
        for x, y, picture, caption in dots
    ]
    return tag("svg", *parts, width=640, height=570)
