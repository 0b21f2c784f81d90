"""How far to trust a fit to a forward model: standard errors, rivals, and what is left open."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.errors import Inadmissible
from convexnet.fitting.indirect.misfit import ModelFitter
from convexnet.fitting.indirect.model import Values
from convexnet.fitting.linearised import (
    Linearised,
    fine_surface,
    powers_of_length,
    sizes_of,
    trained,
    width_ends,
)
from convexnet.fitting.uncertainty import agreement, by_name, larger_network, widening
from convexnet.quadrature.rule import array
from convexnet.quadrature.sphere import spread

_APART = 3.0
"""The data rules out a rival solution that fits worse by more than this many standard errors."""
_OPEN = 0.25
"""A size, or a place on the boundary, is open (undetermined) if its relative standard error exceeds
this."""
_UNCHANGED = 1e-5
"""A prediction counts as unchanged up to this relative difference, since a model may make some of
its sums in single precision."""
_UNSEEN = 0.02
"""A quantity is undetermined if more than this share of its gradient lies in the null space of the
Jacobian. A smaller share may be rounding."""
_PRIOR_INFLATION = 2.5
"""In the standard errors, a prior on the body counts with at least this many times its deviation,
since real bodies stray further than a normal law has it."""
_LEAST_UNCERTAINTY = 1.25
"""A quantity with such a prior stays uncertain by this many of the prior's deviations, however sure
the data seems. A model has priors where its data is weak, and there a slight misfit moves the
result far."""
_PROBES = 24
_FINER = 1.5
"""The larger network, to which the fit is compared, also gets this many times the nodes."""


class Assessment(NamedTuple):
    metrics: dict[str, Any]
    notes: list[str]


def ignored_by(fitter: ModelFitter, body: Body, values: Values) -> list[str]:
    """Return which of size, position and reflection can be changed with no effect on the
    prediction. The body should be asymmetric, for the reflection to be a test."""
    here = fitter.predicted(body, values)
    changed = {
        "size": body.scaled(1.7),
        "position": body.replace(
            center=body.center + body.center.new_tensor(spread(body.dim, 1)[0])
        ),
        "reflection": body.replace(center=-body.center, transform=-body.transform),
    }
    slack = _UNCHANGED * float(here.abs().max())
    symmetric = np.isclose(array(body.group).trace(axis1=1, axis2=2), -body.dim).any()
    found = [
        n
        for n, other in changed.items()
        if (fitter.predicted(other, values) - here).abs().max() <= slack
    ]
    return [name for name in found if not (symmetric and name == "reflection")]


class _Quantities:
    """The parameters, the body's sizes and the ratios of its axes, as functions of a fit's
    coordinates. If the model ignores the size, they are those at volume 1."""

    def __init__(self, body: Body, scale_free: bool, about_z: bool) -> None:
        self.ends, self.scale_free, self.about_z = width_ends(body), scale_free, about_z

    def __call__(self, body: Body, parameters: Tensor) -> Tensor:
        sizes, dim = sizes_of(body, self.ends), body.dim
        if self.scale_free:
            sizes = sizes / sizes[0] ** (sizes.new_tensor(powers_of_length(dim)) / dim)
        axes = sizes[2 : 2 + dim]
        if self.about_z:
            covariance = fine_surface(body).covariance
            across = torch.linalg.eigvalsh(covariance[:-1, :-1]).flip(0)
            axes = torch.cat([across, covariance[-1, -1:]]).sqrt()
        return torch.cat([parameters, sizes, axes[:1] / axes[1:]])

    def of(self, fitter: ModelFitter, body: Body) -> Tensor:
        return self(body, body.center.new_tensor(list(fitter.values_of(body).values())))


@torch.enable_grad()
def _gradients(fit: Linearised, function: Any) -> Tensor:
    """Return the gradients of a function of the body and the parameters, in the coordinates."""
    joint: Any = fit.misfit.coordinates
    x = joint.start.clone().requires_grad_()
    parts = function(joint(x), joint.origin + joint.steps * x[joint.size :])
    return torch.stack([torch.autograd.grad(part, x, retain_graph=True)[0] for part in parts])


def _variances(fit: Linearised, slopes: Tensor) -> Tensor:
    """Return the variances of quantities with these gradients, from the data's noise and from the
    priors. A quantity that can change while no residual does has an infinite variance."""
    misfit: Any = fit.misfit
    rows, expected = fit.other_rows[: misfit.assumptions], slice(len(misfit.priors), None)
    moves = fit.solved(rows.mT)
    pulls, leverages = slopes @ moves * misfit.prior_weight, (rows * moves.mT).sum(1)
    pulls[:, expected] *= (_LEAST_UNCERTAINTY / leverages[expected].clamp_min(1e-9)).clamp_min(
        _PRIOR_INFLATION
    )
    variances = fit.variances(slopes) * widening(fit) ** 2 + pulls.square().sum(1)
    return variances.masked_fill(fit.unseen(slopes) > _UNSEEN, math.inf)


def _from_the_network(fit: Linearised, quantities: _Quantities) -> Tensor:
    """Return the squared differences to a larger and sharper network, fitted to the same data."""
    fitter: Any = fit.fitter
    units = len(fit.body.network.weight)
    finer = dataclasses.replace(
        fitter,
        nodes=round(_FINER * fitter.nodes),
        least_gain=math.inf,
        trust=fit.misfit.trust,
        latest=fitter.values_of(fit.body),
    )
    more = min(math.ceil(units / 2), max(fit.count // (2 * fit.body.dim) - units, 0))
    start = fit.body.replace(larger_network(fit, more)) if more else fit.body
    larger = trained(finer, start, fit.count)
    return (quantities.of(finer, larger) - quantities.of(fitter, fit.body)) ** 2


def _open_share(fit: Linearised, ignored: Sequence[str]) -> float:
    """Return the share of the boundary whose distance from the centroid the data leaves open."""
    u = fit.body.center.new_tensor(spread(fit.body.dim, _PROBES))
    normals, rule = fit.body.normals(u), fit.misfit.rule  # type: ignore[attr-defined]

    def heights(body: Body, parameters: Tensor) -> Tensor:
        surface = body.surface(rule)
        found = ((body(u) - body.center - surface.centroid_offset) * normals).sum(1).log()
        return found - found.mean() if "size" in ignored else found

    return float((_variances(fit, _gradients(fit, heights)) > _OPEN**2).double().mean())


def _excess_in_errors(fit: Linearised, best: np.ndarray, rival: np.ndarray) -> float:
    """Return by how many standard errors a rival's squared residuals exceed the best fit's. Each
    group of the data counts as one observation of that excess."""
    fitter: Any = fit.fitter
    weights = array(fit.misfit.weights) / fitter.data.unit
    own, other = (weights * best) ** 2, (weights * rival) ** 2
    groups = np.arange(len(own)) if fitter.data.groups is None else fitter.data.groups
    excess, counts = np.bincount(groups, other - own), np.bincount(groups)
    scatter = excess - counts * excess.sum() / counts.sum()
    variance = scatter @ scatter * len(counts) / max(len(counts) - 1, 1)
    # However few the groups, white noise alone lets the excess vary by this much.
    white = 4 * own.mean() * abs(excess.sum())
    return float(excess.sum() / math.sqrt(max(variance, white, 1e-300)))


def _errors_of_sorted(values: Sequence[float], errors: Sequence[float]) -> list[float]:
    """Return the standard errors of sorted values. Axes are named by their order, and one that is
    poorly known may change places with another. So the ends of their intervals of two standard
    errors are sorted too."""
    order, reach = np.argsort(values), 2 * np.array(errors)
    middle, widened = np.sort(values), np.array(errors)
    least, greatest = np.sort(values - reach), np.sort(values + reach)
    widened[order] = np.maximum(middle - least, greatest - middle) / 2
    return np.maximum(widened, errors).tolist()


def assessed(
    fitter: ModelFitter,
    body: Body,
    values: Values,
    residuals: Sequence[np.ndarray],
    ignored: Sequence[str],
) -> Assessment:
    """Return the standard errors of a solution, how its rivals compare, and warnings. `residuals`
    are the checked ones: the solution's, and then each rival's."""
    try:
        fit = Linearised(fitter, fitter.with_values(body, values), len(fitter.data.rows))
        quantities = _Quantities(body, "size" in ignored, fitter.model.about_z)
        variances = _variances(fit, _gradients(fit, quantities))
        open_share = _open_share(fit, ignored)
    except (Inadmissible, torch.linalg.LinAlgError) as error:
        return Assessment({}, [f"the fit has no standard errors: {error}"])
    with contextlib.suppress(Inadmissible, torch.linalg.LinAlgError):
        variances = variances + _from_the_network(fit, quantities)
    errors = (fitter.model.widening * variances.sqrt()).tolist()
    own = quantities.of(fitter, body).tolist()
    count, dim = len(values), body.dim
    sizes = slice(count, 1 - dim)
    semi_axes, ratios = slice(count + 2, count + 2 + dim), slice(1 - dim, None)
    for ordered in [semi_axes] if fitter.model.about_z else [semi_axes, ratios]:
        errors[ordered] = _errors_of_sorted(own[ordered], errors[ordered])
    if "size" in ignored:
        # The volume is 1 by choice, and its gradient is only rounding.
        errors[count] = 0.0
    metrics: dict[str, Any] = {
        f"{name}_uncertainty": x for name, x in by_name(errors[sizes]).items()
    }
    metrics |= {"axis_ratios": own[ratios], "axis_ratios_uncertainty": errors[ratios]}
    metrics |= {"parameters_uncertainty": dict(zip(values, errors, strict=False))}
    metrics |= {"ignores": list(ignored), "open_share": open_share}
    leads = [0.0, *(_excess_in_errors(fit, residuals[0], rival) for rival in residuals[1:])]
    metrics["solutions"] = [{"behind": lead, "told_apart": lead > _APART} for lead in leads]
    metrics |= agreement(fit) if fitter.data.stated else {}
    vague = any(error > _OPEN * size for error, size in zip(errors[sizes], own[sizes], strict=True))
    notes = _notes(fit, ignored, open_share, vague)
    if free := [name for name, x in metrics["parameters_uncertainty"].items() if math.isinf(x)]:
        notes.append(
            f"the data does not determine {', '.join(free)}: other values fit as well, with "
            "another body or other parameters. Fix one, give it a deviation, or add data"
        )
    return Assessment(metrics, notes)


def _notes(fit: Linearised, ignored: Sequence[str], open_share: float, vague: bool) -> list[str]:
    notes = []
    if "reflection" in ignored:
        notes.append(
            "the model predicts the same for a body and for its reflection in a point, so the data "
            "cannot tell what is lopsided in it; the errors do not cover that. If the body has a "
            "centre of symmetry, say so with symmetry=central"
        )
    if open_share or vague:
        what = f"about {open_share:.0%} of the boundary" if open_share else "some of the sizes"
        notes.append(
            f"the data leaves {what} open, by more than a quarter of the body's radius or of the "
            "size; the saved body is one of many that fit"
        )
    if fit.count < 3 * fit.parameters:
        notes.append(
            f"{fit.count} values are few for the {fit.parameters:.0f} numbers that were fitted, so "
            "the errors are rough"
        )
    if fit.fitter.loss == "robust":
        count = int((fit.misfit.trust < 0.1).sum())
        notes.append(
            f"the loss is robust, and gave {count} value(s) next to no weight; the RMS residual "
            "includes them. problem.loss=distance gives every value its full weight"
        )
    return notes
