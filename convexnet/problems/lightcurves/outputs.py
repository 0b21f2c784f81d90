"""What a run on light curves leaves beside the shape: DAMIT's files, and charts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from convexnet.bodies.body import Body
from convexnet.problems.lightcurves.photometry import LAMBERT, PHASE, Photometry
from convexnet.problems.picture import Chart, Marks

_VERTICES = 4000
"""The number of vertices of the exported mesh. DAMIT's programs take up to 10,000 facets."""
_MOST_CURVES = 48


def damit_files(
    body: Body, values: Mapping[str, float], epoch: float, stem: str = ""
) -> dict[str, str]:
    """Return the shape and the spin, as `lcgenerator` reads them."""
    mesh = body.mesh(_VERTICES)
    rows = [f"{len(mesh.vertices)} {len(mesh.faces)}"]
    rows += [" ".join(f"{x:.15g}" for x in vertex) for vertex in mesh.vertices]
    rows += [" ".join(map(str, face)) for face in mesh.faces + 1]
    phase = [values.get(name, flat) for name, flat in zip(PHASE, (0.0, 0.1, 0.0), strict=True)]
    spin = [
        f"{values['pole_longitude']:.8f} {values['pole_latitude']:.8f} {values['period']:.13g}",
        f"{epoch:.1f} 0",
        " ".join(f"{x:.10g}" for x in phase),
        f"{LAMBERT}",
    ]
    return {f"{stem}shape.txt": "\n".join(rows) + "\n", f"{stem}spin.txt": "\n".join(spin) + "\n"}


def curve_charts(photometry: Photometry, fitted: np.ndarray, period: float) -> list[Chart]:
    """Return a chart of each light curve against the rotational phase, or against the solar phase
    angle if the curve is sparse. Of very many curves, only the longest are shown."""
    curves, charts = photometry.curves, []
    counts = np.bincount(curves.curve)
    for number in np.sort(np.argsort(-counts, kind="stable")[:_MOST_CURVES]):
        own = np.flatnonzero(curves.curve == number)
        dense = np.ptp(curves.dates[own]) < 30 and len(own) > 2 * len({*photometry.nights[own]})
        x, label = np.degrees(photometry.angles[own]), "phase angle, °"
        if dense:
            x, label = 24 * (curves.dates[own] - photometry.epoch) / period % 1, "turns"
        order = np.argsort(x)
        # The line is broken where the curve has no points.
        line = np.column_stack([x, fitted[own]])[order]
        line = np.insert(line, np.flatnonzero(np.diff(line[:, 0]) > 0.15) + 1, np.nan, axis=0)
        model = Marks("fit", x, fitted[own])
        if dense:
            model = Marks("fit", line[:, 0], line[:, 1], joined=True)
        title = f"curve {number + 1}, JD {curves.dates[own[0]]:.1f}"
        charts.append(
            Chart(title, label, "brightness", [Marks("data", x, photometry.measured[own]), model])
        )
    return charts


def search_charts(
    periodogram: Sequence[Sequence[float]],
    trials: Sequence[Sequence[float]],
    poles: Sequence[Mapping[str, Any]],
) -> list[Chart]:
    """Return the scan's misfit against the period, and what the starts reached against the pole."""
    periods, misfits = np.array(periodogram).reshape(-1, 2).T
    longitude, latitude, _, residual = np.array(trials).reshape(-1, 4).T
    last = {key: np.array([pole[key] for pole in poles]) for key in poles[0]}
    scan = [Marks("the best pole of each period", periods, np.sqrt(misfits))]
    if len(periods):
        nearest = np.abs(periods - last["period"][:, None]).argmin(1)
        scan.append(Marks("solutions", last["period"], np.sqrt(misfits[nearest]), ringed=True))
    order = np.argsort(-residual)
    sky = [Marks("starts", longitude[order], latitude[order], colours=residual[order])]
    sky.append(Marks("solutions", last["pole_longitude"], last["pole_latitude"], ringed=True))
    return [
        Chart("The scan's last pass", "period, h", "RMS of the linear model, in deviations", scan),
        Chart(
            "Residual against the pole",
            "ecliptic longitude, °",
            "latitude, °",
            sky,
            (0, 360, -90, 90),
            "weighted RMS residual",
        ),
    ]
