"""How the cores are used. Small operations gain nothing from threads, which then only spin, and
round differently. So a search has one thread, and its cores go to workers and to large products."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import torch

_lent: list[int] = []
"""PyTorch's threads, while a search has taken them."""


@contextlib.contextmanager
def single() -> Iterator[int]:
    """Give PyTorch, NumPy and SciPy one thread, and yield how many PyTorch had."""
    import scipy.linalg  # noqa: F401  Its BLAS is limited only if it is loaded.
    import threadpoolctl

    _lent.append(torch.get_num_threads())
    try:
        with (
            threadpoolctl.ThreadpoolController().select(prefix="libscipy_openblas").limit(limits=1)
        ):
            torch.set_num_threads(1)
            yield _lent[-1]
    finally:
        torch.set_num_threads(_lent.pop())


@contextlib.contextmanager
def withheld() -> Iterator[None]:
    """While workers have the cores, nothing gets threads. In a fork they would hang, too."""
    _lent.append(1)
    try:
        yield
    finally:
        _lent.pop()


@contextlib.contextmanager
def all_if(large: bool) -> Iterator[None]:
    """Give the threads back for a piece of work that is large."""
    if not (large and _lent and _lent[-1] > torch.get_num_threads()):
        yield
        return
    torch.set_num_threads(_lent[-1])
    try:
        yield
    finally:
        torch.set_num_threads(1)
