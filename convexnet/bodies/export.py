"""A shape for other programs: a drawing, a mesh, or a polytope's vertices and half-spaces."""

from __future__ import annotations

import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from convexnet.bodies.body import Body
from convexnet.bodies.strokes import ARC, CURVE, SIDE, Stroke
from convexnet.bodies.structure import MANY_VERTICES, description_of, facets_of, vertices_of
from convexnet.errors import InputError
from convexnet.io.atomic import write_text
from convexnet.io.meshes import mesh_suffixes, svg_page
from convexnet.io.sheets import as_csv

_HALF_SPACES = "halfspaces.csv"


def refuse_unfit(body: Body, path: Path) -> None:
    """Refuse a name that the shape cannot be written under, before any file is."""
    suffixes = [*mesh_suffixes(body.dim), *([".dxf"] if body.dim == 2 else [])]
    suffixes += [".csv"] * (body.faces is not None and body.dim > 2) + [".npz"]
    if path.suffix.lower() not in suffixes:
        raise InputError(
            f"cannot export this {body.dim}D shape as {path}; use {' or '.join(suffixes)}"
        )
    if path.name.lower().endswith(_HALF_SPACES) and body.faces is None:
        raise InputError(
            f"cannot export {path}, as the shape is no polytope; in Python, body.halfspaces(n) "
            "gives n half-spaces around it"
        )


@torch.no_grad()
def export(body: Body, path: Path) -> str:
    """Write the shape in the format that the name asks for, and say what was written."""
    refuse_unfit(body, path)
    suffix = path.suffix.lower()
    if suffix in _DRAWINGS:
        found = description_of(body)
        if len(found.of_kind(SIDE)) == len(found.strokes) and _is_plain(body):
            # A polygon is drawn with all of its sides, however short.
            found = description_of(body, literally=True)
        write_text(path, _DRAWINGS[suffix](found.strokes))
        counts = ((len(found.of_kind(kind)), word) for kind, word in _WORDS.items())
        listing = ", ".join(f"{n} {word}{'s' * (n > 1)}" for n, word in counts if n)
        return f"wrote {path}: {listing}, within {found.distance:.1e} of the shape"
    if suffix == ".npz":
        body.save(path)
        return f"wrote {path}"
    if path.name.lower().endswith(_HALF_SPACES):
        rows = facets_of(body)
        header = [*(f"a{n + 1}" for n in range(body.dim)), "b"]
        write_text(path, as_csv([header, *rows.tolist()]))
        return f"wrote {path}: {len(rows)} half-spaces a·x ≤ b"
    if suffix == ".csv" and body.faces is not None and body.dim > 2:
        rows = vertices_of(body)
        header = list("xyz") if body.dim == 3 else [f"x{n + 1}" for n in range(body.dim)]
        write_text(path, as_csv([header, *rows.tolist()]))
        return f"wrote {path}: {len(rows)} vertices"
    mesh = body.mesh()
    mesh.save(path)
    return f"wrote {path}: {len(mesh.vertices)} vertices"


def _is_plain(body: Body) -> bool:
    return body.faces is not None and len(body.faces.hull.vertices) <= MANY_VERTICES


def _svg(strokes: Sequence[Stroke]) -> str:
    def written(*points: complex) -> str:
        return " ".join(f"{z.real:.15g},{z.imag:.15g}" for z in points)

    samples = np.concatenate([stroke.samples() for stroke in strokes])
    corners = np.column_stack([samples.real, samples.imag])
    if all(stroke.kind == SIDE for stroke in strokes):
        return svg_page(f'polygon points="{written(*samples)}"', corners)
    commands = [f"M {written(strokes[0].start)}"]
    for stroke in strokes:
        if stroke.points is not None:
            commands.append(f"C {written(*stroke.points[1:])}")
        elif stroke.kind == SIDE:
            commands.append(f"L {written(stroke.end)}")
        else:
            # SVG finds an arc's centre from its ends, which do not fix that of a whole circle.
            halfway = stroke.center + (stroke.start - stroke.center) * np.exp(0.5j * stroke.turn)
            ends = [halfway, stroke.end] if stroke.turn > np.pi + 1e-9 else [stroke.end]
            radii = written(complex(stroke.radius, stroke.radius))
            commands += [f"A {radii} 0 0 1 {written(end)}" for end in ends]
    return svg_page(f'path d="{" ".join(commands)} Z"', corners)


def _dxf(strokes: Sequence[Stroke]) -> str:
    try:
        from ezdxf.filemanagement import new
    except ImportError:
        raise InputError("a DXF file needs ezdxf; run pip install '.[dxf]'") from None
    drawing, text = new("R2010", units=0), io.StringIO()
    space = drawing.modelspace()
    for stroke in strokes:
        start, end, center = ((z.real, z.imag) for z in (stroke.start, stroke.end, stroke.center))
        if stroke.points is not None:
            # A chain of Bézier segments is a B-spline whose inner knots are threefold.
            count = len(stroke.points) // 3
            knots = [0, *np.repeat(np.arange(count + 1), 3).tolist(), count]
            space.add_open_spline([(z.real, z.imag) for z in stroke.points.tolist()], 3, knots)
        elif stroke.kind == SIDE:
            space.add_line(start, end)
        elif len(strokes) == 1:
            space.add_circle(center, stroke.radius)
        else:
            angles = np.degrees(stroke.heading - np.pi / 2 + np.array([0, stroke.turn])) % 360
            space.add_arc(center, stroke.radius, *angles.tolist())
    drawing.write(text)
    return text.getvalue()


_DRAWINGS = {".svg": _svg, ".dxf": _dxf}
_WORDS = {SIDE: "line", ARC: "arc", CURVE: "spline"}
