"""The inner search: the least or the greatest value of a function over bound variables.

A scan finds the basins, and a bundle method descends in each. By the envelope theorem the
derivative in the body is taken with the optimiser held fixed. All near-best optimisers are kept, as
pieces for the outer search. In training they are followed from body to body, and a scan now and
then looks for new ones; a reported value is always searched for afresh.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.faces import Faces
from convexnet.errors import Inadmissible, InputError, Undefined, nearest
from convexnet.functionals.derived.grammar import FUNCTION_SPACES, MOST_BINDINGS
from convexnet.functionals.derived.local import Local
from convexnet.functionals.derived.optima import Memory, Optimum, Start
from convexnet.functionals.derived.rays import rays_from
from convexnet.functionals.derived.scan import Effort, Scan, peaks
from convexnet.functionals.derived.scope import Use, inside_a_device
from convexnet.functionals.derived.spaces import SPACES, Chart, Direction, Frame
from convexnet.functionals.pieces import gradients
from convexnet.optimizers.bundle import Probe
from convexnet.quadrature.rule import array
from convexnet.quadrature.sphere import spread

_MOST_FREEDOMS = 8


_THOROUGH, _TRAINING, _NESTED = Effort(120, 3.0, 40), Effort(30, 2.2, 12), Effort(14, 2.0, 3)
_ONE_REGION = _THOROUGH._replace(descents=12)
_WIDENINGS = (1, 4, 16, 64)
"""The factors by which the scanned region grows, in turn, until the function has a value in it."""
_NEAR, _MOST_FOLLOWED = 0.5, 30
"""Optimisers within the share `_NEAR` of the best value are followed, up to `_MOST_FOLLOWED`."""
_SAME_PLACE, _SAME_SLOPE, _TIE = 3e-3, 1e-2, 1e-7
"""The tolerances within which two optimisers have the same place, gradient and value."""
_HOPS, _HOPPED = (0.1, 0.3, 1.0), 6
"""A slender body has basins of directions that are as narrow as its thickness. Descents also start
at these multiples of that angle from the `_HOPPED` best optimisers."""
_GAP_SHARE = 1e-2
"""An optimum that is not the best is resolved only to this share of its gap to the best value."""
_FAR, _ROUNDS = 8.0, 16
"""A descent takes new charts beyond the coordinate `_FAR`; in `_ROUNDS` it can go 10⁹ radii."""
_STUCK, _UNSETTLED = 1e-9, 1e-6
"""A round that gains less than the share `_STUCK` is the last. If it still predicts a gain above
`_UNSETTLED`, the optimum was not found."""
_SPOILT = 1e-6
"""A value whose bodies have a larger relative error from rounding is none."""
_REMEASURED = 3
"""How many of the best optimisers are measured again with fine polytopes."""
_MISPLACED = 0.1
"""The error of locating an optimum on coarse polytopes, as a share of the change that fine ones
make to its value."""
_RUNS_AWAY = (
    "is not attained, as the value improves without end while a variable runs away; bound it, as "
    "sin(t) bounds t"
)
_AT_THE_EDGE = (
    "is not attained, as the value improves up to where the formula has none; check whether min or "
    "max is meant, or keep the variables from there"
)
_UNFINISHED = "was not found, as its descent did not settle; rescale its variables"


def optimum_over(
    shape: Any,
    function: Callable[..., Tensor],
    spaces: Mapping[str, str],
    sign: int,
    name: str | None = None,
) -> Tensor:
    """Return the least value for the `sign` +1, and the greatest for −1. `function` takes the
    variables by their names."""
    scope, word = shape.scope, "min" if sign > 0 else "max"
    for variable, space in spaces.items():
        if space not in SPACES:
            hint = nearest(str(space), [*SPACES, *FUNCTION_SPACES])
            raise InputError(f"{variable} cannot range over {space!r}; {hint}")
    if not spaces or scope.depth >= MOST_BINDINGS:
        raise InputError(
            f"{word} must bind a variable, as in p='point', and at most {MOST_BINDINGS} such "
            "searches may stand inside each other; bind several variables in one"
        )
    key: Hashable = name or getattr(function, "__code__", word)
    search = InnerSearch(shape, function, spaces, sign, name or f"{word} over {', '.join(spaces)}")
    scope.depth += 1
    try:
        if scope.uses is not None:
            return search.traced()
        with inside_a_device():
            optima = search.reported(search.run(key))
    finally:
        scope.depth -= 1
    with inside_a_device():
        values = torch.stack([optimum.value for optimum in optima])
        return scope.extreme(values, sign)


class InnerSearch:
    """A multistart search that minimises the loss, which is `function` times `sign`."""

    def __init__(
        self,
        shape: Any,
        function: Callable[..., Tensor],
        spaces: Mapping[str, str],
        sign: int,
        name: str,
    ) -> None:
        self.shape, self.scope, self.function = shape, shape.scope, function
        self.sign, self.name = sign, name
        self.variables = sorted(spaces, key=lambda variable: list(SPACES).index(spaces[variable]))
        self.spaces = [SPACES[spaces[variable]] for variable in self.variables]
        self.keeps_graph = torch.is_grad_enabled()
        self.training = shape.training
        self.thorough = self.scope.thorough or not self.training
        self.tolerance = max(1e-13, 1e-2 * self.scope.least_gain, 1e-6 * shape.softness**2)
        self._reference_charts: list[Chart] = []
        self.refusal: Inadmissible | None = None

    def traced(self) -> Tensor:
        """Call the function once, without a search, to record the functionals that it uses."""
        dim = self.shape.dim
        charts = Scan(self.spaces, Frame(np.zeros(dim), np.eye(dim)), False, 0).example()
        if (freedoms := sum(chart.size for chart in charts)) > _MOST_FREEDOMS:
            raise InputError(
                f"{self.name} has {freedoms} degrees of freedom, and no search over more than "
                f"{_MOST_FREEDOMS} can be trusted; bind fewer variables"
            )
        self.scope.uses.add(Use(None))
        return self._called(self._bases(charts), charts)

    def run(self, key: Hashable) -> list[Optimum]:
        """Return the near-best optimisers, the best first."""
        scope, nested = self.scope, self.scope.depth > 1
        memory = Memory()
        if self.training and not nested:
            scope.calls[key] += 1
            memory = self.shape.hints.setdefault(("inner", key, scope.calls[key]), memory)
        searching, scope.searching = scope.searching, True
        try:
            with torch.enable_grad():
                optima = self._descended(memory.followed, [])
                supports = self._supports()
                if not optima or memory.wants_a_scan(supports):
                    effort = _NESTED if nested else _THOROUGH if self.thorough else _TRAINING
                    seed = memory.bodies + (0 if self.training else self.shape.given_nodes or 0)
                    optima = self._descended(self._starts(effort, seed), optima)
                    if self.training:
                        optima = self._without_equivalents(optima)
                    elif self.thickness < 1 and not nested:
                        optima = self._with_narrow_basins(optima, seed)
                    if optima and not (self.training or searching):
                        optima = self._with_distant_gain(optima)
                    memory.scanned, memory.multimodal = (
                        supports,
                        memory.multimodal or len(optima) > 1,
                    )
        finally:
            scope.searching = searching
        if not optima:
            cause = f" ({str(self.refusal).partition(';')[0]})" if self.refusal else ""
            raise Undefined(
                f"{self.name} has no value wherever it was tried{cause}; shift its variables, so "
                "that it has one near 0"
            )
        optima.sort(key=lambda optimum: optimum.loss)
        if optima[0].flaw:
            raise Undefined(f"{self.name} {optima[0].flaw}")
        cutoff = optima[0].loss + _NEAR * max(abs(optima[0].loss), optima[0].unit)
        optima = [optimum for optimum in optima if optimum.loss <= cutoff and not optimum.flaw]
        optima = optima[:_MOST_FOLLOWED]
        memory.followed = [(optimum.charts, optimum.curvature) for optimum in optima]
        memory.bodies += 1
        return optima

    def reported(self, optima: list[Optimum]) -> list[Optimum]:
        """Measure the best place once more, with fine polytopes for curved bodies and with the
        functionals' own errors. Note where it is, and what was left to gain there."""
        scope, best = self.scope, optima[0]
        if self.training or scope.searching:
            return optima
        ties = sum(optimum.loss - best.loss <= _TIE * best.unit for optimum in optima)
        size = abs(best.loss) or best.unit
        scope.relative_error = max(scope.relative_error, 10 * best.predicted / size)
        if scope.sampled and len(optima) > 1:
            # Coarse polytopes may have ranked the places wrongly.
            values = [self.sign * self._measured(each).item() for each in optima[:_REMEASURED]]
            best = optima[int(np.argmin(values))]
        change = self._measured(best) - best.value.detach()
        scope.relative_error = max(scope.relative_error, _MISPLACED * abs(change.item()) / size)
        variables = self._variables(self._bases(best.charts), best.charts)[0]
        at = {name: array(value).tolist() for name, value in variables.items()}
        scope.optima[self.name] = {"at": at, "places": ties}
        return [best._replace(value=best.value + change)]

    @torch.no_grad()
    def _measured(self, optimum: Optimum) -> Tensor:
        return self._called(self._bases(optimum.charts), optimum.charts)

    def _variables(
        self, values: list[Tensor], charts: list[Chart]
    ) -> tuple[dict[str, Tensor], Tensor | None]:
        """Return the variables for these values of the charts, and the last direction."""
        variables, direction = {}, self.scope.direction
        for name, value, chart in zip(self.variables, values, charts, strict=True):
            if isinstance(chart, Direction):
                direction = value
            elif chart.anchor is not None and direction is not None:
                value = value + direction @ direction.new_tensor(chart.anchor)
            variables[name] = value
        return variables, direction

    def _bases(self, charts: list[Chart]) -> list[Tensor]:
        return [self.shape.tensor(chart.base) for chart in charts]

    def _called(self, values: list[Tensor], charts: list[Chart]) -> Tensor:
        outer = self.scope.direction
        variables, self.scope.direction = self._variables(values, charts)
        try:
            value = self.function(**variables)
        finally:
            self.scope.direction = outer
        if not (isinstance(value, Tensor) and value.is_floating_point() and value.ndim == 0):
            raise InputError(f"the function of {self.name} must return one number, as a tensor")
        return value

    def _tried(self, values: list[Tensor], charts: list[Chart]) -> Tensor | None:
        try:
            value = self._called(values, charts)
        except Inadmissible as error:
            self.refusal = error
            return None
        return value if math.isfinite(value.item()) else None

    @cached_property
    def frame(self) -> Frame:
        K = self.shape.K
        corners = torch.as_tensor(array(K.polyhedron(K.corner_count()).corners), device="cpu")
        faces = Faces(corners - corners.mean(0), corners.new_ones(K.dim).diag())
        values, axes = np.linalg.eigh((K.dim + 2) * faces.covariance().numpy())
        return Frame(array(corners.mean(0) + faces.centroid()), axes * np.sqrt(values) @ axes.T)

    def _supports(self) -> np.ndarray:
        K = self.shape.K
        heights = array(K.polyhedron(K.corner_count()).corners) @ _probes(K.dim).T
        return np.array([heights.max(0), -heights.min(0)])

    def _loss(self, charts: list[Chart]) -> float | None:
        value = self._tried(self._bases(charts), charts)
        return None if value is None else self.sign * value.item()

    def _starts(self, effort: Effort, seed: int, region: int | None = None) -> list[Start]:
        """Return the points of a scan that are better than their neighbours, the best first. A scan
        that finds no value at all is repeated more widely."""
        directed = self.scope.direction is not None or Direction in self.spaces
        for widening in _WIDENINGS:
            frame = Frame(self.frame.center, widening * self.frame.axes)
            samples = Scan(self.spaces, frame, directed, seed, region).sorted(self._loss, effort)
            if samples:
                places = np.array([self._place(charts) for charts in samples])
                return [(samples[rank], None) for rank in peaks(places, samples[0], effort)]
        return []

    @cached_property
    def thickness(self) -> float:
        """The body's relative thickness, if a reported value depends on a direction; otherwise
        1."""
        return 1.0 if self.training or Direction not in self.spaces else self.frame.thickness

    def _with_narrow_basins(self, optima: list[Optimum], seed: int) -> list[Optimum]:
        """Look at a slender body again. The directions along it and those across it each get a
        scan, since wide basins draw the trials away from narrow ones. Then descents start beside
        the best optimisers, nearer than a scan can tell apart."""
        for region in (1, -1):
            optima = self._descended(self._starts(_ONE_REGION, seed, region), optima)
        apart: list[Optimum] = []
        for optimum in sorted(optima, key=lambda optimum: optimum.loss):
            if all(np.abs(other.place - optimum.place).max() > self.thickness for other in apart):
                apart.append(optimum)
        starts: list[Start] = []
        for direction, *others in (optimum.charts for optimum in apart[:_HOPPED]):
            axes = np.vstack([np.eye(direction.size), -np.eye(direction.size)])
            steps = [hop * self.thickness * axis for hop in _HOPS for axis in axes]
            starts += [([direction.around(step), *others], None) for step in steps]
        return self._descended(starts, optima)

    def _with_distant_gain(self, optima: list[Optimum]) -> list[Optimum]:
        """A scan stays near the body, and a descent ends where the slope fades. So the unbounded
        variables are also tried along rays from the best optimiser."""
        best = min(optima, key=lambda optimum: optimum.loss)
        for ray in rays_from(best, self._distant_loss):
            if ray.runs_away:
                return [best._replace(flaw=_RUNS_AWAY)]
            if ray.gains.any():
                optima = self._descended([(ray.lowest, None)], optima)
        return optima

    def _distant_loss(self, charts: list[Chart]) -> float | None:
        """Return the loss, unless a body has been moved so far that rounding spoils it."""
        scope = self.scope
        scope.rounding = 0.0
        try:
            loss = self._loss(charts)
            return loss if scope.rounding < _SPOILT else None
        finally:
            scope.rounding = None

    def _same(self, optimum: Optimum, place: np.ndarray) -> bool:
        return bool(np.abs(optimum.place - place).max() < _SAME_PLACE * self.thickness)

    def _place(self, charts: list[Chart]) -> np.ndarray:
        """Return a vector by which optima are compared. It is in the coordinates of the first
        charts that this method was given, which lie at a good point."""
        self._reference_charts = self._reference_charts or charts
        directions = [chart.base for chart in charts if isinstance(chart, Direction)]
        if not directions and self.scope.direction is not None:
            directions = [array(self.scope.direction)]
        last = directions[-1] if directions else None
        pairs = zip(charts, self._reference_charts, strict=True)
        return np.concatenate([chart.place(like, last) for chart, like in pairs])

    def _descended(self, starts: list[Start], known: list[Optimum]) -> list[Optimum]:
        """Return the known optimisers, with the new ones that these starts lead to."""
        optima = list(known)
        for charts, curvature in starts:
            found = self._descent_from(charts, curvature, optima)
            if found is None:
                continue
            duplicates = [o for o in optima if self._same(o, found.place)]
            if all(
                found.loss < duplicate.loss - self.tolerance * found.unit
                for duplicate in duplicates
            ):
                optima = [
                    o for o in optima if all(o is not duplicate for duplicate in duplicates)
                ] + [found]
        return optima

    def _descent_from(
        self, charts: list[Chart], curvature: Any, known: list[Optimum]
    ) -> Optimum | None:
        """Descend in rounds. After going far, or running out of steps, a round takes new charts."""
        found, before = None, math.inf
        for _ in range(_ROUNDS):
            local = Local(charts, self._tried, self.shape.tensor, self.sign, self.keeps_graph)
            descent = local.descended(curvature, functools.partial(self._should_stop, local, known))
            if descent is None:
                break
            end, predicted = descent.best, descent.predicted * local.unit
            far, loss = np.abs(end.x).max() > _FAR, end.value * local.unit
            charts, curvature = local.moved(end.x, widened=far), None
            value, metric = local.value(descent), None if far else descent.hessian
            found = Optimum(charts, self._place(charts), loss, local.unit, value, predicted, metric)
            if not far and self._should_stop(local, known, end, descent.predicted):
                return found
            if not far and before - loss <= _STUCK * local.unit:
                # Only rounding, or the edge of where there is a value, holds a descent up.
                if descent.predicted < _UNSETTLED:
                    return found
                return found._replace(flaw=_AT_THE_EDGE if descent.blocked else _UNFINISHED)
            before = loss
        return found and found._replace(flaw=_RUNS_AWAY if far else _UNFINISHED)

    def _should_stop(
        self, local: Local, known: list[Optimum], here: Probe, predicted: float
    ) -> bool:
        """Tell whether a descent has left its charts, converged, or joined a known optimum. One
        that cannot be the best needs fewer digits."""
        loss = here.value * local.unit
        behind = (loss - min((optimum.loss for optimum in known), default=math.inf)) / local.unit
        if np.abs(here.x).max() > _FAR or predicted < max(self.tolerance, _GAP_SHARE * behind):
            return True
        if not behind > 0:
            return False
        place = self._place(local.moved(here.x))
        return any(o.loss <= loss and self._same(o, place) for o in known)

    def _without_equivalents(self, optima: list[Optimum]) -> list[Optimum]:
        """Keep one of the optimisers that are the same function of the body, as the shadows along u
        and −u are. They have the same value and the same gradient."""
        K = self.shape.K
        corners = K.polyhedron(K.corner_count()).corners

        @functools.cache
        def gradient(index: int) -> np.ndarray:
            return array(gradients(optima[index].value, [corners])[0])

        def same(first: int, second: int) -> bool:
            a, b = optima[first], optima[second]
            if abs(a.loss - b.loss) > 3 * (a.predicted + b.predicted + self.tolerance * a.unit):
                return False
            difference = np.linalg.norm(gradient(first) - gradient(second))
            return bool(difference < _SAME_SLOPE * np.linalg.norm(gradient(first)))

        kept: list[int] = []
        for index in range(len(optima)):
            if not (corners.requires_grad and any(same(other, index) for other in kept)):
                kept.append(index)
        return [optima[index] for index in kept]


@functools.cache
def _probes(dim: int) -> np.ndarray:
    """Return the directions whose support values tell how far a body has moved."""
    return spread(dim, 5 * dim**2 + 1)
