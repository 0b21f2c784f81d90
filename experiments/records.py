"""`make records`: the polytopes of greatest volume with n vertices, each by a default run.

Every value is proved by `certify`, and its certificate is verified.
"""

import argparse
import contextlib
import io
import json
import multiprocessing
import sys
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from scipy.spatial import ConvexHull

import convexnet as cn
from convexnet.figures import plots
from convexnet.figures.style import ACCENT, FILL, INK
from convexnet.quadrature.rule import array
from convexnet.runner import certify, verify
from experiments.bench.meter import Row, table

# fmt: off
PEGG = dict(enumerate([
    0.1954089, 0.2284506, 0.2710052, 0.3178863, 0.3325308, 0.3459434, 0.3565848, 0.3682157,
    0.3804943, 0.3902329, 0.4059384, 0.4102651, 0.4156513, 0.4196819, 0.4246072, 0.4289440,
    0.4330765, 0.4353794, 0.4388882, 0.4428177, 0.4481036, 0.4512001, 0.4537778, 0.4557287,
    0.4576687, 0.4595631, 0.4620735, 0.4632111, 0.4652728, 0.4665434,
], 6))
"""From Ed Pegg's search of 2015, community.wolfram.com/groups/-/m/t/463699."""
# fmt: on
_ROUNDING = 1e-7
"""Of that table."""


class Series(NamedTuple):
    constraint: str
    counts: range
    earlier: dict[int, float]


SERIES = {
    "diameter": Series("diameter <= 1", range(6, 36), PEGG),
    "inscribed": Series("inside ball(1)", range(9, 33), {}),
}


def record(name: str, count: int, folder: Path, seeds: Sequence[int] = (0,)) -> Row:
    """The best of these seeds counts. A shape that was found earlier is kept, and proved again."""
    torch.set_num_threads(1)
    series, file = SERIES[name], folder / f"{name}-{count}.npz"
    if not file.exists():
        problem = cn.Custom(3, maximize="volume", subject_to=series.constraint, vertices=count)
        solutions = [cn.solve(problem, seed=seed) for seed in seeds]
        max(solutions, key=lambda solution: solution.value).body.save(file)
    proof = str(file.with_suffix(".json"))
    with contextlib.redirect_stdout(printed := io.StringIO()):
        certify.main(
            [str(file), "volume", "--subject-to", series.constraint, "-o", proof, "--json"]
        )
    found = json.loads(printed.getvalue())
    with contextlib.redirect_stdout(io.StringIO()):
        verify.main([proof])
    if found["unproved"] or found["vertices"] > count:
        raise RuntimeError(f"{proof} does not prove the constraint, or has too many vertices")
    lower, earlier = found["lower"], series.earlier.get(count)
    row: Row = {"n": count, "proved volume": f"{lower:.10g}"}
    if earlier is not None:
        lead = "the same" if abs(lower - earlier) <= _ROUNDING else f"{lower - earlier:+.1e}"
        row |= {"earlier": f"{earlier:.7f}", "difference": lead}
    return row


def picture(name: str, counts: Sequence[int], folder: Path) -> None:
    """Draw the polytopes. A volume that exceeds the earlier one has another colour."""
    columns = min(len(counts), 10)
    rows = -(-len(counts) // columns)
    figure = Figure(figsize=(1.25 * columns, 1.45 * rows), layout="constrained")
    for number, count in enumerate(counts, 1):
        body = cn.load(folder / f"{name}-{count}.npz")
        assert body.faces is not None
        hull = ConvexHull(points := array(body.faces.points))
        better = hull.volume > SERIES[name].earlier.get(count, np.inf) + _ROUNDING
        axes = figure.add_subplot(rows, columns, number, projection="3d", proj_type="ortho")
        axes.add_collection3d(
            Poly3DCollection(points[hull.simplices], facecolor=FILL, edgecolor=INK, linewidth=0.4)
        )
        reach = np.linalg.norm(points, axis=1).max() * np.array([-0.62, 0.62])
        axes.set(xlim=reach, ylim=reach, zlim=reach, box_aspect=(1, 1, 1))
        axes.set_axis_off()
        axes.set_title(f"{count}: {hull.volume:.5f}", fontsize=9, color=ACCENT if better else INK)
    plots.save(figure, folder / name, ["png"])


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("make records", description=__doc__)
    parser.add_argument("--series", choices=SERIES, action="append", help="by default both")
    parser.add_argument("--vertices", type=int, nargs="+", help="by default a series' own range")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0], help="the best run counts")
    parser.add_argument("--folder", type=Path, default=Path("outputs/records"))
    parser.add_argument("--jobs", type=int, default=2, help="runs side by side, one core each")
    options = parser.parse_args(arguments)
    options.folder.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        for name in options.series or SERIES:
            counts = options.vertices or SERIES[name].counts
            print(f"\nThe greatest volume with {SERIES[name].constraint}\n")
            runs = [
                pool.submit(record, name, count, options.folder, options.seeds) for count in counts
            ]
            for line in table(run.result() for run in runs):
                print(line, flush=True)
            picture(name, counts, options.folder)
    return 0


if __name__ == "__main__":
    sys.exit(main())
