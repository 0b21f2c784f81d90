"""The trial functions of a certificate, by adaptive finite elements in floating point.

Nothing here has to be trusted: a mistake can only make a bound weak, or a proof fail.
"""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from convexnet.proofs.rounding import Rounded
from convexnet.proofs.triangulation import PLACES, Triangulation
from convexnet.quadrature.rule import simplex_rule
from convexnet.solvers.cones.elements import bernstein, derivatives, numbering
from convexnet.solvers.sparse import factored

_DEGREE = 5
_TOLERANCE = 1e-7
"""Refinement ends once one degree less would lose at most this share of each function's energy. The
error itself is smaller."""
_MOST_TRIANGLES = 6000
"""With 50 functions, the certificate of a mesh of this size takes a minute and 60 MB."""
_BULK = 0.9
"""The triangles that hold this share of the error are refined."""
_GUARDS = 3
"""This many further modes are computed, so that no copy of a multiple eigenvalue is skipped."""
_LARGEST = 1e9
"""Each function is scaled so that its largest coefficient is this, and then rounded to integers.
The rounding error enters the bounds squared."""


class _Elements:
    """The continuous piecewise polynomials of a degree on a mesh that vanish on its boundary."""

    def __init__(self, triangles: np.ndarray, edges: np.ndarray, outer: np.ndarray, degree: int):
        mixtures, weights = simplex_rule(3, _DEGREE + 1)
        weights = weights / weights.sum() / 2
        self.values, slopes = bernstein(mixtures, degree), derivatives(mixtures, degree)
        twice = np.abs(np.linalg.det(edges))[:, None, None]
        duals = np.linalg.inv(edges)
        products = np.einsum("n,snm,tnk->stmk", weights, slopes, slopes)
        self.stiffness = np.tensordot(twice * duals.mT @ duals, products, 2)
        self.mass = twice * (self.values.T * weights @ self.values)
        self.numbers = numbering(triangles, degree)
        self.free = np.ones(self.numbers.max() + 1, bool)
        monomials = list(itertools.combinations_with_replacement(range(3), degree))
        for corner in range(3):
            along = [corner not in monomial for monomial in monomials]
            self.free[self.numbers[outer[:, corner]][:, along]] = False

    def matrix(self, local: np.ndarray) -> Any:
        """Assemble element matrices into a sparse matrix on the free degrees of freedom."""
        rows, columns = np.broadcast_arrays(self.numbers[:, :, None], self.numbers[:, None])
        whole = sparse.csr_array((local.ravel(), (rows.ravel(), columns.ravel())))
        return whole[self.free][:, self.free]

    def vectors(self, local: np.ndarray) -> np.ndarray:
        """Assemble element vectors into columns on the free degrees of freedom."""
        whole = np.zeros((len(self.free), local.shape[2]))
        np.add.at(whole, self.numbers, local)
        return whole[self.free]

    def local(self, vectors: np.ndarray) -> np.ndarray:
        """Return each triangle's coefficients, from columns on the free degrees of freedom."""
        whole = np.zeros((len(self.free), vectors.shape[1]))
        whole[self.free] = vectors
        return whole[self.numbers]


def trial_functions(polygon: Rounded, modes: int, torsion: bool) -> dict[str, Any]:
    """Return a certificate's `mesh`: the first eigenfunctions, and then the torsion function."""
    mesh, width = Triangulation(polygon.points), _width(polygon)
    while len(mesh.triangles) < 4 * (modes + _GUARDS):
        mesh.refine(mesh.triangles)
    while True:
        triangles = mesh.triangles
        functions, errors = _solved(mesh, width * 10**PLACES, modes, torsion)
        room = (_MOST_TRIANGLES - len(triangles)) // 4
        if errors.sum(0).max() < _TOLERANCE or room < _MOST_TRIANGLES // 40:
            break
        order = np.argsort(-errors.sum(1), kind="stable")
        count = np.searchsorted(errors.sum(1)[order].cumsum(), _BULK * errors.sum()) + 1
        mesh.refine(triangles[i] for i in order[: min(count, room)])
        if len(mesh.triangles) == len(triangles):
            break
    # Bernstein's polynomials are the certificate's monomials times multinomial coefficients.
    factors = [
        math.factorial(_DEGREE) // math.prod(math.factorial(m.count(i)) for i in range(3))
        for m in itertools.combinations_with_replacement(range(3), _DEGREE)
    ]
    whole = np.rint(_LARGEST * functions / np.abs(functions).max((0, 1))).astype(np.int64)
    return {
        "nodes": Rounded(list(mesh.nodes), polygon.places + PLACES, None).exact(),
        "triangles": triangles,
        "degree": _DEGREE,
        "functions": (whole * np.array(factors)[:, None]).tolist(),
    }


def _width(polygon: Rounded) -> float:
    """Return the polygon's least width, in its integer coordinates."""
    points = (np.array(polygon.points, object) - polygon.points[0]).astype(float)
    normals = (np.roll(points, 1, 0) - points) @ [[0, 1], [-1, 0]]
    return float((np.ptp(points @ normals.T, axis=0) / np.linalg.norm(normals, axis=1)).min())


def _solved(
    mesh: Triangulation, width: float, modes: int, torsion: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the functions' coefficients (t, m, k), and the share (t, k) of each one's energy that
    a lower degree misses on each triangle. Lengths are in units of the polygon's least width."""
    triangles, boundary = np.array(mesh.triangles), set(mesh.boundary)
    corners = np.array(mesh.nodes, object)[triangles]
    edges = (corners[:, 1:] - corners[:, :1]).astype(float) / width
    outer = np.array([[e in boundary for e in ((b, c), (c, a), (a, b))] for a, b, c in triangles])
    fine, coarse = (_Elements(triangles, edges, outer, p) for p in (_DEGREE, _DEGREE - 1))
    stiffness, mass, found = fine.matrix(fine.stiffness), fine.matrix(fine.mass), []
    if modes:
        # All eigenvalues lie above the strip's π², and those of a long polygon crowd there.
        shift, size = np.pi**2, mass.shape[0]
        inverse = LinearOperator(mass.shape, factored(stiffness - shift * mass), dtype=float)
        start = np.random.default_rng(0).standard_normal(size)
        values, vectors = eigsh(
            stiffness, modes + _GUARDS, mass, shift, v0=start, tol=1e-9, OPinv=inverse
        )
        found.append(vectors[:, np.argsort(values)[:modes]])
    if torsion:
        found.append(factored(stiffness)(fine.vectors(fine.mass.sum(2, keepdims=True))))
    functions = fine.local(np.hstack(found))
    raised, pulls = np.linalg.lstsq(fine.values, coarse.values)[0], fine.stiffness @ functions
    nearest = factored(coarse.matrix(coarse.stiffness))(coarse.vectors(raised.T @ pulls))
    rest = functions - raised @ coarse.local(nearest)
    return functions, (rest * (fine.stiffness @ rest)).sum(1) / (functions * pulls).sum((0, 1))
