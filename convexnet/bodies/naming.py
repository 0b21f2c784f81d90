"""The common name of a shape, where it is that shape within a tolerance."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from convexnet.bodies.description import Description
from convexnet.bodies.strokes import ARC, CURVE, SIDE

POLYTOPE, CURVED = 1e-4, 1e-3
"""The relative departure from the ideal shape that a name allows. An optimum's value changes with
the square of a curved part's error, so that part is known to fewer digits."""
_POLYGONS = {3: "triangle", 4: "quadrilateral", 5: "pentagon", 6: "hexagon", 7: "heptagon"}
_POLYGONS |= {8: "octagon", 9: "nonagon", 10: "decagon", 12: "dodecagon"}
_GOLDEN = (1 + 5**0.5) / 2


def _equal(numbers: np.ndarray | list[float], tolerance: float) -> bool:
    return bool(np.ptp(numbers) <= 2 * tolerance * np.abs(numbers).max())


def name_of_quadric(directions: np.ndarray, heights: np.ndarray) -> str | None:
    """Name a ball or an ellipsoid, by its support function about the centroid."""
    plane = directions.shape[1] == 2
    if _equal(heights, POLYTOPE if plane else CURVED):
        return "disc" if plane else "ball"
    products = (directions[:, :, None] * directions[:, None]).reshape(len(heights), -1)
    products = products / heights[:, None] ** 2
    fitted = products @ np.linalg.lstsq(products, np.ones(len(heights)), rcond=None)[0]
    # Any slight change of a ball is nearly an ellipsoid, so that must explain most of the change.
    if np.abs(fitted - 1).max() / 2 < min(CURVED, np.ptp(heights) / heights.max() / 100):
        return "ellipse" if plane else "ellipsoid"
    return None


def name_of_outline(found: Description) -> str | None:
    sides, arcs, corners = found.of_kind(SIDE), found.of_kind(ARC), found.corners
    size = sum(stroke.length for stroke in found.strokes) / (2 * np.pi)
    if found.of_kind(CURVE) or found.distance > (CURVED if arcs else POLYTOPE) * size:
        return None
    if not arcs:
        return _name_of_polygon(found)
    if not _equal([arc.radius for arc in arcs], CURVED):
        return None
    if len(sides) == len(arcs) and not corners:
        if not _equal([arc.turn for arc in arcs], CURVED):
            return None
        square = _equal([side.length for side in sides], CURVED)
        return {2: "stadium", 4: f"rounded {'square' if square else 'rectangle'}"}.get(len(arcs))
    if sides or len(corners) != len(arcs):
        return None
    if len(arcs) == 2:
        return "lens"
    opposite = np.roll([arc.end for arc in arcs], -(len(arcs) // 2))
    misses = np.abs(opposite - [arc.center for arc in arcs])
    if len(arcs) % 2 and misses.max() < 2 * CURVED * arcs[0].radius:
        regular = _equal([arc.turn for arc in arcs], CURVED)
        return f"{'' if regular else 'irregular '}Reuleaux {_polygon(len(arcs))}"
    return None


def _polygon(count: int) -> str:
    return _POLYGONS.get(count, f"{count}-gon")


def _name_of_polygon(found: Description) -> str | None:
    lengths = np.array([side.length for side in found.strokes])
    even_sides, count = _equal(lengths, POLYTOPE), len(lengths)
    even_angles = np.ptp([side.corner for side in found.strokes]) < 4 * POLYTOPE
    if even_sides and even_angles:
        return {3: "equilateral triangle", 4: "square"}.get(count, f"regular {_polygon(count)}")
    if count == 4 and _equal(lengths[::2], POLYTOPE) and _equal(lengths[1::2], POLYTOPE):
        if even_angles:
            return "rectangle"
        return "rhombus" if even_sides else "parallelogram"
    return "triangle" if count == 3 else None


def name_of_revolution(section: Description) -> str | None:
    """Name a body by its section through the axis, which is upright."""
    name, sides = name_of_outline(section), section.of_kind(SIDE)
    level = [abs(np.sin(side.heading)) < CURVED for side in sides]
    if name in ("square", "rectangle"):
        return "cylinder" if any(level) else None
    if name == "stadium":
        return None if any(level) else "capsule"
    if name == "lens":
        across = section.strokes[0].end - section.strokes[0].start
        return "lens" if abs(across.real) > abs(across.imag) else None
    return "cone" if name in ("triangle", "equilateral triangle") else None


def name_of_polytope(vertices: np.ndarray) -> str | None:
    """Name a regular polytope in three or more dimensions, or a linear image of a simplex or cube.
    The distances between the vertices are compared with the model's."""
    count, dim = vertices.shape
    for name, model in _regular(dim, count):
        if _similar(vertices, model):
            return name
    if count == dim + 1:
        return "tetrahedron" if dim == 3 else "simplex"
    whitened = np.linalg.svd(vertices - vertices.mean(0), full_matrices=False)[0]
    if count == 2**dim and _similar(whitened, _cube(dim)):
        neighbours = np.linalg.norm(whitened - whitened[0], axis=1).argsort()[1 : dim + 1]
        edges = vertices[neighbours] - vertices[0]
        edges /= np.linalg.norm(edges, axis=1, keepdims=True)
        square = np.abs(edges @ edges.T - np.eye(dim)).max() < 4 * POLYTOPE
        return "box" if square else "parallelepiped"
    return None


def group_order(name: str | None, dim: int) -> int | None:
    """Return the number of symmetries of a regular polytope that exists in every dimension."""
    if name in ("cube", "cross-polytope"):
        return int(2**dim * math.factorial(dim))
    return math.factorial(dim + 1) if name == "regular simplex" else None


def _cube(dim: int) -> np.ndarray:
    return np.array(list(itertools.product((-1.0, 1.0), repeat=dim)))


def _regular(dim: int, count: int) -> Iterator[tuple[str, np.ndarray]]:
    def cyclic(a: float, b: float) -> np.ndarray:
        return np.vstack([np.roll(np.c_[np.zeros(4), _cube(2) * [a, b]], n, 1) for n in range(3)])

    if count == dim + 1:
        yield "regular tetrahedron" if dim == 3 else "regular simplex", np.eye(count)
    if count == 2 * dim:
        name = "regular octahedron" if dim == 3 else "cross-polytope"
        yield name, np.vstack([np.eye(dim), -np.eye(dim)])
    if count == 2**dim:
        yield "cube", _cube(dim)
    if (dim, count) == (3, 12):
        yield "regular icosahedron", cyclic(1, _GOLDEN)
    if (dim, count) == (3, 20):
        yield "regular dodecahedron", np.vstack([_cube(3), cyclic(1 / _GOLDEN, _GOLDEN)])


def _similar(points: np.ndarray, model: np.ndarray) -> bool:
    """Tell whether every point has the distances to the others that a vertex of the model has."""
    own = np.sort(np.linalg.norm(points[:, None] - points, axis=2), axis=1)
    ideal = np.sort(np.linalg.norm(model - model[0], axis=1))
    return bool(np.abs(own / own.mean() - ideal / ideal.mean()).max() < 2 * POLYTOPE)
