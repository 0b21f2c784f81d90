"""Bases on the sphere. Each maps unit vectors (n, d) to values (n, a) and gradients (d, n, a)."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

Tables = tuple[np.ndarray, np.ndarray]
Basis = Callable[[np.ndarray], Tables]


def _along_circle(u: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> Tables:
    return values, np.stack([-u[:, 1:] * slopes, u[:, :1] * slopes])


def fourier(degree: int) -> Basis:
    orders = np.arange(1, degree + 1)

    def basis(u: np.ndarray) -> Tables:
        angle = np.arctan2(u[:, 1:], u[:, :1]) * orders
        cosine, sine, one = np.cos(angle), np.sin(angle), np.ones((len(u), 1))
        slopes = np.hstack([0 * one, -orders * sine, orders * cosine])
        return _along_circle(u, np.hstack([one, cosine, sine]), slopes)

    return basis


def sectors(breaks: np.ndarray, degree: int) -> Basis:
    """Continuous piecewise polynomials between rising angles.

    A corner leaves a kink along its whole ray, on which Fourier modes converge like 1/n.
    """
    count, widths = len(breaks), np.diff(breaks, append=breaks[0] + 2 * np.pi)
    shapes = np.zeros((degree + 1, degree + 1))
    shapes[:2, 0], shapes[:2, degree] = (0.5, -0.5), (0.5, 0.5)
    for k in range(1, degree):
        shapes[k - 1, k], shapes[k + 1, k] = 1, -1

    def basis(u: np.ndarray) -> Tables:
        angle = (np.arctan2(u[:, 1], u[:, 0]) - breaks[0]) % (2 * np.pi) + breaks[0]
        cell = np.searchsorted(breaks, angle, side="right") - 1
        t = 2 * (angle - breaks[cell]) / widths[cell] - 1
        place = (
            np.arange(len(u))[:, None],
            (cell[:, None] * degree + np.arange(degree + 1)) % (count * degree),
        )
        values, slopes = np.zeros((2, len(u), count * degree))
        values[place] = legendre.legval(t, shapes).T
        slopes[place] = legendre.legval(t, legendre.legder(shapes)).T * 2 / widths[cell, None]
        return _along_circle(u, values, slopes)

    return basis


def _degrees(u: np.ndarray, highest: int, gradients: bool = True) -> list[Tables]:
    """Return real spherical harmonics, degree by degree, as Qₗᵐ(z) times Re or Im (x + iy)ᵐ."""
    z, orders = u[:, 2:], np.arange(highest + 1)
    powers = (u[:, :1] + 1j * u[:, 1:2]) ** orders * np.where(orders > 0, 2**0.5, 1)
    lowered = orders * (u[:, :1] + 1j * u[:, 1:2]) ** np.maximum(orders - 1, 0) * 2**0.5
    old, now = np.zeros((2, 2, len(u), highest + 1))
    corner, tables = 1.0, []
    for n in range(highest + 1):
        m, new = orders[:n], np.zeros_like(now)
        rise = np.sqrt((4 * n * n - 1) / (n * n - m * m))
        fall = np.sqrt(((n - 1) ** 2 - m * m) / abs(4 * (n - 1) ** 2 - 1))
        new[:, :, :n] = rise * (z * now[:, :, :n] - fall * old[:, :, :n])
        new[1, :, :n] += rise * now[0, :, :n]
        corner *= np.sqrt(1 + 0.5 / n) if n else 1
        new[0, :, n], old, now = corner, now, new
        (q, by_z), part = now[:, :, : n + 1], slice(n + 1)
        columns = [q * powers[:, part]]
        if gradients:
            columns += [q * lowered[:, part], 1j * q * lowered[:, part], by_z * powers[:, part]]
        table = np.stack(columns)
        table = np.concatenate([table.real, table.imag[..., 1:]], 2)
        tables.append((table[0], table[1:]))
    return tables


def harmonics(degree: int, group: np.ndarray) -> Basis:
    """Spherical harmonics up to a degree; only those that are invariant under the group."""
    mixtures: list[np.ndarray] = []
    if len(group) > 1:
        points = np.random.default_rng(0).standard_normal((2 * degree + 9, 3))
        points /= np.linalg.norm(points, axis=1, keepdims=True)
        for values, _ in _degrees((points @ group).reshape(-1, 3), degree, False):
            means = values.reshape(len(group), len(points), -1).mean(0)
            _, sizes, rows = np.linalg.svd(means, full_matrices=False)
            mixtures.append(rows[sizes > 1e-6].T)

    def basis(u: np.ndarray) -> Tables:
        tables = _degrees(u, degree)
        if mixtures:
            tables = [(v @ mix, g @ mix) for (v, g), mix in zip(tables, mixtures, strict=True)]
        values, gradients = (np.concatenate(column, -1) for column in zip(*tables, strict=True))
        return values, gradients - u.T[:, :, None] * np.einsum("nd,dna->na", u, gradients)

    return basis
