"""A run's figures. They use no pyplot, so they need no display and leave no state behind."""

import io
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from convexnet.figures.charts import charts_figure as charts_figure
from convexnet.figures.drawing import draw
from convexnet.figures.style import ACCENT, INK, spans_decades
from convexnet.io.atomic import replacing
from convexnet.problems.picture import Panel

_DPI, _MOST_IN_A_ROW = 140, 5
_OPTIONS: dict[str, dict[str, Any]] = {
    "png": {"metadata": {"Software": None}, "pil_kwargs": {"compress_level": 3}},
    "pdf": {"metadata": {"CreationDate": None}},
}
"""Without dates and versions, equal figures give equal files. A PNG's usual compression takes as
long as its drawing."""


def save(figure: Figure, stem: Path, kinds: Sequence[str] = ("png", "pdf")) -> None:
    """Write the figure in each of these formats, with one layout for all."""
    for kind in kinds:
        laid_out(figure)
        with replacing(stem.with_name(f"{stem.name}.{kind}")) as file:
            figure.savefig(file, format=kind, dpi=_DPI, **_OPTIONS[kind])


def laid_out(figure: Figure) -> Figure:
    """Compute the layout and freeze it, as `savefig` would draw everything once more for that."""
    if engine := figure.get_layout_engine():
        figure.set_dpi(_DPI)
        engine.execute(figure)
        figure.set_layout_engine(None)
    return figure


def rehearse() -> None:
    """Load what a first figure would: fonts, the parser of exponents, and both file formats."""
    figure = Figure(figsize=(1, 1))
    figure.text(0, 0, r"a $\mathdefault{10^{-1}}$")
    for kind in ("png", "pdf"):
        figure.savefig(io.BytesIO(), format=kind)


def shape_figure(panels: Sequence[Panel], new: Callable[..., Figure] = Figure) -> Figure:
    """Draw the panels in one row, or if they are many, smaller in several."""
    rows = math.ceil(len(panels) / _MOST_IN_A_ROW)
    columns, shrink = math.ceil(len(panels) / rows), 1.0 if rows == 1 else 0.65
    figure = new(figsize=(4.8 * shrink * columns, 4.2 * shrink * rows), layout="constrained")
    for number, panel in enumerate(panels, 1):
        draw(figure.add_subplot(rows, columns, number), panel)
    return figure


def convergence_figure(
    history: Sequence[Mapping[str, float]],
    label: str,
    final: float,
    reference: float | None,
    training: str = "training",
    sense: int = 1,
    phases: Sequence[Sequence[Any]] = (),
    bounded: bool = False,
) -> Figure:
    """Plot the best value so far; if it tends to a limit other than 0, also its distance to it.

    `phases` are names with their first steps. If the final value is `bounded`, a better one in
    training has owed that to a violation or to a coarse rule, and is left out.
    """

    def column(name: str) -> np.ndarray:
        return np.array([row.get(name, np.nan) for row in history], dtype=float)

    steps, values = column("step"), column("value")
    if bounded:
        values[sense * (values - final) < -1e-9 * abs(final)] = np.nan
    best = sense * np.fmin.accumulate(sense * values)
    known = np.abs(best[np.isfinite(best)])
    vanishing = bool(len(known) and known.max() > 30 * abs(final)) or reference == 0
    vanishing |= spans_decades(np.append(best, final))
    plots = [(label, best, vanishing)]
    if np.isfinite(column("deficit")).any():
        plots.append(("isoperimetric deficit", np.fmin.accumulate(np.abs(column("deficit"))), True))
    elif not vanishing:
        plots.append(("distance to the final value", best - final, True))
    figure = Figure(figsize=(4.8 * len(plots), 3.6), layout="constrained")
    for number, (name, line, logarithmic) in enumerate(plots, 1):
        axes = figure.add_subplot(1, len(plots), number)
        if logarithmic:
            line = np.where(line != 0, np.abs(line), np.nan)
            axes.set_yscale("log" if np.isfinite(line).any() else "linear")
        axes.step(steps, line, where="post", color=INK, label=f"best so far ({training})")
        bands = _shade_phases(axes, phases, steps.max(initial=0))
        if number == 1:
            end = steps.max(initial=0)
            axes.plot(end, final, "o", color=ACCENT, markersize=5, label="saved shape, checked")
            if reference:
                axes.axhline(reference, color="grey", linestyle="--", label="published")
            axes.legend(frameon=False)
            if bands:
                figure.legend(handles=bands, loc="outside upper center", ncols=5, frameon=False)
        axes.set_xlabel("steps")
        axes.set_ylabel(name if len(name) < 46 else name[:43] + "...", parse_math=False)
        axes.grid(alpha=0.25)
    return figure


def _shade_phases(axes: Axes, phases: Sequence[Sequence[Any]], last: float) -> list[Patch]:
    """Give each phase a band of its own colour, and return the entries for their legend."""
    names = list(dict.fromkeys(name for name, first in phases if first < last))
    ends, entries = [first for _, first in phases[1:]] + [last], []
    for number, name in enumerate(names):
        style: dict[str, Any] = {"color": f"C{number}", "alpha": 0.16, "linewidth": 0}
        entries.append(Patch(label=name, **style))
        for (own, first), end in zip(phases, ends, strict=True):
            if own == name:
                axes.axvspan(first, min(end, last), **style)
    return entries
