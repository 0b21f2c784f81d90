"""`make optima`: solve problems with known optima, and print gap, violation and time."""

import argparse
import multiprocessing
import statistics
import sys
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor

import torch

import convexnet as cn
from convexnet.errors import nearest
from experiments.bench.meter import Row, table
from experiments.held_out import HELD_OUT
from experiments.known_optima import ADDED, REFINED, TUNED

DEVELOPED_ON = TUNED | ADDED | REFINED
PROBLEMS = DEVELOPED_ON | HELD_OUT


def attempt(name: str, seed: int = 0) -> Row:
    """The gap is relative, and positive where the value is worse than the optimum."""
    torch.set_num_threads(1)
    known = PROBLEMS[name]
    problem = cn.Custom(**known.keys)
    solution = cn.solve(problem, seed=seed, symmetry=known.symmetry)
    gap = problem.sense * (solution.value / known.value - 1)
    gain = solution.metrics["remaining_gain"]
    reached = solution.status.ok and -known.slack <= gap <= known.within
    return {
        "problem": name,
        "seed": seed,
        "optimum": known.optimum,
        "gap": f"{gap:.1e}",
        "estimate": "none" if gain is None else f"{gain / abs(known.value):.1e}",
        "violation": f"{max(solution.metrics.get('violations', {}).values(), default=0):.0e}",
        "seconds": round(solution.seconds, 1),
        "status": solution.status.value,
        "reached": "yes" if reached else "NO",
    }


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("make optima", description=__doc__)
    parser.add_argument("names", nargs="*", help="by default, all that are not held out")
    parser.add_argument("--held-out", action="store_true", help="solve those that are, instead")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--jobs", type=int, default=2, help="runs side by side, one core each")
    options = parser.parse_args(arguments)
    for name in set(options.names) - PROBLEMS.keys():
        parser.error(f"there is no problem {name!r}; {nearest(name, PROBLEMS)}")
    names = options.names or list(HELD_OUT if options.held_out else DEVELOPED_ON)
    runs = [(name, seed) for name in names for seed in options.seeds]
    rows: list[Row] = []
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        finished = pool.map(attempt, *zip(*runs, strict=True))
        for line in table(rows.append(row) or row for row in finished):  # type: ignore[func-returns-value]
            print(line, flush=True)
    missed = sum(row["reached"] != "yes" for row in rows)
    median = statistics.median(row["seconds"] for row in rows)
    print(f"{len(rows) - missed} of {len(rows)} reached; median time {median:.1f} s")
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
