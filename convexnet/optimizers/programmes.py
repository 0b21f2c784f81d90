"""Linear and quadratic programmes, by PIQP's interior-point method or by pivoting."""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from convexnet.errors import Inadmissible

_ACCEPTED = 1e-6
"""The residuals up to which a programme counts as solved, if PIQP misses its own tolerance."""
_ACCEPTED_SPARSE = 1e-4
"""The residuals up to which a large sparse programme counts as solved, if PIQP misses its own
tolerance."""
_QUICK_PIVOTS, _MOST_PIVOTS = 3, 25
"""The rounds of `pivoted` before non-negative least squares take over, and its limit on all
rounds."""
_RIDGE = 1e-13
"""Relative to its diagonal, this is added to the Gram matrix of rows that may be dependent."""
_SLACK = 1e-7
"""A row's violation, relative to the solution, or a negative multiplier counts as rounding if it is
smaller than this."""


class Programme(NamedTuple):
    """The solution, and the multiplier of each row. Where they are not unique, both are central."""

    x: np.ndarray
    multipliers: np.ndarray


def programme(
    hessian: np.ndarray,
    cost: np.ndarray,
    rows: np.ndarray,
    least: np.ndarray,
    bounds: tuple[np.ndarray | None, np.ndarray | None] = (None, None),
    tolerance: float = 1e-14,
) -> Programme:
    """Minimise ½ x · hessian x + cost · x where rows x ≥ least. The entries should be near 1."""
    import piqp

    solver = piqp.DenseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_duality_gap_abs = tolerance
    settings.eps_rel = settings.eps_duality_gap_rel = tolerance
    # Rounding may keep it from these tolerances, and it has then long been as close as it gets.
    settings.max_iter = 50
    solver.setup(
        np.asfortranarray(hessian),
        cost,
        None,
        None,
        np.asfortranarray(rows),
        least,
        None,
        *bounds,
    )
    solved, info = solver.solve() == piqp.PIQP_SOLVED, solver.result.info
    residuals = info.primal_res, info.dual_res, info.duality_gap
    if not (solved or all(abs(residual) < _ACCEPTED for residual in residuals)):
        raise Inadmissible("a linear or quadratic programme was not solved")
    return Programme(np.array(solver.result.x), np.array(solver.result.z_l))


def sparse_programme(
    hessian: Any,
    cost: np.ndarray,
    equations: np.ndarray | None,
    rows: Any,
    most: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    tolerance: float,
    gap: float,
) -> Programme:
    """Minimise ½ x · hessian x + cost · x where equations x = 0 and rows x ≤ most, to a
    `tolerance` on the residuals and to a duality `gap`."""
    import piqp
    from scipy import sparse

    rows.data[np.abs(rows.data) < 1e-11] = 0
    rows.eliminate_zeros()
    # A symmetry repeats rows, which slows the method. Equal rows have equal random projections.
    fingerprints = rows @ np.random.default_rng(0).standard_normal(rows.shape[1]) + 0.7 * most
    single = np.unique(fingerprints.round(10), return_index=True)[1]
    hessian = sparse.csc_matrix(hessian)
    hessian.sum_duplicates()
    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_rel = settings.eps_duality_gap_rel = tolerance
    settings.eps_duality_gap_abs = gap
    settings.max_iter = 60
    # The cost grows with the programme. Left unscaled, it can pass for a proof of infeasibility.
    settings.preconditioner_scale_cost = True
    zeros = None if equations is None else np.zeros(len(equations))
    equations = None if equations is None else sparse.csc_matrix(equations)
    matrix = sparse.csc_matrix(rows[single])
    solver.setup(hessian, cost, equations, zeros, matrix, None, most[single], *bounds)
    solved, info = solver.solve() == piqp.PIQP_SOLVED, solver.result.info
    # The caller tries the step and compares, so a rough solution is of use too.
    if not (
        solved
        or info.primal_res < _ACCEPTED_SPARSE
        and info.duality_gap < _ACCEPTED_SPARSE * np.abs(cost).max()
    ):
        raise Inadmissible("a quadratic programme was not solved")
    multipliers = np.zeros(len(most))
    multipliers[single] = solver.result.z_u
    return Programme(np.array(solver.result.x), multipliers)


def pivoted(
    inverse: np.ndarray, free: np.ndarray, rows: Any, most: np.ndarray, guess: np.ndarray
) -> tuple[np.ndarray, Any, np.ndarray, np.ndarray]:
    """Minimise ½ (x − free) · inverse⁻¹ (x − free) where rows x ≤ most. Return the indices of the
    active rows, those rows, their multipliers, and x. The rows may be sparse.

    The rows of the `guess` are taken as equations. Those with a negative multiplier leave, violated
    ones join, and so on. If that does not settle at once, non-negative least squares take over.
    """
    from scipy.linalg.lapack import dpotrf, dpotrs, dtrtrs
    from scipy.optimize import nnls

    active = guess
    for attempt in range(_MOST_PIVOTS):
        chosen = rows[active]
        images = chosen @ inverse
        gram, excess = chosen @ images.T, chosen @ free - most[active]
        gram.flat[:: len(gram) + 1] *= 1 + _RIDGE
        factor, failed = dpotrf(gram)
        if failed or not len(active):
            break
        multipliers = dpotrs(factor, excess)[0]
        if attempt >= _QUICK_PIVOTS and multipliers.min() < 0:
            with contextlib.suppress(RuntimeError):
                multipliers = nnls(factor, dtrtrs(factor, excess, trans=1)[0])[0]
            kept = np.flatnonzero(multipliers > 0)
            active, multipliers, images = active[kept], multipliers[kept], images[kept]
            chosen, factor = chosen[kept], dpotrf(gram[np.ix_(kept, kept)])[0]
        # One step of iterative refinement takes out the ridge, and most of the rounding.
        x = free - multipliers @ images
        correction = dpotrs(factor, chosen @ x - most[active])[0]
        multipliers, x = multipliers + correction, x - correction @ images
        gaps = rows @ x - most
        joining = gaps > _SLACK * np.abs(x).max() + 1e-15
        joining[active] = False
        count, staying = np.count_nonzero(joining), multipliers > -_SLACK
        if not count and (staying.all() or attempt >= _QUICK_PIVOTS):
            return active, chosen, np.maximum(multipliers, 0), x
        if count > len(x) / 2:
            joining &= gaps >= np.sort(gaps[joining])[-(len(x) // 2)]
        joining[active[staying]] = True
        active = np.flatnonzero(joining)
    raise Inadmissible("a quadratic programme was not solved")
