"""Small dense linear and quadratic programmes, by PIQP's interior-point method."""

from typing import NamedTuple

import numpy as np

from convexnet.errors import Inadmissible


class Programme(NamedTuple):
    """The solution, and the multiplier of each row. Where they are not unique, both are central."""

    x: np.ndarray
    multipliers: np.ndarray


def programme(
    curvature: np.ndarray,
    cost: np.ndarray,
    rows: np.ndarray,
    least: np.ndarray,
    bounds: tuple[np.ndarray | None, np.ndarray | None] = (None, None),
    tolerance: float = 1e-14,
) -> Programme:
    """Minimise ½ x · curvature x + cost · x where rows x ≥ least. The numbers should be near 1."""
    import piqp

    solver = piqp.DenseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_duality_gap_abs = tolerance
    settings.eps_rel = settings.eps_duality_gap_rel = tolerance
    # Rounding may keep it from these tolerances, and it has then long been as close as it gets.
    settings.max_iter = 50
    solver.setup(
        np.asfortranarray(curvature),
        cost,
        None,
        None,
        np.asfortranarray(rows),
        least,
        None,
        *bounds,
    )
    solver.solve()
    found = Programme(np.array(solver.result.x), np.array(solver.result.z_l))
    if not np.isfinite(found.x).all() or not found.multipliers.sum() > 0:
        raise Inadmissible("a linear or quadratic programme has no solution")
    return found
