"""The largest ellipsoid inside a polytope (John's), and the smallest around it (Löwner's).

Both maximise log det S over a symmetric matrix S and a vector t, where for each row (a, b)

    |S a + β t| + γ a · t ≤ b.

John's is t + S · ball, with the planes as rows, β = 0 and γ = 1. Löwner's is {x : |S x + t| ≤ 1},
with the corners as rows, b = β = 1 and γ = 0. A primal–dual interior-point method solves this on
the host. One more Newton step, in which only the rows carry a graph, gives the derivatives.
"""

from __future__ import annotations

import functools

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.derived.polyhedron import Polyhedron
from convexnet.errors import Inadmissible
from convexnet.quadrature.rule import array

_GAP, _ITERATIONS = 1e-13, 60
"""The tolerance on the duality gap and the infeasibility, and the limit on the iterations."""
_REGULARISATION = 1e-12
"""A dual regularisation: each constraint is relaxed by this times the change of its multiplier, so
that no matrix is singular."""
_STIFFEST = 1e8
"""The largest ratio of a multiplier to its slack that the derivatives use, which keeps their
equations well conditioned."""


def john(polyhedron: Polyhedron) -> tuple[Tensor, Tensor]:
    """Return the centre c and the matrix A of the largest ellipsoid c + A · ball inside the
    polytope."""
    middle, frame = _round_frame(polyhedron)
    normals, offsets = polyhedron.planes
    matrix, shift = _solved((normals @ frame) / (offsets - normals @ middle)[:, None], False)
    return middle + frame @ shift, frame @ matrix


def loewner(polyhedron: Polyhedron) -> tuple[Tensor, Tensor]:
    """Return the centre c and the matrix A of the smallest ellipsoid c + A · ball around the
    polytope."""
    middle, frame = _round_frame(polyhedron)
    matrix, shift = _solved((polyhedron.corners - middle) @ torch.linalg.inv(frame).mT, True)
    axes = frame @ torch.linalg.inv(matrix)
    return middle - axes @ shift, axes


def _round_frame(polyhedron: Polyhedron) -> tuple[Tensor, Tensor]:
    """Return the mean of the vertices, and the square root of their covariance."""
    corners = array(polyhedron.corners)
    values, axes = np.linalg.eigh(np.atleast_2d(np.cov(corners.T)))
    tensor = polyhedron.corners.new_tensor
    return tensor(corners.mean(0)), tensor(axes * np.sqrt(values) @ axes.T)


@functools.cache
def _symmetric_basis(dim: int) -> np.ndarray:
    first, second = np.triu_indices(dim)
    basis = np.zeros((len(first), dim, dim))
    basis[np.arange(len(first)), first, second] = basis[np.arange(len(first)), second, first] = 1
    return basis


def _solved(rows: Tensor, around: bool) -> tuple[Tensor, Tensor]:
    """Return S and t for the rows a, where b = 1: of Löwner's problem if `around`, and else of
    John's."""
    count, dim = rows.shape
    basis, tensor = _symmetric_basis(dim), rows.new_tensor
    # The unknowns x are S's entries and then t; the constraints are |maps x| + linear x ≤ 1.
    beta, gamma = (1, 0) if around else (0, 1)
    shifts = tensor(np.eye(dim)).expand(count, dim, dim) * beta
    maps = torch.cat([torch.einsum("kij,nj->nik", tensor(basis), rows), shifts], 2)
    linear = torch.cat([rows.new_zeros(count, len(basis)), rows * gamma], 1)
    x, multipliers, stiffness, inverse = _interior_point(array(maps), array(linear), basis)
    solution = tensor(x)
    if rows.requires_grad:
        images = maps @ solution
        lengths = images.norm(dim=1)
        jacobian = ((images / lengths[:, None])[:, None] @ maps)[:, 0] + linear
        pushes = tensor(stiffness) * (lengths + linear @ solution)
        residual = tensor(multipliers) @ jacobian + pushes @ jacobian.detach()
        solution = solution - tensor(inverse) @ (residual - residual.detach())
    return torch.einsum("k,kij->ij", solution[:-dim], tensor(basis)), solution[-dim:]


def _interior_point(
    maps: np.ndarray, linear: np.ndarray, basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return x, the multipliers, their ratios to the slacks, and the inverse of Newton's matrix."""
    (count, dim, _), entries = maps.shape, len(basis)
    x = np.append(basis.trace(axis1=1, axis2=2), np.zeros(dim))
    x *= 0.7 / np.linalg.norm(maps @ x, axis=1).max()
    slacks, multipliers = 1 - np.linalg.norm(maps @ x, axis=1), np.full(count, dim / count)
    flat = basis.reshape(entries, -1)
    for _ in range(_ITERATIONS):
        images = maps @ x
        lengths = np.sqrt((images * images).sum(1))
        radial = np.einsum("ni,nik->nk", images / lengths[:, None], maps)
        jacobian, excess = radial + linear, lengths + linear @ x - 1 + slacks
        matrix = (x[:entries] @ flat).reshape(dim, dim)
        turned = np.linalg.inv(matrix) @ basis
        gradient = multipliers @ jacobian
        gradient[:entries] -= turned.trace(axis1=1, axis2=2)
        weights = multipliers / lengths
        hessian = np.einsum("n,nik,nil->kl", weights, maps, maps) - (radial.T * weights) @ radial
        hessian[:entries, :entries] += np.einsum("kij,lji->kl", turned, turned)
        gap, eased = multipliers @ slacks, slacks + _REGULARISATION * multipliers
        stiffness = multipliers / eased
        if gap < _GAP and np.abs(excess).max() < _GAP:
            break
        inverse = np.linalg.inv(hessian + (jacobian.T * stiffness) @ jacobian)
        # Mehrotra's predictor aims at no gap, and tells the corrector how far it may aim.
        aims = np.zeros(count)
        for predicting in (True, False):
            shifted = (aims + multipliers * (excess - slacks)) / eased
            dx = -inverse @ (gradient + shifted @ jacobian)
            dm = shifted + stiffness * (jacobian @ dx)
            ds = _REGULARISATION * dm - excess - jacobian @ dx
            shrinking = max((-ds / slacks).max(), (-dm / multipliers).max())
            if predicting:
                step = 1 / max(shrinking, 1)
                share = ((slacks + step * ds) @ (multipliers + step * dm) / gap) ** 2
                floor = min(gap, max(np.abs(excess).max(), _GAP)) / 10
                aims = np.full(count, max(share * gap, floor) / count)
        change = np.linalg.norm(np.tensordot(dx[:entries], turned, 1))
        step = 1 / max(shrinking / 0.99, change / 0.7, 1)
        x, slacks, multipliers = x + step * dx, slacks + step * ds, multipliers + step * dm
    else:
        if not gap + np.abs(excess).max() < 1e-9:
            raise Inadmissible("the best ellipsoid was not found")
    stiffness = stiffness.clip(max=_STIFFEST)
    return x, multipliers, stiffness, np.linalg.inv(hessian + (jacobian.T * stiffness) @ jacobian)
