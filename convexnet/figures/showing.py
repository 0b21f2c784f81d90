"""`convexnet.plot`. It loads matplotlib only when it is called."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch

from convexnet.bodies.body import Body
from convexnet.bodies.revolved import Revolved
from convexnet.errors import InputError
from convexnet.problems.meridians import beside_the_body, section_panel, section_title
from convexnet.problems.picture import marked, plain
from convexnet.search.driver.search import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@torch.no_grad()
def plot(shape: Body | Solution, ax: Axes | Figure | None = None) -> Figure:
    """Draw a body, or a solution as a run's `shape.png` shows it, and return the figure.

    By default that is a new one of pyplot's. A pair of plain 2D axes gets the first panel only.

    Args:
        shape: A `Body` or a `Solution`.
        ax: A matplotlib figure or axes to draw into.

    Returns:
        The matplotlib figure.

    Raises:
        InputError: If the shape is neither.

    Example:
        >>> from matplotlib.figure import Figure
        >>> figure = cn.plot(cn.hull_of([(0, 0), (2, 0), (0, 1)]), Figure())
    """
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from convexnet.figures import drawing, plots

    if not isinstance(shape, Body | Solution):
        raise InputError(f"plot takes a body or a solution, not {type(shape).__name__}; use load")
    if not (ax is None or isinstance(ax, Figure | Axes)) or getattr(ax, "name", "") == "3d":
        raise InputError("plot takes a figure or plain axes, also in space; use plt.subplots()")
    body = shape.body if isinstance(shape, Solution) else shape
    own = shape.panels if isinstance(shape, Solution) else None
    if own:
        panels = own()
    elif isinstance(body, Revolved) and body.meridian:
        panels = beside_the_body(body, section_panel(body, section_title(body)))
    else:
        panels = [marked(plain(body), body)]
    if isinstance(ax, Axes):
        drawing.draw(ax, panels[0])
        return ax.figure.figure
    if ax is None:
        from matplotlib import pyplot

        return plots.shape_figure(panels, pyplot.figure)
    return plots.shape_figure(panels, lambda **_: ax)
