"""A process that loads matplotlib while the search runs, and then draws while the mesh is made."""

from __future__ import annotations

import contextlib
import functools
import multiprocessing
import os
from pathlib import Path
from typing import Any

from convexnet.search import workers


class Painter:
    """Whatever it cannot draw, or all if it is not `wanted`, is drawn by `finish`."""

    def __init__(self, wanted: bool) -> None:
        self.jobs: list[tuple[Path, str, tuple[Any, ...]]] = []
        self.pid = None
        if wanted and workers.AVAILABLE:
            self.pipe, theirs = multiprocessing.Pipe()
            with theirs, contextlib.suppress(OSError):
                self.pid = workers.fork(lambda: self._serve(theirs))

    def draw(self, stem: Path, name: str, *arguments: Any) -> None:
        """Have the figure saved that this function of `figures.plots` makes."""
        self.jobs.append((stem, name, arguments))
        if self.pid:
            with contextlib.suppress(OSError):
                self.pipe.send(self.jobs[-1])

    def finish(self) -> None:
        for stem, name, arguments in self.jobs:
            with contextlib.suppress(OSError, EOFError):
                if self.pid and self.pipe.recv_bytes():
                    continue
            _plots().save(getattr(_plots(), name)(*arguments), stem)

    def close(self) -> None:
        if self.pid:
            self.pipe.close()
            workers.kill(self.pid)

    def _serve(self, pipe: Any) -> None:
        self.pipe.close()
        os.nice(5)  # The search's own workers come first.
        plots = _plots()
        plots.rehearse()
        while True:
            stem, name, arguments = pipe.recv()
            figure = plots.laid_out(getattr(plots, name)(*arguments))
            twin = workers.fork(functools.partial(plots.save, figure, stem, ["pdf"]))
            plots.save(figure, stem, ["png"])
            if os.waitpid(twin, 0)[1]:
                return
            pipe.send_bytes(b"drawn")


def _plots() -> Any:
    from convexnet.figures import plots

    return plots
