"""Polytopes whose vertices, or whose facets, move freely or under a symmetry."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from convexnet.bodies.hull import distinct, hull
from convexnet.bodies.symmetry import symmetrised
from convexnet.errors import Inadmissible
from convexnet.quadrature.rule import sphere_area
from convexnet.quadrature.sphere import spread
from convexnet.search.exact.form import Form
from convexnet.search.exact.patterns import arranged, attainable
from convexnet.search.tuning import Tuning

_SAME = 1e-7
"""Units that are closer, relative to the body, are one."""


@dataclass(frozen=True, kw_only=True)
class Polytopes(Form):
    """The units are `basis` (n, d, p) times the numbers. They have the symmetries of `group`, which
    are `imposed` if the user has asked for them."""

    basis: np.ndarray
    group: np.ndarray
    imposed: bool = False

    @classmethod
    def of(
        cls,
        kind: str,
        units: np.ndarray,
        origin: np.ndarray,
        scale: float,
        group: np.ndarray,
        imposed: bool = False,
    ) -> Self:
        """Return the form of the orbits of these units, about its middle and of size 1."""
        units = orbits(units, group)
        units = units[np.sort(hull(units, around_origin=kind == "gauge").vertices)]
        points = units if kind == "support" else _polar(units)
        middle = points.mean(0) @ group.mean(0)
        size = float(np.linalg.norm(points - middle, axis=1).mean())
        if kind == "support":
            units = (units - middle) / size
        else:
            units = units / (1 - units @ middle)[:, None]
            size = 1 / float(np.linalg.norm(units, axis=1).mean())
            units = units * size
        basis = symmetric_motions(units, group)
        frame = {"origin": origin + scale * middle, "scale": scale * size, "kind": kind}
        x = units.ravel()
        if len(group) > 1:
            x = np.tensordot(units, basis, 2) / (basis**2).sum((0, 1))
        return cls(x=x, basis=basis, group=group, imposed=imposed, **frame)

    def _with(self, units: np.ndarray, group: np.ndarray | None = None) -> Self:
        group = self.group if group is None else group
        return self.of(self.kind, units, self.origin, self.scale, group, self.imposed)

    def units(self, x: np.ndarray) -> np.ndarray:
        return np.moveaxis(self.basis @ x.T, -1, 0)

    def units_and_slopes(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.basis @ x, self.basis

    def motion(self, x: np.ndarray) -> tuple[np.ndarray, Callable[[Any], np.ndarray]]:
        if self.kind == "gauge" or len(self.group) > 1:
            return super().motion(x)
        return self.origin + self.scale * x.reshape(self.parts, -1), lambda s: self.scale * s

    @property
    def own(self) -> np.ndarray:
        return self.basis @ self.x

    @property
    def parts(self) -> int:
        return len(self.basis)

    def reach(self) -> float:
        """A third of the distance between neighbouring units, if they are evenly spread."""
        dim = len(self.origin)
        return min((sphere_area(dim) / self.parts) ** (1 / (dim - 1)) / 3, 0.2)

    def at(self, x: np.ndarray) -> Self:
        return self._with(self.basis @ x)

    def dual(self) -> Self:
        """Return the same polytope by its facets, or by its vertices."""
        kind = "gauge" if self.kind == "support" else "support"
        return self.of(kind, _polar(self.own), self.origin, self.scale, self.group, self.imposed)

    def released(self) -> Self:
        return self if self.imposed else self._with(self.own, np.eye(len(self.origin))[None])

    def more_symmetric(self, tuning: Tuning) -> Iterator[Form]:
        most = len(self.group)
        for tolerance in () if self.imposed else tuning.almost_symmetric:
            units, group = symmetrised(self.own, tolerance)
            if len(group) > most:
                most = len(group)
                middle = self.own.mean(0) if self.kind == "support" else 0.0
                yield self.of(
                    self.kind, units, self.origin + self.scale * middle, self.scale, group
                )

    def idealised(self, tolerance: float) -> Self | None:
        """Return the hull of its images under the symmetry that its most prominent vertices
        suggest, if they do."""
        points = self.own if self.kind == "support" else _polar(self.own)
        middle, dim = points.mean(0), points.shape[1]
        order = prominent(points - middle, np.eye(dim)[None], 20 * dim)
        subsets = [points[order[:n]] for n in range(dim + 1, 2 * dim + 3)]
        found = [(symmetrised(subset, tolerance)[1], subset.mean(0)) for subset in subsets]
        group, middle = max(found, key=lambda pair: len(pair[0]))
        if len(group) <= 2 or self.imposed:
            return None
        return self.of(
            "support", points[order] - middle, self.origin + self.scale * middle, self.scale, group
        )

    def simpler(self, tuning: Tuning) -> Iterator[Form]:
        """Leave out all the orbits that hardly change the body, or else the one that does least."""
        units, labels, whole = self.own, self._orbit_labels(), self._volume(self.own)
        kept = np.ones(len(units), bool)
        for orbit in np.unique(labels):
            rest = kept & (labels != orbit)
            if abs(self._volume(units[rest]) / whole - 1) < tuning.idle:
                kept = rest
        if not kept.all():
            yield self._with(units[kept])
        changes = {n: abs(self._volume(units[labels != n]) - whole) for n in np.unique(labels)}
        for orbit in sorted(changes, key=changes.__getitem__):
            if np.isfinite(changes[orbit]):
                yield self._with(units[labels != orbit])

    def _orbit_labels(self) -> np.ndarray:
        return _images(self.own, self.group).min(0)

    def _volume(self, units: np.ndarray) -> float:
        """Return the volume of the polytope of these units, or infinity if they span none."""
        try:
            return hull(units if self.kind == "support" else _polar(units), False).volume
        except Inadmissible:
            return np.inf

    def richer(self, random: np.random.Generator, most: float = np.inf) -> Self:
        """Split some units in two, or raise new ones from the sides of their hull."""
        units, found = self.own, hull(self.own)
        count = max(round(random.uniform(0.1, 0.5) * len(units) / len(self.group)), 1)
        count = int(min(count, most - len(units)))
        sides = units[found.simplices[random.integers(len(found.simplices), size=count)]]
        if random.random() < 0.4:
            mixtures = random.dirichlet(np.full(found.ndim, 0.5), count)
            new = np.einsum("nk,nkd->nd", mixtures, sides) * (1 + 10 ** random.uniform(-2.5, -1.3))
            return self._with(np.vstack([units, self._snapped(new, random)]))
        chosen = random.choice(len(units), count, replace=False)
        gaps = np.sort(np.linalg.norm(units[chosen, None] - units, axis=2), 1)[:, 1:2]
        # A descent can leave a redundant unit at the origin, where it has no direction.
        lengths = np.linalg.norm(units[chosen], axis=1, keepdims=True)
        outward = units[chosen] / np.where(lengths > 0, lengths, 1.0)
        sideways = random.standard_normal(outward.shape)
        sideways -= (sideways * outward).sum(1, keepdims=True) * outward
        sideways *= (
            gaps * random.uniform(0.02, 0.25) / np.linalg.norm(sideways, axis=1, keepdims=True)
        )
        kept = np.delete(units, _images(units, self.group)[:, chosen].ravel(), 0)
        halves = np.vstack([units[chosen] + sideways, units[chosen] - sideways])
        return self._with(np.vstack([kept, self._snapped(halves, random)]))

    def _snapped(self, units: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Mostly put units on a mirror or an axis that they are near, where orbits are small."""
        if len(self.group) == 1 or not random.integers(4):
            return units
        _, sizes, rows = np.linalg.svd(self.group - np.eye(units.shape[1]))
        fixed = (rows * (sizes < 1e-6)[:, :, None])[sizes[:, 0] > 1e-6]
        shadows = units @ fixed.mT @ fixed
        distances = np.linalg.norm(shadows - units, axis=2)
        nearest = (distances * random.uniform(1, 2, distances.shape)).argmin(0)
        return shadows[nearest, np.arange(len(units))]

    def shaken(self, random: np.random.Generator) -> Self:
        """Return it with one orbit elsewhere, to leave a local optimum at the same size."""
        units = self.released().own
        if len(units) == units.shape[1] + 1:  # A simplex can spare none.
            return self.released()._with(units + 0.25 * random.standard_normal(units.shape))
        fewer = self.released()._with(np.delete(units, random.integers(len(units)), 0))
        return fewer.richer(random, len(units))

    def hopped(self, random: np.random.Generator, most: int) -> Self:
        """Return it shaken by about a sixth of the distance between its units, or shaken less and
        with an orbit or two elsewhere. New units, up to `most` in all, go just outside the hull,
        and mostly where the others leave a gap."""
        dim, labels, whole = len(self.origin), self._orbit_labels(), hull(self.own)
        firsts = np.unique(labels)
        count = random.choice([0, 0, 0, 1, 2 if len(self.group) > 1 else 1])
        leaving = random.choice(firsts, min(count, len(firsts) - 1), replace=False)
        shake = self.reach() * (random.uniform(0, 0.4) if count else random.uniform(0.3, 0.7))
        units = self.basis @ (self.x + shake * random.standard_normal(len(self.x)))
        units *= np.linalg.norm(self.own, axis=1)[:, None] / np.linalg.norm(units, axis=1)[:, None]
        units = units[~np.isin(labels, leaving)]
        rays = units / np.linalg.norm(units, axis=1, keepdims=True)
        missing = min(most, self.parts + 2 * dim * len(self.group)) - len(units)
        missing = attainable(self.group, missing)
        options = [arranged(self.group, missing, random) for _ in range(4)]
        if new := [seeds for seeds in options if seeds is not None]:
            seeds = min(new, key=lambda seeds: (seeds @ rays.T).max())
            gauges = (seeds @ (whole.equations[:, :-1] / -whole.equations[:, -1:]).T).max(1)
            units = np.vstack([units, seeds / gauges[:, None] * (1 + self.reach() ** 2)])
        return self._with(units)


def prominent(units: np.ndarray, group: np.ndarray, count: int) -> list[int]:
    """Return units one by one, each that which stands out most from the orbits of those before."""
    directions = spread(units.shape[1], 200 * (units.shape[1] - 1)).T
    heights, chosen = units @ directions, []
    floor = np.zeros(heights.shape[1])
    for _ in range(min(count, len(units))):
        chosen.append(int((heights - floor).max(1).argmax()))
        floor = np.maximum(floor, (units[chosen[-1]] @ group @ directions).max(0))
    return list(dict.fromkeys(chosen))


def _polar(units: np.ndarray) -> np.ndarray:
    found = hull(units)
    planes = found.equations[distinct(found)[0]]
    return planes[:, :-1] / -planes[:, -1:]


def orbits(units: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Return all images of the units, each once."""
    from scipy.spatial import KDTree

    units = (units @ group).reshape(-1, units.shape[1])
    twins = KDTree(units).query_pairs(_SAME * np.abs(units).max(), output_type="ndarray")
    return np.delete(units, twins[:, 1], 0)


def _images(units: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Return the number (g, n) of the unit to which each element of the group takes each unit."""
    from scipy.spatial import KDTree

    if len(group) == 1:
        return np.arange(len(units))[None]
    return KDTree(units).query(units @ group)[1]


def symmetric_motions(units: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Return a basis (n, d, p) of the motions of the units that keep their symmetry."""
    count, dim = units.shape
    if len(group) == 1:
        return np.eye(count * dim).reshape(count, dim, -1)
    images = _images(units, group)
    columns = []
    for seed in np.unique(images.min(0)):
        values, axes = np.linalg.eigh(group[images[:, seed] == seed].mean(0))
        for motion in axes.T[values > 0.5]:
            columns.append(np.zeros((count, dim)))
            columns[-1][images[:, seed]] = motion @ group
    return np.stack(columns, -1)
