"""Classical problems with known optima, each with the relative gap that counts as reaching it."""

from math import acos, asin, pi, sqrt
from typing import Any, NamedTuple


class Known(NamedTuple):
    """`slack` is how far a value may be beyond this one: rounding, if it is proved and exact."""

    keys: dict[str, Any]
    value: float
    optimum: str
    within: float
    slack: float = 1e-7


def least(formula: str, *constraints: str, **keys: int) -> dict[str, Any]:
    return {"minimize": formula, "subject_to": list(constraints), **keys}


def greatest(formula: str, *constraints: str, **keys: int) -> dict[str, Any]:
    return {"maximize": formula, "subject_to": list(constraints), **keys}


BESSEL = 2.404825557695773
POLYTOPE, ARCS, CURVED = 1e-7, 1e-5, 3e-3

TUNED = {
    "steinhagen": Known(greatest("min_width / inradius"), 3, "equilateral triangle", POLYTOPE),
    "pal": Known(least("volume", "min_width >= 1"), 1 / sqrt(3), "equilateral triangle", POLYTOPE),
    "kubota-triangle": Known(least("volume / (min_width * diameter)"), 0.5, "triangles", POLYTOPE),
    "isosceles": Known(
        least("volume", "perimeter == 1", "diameter == 0.4"),
        sqrt(0.0015),
        "isosceles triangle",
        POLYTOPE,
    ),
    "mahler-triangle": Known(least("volume * polar_volume"), 27 / 4, "triangles", POLYTOPE),
    "slice-area": Known(
        greatest("volume", "diameter <= 1", "min_width <= 0.5"),
        sqrt(3) / 8 + asin(0.5) / 2,
        "slice of a disc",
        ARCS,
    ),
    "two-caps-area": Known(
        least("volume", "inradius >= 1", "diameter >= 4"),
        2 * sqrt(3) + pi / 3,
        "disc with two caps",
        ARCS,
    ),
    "stadium": Known(
        greatest("volume", "perimeter == 8", "inradius == 1"), 8 - pi, "stadium", ARCS
    ),
    "rounded-box": Known(
        greatest("volume", "inside box(2, 1)", "perimeter <= 5.5"),
        2 - 1 / (16 * (4 - pi)),
        "rounded rectangle",
        ARCS,
    ),
    "reuleaux": Known(least("volume", "width == 1"), (pi - sqrt(3)) / 2, "Reuleaux triangle", ARCS),
    "parini": Known(
        least("dirichlet(1) / cheeger**2"),
        2 * pi**2 / (2 + sqrt(pi)) ** 2,
        "square, conjectured",
        ARCS,
    ),
    "eigenvalue-width": Known(
        greatest("dirichlet(1) * min_width**2"),
        4 * pi**2,
        "equilateral triangle, conjectured",
        ARCS,
    ),
    "torsion-width": Known(
        least("torsion", "min_width >= 1"), sqrt(3) / 180, "equilateral triangle, conjectured", ARCS
    ),
    "eigenvalue-diameter": Known(
        least("dirichlet(1)", "diameter <= 1"), 4 * BESSEL**2, "disc", ARCS
    ),
    "small-hexagon": Known(
        greatest("volume", "diameter <= 1", vertices=6),
        0.674981,
        "Graham's hexagon, to six digits",
        2e-6,
        2e-6,
    ),
    "faber-krahn-5": Known(
        least("dirichlet(1) * volume", facets=5),
        18.91910428607563,
        "regular pentagon, conjectured",
        ARCS,
    ),
    "jung-3": Known(
        greatest("circumradius / diameter", dim=3),
        sqrt(3 / 8),
        "regular tetrahedron, and others",
        POLYTOPE,
    ),
    "steinhagen-3": Known(
        greatest("min_width / inradius", dim=3), 2 * sqrt(3), "regular tetrahedron", POLYTOPE
    ),
    "mahler-simplex": Known(
        least("volume * polar_volume", dim=3), 64 / 9, "tetrahedra, conjectured", POLYTOPE
    ),
    "around-box-3": Known(
        least("perimeter", "contains box(1, 2, 3)", dim=3), 22, "the box", POLYTOPE
    ),
    "heil": Known(
        least("volume", "min_width >= 1", dim=3),
        0.298,
        "Heil's body, conjectured; value recalled",
        3.3e-3,
        0.02,
    ),
    "slice-3": Known(
        greatest("volume", "inradius <= 1", "circumradius <= 2", dim=3),
        22 * pi / 3,
        "slice of a ball",
        CURVED,
    ),
    "two-caps-3": Known(
        least("volume", "inradius >= 1", "diameter >= 4", dim=3),
        5 * pi / 3,
        "ball with two caps",
        CURVED,
    ),
    "meissner": Known(
        least("volume", "width == 1", dim=3),
        pi * (2 / 3 - sqrt(3) / 4 * acos(1 / 3)),
        "Meissner's bodies, conjectured",
        4e-3,
    ),
    "isodiametric-3": Known(greatest("volume", "diameter <= 1", dim=3), pi / 6, "ball", ARCS),
    "ppw-3": Known(
        greatest("dirichlet(2) / dirichlet(1)", dim=3), (4.493409457909064 / pi) ** 2, "ball", ARCS
    ),
    "roundest-12": Known(
        least("perimeter**3 / volume**2", dim=3, facets=12),
        (3 * sqrt(25 + 10 * sqrt(5))) ** 3 / ((15 + 7 * sqrt(5)) / 4) ** 2,
        "dodecahedron",
        POLYTOPE,
    ),
    "inscribed-8": Known(
        greatest("volume", "circumradius <= 1", dim=3, vertices=8),
        sqrt((475 + 29 * sqrt(145)) / 250),
        "not the cube",
        POLYTOPE,
    ),
    "jung-4": Known(
        greatest("circumradius / diameter", dim=4),
        sqrt(2 / 5),
        "regular simplex, and others",
        POLYTOPE,
    ),
}
"""The search was developed on these."""

HELD_OUT: dict[str, Known] = {}
"""These were added afterwards."""
