"""Where the search among polytopes begins: at random, and near a body that training has found."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from convexnet.bodies.body import Body
from convexnet.bodies.hull import hull
from convexnet.errors import Inadmissible, InputError
from convexnet.networks.groups import symmetry_group
from convexnet.quadrature.rule import array
from convexnet.quadrature.sphere import spread
from convexnet.search.driver.state import Record
from convexnet.search.exact.family import Family
from convexnet.search.exact.form import Form
from convexnet.search.exact.local_search import LocalOptimum, LocalSearch
from convexnet.search.exact.polytopes import Polytopes, prominent

_GROUPS = {
    2: ("central", "mirror_x", "cyclic3", "cyclic4", "mirrors", "cyclic5"),
    3: ("central", "tetrahedral", "cyclic3", "mirrors", "octahedral", "cyclic5", "icosahedral"),
}
_ATTEMPTS = 200
"""The number of attempts to draw a start that spans a body, within the limit on its units."""


class PolytopeFamily(Family):
    """The family of general polytopes. Its starts have about the size and place of the search's
    sample, and at most `most` units if the user sets a limit."""

    def __init__(self, search: LocalSearch) -> None:
        super().__init__(search)
        limit = self.description.limit
        self.kinds = (limit.kind,) if limit else ("support", "gauge")
        self.most = limit.most if limit else None
        self.origin = array(search.sample.center)
        self.frame = array(search.sample.transform) / search.scale
        self.imposed = len(self.setup.group) > 1

    def starts(self, restarts: int) -> Iterator[Form]:
        if self.description.abilities:  # A polytope then costs as much as a network.
            restarts = min(restarts, 4 + restarts // 10)
        for number in range(restarts * self.tuning.polytopes_per_start * (2 if self.most else 1)):
            if form := self.random(self.kinds[number % len(self.kinds)], number):
                yield form
            elif self.most and not number:
                raise self.too_few()
        # The k-th mode has up to k lobes along the boundary, and may want as many sides.
        if restarts and self.description.highest_index > 2:
            yield from self._regular(self.description.highest_index + 2)

    @staticmethod
    def too_few() -> InputError:
        return InputError("no polytope of so few vertices or facets has this symmetry")

    def from_units(self, units: np.ndarray, group: np.ndarray) -> Polytopes | None:
        """Return the polytope of the orbits of unit vectors, if they span one."""
        kind, frame = self.kinds[0], self.frame if self.imposed else np.eye(self.setup.dim)
        units = units @ (frame.T if kind == "support" else np.linalg.inv(frame))
        with contextlib.suppress(Inadmissible):
            return Polytopes.of(kind, units, self.origin, self.search.scale, group, self.imposed)
        return None

    def random(self, kind: str, number: int, may_be_symmetric: bool = True) -> Polytopes | None:
        """Sizes go round from the simplex up; every third start is long, every fourth symmetric."""
        random, dim = np.random.default_rng([self.setup.seed, number]), self.setup.dim
        sizes = range(dim + 1, 2 * dim + 5 if dim < 4 else dim + 4)
        count = self.most or sizes[max(number // 2 % (len(sizes) + 2) - 2, 0)]
        symmetric = may_be_symmetric and not self.imposed and number % 4 == 3 - number // 4 % 2
        for attempt in range(_ATTEMPTS):
            group, frame = self.setup.group, self.frame
            if symmetric and attempt < _ATTEMPTS // 2:
                group = symmetry_group(random.choice(_GROUPS.get(dim, ("central",))), dim)
                frame = np.eye(dim)
            if len(group) > 1:
                units = _orbit_seeds(group, self.most or 0, random)
            else:
                units = _repelled(spread(dim, count, int(random.integers(2**31))))
                units = _disturbed(units, self.tuning.disturbance, random)
                if number % 3 == 2:
                    frame = frame * np.exp(self.tuning.disturbance * random.standard_normal(dim))
            units = units @ (frame.T if kind == "support" else np.linalg.inv(frame))
            with contextlib.suppress(Inadmissible):
                form = Polytopes.of(
                    kind, units, self.origin, self.search.scale, group, self.imposed
                )
                # Under a limit, a start should use most of the units that it may have.
                fewest = 0.7 * self.most if self.most and not self.imposed else 0
                if fewest <= form.parts <= (self.most or max(4 * dim, 2 * len(group))):
                    return form
        return None

    def _regular(self, most: int) -> Iterator[Polytopes]:
        """Yield the regular polygons of up to so many sides. Their symmetry leaves next to nothing
        to optimise, and random starts hardly come near one of many sides."""
        if self.setup.dim == 2 and not self.imposed:
            for sides in range(3, min(most, self.most or most) + 1):
                group = symmetry_group(f"cyclic{sides}", 2)
                yield Polytopes.of(
                    self.kinds[0], np.eye(2)[:1], self.origin, self.search.scale, group
                )

    def near(self, body: Body) -> Iterator[Form]:
        dim, group = self.setup.dim, self.setup.group
        points = array(body(spread(dim, 300 * (dim - 1) ** 2)))
        origin = array(body.center) if self.imposed else points.mean(0)
        scale = float(np.linalg.norm(points - origin, axis=1).mean())
        if body.faces is not None:
            points = array(body.center + body.faces.points)
        for kind in self.kinds:
            units = (points - origin) / scale
            if kind == "gauge":
                planes = hull(units).equations
                units = planes[:, :-1] / -planes[:, -1:]
            for count in [self.most] if self.most else (dim + 1, 2 * dim + 2):
                chosen = units[prominent(units, group, max(count // len(group), 1))]
                with contextlib.suppress(Inadmissible):
                    form = Polytopes.of(kind, chosen, origin, scale, group, self.imposed)
                    if self.most is None or form.parts <= self.most:
                        yield form

    def exactly(self, body: Body) -> Polytopes:
        """Return a polytope as a form, by its own kind of units or those that a limit counts."""
        assert body.faces is not None
        kind = self.kinds[0] if self.most else body.kind
        points = array(body.faces.points)
        scale = float(np.linalg.norm(points, axis=1).mean())
        units = points / scale if kind == "support" else scale * array(body.faces.facets[0])
        return Polytopes.of(kind, units, array(body.center), scale, self.setup.group, self.imposed)

    def outclassed(self, leader: LocalOptimum, guides: Sequence[Record]) -> bool:
        """Tell whether a trained body is better although it has no wish for corners."""
        if self.most or self.description.constraints or not guides:
            return False
        best = guides[0]
        ahead = self.search.merit(best.estimate.value, 0.0) < self.search.score(leader)
        return ahead and best.body.sharpness < self.tuning.blunt and not best.estimate.finding


def _disturbed(units: np.ndarray, most: float, random: np.random.Generator) -> np.ndarray:
    """Move unit vectors at random. Many move less, and along the sphere, so that none is lost
    inside the hull of the others."""
    count, dim = units.shape
    noise = random.uniform(most / 5, most) * random.standard_normal(units.shape) / dim
    if count <= 4 * dim:
        return units + noise
    units = units + noise * (4 * dim / count) ** (1 / (dim - 1))
    return units / np.linalg.norm(units, axis=1, keepdims=True)


def _repelled(units: np.ndarray) -> np.ndarray:
    """Spread unit vectors more evenly. Above the third dimension a few are lopsided, and are first
    given a ball's moments, which makes a simplex regular."""
    if units.shape[1] > 3:
        left, _, right = np.linalg.svd(units - units.mean(0), full_matrices=False)
        units = left @ right / np.linalg.norm(left, axis=1, keepdims=True)
    for _ in range(30):
        gaps = units[:, None] - units
        squares = (gaps**2).sum(2) + np.diag(np.full(len(units), np.inf))
        push = (gaps * (squares.min() / squares)[..., None] ** 2).sum(1)
        units = units + 0.3 * push
        units /= np.linalg.norm(units, axis=1, keepdims=True)
    return units


def _orbit_seeds(group: np.ndarray, units: int, random: np.random.Generator) -> np.ndarray:
    """Return a few unit vectors, enough for so many `units` at most. Most of them are on an
    axis or a mirror, where orbits are small."""
    seeds = random.standard_normal(
        (random.integers(1, 4 + max(units, 8) // len(group)), group.shape[1])
    )
    for seed in seeds:
        _, sizes, rows = np.linalg.svd(random.choice(group) - group[0])
        fixed = rows[sizes < 1e-6]
        if len(fixed):
            seed[:] = seed @ fixed.T @ fixed
    return (
        seeds
        / np.linalg.norm(seeds, axis=1, keepdims=True)
        * random.uniform(0.9, 1.1, (len(seeds), 1))
    )
