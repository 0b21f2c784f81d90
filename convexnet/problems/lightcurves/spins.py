"""The search over poles and periods."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from convexnet.bodies.body import Body
from convexnet.errors import InputError
from convexnet.fitting.indirect.inversion import Solved
from convexnet.fitting.indirect.model import ForwardModel, Values
from convexnet.io.progress import counted
from convexnet.networks.sublinear import SublinearNet
from convexnet.problems.indirect import InversionWithSizes
from convexnet.problems.lightcurves.photometry import Photometry
from convexnet.quadrature.sphere import spread
from convexnet.search.setup import Setup
from convexnet.search.stage import Estimate, Level

SPIN = ("pole_longitude", "pole_latitude", "period")
STEP = 0.8
"""The step of a scan over periods, in spacings of the local minima."""
_SCAN_POLES, _BEST_PERIODS = 6, 3
"""Each period of a scan starts from `_SCAN_POLES` poles. Up to `_BEST_PERIODS` of the best periods
are then tried from the full set of poles."""
_SCAN_STEPS, _CLOSE = 3, 1.3
"""In a scan, each pole gets `_SCAN_STEPS` steps before the best is chosen. A period counts among
the best only if its RMS residual is within the factor `_CLOSE` of the least."""
_NEIGHBOURS, _MOST_SHIFTS = 2, 25
"""A given period is compared with `_NEIGHBOURS` local minima on each side, and may move to a better
one up to `_MOST_SHIFTS` times."""
_PAIRS = 1_000_000
"""The number of pairs of a data point and a node that the choice of the network's size affords."""
_WOBBLE, _FLATTER = 10.0, 1.02
"""A body does not spin about its shortest axis if that axis is more than `_WOBBLE` degrees off, and
has more than `_FLATTER` times the moment of inertia of the spin axis."""
_UNEXPLAINED = 0.5
"""A fit that leaves this share of the curves' RMS variation explains little."""


class SpinSearch(InversionWithSizes):
    """An inversion of light curves, whose starts range over poles and periods.

    `periods` holds one period to start from, or the ends of a range. `trials` are the spins and the
    RMS residuals (n, 4) that the starts have reached, and `rivals` the other solutions' bodies.
    """

    def __init__(
        self, model: ForwardModel, photometry: Photometry, periods: Sequence[float], *keys: Any
    ) -> None:
        super().__init__(model, 3, *keys)
        self.photometry, self.periods = photometry, periods
        self.trials: list[list[float]] = []
        self.rivals: list[Body] = []
        self._scanned = 0

    def usual_nodes(self) -> tuple[int, int, int]:
        """Few points leave time for a finer rule, on which a larger network can show its edges."""
        first, middle, last = super().usual_nodes()
        return first, min(max(_PAIRS // len(self.data.rows), middle), 2 * last // 3), last

    def _from_poles(self, setup: Setup, period: float, count: int) -> list[Values]:
        """Return starting parameters with this period, for `count` evenly spread poles."""
        x, y, z = spread(3, count, setup.seed).T
        others = {name: each.value for name, each in self.parameters.items()}
        poles = np.degrees([np.arctan2(y, x), np.arcsin(z)]).T.tolist()
        return [others | dict(zip(SPIN, (*pole, period), strict=True)) for pole in poles]

    def _best_of(self, setup: Setup, body: Body, starts: Sequence[Values]) -> Solved | None:
        """Of several starts, only the best after the first steps goes on."""
        fitter = self.fitter(setup, 0)
        if len(starts) == 1:
            return self.started(fitter, body, starts[0])
        found = filter(None, (self.started(fitter, body, values, _SCAN_STEPS) for values in starts))
        best = min(found, key=lambda each: each.residual, default=None)
        return best and self.started(fitter, best.body, best.values)

    def _tried(
        self, setup: Setup, batches: Sequence[tuple[Body, Sequence[Values]]], shown: bool = False
    ) -> list[Solved]:
        """Return the best fit of each batch of starts; of a long scan, only the best of those."""
        found = self.each(setup, [functools.partial(self._best_of, setup, *own) for own in batches])
        kept: list[Solved] = []
        for each in counted(found, len(batches), "periods") if shown else found:
            values = self.upright(each).values
            self.trials.append([*(values[name] for name in SPIN), self.data.unit * each.residual])
            kept = sorted([*kept, each], key=lambda each: each.residual)[:100]
        return kept

    def survey(self, setup: Setup, restarts: int, init: Body | None) -> list[Solved]:
        if setup.like.dtype != torch.float64:
            raise InputError("a period needs nine digits, which float32 lacks; use float64")
        self.trials, ball = [], self.first_body(setup, setup.seed)

        def from_all_poles(periods: Sequence[float]) -> list[Solved]:
            starts = (s for period in periods for s in self._from_poles(setup, period, restarts))
            return self._tried(setup, [(ball, [values]) for values in starts])

        if len(self.periods) == 2:
            batches = [(ball, self._from_poles(setup, p, _SCAN_POLES)) for p in self.grid()]
            found = self._tried(setup, batches, shown=True)
            self._scanned = len(self.trials) if setup.trainer.stopped else len(batches)
            return found + from_all_poles(self._distinct_periods(found))
        found = from_all_poles(self.periods)
        for _ in range(_MOST_SHIFTS if found else 0):
            best = min(found, key=lambda each: each.residual)
            period, spacing = best.values["period"], self.photometry.spacing(best.values["period"])
            shifts = [n for n in range(-_NEIGHBOURS, _NEIGHBOURS + 1) if n]
            beside = [[best.values | {"period": period + n * spacing}] for n in shifts]
            others = self._tried(setup, [(ball, starts) for starts in beside])
            found += others
            moved = others and abs(others[0].values["period"] - period) > spacing / 2
            if not (moved and others[0].residual < best.residual):
                break
            found += from_all_poles([others[0].values["period"]])
        return found

    def grid(self) -> list[float]:
        """Return the periods of a scan. Like the local minima, they are even in the frequency."""
        least, greatest = self.periods
        step = STEP * self.photometry.spacing(least) / least**2
        count = math.ceil((1 / least - 1 / greatest) / step) + 1
        return (1 / np.linspace(1 / least, 1 / greatest, count)).tolist()

    def _distinct_periods(self, found: Sequence[Solved]) -> list[float]:
        periods: list[float] = []
        close = (each for each in found if each.residual <= _CLOSE * found[0].residual)
        for period in (each.values["period"] for each in close):
            if all(abs(period - other) > self.photometry.spacing(period) / 2 for other in periods):
                periods.append(period)
        return periods[:_BEST_PERIODS]

    def images(self, solved: Solved) -> list[Solved]:
        """Return the mirror solution. Seen from within the ecliptic, a body looks as its mirror
        image does with the pole's longitude turned by 180°."""
        values = solved.values | {"pole_longitude": solved.values["pole_longitude"] + 180}
        return [solved._replace(body=_flipped(solved.body, [-1, -1, -1]), values=values)]

    def upright(self, solved: Solved) -> Solved:
        """Bring the pole's latitude within ±90°. Going over the pole turns the frame by 180°."""
        body, longitude = solved.body, solved.values["pole_longitude"]
        latitude = (solved.values["pole_latitude"] + 90) % 360 - 90
        if latitude > 90:
            body, longitude, latitude = _flipped(body, [-1, -1, 1]), longitude + 180, 180 - latitude
        pole = {"pole_longitude": longitude % 360, "pole_latitude": latitude}
        return solved._replace(body=body, values=solved.values | pole)

    def normalised(self, solved: Solved, ignored: Sequence[str]) -> Solved:
        """With calibrated curves, the size is that at which the brightness is the measured one."""
        solved = super().normalised(self.upright(solved), ignored)
        if not self.photometry.calibrated.any():
            return solved
        body, surface = solved.body, solved.body.surface()
        values = {name: body.center.new_tensor(x) for name, x in solved.values.items()}
        areas = surface.rule.weights * surface.area
        scales = self.photometry.scales(self.photometry.brightness(surface.normals, areas, values))
        factor = float(scales[int(self.photometry.calibrated.argmax())]) ** 0.5
        return solved._replace(body=body.scaled(factor).replace(center=factor * body.center))

    def remembered(
        self, rivals: Sequence[Solved], metrics: dict[str, Any], notes: list[str]
    ) -> dict[str, Any]:
        if len(self.periods) == 2 and self._scanned < len(grid := self.grid()):
            rest = f"[{grid[max(self._scanned - 2, 0)]:.9g},{self.periods[1]:.9g}]"
            notes = notes + [
                f"the scan was stopped after {self._scanned} of {len(grid)} periods, and `resume` "
                f"begins it again; scan the rest with problem.period={rest}"
            ]
        bodies = [
            [x.tolist() for x in (body.network.weight, body.network.beta, body.center)]
            for body in (each.body for each in rivals)
        ]
        kept = {"trials": self.trials, "rivals": bodies}
        return super().remembered(rivals, metrics, notes) | kept

    def confirm(self, body: Body, setup: Setup, level: Level, estimate: Estimate) -> Estimate:
        self.trials, self.rivals = level.memory["trials"], []
        for numbers in level.memory["rivals"]:
            weight, beta, center = map(body.center.new_tensor, numbers)
            network = SublinearNet.from_weights(weight, beta, body.network.group, body.network.tied)
            self.rivals.append(body.replace(network, center=center))
        estimate = super().confirm(body, setup, level, estimate)
        metrics, notes = dict(estimate.metrics), self.photometry.curves.notes + estimate.notes
        metrics |= metrics["parameters"] | {"epoch": self.photometry.epoch, "rotation_angle": 0.0}
        metrics |= {
            f"{n}_uncertainty": x for n, x in metrics.get("parameters_uncertainty", {}).items()
        }
        # The errors of the sizes were found at volume 1, and hold at the volume that is saved.
        metrics.pop("volume_uncertainty", None)
        length = metrics["volume"] ** (1 / 3)
        for name, power in {
            "perimeter": 2,
            "area": 2,
            "min_width": 1,
            "max_width": 1,
            "semi_axes": 1,
        }.items():
            if (key := f"{name}_uncertainty") in metrics:
                metrics[key] = (np.array(metrics[key]) * length**power).tolist()
        metrics["poles"] = [
            {name: each["parameters"][name] for name in SPIN}
            | {key: each[key] for key in ("rms_residual", "behind", "told_apart")}
            | {"mirror": each["image"]}
            for each in metrics.get("solutions", ())
        ]
        metrics["spin_axis_offset"], wobbles = _spin_axis_offset(metrics)
        if wobbles:
            notes.append(
                f"the body spins {metrics['spin_axis_offset']:.0f}° away from its shortest axis, "
                "which a relaxed rotator does not; its height, or the pole, may be wrong"
            )
        return dataclasses.replace(
            estimate, metrics=metrics, notes=notes + self._period_warnings(estimate)
        )

    def _period_warnings(self, estimate: Estimate) -> list[str]:
        notes, period = [], estimate.metrics["parameters"]["period"]
        left = estimate.value / (float(np.std(self.photometry.measured)) or 1e-300)
        if left > _UNEXPLAINED:
            share = f"{left:.0%}" if left < 1 else "all"
            notes.append(
                f"the fit leaves {share} of the curves' variation, so the period may "
                "be wrong or the noise large; scan a range with problem.period=[least,greatest]"
            )
        least, greatest = self.periods[0], self.periods[-1]
        margin = self.photometry.spacing(period) / 2
        if len(self.periods) == 2 and not least + margin < period < greatest - margin:
            notes.append("the best period lies at an end of the range; scan a wider one")
        return notes


def _flipped(body: Body, signs: Sequence[int]) -> Body:
    network = body.network
    weight = network.weight * network.weight.new_tensor(signs)
    return body.replace(
        SublinearNet.from_weights(weight, network.beta, network.group, network.tied)
    )


def _spin_axis_offset(metrics: dict[str, Any]) -> tuple[float, bool]:
    """Return the angle between the spin axis and the body's shortest, and whether that matters."""
    squares, heights = np.square(metrics["semi_axes"]), np.array(metrics["principal_axes"])[:, 2]
    moments = squares.sum() - squares
    angle = math.degrees(math.acos(min(abs(heights[2]), 1)))
    return angle, bool(angle > _WOBBLE and moments[2] > _FLATTER * (moments @ heights**2))
