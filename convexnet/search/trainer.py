"""Runs each minimisation within the whole run's budget, and tells the observer."""

from __future__ import annotations

import dataclasses
import math
import time
from typing import Any, Protocol

from convexnet.bodies.coordinates import detached
from convexnet.optimizers.driver import Iterate, Minimum, Optimizer, minimize
from convexnet.search.stage import Stage
from convexnet.search.state import Candidate, State
from convexnet.status import Status

_SECONDS_BETWEEN_CHECKPOINTS = 2.0
"""A kill loses no more, and writing takes about a thousandth of it."""


class Observer(Protocol):
    """Hears of a search's progress. Set `interrupted` to end it at the next step."""

    interrupted: bool = False

    def log(self, row: dict[str, Any]) -> None:
        """Take a row of the history."""
        return None

    def save(self, state: State) -> None:
        """Take a state from which the search can be resumed."""
        return None


class Silent(Observer):
    """The observer of a search that nobody watches."""


class Trainer:
    """`candidate` is the one whose stage is running, or None while a start is made."""

    def __init__(self, optimizer: Optimizer, observer: Observer) -> None:
        self.optimizer, self.observer = optimizer, observer
        self.candidate: Candidate | None = None
        self.begin(State())

    def begin(self, state: State) -> None:
        """Go on from a state. Budgets count from this call."""
        self.state, self._saved = state, time.monotonic()
        self._origin = self._saved - state.seconds
        steps, seconds = self.optimizer.steps, self.optimizer.seconds
        self._last_step = math.inf if steps is None else state.steps + steps
        self._deadline = math.inf if seconds is None else self._saved + seconds

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._origin

    @property
    def spent(self) -> bool:
        return self.state.steps >= self._last_step or time.monotonic() >= self._deadline

    def train(self, stage: Stage) -> Minimum:
        method, state, candidate = stage.method or self.optimizer, self.state, self.candidate
        # A stage that is resumed keeps its count, or a job that is often requeued would never end.
        done = candidate.steps_in_stage if candidate else 0
        steps = max(math.ceil(stage.steps * method.effort.value) - done, 0)
        counted = state.evaluations - stage.objective.evaluations

        def observe(best: Iterate) -> bool:
            state.steps += 1
            if candidate:
                candidate.steps_in_stage += 1
            state.evaluations = counted + stage.objective.evaluations
            self.log({"loss": best.loss, **stage.describe(best)})
            if candidate and time.monotonic() - self._saved > _SECONDS_BETWEEN_CHECKPOINTS:
                candidate.body = detached(stage.body(best.x))
                self.save()
            return self.observer.interrupted

        left = self._last_step - state.steps
        minimum = minimize(
            stage.objective,
            stage.start,
            method,
            steps=0 if self.observer.interrupted else int(min(steps, left)),
            seconds=self._deadline - time.monotonic(),
            tolerance=stage.tolerance,
            goal=stage.goal,
            observe=observe,
        )
        state.evaluations = counted + stage.objective.evaluations
        if self.observer.interrupted:
            return dataclasses.replace(minimum, status=Status.INTERRUPTED)
        return minimum

    def trial(self, stage: Stage) -> Minimum:
        """Train a stage that belongs to no start, as a line of its own in the history."""
        candidate, self.candidate = self.candidate, None
        self.state.trials += 1
        try:
            return self.train(stage)
        finally:
            self.candidate = candidate

    def log(self, numbers: dict[str, float]) -> None:
        state, candidate = self.state, self.candidate
        self.observer.log(
            {
                "step": state.steps,
                "seconds": self.seconds,
                "evaluations": state.evaluations,
                "restart": candidate.number if candidate else state.started + state.trials,
                "stage": candidate.level.index + candidate.level.refinement if candidate else 0,
                **numbers,
            }
        )

    def save(self) -> None:
        self._saved, self.state.seconds = time.monotonic(), self.seconds
        self.observer.save(self.state)
