"""`make optima`: solve problems with known optima, and print gap, violation and time."""

import argparse
import multiprocessing
import statistics
import sys
import tempfile
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from convexnet.errors import nearest
from experiments import attempt as measured
from experiments.bench.meter import Row, table
from experiments.known_optima import PROBLEMS, Known
from experiments.manufactured import manufactured


def attempt(name: str, seed: int = 0, known: Known | None = None) -> Row:
    """Solve the known optimum of this name, unless another problem is given."""
    known = known or PROBLEMS[name]
    outcome = measured.attempt(known.keys, known.symmetry, seed)
    value, gain, status = outcome["value"], outcome["gain"], outcome["status"]
    return {
        "problem": name,
        "seed": seed,
        "optimum": known.optimum,
        "gap": f"{known.gap(value):.1e}",
        "estimate": "none" if gain is None else f"{gain / abs(known.value):.1e}",
        "violation": f"{outcome['violation']:.0e}",
        "seconds": round(outcome["seconds"], 1),
        "status": status,
        "reached": "yes" if known.reached(value, status) else "NO",
    }


def _with(known: Known, symmetry: str | None) -> Known:
    return known._replace(symmetry=symmetry) if symmetry and known.keys.get("dim", 2) > 2 else known


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("make optima", description=__doc__)
    parser.add_argument("names", nargs="*", help="by default, all known optima")
    parser.add_argument("--plane", type=int, default=0, help="manufactured problems, instead")
    parser.add_argument("--space", type=int, default=0, help="the same in space")
    parser.add_argument("--first", type=int, default=0, help="the first of their numbers")
    parser.add_argument("--symmetry", help="impose this on the problems above the plane")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--jobs", type=int, default=2, help="runs side by side, one core each")
    options = parser.parse_args(arguments)
    for name in set(options.names) - PROBLEMS.keys():
        parser.error(f"there is no problem {name!r}; {nearest(name, PROBLEMS)}")
    rows: list[Row] = []
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool,
    ):
        problems = {name: PROBLEMS[name] for name in options.names}
        for dim, count in ((2, options.plane), (3, options.space)):
            problems |= (manufactured(dim, options.first + k, Path(folder)) for k in range(count))
        chosen = [
            (name, _with(known, options.symmetry)) for name, known in (problems or PROBLEMS).items()
        ]
        runs = [(name, seed, known) for name, known in chosen for seed in options.seeds]
        finished = pool.map(attempt, *zip(*runs, strict=True))
        for line in table(rows.append(row) or row for row in finished):  # type: ignore[func-returns-value]
            print(line, flush=True)
    missed = sum(row["reached"] != "yes" for row in rows)
    median = statistics.median(row["seconds"] for row in rows)
    print(f"{len(rows) - missed} of {len(rows)} reached; median time {median:.1f} s")
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
