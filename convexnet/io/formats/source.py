"""What a reader gets, and what it gives."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from convexnet.errors import InputError
from convexnet.io.text import decode, split_lines
from convexnet.settings import FilePath


class Cloud(NamedTuple):
    """Points (n, d), the triangles (f, 3) between them if the file has any, remarks, and what they
    are in words."""

    points: np.ndarray
    faces: np.ndarray | None
    notes: list[str]
    what: str = ""


@dataclass
class Source:
    """A file's content. `suffix` is that of the file inside, if it was compressed."""

    path: FilePath
    content: bytes
    suffix: str
    decimal: str | None = None

    @cached_property
    def lines(self) -> list[str]:
        return split_lines(decode(self.content, self.path))

    @cached_property
    def head(self) -> str:
        """The text that it begins with; empty if it is binary."""
        try:
            return decode(self.content[:20_000], self.path).lstrip()
        except InputError:
            return ""

    def damaged(self, name: str) -> InputError:
        return InputError(f"{self.path} is damaged, cut short or no {name} file; export it again")


def mesh(points: np.ndarray, polygons: list[list[int]] | np.ndarray, name: str) -> Cloud:
    """Return the cloud of a mesh, with each polygon cut into a fan of triangles."""
    if not len(polygons):
        return Cloud(points, None, [], f"{len(points)} points, {name}")
    if isinstance(polygons, np.ndarray):
        fans = [polygons[:, [0, i, i + 1]] for i in range(1, polygons.shape[1] - 1)]
        faces = np.vstack(fans).astype(int)
    else:
        faces = np.array(
            [(p[0], p[i], p[i + 1]) for p in polygons for i in range(1, len(p) - 1)], int
        )
    if faces.min() < 0 or faces.max() >= len(points):
        raise ValueError("a face names a vertex that does not exist")
    if np.isfinite(points).all():
        points, index = np.unique(points, axis=0, return_inverse=True)
        faces = index.ravel()[faces]
    return Cloud(points, faces, [], f"{len(points)} vertices and {len(polygons)} faces, {name}")


def sides_of(faces: np.ndarray) -> np.ndarray:
    """Return the ends (3 f, 2) of the triangles' sides, triangle by triangle."""
    return np.stack([faces, np.roll(faces, 1, 1)], 2).reshape(-1, 2)


def shared_edges(faces: np.ndarray) -> float:
    """Return the share of the triangles' sides that are a side of another one too."""
    ends = np.sort(sides_of(faces), 1)
    counts = np.unique(ends @ [int(faces.max()) + 1, 1], return_counts=True)[1]
    return float(counts[counts > 1].sum() / counts.sum())
