"""The size and the place at which a start suits the problem, in any unit and however far away."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from convexnet.bodies.body import Body
from convexnet.errors import Inadmissible, InputError
from convexnet.functionals.derived.scope import Use
from convexnet.functionals.functional import integrands, uses_in
from convexnet.functionals.measurements import Measurements
from convexnet.optimizers.objective import BREAKDOWNS
from convexnet.quadrature.sphere import spread
from convexnet.search.description import Description

_SIZES = 10 ** np.linspace(-9, 9, 145)
"""The sizes that are tried for a start: any unit of length, each a third larger than the last."""
_SOLVED_SIZES = 10 ** np.linspace(-3, 3, 19)
"""The fewer sizes that are tried where each one costs a PDE solve or an inner search."""
_DECADES = 250
"""Floating-point numbers hold somewhat more decades than this."""
_DISTANCES, _LANDMARKS = 2.0 ** np.arange(-1, 27), 300
"""The distances, in radii, of the places that are tried; and the number of places that are drawn
from the numbers in the formulas."""
_PENALTY = 100
"""The weight of a violation, so that a feasible place beats any other."""
_PRECISION, _EVALUATIONS = 1 / 50, 200
"""A place is found to this share of the size, which a descent easily mends, and by at most so many
evaluations for each dimension."""


class Placing:
    """Dilates and moves a starting body to a size and a place that suit the problem. A place is
    in the coordinates of the rows `along` which the body may move from an `origin`."""

    def __init__(
        self,
        description: Description,
        origin: np.ndarray | None = None,
        along: np.ndarray | None = None,
    ) -> None:
        self.description, used = description, description.functionals
        self.along = np.eye(description.dim) if along is None else along
        self.origin = np.zeros(description.dim) if origin is None else origin
        self.moves = any(each.located for each in used) and not description.translation_free
        uses = uses_in(description.terms)
        expensive = any(f.needs and (f.power is None or uses) for f in used) or Use(None) in uses
        self.sizes = _SOLVED_SIZES if expensive else _SIZES
        self._center: np.ndarray | None = None

    def __call__(self, shape: Measurements) -> Body:
        """Return the body, which has about the unit ball's size, dilated and moved. The place is
        looked for once, and serves all starts."""
        for term in self.description.terms:
            with contextlib.suppress(Inadmissible):  # It may have a value at another size.
                shape(*term)
        if self.moves and self._center is None:
            center = np.zeros(len(self.along))
            for scan in (True, False):
                center = self._place(shape, self._size(shape, center), center, scan)
            self._center = center
        return self._moved(shape, self._size(shape, self._center), self._center).body

    def _moved(self, shape: Measurements, size: float, center: np.ndarray | None) -> Measurements:
        if center is None:
            return shape.scaled(size)
        return shape.scaled(size, shape.like.new_tensor(self.origin + center @ self.along))

    def _size(self, shape: Measurements, center: np.ndarray | None) -> float:
        """Return the size nearest to making the constraints tight, or without constraints the
        objective's inner optimum, if it has one."""
        problem, sizes = self.description, self.sizes
        if problem.scale_free:
            return 1.0
        if not problem.constraints:
            # In a high dimension, a quotient of powers would overflow, and might seem to be 0.
            sizes = sizes[np.abs(np.log10(sizes)) * shape.dim**2 < _DECADES]

        def score(size: float, adapts: bool) -> float:
            with contextlib.suppress(*BREAKDOWNS):
                other = self._moved(shape, size, center)
                other.adapts = adapts
                gaps = [math.log1p(abs(float(c.exact(other)))) for c in problem.constraints]
                return sum(gaps) if gaps else problem.sense * float(problem.objective(other))
            return math.nan

        # Adaptive integrals are dear, so they only confirm the size that is best without them.
        scores = np.array([score(size, adapts=False) for size in sizes])
        confirmed = np.full(len(sizes), not integrands(problem.terms))
        while True:
            # Of sizes that score alike, the one nearest to 1 wins.
            tie = np.abs(1e-9 * np.log(sizes) * np.nan_to_num(scores, posinf=0, neginf=0))
            best = int(np.argmin(np.nan_to_num(scores, nan=np.inf) + tie))
            if confirmed[best]:
                break
            scores[best], confirmed[best] = score(sizes[best], adapts=True), True
        return float(sizes[best]) if 0 < best < len(sizes) - 1 else 1.0

    def _place(
        self, shape: Measurements, size: float, center: np.ndarray, scan: bool
    ) -> np.ndarray:
        from scipy.optimize import minimize

        problem, dim = self.description, len(self.along)
        unit = abs(float(problem.objective(self._moved(shape, size, center))))
        unit = unit if 1e-200 < unit < math.inf else 1.0

        def merit(place: np.ndarray) -> float:
            other = self._moved(shape, size, place)
            try:
                total = problem.sense * math.asinh(float(problem.objective(other)) / unit)
                total += _PENALTY * sum(math.log1p(c.violation(other)) for c in problem.constraints)
            except Inadmissible:
                return math.inf
            return round(total, 11) if math.isfinite(total) else math.inf

        if scan:
            places = self._places(size, dim)
            center = min(places[np.argsort(np.linalg.norm(places, axis=1))], key=merit)
        first = center + np.vstack([np.zeros(dim), np.eye(dim)]) * max(
            size, np.linalg.norm(center) / 5
        )
        options = {
            "initial_simplex": first,
            "xatol": _PRECISION * size,
            "fatol": np.inf,
            "maxfev": _EVALUATIONS * dim,
        }
        with np.errstate(invalid="ignore"):
            center = minimize(merit, center, method="Nelder-Mead", options=options).x
        if np.linalg.norm(center) > size * _DISTANCES[-1]:
            raise InputError(
                "there seems to be no optimum: the value improves without end as the shape moves "
                "away; add a constraint such as inside ball(10), or a term that holds it"
            )
        return center

    def _places(self, size: float, dim: int) -> np.ndarray:
        """Return places all around the origin, and those that the integrands' numbers suggest: a
        narrow peak is invisible from anywhere else."""
        directions = spread(dim, 4 * dim) if dim > 1 else np.array([[1.0], [-1.0]])
        rings = (size * _DISTANCES[:, None, None] * directions).reshape(-1, dim)
        numbers = {x for each in integrands(self.description.terms) for x in each.landmarks}
        values = np.array(sorted({0.0, *numbers, *(-x for x in numbers)}))
        count = len(values) ** dim
        picks = np.random.default_rng(0).integers(len(values), size=(_LANDMARKS, dim))
        if count <= 4 * _LANDMARKS:
            picks = np.indices([len(values)] * dim).reshape(dim, -1).T
        return np.vstack([np.zeros(dim), rings, values[picks]])
