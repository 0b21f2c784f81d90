"""Workers where forks cannot serve: new interpreters, which last for a whole search.

They take seconds to load PyTorch, and the search does not wait for that. Each list of tasks is sent
to them by cloudpickle, through pipes that only these processes hold.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from typing import IO, Any

import torch

from convexnet import threads
from convexnet.parallel.forks import in_one_line

_MOST_INTERPRETERS = 8
"""The most worker interpreters that are started; each takes about 300 MB."""
_WIDTH = 8
"""Bytes of a message's length."""
_PROGRAM = "import sys; sys.path[:] = sys.argv[1:]; from {} import serve; serve()"


class SentBatch:
    """One list of tasks that is sent to the interpreters."""

    def __init__(self, count: int, tell: Callable[[str], None]) -> None:
        self.done: dict[int, Any] = {}
        self.failed: dict[int, str] = {}
        self.tell, self.parcel = tell, b""
        self.replies: queue.SimpleQueue[tuple[int, bytes]] = queue.SimpleQueue()
        self._free, self._lent = list(range(count - 1, 0, -1)), set[int]()
        self._lock = threading.Lock()

    def claim(self, lend: bool = False) -> int | None:
        """Return the number of a task that nobody has begun."""
        with self._lock:
            number = self._free.pop() if self._free else None
            if lend and number:
                self._lent.add(number)
        return number

    def collect(self, seconds: float) -> bool:
        """Take in what arrives within this time, and tell whether more may come."""
        with contextlib.suppress(queue.Empty):
            while True:
                number, reply = self.replies.get(timeout=seconds)
                seconds = 0
                try:
                    succeeded, content = pickle.loads(reply)  # noqa: S301
                except Exception as error:
                    succeeded, content = False, in_one_line(error) if reply else "it has ended"
                (self.done if succeeded else self.failed)[number] = content
                self._lent.discard(number)
        with self._lock:
            return bool(self._free or self._lent)

    def dismiss(self) -> None:
        """Leave all tasks to the parent. What an interpreter has begun is not waited for."""
        with self._lock:
            self._free, self._lent = [], set()

    close = dismiss


class Interpreters:
    """A pool of worker interpreters, which start with the first batch and end with `close`.

    `preamble` returns a function that each of them calls before a batch, to become like this one.
    """

    def __init__(self, preamble: Callable[[], Callable[[], None]]) -> None:
        self._preamble = preamble
        self._processes: list[subprocess.Popen[bytes]] = []
        self._ready: list[queue.SimpleQueue[SentBatch | None]] = []
        self._batch: SentBatch | None = None
        self._lock = threading.Lock()

    def __call__(
        self, work: Callable[[int], Any], count: int, workers: int, tell: Callable[[str], None]
    ) -> SentBatch:
        import cloudpickle

        batch = SentBatch(count, tell)
        try:
            batch.parcel = cloudpickle.dumps((work, self._preamble()))
            if not self._processes:
                for _ in range(min(workers, _MOST_INTERPRETERS)):
                    self._start()
        except Exception as error:
            tell(f"could not be started ({in_one_line(error)})")
            batch.dismiss()
        with self._lock:
            self._batch = batch
            for inbox in self._ready:
                inbox.put(batch)
        return batch

    def close(self) -> None:
        with self._lock:
            self._batch = None
            for inbox in self._ready:
                inbox.put(None)
        for process in self._processes:
            process.kill()
            process.wait()

    def _start(self) -> None:
        command = [sys.executable, "-c", _PROGRAM.format(__name__), *sys.path]
        # In a session of its own, a terminal's Ctrl-C does not reach it.
        process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True
        )
        self._processes.append(process)
        threading.Thread(target=self._attend, args=(process,), daemon=True).start()

    def _attend(self, process: subprocess.Popen[bytes]) -> None:
        """Hand one interpreter its tasks, until it or the search ends."""
        assert process.stdin and process.stdout
        with contextlib.suppress(OSError), process.stdin as orders, process.stdout as replies:
            if not _received(replies):
                if batch := self._batch:
                    batch.tell("could not be started")
                return
            for batch in self._batches():
                parcel = batch.parcel
                while number := batch.claim(lend=True):
                    reply = b""
                    try:
                        _send(orders, number.to_bytes(_WIDTH) + parcel)
                        parcel, reply = b"", _received(replies)
                    finally:
                        batch.replies.put((number, reply))
                    if not reply:
                        return

    def _batches(self) -> Iterator[SentBatch]:
        inbox: queue.SimpleQueue[SentBatch | None] = queue.SimpleQueue()
        with self._lock:
            self._ready.append(inbox)
            inbox.put(self._batch)
        try:
            yield from iter(inbox.get, None)
        finally:
            with self._lock:
                self._ready.remove(inbox)


def serve() -> None:
    """Run the tasks that arrive on the standard input, until that is closed."""
    # A scheduler signals all processes, and one checkpoint is enough.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a user's function prints must not get among the results.
    with contextlib.suppress(OSError), torch.no_grad(), threads.single(), threads.withheld():
        _send(replies, b"ready")
        parcel, work = b"", None
        while order := _received(sys.stdin.buffer):
            if len(order) > _WIDTH:
                parcel, work = order[_WIDTH:], None
            try:
                if work is None:
                    work, prepare = pickle.loads(parcel)  # noqa: S301
                    prepare()
                reply = pickle.dumps((True, work(int.from_bytes(order[:_WIDTH]))))
            except Exception as error:
                reply = pickle.dumps((False, in_one_line(error)))
            _send(replies, reply)


def _send(pipe: IO[bytes], message: bytes) -> None:
    pipe.write(len(message).to_bytes(_WIDTH) + message)
    pipe.flush()


def _received(pipe: IO[bytes]) -> bytes:
    """Return the next message, or nothing if the other side has gone."""
    size = int.from_bytes(pipe.read(_WIDTH))
    message = pipe.read(size)
    return message if len(message) == size else b""
