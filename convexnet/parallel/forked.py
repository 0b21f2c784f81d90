"""Forked processes that work ahead on a list of tasks, beside the one that wants the results.

A fork takes milliseconds, and has the user's functions and modules as they are. Results come back
pickled, through a pipe that only these processes hold.
"""

from __future__ import annotations

import contextlib
import os
import pickle
from collections.abc import Callable
from dataclasses import dataclass, field
from multiprocessing.connection import wait
from typing import Any, cast

from convexnet.parallel import forks

_MOST_WORKERS = 16
"""The most workers to fork. Each costs the parent some milliseconds, and a task may take only a few
tens."""
_PIPE_BYTES = 2**20
"""The size of a result pipe, large so that a worker need not wait until its result is read."""
_WIDTH = 4
"""Bytes of a task's number, and of a message's length."""
_MOST_TASKS = 2**10
"""The numbers of this many tasks fill one page, which every pipe holds. The parent does the
rest."""


@dataclass
class _Child:
    pid: int
    unread: bytearray = field(default_factory=bytearray)


class ForkedBatch:
    """Forked processes, each of which calls `work` with the next free number from 1 to `count` − 1.

    `done` holds their results, and `failed` the errors of the tasks that gave none. Those are left
    to the parent, and so is the task of a worker that is lost. `tell` hears of every such loss.
    """

    def __init__(
        self, work: Callable[[int], Any], count: int, workers: int, tell: Callable[[str], None]
    ) -> None:
        self.done: dict[int, Any] = {}
        self.failed: dict[int, str] = {}
        self._tell = tell
        self._children: dict[int, _Child] = {}
        self._free, filler = os.pipe()
        os.write(filler, b"".join(n.to_bytes(_WIDTH) for n in range(1, min(count, _MOST_TASKS))))
        os.close(filler)
        try:
            for _ in range(min(workers, count - 1, _MOST_WORKERS)):
                self._fork(work)
        except OSError as error:
            tell(f"could not be started ({error.strerror or error})")

    def claim(self) -> int | None:
        """Return the number of a task that nobody has begun."""
        return int.from_bytes(os.read(self._free, _WIDTH)) or None

    def collect(self, seconds: float) -> bool:
        """Take in what arrives within this time, and tell whether more may come."""
        while self._children and (ready := wait(list(self._children), seconds)):
            seconds = 0
            for pipe in ready:
                self._read(cast(int, pipe))
        return bool(self._children)

    def dismiss(self) -> None:
        """End the workers, whatever they are doing. One that has died meanwhile is told of."""
        try:
            self.collect(0)
        finally:
            while self._children:
                pipe, child = self._children.popitem()
                os.close(pipe)
                forks.kill(child.pid)

    def close(self) -> None:
        try:
            self.dismiss()
        finally:
            os.close(self._free)

    def _read(self, pipe: int) -> None:
        """Take only what has arrived, as a worker may be stuck in the middle of a message."""
        child, part = self._children[pipe], os.read(pipe, _PIPE_BYTES)
        if not part:
            del self._children[pipe]
            os.close(pipe)
            if death := forks.cause_of_death(child.pid):
                self._tell(death)
            return
        unread = child.unread
        unread += part
        while len(unread) >= (end := 2 * _WIDTH + int.from_bytes(unread[:_WIDTH])):
            number = int.from_bytes(unread[_WIDTH : 2 * _WIDTH])
            try:
                succeeded, content = pickle.loads(unread[2 * _WIDTH : end])  # noqa: S301
            except Exception as error:
                succeeded, content = False, forks.in_one_line(error)
            del unread[:end]
            if succeeded:
                self.done[number] = content
            else:
                self.failed[number] = content

    def _fork(self, work: Callable[[int], Any]) -> None:
        import fcntl

        def serve() -> None:
            for other in (results, *self._children):
                os.close(other)
            # The pipe closes only as the process ends, so that the parent finds its exit code.
            with open(pipe, "wb", closefd=False) as file:
                while number := self.claim():
                    try:
                        message = pickle.dumps((True, work(number)))
                    except Exception as error:
                        message = pickle.dumps((False, forks.in_one_line(error)))
                    file.write(len(message).to_bytes(_WIDTH) + number.to_bytes(_WIDTH) + message)
                    file.flush()

        results, pipe = os.pipe()
        try:
            with contextlib.suppress(OSError):
                fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
            self._children[results] = _Child(forks.fork(serve))
        except OSError:
            os.close(results)
            raise
        finally:
            os.close(pipe)
