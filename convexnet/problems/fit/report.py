"""What a scientist wants to know of a fitted body, and what they should be warned of."""

import math
import operator
from typing import Any

import numpy as np
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.functionals.estimates import estimated, ladder
from convexnet.quadrature.rule import array, sphere_area, unit
from convexnet.quadrature.sphere import default_nodes, spread
from convexnet.solvers.solver import Solver
from convexnet.status import with_error, with_uncertainty

_UNLIKELY = 0.01
"""Residuals disagree with the given deviations if their χ² has a smaller probability."""


def geometry(body: Body) -> dict[str, Any]:
    """Return the body's volume, perimeter, centroid, axes and widths, as metrics. The principal
    axes are those of the ellipsoid with the body's inertia, longest first."""
    nodes = default_nodes(body.dim) * (4 if body.sharpness > 30 and body.dim < 4 else 1)
    levels = ladder(body, nodes, Solver(), 0, (), 3)
    fine = levels[-1]
    surface = fine.surface
    variances, axes = np.linalg.eigh(array(surface.covariance))
    # Rounding can make a needle's least variance negative.
    variances = variances.clip(0)
    axes = (
        axes.T[::-1] * np.sign(axes.T[::-1] @ np.arange(body.dim, 0, -1.0) ** 3 + 1e-300)[:, None]
    )
    sizes = {}
    for name in ("volume", "perimeter"):
        sizes[name], sizes[f"{name}_error"] = estimated(operator.attrgetter(name), levels)
    area = "volume" if body.dim == 2 else "perimeter"
    return sizes | {
        "area": sizes[area],
        "area_error": sizes[f"{area}_error"],
        "centroid": array(body.center + surface.centroid_offset).tolist(),
        "principal_axes": axes.tolist(),
        "semi_axes": np.sqrt((body.dim + 2) * variances[::-1]).tolist(),
        "min_width": float(fine.min_width),
        "max_width": float(fine.diameter),
    }


def lines(metrics: dict[str, Any]) -> list[str]:
    """Return the lines of the closing summary that describe the body's `geometry`."""

    def vector(numbers: list[float], digits: int = 5) -> str:
        return "(" + ", ".join(f"{x + 0.0:.{digits}g}" for x in numbers) + ")"

    def size(key: str, index: int | None = None) -> str:
        """Format a size with its standard error if it was fitted, else its numerical error."""
        found: list[Any] = [metrics.get(key + end) for end in ("", "_uncertainty", "_range")]
        value, error, limits = found
        if index is not None:
            value, error, limits = (each and each[index] for each in (value, error, limits))
        if limits:
            return f"{_roughly(value, error)} (open)"
        if error is not None:
            return with_uncertainty(value, math.hypot(error, metrics.get(f"{key}_error", 0)))
        return (
            with_error(value, metrics[f"{key}_error"])
            if f"{key}_error" in metrics
            else f"{value:.6g}"
        )

    dim = len(metrics["centroid"])
    names = ("area", "perimeter") if dim == 2 else ("volume", "surface area")
    axes = enumerate(np.round(metrics["principal_axes"], 3).tolist())
    known = metrics.get("max_width_uncertainty") or 1e-10 * metrics["max_width"]
    known = min(known, metrics["max_width"])
    place = 1 - math.floor(math.log10(known))
    legend = " (each ± is one standard error)" if "volume_uncertainty" in metrics else ""
    return [
        f"{names[0]} {size('volume')}, {names[1]} {size('perimeter')}{legend}",
        f"centroid {vector(np.round(metrics['centroid'], place).tolist(), 12)}",
        f"widths from {size('min_width')} to {size('max_width')}",
        "semi-axes "
        + ", ".join(f"{size('semi_axes', n)} along {vector(axis)}" for n, axis in axes),
        *([f"largest distance {metrics['max_distance']:.4g}"] if "max_distance" in metrics else []),
        *_agreement(metrics),
    ]


def _roughly(value: float, error: float) -> str:
    return with_uncertainty(value, error) if error < value else f"{value:.3g}"


def _between(least: float, greatest: float) -> str:
    least, greatest = (float(f"{end:.3g}") for end in (least, greatest))
    if greatest == math.inf:
        return f"at least {least:g}, with no upper bound"
    return f"{least:g} to {greatest:g}"


def _agreement(metrics: dict[str, Any]) -> list[str]:
    if "reduced_chi_square" not in metrics:
        return []
    verb = "agree" if metrics["chi_square_probability"] >= _UNLIKELY else "do not agree"
    ratio = f"χ² per degree of freedom is {metrics['reduced_chi_square']:.3g}"
    return [f"the residuals {verb} with the given standard deviations: {ratio}"]


def misstated(metrics: dict[str, Any]) -> list[str]:
    """Return a note if the residuals disagree with the given standard deviations."""
    if metrics.get("chi_square_probability", 1) >= _UNLIKELY:
        return []
    factor = math.sqrt(metrics["reduced_chi_square"])
    basis = "the residuals" if factor > 1 else "the given deviations"
    return [
        f"the residuals are {factor:.2g} times as large as the given standard deviations; the "
        f"standard errors rest on {basis}, which are larger"
    ]


def doubts(metrics: dict[str, Any], isotropic: bool) -> list[str]:
    """Return notes on what the data leaves open, and on the assumptions about its noise."""
    notes, plane = [], len(metrics["centroid"]) == 2
    volume = "area" if plane else "volume"
    names = {"volume": volume, "perimeter": "perimeter" if plane else "surface area"}
    names |= {"min_width": "least width", "max_width": "greatest width"}
    ranges = [
        f"the {name} ({_between(*metrics[f'{key}_range'])})"
        for key, name in names.items()
        if f"{key}_range" in metrics
    ]
    if ranges:
        notes.append(
            f"the data leaves open {', '.join(ranges)}: convexity allows about these ranges, and "
            "the saved body is one guess within them; measure where the data is sparse"
        )
    notes += misstated(metrics)
    added = metrics.get("noise_bias", 0)
    if isotropic and abs(added) * metrics["volume"] > metrics["volume_uncertainty"]:
        notes.append(
            f"noise that is the same in all directions adds {added:.2g} of the {volume}, which was "
            "taken away; if yours lies across the surface alone, add that share back"
        )
    return notes


def choice(loss: str, outliers: bool) -> list[str]:
    """Return a note on how gross outliers were treated, unless the user chose the robust loss."""
    if not outliers or loss == "robust":
        return []
    if loss == "auto":
        return [
            "the data has gross outliers, so it was fitted with problem.loss=robust; "
            "problem.loss=distance gives every observation its full weight"
        ]
    return [
        f"the data has gross outliers, which distort a fit with problem.loss={loss}, so do not "
        "trust this body; use problem.loss=robust"
    ]


def warnings(body: Body, u: Tensor, misfits: Tensor, robust: bool, gaps: float | None) -> list[str]:
    """Return warnings of outliers, of data that is not convex, and of sparse coverage.

    The misfits at the directions u are judged relative to the distance of the tangent plane from
    the centre. Noise differs from one observation to its neighbour; a dent does not. `gaps` is the
    share of the surface that has no data, if that is known.
    """
    from scipy.spatial import KDTree

    offsets, normals = body.frame(u, body.jet(u, 1))
    relative = array(misfits / (offsets * normals).sum(1))
    notes, tree, dim = [], KDTree(array(u)), body.dim
    outlying = np.abs(relative) > max(10 * np.median(np.abs(relative)), 0.2)
    # Where the centre is near the boundary, a small misfit is a large share of its distance.
    outlying &= (
        array(misfits.abs()) > 0.1 * np.linalg.svd(array(body.transform), compute_uv=False)[-1]
    )
    if outlying.any():
        remedy = "they were given little weight" if robust else "try problem.loss=robust"
        notes.append(f"{outlying.mean():.1%} of the data lie far from the boundary; {remedy}")
    inlying = np.where(outlying, 0, relative)
    shared = inlying * inlying[tree.query(tree.data, 2)[1][:, 1]]
    dents = np.sqrt(max(shared.mean() - 3 * shared.std() / np.sqrt(len(shared)), 0))
    if dents > 0.015 or np.sqrt(np.mean(inlying**2)) > 0.2:
        symmetric = "lacks the imposed symmetry, or " if len(body.group) > 1 else ""
        notes.append(
            f"the data {symmetric}is not convex, or not on a boundary: it departs from the body by "
            f"{np.sqrt(np.mean(inlying**2)):.1%} of its radius (RMS), in a way that noise does not"
        )
    spacing = (sphere_area(dim) / len(u)) ** (1 / (dim - 1))
    reach = max((6 if dim == 2 else 1.5) * spacing, 0.2)
    probes, seen = (
        u.new_tensor(spread(dim, 2000)),
        (u[np.flatnonzero(~outlying).tolist()] @ body.group.mT).flatten(0, 1),
    )
    # A direction lacks data only if it does so both in the reference frame and in the user's.
    frames = (
        u.new_ones(dim).diag(),
        body.transform if body.kind == "gauge" else body.polar().transform,
    )
    distances = [
        KDTree(array(unit(seen @ frame.mT))).query(array(unit(probes @ frame.mT)))[0]
        for frame in frames
    ]
    bare = np.mean(np.minimum(distances[0], distances[1]) > reach)
    if gaps is not None and gaps > 0.02:
        notes.append(
            f"the data covers only part of the surface: about {gaps:.0%} of it has none nearby. "
            "There the body stays near the data's hull, which is a guess"
        )
    elif bare > 0.05:
        notes.append(
            f"the data covers only part of the surface: about {bare:.0%} of the directions have "
            "none nearby, and there the body, with its volume and widths, is a guess"
        )
    if len(u) < 12 * dim:
        notes.append(f"so few observations leave a {dim}D shape open; this is a simple one")
    return notes
