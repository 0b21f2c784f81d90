"""A process that loads matplotlib while the search runs, and then draws while the mesh is made."""

from __future__ import annotations

import contextlib
import functools
import gc
import os
import pickle
import socket
from pathlib import Path
from typing import Any

from convexnet.parallel import forks

_PATIENCE = 120.0
"""Seconds to wait for a figure. One takes a few, and matplotlib's first list of fonts some more."""


class PlotProcess:
    """A forked process that draws and saves figures.

    `finish` draws in the main process whatever the fork could not, or everything if no fork is
    `wanted`. `notes` tell the user how the fork failed.
    """

    def __init__(self, wanted: bool) -> None:
        self.jobs: list[tuple[Path, str, tuple[Any, ...]]] = []
        self.notes: list[str] = []
        self.pid: int | None = None
        if wanted and forks.AVAILABLE:
            self.pipe, theirs = socket.socketpair()
            self.pipe.settimeout(_PATIENCE)
            with theirs:
                try:
                    self.pid = forks.fork(lambda: self._serve(theirs))
                except OSError as error:
                    self.pipe.close()
                    self._note(f"could not be started ({error.strerror})")

    def draw(self, stem: Path, name: str, *arguments: Any) -> None:
        """Queue the figure that the function `name` of `figures.plots` makes, to be saved at
        `stem`."""
        self.jobs.append((stem, name, arguments))
        if self.pid:
            try:
                self.pipe.sendall(pickle.dumps(self.jobs[-1]))
            except OSError as error:
                self._give_up(stuck=isinstance(error, TimeoutError))

    def finish(self) -> None:
        for stem, name, arguments in self.jobs:
            if not self._drawn():
                _plots().save(getattr(_plots(), name)(*arguments), stem)

    def close(self) -> None:
        if self.pid:
            self.pipe.close()
            forks.kill(self.pid)
            self.pid = None

    def _drawn(self) -> bool:
        """Wait for the next figure, and tell whether it has been saved."""
        if not self.pid:
            return False
        try:
            if self.pipe.recv(1):
                return True
            self._give_up(stuck=False)
        except OSError as error:
            self._give_up(stuck=isinstance(error, TimeoutError))
        return False

    def _give_up(self, stuck: bool) -> None:
        assert self.pid
        if stuck:
            self.close()
            self._note("did not answer in time, and was ended")
            return
        self.pipe.close()
        pid, self.pid = self.pid, None
        self._note(forks.cause_of_death(pid) or "ended early")

    def _note(self, event: str) -> None:
        self.notes.append(f"the process for the figures {event}; the main process took over")

    def _serve(self, pipe: socket.socket) -> None:
        self.pipe.close()
        # This process draws a few figures and ends. A collection would copy all of PyTorch's pages.
        gc.disable()
        with contextlib.suppress(OSError):
            os.nice(5)  # The search's own workers come first.
        plots, orders = _plots(), pipe.makefile("rb")
        plots.rehearse()
        while True:
            stem, name, arguments = pickle.load(orders)  # noqa: S301
            figure = plots.laid_out(getattr(plots, name)(*arguments))
            twin = forks.fork(functools.partial(plots.save, figure, stem, ["pdf"]))
            plots.save(figure, stem, ["png"])
            if death := forks.cause_of_death(twin, _PATIENCE):
                raise ChildProcessError(death)
            pipe.sendall(b".")


def _plots() -> Any:
    from convexnet.figures import plots

    return plots
