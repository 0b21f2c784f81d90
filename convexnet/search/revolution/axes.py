"""Where a problem's axis lies, if it has one.

A function of a point x and a normal n changes under a rigid motion by the work of a wrench: the
force F is its gradient in x, and the torque is M = x ∧ F + n ∧ (its gradient in n). It ignores the
rotations about the line through p along a exactly if a ∧ (M − p ∧ F) = 0 everywhere. That is linear
in Plücker's coordinates a and a ∧ p, so samples of all the problem's parts give the axis as a null
vector.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from convexnet.bodies.axis import Axis
from convexnet.functionals.functional import functional_named, integrands, label
from convexnet.integrands import Integrand
from convexnet.quadrature.rule import array
from convexnet.quadrature.sphere import spread
from convexnet.search.constraints.containment import Containment
from convexnet.search.description import Description

_SAMPLES_PER_DIM = 8
_MOST_PLACES = 1000
"""The most places that are made from the numbers in the integrands."""
_NULL = 1e-9
"""A residual below this, of equations of the size 1, is rounding."""
_SCALES = (0.3, 1.0, 3.0)
"""The distances at which an integrand is sampled, relative to the problem's size."""


class Wrenches(NamedTuple):
    """The `forces` (n, d) and the `torques` (n, d, d) of a part of the problem, with its name."""

    name: str
    forces: np.ndarray
    torques: np.ndarray


def _wedge(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    product = first[..., :, None] * second[..., None, :]
    return product - product.swapaxes(-1, -2)


@dataclass
class Axes:
    """The axes of a problem. Points are relative to its `origin`, in units of its `size`."""

    description: Description

    def __post_init__(self) -> None:
        self.dim = dim = self.description.dim
        frames = [f for c in self.description.constraints if (f := c.frame()) is not None]
        self.origin = array(frames[0].center) if frames else np.zeros(dim)
        self.size = float(frames[0].transform.abs().max()) if frames else 1.0
        self.normals = spread(dim, _SAMPLES_PER_DIM * dim, 1)

    @cached_property
    def parts(self) -> list[Wrenches]:
        """The parts that depend on where the body is, or on how it is turned."""
        parts = []
        for constraint in self.description.constraints:
            if isinstance(constraint, Containment):
                points = (constraint.region.touching(self.normals) - self.origin) / self.size
                parts.append(Wrenches(constraint.text, self.normals, _wedge(points, self.normals)))
        for term in sorted(self.description.terms, key=label):
            if isinstance(term[1], Integrand):
                boundary = term[0].endswith("boundary_integral")
                parts += self._of_integrand(label(term), term[1], boundary)
            elif functional_named(term[0]).takes == "direction":
                direction = np.array([term[1]]) / np.abs(term[1]).max()
                torques = _wedge(self.normals, direction)
                parts.append(Wrenches(label(term), np.zeros_like(self.normals), torques))
        return parts

    @torch.enable_grad()
    def _of_integrand(self, name: str, f: Integrand, boundary: bool) -> Iterator[Wrenches]:
        """The parts of a formula count too, as they show a narrow peak from anywhere."""
        offsets = np.resize(_SCALES, (len(self.normals), 1)) * spread(
            self.dim, len(self.normals), 2
        )
        for part in (f, *f.parts):
            x, n = (
                torch.tensor(a, device="cpu", requires_grad=True) for a in (offsets, self.normals)
            )
            values = part(x.new_tensor(self.origin) + self.size * x, n if boundary else None)
            if values.requires_grad:
                found = torch.autograd.grad(values.sum(), (x, n), materialize_grads=True)
                forces, by_normal = map(array, found)
                yield Wrenches(
                    name, forces, _wedge(offsets, forces) + _wedge(self.normals, by_normal)
                )

    def _equations(self, parts: list[Wrenches]) -> tuple[np.ndarray, np.ndarray]:
        """Return the factors (m, d) of a and (m, d, d) of B = a ∧ p in a ∧ M − B ∧ F = 0."""
        forces = np.concatenate([np.zeros((1, self.dim)), *(part.forces for part in parts)])
        torques = np.concatenate([np.zeros((1, self.dim, self.dim)), *(p.torques for p in parts)])
        sizes = np.maximum(np.abs(forces).max(1), np.abs(torques).max((1, 2)))
        # A torque of a function that ignores the azimuth may be nothing but rounding.
        kept = np.isfinite(sizes) & (sizes > _NULL * np.nanmedian(sizes[sizes > 0].tolist() or [1]))
        kept[0] = True
        sizes = np.where(sizes > 0, sizes, 1)[kept]
        forces, torques = forces[kept] / sizes[:, None], torques[kept] / sizes[:, None, None]
        triples = list(itertools.combinations(range(self.dim), 3))
        of_a = np.zeros((len(forces), len(triples), self.dim))
        of_b = np.zeros((*of_a.shape, self.dim))
        for row, triple in enumerate(triples):
            for i, j, k in (np.roll(triple, shift) for shift in range(3)):
                of_a[:, row, i] = torques[:, j, k]
                of_b[:, row, j, k], of_b[:, row, k, j] = -forces[:, i] / 2, forces[:, i] / 2
        return of_a.reshape(-1, self.dim), of_b.reshape(-1, self.dim, self.dim)

    def along(self, direction: np.ndarray, parts: list[Wrenches]) -> Axis | None:
        """Return the axis of these parts in a given direction, if there is one. Of many it is the
        nearest to the problem's origin."""
        of_a, of_b = self._equations(parts)
        matrix, right = 2 * direction @ of_b, -of_a @ direction
        left, sizes, axes = np.linalg.svd(matrix, full_matrices=False)
        place = (right @ left / np.where(sizes > _NULL * len(matrix) ** 0.5, sizes, np.inf)) @ axes
        if np.abs(matrix @ place - right).max() > _NULL * (1 + np.abs(place).max()):
            return None
        point = self.origin + self.size * place
        point[np.abs(point) < 1e-13 * (self.size + np.abs(point).max())] = 0
        return Axis.through(point, direction)

    def anywhere(self) -> Axis | None:
        """Return an axis of the whole problem, if it has one. Of many it is the one whose direction
        is nearest to a coordinate's, and by preference to the last one's."""
        if upright := self.along(np.eye(self.dim)[-1], self.parts):
            return upright
        of_a, of_b = self._equations(self.parts)
        moments = of_b[:, *np.triu_indices(self.dim, 1)]
        _, sizes, axes = np.linalg.svd(np.hstack([of_a, moments]), full_matrices=False)
        directions = axes[sizes < _NULL * sizes[0], : self.dim]
        projector = directions.T @ directions
        direction = projector[projector.diagonal().argmax()]
        if not np.linalg.norm(direction) > _NULL**2:
            return None
        direction = np.where(np.abs(direction) < 1e-13 * np.abs(direction).max(), 0, direction)
        return self.along(direction / np.linalg.norm(direction), self.parts)

    def upright(self) -> Iterator[Axis]:
        """Yield the lines along the last coordinate that may serve as an imposed axis: that of the
        whole problem, those of its parts, those through a region's centre and the origin, and those
        at the numbers in the integrands."""
        direction = np.eye(self.dim)[-1]
        for parts in (self.parts, *([part] for part in self.parts)):
            if axis := self.along(direction, parts):
                yield axis
        for point in (self.origin, np.zeros(self.dim)):
            yield Axis.through(point, direction)
        numbers = {x for f in integrands(self.description.terms) for x in f.landmarks}
        values = [0.0, *sorted(numbers), *(-x for x in sorted(numbers))]
        places = itertools.product(values, repeat=self.dim - 1)
        for place in itertools.islice(places, _MOST_PLACES):
            yield Axis(np.array([*place, 0.0]), direction)
