"""How the cores are used. Small operations gain nothing from threads, which then only spin, and
round differently. So a search has one thread, and its cores go to workers and to large products."""

from __future__ import annotations

import contextlib
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

import torch

_lent: list[int] = []
"""PyTorch's threads, while a search has taken them."""
_PROCESS = Path("/proc/self")


def allowed() -> int:
    """Return how many cores this process may use, by its affinity and its control groups' quotas.
    PyTorch may count all that the machine has, also in a container or a cluster's job."""
    affinity = getattr(os, "sched_getaffinity", None)
    count = len(affinity(0)) if affinity else os.cpu_count() or 1
    return min([count, *filter(None, map(_quota, control_groups("cpu")))])


def control_groups(resource: str) -> Iterator[Path]:
    """Yield the folders of the groups that limit our "cpu" or "memory": ours, and all above."""
    try:
        groups, mounts = (os.fsdecode((_PROCESS / n).read_bytes()) for n in ("cgroup", "mountinfo"))
    except OSError:
        return
    ours = {}
    for controllers, group in re.findall(r"^\d+:([^:\n]*):(.*)$", groups, re.MULTILINE):
        if not controllers:
            ours["cgroup2"] = Path(group)
        elif resource in controllers.split(","):
            ours["cgroup"] = Path(group)
    layout = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (\S+) \S* (\S+)$"
    for root, folder, kind, options in re.findall(layout, mounts, re.MULTILINE):
        if kind in ours and (kind == "cgroup2" or resource in options.split(",")):
            # A container sees only a part of the tree, which begins at `root`.
            root = _unescaped(root)
            for group in (ours[kind], *ours[kind].parents):
                if group.is_relative_to(root) and ".." not in group.parts:
                    yield _unescaped(folder) / group.relative_to(root)


def _unescaped(path: str) -> Path:
    return Path(re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path))


def _quota(group: Path) -> int | None:
    """Return the group's cores, rounded up. Without a limit, version 2 says `max` and 1 says −1."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):
            quota, period = map(int, " ".join((group / n).read_text() for n in names).split())
            if quota > 0 and period > 0:
                return math.ceil(quota / period)
    return None


def limit_blas() -> contextlib.AbstractContextManager[object]:
    """Give NumPy and SciPy one thread, as their pools would spin against PyTorch's. The limit holds
    from this call on, or to the end of the block if the result is used in a `with`."""
    import scipy.linalg  # noqa: F401  Its BLAS is limited only if it is loaded.
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(prefix="libscipy_openblas").limit(limits=1)


@contextlib.contextmanager
def single() -> Iterator[int]:
    """Give PyTorch, NumPy and SciPy one thread, and yield how many cores there are: as many as
    PyTorch had threads, if that is allowed."""
    before = torch.get_num_threads()
    _lent.append(min(before, allowed()))
    try:
        with limit_blas():
            torch.set_num_threads(1)
            yield _lent[-1]
    finally:
        _lent.pop()
        torch.set_num_threads(before)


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
