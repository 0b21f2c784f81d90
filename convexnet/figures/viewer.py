"""`shape.html`: a body in space that can be turned, by plotly.js."""

from __future__ import annotations

import html
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from convexnet.figures.pages import tag, write_page
from convexnet.figures.style import (
    ACCENT,
    CAMERA,
    INK,
    SOLID,
    UNKNOWN,
    colour_range,
    creases,
    thinned,
)
from convexnet.io.atomic import write_text
from convexnet.problems.picture import Panel

_SCRIPT = """
if (!window.Plotly) {
  document.querySelector("p").textContent = "Keep the file plotly-*.min.js in the folder above.";
}
for (const view of document.querySelectorAll(".view")) {
  const {data, layout} = JSON.parse(view.dataset.scene);
  const modeBarButtons = [["orbitRotation", "pan3d", "resetCameraDefault3d"]];
  Plotly.newPlot(view, data, layout, {displaylogo: false, responsive: true, modeBarButtons});
}
"""
_DIGITS = 6
"""The decimal places that coordinates keep, relative to the body's size."""


def write_viewer(path: Path, title: str, panels: Sequence[Panel], shared: bool = False) -> None:
    """Write a page of the panels that show a body in space, if there are any. If plotly.js is
    `shared`, the page loads it from the folder above its own."""
    solids = [p for p in panels if p.mesh is not None and p.mesh.vertices.shape[1] == 3]
    if not solids:
        return
    from plotly.offline import get_plotlyjs, get_plotlyjs_version

    views = [
        tag("section", tag("h2", p.title), tag("div", class_="view", data_scene=_scene(p)))
        for p in solids
    ]
    hint = tag("p", "Drag to turn the body, and scroll to zoom.")
    parts, name = (hint, tag("main", *views)), f"plotly-{get_plotlyjs_version()}.min.js"
    if not shared:
        write_page(path, title, *parts, script=get_plotlyjs() + _SCRIPT, compiles=True)
        return
    if not (library := path.parent.parent / name).exists():
        write_text(library, get_plotlyjs())
    write_page(path, title, *parts, script=_SCRIPT, compiles=True, library=f"../{name}")


def _scene(panel: Panel) -> str:
    """Return plotly's data and layout for a panel, as JSON."""
    assert panel.mesh is not None
    vertices, faces = panel.mesh.vertices, panel.mesh.faces
    size = np.ptp(vertices, axis=0).max()
    # WebGL has seven digits, so a body far from the origin is shown about a point near it.
    power = 10 ** np.floor(np.log10(size))
    origin = np.where(np.abs(vertices[0]) > 100 * size, (vertices[0] / power).round() * power, 0)

    def placed(points: np.ndarray) -> dict[str, Any]:
        rounded = (points - origin).round(_DIGITS - int(np.log10(power))).T
        return dict(zip("xyz", map(_listed, rounded), strict=True))

    body = {"type": "mesh3d", "color": SOLID, "flatshading": True, **placed(vertices)}
    body |= dict(zip("ijk", faces.T.tolist(), strict=True))
    body["lighting"] = {"ambient": 0.6, "diffuse": 0.5, "specular": 0, "facenormalsepsilon": 0}
    bare = []
    if (values := panel.colours) is not None:
        unknown = np.isnan(values) if panel.on_faces else np.isnan(values[faces]).any(1)
        if unknown.any():
            # plotly would give a missing value the colour of 0.
            corners = dict(zip("ijk", faces[unknown].T.tolist(), strict=True))
            bare.append(body | corners | {"color": UNKNOWN, "hoverinfo": "skip"})
            body |= dict(zip("ijk", faces[~unknown].T.tolist(), strict=True))
            values = values[~unknown] if panel.on_faces else values
        body |= {"intensity": _listed(values), **_colouring(panel)}
        body |= {"intensitymode": "cell" if panel.on_faces else "vertex"}
        body |= {"hovertemplate": "%{intensity:.6g}<extra></extra>"}
    # The edges stand a little off the faces, which would hide them in part.
    middle, ends = vertices.mean(0), vertices[creases(vertices, faces)[0]]
    lines = np.insert(middle + 1.002 * (ends - middle), 2, np.nan, 1).reshape(-1, 3)
    edges = {"type": "scatter3d", "mode": "lines", "line": {"color": INK, "width": 3}}
    data = [body, edges | placed(lines) | {"hoverinfo": "skip"}, *bare]
    if panel.points is not None:
        shown, marker = thinned(np.arange(len(panel.points))), {"size": 2, "color": ACCENT}
        if panel.point_values is not None:
            marker |= {"color": _listed(panel.point_values[shown]), **_colouring(panel)}
        dots = {"type": "scatter3d", "mode": "markers", "marker": marker}
        data.append(dots | placed(panel.points[shown]))
    names = [html.escape(name, False) for name in panel.axes]
    scene: dict[str, Any] = {
        f"{axis}axis": {"title": {"text": f"{name} − {shift:.15g}" if shift else name}}
        for axis, name, shift in zip("xyz", names, origin, strict=True)
    }
    eye = dict(zip("xyz", (2.6 * CAMERA[2]).tolist(), strict=True))
    scene |= {"aspectmode": "data", "camera": {"eye": eye}, "dragmode": "orbit"}
    layout = {"scene": scene, "showlegend": False, "margin": dict.fromkeys("lrtb", 0)}
    return json.dumps({"data": data, "layout": layout}, separators=(",", ":"))


def _listed(values: np.ndarray) -> list[float | None]:
    return np.where(np.isfinite(values), values.astype(object), None).tolist()  # type: ignore[call-overload]


def _colouring(panel: Panel) -> dict[str, Any]:
    """Return plotly's keys for a panel's colour scale. Plotly reads markup in its labels, and its
    RdBu rises from blue to red."""
    low, high = colour_range(panel) or (0, 1)
    bar = {"title": {"text": html.escape(panel.label, False), "side": "right"}, "len": 0.7}
    scale = "RdBu" if panel.signed else "Viridis"
    return {"cmin": low, "cmax": high, "colorscale": scale, "colorbar": bar, "showscale": True}
