"""A run's figures. They use no pyplot, so they need no display and leave no state behind."""

import io
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from convexnet.figures.drawing import draw
from convexnet.figures.style import ACCENT, INK
from convexnet.io.atomic import replacing
from convexnet.problems.picture import Panel

_DPI = 140


def save(figure: Figure, stem: Path, kinds: Sequence[str] = ("png", "pdf")) -> None:
    """Write the PNG and its PDF twin, with one layout for both."""
    for kind in kinds:
        metadata = {"Software" if kind == "png" else "CreationDate": None}
        laid_out(figure)
        with replacing(stem.with_name(f"{stem.name}.{kind}")) as file:
            figure.savefig(file, format=kind, dpi=_DPI, metadata=metadata)


def laid_out(figure: Figure) -> Figure:
    """Fix the layout. `savefig` would draw everything once more for that."""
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
    figure = new(figsize=(4.8 * len(panels), 4.2), layout="constrained")
    for number, panel in enumerate(panels, 1):
        draw(figure.add_subplot(1, len(panels), number), panel)
    return figure


def convergence_figure(
    history: Sequence[Mapping[str, float]],
    label: str,
    final: float,
    reference: float | None,
    training: str = "training",
) -> Figure:
    """Plot the value by step; if it tends to a limit other than 0, also its distance to it."""

    def column(name: str) -> np.ndarray:
        return np.array([row.get(name, np.nan) for row in history])

    steps, values, checked = column("step"), column("value"), column("checked")
    breaks = np.flatnonzero(np.isfinite(checked) | (np.diff(column("restart"), append=0) != 0)) + 1
    known = np.abs(values[np.isfinite(values)])
    vanishing = bool(len(known) and known.max() > 30 * abs(final)) or reference == 0
    plots = [(label, values, checked, vanishing)]
    if np.isfinite(column("deficit")).any():
        plots.append(("isoperimetric deficit", column("deficit"), np.nan * checked, True))
    elif not vanishing:
        plots.append(("distance to the final value", values - final, checked - final, True))
    figure = Figure(figsize=(4.8 * len(plots), 3.6), layout="constrained")
    for number, (name, line, dots, logarithmic) in enumerate(plots, 1):
        axes = figure.add_subplot(1, len(plots), number)
        if logarithmic:
            line, dots = (np.where(y != 0, np.abs(y), np.nan) for y in (line, dots))
            axes.set_yscale("log" if np.isfinite([line, dots]).any() else "linear")
        broken = (np.insert(y, breaks, np.nan) for y in (steps, line))
        axes.plot(*broken, color=INK, linewidth=1.2, label=training)
        axes.plot(steps, dots, "o", color=ACCENT, markersize=4, label="check")
        if number == 1 and reference:
            axes.axhline(reference, color="grey", linestyle="--", linewidth=1, label="published")
        if number == 1:
            axes.legend(frameon=False)
        axes.set_xlabel("steps")
        axes.set_ylabel(name if len(name) < 46 else name[:43] + "...", parse_math=False)
        axes.grid(alpha=0.25)
    return figure
