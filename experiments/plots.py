"""The paper's figures, from run folders."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from matplotlib.figure import Figure

from convexnet import load
from convexnet.figures.drawing import draw
from convexnet.problems.picture import Panel
from convexnet.runner.collection import Run, over_seeds, quartiles
from convexnet.runner.config import search_for
from convexnet.search.driver.trainer import Silent

Runs = Sequence[Run]


def ordered(runs: Runs, *keys: str) -> list[Run]:
    return sorted(runs, key=lambda run: [run.keys[key] for key in keys])


@torch.no_grad()
def panels(run: Run) -> list[Panel]:
    """Return what the run's problem draws of its saved shape."""
    search = search_for(run.folder.config() or {}, (), (), Silent())
    return search.problem.panels(load(run.folder.shape), search.setup)


def grid(cells: Sequence[Panel], columns: int, width: float = 3.6) -> Figure:
    rows = -(-len(cells) // columns)
    figure = Figure(figsize=(width * columns, 3.0 * rows), layout="constrained")
    for number, panel in enumerate(cells, 1):
        draw(figure.add_subplot(rows, columns, number), panel)
    return figure


def shapes(runs: Runs, keys: Sequence[str], title: str, columns: int) -> Figure:
    """`title` is formatted with the values of `keys`, and then the run's value."""
    cells = [
        dataclasses.replace(
            panels(run)[0], title=title.format(*(run.keys[k] for k in keys), run.result["value"])
        )
        for run in ordered(runs, *keys)
    ]
    return grid(cells, min(columns, len(cells)))


def reconstruction(runs: Runs) -> Figure:
    data, bodies = [], []
    for run in ordered(runs, "problem.target", "problem.noise"):
        target, noise, panel = run.keys["problem.target"], run.keys["problem.noise"], panels(run)[0]
        title = f"{target}, σ = {noise:g}: Acc {run.result['value']:.1e}"
        bodies.append(dataclasses.replace(panel, title=title, points=None))
        if target == "octahedron":
            data.append(dataclasses.replace(panel, title=f"data, σ = {noise:g}"))
    return grid(data + bodies, len(data) or len(bodies))


def statistics(runs: Runs, key: str, label: str) -> Figure:
    figure = Figure(figsize=(5.6, 3.8), layout="constrained")
    axes = figure.add_subplot(xscale="log", yscale="log", xlabel=label)
    for group in over_seeds(ordered(runs, "problem.target", key), ["problem.target"]):
        points = [(same[0].keys[key], quartiles(same)) for same in over_seeds(group, [key])]
        x, low, median, high = np.array([(x, *spread) for x, spread in points if spread]).T
        axes.plot(x, median, "o-", markersize=3, label=group[0].keys["problem.target"])
        axes.fill_between(x, low, high, alpha=0.25)
    axes.set_ylabel("Acc: median and quartiles")
    axes.legend(frameon=False)
    axes.grid(alpha=0.25)
    return figure


def deficits(runs: Runs) -> Figure:
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.add_subplot(xscale="log", yscale="log", xlabel="seconds")
    for run in ordered(runs, "solver"):
        rows = [row for row in run.folder.history() if row.get("deficit", 0) > 0]
        curve = [[row[name] for row in rows] for name in ("seconds", "deficit")]
        axes.plot(*curve, linewidth=0.9, label=run.keys["solver"])
    figure.legend(loc="outside right upper", frameon=False)
    axes.set_ylabel("isoperimetric deficit")
    axes.grid(alpha=0.25)
    return figure


def settings(runs: Runs) -> Figure:
    """One dot a run: its final deficit, by optimizer and learning rate."""
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.add_subplot(yscale="log", ylabel="final isoperimetric deficit")
    groups = over_seeds(ordered(runs, "optimizer", "optimizer.lr"), ["optimizer", "optimizer.lr"])
    for activation, shift in (("sin", -0.12), ("tanh", 0.12)):
        dots = [
            (place + shift, run.result["metrics"]["deficit"])
            for place, group in enumerate(groups)
            for run in group
            if run.ok and run.keys["solver.activation"] == activation
        ]
        axes.plot(*np.reshape(dots, (-1, 2)).T, "o", alpha=0.7, label=activation)
    names = [f"{run.keys['optimizer']}\nlr {run.keys['optimizer.lr']:g}" for run, *_ in groups]
    axes.set_xticks(range(len(groups)), names)
    axes.legend(frameon=False)
    axes.grid(alpha=0.25)
    return figure


PLOTS: dict[str, Callable[[Runs], Figure]] = {
    "minkowski": lambda runs: grid(panels(runs[0]), 2),
    "mahler": partial(shapes, keys=["problem.folds"], title="n = {}: {:.6f}", columns=5),
    "poisson": partial(shapes, keys=["problem.source"], title="{}: {:.6f}", columns=2),
    "reconstruction": reconstruction,
    "eigenvalues": partial(shapes, keys=["problem.k"], title="λ{} = {:.4f}", columns=3),
    "torsion_gradient": partial(
        shapes, keys=["problem.constraint", "problem.dim"], title="{}, d = {}: {:.5f}", columns=3
    ),
    "noise": partial(statistics, key="problem.noise", label="noise σ"),
    "samples": partial(statistics, key="problem.samples", label="points"),
    "runtime": deficits,
    "pinn_search": settings,
}
