"""The problem `fit`: its config keys, and its stages."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch

from convexnet.bodies.body import Body, body_of
from convexnet.bodies.storage import moved
from convexnet.errors import Inadmissible, InputError
from convexnet.fitting.bias import added_volume, noise_bias
from convexnet.fitting.ellipsoid import ball_in
from convexnet.fitting.linearised import Linearised
from convexnet.fitting.misfit import SHARPEST
from convexnet.fitting.selection import Fitter
from convexnet.fitting.uncertainty import agreement, standard_errors
from convexnet.io.found import Cloud
from convexnet.io.points import name_of, read_measurements, refuse_degenerate
from convexnet.networks.modules import size_of
from convexnet.networks.sublinear import POLYTOPE_SHARPNESS
from convexnet.problems.declaration import Problem
from convexnet.problems.fit import report, targets
from convexnet.problems.fit.gaps import Gaps
from convexnet.problems.fit.observations import Direct, Points, Supports
from convexnet.problems.fit.planes import Intersection
from convexnet.problems.picture import Panel, paintable_mesh, plain, visible_mesh
from convexnet.quadrature.rule import array
from convexnet.search.method import Method
from convexnet.search.setup import Setup
from convexnet.search.stage import Estimate, Level, Stage
from convexnet.settings import Array, FilePath, setting

_CLEAN_POINTS = 100_000
_CUTTABLE = 150  # The sharpness, and the number of units, of a network that planes can cut.
_FIXED_STEPS = 1500  # A network of a given size gets no training while it is chosen.
_OVERFITTED = 2  # A held-out residual of so many times the fit's own gets a note.


@dataclass
class Fit(Problem):
    """Reconstruct a convex body from points on its boundary, or from its support function.

    The observations are `data`, a file or an array. Without it they are `samples` points of a
    `target` with `noise`, as in the paper.

    `loss` is the squared `distance`, the `paper`'s (p − 1)², or a `robust` one that gives up on
    outliers; `auto` is `robust` if the data has gross outliers, else `distance`. The fit stops
    improving at the RMS residual `accuracy`, relative to the data's size.

    Args:
        dim: The dimension; by default that of the data, or 3.
        target: `ball`, `cube` or `octahedron`, to sample if there is no data.
        noise: The standard deviation of that sample's noise.
        samples: The size of that sample.
        data: A file, or an array of points or of a mask.
        measurement: `points`, `radius`, `support`, `width` or `planes`, where the file leaves it
            open.
        loss: `auto`, `distance`, `paper` or `robust`.
        accuracy: The relative residual at which to stop.
        columns: The columns to use, by name or counted from 1.
        decimal: `point` or `comma`, where the file leaves its decimal mark open.
        skip_nan: Whether to leave out rows with a gap, rather than refuse them.
        spacing: A mask's pixel sizes along x, y and z.
        object: Which of a file's objects to fit, or `all`.

    Raises:
        InputError: If the data cannot be read or used, or an argument is outside its range.

    Example:
        >>> angles = np.linspace(0, 2 * np.pi, 60, endpoint=False)
        >>> points = np.column_stack([2 * np.cos(angles), np.sin(angles)])
        >>> round(cn.solve(cn.Fit(data=points)).metrics["volume"], 3)
        6.283
    """

    name: ClassVar[str] = "fit"
    optimizers: ClassVar[tuple[str, ...]] = ("lm", "lbfgs", "bfgs", "adam")
    training_label: ClassVar[str] = "training residual"
    most_refinements: ClassVar[int] = 0
    trains_on_value: ClassVar[bool] = False
    """Training sees only residuals, which are not the value; so the check stands alone."""

    dim: int | None = setting(None, least=2, most=12)
    target: str = setting("cube", among=("ball", "cube", "octahedron"))
    noise: float = setting(0.01, least=0, most=10)
    samples: int = setting(1000, least=3, most=10_000_000)
    data: FilePath | Array | None = None
    measurement: str | None = setting(
        None, among=("points", "radius", "support", "width", "planes")
    )
    loss: str = setting("auto", among=("auto", "distance", "paper", "robust"))
    accuracy: float = setting(1e-6, above=0, most=1)
    columns: list[Any] | None = None
    decimal: str | None = setting(None, among=("point", "comma"))
    skip_nan: bool = False
    spacing: float | list[float] | None = None
    object: str | int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._file: Direct | None = None
        self._planes: Intersection | None = None
        self._drawn: dict[int, Direct] = {}
        if self.data is None:
            self.dim = self.dim or 3
            return
        keys = self.measurement, self.dim, self.columns, self.decimal, self.skip_nan
        found, path = (
            read_measurements(self.data, *keys, self.spacing, self.object),
            name_of(self.data),
        )
        if isinstance(found, Cloud) and found.pixels:
            refuse_degenerate(found.points, path, found.points.shape[1] + 1)
            found = found.pixels.outline()
        self.dim, self._notes, self._what = found[0].shape[1], found.notes, found.what
        if found.deviations is not None:
            _refuse_deviations(found.deviations, path)
            self._what += ", weighted by their standard deviations"
        if isinstance(found, Cloud):
            self._rows = found.points
            least = 2 * self.dim + 2 if found.faces is None else self.dim + 1
            refuse_degenerate(found.points, path, least)
            self._file = Points.of(found, self.loss == "robust")
        elif found.planes:
            self._planes = Intersection(found, path)
        else:
            if self.loss == "paper":
                raise InputError("problem.loss=paper is for points; use distance or robust")
            self._rows = np.column_stack([found.directions, found.values])
            refuse_degenerate(found.directions, path, self.dim + 1)
            self._file = Supports.of(found, self.loss == "robust")

    def method(self) -> Method:
        return self._planes or self

    @property
    def _loss(self) -> str:
        if self.loss != "auto":
            return self.loss
        return "robust" if self._file and self._file.outliers else "distance"

    @property
    def title(self) -> str:
        if self.data is None:
            return "Acc, the RMS of p − 1 on the target"
        return "RMS distance of the " + (
            "points" if self.choices("parametrization") == ("gauge",) else "planes"
        )

    def choices(self, group: str) -> tuple[str, ...]:
        if group == "parametrization":
            return (self._file.kind if self._file else "support" if self._planes else "gauge",)
        return super().choices(group)

    def unused(self) -> dict[str, str]:
        reasons = {"quadrature": "a fit evaluates the network at its data"}
        if self.data is None:
            keys, reason = (
                ["measurement", "columns", "decimal", "skip_nan", "spacing", "object"],
                "it applies to problem.data",
            )
        else:
            keys, reason = ["target", "noise", "samples"], "problem.data gives the points"
        if self._planes:
            idle = (
                "problem.loss",
                "problem.accuracy",
                "symmetry",
                "init",
                "restarts",
                "parametrization",
            )
            reasons |= dict.fromkeys(idle, "planes bound one polytope, and need no fit")
        return reasons | {f"problem.{key}": reason for key in keys}

    def observations(self, setup: Setup) -> Direct:
        """Return the user's data, or else the synthetic points for the setup's seed."""
        if self._file is None and setup.seed not in self._drawn:
            random, dim = np.random.default_rng([setup.seed, 0]), self.dimension
            points = targets.sample(self.target, dim, self.samples, self.noise, random)
            zero = np.zeros(dim)
            self._drawn[setup.seed] = Points(points, zero, 1.0, zero, np.eye(dim), True)
        return self._file or self._drawn[setup.seed]

    def _fitter(self, setup: Setup) -> Fitter:
        accuracy = max(self.accuracy, 10 * torch.finfo(setup.like.dtype).eps)
        return Fitter(self.observations(setup), setup, self._loss, accuracy)

    def start(self, setup: Setup, seed: int) -> Body:
        data, fitter, tensor = self.observations(setup), self._fitter(setup), setup.like.new_tensor
        frame = tensor(data.center), setup.commuting(tensor(data.transform))
        units = {2: 12, 3: 24, 4: 48}.get(setup.dim, 12 * setup.dim)
        units = min(
            max(units, 2 * len(setup.group)), len(data.rows) * len(setup.group) // setup.dim
        )
        first = body_of(setup.kind, setup.ball(setup.units(units), seed, 0.5).network, *frame)
        if setup.architecture:
            return first
        if setup.parametrization.units or first.network.averaged:
            return self._reweighted(first, setup)
        round_ = ball_in(first, *frame)
        if self._loss != "robust" and not data.outliers:
            first = fitter.train(first, 40, "paper")
        return self._selected(first, [fitter.train(round_, 60)], setup)

    def own_network_start(self, setup: Setup, seed: int) -> Body:
        return self._reweighted(super().own_network_start(setup, seed), setup)

    def _reweighted(self, body: Body, setup: Setup) -> Body:
        """A robust loss takes its weights from the start, which must therefore be near the data."""
        return self._fitter(setup).train(body, 200) if self._loss == "robust" else body

    def _selected(self, first: Body, others: list[Body], setup: Setup) -> Body:
        most = 400 * min(len(setup.group), 4) if setup.dim < 4 else 800 // setup.dim
        return self._fitter(setup).select(first, others, min(most, 200 * len(setup.group)))

    def adopt(self, body: Body, setup: Setup) -> Body:
        """The user's start competes with the usual one, since training does not get away from the
        frame and the units of a poor one."""
        fitter, seed = self._fitter(setup), 1000 * setup.seed
        body = moved(self._to_working(body, setup), setup.exact)
        body = setup.adopt(self.observations(setup).overlaid(body))
        if body.has_own_network or setup.architecture:
            return self._reweighted(body, setup)
        try:
            if setup.parametrization.units or body.network.averaged:
                body = fitter.train(body, self._steps(setup))
                return fitter.better(
                    fitter.train(self.start(setup, seed), self._steps(setup)), body
                )
            body = self._selected(body, [], setup)
            return fitter.better(self.start(setup, seed), body)
        except (Inadmissible, torch.linalg.LinAlgError):
            return self.start(setup, seed)

    def _steps(self, setup: Setup) -> int:
        rows, fixed = len(self.observations(setup).rows), setup.parametrization.is_fixed
        return _FIXED_STEPS if fixed else int(np.clip(4e5 / rows, 20, 150))

    def stage(self, body: Body, setup: Setup, level: Level) -> Stage:
        """Fit the chosen network to all the data."""
        return self._fitter(setup).last_stage(body, self._steps(setup))

    def _linearised(self, body: Body, setup: Setup) -> Linearised | None:
        """Linearise the fit at a body in working units. Return None for synthetic data, on a
        breakdown, or for a user's own network, whose bias cannot be judged."""
        if self._file is None or body.has_own_network:
            return None
        softer = body.network.sharpened(SHARPEST / max(body.sharpness, SHARPEST))
        try:
            return Linearised(self._fitter(setup), body.replace(softer))
        except (Inadmissible, torch.linalg.LinAlgError):
            return None

    def _to_working(self, body: Body, setup: Setup) -> Body:
        """Convert a body from the user's units to the data's working units."""
        data = self.observations(setup)
        center = (body.center - body.center.new_tensor(data.origin)) / data.unit
        return body.replace(center=center, transform=body.transform / data.unit)

    def finish(self, body: Body, setup: Setup) -> Body:
        """Return the body in the user's units, and at its sharp limit if that fits the data as
        well. A dilation takes away the volume that noise adds."""
        data, bias = self.observations(setup), 0.0
        if fit := self._linearised(body, setup) if data.kind == "gauge" else None:
            with contextlib.suppress(Inadmissible, torch.linalg.LinAlgError):
                bias = added_volume(noise_bias(fit))
            if data.gaps and len(body.group) == 1 and not setup.parametrization.is_fixed:
                body = self._cut(body, data.gaps, fit.dented, setup)
        network = body.network
        if (
            not (body.has_own_network or network.averaged)
            and body.sharpness > 300
            and body.dim <= 4
        ):
            sharp = body.replace(network.sharpened(POLYTOPE_SHARPNESS / body.sharpness))
            nodes, order, residual = data.residuals(body, 20_000, data.kind == "gauge")
            weights = self._fitter(setup).misfit(body, len(nodes)).weights
            try:
                old, new = (
                    (weights * residual(b.jet(nodes, order), slice(None))).norm()
                    for b in (body, sharp)
                )
                body = sharp if new <= old * (1 + 0.5 / len(nodes)) else body
            except Inadmissible:
                pass
        center = body.center * data.unit + body.center.new_tensor(data.origin)
        return body.replace(
            center=center, transform=body.transform * data.unit / (1 + bias) ** (1 / body.dim)
        )

    def _cut(self, body: Body, gaps: Gaps, tight: bool, setup: Setup) -> Body:
        """Cut the body back to the fence. A further unit would shrink a soft network all over, so
        such a network is first replaced by a sharp one."""
        if body.sharpness < _CUTTABLE and gaps.cut(body, tight) is not body:
            body = moved(setup.refit(moved(body, setup.like), _CUTTABLE, 0.1), setup.exact)
        return gaps.cut(body, tight)

    def check(self, body: Body, setup: Setup, level: Level) -> Estimate:
        """Restarts are ranked on held-out residuals, so the target takes no part in any choice."""
        data = self.observations(setup)
        metrics: dict[str, Any] = size_of(body.network)
        working = self._to_working(body, setup)
        if not body.has_own_network:
            softer = SHARPEST / max(body.sharpness, SHARPEST)
            working = working.replace(body.network.sharpened(softer))
        model = self._fitter(setup).judge(working)
        metrics["held_out_residual"] = rank = data.unit * float(model.squares.mean().sqrt())
        if self._file is None:
            random = np.random.default_rng([setup.seed, 1])
            clean = targets.sample(self.target, body.dim, _CLEAN_POINTS, 0.0, random)
            squares = (body.gauge(body.center.new_tensor(clean)) - 1).square()
            value, square_error = (
                float(squares.mean().sqrt()),
                float(squares.std()) / _CLEAN_POINTS**0.5,
            )
            return Estimate(
                value, math.sqrt(value**2 + square_error) - value + 1e-16, metrics, rank=rank
            )
        misfits, gaps = data.misfits(body, self._rows)
        value, lowest = (float(x.square().mean().sqrt()) for x in (misfits, misfits.abs() - gaps))
        metrics |= {"points": len(misfits), "rms_distance": value}
        metrics["max_distance"] = float(misfits.abs().max())
        rounding = 1e-15 * (data.unit + float(np.abs(data.origin).max()))
        return Estimate(value, abs(value - lowest) + rounding, metrics, rank=rank)

    def confirm(self, body: Body, setup: Setup, level: Level, estimate: Estimate) -> Estimate:
        if self._file is not None:
            data, working = self._file, self._to_working(body, setup)
            estimate.notes = self._notes + report.choice(self.loss, data.outliers)
            held_out = estimate.metrics["held_out_residual"]
            least = _OVERFITTED * max(estimate.value, self.accuracy * data.unit)
            # With another loss, the held-out residual is not a distance, as the value is.
            if setup.parametrization.is_fixed and self._loss == "distance" and held_out > least:
                estimate.notes.append(
                    f"held-out points would have a residual of about {held_out:.2g}, so the "
                    "network has more freedom than the data can fix; take a smaller one"
                )
            try:
                nodes, order, residual = data.residuals(working, 5000, False)
                misfits = residual(working.jet(nodes, order), slice(None))
                estimate.metrics |= report.geometry(body)
                gaps = data.gaps.share if data.gaps and len(body.group) == 1 else None
                estimate.metrics |= {} if gaps is None else {"unsupported": gaps}
                # The misfit of a row that is known to be imprecise is scaled down by its weight.
                weights = data.weights(len(misfits))
                misfits = misfits * misfits.new_tensor(weights).clamp_max(1)
                estimate.notes += report.warnings(
                    working, nodes, misfits, self._loss == "robust", gaps
                )
                if fit := self._linearised(working, setup):
                    estimate.metrics |= standard_errors(fit, estimate.metrics)
                    estimate.metrics |= agreement(fit) if data.stated else {}
                    estimate.notes += report.doubts(estimate.metrics, data.isotropic)
                elif body.has_own_network:
                    estimate.notes.append(
                        "a network of your own gets no standard errors; each ± is only the error "
                        "of measuring the saved body"
                    )
            except Inadmissible as error:
                estimate.error, estimate.finding = math.inf, f"the fit cannot be measured: {error}"
        return estimate

    def tolerance(self, value: float, setup: Setup) -> float:
        share = 0.01 if self._file else 0.1
        return share * value + 10 * self.accuracy * self.observations(setup).unit

    def resolved(self, setup: Setup) -> dict[str, Any]:
        return {"problem.loss": self._loss}

    def details(self, metrics: dict[str, Any]) -> list[str]:
        return [f"read {self._what}", *report.lines(metrics)] if "centroid" in metrics else []

    def panels(self, body: Body, setup: Setup) -> list[Panel]:
        if self._planes:
            return [plain(body, "Polytope of the planes")]
        data, mesh = self.observations(setup), visible_mesh(body)
        rows = data.rows[:4000]
        misfits = array(data.misfits(self._to_working(body, setup), rows)[0]) * data.unit
        histogram = Panel("Residuals", None, "distance, outside > 0", histogram=misfits)
        if body.dim > 3:
            return [plain(body, "Fitted body", mesh), histogram]
        points = rows[:, : body.dim] * data.unit + data.origin
        if data.kind == "support":
            normals = body.center.new_tensor(rows[:, :-1])
            touching = body(torch.nn.functional.normalize(normals @ body.transform, dim=1))
            points = array(touching) + misfits[:, None] * rows[:, :-1]
        coloured = {"point_values": misfits, "signed": True, "label": histogram.label}
        return [
            plain(body, "Data and fitted body", mesh, points=points),
            plain(body, "Residuals", mesh, points=points, **coloured),
            *self._uncertainty_panel(body, setup),
            histogram,
        ]

    def _uncertainty_panel(self, body: Body, setup: Setup) -> list[Panel]:
        fit, mesh = self._linearised(self._to_working(body, setup), setup), paintable_mesh(body)
        if fit is None:
            return []
        data, directions = self.observations(setup), body.center.new_tensor(mesh.directions)
        errors, title = array(fit.on_boundary(directions)) * data.unit, "Uncertainty"
        unseen = data.in_gaps(fit.body, mesh.directions)
        if 0 < unseen.sum() < len(unseen):
            errors, title = np.where(unseen, np.nan, errors), "Uncertainty; grey has no data"
        return [plain(body, title, mesh, colours=errors, label="standard error from noise")]


def _refuse_deviations(deviations: np.ndarray, path: FilePath) -> None:
    usable = np.isfinite(deviations) & (deviations > 0)
    if not usable.all():
        raise InputError(
            f"{path}: the standard deviation of row {usable.argmin() + 1} is missing or not "
            f"positive ({np.count_nonzero(~usable)} in all); correct it, or give the column "
            "another name to weight all rows alike"
        )
