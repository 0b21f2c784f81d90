"""Forked processes: how they begin and end, and whether autograd works in them."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import os
import signal
import sys
import time
import warnings
from collections.abc import Callable

import torch

AVAILABLE = sys.platform == "linux"
"""Whether forks are used. Windows cannot fork, and the libraries of macOS do not survive it."""
_ON_PARENTS_DEATH = 1
"""Linux's PR_SET_PDEATHSIG."""
_SECONDS_TO_END = 10.0
"""How long to wait for a process that is about to end, which normally takes milliseconds."""
_SECONDS_BETWEEN_POLLS = 5e-4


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


@functools.cache
def can_differentiate() -> bool:
    """Tell whether a fork of this process can run a backward pass, by trying that in one.

    The first backward pass starts a thread for each GPU that PyTorch can see, whether or not that
    is used. Forks do not get those threads, and autograd then refuses to run in them.
    """
    _differentiate()  # If such threads are ever to be started, they now are.
    return cause_of_death(fork(_differentiate)) is None


def _differentiate() -> None:
    with torch.inference_mode(False), torch.enable_grad():
        x = torch.ones((), device="cpu", requires_grad=True)
        torch.autograd.grad(x * x, x)
