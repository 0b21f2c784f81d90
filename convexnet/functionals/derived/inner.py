"""The second device: the least or the greatest value of a function over bound variables.

A scan finds the basins, and a bundle method descends in each. By the envelope theorem the
derivative in the body is taken with the optimiser held fixed. All near-best optimisers are kept, as
pieces for the outer search. In training they are followed from body to body, and a scan now and
then looks for new ones; a reported value is always searched for afresh.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.faces import Faces
from convexnet.errors import Inadmissible, InputError, Undefined, nearest
from convexnet.functionals.derived.grammar import MOST_BINDINGS
from convexnet.functionals.derived.scope import Use, inside_a_device
from convexnet.functionals.derived.spaces import SPACES, Chart, Direction, Frame
from convexnet.functionals.pieces import gradients
from convexnet.optimizers.bundle import Descent, Probe, descend
from convexnet.quadrature.rule import array

_MOST_FREEDOMS = 8


class Effort(NamedTuple):
    """The scan has `samples` · growth^(freedoms − 1) points, and so many `descents` follow it."""

    samples: int
    growth: float
    descents: int


_THOROUGH, _TRAINING, _NESTED = Effort(120, 3.0, 40), Effort(30, 2.2, 12), Effort(14, 2.0, 3)
_MOST_SAMPLES = 3000
_RESCAN = 8
"""Training scans anew at every so many bodies."""
_NEAR, _MOST_FOLLOWED = 0.1, 30
"""Optimisers within this share of the best value are followed, up to so many."""
_SAME_PLACE, _SAME_SLOPE = 3e-3, 1e-2
_TIE = 1e-7
_REMEASURED, _MISPLACED = 3, 0.1
"""Of the optimisers; and the share of the change on measuring again that a wrong place may cost."""
_STEPS, _FARTHEST = 150, 1e4
"""A descent that goes further, in radii, has found no optimum."""


class Optimum(NamedTuple):
    """Where a descent ended, with `charts` around it. `value` has the graph to the body."""

    charts: list[Chart]
    place: np.ndarray
    loss: float
    value: Tensor
    promised: float
    curvature: np.ndarray


@dataclass
class Memory:
    """What training hands on from body to body: the charts and metrics of the optimisers."""

    followed: list[tuple[list[Chart], np.ndarray]] = field(default_factory=list)
    bodies: int = 0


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
            raise InputError(
                f"{variable} cannot range over {space!r}; {nearest(str(space), SPACES)}"
            )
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
    """It minimises the loss: the function times its sign."""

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
        self.unit = 0.0
        self._like: list[Chart] = []
        self.refusal: Inadmissible | None = None

    def traced(self) -> Tensor:
        dim = self.shape.dim
        frame = Frame(np.zeros(dim), np.eye(dim))
        regions = [space.regions(frame, False)[0] for space in self.spaces]
        charts = self._drawn(np.full(sum(s.draws(dim) for s in self.spaces), 0.3), regions, frame)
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
                if not optima or memory.bodies % _RESCAN == 0:
                    effort = _NESTED if nested else _THOROUGH if self.thorough else _TRAINING
                    seed = memory.bodies + (0 if self.training else self.shape.given_nodes or 0)
                    optima = self._descended(self._basins(effort, seed), optima)
                    optima = self._without_images(optima) if self.training else optima
        finally:
            scope.searching = searching
        if not optima:
            cause = f", as {self.refusal}" if self.refusal else "; correct it"
            raise Undefined(f"{self.name} has no value wherever it was tried{cause}")
        optima.sort(key=lambda optimum: optimum.loss)
        bar = optima[0].loss + _NEAR * max(abs(optima[0].loss), self.unit)
        optima = [optimum for optimum in optima if optimum.loss <= bar][:_MOST_FOLLOWED]
        memory.followed = [(optimum.charts, optimum.curvature) for optimum in optima]
        memory.bodies += 1
        return optima

    def reported(self, optima: list[Optimum]) -> list[Optimum]:
        """Measure the best place once more, with fine polytopes for curved bodies and with the
        functionals' own errors. Note where it is, and what was left to gain there."""
        scope, best = self.scope, optima[0]
        if self.training or scope.searching:
            return optima
        ties = sum(optimum.loss - best.loss <= _TIE * self.unit for optimum in optima)
        size = abs(best.loss) or self.unit
        scope.doubt = max(scope.doubt, 10 * best.promised * self.unit / size)
        if scope.sampled and len(optima) > 1:
            # Coarse polytopes may have ranked the places wrongly.
            values = [self.sign * self._measured(each).item() for each in optima[:_REMEASURED]]
            best = optima[int(np.argmin(values))]
        change = self._measured(best) - best.value.detach()
        scope.doubt = max(scope.doubt, _MISPLACED * abs(change.item()) / size)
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

    # The scan.

    @cached_property
    def frame(self) -> Frame:
        K = self.shape.K
        corners = torch.as_tensor(array(K.polyhedron(K.corner_count()).corners), device="cpu")
        faces = Faces(corners - corners.mean(0), corners.new_ones(K.dim).diag())
        values, axes = np.linalg.eigh((K.dim + 2) * faces.covariance().numpy())
        return Frame(array(corners.mean(0) + faces.centroid()), axes * np.sqrt(values) @ axes.T)

    def _drawn(self, uniform: np.ndarray, regions: Any, frame: Frame) -> list[Chart]:
        parts = np.split(uniform, np.cumsum([space.draws(self.shape.dim) for space in self.spaces]))
        triples = zip(self.spaces, parts, regions, strict=False)
        return [space.drawn(part, region, frame) for space, part, region in triples]

    def _basins(self, effort: Effort, seed: int) -> list[tuple[list[Chart], Any]]:
        """Return the points of a scan that are better than their neighbours, the best first.

        A third of it goes to all kinds of starts, and the rest to those that did well.
        """
        frame, random = self.frame, np.random.default_rng(seed)
        directed = self.scope.direction is not None or Direction in self.spaces
        kinds = list(itertools.product(*(space.regions(frame, directed) for space in self.spaces)))
        draws = sum(space.draws(self.shape.dim) for space in self.spaces)
        freedoms = sum(chart.size for chart in self._drawn(np.full(draws, 0.3), kinds[0], frame))
        count = round(min(effort.samples * effort.growth ** (freedoms - 1), _MOST_SAMPLES))
        first = min(max(count // 3, 4 * len(kinds)), _MOST_SAMPLES)
        samples: list[tuple[float, int, list[Chart]]] = []
        shifts, taken = random.random((len(kinds), draws)), np.zeros(len(kinds), int)
        for number in range(first + 2 * count // 3):
            if number == first:
                samples.sort(key=lambda sample: sample[0])
                good = [kind for _, kind, _ in samples[: max(len(samples) // 3, 2)]]
            kind = good[number % len(good)] if number >= first and good else number % len(kinds)
            taken[kind] += 1
            charts = self._drawn(
                (shifts[kind] + taken[kind] * _golden(draws)) % 1, kinds[kind], frame
            )
            value = self._tried(self._bases(charts), charts)
            if value is not None:
                samples.append((self.sign * value.item(), kind, charts))
        if not samples:
            return []
        samples.sort(key=lambda sample: sample[0])
        losses = np.array([loss for loss, _, _ in samples])
        self.unit = self.unit or float(np.abs(losses[: len(losses) // 4 + 1]).max())
        places = np.array([self._place(charts) for _, _, charts in samples])
        peaks = []
        for rank, place in enumerate(places):
            neighbours = np.argsort(((places - place) ** 2).sum(1))[: 2 * freedoms + 1]
            if neighbours.min() >= rank:
                peaks.append(rank)
            if len(peaks) == effort.descents:
                break
        return [(samples[rank][2], None) for rank in peaks]

    def _place(self, charts: list[Chart]) -> np.ndarray:
        """Places are in the terms of the first charts that are asked for, which are good ones."""
        self._like = self._like or charts
        directions = [chart.base for chart in charts if isinstance(chart, Direction)]
        if not directions and self.scope.direction is not None:
            directions = [array(self.scope.direction)]
        last = directions[-1] if directions else None
        return np.concatenate(
            [c.place(like, last) for c, like in zip(charts, self._like, strict=True)]
        )

    # The descents.

    def _descended(
        self, starts: list[tuple[list[Chart], Any]], known: list[Optimum]
    ) -> list[Optimum]:
        """Return the known optimisers, with the new ones that these starts lead to."""
        optima = list(known)
        for charts, curvature in starts:
            found = self._from(charts, curvature, optima)
            if found is None:
                continue
            twins = [o for o in optima if np.abs(o.place - found.place).max() < _SAME_PLACE]
            if all(found.loss < twin.loss - self.tolerance * self.unit for twin in twins):
                optima = [o for o in optima if all(o is not twin for twin in twins)] + [found]
        return optima

    def _without_images(self, optima: list[Optimum]) -> list[Optimum]:
        """Keep one of the optimisers that are the same function of the body, as the shadows along u
        and −u are. They have the same value and the same gradient."""
        K = self.shape.K
        corners = K.polyhedron(K.corner_count()).corners

        @functools.cache
        def gradient(index: int) -> np.ndarray:
            return array(gradients(optima[index].value, [corners])[0])

        def same(first: int, second: int) -> bool:
            gap = abs(optima[first].loss - optima[second].loss) / self.unit
            if gap > 3 * (optima[first].promised + optima[second].promised + self.tolerance):
                return False
            difference = np.linalg.norm(gradient(first) - gradient(second))
            return bool(difference < _SAME_SLOPE * np.linalg.norm(gradient(first)))

        kept: list[int] = []
        for index in range(len(optima)):
            if not (corners.requires_grad and any(same(other, index) for other in kept)):
                kept.append(index)
        return [optima[index] for index in kept]

    def _from(self, charts: list[Chart], curvature: Any, known: list[Optimum]) -> Optimum | None:
        cuts = np.cumsum([chart.size for chart in charts])
        best = min((optimum.loss for optimum in known), default=math.inf)

        def probe(z: np.ndarray) -> Probe[Tensor] | None:
            parts = np.split(z, cuts[:-1])
            pairs = list(zip(charts, parts, strict=True))
            values = [self.shape.tensor(chart.at(part)).requires_grad_() for chart, part in pairs]
            value = self._tried(values, charts)
            if value is None:
                return None
            self.unit = self.unit or abs(value.item()) or 1.0
            found: Any = [None] * len(values)
            if value.requires_grad:
                found = torch.autograd.grad(value, values, retain_graph=True, allow_unused=True)
            slopes = [
                np.zeros(len(part)) if gradient is None else chart.slopes(part, array(gradient))
                for (chart, part), gradient in zip(pairs, found, strict=True)
            ]
            slope, factor = np.nan_to_num(np.concatenate(slopes)), self.sign / self.unit
            result = value if self.keeps_graph else value.detach()
            return Probe(z, factor * value.item(), factor * slope, result)

        def moved(z: np.ndarray) -> list[Chart]:
            return [c.around(part) for c, part in zip(charts, np.split(z, cuts[:-1]), strict=True)]

        def enough(here: Probe[Tensor], promised: float) -> bool:
            if np.abs(here.x).max() > _FARTHEST:
                return True
            # One that cannot be the best needs fewer digits, and none once it joins a known one.
            behind = here.value - best / self.unit
            if promised < max(self.tolerance * max(abs(here.value), 1), 1e-2 * behind):
                return True
            if not behind > 0:
                return False
            place = self._place(moved(here.x))
            return any(
                np.abs(optimum.place - place).max() < _SAME_PLACE
                and optimum.loss <= here.value * self.unit
                for optimum in known
            )

        start = probe(np.zeros(cuts[-1]))
        if start is None:
            return None
        descent = descend(probe, start, enough, _STEPS, curvature)
        self._refuse_endless(descent, charts, best)
        end = descent.best
        pulled = sum(share * each.result for share, each in descent.mixture)
        value = end.result.detach() + (pulled - pulled.detach())  # type: ignore[union-attr]
        charts = moved(end.x)
        loss, promised = end.value * self.unit, descent.promised
        return Optimum(charts, self._place(charts), loss, value, promised, descent.curvature)

    def _refuse_endless(self, descent: Descent, charts: list[Chart], best: float) -> None:
        end = descent.best
        if np.abs(end.x).max() > _FARTHEST and end.value * self.unit < best:
            raise Undefined(
                f"{self.name} is not attained, as the value improves without end while a variable "
                "runs away; bound it, as sin(t) bounds t"
            )


def _golden(size: int) -> np.ndarray:
    """Return the steps of a sequence that fills the unit cube evenly at every length."""
    root = 2.0
    for _ in range(30):
        root = (1 + root) ** (1 / (size + 1))
    return root ** -np.arange(1.0, size + 1)
