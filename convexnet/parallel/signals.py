"""Signals that ask a run to stop, so that it can keep what it has found."""

import contextlib
import signal
import threading
from collections.abc import Iterable, Iterator
from typing import Protocol


class Interruptible(Protocol):
    interrupted: bool


@contextlib.contextmanager
def interrupting(target: Interruptible, numbers: Iterable[int]) -> Iterator[None]:
    """Within the block, these signals set `target.interrupted`, and a second Ctrl-C raises as
    usual. Only the main thread can handle signals, so in any other nothing changes."""

    def stop(number: int, frame: object) -> None:
        if target.interrupted and number == signal.SIGINT:
            raise KeyboardInterrupt
        target.interrupted = True

    main = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, stop) for number in (numbers if main else ())}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
