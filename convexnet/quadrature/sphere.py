"""The families of rules that `quadrature=` chooses from. Each makes a rule of about any size."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from torch import Tensor

from convexnet.errors import InputError
from convexnet.quadrature.rule import Rule, sphere_area
from convexnet.settings import Settings, setting

Arrays = tuple[np.ndarray, np.ndarray]


@dataclass
class Quadrature(Settings):
    """A family of sphere rules. `nodes` is the size at the first level; null leaves it to the
    problem. This base class is `quadrature=auto`, which the problem replaces."""

    section: ClassVar[str] = "quadrature"
    name: ClassVar[str] = "auto"
    highest_dim: ClassVar[float] = math.inf
    random: ClassVar[bool] = False
    errors: ClassVar[tuple[float, float]] = (0.0, 0.0)
    """The family's relative error in training, in the plane and above; 0 for a rule of high
    order."""
    surplus: ClassVar[int] = 1
    """How many times more nodes this family needs than the others."""

    nodes: int | None = setting(None, least=8, most=10_000_000)

    def arrays(self, dim: int, count: int, seed: int, period: int) -> Arrays:
        """Return about `count` nodes and weights. Longitudes come in multiples of `period`."""
        return best_quadrature(dim).arrays(dim, count, seed, period)

    def rule(self, dim: int, count: int, like: Tensor, seed: int = 0, period: int = 4) -> Rule:
        """Return a rule of about `count` nodes, on the device and in the dtype of `like`."""
        self.require(dim)
        return Rule.of(*self.arrays(dim, count, seed, period), like)

    def error(self, dim: int) -> float:
        in_plane, above = (best_quadrature(dim) if self.name == "auto" else self).errors
        return above if dim > 2 else in_plane

    def require(self, dim: int) -> None:
        if dim > self.highest_dim:
            raise InputError(
                f"quadrature={self.name} exists up to dimension {self.highest_dim}, not {dim}; "
                "use quadrature=gauss, sobol or monte_carlo"
            )


def _equal_weights(nodes: np.ndarray) -> Arrays:
    nodes = nodes / np.linalg.norm(nodes, axis=1, keepdims=True)
    return nodes, np.full(len(nodes), sphere_area(nodes.shape[1]) / len(nodes))


def trapezoid(count: int, period: int = 1) -> Arrays:
    """Equally spaced angles: exact for trigonometric polynomials of degree below `count`."""
    count = period * math.ceil(count / period)
    angle = 2 * np.pi * (np.arange(count) + 0.5) / count
    return _equal_weights(np.stack([np.cos(angle), np.sin(angle)], 1))


@dataclass
class Fibonacci(Quadrature):
    """The golden-angle lattice on the 2-sphere: evenly spread, of low order."""

    name: ClassVar[str] = "fibonacci"
    errors: ClassVar[tuple[float, float]] = (0.0, 1e-5)
    highest_dim: ClassVar[float] = 3

    def arrays(self, dim: int, count: int, seed: int, period: int) -> Arrays:
        if dim == 2:
            return trapezoid(count, period)
        index = np.arange(count)
        height, angle = 1 - (2 * index + 1) / count, np.pi * (3 - 5**0.5) * index
        ring = np.sqrt(1 - height**2)
        return _equal_weights(np.stack([ring * np.cos(angle), ring * np.sin(angle), height], 1))


@dataclass
class Gauss(Quadrature):
    """Gauss–Gegenbauer in each latitude times the trapezoid rule: 2nᵈ⁻¹ nodes, degree 2n − 1."""

    name: ClassVar[str] = "gauss"
    highest_dim: ClassVar[float] = 12

    def arrays(self, dim: int, count: int, seed: int, period: int) -> Arrays:
        if dim == 2:
            return trapezoid(count, period)
        from scipy.special import roots_gegenbauer

        order = max(2, round((count / 2) ** (1 / (dim - 1))))
        nodes, weights = trapezoid(2 * order, period if order > 3 else 1)
        for sphere in range(2, dim):
            height, factor = roots_gegenbauer(order, (sphere - 1) / 2)
            rings = np.kron(np.sqrt(1 - height**2)[:, None], nodes)
            nodes = np.column_stack([rings, np.repeat(height, len(nodes))])
            weights = np.kron(factor, weights)
        return nodes, weights


@dataclass
class Lebedev(Quadrature):
    """Lebedev's octahedral rules with positive weights; past the largest, Gauss takes over."""

    name: ClassVar[str] = "lebedev"
    highest_dim: ClassVar[float] = 3

    def arrays(self, dim: int, count: int, seed: int, period: int) -> Arrays:
        if dim == 2 or count > 5810:
            return Gauss().arrays(dim, count, seed, period)
        from scipy.integrate import lebedev_rule

        degrees = (5, 7, 9, 11, 15, 17, 19, 21, 23, 29, 31, *range(35, 132, 6))
        degree = next((n for n in degrees if (n + 1) ** 2 / 3 >= count), 131)
        nodes, weights = lebedev_rule(degree)
        return np.ascontiguousarray(nodes.T), weights


@dataclass
class Sobol(Quadrature):
    """Scrambled Sobol points through the normal distribution, in antipodal pairs."""

    name: ClassVar[str] = "sobol"
    errors: ClassVar[tuple[float, float]] = (0.0, 3e-4)
    random: ClassVar[bool] = True

    def arrays(self, dim: int, count: int, seed: int, period: int) -> Arrays:
        if dim == 2:
            nodes, weights = trapezoid(count, period)
            return nodes @ rotation(2, seed), weights
        import torch

        with torch.device("cpu"):
            engine = torch.quasirandom.SobolEngine(dim, scramble=True, seed=seed % 2**63)
            cube = engine.draw((count + 1) // 2, dtype=torch.float64)
        half = torch.special.ndtri(cube.clamp(1e-12, 1 - 1e-12)).numpy()
        return _equal_weights(np.concatenate([half, -half]))


@dataclass
class MonteCarlo(Quadrature):
    """Independent uniform directions, in antipodal pairs."""

    name: ClassVar[str] = "monte_carlo"
    errors: ClassVar[tuple[float, float]] = (1e-2, 1e-2)
    surplus: ClassVar[int] = 4
    random: ClassVar[bool] = True

    def arrays(self, dim: int, count: int, seed: int, period: int) -> Arrays:
        half = np.random.default_rng(seed).standard_normal(((count + 1) // 2, dim))
        return _equal_weights(np.concatenate([half, -half]))


def period_of(group: np.ndarray) -> int:
    """Return the number of longitudes at which a product rule has the group's turns about z."""
    fixes_the_rest = np.isclose(group[:, 2:, 2:].trace(axis1=1, axis2=2), group.shape[1] - 2)
    return math.lcm(4, int((fixes_the_rest & (np.linalg.det(group) > 0)).sum()))


def best_quadrature(dim: int) -> Quadrature:
    """Return the most accurate family for smooth integrands."""
    return Gauss() if dim <= 6 else Sobol()


def rotation(dim: int, seed: int) -> np.ndarray:
    """Return a random orthogonal matrix."""
    basis, upper = np.linalg.qr(np.random.default_rng(seed).standard_normal((dim, dim)))
    return basis * np.sign(np.diag(upper))


def spread(dim: int, count: int, seed: int = 0) -> np.ndarray:
    """Return `count` evenly spread directions (count, d), turned at random."""
    family = Fibonacci() if dim <= 3 else Sobol()
    return family.arrays(dim, count, seed, 1)[0][:count] @ rotation(dim, seed)


def unseen_rule(dim: int, count: int, like: Tensor, variant: int = 0) -> Rule:
    """Return an accurate rule, turned so that it shares no node with any training rule."""
    seed = 2**32 + variant
    nodes, weights = best_quadrature(dim).arrays(dim, count, seed, 1)
    return Rule.of(nodes @ rotation(dim, seed), weights, like)


def unseen_rules(dim: int, count: int, like: Tensor, rungs: int = 2) -> list[Rule]:
    """Return `rungs` ever finer rules up to about `count` nodes, each turned its own way. A product
    rule has few sizes, so the counts go on falling, or else rise, until the rules differ in
    size."""
    rules, wanted = [unseen_rule(dim, count, like, rungs)], float(count)
    while len(rules) < rungs:
        if (wanted := wanted / 2.5) < 4:
            return unseen_rules(dim, 2 * max(count, len(rules[-1])), like, rungs)
        coarser = unseen_rule(dim, round(wanted), like, rungs - len(rules))
        if 1.5 * len(coarser) < len(rules[0]):
            rules = [coarser, *rules]
    return rules


def default_nodes(dim: int) -> int:
    """Return a size at which a smooth body's volume has about ten digits in d ≤ 4."""
    return {2: 2048, 3: 20_000}.get(dim, 2**16)


@functools.cache
def geodesic(frequency: int) -> np.ndarray:
    """Return 10 f² + 2 evenly spread directions in space, each with its opposite."""
    from scipy.spatial import ConvexHull

    golden = (1 + 5**0.5) / 2
    corners = [np.roll([0, a, b * golden], k) for a in (1, -1) for b in (1, -1) for k in range(3)]
    found, (a, b) = ConvexHull(corners), np.triu_indices(frequency + 1)
    mixtures = np.column_stack([a, b - a, frequency - b])
    points = (mixtures @ found.points[found.simplices]).reshape(-1, 3)
    points = points[np.unique(points.round(6) + 0.0, axis=0, return_index=True)[1]]
    return points / np.linalg.norm(points, axis=1, keepdims=True)
