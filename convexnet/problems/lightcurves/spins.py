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
from convexnet.fitting.indirect.misfit import correlation_length
from convexnet.fitting.indirect.model import ForwardModel
from convexnet.networks.sublinear import SublinearNet
from convexnet.problems.indirect import InversionWithSizes
from convexnet.problems.lightcurves import verdict
from convexnet.problems.lightcurves.noise import Noise
from convexnet.problems.lightcurves.periodogram import POLES
from convexnet.problems.lightcurves.photometry import Photometry
from convexnet.problems.lightcurves.scan import Scan, range_around
from convexnet.quadrature.rule import array
from convexnet.quadrature.sphere import spread
from convexnet.search.setup import Setup
from convexnet.search.stage import Estimate, Level

SPIN = ("pole_longitude", "pole_latitude", "period")
_PROMISING = 2.0**2
"""A spin of the scan is a start if its misfit is within this factor of the least."""
_SUSPICIOUS, _FAR_BETTER = 2.0, 0.7
"""If the residual is over so many times the noise, twice and half the period are tried. One of them
is far better if it has less than this share of the misfit."""
_PAIRS = 1_000_000
"""The number of pairs of a data point and a node that the choice of the network's size affords."""
_WOBBLE, _FLATTER = 10.0, 1.02
"""A body does not spin about its shortest axis if that axis is more than `_WOBBLE` degrees off, and
has more than `_FLATTER` times the moment of inertia of the spin axis."""


class SpinSearch(InversionWithSizes):
    """An inversion of light curves, whose starts come from a scan of the `periods`, the ends of a
    range.

    `trials` are the spins and the weighted RMS residuals (n, 4) that the starts have reached,
    `periodogram` is the scan's curve, and `rivals` are the other solutions' bodies.
    """

    def __init__(
        self, model: ForwardModel, photometry: Photometry, periods: Sequence[float], *keys: Any
    ) -> None:
        super().__init__(model, 3, *keys)
        self.photometry, self.periods = photometry, periods
        self.noise = Noise(photometry, periods[0])
        self.scan = Scan(photometry, self.noise.first_deviations(), *periods)
        self.trials: list[list[float]] = []
        self.periodogram: list[list[float]] = []
        self.rivals: list[Body] = []
        self.better_period: float | None = None

    def usual_nodes(self) -> tuple[int, int, int]:
        """Few points leave time for a finer rule, on which a larger network can show its edges."""
        first, middle, last = super().usual_nodes()
        return first, min(max(_PAIRS // len(self.data.rows), middle), 2 * last // 3), last

    def _tried(self, setup: Setup, spins: Sequence[tuple[np.ndarray, float]]) -> list[Solved]:
        """Return the fits that start from a ball at these poles (unit vectors) and periods."""
        ball = self.first_body(setup, setup.seed)

        def start(pole: np.ndarray, period: float) -> Solved | None:
            angles = np.degrees([np.arctan2(pole[1], pole[0]), np.arcsin(pole[2])]).tolist()
            values = {name: each.value for name, each in self.parameters.items()}
            values |= dict(zip(SPIN, (*angles, period), strict=True))
            return self.started(self.fitter(setup, 0), ball, values)

        found = list(self.each(setup, [functools.partial(start, *spin) for spin in spins]))
        for each in found:
            values = self.upright(each).values
            self.trials.append([*(values[name] for name in SPIN), self.data.unit * each.residual])
        return found

    def survey(self, setup: Setup, restarts: int, init: Body | None) -> list[Solved]:
        """Start from the scan's best spins, and from evenly spread poles at the best period."""
        if setup.like.dtype != torch.float64:
            raise InputError("a period needs nine digits, which float32 lacks; use float64")
        self.trials, self.data.deviations = [], self.scan.deviations / self.data.unit
        self.scan.run(setup.trainer)
        best = self.scan.spins[0]
        spins = [
            (POLES[spin.pole], 1 / spin.frequency)
            for spin in self.scan.spins
            if spin.misfit <= _PROMISING * best.misfit
        ]
        spins += [(pole, 1 / best.frequency) for pole in spread(3, restarts, setup.seed)]
        return self._tried(setup, spins)

    def reweigh(self, setup: Setup, best: Solved) -> None:
        (residuals,) = self.residuals(best.body, best.values)
        self.data.deviations = self.noise.deviations(residuals) / self.data.unit
        ratio = self.noise.compared(residuals)["residual_over_noise"]
        self.better_period = None
        if (ratio is None or ratio > _SUSPICIOUS) and not setup.trainer.stopped:
            self.better_period = self._better_multiple(setup, best.values["period"])

    def _better_multiple(self, setup: Setup, period: float) -> float | None:
        """Return twice or half the period, if that lies outside the scan and fits far better. A
        light curve has two similar maxima, so catalogues can be wrong by that factor. At half the
        true period the best fit may lie anywhere, so the whole range is doubled."""
        for middle, *others in ((2 * period, *(2 * end for end in self.periods)), (period / 2,)):
            if not self.periods[0] < middle < self.periods[1]:
                ranges = [range_around(x, self.photometry, exact=True) for x in (middle, *others)]
                ends = float(np.min(ranges)), float(np.max(ranges))
                scan = Scan(self.photometry, self.scan.deviations, *ends)
                scan.run(setup.trainer)
                if scan.spins and scan.spins[0].misfit < _FAR_BETTER * self.scan.spins[0].misfit:
                    return 1 / scan.spins[0].frequency
        return None

    def ranked(self, setup: Setup, loss: str, solved: list[Solved]) -> list[Solved]:
        """Spins are ranked as they are told apart: by the weighted residual that the check finds,
        in which the priors have no part."""
        fitter = self.fitter(setup, 2, loss)
        weights = array(fitter.misfit(fitter.with_values(solved[0].body, solved[0].values)).weights)

        def checked(each: Solved) -> Solved:
            (residuals,) = self.residuals(each.body, each.values)
            return each._replace(residual=math.hypot(*weights * residuals) / self.data.unit)

        return sorted(map(checked, solved), key=lambda each: each.residual)

    def described(self, solved: Solved, best: Solved) -> dict[str, Any]:
        opposite = best.values | {"pole_longitude": best.values["pole_longitude"] + 180}
        found = super().described(solved, best)
        found["image"] |= solved is not best and self.model.same(solved.values, opposite)
        return found | {"weighted_residual": self.data.unit * solved.residual}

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
        self, found: Sequence[Solved], metrics: dict[str, Any], notes: list[str]
    ) -> dict[str, Any]:
        (best, *rivals), scan = found, self.scan
        metrics = metrics | self.noise.compared(*self.residuals(best.body, best.values))
        metrics |= {"period_range": list(self.periods), "scan_complete": not scan.left}
        # If nothing turns, all of the curves' variation is noise, and has their correlation.
        variation = (self.photometry.measured - 1) / scan.deviations
        repeats = max(correlation_length(variation, self.photometry.nights), self.scatter.repeats)
        metrics["false_alarm"] = None if scan.left else scan.false_alarm(repeats)
        metrics["better_period"] = self.better_period
        bodies = [
            [x.tolist() for x in (body.network.weight, body.network.beta, body.center)]
            for body in (each.body for each in rivals)
        ]
        kept = {"trials": self.trials, "rivals": bodies, "periodogram": scan.curve.tolist()}
        return super().remembered(found, metrics, notes) | kept

    def confirm(self, body: Body, setup: Setup, level: Level, estimate: Estimate) -> Estimate:
        self.trials, self.rivals = level.memory["trials"], []
        self.periodogram = level.memory.get("periodogram", [])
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
            | {"weighted_residual": each.get("weighted_residual", each["rms_residual"])}
            | {"mirror": each["image"]}
            for each in metrics.get("solutions", ())
        ]
        metrics["spin_axis_offset"], wobbles = _spin_axis_offset(metrics)
        if wobbles:
            notes.append(
                f"the body spins {metrics['spin_axis_offset']:.0f}° away from its shortest axis, "
                "which a relaxed rotator does not; its height, or the pole, may be wrong"
            )
        return self._judged(dataclasses.replace(estimate, metrics=metrics, notes=notes), setup)

    def _judged(self, estimate: Estimate, setup: Setup) -> Estimate:
        """Withhold the standard errors of a spin that may be wrong altogether, and say why."""
        metrics, own = estimate.metrics, self.photometry.curves.notes
        if "period_range" not in metrics:  # A checkpoint of an earlier release has no verdict.
            return estimate
        if not metrics["scan_complete"]:
            note = (
                "the scan was stopped before its end, so the spin may be wrong; "
                "resume=<this run's folder> goes on where it stopped"
            )
            return dataclasses.replace(estimate, metrics=_no_errors(metrics), notes=[*own, note])
        if cause := verdict.no_fit(metrics):
            estimate = dataclasses.replace(estimate, metrics=_no_errors(metrics), notes=list(own))
            if setup.trainer.stopped:
                return dataclasses.replace(estimate, notes=[*own, "the fit is not finished"])
            return dataclasses.replace(estimate, finding=cause)
        least, greatest = metrics["period_range"]
        margin, notes = self.photometry.spacing(metrics["period"]) / 2, estimate.notes
        if not least + margin < metrics["period"] < greatest - margin:
            notes = [*notes, "the best period lies at an end of the range; scan a wider one"]
        finding = None if setup.trainer.stopped else verdict.undecided(metrics)
        return dataclasses.replace(estimate, notes=notes, finding=finding)


def _no_errors(metrics: dict[str, Any]) -> dict[str, Any]:
    return {name: x for name, x in metrics.items() if not name.endswith("_uncertainty")}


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
