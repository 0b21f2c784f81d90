"""Export of boundary meshes: OBJ, STL and PLY in space, CSV and SVG in the plane."""

from pathlib import Path

import numpy as np

from convexnet.errors import InputError
from convexnet.io.atomic import replacing
from convexnet.settings import FilePath


def _lines(template: str, rows: np.ndarray) -> str:
    return "".join(template.format(*row) + "\n" for row in rows.tolist())


def _obj(vertices: np.ndarray, faces: np.ndarray) -> str:
    return _lines("v {!r} {!r} {!r}", vertices) + _lines("f {} {} {}", faces + 1)


def _ply(vertices: np.ndarray, faces: np.ndarray) -> str:
    header = (
        f"ply\nformat ascii 1.0\nelement vertex {len(vertices)}\n"
        "property double x\nproperty double y\nproperty double z\n"
        f"element face {len(faces)}\nproperty list uchar int vertex_indices\nend_header\n"
    )
    return header + _lines("{!r} {!r} {!r}", vertices) + _lines("3 {} {} {}", faces)


def face_normals(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    a, b, c = vertices[faces].swapaxes(0, 1)
    normals = np.cross(b - a, c - a)
    return normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)


def _stl(vertices: np.ndarray, faces: np.ndarray) -> str:
    """Return an ASCII STL file, since binary STL holds single precision only."""
    normals, (a, b, c) = face_normals(vertices, faces), vertices[faces].swapaxes(0, 1)
    facet = "facet normal {} {} {}\nouter loop\n" + 3 * "vertex {!r} {!r} {!r}\n"
    body = _lines(facet + "endloop\nendfacet", np.hstack([normals, a, b, c]))
    return f"solid shape\n{body}endsolid shape\n"


def _csv(vertices: np.ndarray, faces: np.ndarray) -> str:
    return "x,y\n" + _lines("{!r},{!r}", vertices)


def svg_page(element: str, points: np.ndarray) -> str:
    """Return an SVG of one element around these points. It keeps their coordinates, y upwards."""
    (left, _), (_, top), size = points.min(0), points.max(0), np.ptp(points, axis=0)
    margin = 0.03 * size.max()
    box = " ".join(f"{x:.15g}" for x in (left - margin, -top - margin, *(size + 2 * margin)))
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="{box}"><{element} '
        f'transform="scale(1,-1)" fill="#cfe0f2" stroke="#16324f" stroke-width="{margin / 4:.3g}"/>'
        "</svg>\n"
    )


def svg_outline(vertices: np.ndarray, faces: np.ndarray | None = None) -> str:
    """Return an SVG of a polygon, with y upwards, in the body's units about its box's corner."""
    size = np.ptp(vertices, axis=0)
    flipped = (vertices - [vertices[:, 0].min(), vertices[:, 1].max()]) * [1, -1]
    margin = 0.03 * size.max()
    box = " ".join(f"{number:.9g}" for number in (-margin, -margin, *(size + 2 * margin)))
    points = " ".join(f"{x:.9g},{y:.9g}" for x, y in flipped)
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="{box}"><polygon points="{points}" '
        f'fill="#cfe0f2" stroke="#16324f" stroke-width="{margin / 4:.3g}"/></svg>\n'
    )


_WRITERS = {2: {".csv": _csv, ".svg": svg_outline}, 3: {".obj": _obj, ".stl": _stl, ".ply": _ply}}


def mesh_suffixes(dim: int) -> list[str]:
    """Return the suffixes that a mesh can be written with; a run uses the first."""
    return list(_WRITERS.get(dim, {}))


def write_mesh(path: FilePath, vertices: np.ndarray, faces: np.ndarray) -> None:
    """Write at full precision, in the format that the suffix names."""
    dim, suffix = vertices.shape[1], Path(path).suffix.lower()
    if suffix not in mesh_suffixes(dim):
        raise InputError(
            f"cannot export a {dim}D shape as {path}; use {' or '.join(mesh_suffixes(dim))}"
        )
    with replacing(path) as file:
        file.write(_WRITERS[dim][suffix](vertices, faces).encode())
