"""`make calibration`: compare `remaining_gain` with the true gap, on problems with known optima.

Each problem is solved in full, then cut short, and then its answer is spoilt and only tested.
"""

import argparse
import multiprocessing
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch

import convexnet as cn
from convexnet.errors import nearest
from convexnet.quadrature.rule import array
from convexnet.quadrature.sphere import spread
from experiments.bench.meter import Row, table
from experiments.known_optima import PROBLEMS

DEFAULT = (
    "slice-area",
    "two-caps-area",
    "rounded-box",
    "lens",
    "cheeger-set",
    "steinhagen",
    "mahler-triangle",
    "wulff-cylinder",
)
"""Their values are known in closed form."""
UNDER, OVER = 3.0, 10.0
"""The gap may be so many times the estimate, and the estimate so many times the gap."""
NOTHING = 1e-7
"""Gaps and estimates are raised to this, relative, since constraints hold no more exactly."""


def spoilt(body: cn.Body) -> Iterator[tuple[str, cn.Body]]:
    """Yield polytopes that are a little smaller, and ones that are rounded and a little larger."""
    middle = array(body.centroid())
    for count in (20 * (body.dim - 1) ** 3, 150 * (body.dim - 1) ** 3):
        directions = spread(body.dim, count, count)
        points = array(body(directions))
        size = np.linalg.norm(points - middle, axis=1).mean()
        yield f"{count} boundary points", cn.hull_of(points)
        rounded = points + 0.3 * size / count ** (1 / (body.dim - 1)) * directions
        yield f"{count} points, rounded", cn.hull_of(rounded)


def trials(name: str) -> list[Row]:
    torch.set_num_threads(1)
    known = PROBLEMS[name]
    problem = cn.Custom(**known.keys)
    full = cn.solve(problem, symmetry=known.symmetry)
    solutions = {"in full": full}
    for steps in (15, 150):
        optimizer = cn.BFGS(steps=steps)
        solutions[f"{steps} steps"] = cn.solve(
            problem, symmetry=known.symmetry, optimizer=optimizer
        )
    for how, body in spoilt(full.body):
        solutions[how] = cn.solve(problem, init=body, optimizer=cn.BFGS(steps=0))
    rows: list[Row] = []
    for how, solution in solutions.items():
        gap, gain = (
            problem.sense * (solution.value / known.value - 1),
            solution.metrics["remaining_gain"],
        )
        row: Row = {
            "problem": name,
            "run": how,
            "status": solution.status.value,
            "gap": f"{gap:.1e}",
        }
        if gain is None:
            rows.append(row | {"estimate": "none", "ratio": ""})
        else:
            ratio = max(gap, NOTHING) / max(gain / abs(known.value), NOTHING)
            rows.append(
                row | {"estimate": f"{gain / abs(known.value):.1e}", "ratio": f"{ratio:.3g}"}
            )
    return rows


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("make calibration", description=__doc__)
    parser.add_argument("names", nargs="*", default=DEFAULT, help="problems of `make optima`")
    parser.add_argument("--jobs", type=int, default=2, help="problems side by side, one core each")
    options = parser.parse_args(arguments)
    for name in set(options.names) - PROBLEMS.keys():
        parser.error(f"there is no problem {name!r}; {nearest(name, PROBLEMS)}")
    ratios: list[float] = []

    def noted(found: Iterator[list[Row]]) -> Iterator[Row]:
        for rows in found:
            ratios.extend(float(row["ratio"]) for row in rows if row["ratio"])
            yield from rows

    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        for line in table(noted(pool.map(trials, options.names))):
            print(line, flush=True)
    covered, padded = sum(r <= UNDER for r in ratios), sum(r < 1 / OVER for r in ratios)
    print(f"of {len(ratios)} estimates, {covered} cover the gap, and {padded} are padded")
    return int(covered < 0.95 * len(ratios) or padded > 0.05 * len(ratios))


if __name__ == "__main__":
    sys.exit(main())
