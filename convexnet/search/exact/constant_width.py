"""Bodies of constant width by construction, from a few points.

Let B be the intersection of the balls of radius w about the points. It is a summand of that ball,
so with h its support function, (h(u) + w − h(−u))/2 is the support function of a body of width w.
A triangle gives Reuleaux's triangle. In space B is too wide between pairs of opposite edges. The
mean shaves both edges of a pair by half, and Meissner's construction shaves one of them in full.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self, cast

import numpy as np

from convexnet.bodies.body import Body
from convexnet.errors import Inadmissible
from convexnet.functionals.measurements import Measurements
from convexnet.networks.groups import fold
from convexnet.quadrature.rule import array
from convexnet.quadrature.sphere import geodesic, spread, trapezoid
from convexnet.search.driver.state import Outlook, Record
from convexnet.search.exact.family import Family
from convexnet.search.exact.form import Form
from convexnet.search.exact.local_search import LocalOptimum
from convexnet.search.exact.polytopes import orbits, prominent, symmetric_motions
from convexnet.search.method import Goal, Proposal
from convexnet.search.tuning import Tuning

_SPACINGS = {2: (0.06, 5e-3, 2e-4), 3: (0.22, 0.09, 0.02)}
"""The spacing of the directions at each resolution, by dimension. At the last, widths differ by
5e-9 in the plane and by 1e-4 in space."""
_MOST_POINTS = 12
_NEWTON_STEPS = 5


@dataclass(frozen=True, kw_only=True)
class ConstantWidthBodies(Form):
    """The numbers are w, and those that `basis` (n, d, p) turns into the points. These should be
    at most w apart, and have the symmetries of `group`."""

    basis: np.ndarray
    group: np.ndarray
    meissner: bool = False
    implicit: ClassVar[bool] = True

    @classmethod
    def of(cls, points: np.ndarray, origin: np.ndarray, width: float, group: np.ndarray) -> Self:
        """Return the body of the orbits of these points, which are scaled to fit the width."""
        points, none = orbits(points, group), np.zeros(0)
        points = points * 2 / np.linalg.norm(points[:, None] - points, axis=2).max().clip(1e-9)
        return cls(x=none, basis=none, group=group, origin=origin, scale=width / 2)._with(2, points)

    def _with(self, width: float, points: np.ndarray) -> Self:
        basis = symmetric_motions(points, self.group)
        x = np.append(width, np.tensordot(points, basis, 2) / (basis**2).sum((0, 1)))
        return replace(self, x=x, basis=basis)

    def _points(self, x: np.ndarray) -> np.ndarray:
        return np.einsum("ndp,...p->...nd", self.basis, x[..., 1:])

    @property
    def spacing(self) -> float:
        return _SPACINGS[len(self.origin)][self.resolution]

    def units(self, x: np.ndarray) -> np.ndarray:
        u = _directions(len(self.origin), self.spacing, self.group.tobytes())
        points, width = self._points(x), x[:, :1, None]
        ends, spheres = _furthest(points, width, np.vstack([u, -u]))
        share = np.full(len(u), 0.5)
        if self.meissner:
            # Where B is too wide, at least one of the two furthest points is on an edge.
            ahead, behind = np.split(self._kept_edges(points[0], x[0, 0])[spheres], 2)
            share += np.sign(ahead - behind) / 2
        own, opposite = ends[:, : len(u)], width * u + ends[:, len(u) :]
        return share[:, None] * own + (1 - share[:, None]) * opposite

    def _kept_edges(self, points: np.ndarray, width: float) -> np.ndarray:
        """Return 1 for each subset of spheres whose edge stays, and −1 where it is shaved.

        The edge on the spheres about two points ends at two others, on whose spheres the opposite
        edge lies. Edges that are images of each other are treated alike.
        """
        images = np.linalg.norm((points @ self.group)[:, :, None] - points, axis=3).argmin(2)
        touching = np.linalg.norm(points[:, None] - points, axis=2) > width * (1 - 1e-6)

        def rank(pair: Sequence[int]) -> int:
            return int((np.sort(images[:, pair], 1) @ [len(points), 1]).min())

        def choice(subset: tuple[int, ...]) -> int:
            ends = np.flatnonzero(touching[list(subset)].all(0)).tolist()
            return int(np.sign(rank(ends) - rank(subset))) if len(subset) == len(ends) == 2 else 0

        return np.array([choice(subset) for subset in _subsets(*points.shape)])

    def conditions(self, x: np.ndarray) -> np.ndarray:
        points = self._points(x)
        first, second = np.triu_indices(points.shape[1], 1)
        return np.linalg.norm(points[:, first] - points[:, second], axis=2) / x[:, :1] - 1

    def tightened(self) -> Self:
        """Return the form with the pairs that are almost w apart exactly so, as Meissner's
        construction needs. A descent stops short of that, since the mean body gains almost
        nothing."""
        x = self.x
        close = self.conditions(x[None])[0] > -self.spacing / 3
        for _ in range(_NEWTON_STEPS):
            gaps = self.conditions(self.around(x))[:, close]
            x = x - np.append(0, np.linalg.lstsq(self.slopes(gaps)[:, 1:], gaps[0], 1e-6)[0])
        return replace(self, x=x)

    def known(self, x: np.ndarray) -> dict[str, np.ndarray]:
        return dict.fromkeys(("diameter", "min_width", "mean_width"), x[:, 0])

    @property
    def parts(self) -> int:
        return len(self.basis)

    def noise(self) -> float:
        return self.spacing**2 / 30

    def simpler(self, tuning: Tuning) -> Iterator[Form]:
        """Leave out the orbit of a point, first of one that is near the others."""
        points = self._points(self.x)
        distances = np.sort(np.linalg.norm(points[:, None] - points, axis=2), 1)
        for index in np.argsort(distances[:, -1] + distances[:, min(1, self.parts - 1)]):
            apart = np.linalg.norm(points[:, None] - points[index] @ self.group, axis=2).min(1)
            if (kept := apart > 1e-9).any():
                yield self._with(self.x[0], points[kept])

    def richer(self, random: np.random.Generator) -> Form | None:
        """Add the orbit of a point on the boundary."""
        new = random.choice(self.units(self.x[None])[0])
        points = orbits(np.vstack([self._points(self.x), new]), self.group)
        return self._with(self.x[0], points) if len(points) <= 2 * _MOST_POINTS else None


class ConstantWidthFamily(Family):
    """No polytope has constant width, but these bodies are dense among those that have."""

    exclusive = True

    def starts(self, restarts: int) -> Iterator[Form]:
        """Yield bodies of a simplex's number of points, or of a few more."""
        dim, group, sample = self.setup.dim, self.setup.group, self.search.sample
        for number in range(max(restarts, 1) * (1 if self.description.abilities else 2)):
            seed = 1000 * self.setup.seed + number
            random, count = np.random.default_rng(seed), dim + 1 + number % 4
            points = spread(dim, count, seed) + 0.15 * random.standard_normal((count, dim))
            if len(group) > 1:
                points = _on_mirrors(points[: 1 + count // len(group)], group, random)
            if len(orbits(points, group)) <= 2 * _MOST_POINTS:
                width = 2 * self.search.scale
                yield ConstantWidthBodies.of(points, array(sample.center), width, group)

    def near(self, body: Body) -> Iterator[Form]:
        """Yield bodies from ever more of a body's most prominent points."""
        dim, group = self.setup.dim, self.setup.group
        u, origin = spread(dim, 300 * (dim - 1) ** 2), array(body.center)
        points = array(body.faces.points) if body.faces else array(body(u)) - origin
        width = 2 * float((array(body.support(u)) - u @ origin).mean())
        order = prominent(points, group, _MOST_POINTS)
        for count in range(1, len(order) + 1):
            if dim < len(orbits(points[order[:count]], group)) <= 2 * dim + 3:
                yield ConstantWidthBodies.of(points[order[:count]], origin, width, group)

    def tested(self, body: Body, goal: Goal) -> Proposal | None:
        optima = list(self.search.from_each(self.near(body), self.tuning.rough))
        return self.developed(sorted(optima, key=self.search.score), ())[0] if optima else None

    def developed(self, leaders: list[LocalOptimum], guides: Sequence[Record]) -> list[Proposal]:
        """Add and drop points while that gains, and then go to the finest resolution."""
        search, tuning = self.search, self.tuning
        # More points are more sides too, which alone gains a little.
        best = min(
            leaders, key=lambda each: search.score(each) + each.form.parts * each.form.noise()
        )
        best = search.improved(
            search.simplified(best, 2), lambda f, r: f.richer(r), tuning.patience // 2
        )
        saturated, best = best.saturated, search.simplified(best, 2)
        if not self.description.abilities:  # A PDE is too dear on so many sides.
            best = search.tried(best.form.finer, tuning.careful) or best
            best = search.simplified(best)
            best = search.tried(best.form.released, tuning.final._replace(steps=8)) or best
        form = cast(ConstantWidthBodies, best.form)
        forms = [form]
        if self.setup.dim > 2:
            forms = self._ranked([replace(form.tightened(), meissner=True), form]) or forms
        proposals = (self._finest(each, saturated) for each in forms)
        return [next(filter(None, proposals), None) or self.proposal(best)]

    def _ranked(self, forms: list[ConstantWidthBodies]) -> list[ConstantWidthBodies]:
        """Sort the forms by score, with no descent. Only the finest sides can tell them apart."""
        search, unmoved = self.search, self.tuning.rough._replace(steps=0)
        if not self.description.abilities:
            forms = [replace(form, resolution=2) for form in forms]
        optima = sorted(search.from_each(forms, unmoved), key=search.score)
        return [cast(ConstantWidthBodies, optimum.form) for optimum in optima]

    def _finest(self, form: ConstantWidthBodies, saturated: bool) -> Proposal | None:
        """Return the polytope to save, unless its width is not constant. Its distance from the
        curved body falls like the square of the spacing, which gives that body's value."""
        coarse, fine = replace(form, resolution=1), replace(form, resolution=2)
        body, problem = fine.body(self.setup.exact), self.description
        if problem.abilities:
            outlook = Outlook(0.0, self.tuning.noise * self.search.size, saturated)
            return Proposal(body, None, outlook)
        shape = Measurements(body)
        least, greatest = float(shape.built_in.min_width), float(shape.built_in.diameter)
        if form.meissner and greatest - least > greatest * fine.spacing**2:
            return None
        value = float(problem.objective(shape))
        change = value - float(problem.objective(Measurements(coarse.body(self.setup.exact))))
        limit = value + change / ((coarse.spacing / fine.spacing) ** 2 - 1)
        # The polytope is saved at the size at which its value is the worse.
        larger = float(problem.objective(shape.scaled(greatest / least)))
        left = max(problem.sense * (value - limit), problem.sense * (larger - limit), 0.0)
        return Proposal(body, value, Outlook(left, abs(value - limit) / 3, saturated))


@functools.lru_cache(8)
def _directions(dim: int, spacing: float, group_bytes: bytes) -> np.ndarray:
    """Return evenly spread directions, with their opposites and their images under a group."""
    group = np.frombuffer(group_bytes).reshape(-1, dim, dim)
    u = trapezoid(2 * round(np.pi / spacing), 2)[0] if dim == 2 else geodesic(round(1.1 / spacing))
    if len(group) == 1:
        return u
    group = np.concatenate([group, -group])
    return orbits(u[np.linalg.norm(fold(u, group)[0] - u, axis=1) < 1.5 * spacing], group)


def _on_mirrors(points: np.ndarray, group: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Put the first point where an element of the group leaves it, since optima have odd orbits."""
    _, sizes, rows = np.linalg.svd(random.choice(group[1:]) - group[0])
    fixed = rows[sizes < 1e-6]
    if len(fixed):
        points[0] = points[0] @ fixed.T @ fixed
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def _subsets(count: int, dim: int) -> list[tuple[int, ...]]:
    return [subset for k in range(dim) for subset in itertools.combinations(range(count), k + 1)]


def _furthest(
    points: np.ndarray, width: np.ndarray, u: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the point (b, n, d) of B that is furthest in each direction, and the number of the
    subset of spheres on which it lies, which is the same for the whole batch."""
    subsets, best = _subsets(*points.shape[1:]), np.full(len(u), -np.inf)
    choice = np.full(len(u), -1)
    for number, subset in enumerate(subsets):
        (place,) = _on_spheres(points[:1, subset], width[:1], u)
        reach = (place**2).sum(1) + ((points[0] ** 2).sum(1) - 2 * place @ points[0].T).max(1)
        heights = np.where(reach < width[0, 0] ** 2 * (1 + 1e-11), (place * u).sum(1), -np.inf)
        choice[heights > best + 1e-13], best = number, np.maximum(best, heights)
    if (choice < 0).any():
        raise Inadmissible("the balls have no point in common")
    ends = np.empty((len(points), *u.shape))
    for number in np.unique(choice):
        ends[:, choice == number] = _on_spheres(
            points[:, subsets[number]], width, u[choice == number]
        )
    return ends, choice


def _on_spheres(centers: np.ndarray, width: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Return the furthest point in each direction that is `width` away from all the centres."""
    edges = centers[:, 1:] - centers[:, :1]
    duals = np.linalg.solve(edges @ edges.mT, edges)
    middle = (edges**2).sum(2)[:, None] @ duals / 2
    across = u - u @ edges.mT @ duals
    with np.errstate(invalid="ignore", divide="ignore"):
        radius = np.sqrt(width**2 - (middle**2).sum(2, keepdims=True))
        return centers[:, :1] + middle + radius * across / np.linalg.norm(across, axis=2)[..., None]
