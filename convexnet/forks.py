"""Forked processes: how they begin and end, and how autograd is kept working in them."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import mmap
import os
import signal
import sys
import time
import warnings
from collections.abc import Callable

import numpy as np
import torch

AVAILABLE = sys.platform == "linux"
"""Whether forks are used. Windows cannot fork, and the libraries of macOS do not survive it."""
_ON_PARENTS_DEATH = 1
"""Linux's PR_SET_PDEATHSIG."""
_SECONDS_TO_END = 10.0
"""How long to wait for a process that is about to end, which normally takes milliseconds."""
_SECONDS_BETWEEN_POLLS = 5e-4
_LIBRARY = "libtorch_cpu.so"
"""The shared library that holds autograd's engine."""
_MOST_STATIC_BYTES = 2**24
"""The most bytes that are read of one memory mapping. The library has about 2 MB of variables."""


def fork(serve: Callable[[], None]) -> int:
    """Call `serve` in a forked process, which then exits silently, and return that process's id."""
    parent = os.getpid()
    with warnings.catch_warnings():
        # Python warns of other threads. Ours only wait for input, and hold nothing of use.
        warnings.simplefilter("ignore", DeprecationWarning)
        if pid := os.fork():
            return pid
    try:
        # The child must not outlive a parent that is killed, or it would hold the run's folder.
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
        _exit_code(pid, _SECONDS_TO_END)


def cause_of_death(pid: int, seconds: float = _SECONDS_TO_END) -> str | None:
    """Wait for a forked process to end, and say how it failed, or return None if it did not. After
    `seconds` it is killed."""
    code = _exit_code(pid, seconds)
    if code is None:
        kill(pid)
        return "stopped answering"
    if code == -signal.SIGKILL:
        return "was killed, perhaps for lack of memory"
    if code < 0:
        return f"died of signal {-code} ({signal.strsignal(-code)})"
    return f"ended with exit code {code}" if code else None


def in_one_line(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0]


def _exit_code(pid: int, seconds: float) -> int | None:
    """Return the process's exit code, or None if it is still running after `seconds`.

    The polls are counted instead of the time, which also passes while a job is suspended.
    """
    for _ in range(round(seconds / _SECONDS_BETWEEN_POLLS) + 1):
        try:
            ended, status = os.waitpid(pid, os.WNOHANG)
        except ChildProcessError:  # A program that ignores SIGCHLD is told no exit codes.
            return 0
        if ended:
            return os.waitstatus_to_exitcode(status)
        time.sleep(_SECONDS_BETWEEN_POLLS)
    return None


def autograd_reviver() -> Callable[[], None]:
    """Return what a new copy must call before it differentiates on the CPU.

    The first backward pass starts a thread for each GPU that PyTorch can see, whether or not that
    is used, and also if multithreading is switched off. From then on every fork sets a flag at
    which autograd refuses to run, as those threads are not copied. A pass without multithreading
    never turns to them, so the copy switches that off, and clears the flag.
    """
    address = _refusal_flag()
    if address is None:
        raise OSError(
            "this PyTorch refuses to differentiate in a fork while it sees a GPU; "
            "hide the GPUs with CUDA_VISIBLE_DEVICES=''"
        )

    def revive() -> None:
        torch.autograd.set_multithreading_enabled(False)
        if address:
            ctypes.c_bool.from_address(address).value = False

    return revive


@functools.cache
def _refusal_flag() -> int | None:
    """Return the address of the flag at which autograd refuses to run in a fork; 0 if forks need no
    help, or None if the flag cannot be found.

    PyTorch gives no access to it. So a copy that is made for this alone compares the library's
    variables with ours, and tries which of those that the fork has set makes autograd refuse.
    """

    def search() -> int | None:
        if _differentiates():
            return 0
        for start, old in before.items():
            then = np.frombuffer(old, np.uint8)
            now = np.frombuffer(_memory(start, len(old)), np.uint8)
            for offset in np.flatnonzero((then[: len(now)] == 0) & (now == 1)).tolist():
                flag = ctypes.c_bool.from_address(start + offset)
                flag.value = False
                if _differentiates():
                    return start + offset
                flag.value = True
        return None

    def report() -> None:
        answer.write(f"{search()}\n".encode())

    _differentiates()  # If threads are ever to be started, they now are.
    before = {start: _memory(start, size) for start, size in _variables()}
    with mmap.mmap(-1, mmap.PAGESIZE) as answer:
        if death := cause_of_death(fork(report)):
            raise OSError(f"a trial process {death}")
        found = answer.readline().strip()
    return int(found) if found.isdigit() else None


def _differentiates() -> bool:
    with torch.inference_mode(False), torch.enable_grad():
        x = torch.ones((), device="cpu", requires_grad=True)
        try:
            with torch.autograd.set_multithreading_enabled(False):
                torch.autograd.grad(x * x, x)
        except RuntimeError:
            return False
    return True


def _variables() -> list[tuple[int, int]]:
    """Return the start and size of the library's writable mappings, and of the nameless one after
    each, which holds the variables that begin as zero."""
    found, library_end = [], None
    with contextlib.suppress(OSError), open("/proc/self/maps", "rb") as maps:
        for line in maps:
            span, access, _, _, _, *name = line.split(maxsplit=5)
            start, end = (int(address, 16) for address in span.split(b"-"))
            named = bool(name) and _LIBRARY.encode() in name[0]
            if access == b"rw-p" and (named or (not name and start == library_end)):
                found.append((start, min(end - start, _MOST_STATIC_BYTES)))
            library_end = end if named else None
    return found


def _memory(start: int, size: int) -> bytes:
    """Read this process's memory through /proc, where an address that is no longer mapped gives an
    error and no crash."""
    with contextlib.suppress(OSError), open("/proc/self/mem", "rb", buffering=0) as memory:
        return os.pread(memory.fileno(), size, start)
    return b""
