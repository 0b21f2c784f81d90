"""Forked processes that work ahead on a list of tasks, beside the one that wants the results.

A fork takes milliseconds, and has the user's functions and modules as they are. Results come back
pickled, through a pipe that only these processes hold.
"""

from __future__ import annotations

import contextlib
import ctypes
import os
import pickle
import signal
import sys
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection, Pipe, wait
from typing import Any

AVAILABLE = sys.platform == "linux"
"""Windows cannot fork, and the libraries of macOS do not survive it."""
_MOST_WORKERS = 16
"""Each costs the parent some milliseconds, and a task may take only a few tens."""
_PIPE_BYTES = 2**20
"""So that a worker need not wait until its result is read."""
_ON_PARENTS_DEATH = 1
"""Linux's PR_SET_PDEATHSIG."""
_WIDTH = 4
"""Bytes of a task's number."""


class Workers:
    """Each takes the next of the numbers 1 to `count` − 1 that is free, and calls `work` with it.

    `done` holds their results. A task at which a worker fails is left to the parent, which then
    meets the exception itself.
    """

    def __init__(self, work: Callable[[int], Any], count: int, workers: int) -> None:
        self.done: dict[int, Any] = {}
        self._children: dict[Connection, int] = {}
        self._free, filler = os.pipe()
        os.write(filler, b"".join(n.to_bytes(_WIDTH) for n in range(1, min(count, 2**10))))
        os.close(filler)
        with contextlib.suppress(OSError):  # Without memory for a fork, the parent does more.
            for _ in range(min(workers, count - 1, _MOST_WORKERS)):
                self._fork(work)

    def claim(self) -> int | None:
        """Return the number of a task that nobody has begun."""
        return int.from_bytes(os.read(self._free, _WIDTH)) or None

    def collect(self, seconds: float) -> bool:
        """Take in what arrives within this time, and tell whether more may come."""
        while self._children and (ready := wait(list(self._children), seconds)):
            seconds = 0
            for pipe in ready:
                assert isinstance(pipe, Connection)
                try:
                    self.done |= pickle.loads(pipe.recv_bytes())  # noqa: S301
                except Exception:
                    self._end(pipe)
        return bool(self._children)

    def close(self) -> None:
        for pipe in list(self._children):
            self._end(pipe)
        os.close(self._free)

    def _end(self, pipe: Connection) -> None:
        pipe.close()
        kill(self._children.pop(pipe))

    def _fork(self, work: Callable[[int], Any]) -> None:
        import fcntl

        def serve() -> None:
            for other in (results, *self._children):
                other.close()
            while number := self.claim():
                pipe.send_bytes(pickle.dumps({number: work(number)}))

        results, pipe = Pipe(duplex=False)
        with pipe:
            with contextlib.suppress(OSError):
                fcntl.fcntl(pipe.fileno(), fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
            self._children[results] = fork(serve)


def fork(serve: Callable[[], None]) -> int:
    """Call it in a copy of this process, which then ends in silence, and return that one's id."""
    parent = os.getpid()
    with warnings.catch_warnings():
        # Python warns of other threads. Ours only wait for input, and hold nothing of use.
        warnings.simplefilter("ignore", DeprecationWarning)
        if pid := os.fork():
            return pid
    try:
        # It must not outlive a parent that is killed, or it would hold the run's folder.
        ctypes.CDLL(None).prctl(_ON_PARENTS_DEATH, signal.SIGKILL)
        if os.getppid() != parent:
            os._exit(1)
        # A terminal or a scheduler signals all processes, and one checkpoint is enough.
        for number in signal.valid_signals():
            if callable(signal.getsignal(number)):
                signal.signal(number, signal.SIG_IGN)
        serve()
        os._exit(0)
    finally:
        os._exit(1)


def kill(pid: int) -> None:
    with contextlib.suppress(OSError):
        os.kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)
