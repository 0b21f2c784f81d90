"""A process that loads matplotlib while the search runs, and then draws while the mesh is made."""

from __future__ import annotations

import contextlib
import multiprocessing
import os
from collections.abc import Callable
from typing import Any

from convexnet.search import workers


class Painter:
    """Whatever it cannot draw, or all if it is not `wanted`, is drawn by `finish`."""

    def __init__(self, wanted: bool) -> None:
        self.jobs: list[tuple[str, tuple[Any, ...]]] = []
        self.pid = None
        if wanted and workers.AVAILABLE:
            self.pipe, theirs = multiprocessing.Pipe()
            with theirs, contextlib.suppress(OSError):
                self.pid = workers.fork(lambda: self._serve(theirs))

    def draw(self, name: str, *arguments: Any) -> None:
        """Have a function of `figures.plots` called."""
        self.jobs.append((name, arguments))
        if self.pid:
            with contextlib.suppress(OSError):
                self.pipe.send(self.jobs[-1])

    def finish(self) -> None:
        for name, arguments in self.jobs:
            with contextlib.suppress(OSError, EOFError):
                if self.pid and self.pipe.recv_bytes():
                    continue
            _function(name)(*arguments)

    def close(self) -> None:
        if self.pid:
            self.pipe.close()
            workers.kill(self.pid)

    def _serve(self, pipe: Any) -> None:
        self.pipe.close()
        os.nice(5)  # The search's own workers come first.
        _function("rehearse")()
        while True:
            name, arguments = pipe.recv()
            _function(name)(*arguments)
            pipe.send_bytes(b"drawn")


def _function(name: str) -> Callable[..., None]:
    from convexnet.figures import plots

    return getattr(plots, name)
