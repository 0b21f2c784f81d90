"""The keys of `problem=lightcurves`, and its forward model."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from convexnet.errors import InputError
from convexnet.fitting.indirect.model import Observed, Parameter, Values
from convexnet.functionals.measurements import Measurements
from convexnet.io.lightcurves import read_light_curves
from convexnet.io.sheets import as_csv
from convexnet.problems.indirect import IndirectProblem, verdict
from convexnet.problems.lightcurves import outputs
from convexnet.problems.lightcurves.photometry import PHASE, Photometry, pole_of
from convexnet.problems.lightcurves.scan import range_around
from convexnet.problems.lightcurves.spins import SPIN, SpinSearch
from convexnet.problems.picture import Chart
from convexnet.search.driver.solution import Solution
from convexnet.settings import FilePath, setting
from convexnet.status import with_uncertainty

_SAME_POLE = math.cos(math.radians(15))
_VAGUE = 45.0
"""A pole whose latitude has a standard error of this many degrees is reported as undetermined."""
_FLATTENING = (0.13, 0.1)
"""The prior mean and standard deviation of log(middle axis / height along the spin axis)."""
_TAILS = 2.0
"""Beyond about so many deviations, the prior's residual grows only like a logarithm."""
_MOMENT_POWER = 1.6
"""On an ellipsoid, ∮ n² along an axis falls about like this power of the axis."""
_POLES, _LEAST_POINTS, _MOST_PERIODS = 6, 30, 2_000_000


@dataclass(kw_only=True)
class Lightcurves(IndirectProblem):
    """Recover an asteroid's convex shape and its spin from light curves.

    `data` is a file in DAMIT's layout. `period` is in hours: a catalogue's value, which may be
    rounded or synodic, or [least, greatest]. `brightness` says whether the file holds `intensities`
    or `magnitudes`; `auto` takes intensities, and refuses what looks like magnitudes.

    Args:
        data: A file of light curves.
        period: The period in hours, or the ends of a range.
        brightness: `auto`, `intensities` or `magnitudes`.
        loss: `distance`, `robust` or `auto`.
        accuracy: The RMS residual at which to stop.
        dim: Always 3.

    Raises:
        InputError: If the data cannot be read or used, or an argument is outside its range.

    Example:
        >>> problem = cn.Lightcurves(data="docs/examples/curves.txt", period=6.12)
    """

    name: ClassVar[str] = "lightcurves"
    label: ClassVar[str] = "RMS residual of brightness"
    parametrizations: ClassVar[tuple[str, ...]] = ("support",)
    optimizers: ClassVar[tuple[str, ...]] = ("lm",)
    by_areas: ClassVar[bool] = True
    about_z: ClassVar[bool] = True
    widening: ClassVar[float] = 1.4
    """On simulated bodies, the pole's actual error was about 1.35 times the linearised one."""

    dim: int = setting(3, among=(3,))
    loss: str = setting("distance", among=("auto", "distance", "robust"))
    data: FilePath | None = None
    period: float | list[float] | None = None
    brightness: str = setting("auto", among=("auto", "intensities", "magnitudes"))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.data is None:
            raise InputError("give problem.data, a file of light curves in DAMIT's layout")
        self.photometry = Photometry(read_light_curves(self.data, self.brightness))
        given: Any = self.period
        self._periods = list(given) if isinstance(given, list | tuple) else [given]
        usable = all(isinstance(x, numbers.Real) and 1e-4 < x < 1e6 for x in self._periods)  # type: ignore[operator]
        if not (usable and len(self._periods) in (1, 2) and (np.diff(self._periods) > 0).all()):
            raise InputError(
                "problem.period is in hours: a catalogue's value, as in problem.period=5.762, or "
                f"a range to scan, as in problem.period=[5.76,5.77]; not {self.period}"
            )
        if len(self.photometry.measured) < _LEAST_POINTS:
            raise InputError(
                f"{self.data} has too few points for a shape; give {_LEAST_POINTS} or more"
            )
        if len(self._periods) == 1:
            self._periods = list(range_around(self._periods[0], self.photometry))
        count = (1 / self._periods[0] - 1 / self._periods[1]) * 2 * self.photometry.span
        if count > _MOST_PERIODS:
            raise InputError(
                f"problem.period spans {count:.2g} local minima of this data, which may take "
                "days; give more digits or a narrower range, from the curves of one apparition"
            )

    @cached_property
    def inversion(self) -> SpinSearch:
        return SpinSearch(self, self.photometry, self._periods, self.loss, self.accuracy)

    def observed(self) -> Observed:
        return Observed(self.photometry.measured, None, self.photometry.nights)

    def unknowns(self) -> Mapping[str, Parameter | float]:
        spin = dict(zip(SPIN, (0.0, 0.0, float(np.mean(self._periods))), strict=True))
        phase = {name: Parameter(usual, 0.0, sigma) for name, (usual, sigma) in PHASE.items()}
        return {**spin, **(phase if self.photometry.has_phase else {})}

    def predicted(self, shape: Measurements, **parameters: Tensor) -> Tensor:
        brightness = self.photometry.brightness(*shape.elements, parameters)
        return brightness * self.photometry.scales(brightness)

    def derivatives(
        self, normals: Tensor, areas: Tensor, slopes: Tensor, **parameters: Tensor
    ) -> tuple[Tensor, Tensor]:
        return self.photometry.derivatives(normals, areas, slopes, parameters)

    def expectations(self, normals: Tensor, areas: Tensor) -> Tensor:
        """Return the residual of a prior on the body's flattening, in standard deviations.

        Relative curves say so little about the height along the axis that a fit would trade it
        against the pole's latitude. So the body is expected to be as high as asteroids are.
        The prior has heavy tails, or it would hide a body that spins about its longest axis.
        """
        (xx, xy, _), (_, yy, _), (_, _, zz) = (normals * areas[:, None]).mT @ normals
        across = (xx + yy) / 2 + torch.hypot((xx - yy) / 2, xy + 1e-12 * zz)
        usual, deviation = _FLATTENING
        score = ((zz / across).log() / _MOMENT_POWER - usual) / deviation
        return _TAILS * torch.asinh(score / _TAILS)[None]

    def same(self, first: Values, second: Values) -> bool:
        poles = [pole_of(each["pole_longitude"], each["pole_latitude"]) for each in (first, second)]
        near = (
            abs(first["period"] - second["period"]) < self.photometry.spacing(first["period"]) / 2
        )
        return bool(near and poles[0] @ poles[1] > _SAME_POLE)

    def restarts(self) -> int:
        return _POLES

    def symmetry(self, requested: np.ndarray | None) -> np.ndarray:
        return super().symmetry(None)

    def unused(self) -> dict[str, str]:
        reasons = {"init": "a body is bound to its pole, and the search needs no start"}
        return reasons | {"symmetry": "an asteroid has none"}

    def details(self, metrics: dict[str, Any]) -> list[str]:
        curves = self.photometry.curves
        lines = [
            f"read {len(curves.dates)} points in {len(curves.calibrated)} curves, "
            f"{curves.calibrated.sum()} of them calibrated"
        ]
        if metrics.get("scan_complete"):
            lines[0] += "; scanned the periods from {:.7g} to {:.7g} h".format(
                *metrics["period_range"]
            )
        if metrics.get("noise") is not None:
            lines.append(
                f"the scatter within nights is {metrics['noise']:.2g}, and the residual is "
                f"{metrics['residual_over_noise']:.1f} times what that explains"
            )
        elif "noise" in metrics:
            lines.append(
                "no night has enough points to show the noise, so the fit is not judged by it"
            )
        return lines + (self._spin_in_words(metrics) if "period_uncertainty" in metrics else [])

    def _spin_in_words(self, metrics: dict[str, Any]) -> list[str]:
        longitude, latitude, period = (
            with_uncertainty(metrics[name], metrics[f"{name}_uncertainty"]) for name in SPIN
        )
        pole = f"pole ({longitude}, {latitude})°"
        if not metrics["pole_latitude_uncertainty"] < _VAGUE:
            pole = "the data leaves the pole open"
        ratios = map(with_uncertainty, metrics["axis_ratios"], metrics["axis_ratios_uncertainty"])
        lines = [
            f"{pole}, sidereal period {period} h (each ± is one standard error)",
            "the equator's long axis is {} times its short one, and {} times the height".format(
                *ratios
            ),
        ]
        for rival in metrics["poles"][1:]:
            kind = "the mirror pole" if rival["mirror"] else "a rival"
            spin = "({pole_longitude:.1f}, {pole_latitude:.1f})°, {period:.8g} h".format(**rival)
            ratio = rival["weighted_residual"] / metrics["poles"][0]["weighted_residual"]
            lines.append(f"{kind} {spin}: {ratio:.3g} times the residual, {verdict(rival)}")
        return lines

    def files(self, solution: Solution) -> dict[str, str]:
        epoch, values = self.photometry.epoch, solution.metrics["parameters"]
        files = outputs.damit_files(solution.body, values, epoch)
        rivals = zip(self.inversion.rivals, solution.metrics.get("solutions", [])[1:], strict=False)
        for number, (body, rival) in enumerate(rivals, 1):
            files |= outputs.damit_files(body, rival["parameters"], epoch, f"rival{number}_")
        curves, fitted = self.photometry.curves, self._fitted(solution)
        table = zip(curves.curve + 1, curves.dates, self.photometry.measured, fitted, strict=True)
        files["lightcurves.csv"] = as_csv(
            [["curve", "date", "measured", "fitted"], *map(list, table)]
        )
        if self.inversion.trials:
            files["trials.csv"] = as_csv([[*SPIN, "rms_residual"], *self.inversion.trials])
        return files

    def _fitted(self, solution: Solution) -> np.ndarray:
        (misfits,) = self.inversion.residuals(solution.body, solution.metrics["parameters"])
        return self.photometry.measured + misfits

    def charts(self, solution: Solution) -> dict[str, list[Chart]]:
        period, poles = solution.metrics["parameters"]["period"], solution.metrics.get("poles")
        charts = {
            "lightcurves": outputs.curve_charts(self.photometry, self._fitted(solution), period)
        }
        if poles:
            search = self.inversion
            charts["search"] = outputs.search_charts(search.periodogram, search.trials, poles)
        return charts
