"""Where the search among polytopes begins: at random, in symmetric patterns, and near a body."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from convexnet.bodies.body import Body
from convexnet.bodies.hull import hull
from convexnet.errors import Inadmissible
from convexnet.networks.groups import symmetry_group
from convexnet.quadrature.rule import array
from convexnet.quadrature.sphere import spread
from convexnet.search.polytopes.coordinates.orbits import fixed_spaces, prominent
from convexnet.search.polytopes.coordinates.units import UNITS, Units
from convexnet.search.polytopes.descent import Descents
from convexnet.search.polytopes.patterns import PUSH, arranged, attainable, point_groups, spread_out

_GROUPS = {
    2: ("central", "mirror_x", "cyclic3", "cyclic4", "mirrors", "cyclic5"),
    3: ("central", "tetrahedral", "cyclic3", "mirrors", "octahedral", "cyclic5", "icosahedral"),
}
"""The symmetries of the starts that have one, by dimension."""

_FEW_PER_DIM = 4
"""Up to so many units for each dimension, a polytope is small, and none is easily lost inside."""
_GROUP_DRAWS = 10
"""So many groups are tried for a pattern, since the orbits of many cannot fill a given limit."""
_REPULSIONS = 30
"""So many rounds spread a few unit vectors evenly."""
_LENGTHS = 0.9, 1.1
"""The range of the lengths of an orbit's seed, so that orbits do not all lie on one sphere."""


@dataclass
class PolytopeStarts:
    """Starts of about the size and place of the problem's sample, within its limit on the units."""

    descents: Descents
    disturbance: float = 0.5
    """The largest random disturbance of evenly spread units, and the deviation of the logarithms of
    a long start's axes."""
    fullness: float = 0.7
    """Under a limit, a start uses at least this share of the units that it may have."""
    attempts: int = 200
    """The draws for a start that spans a body, within that limit."""
    repulsions: tuple[int, int] = (2, 15)
    """The rounds that spread a pattern. Few leave it varied, and many lead to the even optima."""
    samples: int = 300
    """The boundary points that stand for a smooth body in the plane; four times more in space."""

    def __post_init__(self) -> None:
        limit, sample, self.setup = (
            self.descents.description.limit,
            self.descents.sample,
            self.descents.setup,
        )
        self.kinds = (limit.kind,) if limit else ("support", "gauge")
        self.most = limit.most if limit else None
        self.origin, self.scale = array(sample.center), self.descents.scale
        self.frame = array(sample.transform) / self.scale
        self.imposed = len(self.setup.group) > 1

    def _placed(
        self, kind: str, units: np.ndarray, group: np.ndarray, frame: np.ndarray
    ) -> Units | None:
        """Return the polytope of the orbits of unit vectors, if they span one."""
        units = units @ (frame.T if kind == "support" else np.linalg.inv(frame))
        with contextlib.suppress(Inadmissible):
            return UNITS[kind].of(units, self.origin, self.scale, group, self.imposed)
        return None

    def random(self, number: int, may_be_symmetric: bool = True) -> Units | None:
        """Kinds alternate and sizes go round from the simplex up. Every third start is long, and
        every fourth is symmetric."""
        random, dim = np.random.default_rng([self.setup.seed, number]), self.setup.dim
        sizes = range(dim + 1, 2 * dim + 5 if dim < 4 else dim + 4)
        count = self.most or sizes[max(number // 2 % (len(sizes) + 2) - 2, 0)]
        symmetric = may_be_symmetric and not self.imposed and number % 4 == 3 - number // 4 % 2
        fewest = self.fullness * self.most if self.most and not self.imposed else 0
        for attempt in range(self.attempts):
            group, frame = self.setup.group, self.frame
            if symmetric and attempt < self.attempts // 2:
                group = symmetry_group(random.choice(_GROUPS.get(dim, ("central",))), dim)
                frame = np.eye(dim)
            if len(group) > 1:
                units = _orbit_seeds(group, self.most or 0, random)
            else:
                units = self._disturbed(_evenly_spread(dim, count, random), random)
                if number % 3 == 2:
                    frame = frame * np.exp(self.disturbance * random.standard_normal(dim))
            elongations = self.descents.tuning.elongations
            frame = frame * np.append(np.ones(dim - 1), elongations[number % len(elongations)])
            form = self._placed(self.kinds[number % len(self.kinds)], units, group, frame)
            if form and fewest <= form.parts <= (
                self.most or max(_FEW_PER_DIM * dim, 2 * len(group))
            ):
                return form
        return None

    def _disturbed(self, units: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Move unit vectors at random. Many move less, and along the sphere, so that none is lost
        inside the hull of the others."""
        (count, dim), most = units.shape, self.disturbance
        noise = random.uniform(most / 5, most) * random.standard_normal(units.shape) / dim
        if count <= _FEW_PER_DIM * dim:
            return units + noise
        units = units + noise * (_FEW_PER_DIM * dim / count) ** (1 / (dim - 1))
        return units / np.linalg.norm(units, axis=1, keepdims=True)

    def patterned(self, number: int, may_be_symmetric: bool = True) -> Units | None:
        """Return a start whose orbits fill the limit, under a random point group. Unless a symmetry
        is imposed, every third has none, and every other one of those is left uneven."""
        assert self.most is not None
        if number % 3 and not (may_be_symmetric or self.imposed):
            return None
        random, setup = np.random.default_rng([self.setup.seed, number, 1]), self.setup
        kind, frame = self.kinds[0], self.frame if self.imposed else np.eye(setup.dim)
        if self.imposed:
            groups, count = [setup.group], attainable(setup.group, self.most)
        else:
            every = point_groups(setup.dim) if number % 3 else []
            groups, count = [g for g in every if len(g) <= 2 * self.most], self.most
        # A small group has more optima, and so needs more starts.
        weights = np.array([len(group) for group in groups]) ** -0.5
        for index in (
            random.choice(len(groups), _GROUP_DRAWS, p=weights / weights.sum()) if groups else ()
        ):
            if (seeds := arranged(groups[index], count, random)) is not None:
                seeds = spread_out(seeds, groups[index], random.choice(self.repulsions))
                if form := self._placed(kind, seeds, groups[index], frame):
                    return form
        if number % 6 == 0 and not self.imposed:
            seeds = random.standard_normal((count, setup.dim))
            seeds /= np.linalg.norm(seeds, axis=1, keepdims=True)
            if form := self._placed(kind, seeds, setup.group, frame):
                return form
        return self.random(number, may_be_symmetric=False)

    def regular(self, most: int) -> Iterator[Units]:
        """Yield the regular polygons of up to so many sides. Their symmetry leaves next to nothing
        to optimise, and random starts hardly come near one of many sides."""
        if self.setup.dim == 2 and not self.imposed:
            for sides in range(3, min(most, self.most or most) + 1):
                group = symmetry_group(f"cyclic{sides}", 2)
                yield UNITS[self.kinds[0]].of(np.eye(2)[:1], self.origin, self.scale, group)

    def near(self, body: Body) -> Iterator[Units]:
        """Yield small polytopes of a body's most prominent points, or planes."""
        dim, group = self.setup.dim, self.setup.group
        points = array(body(spread(dim, self.samples * (dim - 1) ** 2)))
        origin = array(body.center) if self.imposed else points.mean(0)
        scale = float(np.linalg.norm(points - origin, axis=1).mean())
        if body.faces is not None:
            points = array(body.center + body.faces.points)
        for kind in self.kinds:
            units = (points - origin) / scale
            if kind == "gauge":
                try:
                    planes = hull(units).equations
                except Inadmissible:
                    continue
                units = planes[:, :-1] / -planes[:, -1:]
            for count in [self.most] if self.most else (dim + 1, 2 * dim + 2):
                chosen = units[prominent(units, group, max(count // len(group), 1))]
                with contextlib.suppress(Inadmissible):
                    form = UNITS[kind].of(chosen, origin, scale, group, self.imposed)
                    if self.most is None or form.parts <= self.most:
                        yield form

    def exactly(self, body: Body) -> Units:
        """Return a polytope as a form, by its own kind of units or those that a limit counts."""
        assert body.faces is not None
        kind = self.kinds[0] if self.most else body.kind
        points = array(body.faces.points)
        scale = float(np.linalg.norm(points, axis=1).mean())
        units = points / scale if kind == "support" else scale * array(body.faces.facets[0])
        return UNITS[kind].of(units, array(body.center), scale, self.setup.group, self.imposed)


def _evenly_spread(dim: int, count: int, random: np.random.Generator) -> np.ndarray:
    """Return unit vectors that have repelled each other. Above the third dimension a few are
    lopsided, and are first given a ball's moments, which makes a simplex regular."""
    units = spread(dim, count, int(random.integers(2**31)))
    if dim > 3:
        left, _, right = np.linalg.svd(units - units.mean(0), full_matrices=False)
        units = left @ right / np.linalg.norm(left, axis=1, keepdims=True)
    for _ in range(_REPULSIONS if dim > 2 else 0):
        gaps = units[:, None] - units
        squares = (gaps**2).sum(2) + np.diag(np.full(len(units), np.inf))
        units = units + PUSH * (gaps * (squares.min() / squares)[..., None] ** 2).sum(1)
        units /= np.linalg.norm(units, axis=1, keepdims=True)
    return units


def _orbit_seeds(group: np.ndarray, units: int, random: np.random.Generator) -> np.ndarray:
    """Return a few vectors of about the length 1, enough for so many `units` at most. Most of them
    are on an axis or a mirror, where orbits are small."""
    count = random.integers(1, 4 + max(units, 8) // len(group))
    seeds = random.standard_normal((count, group.shape[1]))
    for seed in seeds:
        if (fixed := fixed_spaces(random.choice(group))).any():
            seed[:] = seed @ fixed
    seeds /= np.linalg.norm(seeds, axis=1, keepdims=True)
    return seeds * random.uniform(*_LENGTHS, (count, 1))
