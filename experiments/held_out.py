"""Problems with closed forms that took no part in developing the search.

Move a problem to `known_optima.py` once code has been changed for its sake.
"""

from math import acos, asin, atan, gamma, pi, sqrt, tan

from experiments.known_optima import Known, greatest, least

PLANE, SPACE = 1e-6, 2e-4
"""The relative gaps that default runs aim for."""
BESSEL_1 = 3.8317059702075125
"""The first positive zero of J₁."""


def wulff(tension: str, volume: float, optimum: str, dim: int = 2) -> Known:
    """Return Wulff's problem, given the volume of the body whose support function is `tension`."""
    keys = least(f"boundary_integral({tension})^{dim} / volume^{dim - 1}", dim=dim)
    return Known(keys, dim**dim * volume, optimum, PLANE if dim == 2 else SPACE)


def slice_area(radius: float, height: float) -> float:
    """Return the area of the part of a disc that is within `height` of a diameter."""
    return 2 * (height * sqrt(radius**2 - height**2) + radius**2 * asin(height / radius))


def hull_volume(radius: float) -> float:
    """Return the volume of the hull of the unit ball and a wider disc: two frusta and two caps."""
    rim = 1 / radius
    height = sqrt(1 - rim**2)
    frustum = pi * height * (radius**2 + radius * rim + rim**2) / 3
    cap = pi * (1 - height) ** 2 * (2 + height) / 3
    return 2 * (frustum + cap)


HELD_OUT = {
    "wulff-cubic": wulff(
        "(abs(nx)^3 + abs(ny)^3)^(1/3)",
        4 * gamma(5 / 3) ** 2 / gamma(7 / 3),
        "ball of the dual norm",
    ),
    "wulff-ellipses": wulff(
        "max(sqrt(4 * nx^2 + ny^2), sqrt(nx^2 + 4 * ny^2))",
        8 * atan(1 / 2) + 6,
        "hull of two ellipses",
    ),
    "around-two-discs": Known(
        least("area", "contains ball(1)", "contains ball(0.5) at (2, 0)"),
        1.5 * sqrt(3.75) + pi - 0.75 * acos(0.25),
        "their hull",
        PLANE,
    ),
    "rounded-slice": Known(
        greatest("area - 0.3 * perimeter", "inside ball(1)", "inside box(4, 1.2)"),
        slice_area(0.7, 0.3) - pi * 0.3**2,
        "slice of a disc, rounded",
        PLANE,
    ),
    "reuleaux-pentagon": Known(
        least("area", "width == 1"),
        (pi - 5 * tan(pi / 10)) / 2,
        "Reuleaux pentagon",
        PLANE,
        symmetry="cyclic5",
    ),
    "drum-in-half-disc": Known(
        least("dirichlet(1)", "inside ball(1)", "inside box(4, 2) at (0, 1)"),
        BESSEL_1**2,
        "the half-disc",
        PLANE,
    ),
    "wulff-double-cone": wulff("max(sqrt(nx^2 + ny^2), abs(nz))", 2 * pi / 3, "double cone", dim=3),
    "wulff-capsule": wulff("1 + abs(nz)", 10 * pi / 3, "capsule", dim=3),
    "in-ball-and-cylinder": Known(
        greatest("volume", "inside ball(1)", "inside cylinder(0.8, 4)", dim=3),
        4 * pi / 3 * (1 - (1 - 0.8**2) ** 1.5),
        "their intersection",
        SPACE,
    ),
    "around-ball-and-disc": Known(
        least("volume", "contains ball(1)", "contains cylinder(2, 0)", dim=3),
        hull_volume(2),
        "their hull",
        SPACE,
    ),
}
