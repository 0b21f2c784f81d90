"""Further rounds of a search, each from new starts, until a given time is used."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from convexnet.bodies.body import Body
from convexnet.search.checking.judge import Judge
from convexnet.search.driver.optima import same_value
from convexnet.search.driver.state import Record, State
from convexnet.search.driver.trainer import Observer, Trainer
from convexnet.search.pool import Pool
from convexnet.search.setup import Setup

_KEPT = 20
"""The number of shapes that are kept from the rounds."""


def reseeded(setup: Setup, *numbers: int) -> Setup:
    """Return the setup with a seed that these numbers derive from its own."""
    seed = np.random.default_rng([setup.seed, 3, *numbers]).integers(2**31)
    return dataclasses.replace(setup, seed=int(seed))


class _RoundHistory(Observer):
    """Writes a round's history on at the end of the whole run's."""

    def __init__(self, trainer: Trainer) -> None:
        self.trainer = trainer

    @property
    def interrupted(self) -> bool:  # type: ignore[override]
        return self.trainer.observer.interrupted

    def log(self, row: dict[str, Any]) -> None:
        state = self.trainer.state
        before = {
            "step": state.steps,
            "evaluations": state.evaluations,
            "restart": state.started + state.trials + 1,
        }
        row = row | {name: row[name] + count for name, count in before.items()}
        self.trainer.observer.log(row | {"seconds": self.trainer.seconds})


class Rounds:
    """Runs further rounds of the search, and merges what they find into the run's state.

    `search` runs one round in a setup of its own, perhaps near a given body. `until` is the time at
    which they end, on the run's clock.
    """

    def __init__(
        self, judge: Judge, search: Callable[[Setup, Body | None], None], until: float
    ) -> None:
        self.judge, self.search, self.until = judge, search, until
        self.setup, self.trainer = judge.setup, judge.setup.trainer

    @property
    def over(self) -> bool:
        return self.trainer.seconds >= self.until or self.trainer.stopped

    def run(self, best: Record) -> None:
        """Give each core a round, or all of them one round of exact forms, which keeps them busy.
        Every other round of that kind takes up the best shape so far."""
        state, first = self.trainer.state, self.trainer.state.rounds + 1
        if self.judge.method.trains_init(self.setup):
            count, near = self.trainer.workers.cores, None
        else:
            count, near = 1, best.body if first % 2 else None
        tasks = [functools.partial(self._round, first + k, near) for k in range(count)]
        pool = Pool(
            self.trainer,
            self.judge.rank,
            self._same,
            _merged,
            capacity=_KEPT,
            members=state.proposals,
        )
        for records, starts in self.trainer.each(tasks):
            state.rounds, state.later_starts = state.rounds + 1, state.later_starts + starts
            for record in records:
                pool.add(record)
            self.trainer.save()
            if self.trainer.observer.interrupted:
                return

    def _round(self, number: int, near: Body | None) -> tuple[list[Record], int]:
        """Return what a round has found, and the number of its starts."""
        outer, left = self.trainer, max(self.until - self.trainer.seconds, 1e-3)
        trainer = Trainer(dataclasses.replace(outer.optimizer, seconds=left), _RoundHistory(outer))
        trainer.workers, trainer.keep = outer.workers, outer.keep
        self.search(dataclasses.replace(reseeded(self.setup, number), trainer=trainer), near)
        inner: State = trainer.state
        outer.state.steps += inner.steps
        outer.state.evaluations += inner.evaluations
        outer.state.trials += inner.started + inner.trials + 1
        records = [dataclasses.replace(r, level=inner.level_of(r)) for r in inner.offers()]
        sound = [r for r in records if r.confirmed and math.isfinite(r.estimate.value)]
        return sound, inner.started + inner.exact_starts

    def _same(self, known: Record, new: Record) -> bool:
        """Tell whether a new shape has a known one's value, and is no better."""
        judge, values = self.judge, (known.estimate.value, new.estimate.value)
        same = same_value(*values, judge.method.floor, judge.method.same_value)
        return same and not new.estimate.violation and judge.rank(known) <= judge.rank(new)


def _merged(known: Record, new: Record) -> Record:
    known.starts += new.starts
    return known
