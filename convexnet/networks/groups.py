"""Finite groups of orthogonal matrices, as float64 arrays (g, d, d) with the identity first."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from convexnet.errors import InputError, nearest

_MAX_ORDER = 1200
"""The most elements that a group may have."""
_GOLDEN = (1 + 5**0.5) / 2
_TETRAHEDRAL = [np.roll(np.eye(3), 1, axis=0), np.diag([-1.0, -1.0, 1.0])]
_FIFTH_TURN = 0.5 * np.array(
    [[1, -_GOLDEN, 1 / _GOLDEN], [_GOLDEN, 1 / _GOLDEN, -1], [1 / _GOLDEN, 1, _GOLDEN]]
)
_SWAP = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, 1]])
_QUARTER_TURN = np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]])
_POLYHEDRAL = {
    "tetrahedral": _TETRAHEDRAL,
    "octahedral": [*_TETRAHEDRAL, _QUARTER_TURN],
    "icosahedral": [*_TETRAHEDRAL, _FIFTH_TURN],
    "full_tetrahedral": [*_TETRAHEDRAL, _SWAP],
    "full_octahedral": [*_TETRAHEDRAL, _QUARTER_TURN, -np.eye(3)],
    "full_icosahedral": [*_TETRAHEDRAL, _FIFTH_TURN, -np.eye(3)],
}
REVOLUTION = "revolution"
_NAMES = [
    "none",
    "central",
    "mirrors",
    "mirror_x",
    "cyclic5",
    "dihedral5",
    *_POLYHEDRAL,
    REVOLUTION,
]


def symmetry_group(symmetry: str | Sequence[Any] | np.ndarray | None, dim: int) -> np.ndarray:
    """Return the group of a name, a matrix, or a list of names and matrices.

    The names are central, mirrors, mirror_x (y, z, w), cyclicN and dihedralN (in the first two
    coordinates), and tetrahedral, octahedral and icosahedral (rotations of the first three;
    prefix `full_` for the reflections too).

    Args:
        symmetry: The names or the orthogonal matrices that generate the group.
        dim: The dimension.

    Returns:
        The matrices (g, d, d).

    Raises:
        InputError: If a name is unknown, or the matrices generate no small finite group.

    Example:
        >>> cn.symmetry_group("dihedral5", 2).shape
        (10, 2, 2)
    """
    return close(_generators(symmetry, dim), dim)


def without_revolution(symmetry: Any) -> tuple[Any, bool]:
    """Return the finite part of a symmetry, and whether it names `revolution` too."""
    items = symmetry if isinstance(symmetry, list | tuple) else [symmetry]
    rest = [x for x in items if not (isinstance(x, str) and x.strip().lower() == REVOLUTION)]
    return (symmetry, False) if len(rest) == len(items) else (rest or None, True)


def _generators(symmetry: Any, dim: int) -> list[np.ndarray]:
    if symmetry is None:
        return []
    if isinstance(symmetry, str):
        return _named(symmetry.strip().lower(), dim)
    wrong = InputError(
        f"symmetry must be a name or a list of {dim}×{dim} matrices, one list for each row; "
        f"the names are {', '.join(_NAMES)}"
    )
    if not isinstance(symmetry, list | tuple | np.ndarray):
        raise wrong
    try:
        matrix = np.array(symmetry, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape == (dim, dim):
        return [matrix]
    return [generator for item in symmetry for generator in _generators(item, dim)]


def _named(name: str, dim: int) -> list[np.ndarray]:
    mirrors = [np.diag(1 - 2 * row) for row in np.eye(dim)]
    simple = {"none": [], "central": [-np.eye(dim)], "mirrors": mirrors}
    simple |= {f"mirror_{axis}": [mirror] for axis, mirror in zip("xyzw", mirrors, strict=False)}
    if name in simple:
        return simple[name]
    if name == REVOLUTION:
        raise InputError("revolution is no finite group; give it to solve, as symmetry=revolution")
    if name in _POLYHEDRAL:
        if dim < 3:
            raise InputError(f"symmetry={name} needs problem.dim=3; in the plane use dihedral4")
        return [_embed(generator, dim) for generator in _POLYHEDRAL[name]]
    match = re.fullmatch(r"(cyclic|dihedral|c|d)[_:-]?(\d{1,9})", name)
    if not match or int(match[2]) == 0:
        raise InputError(
            f"symmetry cannot be {name!r}; {nearest(name, _NAMES)} (any order in place of 5)"
        )
    if int(match[2]) > _MAX_ORDER // 2:
        raise InputError(f"symmetry={name} is too large; use an order of at most {_MAX_ORDER // 2}")
    cosine, sine = np.cos(2 * np.pi / int(match[2])), np.sin(2 * np.pi / int(match[2]))
    turn = _embed(np.array([[cosine, -sine], [sine, cosine]]), dim)
    return [turn] if match[1].startswith("c") else [turn, mirrors[1]]


def _embed(block: np.ndarray, dim: int) -> np.ndarray:
    matrix = np.eye(dim)
    matrix[: len(block), : len(block)] = block
    return matrix


def close(generators: Sequence[ArrayLike], dim: int) -> np.ndarray:
    """Return the group that the matrices generate. Entries need be right to six digits only."""
    matrices = np.array(generators, dtype=float).reshape(-1, dim, dim)
    slack = 1e-9
    for number, matrix in enumerate(matrices, 1):
        defect = np.abs(matrix @ matrix.T - np.eye(dim)).max()
        slack = min(max(slack, 1e3 * defect), 5e-5)
        if not defect < 1e-5:
            raise InputError(
                f"symmetry: generator {number} is not orthogonal (G Gᵀ − I reaches {defect:.2g}); "
                "give rotations or reflections, to at least six digits"
            )
    elements = np.eye(dim)[None]
    products: list[list[int]] = []
    while len(products) < len(elements):
        row = []
        for product in _orthogonal(matrices @ elements[len(products)]):
            distance = np.abs(elements - product).max(axis=(1, 2))
            row.append(int(distance.argmin()) if distance.min() < slack else len(elements))
            if row[-1] == len(elements):
                elements = np.concatenate([elements, product[None]])
        products.append(row)
        if len(elements) > _MAX_ORDER:
            raise InputError(
                f"symmetry: the generators do not close into a finite group of at most "
                f"{_MAX_ORDER} elements; every rotation must be by a fraction of a turn, to at "
                "least six digits"
            )
    if len(matrices) and np.abs(elements[products] - matrices @ elements[:, None]).max() > 1e-13:
        return _exact(elements)
    return elements


def _orthogonal(matrices: np.ndarray) -> np.ndarray:
    """Return the nearest orthogonal matrices."""
    left, _, right = np.linalg.svd(matrices)
    exact = np.abs(matrices @ matrices.swapaxes(-1, -2) - np.eye(matrices.shape[-1])) < 1e-15
    return matrices if exact.all() else left @ right


def _exact(elements: np.ndarray) -> np.ndarray:
    """Round a nearly closed set to a true group: A ← mean over B of (A B) Bᵀ, which is Newton's
    method."""
    flat = elements.reshape(len(elements), -1)
    table = [((a @ elements).reshape(flat.shape) @ flat.T).argmax(1) for a in elements]
    for _ in range(3):
        means = [(elements[row] @ elements.swapaxes(1, 2)).mean(0) for row in table]
        elements = _orthogonal(np.array(means))
    return elements


def signed_permutations(dim: int) -> np.ndarray:
    """Return the 2ᵈ d! symmetries of the cube."""
    return np.array(
        [
            np.eye(dim)[list(order)] * np.array(signs)
            for order in itertools.permutations(range(dim))
            for signs in itertools.product((1.0, -1.0), repeat=dim)
        ]
    )


def fold(points: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Move each point (n, d) into one fundamental domain; also say which were there already."""
    anchor = np.sqrt(np.arange(2.0, points.shape[1] + 2)) ** 3 + np.e
    element = (points @ (anchor @ group).T).argmax(1)
    return np.einsum("nij,nj->ni", group[element], points), element == 0
