"""`make derived`: classical problems with derived bodies, their gaps, times and picture."""

import argparse
import dataclasses
import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import convexnet as cn
from experiments.bench.meter import Row, table


class Classic(NamedTuple):
    """The `keys` of a `Custom` problem, its optimum, and the relative gap that must be reached."""

    keys: dict[str, Any]
    optimum: float
    gap: float = 1e-6
    symmetry: str = "auto"

    def solved(self, seed: int) -> cn.Solution:
        return cn.solve(cn.Custom(**self.keys), symmetry=self.symmetry, seed=seed)


_JOHN = {"maximize": "area / area(john(K))"}
CLASSICS = {
    "Rogers and Shephard": Classic({"maximize": "volume(K - K) / volume"}, 6),
    "Kovner and Besicovitch": Classic(
        {"minimize": "max(area(intersection(K, p - K)), p=point) / area"}, 2 / 3
    ),
    "John's ellipse": Classic(_JOHN, math.sqrt(27) / math.pi),
    "John's ellipse, with a centre": Classic(_JOHN, 4 / math.pi, symmetry="central"),
    "Blaschke's triangle": Classic(
        {"minimize": "area(inscribed(K, 3)) / area"}, math.sqrt(27) / (4 * math.pi), 1e-4
    ),
    "Triangle around": Classic({"maximize": "area(circumscribed(K, 3)) / area"}, 2),
    "Quadrilateral around": Classic(
        {"maximize": "area(circumscribed(K, 4)) / area"}, 3 / math.sqrt(5)
    ),
    "Rogers and Shephard in space": Classic({"maximize": "volume(K - K) / volume", "dim": 3}, 20),
}


def draw(solutions: dict[str, cn.Solution], path: Path) -> None:
    """Draw the plane ones, each with its derived bodies."""
    from matplotlib.figure import Figure

    from convexnet.figures.drawing import draw as draw_panel

    plane = {name: each for name, each in solutions.items() if each.body.dim == 2}
    figure = Figure(figsize=(15, 8.4), layout="constrained")
    for number, (name, solution) in enumerate(plane.items(), 1):
        assert solution.panels is not None
        title = f"{name}: {solution.value:.6g}"
        panel = dataclasses.replace(solution.panels()[0], title=title, corners=None, sides=None)
        draw_panel(figure.add_subplot(2, math.ceil(len(plane) / 2), number), panel)
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser("make derived", description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--figure", type=Path, help="draw the shapes of seed 0 to this file")
    given, first = parser.parse_args(), {}

    def rows() -> Iterator[Row]:
        for name, classic in CLASSICS.items():
            solutions, seconds = [], []
            for seed in range(given.seeds):
                start = time.perf_counter()
                solutions.append(classic.solved(seed))
                seconds.append(time.perf_counter() - start)
            first[name] = solutions[0]
            yield {
                "problem": name,
                "largest gap": f"{max(abs(s.value / classic.optimum - 1) for s in solutions):.0e}",
                "status": ", ".join(sorted({s.status.value for s in solutions})),
                "seconds": f"{min(seconds):.0f} to {max(seconds):.0f}",
            }

    for line in table(rows()):
        print(line, flush=True)
    if given.figure:
        draw(first, given.figure)


if __name__ == "__main__":
    main()
