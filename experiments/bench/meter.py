"""Clocks, peak memory, and tables."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from convexnet.runner.device import Device

Row = dict[str, Any]


def fastest(work: Callable[[], Any], seconds: float = 0.7) -> float:
    """Return the least time of at least two calls."""
    times: list[float] = []
    while len(times) < 2 or sum(times) < seconds:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def _watched(work: Callable[..., Any], *arguments: Any) -> tuple[Any, int]:
    Device(threads=1).claim()
    result, peak = work(*arguments), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return result, peak >> (20 if sys.platform == "darwin" else 10)


def alone(work: Callable[..., Any], *arguments: Any) -> tuple[Any, int]:
    """Call in a new process, on one core; also return its peak memory in MB, with PyTorch's own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_watched, work, *arguments).result()


def table(rows: Iterable[Row]) -> Iterator[str]:
    """Yield the lines of a Markdown table, as its rows arrive."""

    def cell(value: Any) -> str:
        small = isinstance(value, float) and not 1e3 <= value < 1e6
        return (
            f"{value:.3g}" if small else f"{value:.0f}" if isinstance(value, float) else f"{value}"
        )

    for number, row in enumerate(rows):
        if number == 0:
            yield f"| {' | '.join(row)} |\n|{'---|' * len(row)}"
        yield f"| {' | '.join(map(cell, row.values()))} |"
