"""Moves: from a small polytope to others nearby, which are simpler, richer or elsewhere."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from convexnet.bodies.hull import hull
from convexnet.bodies.symmetry import symmetrised
from convexnet.errors import Inadmissible
from convexnet.search.polytopes.coordinates.orbits import fixed_spaces, images, prominent
from convexnet.search.polytopes.coordinates.units import Units, Vertices
from convexnet.search.polytopes.patterns import arranged, attainable

U = TypeVar("U", bound=Units)
Random = np.random.Generator


@dataclass(frozen=True)
class Simplifications:
    """Yields forms without some orbits of units, the most promising first."""

    idle: float = 1e-4
    """Units whose loss changes the volume by less, relative, are likely to gain nothing."""

    def __call__(self, form: U) -> Iterator[U]:
        units, labels = form.units, _orbit_labels(form)
        whole, kept = _volume(form, units), np.ones(len(units), bool)
        for orbit in np.unique(labels):
            rest = kept & (labels != orbit)
            if abs(_volume(form, units[rest]) / whole - 1) < self.idle:
                kept = rest
        if not kept.all():
            yield form.with_units(units[kept])
        changes = {n: abs(_volume(form, units[labels != n]) - whole) for n in np.unique(labels)}
        for orbit in sorted(changes, key=changes.__getitem__):
            if np.isfinite(changes[orbit]):
                yield form.with_units(units[labels != orbit])


@dataclass(frozen=True)
class Symmetrisations:
    """Yields copies of a form with the further symmetries that it almost has."""

    tolerances: tuple[float, ...] = (3e-3, 4e-2)
    """The distances from a symmetry that a finished descent leaves, and that a rough one does."""

    def __call__(self, form: U) -> Iterator[U]:
        most = len(form.group)
        for tolerance in () if form.imposed else self.tolerances:
            units, group = symmetrised(form.units, tolerance)
            if len(group) > most:
                most = len(group)
                middle = form.units.mean(0) if form.kind == "support" else 0.0
                yield form.of(units, form.origin + form.scale * middle, form.scale, group)


@dataclass(frozen=True)
class Idealisation:
    """Returns the hull of a form's images under the symmetry that its most prominent vertices
    suggest, if they do."""

    tolerance: float = 0.3
    """The optimum among small polytopes is lopsided, by up to about this share of its radius."""
    vertices_per_dim: int = 20
    """Less prominent vertices hardly change the hull of the images."""

    def __call__(self, form: Units) -> Vertices | None:
        points = form.spanned(form.units)
        dim = points.shape[1]
        order = prominent(points - points.mean(0), np.eye(dim)[None], self.vertices_per_dim * dim)
        subsets = [points[order[:n]] for n in range(dim + 1, 2 * dim + 3)]
        found = [(symmetrised(subset, self.tolerance)[1], subset.mean(0)) for subset in subsets]
        group, middle = max(found, key=lambda pair: len(pair[0]))
        if len(group) <= 2 or form.imposed:
            return None
        origin = form.origin + form.scale * middle
        return Vertices.of(points[order] - middle, origin, form.scale, group)


@dataclass(frozen=True)
class Enrichment:
    """Splits some units in two, or raises new ones from the sides of their hull."""

    share: tuple[float, float] = (0.1, 0.5)
    """The range of the number of new orbits, relative to the old ones."""
    raising: float = 0.4
    """The probability of raising. It makes a new corner, where splitting rounds an old one."""
    decades: tuple[float, float] = (-2.5, -1.3)
    """The range of the logarithm of a raised unit's height. A low one stays in the basin."""
    separation: tuple[float, float] = (0.02, 0.25)
    """The range of how far the halves of a unit move, relative to its nearest neighbour."""
    snapping: float = 0.75
    """The probability that new units go to a mirror or an axis, where orbits are small."""

    def __call__(self, form: U, random: Random, most: float = np.inf) -> U:
        count = max(round(random.uniform(*self.share) * form.parts / len(form.group)), 1)
        count = int(min(count, most - form.parts))
        kept, new = (self._raised if random.random() < self.raising else self._split)(
            form, count, random
        )
        if len(form.group) > 1 and random.random() < self.snapping:
            shadows = new @ fixed_spaces(form.group[1:])
            distances = np.linalg.norm(shadows - new, axis=2)
            nearest = (distances * random.uniform(1, 2, distances.shape)).argmin(0)
            new = shadows[nearest, np.arange(len(new))]
        return form.with_units(np.vstack([kept, new]))

    def _raised(self, form: Units, count: int, random: Random) -> tuple[np.ndarray, np.ndarray]:
        found = hull(form.units)
        sides = form.units[found.simplices[random.integers(len(found.simplices), size=count)]]
        weights = random.dirichlet(np.full(found.ndim, 0.5), count)
        lift = 1 + 10 ** random.uniform(*self.decades)
        return form.units, lift * np.einsum("nk,nkd->nd", weights, sides)

    def _split(self, form: Units, count: int, random: Random) -> tuple[np.ndarray, np.ndarray]:
        units = form.units
        chosen = random.choice(len(units), count, replace=False)
        gaps = np.sort(np.linalg.norm(units[chosen, None] - units, axis=2), 1)[:, 1:2]
        # A descent can leave a redundant unit at the origin, where it has no direction.
        lengths = np.linalg.norm(units[chosen], axis=1, keepdims=True)
        outward = units[chosen] / np.where(lengths > 0, lengths, 1.0)
        sideways = random.standard_normal(outward.shape)
        sideways -= (sideways * outward).sum(1, keepdims=True) * outward
        sideways /= np.linalg.norm(sideways, axis=1, keepdims=True)
        sideways *= gaps * random.uniform(*self.separation)
        kept = np.delete(units, images(units, form.group)[:, chosen].ravel(), 0)
        return kept, np.vstack([units[chosen] + sideways, units[chosen] - sideways])


@dataclass(frozen=True)
class Relocation:
    """Puts one unit elsewhere, to leave a local optimum without adding a unit."""

    shake: float = 0.25
    """A simplex can spare no unit, so all of its units move by about so much."""

    def __call__(self, form: U, random: Random) -> U:
        form = form.freed()
        units = form.units
        if len(units) == units.shape[1] + 1:
            return form.with_units(units + self.shake * random.standard_normal(units.shape))
        fewer = form.with_units(np.delete(units, random.integers(len(units)), 0))
        return Enrichment()(fewer, random, len(units))


@dataclass(frozen=True)
class Hop:
    """Shakes all units, and may put an orbit or two elsewhere. New units, up to `most` in all, go
    just outside the hull, and mostly where the others leave a gap."""

    shake: tuple[float, float] = (0.3, 0.7)
    """The range of a shake, in largest steps. A smaller one mostly falls back into its basin."""
    gentle_shake: tuple[float, float] = (0.0, 0.4)
    """The same, if orbits are put elsewhere too."""
    relocating: float = 0.4
    """The probability of that. Under a symmetry, it is two orbits in half of these cases."""
    places: int = 4
    """So many arrangements of the new units are drawn, and the one in the widest gap is taken."""

    def __call__(self, form: U, random: Random, most: int) -> U:
        dim, labels, step = len(form.origin), _orbit_labels(form), form.largest_step()
        firsts, count = np.unique(labels), int(random.random() < self.relocating)
        count *= int(random.integers(1, 3)) if len(form.group) > 1 else 1
        leaving = random.choice(firsts, min(count, len(firsts) - 1), replace=False)
        shake = step * random.uniform(*(self.gentle_shake if count else self.shake))
        rays = form.moved(shake * random.standard_normal(len(form.x))).units
        rays = rays / np.linalg.norm(rays, axis=1, keepdims=True)
        staying = ~np.isin(labels, leaving)
        units = (rays * np.linalg.norm(form.units, axis=1, keepdims=True))[staying]
        missing = min(most, form.parts + 2 * dim * len(form.group)) - len(units)
        missing = attainable(form.group, missing)
        options = [arranged(form.group, missing, random) for _ in range(self.places)]
        if new := [seeds for seeds in options if seeds is not None]:
            seeds = min(new, key=lambda seeds: (seeds @ rays[staying].T).max())
            planes = hull(form.units).equations
            gauges = (seeds @ (planes[:, :-1] / -planes[:, -1:]).T).max(1)
            units = np.vstack([units, seeds / gauges[:, None] * (1 + step**2)])
        return form.with_units(units)


def _orbit_labels(form: Units) -> np.ndarray:
    return images(form.units, form.group).min(0)


def _volume(form: Units, units: np.ndarray) -> float:
    """Return the volume of the polytope of these units, or infinity if they span none."""
    try:
        return hull(form.spanned(units), around_origin=False).volume
    except Inadmissible:
        return np.inf
