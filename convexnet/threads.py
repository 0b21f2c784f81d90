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

_core_budgets: list[int] = []
"""A stack whose top is the number of threads that `all_if` may use while a search is running."""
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
    """Give PyTorch, NumPy and SciPy one thread, and yield the number of cores to work with:
    PyTorch's earlier number of threads, up to what `allowed` returns."""
    before = torch.get_num_threads()
    _core_budgets.append(min(before, allowed()))
    try:
        with limit_blas():
            torch.set_num_threads(1)
            yield _core_budgets[-1]
    finally:
        _core_budgets.pop()
        torch.set_num_threads(before)


@contextlib.contextmanager
def withheld() -> Iterator[None]:
    """Keep `all_if` from starting threads while workers have the cores. In a fork, threads would
    also hang."""
    _core_budgets.append(1)
    try:
        yield
    finally:
        _core_budgets.pop()


@contextlib.contextmanager
def all_if(large: bool) -> Iterator[None]:
    """Inside `single`, give PyTorch all its threads back for the block if the work is `large`."""
    if not (large and _core_budgets and _core_budgets[-1] > torch.get_num_threads()):
        yield
        return
    torch.set_num_threads(_core_budgets[-1])
    try:
        yield
    finally:
        torch.set_num_threads(1)
