"""The matrices on a polytope's cones: sums of Kronecker products, on the host."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from convexnet.quadrature.rule import array
from convexnet.solvers.conditions import Condition
from convexnet.solvers.cones.bases import Radial, radial, reference
from convexnet.solvers.cones.elements import bernstein, numbering
from convexnet.solvers.iterative import Need, conjugate_gradients, lowest_modes
from convexnet.solvers.sparse import factored, on_rows

Terms = list[tuple[np.ndarray, Any]]
"""Pairs of a dense matrix in r and a sparse one on the boundary."""
Inverse = Callable[[np.ndarray], np.ndarray]

_MOST_ENTRIES = 8e5
"""A matrix of up to so many entries is factored as a whole."""
_MOST_COLUMNS = 12
"""In the plane that limit grows with the number of eigenvalues, up to this factor."""
_MOST_DENSE, _DENSE = 1500, 0.1
"""A matrix of at most so many unknowns, with more than this share of nonzero entries, is factored
as a dense one."""


class ConeSystem:
    """The stiffness and mass matrices of a `ConeSpace`, with their solves. `sizes` (2, f) are the
    measures of the cones and of their bases, up to factors."""

    def __init__(
        self,
        simplices: np.ndarray,
        degree: int,
        along: Radial,
        metric: Tensor,
        sizes: Tensor,
        length: float,
    ) -> None:
        from scipy import sparse

        self.simplices, self.degree, self.along, self.like = simplices, degree, along, sizes
        self.numbers = numbering(simplices, degree)
        products, local = reference(simplices.shape[1], degree)[3], array(metric)
        rows, columns = np.broadcast_arrays(self.numbers[:, :, None], self.numbers[:, None])

        def boundary(factors: np.ndarray, tables: np.ndarray) -> Any:
            entries = factors.reshape(len(local), -1) @ tables.reshape(-1, rows[0].size)
            return sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())))

        value, slope, ratio = along.tables(along.radii) * along.shells**0.5
        mixed = slope @ ratio.T, boundary(local[:, 0], products[0, 1:])
        self.stiffness: Terms = [
            (slope @ slope.T, boundary(local[:, 0, 0], products[0, :1])),
            (ratio @ ratio.T, boundary(local, products[1:, 1:])),
            mixed,
            (mixed[0].T, mixed[1].T.tocsr()),
        ]
        self.mass: Terms = [(value @ value.T, boundary(array(sizes[0]), products[0, :1]))]
        self._bases, self.length = lambda: boundary(array(sizes[1]), products[0, :1]), length
        self.shape = along.size, mixed[1].shape[0]
        # Neumann's constant needs a shift, of about the first other eigenvalue.
        self.shift = 0.0 if along.dirichlet else length**-2

    def inverse(self, columns: int = 1) -> Inverse:
        """Return the inverse of the shifted stiffness matrix, or a preconditioner for it. Where the
        matrix is too large to factor, add two approximate inverses. One leaves out the mixed terms,
        which overrates what varies slowly along a long body; the other is exact at a low degree,
        and so takes care of that. The inverse will be applied to so many `columns` at a time."""
        terms = [*self.stiffness, (self.shift * self.mass[0][0], self.mass[0][1])]
        most = _MOST_ENTRIES
        if self.simplices.shape[1] == 2:
            # A polygon's matrix is banded, so a larger factor pays for itself on many columns.
            most *= min(columns, _MOST_COLUMNS)
        if np.count_nonzero(terms[0][0]) * terms[0][1].nnz < most:
            return factored_whole(terms)
        split, coarse = self._split(), self._coarse(terms)
        return lambda x: split(x) + coarse(x)

    def _split(self) -> Inverse:
        """Return the inverse of the system without its mixed terms. That falls apart into one
        system for each radial mode."""
        from scipy.linalg import eigh

        (outward, first), (around, second) = self.stiffness[:2]
        levels, turn = eigh(around, outward + (4 if self.shift else 0) * self.mass[0][0])
        solves = [factored(first + level * second) for level in levels]

        def inverse(x: np.ndarray) -> np.ndarray:
            modes = (turn.T @ x.reshape(len(turn), -1)).reshape(*self.shape, -1)
            modes = np.stack([solve(mode) for solve, mode in zip(solves, modes, strict=True)])
            return (turn @ modes.reshape(len(turn), -1)).reshape(x.shape)

        return inverse

    def _coarse(self, terms: Terms) -> Inverse:
        """Return the coarse correction: an exact solve in the subspace of a lower degree."""
        from scipy import sparse

        dim, along = self.simplices.shape[1], self.along
        per_entry = len(self.simplices) * (len(along.breaks) - 1) / _MOST_ENTRIES
        fitting = [
            n for n in range(self.degree) if per_entry * (n + 1) ** (2 * dim) < 4 * (dim - 1) ** 2
        ]
        degree = max([1, *fitting])
        mixtures, _, tables, _ = reference(dim, self.degree)
        raised = np.linalg.lstsq(tables[0], bernstein(mixtures, degree))[0]
        cells, places = np.divmod(np.unique(self.numbers, return_index=True)[1], len(raised))
        columns = numbering(self.simplices, degree)[cells]
        rows = np.repeat(np.arange(len(cells)), columns.shape[1])
        across = sparse.csr_array((raised[places].round(12).ravel(), (rows, columns.ravel())))
        across.eliminate_zeros()
        lower = radial(dim, along.breaks, min(degree + 1, along.degree), along.dirichlet)
        outward = np.linalg.lstsq(along.tables(along.radii)[0].T, lower.tables(along.radii)[0].T)[0]
        outward = outward.round(12)
        solve = factored_whole([(outward.T @ a @ outward, across.T @ b @ across) for a, b in terms])
        down, up = [(outward.T, across.T.tocsr())], [(outward, across)]
        return lambda x: kronecker_sum(up, solve(kronecker_sum(down, x)))

    def solve(self, load: Tensor) -> Tensor:
        stiffness = on_rows(functools.partial(kronecker_sum, self.stiffness))
        inverse = on_rows(self.inverse())
        return conjugate_gradients(stiffness, inverse, load.cpu().double(), None).to(self.like)

    def eigenvectors(self, count: int, condition: Condition, need: Need) -> Tensor:
        rim = np.diag(np.arange(self.shape[0]) == self.shape[0] - 1).astype(float)
        forms = self.stiffness, self.mass, [(rim, self._bases())] if condition.traced else []
        stiffness, mass, trace = (
            on_rows(functools.partial(kronecker_sum, terms)) for terms in forms
        )
        like = torch.zeros(self.shape[0] * self.shape[1], dtype=torch.float64, device="cpu")
        pencil = condition.pencil(stiffness, mass, trace, self.length)
        modes = lowest_modes(*pencil, on_rows(self.inverse(count)), like, count, need)
        return modes[:count].to(self.like)


def factored_whole(terms: Terms) -> Inverse:
    """Factor the sum, with the radial index running fastest, so that it comes in dense blocks."""
    from scipy import linalg, sparse

    pattern = sum(abs(b) for _, b in terms).tocsr().tocoo()  # type: ignore[union-attr]
    (inner, _), (outer, _), places = terms[0][0].shape, pattern.shape, (pattern.row, pattern.col)
    size, small = inner * outer, inner * outer <= _MOST_DENSE
    entries = np.column_stack([(b.toarray() if small else b.tocsr())[places] for _, b in terms])
    blocks = (entries @ np.array([a.ravel() for a, _ in terms])).reshape(-1, inner, inner)
    if small and (np.count_nonzero(blocks) > _DENSE * size**2 or size < _MOST_DENSE // 5):
        whole = np.zeros((outer, inner, outer, inner))
        whole[pattern.row, :, pattern.col] = blocks
        factor, failed = linalg.lapack.dpotrf(whole.reshape(size, size).T, True, False, True)
        if failed:
            raise torch.linalg.LinAlgError("the matrix is not positive definite")
        solve: Inverse = functools.partial(linalg.cho_solve, (factor, True), check_finite=False)
    else:
        starts = np.searchsorted(pattern.row, np.arange(outer + 1))
        matrix = sparse.bsr_array((blocks, pattern.col, starts), (size, size)).tocsr()
        matrix.eliminate_zeros()
        solve = factored(matrix.T)

    def inverse(x: np.ndarray) -> np.ndarray:
        solved = solve(x.reshape(inner, outer, -1).swapaxes(0, 1).reshape(size, -1))
        return solved.reshape(outer, inner, -1).swapaxes(0, 1).reshape(x.shape)

    return inverse


def kronecker_sum(terms: Terms, columns: np.ndarray) -> np.ndarray:
    """Apply the sum of the terms' Kronecker products to the columns."""
    grid = columns.T.reshape(columns.shape[1], terms[0][0].shape[1], -1)
    total = sum(b @ np.ascontiguousarray((a @ grid).reshape(-1, b.shape[1]).T) for a, b in terms)
    return np.transpose(total).reshape(len(grid), -1).T
