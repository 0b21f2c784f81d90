"""The search among bodies of constant width."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from convexnet.bodies.body import Body
from convexnet.quadrature.rule import array
from convexnet.quadrature.sphere import spread
from convexnet.search.checking.evidence import Series
from convexnet.search.driver.state import Record
from convexnet.search.method import Goal, Proposal
from convexnet.search.polytopes.coordinates.constant_width import MOST_POINTS, ConstantWidthBodies
from convexnet.search.polytopes.coordinates.form import Form
from convexnet.search.polytopes.coordinates.orbits import fixed_spaces, orbits, prominent
from convexnet.search.polytopes.descent import LocalOptimum
from convexnet.search.polytopes.families.family import Family

_DISTURBANCE = 0.15
"""The deviation of a start's points from an even spread, which lets the starts differ."""
_SAMPLES = 300
"""The boundary points that stand for a smooth body in the plane; four times more in space."""
_LAST_STEPS = 8
"""The steps on the fine sides, which are dear, and begin at a minimum on the coarse ones."""


class ConstantWidthFamily(Family):
    """No polytope has constant width, but these bodies are dense among those that have."""

    exclusive = True

    def starts(self, restarts: int) -> Iterator[Form]:
        """Yield bodies of a simplex's number of points, or of a few more."""
        dim, group, sample = self.setup.dim, self.setup.group, self.descents.sample
        for number in range(max(restarts, 1) * (1 if self.description.abilities else 2)):
            seed = 1000 * self.setup.seed + number
            random, count = np.random.default_rng(seed), dim + 1 + number % 4
            points = spread(dim, count, seed) + _DISTURBANCE * random.standard_normal((count, dim))
            if len(group) > 1:
                points = _on_mirrors(points[: 1 + count // len(group)], group, random)
            if len(orbits(points, group)) <= MOST_POINTS:
                width = 2 * self.descents.scale
                yield ConstantWidthBodies.of(points, array(sample.center), width, group)

    def near(self, body: Body) -> Iterator[Form]:
        """Yield bodies from ever more of a body's most prominent points."""
        dim, group = self.setup.dim, self.setup.group
        u, origin = spread(dim, _SAMPLES * (dim - 1) ** 2), array(body.center)
        points = array(body.faces.points) if body.faces else array(body(u)) - origin
        width = 2 * float((array(body.support(u)) - u @ origin).mean())
        order = prominent(points, group, MOST_POINTS // 2)
        for count in range(1, len(order) + 1):
            if dim < len(orbits(points[order[:count]], group)) <= 2 * dim + 3:
                yield ConstantWidthBodies.of(points[order[:count]], origin, width, group)

    def tested(self, body: Body, goal: Goal) -> Proposal | None:
        tasks = self.descents.tasks(self.near(body), self.tuning.rough)
        optima = self.descents.pool().run([tasks]).members
        return self.developed(optima, ())[0] if optima else None

    def _simplified(self, optimum: LocalOptimum, tries: int) -> LocalOptimum:
        return self.descents.replaced(optimum, ConstantWidthBodies.simpler, tries)

    def developed(self, leaders: list[LocalOptimum], networks: Sequence[Record]) -> list[Proposal]:
        """Add and drop points while that gains, and then go to the finest resolution."""
        descents, tuning = self.descents, self.tuning
        # More points are more sides too, which alone gains a little.
        best = min(
            leaders, key=lambda each: descents.score(each) + each.form.parts * each.form.noise()
        )
        best = descents.improved(
            self._simplified(best, 2), ConstantWidthBodies.richer, tuning.patience // 2
        )
        saturated, best = best.saturated, self._simplified(best, 2)
        if not self.description.abilities:  # A PDE is too dear on so many sides.
            best = descents.tried(best.form.finer, tuning.careful) or best
            best = self._simplified(best, 1)
            best = descents.tried(best.form.freed, tuning.final._replace(steps=_LAST_STEPS)) or best
        form = best.form
        forms = [form]
        if self.setup.dim > 2:
            forms = self._ranked([replace(form.tightened(), meissner=True), form]) or forms
        proposals = (self._finest(each, replace(best, saturated=saturated)) for each in forms)
        return [next(filter(None, proposals), None) or self.proposal(best)]

    def _ranked(self, forms: list[ConstantWidthBodies]) -> list[ConstantWidthBodies]:
        """Sort the forms by score, with no descent. Only the finest sides can tell them apart."""
        descents, unmoved = self.descents, self.tuning.rough._replace(steps=0)
        if not self.description.abilities:
            forms = [replace(form, resolution=2) for form in forms]
        optima = descents.pool().run([descents.tasks(forms, unmoved)]).members
        return [optimum.form for optimum in optima]

    def _finest(self, form: ConstantWidthBodies, end: LocalOptimum) -> Proposal | None:
        """Return the polytope to save, unless its width is not constant. Its distance from the
        curved body falls like the square of the spacing, which gives that body's value."""
        coarse, fine = replace(form, resolution=1), replace(form, resolution=2)
        body, problem = fine.body(self.setup.exact), self.description
        if problem.abilities:
            return Proposal(body, None, self.evidence(end, Series().saturated(), end.saturated))
        shape = self.descents.measured(body)
        least, greatest = float(shape.built_in.min_width), float(shape.built_in.diameter)
        if form.meissner and greatest - least > greatest * fine.spacing**2:
            return None
        value = float(problem.objective(shape))
        loss = self.descents.loss
        rough = float(problem.objective(self.descents.measured(coarse.body(self.setup.exact))))
        series = Series.of_one(loss(rough) - loss(value), (coarse.spacing / fine.spacing) ** 2)
        # The polytope is saved at the size at which its value is the worse.
        larger = float(problem.objective(shape.scaled(greatest / least)))
        series = series.plus(max(loss(larger) - loss(value), 0.0))
        return Proposal(body, value, self.evidence(end, series, end.saturated))


def _on_mirrors(points: np.ndarray, group: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Put the first point where an element of the group leaves it, since optima have odd orbits."""
    if (fixed := fixed_spaces(random.choice(group[1:]))).any():
        points[0] = points[0] @ fixed
    return points / np.linalg.norm(points, axis=1, keepdims=True)
