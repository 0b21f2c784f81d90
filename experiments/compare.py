"""`make compare`: run the known optima and manufactured problems on two commits, side by side.

Each commit gets one process on one core, and both take each problem at the same time, so that
the machine's changing speed does not enter the ratios of their CPU times.
"""

import argparse
import contextlib
import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from experiments import attempt
from experiments.bench.meter import Row, table
from experiments.known_optima import CURVED, PROBLEMS, Known
from experiments.manufactured import manufactured

ROOT = Path(__file__).parents[1]
Outcome = dict[str, Any]


def _tree(commit: str | None, folder: Path) -> Path:
    """Return the files of a commit, or the working tree for None."""
    if commit is None:
        return ROOT
    folder.mkdir()
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"cannot read the commit {commit}: {archive.stderr.decode().strip()}")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


@contextlib.contextmanager
def _solver(tree: Path) -> Iterator[Callable[[Known, int], Callable[[], Outcome]]]:
    """Yield a function that starts a run in the tree, and returns the way to wait for it."""
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    with subprocess.Popen(
        [sys.executable, "-P", attempt.__file__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | threads | {"PYTHONPATH": str(tree)},
    ) as process:

        def outcome() -> Outcome:
            assert process.stdout
            return json.loads(process.stdout.readline() or sys.exit(f"a run in {tree} has failed"))

        def start(known: Known, seed: int) -> Callable[[], Outcome]:
            order = {"keys": known.keys, "symmetry": known.symmetry, "seed": seed}
            print(json.dumps(order), file=process.stdin, flush=True)
            return outcome

        yield start


def _row(name: str, known: Known, old: Outcome, new: Outcome) -> Row:
    row: Row = {"problem": name}
    for side, outcome in (("old", old), ("new", new)):
        row[f"{side} gap"] = f"{known.gap(outcome['value']):.1e}"
        row[f"{side} status"], row[f"{side} s"] = outcome["status"], outcome["seconds"]
    was, is_now = (known.reached(each["value"], each["status"]) for each in (old, new))
    verdict = "yes" if is_now else "LOST" if was else "neither"
    return row | {"ratio": new["seconds"] / old["seconds"], "reached": verdict}


def _summary(title: str, rows: list[Row]) -> str:
    old, new, ratio = (
        statistics.median(r[key] for r in rows) for key in ("old s", "new s", "ratio")
    )
    reached = sum(row["reached"] == "yes" for row in rows)
    return (
        f"{title}: {reached} of {len(rows)} reached; median time {old:.1f} s and {new:.1f} s "
        f"({new / old:.2f}); median ratio {ratio:.2f}"
    )


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("make compare", description=__doc__)
    parser.add_argument("old", help="a commit")
    parser.add_argument("new", nargs="?", help="another; by default the working tree")
    parser.add_argument("--only", default="", help="a regular expression for the problems' names")
    parser.add_argument("--plane", type=int, default=10, help="manufactured problems in the plane")
    parser.add_argument("--space", type=int, default=8, help="manufactured problems in space")
    parser.add_argument("--first", type=int, default=0, help="the first of their numbers")
    parser.add_argument("--seed", type=int, default=0, help="the seed of the runs")
    options = parser.parse_args(arguments)
    rows: list[Row] = []
    with contextlib.ExitStack() as stack:
        folder, problems = Path(stack.enter_context(tempfile.TemporaryDirectory())), dict(PROBLEMS)
        for dim, count in ((2, options.plane), (3, options.space)):
            problems |= (manufactured(dim, options.first + k, folder) for k in range(count))
        trees = _tree(options.old, folder / "old"), _tree(options.new, folder / "new")
        solvers = [stack.enter_context(_solver(tree)) for tree in trees]

        def finished() -> Iterator[Row]:
            for name, known in problems.items():
                if re.search(options.only, name):
                    old, new = [start(known, options.seed) for start in solvers]
                    rows.append(_row(name, known, old(), new()))
                    yield rows[-1]

        for line in table(finished()):
            print(line, flush=True)
    known_rows = [row for row in rows if row["problem"] in PROBLEMS]
    groups = {
        "known optima": known_rows,
        "of those, curved bodies in space": [
            row for row in known_rows if problems[row["problem"]].within == CURVED[3]
        ],
        "manufactured": [row for row in rows if row not in known_rows],
    }
    for title, group in groups.items():
        if group:
            print(_summary(title, group))
    return int(any(row["reached"] == "LOST" for row in rows))


if __name__ == "__main__":
    sys.exit(main())
