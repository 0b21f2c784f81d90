"""Runs each minimisation within the whole run's budget, and tells the observer."""

from __future__ import annotations

import dataclasses
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, TypeVar

from convexnet.bodies.coordinates import detached
from convexnet.optimizers.driver import Iterate, Minimum, Optimizer, minimize
from convexnet.parallel.workers import Workers
from convexnet.search.driver.state import Candidate, State
from convexnet.search.stage import Stage
from convexnet.status import Status

Result = TypeVar("Result")

_SECONDS_BETWEEN_CHECKPOINTS = 2.0
"""A kill loses no more of the stage in turn, and writing takes about a thousandth of it."""
_LEAST_SECONDS_ASIDE = 20.0
"""The least time for the estimate of what is left to gain, after a shorter time limit has run
out."""


class Observer(Protocol):
    """Hears of a search's progress. Set `interrupted` to end it at the next step; a stage
    that another core has run ahead is still told to its end."""

    interrupted: bool = False

    def log(self, row: dict[str, Any]) -> None:
        """Take a row of the history."""
        return None

    def save(self, state: State) -> None:
        """Take a state from which the search can be resumed."""
        return None


class Silent(Observer):
    """The observer of a search that nobody watches."""


class _BufferedHistory(Observer):
    """An observer that holds back the history of a task that runs ahead of its turn."""

    def __init__(self, observer: Observer) -> None:
        self.rows: list[dict[str, Any]] = []
        self.observer = observer

    @property
    def interrupted(self) -> bool:  # type: ignore[override]
        return self.observer.interrupted

    def log(self, row: dict[str, Any]) -> None:
        self.rows.append(row)


def _ignore(proposal: Any) -> None:
    return None


class Trainer:
    """Runs minimisations within the run's budget, logs them, and writes checkpoints.

    `candidate` is the one whose stage is running, or None while a start is made.
    """

    def __init__(self, optimizer: Optimizer, observer: Observer) -> None:
        self.optimizer, self.observer = optimizer, observer
        self.candidate: Candidate | None = None
        self.workers = Workers()
        self.keep: Callable[[Any], None] = _ignore
        """Takes a `Proposal` from a search that still goes on, so that a kill cannot lose it."""
        self.begin(State())

    def __getstate__(self) -> dict[str, Any]:
        """A copy in another interpreter has no one to tell."""
        return vars(self) | {"observer": Silent(), "keep": _ignore}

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

    @property
    def stopped(self) -> bool:
        return self.spent or self.observer.interrupted

    def aside(self) -> Trainer:
        """Return a trainer for work that only estimates, and so is outside the steps and the
        history. Under a limit on the time, it gets as much again."""
        seconds = self.optimizer.seconds and max(self.optimizer.seconds, _LEAST_SECONDS_ASIDE)
        optimizer = dataclasses.replace(self.optimizer, steps=None, seconds=seconds)
        return Trainer(optimizer, _BufferedHistory(self.observer))

    def phase(self, name: str) -> None:
        """Note that a phase begins. One that took no step leaves no trace."""
        phases = self.state.phases
        if phases and phases[-1][1] >= self.state.steps:
            phases.pop()
        if not phases or phases[-1][0] != name:
            phases.append([name, self.state.steps])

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
            window=stage.window,
            observe=observe,
        )
        state.evaluations = counted + stage.objective.evaluations
        if self.observer.interrupted:
            return dataclasses.replace(minimum, status=Status.INTERRUPTED)
        return minimum

    def trial(self, stage: Stage) -> Minimum:
        """Train a stage that belongs to no start, as a line of its own in the history."""
        candidate, self.candidate = self.candidate, None
        self.begin_trial()
        try:
            return self.train(stage)
        finally:
            self.candidate = candidate

    def begin_trial(self) -> None:
        self.state.trials += 1

    def step(self, numbers: dict[str, float]) -> None:
        """Count and log a step, with one evaluation, of a descent that runs its own loop."""
        self.state.steps += 1
        self.state.evaluations += 1
        self.log(numbers)

    def each(self, tasks: Sequence[Callable[[], Result]]) -> Iterator[Result]:
        """Yield the results of tasks that do not depend on each other. Other cores work ahead, but
        a task counts only when its turn comes, so their number changes nothing but the time."""
        if self.optimizer.steps is not None:  # Each task's budget depends on those before it.
            return (task() for task in tasks)
        return self.workers.in_order(
            tasks, self._ahead, self._replayed, lambda: self.observer.interrupted
        )

    def _ahead(self, task: Callable[[], Any]) -> tuple[Any, State, list[Any]]:
        """Return the result, the counts from zero, and the rows of the history."""
        held, notes = (self.state, self.observer, self.candidate), _BufferedHistory(self.observer)
        self.observer = notes
        self.state = dataclasses.replace(held[0], candidates=[], steps=0, evaluations=0, trials=0)
        try:
            result, state = task(), self.state
        finally:
            self.state, self.observer, self.candidate = held
        counts = State([], state.started, 0, state.steps, state.evaluations, trials=state.trials)
        return result, counts, notes.rows

    def _replayed(self, outcome: tuple[Result, State, list[Any]]) -> Result:
        """Log the rows and add the counts of a task that ran ahead, and return its result."""
        (result, counts, rows), state = outcome, self.state
        for row in rows:
            row["step"] += state.steps
            row["evaluations"] += state.evaluations
            if row["restart"] >= counts.started:
                row["restart"] += state.trials
            self.observer.log(row | {"seconds": self.seconds})
        state.steps += counts.steps
        state.evaluations += counts.evaluations
        state.trials += counts.trials
        return result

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
