"""`make calibration`: compare `converged` and `remaining_gain` with the true gap, on manufactured
problems."""

import argparse
import contextlib
import multiprocessing
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

from convexnet.search.engine import Engine
from experiments.attempt import attempt
from experiments.bench.meter import Row, table
from experiments.manufactured import manufactured
from experiments.manufactured_revolution import of_revolution

REVOLVED = 0
FALSE_CLAIM = 1.5
"""A run that says `converged` at a gap of so many tolerances is wrong."""
UNDER, OVER = 3.0, 10.0
"""The gap may be so many times the estimate, and the estimate should not be so many times the
gap."""
COVERED, CONVERGED = 0.95, 0.9
"""The shares of the runs whose gap the estimate must cover, and that must converge."""


class Run(NamedTuple):
    """The `gap` and its `estimate` are in units of the run's tolerance."""

    name: str
    dim: int
    status: str
    gap: float
    estimate: float | None
    seconds: float
    examining: float
    """The share of the time that the finite changes and the check of the gradients have added."""

    def row(self) -> Row:
        estimate = "none" if self.estimate is None else f"{self.estimate:.2f}"
        numbers = {"gap / tolerance": f"{self.gap:.2f}", "estimate / tolerance": estimate}
        return {"problem": self.name, "status": self.status, **numbers, "seconds": self.seconds}


@contextlib.contextmanager
def _timed(*methods: str) -> Iterator[list[float]]:
    """Yield a list that gets the CPU time of each call of these methods of the engine."""
    times: list[float] = []

    def timed(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            began = time.process_time()
            result = method(*arguments)
            times.append(time.process_time() - began)
            return result

        return call

    with mock.patch.multiple(Engine, **{name: timed(getattr(Engine, name)) for name in methods}):  # type: ignore[call-overload]
        yield times


def measured(dim: int, number: int) -> Run:
    """The dimension `REVOLVED` stands for a problem of revolution, which draws its own."""
    with tempfile.TemporaryDirectory() as folder, _timed("probed", "gradient_fault") as times:
        name, known = manufactured(dim, number, Path(folder)) if dim else of_revolution(number)
        outcome = attempt(known.keys, known.symmetry, 0)
    gap, gain = outcome["sense"] * (outcome["value"] - known.value), outcome["gain"]
    tolerance = outcome["tolerance"]
    estimate = None if gain is None else gain / tolerance
    seconds, added = outcome["seconds"], sum(times) / (outcome["seconds"] - sum(times))
    return Run(name, dim, outcome["status"], gap / tolerance, estimate, seconds, added)


def summary(title: str, runs: list[Run]) -> Row:
    converged = [run for run in runs if run.status == "converged"]
    pairs = [(run.gap, run.estimate) for run in runs if run.estimate is not None]
    return {
        "problems": title,
        "runs": len(runs),
        "converged": len(converged),
        "their largest gap / tolerance": max((run.gap for run in converged), default=0.0),
        "covered": sum(gap <= UNDER * estimate for gap, estimate in pairs),
        "padded": sum(estimate > OVER * gap for gap, estimate in pairs),
        "median seconds": statistics.median(run.seconds for run in runs),
        "median share added": statistics.median(run.examining for run in runs),
    }


def holds(row: Row) -> bool:
    enough = row["covered"] >= COVERED * row["runs"] and row["converged"] >= CONVERGED * row["runs"]
    return enough and row["their largest gap / tolerance"] <= FALSE_CLAIM


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("make calibration", description=__doc__)
    parser.add_argument("--plane", type=int, default=100, help="problems in the plane")
    parser.add_argument("--space", type=int, default=20, help="problems in space")
    parser.add_argument("--revolved", type=int, default=20, help="problems of revolution")
    parser.add_argument("--first", type=int, default=3000, help="the first of their numbers")
    parser.add_argument("--jobs", type=int, default=2, help="runs side by side, one core each")
    options = parser.parse_args(arguments)
    counts = {3: options.space, 2: options.plane, REVOLVED: options.revolved}
    problems = [(dim, options.first + k) for dim, count in counts.items() for k in range(count)]
    runs: list[Run] = []
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        finished = pool.map(measured, *zip(*problems, strict=True))
        for line in table(runs.append(run) or run.row() for run in finished):  # type: ignore[func-returns-value]
            print(line, flush=True)
    groups = {"in the plane": 2, "in space": 3, "of revolution": REVOLVED}
    rows = [
        summary(title, [r for r in runs if r.dim == dim])
        for title, dim in groups.items()
        if counts[dim]
    ]
    rows.append(summary("all", runs))
    print("", *table(rows), sep="\n")
    return int(not holds(rows[-1]))


if __name__ == "__main__":
    sys.exit(main())
