"""Symmetric arrangements of a given number of unit vectors, as starts for a polytope."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from convexnet.networks.groups import close, symmetry_group
from convexnet.search.polytopes.coordinates.orbits import fixed_spaces

_HIGHEST_FOLD = 8
"""Axes of a higher order leave so few orbits that the optima are regular anyway."""
_ATTEMPTS = 20
"""The draws for orbits whose sizes add up to the wanted count."""
_ON_WALLS = 0.3
"""The probability that each place on a mirror is taken. Optima have fewer than an even spread."""
PUSH = 0.3
"""The step of a repulsion, relative to the distance between neighbours. A longer one overshoots."""


class _Wall(NamedTuple):
    """A subspace that some symmetries fix, as its `projector`, and the size of an orbit on it."""

    projector: np.ndarray
    dim: int
    orbit: int


class _Sites(NamedTuple):
    """Where orbits are smaller than the group: one of the `poles` of each orbit of the axes' ends,
    with that orbit's size, and the `walls`, such as mirrors in space."""

    poles: list[tuple[np.ndarray, int]]
    walls: list[_Wall]


@functools.cache
def point_groups(dim: int) -> list[np.ndarray]:
    """Return the finite groups with axes of a low order: all those of the plane and of space, and
    in higher dimensions those that turn one plane."""
    flip, mirror = (
        np.diag([1.0, 1.0] + [-1.0] * (dim - 2)),
        np.diag([1.0, -1.0] + [1.0] * (dim - 2)),
    )
    lists = []
    for fold in range(1, _HIGHEST_FOLD + 1):
        turn, half = (_turn(2 * np.pi / k, dim) for k in (fold, 2 * fold))
        lists += [[turn], [turn, mirror]]
        if dim > 2:
            lists += [[turn, flip], [turn, mirror @ flip], [turn, mirror, flip]]
            lists += [[half @ flip], [half @ flip, mirror]]
    groups = [close(generators, dim) for generators in lists]
    if dim == 3:
        names = [f"{name}hedral" for name in ("tetra", "octa", "icosa")]
        pyritohedral = ["tetrahedral", "central"]
        groups += [
            symmetry_group(g, 3) for g in (*names, *(f"full_{n}" for n in names), pyritohedral)
        ]
    return [group for group in groups if len(group) > 1]


def _turn(angle: float, dim: int) -> np.ndarray:
    matrix = np.eye(dim)
    matrix[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    return matrix


@functools.lru_cache(200)
def _sites(matrices: bytes, dim: int) -> _Sites:
    group, sites = np.frombuffer(matrices).reshape(-1, dim, dim), _Sites([], [])
    projectors = fixed_spaces(group)
    first = np.unique(projectors.round(6) + 0.0, axis=0, return_index=True)[1]
    for projector in projectors[first]:
        rank = round(projector.trace())
        orbit = len(group) // int((np.abs(group @ projector - projector).max((1, 2)) < 1e-6).sum())
        if 1 < rank < dim:
            sites.walls.append(_Wall(projector, rank, orbit))
        elif rank == 1:
            axis = _unit(projector[projector.diagonal().argmax()])
            for pole in (axis, -axis):
                if all((pole @ group @ other).max() < 1 - 1e-9 for other, _ in sites.poles):
                    sites.poles.append((pole, orbit))
    return sites


def attainable(group: np.ndarray, count: int) -> int:
    """Return the most members, up to `count`, that some orbits of unit vectors have together."""
    sites, totals = _sites(group.tobytes(), group.shape[1]), {0}
    for _, size in sites.poles:
        totals |= {total + size for total in totals}
    for size in {len(group), *(wall.orbit for wall in sites.walls)}:
        totals |= {more for total in totals for more in range(total, count + 1, size)}
    return max(total for total in totals if total <= count)


def arranged(group: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray | None:
    """Return unit vectors, one of each orbit, whose orbits have `count` members in all, or else
    None. A wall gets about as many as an even spread would put there."""
    dim = group.shape[1]
    if not count or attainable(group, count) < count:
        return None
    sites = _sites(group.tobytes(), dim)
    for _ in range(_ATTEMPTS):
        poles, projectors, left = [], [], count
        for pole, size in sites.poles:
            if size <= left and random.random() < 0.5:
                poles.append(pole)
                left -= size
        for index in random.permutation(len(sites.walls)):
            wall = sites.walls[index]
            room = math.ceil(2 * count ** ((wall.dim - 1) / (dim - 1)) / len(group))
            number = min(random.binomial(2 * room, _ON_WALLS), left // wall.orbit)
            projectors += [wall.projector] * number
            left -= number * wall.orbit
        if left % len(group) == 0:
            projectors += [np.eye(dim)] * (left // len(group))
            return np.array(poles + [_unit(p @ random.standard_normal(dim)) for p in projectors])
    return None


def spread_out(seeds: np.ndarray, group: np.ndarray, rounds: int) -> np.ndarray:
    """Let each unit vector be pushed away from the nearest members of the orbits. By symmetry, one
    on an axis or a mirror stays there."""
    gaps = np.linalg.norm(seeds @ group - seeds, axis=2)
    stabilisers = np.einsum("gn,gij->nij", gaps < 1e-9, group) / (gaps < 1e-9).sum(0)[:, None, None]
    for _ in range(rounds):
        gaps = seeds[:, None] - (seeds @ group).reshape(-1, seeds.shape[1])
        squares = (gaps**2).sum(2)
        squares[squares < 1e-16] = np.inf
        nearest = squares.min(1, keepdims=True)
        pushes = _unit((gaps / squares[..., None] ** 2).sum(1) * nearest + 1e-3 * seeds)
        moved = seeds + PUSH * np.sqrt(np.median(nearest)) * pushes
        seeds = _unit(np.einsum("ni,nij->nj", moved, stabilisers))
    return seeds


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
