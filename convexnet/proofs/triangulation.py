"""A Delaunay mesh of a polygon, in integers, so that nodes on a side lie exactly on it."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from convexnet.proofs.verifier import Point, dot, minus, normal

Edge = tuple[int, int]
PLACES = 40
"""The nodes have this many more decimals than the vertices, so a side can be halved that often."""
_LONGEST = 30.0
"""A polygon whose ratio of length to thickness exceeds this gets stretched triangles."""


def _metric(polygon: list[Point]) -> list[list[int]]:
    """Return an integer inner product in which the polygon's aspect ratio is at most `_LONGEST`."""
    points = (np.array(polygon, object) - polygon[0]).astype(float)
    _, (long, short), (along, across) = np.linalg.svd(points - points.mean(0), full_matrices=False)
    scaled = [min(_LONGEST * short / long, 1.0) * along, across]
    rows = [[round(2**60 * x) for x in row] for row in scaled]
    return [[sum(row[i] * row[j] for row in rows) for j in range(2)] for i in range(2)]


class Triangulation:
    """A Delaunay triangulation of a convex polygon, which can be refined locally. `apex` gives the
    third node of the triangle to the left of each directed edge."""

    def __init__(self, polygon: list[Point]) -> None:
        self.nodes = [(x * 10**PLACES, y * 10**PLACES) for x, y in polygon]
        self.metric = _metric(polygon)
        self.apex: dict[Edge, int] = {}
        ring = list(range(len(polygon)))
        while len(ring) > 2:
            # Cut off every second corner; of a quadrilateral, only one.
            stop = len(ring) - 1 if len(ring) == 4 or len(ring) % 2 else len(ring)
            for i in range(1, stop, 2):
                self._add(ring[i - 1], ring[i], ring[(i + 1) % len(ring)])
            ring = [0, *ring[2:]] if len(ring) == 4 else ring[::2]
        self._flip(list(self.apex))

    @property
    def triangles(self) -> list[tuple[int, int, int]]:
        return [(a, b, c) for (a, b), c in self.apex.items() if a < min(b, c)]

    @property
    def boundary(self) -> list[Edge]:
        return [(a, b) for a, b in self.apex if (b, a) not in self.apex]

    def refine(self, triangles: Iterable[tuple[int, int, int]]) -> None:
        """Rivara's method: until a triangle is gone, follow longest edges from it to one that is
        the longest on both sides, and halve that. This keeps the angles from becoming small."""
        for a, b, c in triangles:
            while self.apex.get((a, b)) == c:
                edge = self._longest((a, b))
                while edge[::-1] in self.apex and self._longest(edge[::-1]) != edge[::-1]:
                    edge = self._longest(edge[::-1])
                if not self._halve(*edge):
                    break

    def _longest(self, edge: Edge) -> Edge:
        def length(edge: Edge) -> tuple[int, list[int]]:
            side = minus(self.nodes[edge[0]], self.nodes[edge[1]])
            return self._inner(side, side), sorted(edge)

        (a, b), c = edge, self.apex[edge]
        return max((a, b), (b, c), (c, a), key=length)

    def _halve(self, a: int, b: int) -> bool:
        """Bisect an edge and its triangles; return False if its midpoint is no integer point."""
        x, y = (p + q for p, q in zip(self.nodes[a], self.nodes[b], strict=True))
        if x % 2 or y % 2:
            return False
        middle, around = len(self.nodes), []
        self.nodes.append((x // 2, y // 2))
        for p, q in ((a, b), (b, a)):
            if (r := self.apex.pop((p, q), None)) is not None:
                self._add(p, middle, r)
                self._add(middle, q, r)
                around += [(r, p), (q, r)]
        self._flip(around)
        return True

    def _add(self, a: int, b: int, c: int) -> None:
        self.apex.update({(a, b): c, (b, c): a, (c, a): b})

    def _flip(self, edges: list[Edge]) -> None:
        """Lawson's method: swap each diagonal whose opposite angles add up to more than π."""
        while edges:
            a, b = edges.pop()
            c, d = self.apex.get((a, b)), self.apex.get((b, a))
            if c is None or d is None:
                continue
            (cos1, sin1), (cos2, sin2) = self._angle(c, a, b), self._angle(d, b, a)
            if sin1 * cos2 + cos1 * sin2 < 0:
                del self.apex[a, b], self.apex[b, a]
                self._add(c, a, d)
                self._add(d, b, c)
                edges += [(c, a), (a, d), (d, b), (b, c)]

    def _angle(self, corner: int, a: int, b: int) -> tuple[int, int]:
        """Return the cosine and sine of the angle at `corner`, each times a positive number."""
        o, p, q = (self.nodes[i] for i in (corner, a, b))
        return self._inner(minus(p, o), minus(q, o)), dot(normal(p, o), minus(q, o))

    def _inner(self, u: Point, v: Point) -> int:
        return u[0] * dot(self.metric[0], v) + u[1] * dot(self.metric[1], v)
