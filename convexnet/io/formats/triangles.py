"""From the polygons of a mesh file to a cloud with triangles, or to its parts."""

from __future__ import annotations

from functools import partial

import numpy as np

from convexnet.io.found import Cloud, Objects, Reading, taken_together
from convexnet.settings import FilePath

Polygons = list[list[int]] | np.ndarray


def mesh(
    points: np.ndarray,
    polygons: Polygons,
    name: str,
    path: FilePath,
    owners: list[str] | None = None,
) -> Cloud | Objects:
    """Cut each polygon into a fan of triangles. `owners` names the object of each polygon, if the
    file does; else the objects are the connected parts."""
    if not len(polygons):
        return Cloud(points, None, [], f"{len(points)} points, {name}")
    faces, origins = _fans(polygons)
    if faces.min() < 0 or faces.max() >= len(points):
        raise ValueError("a face names a vertex that does not exist")
    if np.isfinite(points).all():
        points, index = np.unique(points, axis=0, return_inverse=True)
        faces = index.ravel()[faces]
    whole = Cloud(points, faces, [], f"{len(points)} vertices and {len(polygons)} faces, {name}")
    if loose := len(points) - len(np.unique(faces)):
        whole.notes.append(f"{path}: {loose} of the vertices belong to no face; they count too")
    if owners and len(set(owners)) > 1:
        numbers = {owner: number for number, owner in enumerate(dict.fromkeys(owners))}
        names, parts = list(numbers), np.array([numbers[owner] for owner in owners])[origins]
    else:
        parts = _connected(faces, len(points))
        names = [f"part{number + 1}" for number in range(parts.max() + 1)]
    if len(names) == 1:
        return whole
    whole.notes.append(taken_together(path, f"the mesh's {len(names)} parts"))

    def part(number: int) -> Cloud:
        used, own = np.unique(faces[parts == number], return_inverse=True)
        return Cloud(points[used], own.reshape(-1, 3), [], f"{len(used)} vertices, {name}")

    def members() -> dict[str, Reading]:
        return {each: partial(part, number) for number, each in enumerate(names)}

    return Objects(lambda: whole, members)


def _fans(polygons: Polygons) -> tuple[np.ndarray, np.ndarray]:
    """Return the triangles (f, 3), and the polygon (f,) that each comes from."""
    if isinstance(polygons, np.ndarray):
        fans = [polygons[:, [0, i, i + 1]] for i in range(1, polygons.shape[1] - 1)]
        return np.vstack(fans).astype(int), np.tile(np.arange(len(polygons)), len(fans))
    rows = np.fromiter(
        ((p[0], p[i], p[i + 1], n) for n, p in enumerate(polygons) for i in range(1, len(p) - 1)),
        np.dtype((int, 4)),
    )
    return rows[:, :3], rows[:, 3]


def _connected(faces: np.ndarray, vertices: int) -> np.ndarray:
    """Number the connected parts from 0, and return that of each triangle."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    ends = faces[:, :2].ravel(), faces[:, 1:].ravel()
    graph = coo_array((np.ones(2 * len(faces), bool), ends), (vertices, vertices))
    labels = connected_components(graph, directed=False)[1]
    return np.unique(labels[faces[:, 0]], return_inverse=True)[1]


def sides_of(faces: np.ndarray) -> np.ndarray:
    """Return the ends (3 f, 2) of the triangles' sides, triangle by triangle."""
    return np.stack([faces, np.roll(faces, 1, 1)], 2).reshape(-1, 2)


def shared_edges(faces: np.ndarray) -> float:
    """Return the share of the triangles' sides that are a side of another one too."""
    ends = np.sort(sides_of(faces), 1)
    counts = np.unique(ends @ [int(faces.max()) + 1, 1], return_counts=True)[1]
    return float(counts[counts > 1].sum() / counts.sum())
