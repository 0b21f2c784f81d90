"""Whole runs: what the command adds to solving, what a second core gives, and the first release."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from experiments.bench.meter import Row
from experiments.known_optima import TUNED

ROOT = Path(__file__).resolve().parents[2]
RELEASE = "92a6067"
_QUIET = ("wandb.mode=disabled", "figures=false")
_CERTIFICATE = "tests/released/format2/certificates/hexagon.json"
_SLOWEST = ("eigenvalue-width", "torsion-width")
"""The release is always given time to finish these."""
_SEVERAL_STARTS = (
    "problem=custom problem.minimize=area problem.subject_to=min_width>=1",
    "problem=custom problem.minimize=area problem.subject_to=min_width>=1 restarts=12",
    "problem=custom problem.minimize=dirichlet(1)/cheeger^2",
    "problem=custom problem.dim=3 problem.maximize=min_width/inradius",
    "problem=eigenvalue problem.k=5",
)


class Timed(NamedTuple):
    """The `values` and the `seconds` are those of `result.json`, the latter summed."""

    wall: float
    seconds: float
    values: list[float]


def timed(
    arguments: Sequence[str], copies: int = 1, root: Path = ROOT, limit: float | None = None
) -> Timed:
    """Start the command, or several at once. With none finished, it was stopped at the limit."""
    environment = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
    environment["PYTHONPATH"] = str(root)
    command = [sys.executable, str(root / "train.py"), *arguments]
    with tempfile.TemporaryDirectory() as folder:
        start, nowhere = time.perf_counter(), subprocess.DEVNULL
        children = [
            subprocess.Popen(command, cwd=folder, env=environment, stdout=nowhere, stderr=nowhere)
            for _ in range(copies)
        ]
        for child in children:
            try:
                child.wait(limit)
            except subprocess.TimeoutExpired:
                child.kill()
                child.wait()
        wall = time.perf_counter() - start
        results = [json.loads(file.read_text()) for file in Path(folder).rglob("result.json")]
    return Timed(wall, sum(r["seconds"] for r in results), [r["value"] for r in results])


def _importing_torch() -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", "import torch"], check=True)
    return time.perf_counter() - start


def runner() -> Iterator[Row]:
    """Medians of five runs, each beside a bare `import torch`."""
    cases = {
        "--help": ["--help"],
        "functionals": ["functionals"],
        "verify, for a hexagon": ["verify", str(ROOT / _CERTIFICATE)],
        "a refused config": ["problem.dim=9"],
        "the default run, with wandb offline": ["wandb.mode=offline"],
        "the default run, without wandb and figures": list(_QUIET),
    }
    for name, arguments in cases.items():
        pairs = [(timed(arguments), _importing_torch()) for _ in range(5)]
        yield {
            "command": name,
            "wall s": statistics.median(run.wall for run, _ in pairs),
            "solving s": statistics.median(run.seconds for run, _ in pairs),
            "the rest, in imports of torch": statistics.median(
                (run.wall - run.seconds) / bare for run, bare in pairs
            ),
        }


def cores() -> Iterator[Row]:
    """The search on one core and on two: medians of three pairs."""
    for line in _SEVERAL_STARTS:
        arguments = [*line.split(), *_QUIET]
        pairs = [[timed([*arguments, f"device.threads={n}"]) for n in (1, 2)] for _ in range(3)]
        yield {
            "run": line,
            "one core s": statistics.median(one.seconds for one, _ in pairs),
            "two s": statistics.median(two.seconds for _, two in pairs),
            "speed-up": statistics.median(one.seconds / two.seconds for one, two in pairs),
            "same value": all(one.values == two.values for one, two in pairs),
        }


def crowding() -> Iterator[Row]:
    """How many times longer two commands take at once than one alone: medians of three."""
    for line in ("problem=poisson", "problem=minkowski", _SEVERAL_STARTS[0]):
        arguments = [*line.split(), *_QUIET]
        ratios = [timed(arguments, 2).wall / timed(arguments).wall for _ in range(3)]
        yield {"run": line, "slowdown": statistics.median(ratios)}


def _keys(name: str) -> list[str]:
    pairs = TUNED[name].keys.items()
    return ["problem=custom", *(f"problem.{key}={json.dumps(value)}" for key, value in pairs)]


def release(seconds: float) -> Iterator[Row]:
    """The search for each known optimum that the release can state, beside the release's own. A
    search that is stopped counts with its time so far, so its ratio is a lower bound."""
    times: list[tuple[float, float]] = []
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for name in TUNED:
            arguments, limit = [*_keys(name), *_QUIET], None if name in _SLOWEST else seconds
            theirs = timed(arguments, root=Path(folder), limit=limit)
            if not theirs.values and theirs.wall < seconds:
                continue
            ours = timed(arguments)
            spent = theirs.seconds or theirs.wall - (ours.wall - ours.seconds)
            times.append((spent, ours.seconds))
            yield _compared(name, *times[-1]) | {"stopped": "" if theirs.values else "yes"}
    yield _compared("median", *map(statistics.median, zip(*times, strict=True))) | {"stopped": ""}


def _compared(name: str, theirs: float, ours: float) -> Row:
    return {"problem": name, "release s": theirs, "now s": ours, "ratio": theirs / ours}
