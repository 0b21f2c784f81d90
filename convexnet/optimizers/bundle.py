"""A proximal bundle method with a BFGS metric, for a nonsmooth function of a few variables.

A step minimises the maximum of the recent linearisations, plus a quadratic. Their multipliers mix
the gradients to 0 at a minimum, also at a kink. The same mixture of the derivatives in any
parameter is the derivative of the minimum, which no single point would give there.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from convexnet.optimizers.quasi_newton import damped

Result = TypeVar("Result")

_STEEPEST = 200.0
"""A gradient that changes faster than this along a step has crossed a kink."""
_FLATTEST = 1e-2
"""The least eigenvalue of the BFGS matrix, relative to the largest gradient. A smaller curvature
would leave the steps at a kink to rounding."""
_LOCALITY = 0.3
"""A linearisation from the distance r is lowered by at least this times r²."""
_FIRST_RADIUS, _LEAST_RADIUS = 0.3, 1e-13
"""The trust region's radius at the start, and the radius below which the descent ends."""


@dataclass
class Probe(Generic[Result]):
    """One evaluation: the function's `value` and `gradient` at x, with any `result` that the
    caller keeps. Both x and the value are of the order of 1."""

    x: np.ndarray
    value: float
    gradient: np.ndarray
    result: Result


class Descent(NamedTuple):
    """The result of `descend`: the `best` point, the convex combination (`mixture`) of probes that
    makes it stationary, the decrease that the model still `predicted`, and the BFGS matrix
    `hessian` for a later descent nearby."""

    best: Probe
    mixture: list[tuple[float, Probe]]
    predicted: float
    hessian: np.ndarray
    blocked: bool
    """Whether a step went to where the function has no value."""


def descend(
    probe: Callable[[np.ndarray], Probe | None],
    start: Probe,
    enough: Callable[[Probe, float], bool],
    steps: int,
    hessian: np.ndarray | None = None,
) -> Descent:
    """Minimise from `start`, in at most so many `steps`. `probe` gives None where the function has
    no value. The descent ends when the best point and the predicted reduction are `enough`."""
    size, here, bundle, radius = len(start.x), start, [start], _FIRST_RADIUS
    blocked = False
    hessian = np.eye(size) if hessian is None else hessian
    for step in range(steps + 1):
        gradients = np.array([each.gradient for each in bundle])
        offsets = here.x - np.array([each.x for each in bundle])
        errors = (
            here.value - np.array([each.value for each in bundle]) - (gradients * offsets).sum(1)
        )
        errors = np.maximum(np.abs(errors), _LOCALITY * (offsets * offsets).sum(1))
        images = np.linalg.solve(hessian, gradients.T).T
        multipliers = _simplex_minimiser(gradients @ images.T, errors)
        d = -multipliers @ images
        predicted = float(multipliers @ errors - multipliers @ gradients @ d)
        active = [(float(s), each) for s, each in zip(multipliers, bundle, strict=True) if s > 0]
        if step == steps or radius < _LEAST_RADIUS or enough(here, predicted):
            break
        length = math.sqrt(d @ d)
        there = probe(here.x + d * min(radius / (length or 1.0), 1.0))
        length = min(length, radius)
        if there is None:
            radius, blocked = length / 4, True
            continue
        hessian = _updated(hessian, [here, *(each for _, each in active)], there)
        if there.value < here.value:
            here, radius = there, max(radius, 3 * length)
        elif not _cuts_off(here, there, predicted):
            radius = length / 2
        kept = [each for _, each in active] + [here, there] + bundle[-size - 1 :]
        bundle = list({id(each): each for each in kept}.values())
    return Descent(here, active, predicted, hessian, blocked)


def _cuts_off(here: Probe, there: Probe, predicted: float) -> bool:
    """Tell whether a step that failed will be shortened by its own linearisation. It is not if the
    function is concave along it, or if it was long."""
    step = there.x - here.x
    rise = there.value - here.value
    error = max(abs(there.gradient @ step - rise), _LOCALITY * step @ step)
    return bool(there.gradient @ step - error > -predicted / 2)


def _updated(hessian: np.ndarray, known: list[Probe], new: Probe) -> np.ndarray:
    """Return the BFGS matrix after a damped update, from the new probe and the known one that is
    most likely on the same smooth piece."""
    nearest = min(known, key=lambda each: float(np.abs(each.gradient - new.gradient).sum()))
    step, change = new.x - nearest.x, new.gradient - nearest.gradient
    if not step @ step > 1e-18 or change @ change > _STEEPEST**2 * (step @ step):
        return hessian
    image = hessian @ step
    change, found = damped(change, image, step @ image, step @ change)
    hessian = hessian + np.outer(change, change / found) - np.outer(image, image / (step @ image))
    values, axes = np.linalg.eigh(hessian)
    steepest = max(float(np.abs(each.gradient).max()) for each in (new, *known))
    return axes * values.clip(min(_FLATTEST * steepest, _STEEPEST) + 1e-12, _STEEPEST) @ axes.T


def _simplex_minimiser(gram: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Minimise ½ λ · gram λ + errors · λ over λ ≥ 0 with Σλ = 1, by an active-set method."""
    multipliers = np.zeros(len(errors))
    active = [int((gram.diagonal() / 2 + errors).argmin())]
    multipliers[active] = 1
    for _ in range(3 * len(errors)):
        prices = gram @ multipliers + errors
        entering, level = int(prices.argmin()), multipliers @ prices
        if entering in active or prices[entering] > level * (1 - 1e-6):
            break
        active.append(entering)
        while True:
            block = gram[np.ix_(active, active)]
            scale = block.diagonal().max() or 1.0
            system = np.ones((len(active) + 1,) * 2)
            system[:-1, :-1], system[-1, -1] = block / scale + 1e-15 * np.eye(len(active)), 0
            wanted = np.linalg.solve(system, np.append(-errors[active] / scale, 1))[:-1]
            own = multipliers[active]
            if (wanted > 0).all():
                multipliers[active] = wanted
                break
            reach = np.where(wanted > 0, np.inf, own / (own - wanted).clip(1e-300))
            multipliers[active] = (own + reach.min() * (wanted - own)).clip(0)
            multipliers[active.pop(int(reach.argmin()))] = 0
    return multipliers / multipliers.sum()
