"""Classical problems with known optima, each with the relative gap that counts as reaching it."""

from math import acos, asin, atan, cos, pi, sin, sqrt
from typing import Any, NamedTuple


class Known(NamedTuple):
    """`slack` is how far a value may be beyond this one: rounding, if it is proved and exact."""

    keys: dict[str, Any]
    value: float
    optimum: str
    within: float
    slack: float = 1e-7
    symmetry: str = "auto"

    def gap(self, value: float) -> float:
        """Return the relative distance from the optimum, which is positive for a worse value."""
        return (value - self.value) / abs(self.value) * (1 if "minimize" in self.keys else -1)

    def reached(self, value: float, status: str) -> bool:
        confirmed = status in ("converged", "budget", "stalled")
        return confirmed and -self.slack <= self.gap(value) <= self.within


def least(formula: str, *constraints: str, **keys: int) -> dict[str, Any]:
    return {"minimize": formula, "subject_to": list(constraints), **keys}


def greatest(formula: str, *constraints: str, **keys: int) -> dict[str, Any]:
    return {"maximize": formula, "subject_to": list(constraints), **keys}


BESSEL = 2.404825557695773
POLYTOPE, CURVED = 1e-7, {2: 1e-6, 3: 2e-4}
"""The gaps that the manual claims: for a polytope, and for a curved body by its dimension."""
ARCS = CURVED[2]
MEISSNER = 5e-4, 2e-4
"""A polytope's widths differ by 1e-4, so its value may lie on either side of the optimum."""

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
        ARCS,
    ),
    "two-caps-3": Known(
        least("volume", "inradius >= 1", "diameter >= 4", dim=3),
        5 * pi / 3,
        "ball with two caps",
        ARCS,
    ),
    "meissner": Known(
        least("volume", "width == 1", dim=3),
        pi * (2 / 3 - sqrt(3) / 4 * acos(1 / 3)),
        "Meissner's bodies, conjectured",
        *MEISSNER,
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

_LENS, _GOLDEN = 4 * pi / 27**0.5, (1 + sqrt(5)) / 2

ADDED = {
    "jung": Known(
        greatest("circumradius / diameter"), 1 / sqrt(3), "triangle, and others", POLYTOPE
    ),
    "small-quadrilateral": Known(
        greatest("perimeter", "diameter <= 1", vertices=4),
        2 + sqrt(6) - sqrt(2),
        "a kite",
        POLYTOPE,
    ),
    "reinhardt-6": Known(
        greatest("perimeter / diameter", vertices=6),
        12 * sin(pi / 12),
        "Reinhardt's hexagon",
        POLYTOPE,
    ),
    "widest-5": Known(
        greatest("min_width / diameter", vertices=5), cos(pi / 10), "regular pentagon", POLYTOPE
    ),
    "small-octagon": Known(
        greatest("volume", "diameter <= 1", vertices=8),
        0.726868,
        "not regular; value recalled",
        2e-6,
        2e-6,
    ),
    "lens": Known(
        greatest("volume", f"perimeter <= {_LENS}", "diameter >= 1"),
        2 * pi / 9 - sqrt(3) / 6,
        "lens",
        ARCS,
    ),
    "slice-perimeter": Known(
        greatest("perimeter", "diameter <= 1", "min_width <= 0.5"),
        sqrt(3) + pi / 3,
        "slice of a disc",
        ARCS,
    ),
    "two-caps-perimeter": Known(
        least("perimeter", "diameter >= 2", "min_width >= 1"),
        2 * sqrt(3) + pi / 3,
        "disc with two caps",
        ARCS,
    ),
    "yamanouti": Known(
        least("volume", "min_width >= 0.95", "diameter <= 1"),
        2.85 * (sqrt(0.0975) - 0.95 * acos(0.95)) + pi / 2 * 0.95**2 - sqrt(3) / 2,
        "Yamanouti's set",
        ARCS,
    ),
    "cheeger-set": Known(
        least("perimeter / volume", "inside box(1, 1)"), 2 + sqrt(pi), "rounded square", ARCS
    ),
    "cheeger-width": Known(
        greatest("cheeger * min_width"), 3 + sqrt(pi * sqrt(3)), "equilateral triangle", POLYTOPE
    ),
    "reuleaux-inradius": Known(
        least("inradius", "width == 1"), 1 - 1 / sqrt(3), "Reuleaux triangle", ARCS
    ),
    "szego": Known(greatest("neumann(1) * volume"), pi * 1.8411837813406593**2, "disc", ARCS),
    "neumann-perimeter": Known(
        greatest("neumann(1) * perimeter**2"), 16 * pi**2, "square or triangle, conjectured", ARCS
    ),
    "faber-krahn-4": Known(
        least("dirichlet(1) * volume", vertices=4), 2 * pi**2, "square", POLYTOPE
    ),
    "saint-venant-3": Known(
        greatest("torsion / volume**2", vertices=3), sqrt(3) / 60, "equilateral triangle", POLYTOPE
    ),
    "ppw-triangle": Known(
        greatest("dirichlet(2) / dirichlet(1)", vertices=3), 7 / 3, "equilateral triangle", ARCS
    ),
    "drum-in-box": Known(least("dirichlet(1)", "inside box(2, 1)"), 5 * pi**2 / 4, "the box", ARCS),
    "roundest-5": Known(
        least("perimeter**3 / volume**2", dim=3, facets=5), 162 * sqrt(3), "prism", POLYTOPE
    ),
    "roundest-6-vertices": Known(
        least("perimeter**3 / volume**2", dim=3, vertices=6), 108 * sqrt(3), "octahedron", POLYTOPE
    ),
    "inscribed-7": Known(
        greatest("volume", "inside ball(1)", dim=3, vertices=7),
        5 / 3 * sin(0.4 * pi),
        "bipyramid",
        POLYTOPE,
    ),
    "inscribed-12": Known(
        greatest("volume / circumradius**3", dim=3, vertices=12),
        20 / 3 * _GOLDEN**2 / (_GOLDEN + 2) ** 1.5,
        "icosahedron",
        POLYTOPE,
    ),
    "around-ball-6": Known(
        least("volume", "contains ball(1)", dim=3, facets=6), 8, "cube", POLYTOPE
    ),
    "in-box-3": Known(greatest("mean_width", "inside box(1, 2, 3)", dim=3), 3, "the box", POLYTOPE),
    "slice-width-3": Known(
        greatest("volume", "diameter <= 1", "min_width <= 0.5", dim=3),
        11 * pi / 96,
        "slice of a ball",
        ARCS,
    ),
    "two-caps-mean-3": Known(
        least("mean_width", "inradius >= 1", "diameter >= 4", dim=3),
        2.5,
        "ball with two caps",
        ARCS,
    ),
    "meissner-area": Known(
        least("perimeter", "width == 1", dim=3),
        pi * (2 - sqrt(3) / 2 * acos(1 / 3)),
        "Meissner's bodies, conjectured",
        *MEISSNER,
    ),
    "width-jung-3": Known(
        greatest("circumradius", "width == 1", dim=3),
        sqrt(3 / 8),
        "Meissner's bodies, and others",
        4e-3,
        2e-4,
    ),
    "urysohn-3": Known(greatest("volume / mean_width**3", dim=3), pi / 6, "ball", ARCS),
    "steinhagen-4": Known(
        greatest("min_width / inradius", dim=4), 10 / sqrt(6), "regular simplex", POLYTOPE
    ),
    "mahler-4": Known(
        least("volume * polar_volume", dim=4), 5**5 / 24**2, "simplices, conjectured", POLYTOPE
    ),
    "isodiametric-4": Known(greatest("volume", "diameter <= 1", dim=4), pi**2 / 32, "ball", ARCS),
}
"""These were added later, and the search has changed since they were first run."""

_CHEEGER_CUBE = least("area / volume", "inside box(1, 1, 1)", dim=3)

REFINED = {
    "nonagon": Known(
        greatest("area", "diameter <= 2.2", "inradius <= 1"),
        3.7053413442213907,
        "three sides and six arcs",
        1e-6,
    ),
    "reuleaux-mirror": Known(
        least("area", "width == 1"),
        (pi - sqrt(3)) / 2,
        "Reuleaux triangle",
        1e-6,
        symmetry="mirror_x",
    ),
    "stadium-central": Known(
        greatest("area", "perimeter == 8", "inradius == 1"),
        8 - pi,
        "stadium",
        1e-6,
        symmetry="central",
    ),
    "steklov-diameter": Known(
        greatest("steklov(1) * diameter"), 2.13536, "two corners; value recalled", 1e-5, 1e-3
    ),
    "least-diameter": Known(
        least("diameter", "area == 0.6", "perimeter == pi"),
        1.02163044,
        "a hexagon, the best seen",
        1e-7,
        1e-3,
    ),
    "around-disc-and-box": Known(
        least("perimeter", "contains ball(1)", "contains box(4, 1)"),
        4 * (0.5 + sqrt(3.25) + pi / 2 - atan(1 / 4) - acos(1 / sqrt(4.25))),
        "their hull",
        1e-6,
    ),
    "wulff-cylinder": Known(
        least("boundary_integral(sqrt(nx^2 + ny^2) + abs(nz))^3 / volume^2", dim=3),
        54 * pi,
        "cylinder",
        POLYTOPE,
    ),
    "cheeger-cube": Known(_CHEEGER_CUBE, 5.3612, "rounded cube; extrapolated", CURVED[3], 2e-4),
    "cheeger-cube-symmetric": Known(
        _CHEEGER_CUBE, 5.3612, "rounded cube; extrapolated", CURVED[3], 2e-4, "full_octahedral"
    ),
    "die": Known(
        greatest("volume", "inside box(2, 2, 2)", "inside ball(1.3)", dim=3),
        4 * pi / 3 * 1.3**3 - 2 * pi * 0.3**2 * (3 * 1.3 - 0.3),
        "ball with six flats",
        CURVED[3],
    ),
    "wulff-dice": Known(
        least("boundary_integral(abs(nx) + abs(ny) + abs(nz) + 0.3)^3 / volume^2", dim=3),
        27 * (8 + 24 * 0.3 + 6 * pi * 0.3**2 + 4 * pi / 3 * 0.3**3),
        "cube with round edges",
        CURVED[3],
    ),
    "disc-in-box": Known(
        greatest("volume", "contains cylinder(1, 0)", "inside box(4, 4, 4) at (1, 0, 0)", dim=3),
        64,
        "the box",
        POLYTOPE,
    ),
}
"""Refinement was developed on these."""

_TIPS = "support(0, 0, 0, 0, 1) >= 2", "support(0, 0, 0, 0, -1) >= 2"

REVOLVED = {
    "ball-and-disc": Known(
        least("volume", "contains ball(1)", "contains cylinder(3, 0)", dim=3),
        2 * pi / 3 * (2 + 16 * sqrt(2) / 3),
        "their hull",
        ARCS,
    ),
    "capsule": Known(
        least("boundary_integral(1 + abs(nz))^3 / volume^2", dim=3), 90 * pi, "capsule", ARCS
    ),
    "width-of-revolution": Known(
        least("volume", "width == 1", dim=3),
        pi * (2 / 3 - pi / 6),
        "Reuleaux's triangle, turned",
        ARCS,
        symmetry="revolution",
    ),
    "two-caps-5": Known(
        least("volume", "contains ball(1)", *_TIPS, dim=5),
        pi**2 * (203 / 480 + 27 / 160),
        "ball with two caps",
        ARCS,
        symmetry="revolution",
    ),
    "drum-diameter-4": Known(
        least("dirichlet(1) * diameter^2", dim=4),
        4 * 3.831705970207512**2,
        "ball",
        ARCS,
        symmetry="revolution",
    ),
}
"""Bodies of revolution were developed on these."""

PROBLEMS = TUNED | ADDED | REFINED | REVOLVED
