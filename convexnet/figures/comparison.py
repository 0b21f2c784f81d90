"""The plots of a report, which compare the runs of one problem, as inline SVG."""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from convexnet.figures.pages import Markup
from convexnet.figures.style import INK, spans_decades

_MOST_POINTS, _MOST_ENTRIES, _LONGEST_LABEL = 300, 12, 60
"""The most points of a curve, entries of a legend, and characters of a label."""
_COLUMNS = 3


class Entry(NamedTuple):
    """A run with a checked value. Runs of one `name` differ only in their seeds."""

    name: str
    keys: Mapping[str, Any]
    value: float
    error: float
    seconds: float
    history: Sequence[Mapping[str, float]]


def curves_figure(entries: Sequence[Entry], label: str, sense: int) -> Figure:
    """Overlay each run's best training value so far, against steps and against seconds. A dot marks
    its checked value. Values that differ little are shown as distances from the best one."""
    colours, best = _colours(entries), sense * min(sense * entry.value for entry in entries)
    curves = [_best_so_far(entry, sense) for entry in entries]
    every = np.concatenate([[entry.value for entry in entries], *(c["value"] for c in curves)])
    logarithmic = spans_decades(every)
    figure = Figure(figsize=(10.5, 4.6 if logarithmic else 7.4), layout="constrained")
    grid = figure.subplots(1 if logarithmic else 2, 2, squeeze=False, sharey="row", sharex="col")
    for row, origin in zip(grid, (None, best), strict=False):
        for axes, name in zip(row, ("step", "seconds"), strict=True):
            for entry, curve in zip(entries, curves, strict=True):
                end = entry.seconds if name == "seconds" else curve[name].max(initial=0)
                line, dot = (_shown(y, origin) for y in (curve["value"], np.array([entry.value])))
                axes.step(curve[name], line, where="post", color=colours[entry.name], lw=1.1)
                axes.plot([end], dot, "o", color=colours[entry.name], ms=5, mec="white", zorder=3)
            if logarithmic or any(np.isfinite(x.get_ydata()).any() for x in axes.lines) and origin:
                axes.set_yscale("log")
            axes.set_xlabel("steps" if name == "step" else name)
            axes.grid(alpha=0.25)
        title = label if origin is None else "distance to the best checked"
        row[0].set_ylabel(_short(title, 34), parse_math=False)
    _legend(figure, colours)
    return figure


def _shown(values: np.ndarray, origin: float | None) -> np.ndarray:
    if origin is None:
        return values
    return np.where(values == origin, np.nan, np.abs(values - origin))


def _best_so_far(entry: Entry, sense: int) -> dict[str, np.ndarray]:
    """Return the steps, seconds and values at which the best training value has changed."""
    names = ("step", "seconds", "value")
    rows = np.array([[row.get(name, np.nan) for name in names] for row in entry.history])
    rows = rows.reshape(-1, 3)[np.isfinite(rows.reshape(-1, 3)).all(1)]
    rows[:, 2] = sense * np.minimum.accumulate(sense * rows[:, 2])
    changes = np.flatnonzero(np.diff(rows[:, 2], prepend=np.inf))
    kept = [*changes[:: len(changes) // _MOST_POINTS + 1], *changes[-1:], *range(len(rows))[-1:]]
    return dict(zip(names, rows[kept].T, strict=True))


def values_figure(entries: Sequence[Entry], keys: Sequence[str], label: str) -> Figure:
    """Plot the checked values, with their errors, against each of the keys."""
    columns, rows = min(len(keys), _COLUMNS), -(-len(keys) // _COLUMNS)
    figure = Figure(figsize=(1.5 + 3.0 * max(columns, 2), 3.2 * rows), layout="constrained")
    colours = _colours(entries)
    for number, key in enumerate(keys):
        axes = figure.add_subplot(rows, columns, number + 1)
        having = [entry for entry in entries if entry.keys.get(key) is not None]
        places = _places(axes, [entry.keys[key] for entry in having])
        for entry, x in zip(having, places, strict=True):
            axes.errorbar(x, entry.value, entry.error, fmt="o", color=colours[entry.name], ms=5)
        if spans_decades(np.array([entry.value for entry in entries])):
            axes.set_yscale("log")
        axes.set_xlabel(_short(key, 40), parse_math=False)
        axes.set_ylabel("" if number % columns else _short(label, 40), parse_math=False)
        axes.grid(alpha=0.25)
    return figure


def _places(axes: Axes, settings: Sequence[Any]) -> list[float]:
    """Return where each setting lies on the horizontal axis, and label that axis."""
    distinct = list(dict.fromkeys(map(str, settings)))
    if not all(isinstance(x, int | float) and not isinstance(x, bool) for x in settings):
        labels = [_short(name, 18) for name in distinct]
        turn = 30 if sum(map(len, labels)) > 30 else 0
        axes.set_xticks(range(len(labels)), labels, rotation=turn, parse_math=False)
        axes.set_xlim(-0.5, len(labels) - 0.5)
        return [distinct.index(str(x)) for x in settings]
    if spans_decades(np.array(settings, dtype=float)):
        axes.set_xscale("log")
    if len(distinct) <= _MOST_ENTRIES / 2:
        axes.set_xticks(sorted(set(settings)), [f"{x:.4g}" for x in sorted(set(settings))])
        axes.tick_params("x", which="minor", bottom=False, labelbottom=False)
    return list(settings)


def _colours(entries: Sequence[Entry]) -> dict[str, Any]:
    names = list(dict.fromkeys(entry.name for entry in entries))
    if len(names) <= 10:
        return {name: f"C{number}" for number, name in enumerate(names)}
    shades = matplotlib.colormaps["turbo"](np.linspace(0.05, 0.95, len(names)))
    return dict(zip(names, shades, strict=True))


def _legend(figure: Figure, colours: Mapping[str, Any]) -> None:
    """Of many runs, some that are evenly spread over the colours stand for the others."""
    names = list(colours)[:: -(-len(colours) // _MOST_ENTRIES)]
    handles = [Line2D([], [], color=colours[name]) for name in names if name]
    labels = [_short(name, _LONGEST_LABEL) for name in names if name]
    handles += [Line2D([], [], color=INK, lw=1), Line2D([], [], color=INK, marker="o", ls="")]
    labels += ["best so far in training", "saved shape, checked"]
    columns = max(min(130 // (max(map(len, labels)) + 6), 4), 1)
    legend = figure.legend(
        handles, labels, loc="outside lower center", ncols=columns, frameon=False, fontsize=9
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def _short(text: str, most: int) -> str:
    text = "".join(c if c.isprintable() else " " for c in text)
    return text if len(text) <= most else text[: most - 1] + "…"


def inline(figure: Figure, salt: str) -> Markup:
    """Return the figure as an element of a page. Matplotlib escapes its text. Each figure of a page
    needs its own `salt`, from which the names of its parts are made."""
    buffer = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": salt}):
        blank = dict.fromkeys(("Date", "Creator", "Format", "Type"))
        figure.savefig(buffer, format="svg", metadata=blank)
    return Markup(buffer.getvalue()[buffer.getvalue().index("<svg") :])
