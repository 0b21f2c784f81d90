"""The one interface to several cores: results of independent tasks, in the tasks' order."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, TypeVar

from convexnet import threads
from convexnet.parallel import forks
from convexnet.parallel.forked import ForkedBatch
from convexnet.parallel.interpreters import Interpreters

Result = TypeVar("Result")

_SECONDS_BETWEEN_POLLS = 0.1
"""How often the parent looks for an interruption, while it waits for a worker."""
_LEAST_TIMEOUT, _TIMEOUT_IN_TASKS = 60.0, 10
"""A worker is given up after these seconds, or so many times the longest task if that is more."""


class Batch(Protocol):
    """Numbered tasks that other processes work on. `done` holds their results, and `failed` the
    errors of those that gave none."""

    done: dict[int, Any]
    failed: dict[int, str]

    def claim(self) -> int | None:
        """Return the number of a task that nobody has begun."""

    def collect(self, seconds: float) -> bool:
        """Take in what arrives within this time, and tell whether more may come."""

    def dismiss(self) -> None:
        """Leave all remaining tasks to the parent."""

    def close(self) -> None: ...


def _no_preamble() -> Callable[[], None]:
    return lambda: None


class Workers:
    """Up to `cores` processes, this one included. The others are forks where those can
    differentiate, and else new interpreters, which get the `preamble` of `Interpreters`.

    `notes` tell the user what befell any of them.
    """

    def __init__(
        self, cores: int = 1, preamble: Callable[[], Callable[[], None]] = _no_preamble
    ) -> None:
        self.cores = cores
        self.notes: list[str] = []
        self._interpreters = Interpreters(preamble)
        self._longest_task = 0.0

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy in another interpreter has no workers of its own."""
        return Workers, ()

    def close(self) -> None:
        self._interpreters.close()

    def in_order(
        self,
        tasks: Sequence[Callable[[], Result]],
        ahead: Callable[[Callable[[], Result]], Any],
        replay: Callable[[Any], Result],
        interrupted: Callable[[], bool],
    ) -> Iterator[Result]:
        """Yield the tasks' results. A task that runs before its turn, in any process, goes through
        `ahead`, and `replay` turns what that returns into the result when the turn comes."""
        if self.cores < 2 or len(tasks) < 2:
            yield from (task() for task in tasks)
            return

        def work(number: int) -> Any:
            return ahead(tasks[number])

        others = self.cores - 1
        with self._alone():
            batch = self._batch(work, len(tasks), others)
        with contextlib.closing(batch):
            for turn, task in enumerate(tasks):
                with self._alone():
                    ours = not turn or self._await(turn, batch, work, interrupted)
                    result = self._timed(task) if ours else replay(batch.done.pop(turn))
                if turn in batch.failed:  # The task itself is sound, or it would have raised.
                    self._lost(f"failed ({batch.failed[turn]})")
                yield result

    def _batch(self, work: Callable[[int], Any], count: int, others: int) -> Batch:
        try:
            forkable = forks.AVAILABLE and forks.can_differentiate()
        except OSError:  # The batch will fail to fork too, and say so.
            forkable = True
        if forkable:
            return ForkedBatch(work, count, others, self._lost)
        return self._interpreters(work, count, others, self._lost)

    def _lost(self, event: str) -> None:
        note = f"a worker process {event}; the other processes took over, which only cost time"
        if note not in self.notes:
            self.notes.append(note)

    def _timed(self, task: Callable[..., Result], *arguments: int) -> Result:
        began = time.monotonic()
        result = task(*arguments)
        self._longest_task = max(self._longest_task, time.monotonic() - began)
        return result

    @contextlib.contextmanager
    def _alone(self) -> Iterator[None]:
        """Keep a task from starting workers or threads of its own."""
        cores, self.cores = self.cores, 1
        try:
            with threads.withheld():
                yield
        finally:
            self.cores = cores

    def _await(
        self, turn: int, batch: Batch, work: Callable[[int], Any], interrupted: Callable[[], bool]
    ) -> bool:
        """Work ahead too, until this task's result is there; or tell that it is ours to do."""
        pause = waited = 0.0
        while True:
            more = batch.collect(pause)
            if turn in batch.done:
                return False
            if turn in batch.failed:
                return True
            number = batch.claim() if more and not interrupted() else turn
            if number == turn:
                return True
            if number is not None:
                try:
                    batch.done[number] = self._timed(work, number)
                except Exception as error:  # It comes again, in its turn.
                    batch.failed[number] = forks.in_one_line(error)
            elif waited < max(_LEAST_TIMEOUT, _TIMEOUT_IN_TASKS * self._longest_task):
                # Polls are counted instead of the time, which also passes while a job is suspended.
                pause = _SECONDS_BETWEEN_POLLS
                waited += pause
            else:
                batch.dismiss()
                self._lost("did not answer in time, and was ended")
