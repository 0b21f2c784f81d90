"""The scan of an inner search: evenly spread trials, and those that lie in basins of their own."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from convexnet.functionals.derived.spaces import Chart, Frame

_MOST_SAMPLES = 3000
_TRIES = 4
"""The least number of trials for each kind of start."""


class Effort(NamedTuple):
    """The size of a search: its scan has `samples` · growth^(freedoms − 1) points, and at most
    `descents` descents follow it."""

    samples: int
    growth: float
    descents: int


class Scan:
    """A low-discrepancy sequence of trial values for the bound variables.

    A kind of start is a choice of one region in each space. `directed` is whether a direction is
    bound. The first space may be held to one `region`.
    """

    def __init__(
        self,
        spaces: Sequence[type[Chart]],
        frame: Frame,
        directed: bool,
        seed: int,
        region: int | None = None,
    ) -> None:
        self.spaces, self.frame = spaces, frame
        kinds = itertools.product(*(space.regions(frame, directed) for space in spaces))
        self.kinds = [kind for kind in kinds if region is None or kind[0] == region]
        self.ends = np.cumsum([space.draws(len(frame.center)) for space in spaces])
        self.uniform = np.random.default_rng(seed).random((len(self.kinds), self.ends[-1]))
        self.step = _golden(self.ends[-1])

    def example(self) -> list[Chart]:
        return self._next(0)

    def _next(self, kind: int) -> list[Chart]:
        self.uniform[kind] = (self.uniform[kind] + self.step) % 1
        parts = np.split(self.uniform[kind], self.ends[:-1])
        triples = zip(self.spaces, parts, self.kinds[kind], strict=True)
        return [space.drawn(part, region, self.frame) for space, part, region in triples]

    def sorted(
        self, loss: Callable[[list[Chart]], float | None], effort: Effort
    ) -> list[list[Chart]]:
        """Return the trials that have a value, the best first. A third of them go to all kinds of
        starts, and the rest to the kinds that did well."""
        freedoms = sum(chart.size for chart in self.example())
        count = round(min(effort.samples * effort.growth ** (freedoms - 1), _MOST_SAMPLES))
        trials: list[tuple[float, int, list[Chart]]] = []

        def tried(kinds: Sequence[int], number: int) -> None:
            for kind in itertools.islice(itertools.cycle(kinds), number):
                charts = self._next(kind)
                if (value := loss(charts)) is not None:
                    trials.append((value, kind, charts))
            trials.sort(key=lambda trial: trial[0])

        every = range(len(self.kinds))
        tried(every, min(max(count // 3, _TRIES * len(every)), _MOST_SAMPLES))
        good = [kind for _, kind, _ in trials[: max(len(trials) // 3, 2)]]
        tried(good or every, 2 * count // 3)
        return [charts for _, _, charts in trials]


def peaks(places: np.ndarray, example: list[Chart], effort: Effort) -> list[int]:
    """Given places sorted by their losses, return the indices of the first few that have no better
    neighbour."""
    neighbours, found = 2 * sum(chart.size for chart in example), []
    for rank, place in enumerate(places):
        nearest = np.argsort(((places - place) ** 2).sum(1))[: neighbours + 1]
        if nearest.min() >= rank:
            found.append(rank)
        if len(found) == effort.descents:
            break
    return found


def _golden(size: int) -> np.ndarray:
    """Return the increment of the generalised golden-ratio sequence, which fills the unit cube
    evenly at every length."""
    root = 2.0
    for _ in range(30):
        root = (1 + root) ** (1 / (size + 1))
    return root ** -np.arange(1.0, size + 1)
