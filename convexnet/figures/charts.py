"""Figures of points and lines, in a grid."""

import math
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from convexnet.figures.style import ACCENT, INK
from convexnet.problems.picture import Chart

_COLUMNS = 6


def charts_figure(charts: Sequence[Chart]) -> Figure:
    """Return a grid of the charts. More than three are drawn small, with a legend on the first
    only."""
    columns, small = min(len(charts), _COLUMNS), len(charts) > 3
    rows, (width, height) = math.ceil(len(charts) / columns), (2.6, 1.9) if small else (5.6, 4.2)
    figure = Figure(
        figsize=(width * columns, height * rows), layout=None if small else "constrained"
    )
    for number, chart in enumerate(charts):
        axes = figure.add_subplot(rows, columns, number + 1)
        _draw(axes, chart, 7 if small else 10)
        if not (small and number):
            axes.legend(fontsize=7 if small else 9)
    if small:  # A layout engine would take seconds for so many.
        margin = 0.45 / (height * rows)
        figure.subplots_adjust(0.04, margin, 0.99, 1 - margin / 1.5, 0.33, 0.55)
    return figure


def _draw(axes: Axes, chart: Chart, size: int) -> None:
    for marks, colour in zip(chart.marks, (INK, ACCENT), strict=False):
        if marks.colours is not None:
            dots = axes.scatter(
                marks.x, marks.y, c=marks.colours, label=marks.label, cmap="viridis"
            )
            axes.figure.colorbar(dots, ax=axes, label=chart.colour_label)
        elif marks.ringed:
            axes.plot(marks.x, marks.y, "o", color=colour, ms=12, mfc="none", label=marks.label)
        else:
            style = "-" if marks.joined else "."
            axes.plot(marks.x, marks.y, style, color=colour, ms=size / 2.5, lw=1, label=marks.label)
    axes.set_title(chart.title, fontsize=size + 1, pad=3)
    axes.set_xlabel(chart.x, fontsize=size, labelpad=1)
    axes.set_ylabel(chart.y, fontsize=size, labelpad=1)
    axes.tick_params(labelsize=size - 1)
    axes.ticklabel_format(useOffset=False)
    axes.locator_params(nbins=5)
    if chart.limits:
        axes.axis(chart.limits)
